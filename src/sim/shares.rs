//! No kind of background work starves another, and a job that stands still says why.

use super::fixture::{Case, idle};
use super::moves::roomy;
use super::run::step_upkeep;
use crate::pool::status::{Job, JobKind};

fn scrub_of(case: &Case) -> Option<Job> {
    case.pool.status().jobs.into_iter().find(|job| job.kind == JobKind::Scrub)
}

/// Scrubs with one step of upkeep each second, and returns the seconds that this took.
fn seconds_to_scrub(case: &mut Case, mut meanwhile: impl FnMut(&mut Case, usize)) -> usize {
    case.pool.scrub().unwrap();
    let is_done = |&second: &usize| {
        meanwhile(case, second);
        case.world.pass_time(1);
        step_upkeep(&case.pool);
        scrub_of(case).is_none()
    };
    (1..600).find(is_done).expect("the scrub never ends")
}

fn filled() -> Case {
    let mut case = Case::empty(5, &roomy());
    case.write_mebibytes(6);
    case.pool.sync().unwrap();
    idle(&case.world, &case.pool);
    case
}

#[test]
fn a_few_bytes_appended_now_and_then_take_little_of_a_limited_scrubs_allowance() {
    let mut case = filled();
    let logs: Vec<_> = (0..20).map(|number| case.put(&format!("log{number}"), b"x\n")).collect();
    case.pool.set_limit(Some(100_000)).unwrap();
    let alone = seconds_to_scrub(&mut case, |_, _| {});
    let beside = seconds_to_scrub(&mut case, |case, second| {
        let log = logs[second / 3 % logs.len()];
        if second % 3 == 0 {
            case.overwrite(log, case.model.nodes[&log].bytes.len(), b"x\n");
        }
    });
    assert!(alone > 50 && beside < alone * 3 / 2, "{alone} s alone, and {beside} s beside the logs");
}

#[test]
fn a_scrub_ends_although_the_cleaner_always_has_work() {
    let mut case = filled();
    let image = case.create("image");
    seconds_to_scrub(&mut case, |case, second| {
        case.write(image, 0, 400_000);
        case.pool.sync().unwrap();
        case.write(image, 1 + second % 2, 399_000);
    });
    case.assert_whole();
}

#[test]
fn a_job_that_stands_still_says_why() {
    let case = filled();
    let reason_after_a_while = || {
        for _ in 0..15 {
            case.world.pass_time(1);
            case.pool.watch();
            step_upkeep(&case.pool);
            case.pool.status();
        }
        scrub_of(&case).unwrap().waiting
    };
    case.pool.set_limit(Some(1)).unwrap();
    case.pool.scrub().unwrap();
    assert_eq!(scrub_of(&case).unwrap().waiting, None);
    reason_after_a_while();
    assert_eq!(reason_after_a_while().as_deref(), Some("the limit holds it back"));
    case.wipe(2);
    assert_eq!(reason_after_a_while().as_deref(), Some("rebuilding comes first"));
    case.pool.set_paused(true).unwrap();
    assert_eq!(reason_after_a_while(), None);
}
