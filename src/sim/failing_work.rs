//! What the log and `status` say of background work that keeps failing.

use std::sync::{Arc, mpsc};

use super::fixture::{Case, first_stripes};
use super::run::{options, step_upkeep};
use super::world::{Ailment, World};
use crate::disk::Fault;
use crate::fs::Ino;
use crate::pool::Pool;
use crate::pool::status::{Change, Event, PoolState, Status, Work};

fn with_events(disks: usize) -> (Case, mpsc::Receiver<Event>) {
    let mut case = Case::plain(disks);
    case.pool.close().unwrap();
    let (sender, events) = mpsc::channel();
    let listener = Arc::new(move |event| drop(sender.send(event)));
    case.pool = Pool::open_on(case.world.host(), &case.world.paths(), &options(), listener).unwrap();
    (case, events)
}

#[test]
fn a_shard_that_is_absent_is_not_logged_as_mended() {
    let (case, events) = with_events(6);
    let (parts, stripe) = (case.pool.parts(), first_stripes(&case.pool, 1).remove(0));
    let path_on = |bay| stripe.shard_paths().find(|(disk, _)| disk.0 == bay).unwrap().1;
    case.delete_files(0, &path_on(0));
    case.zero(1, &path_on(1), 0, 4096);
    parts.store.suspects.note_stripe(stripe.id, 2);
    assert!(parts.upkeep.mender.step());
    let lines: Vec<_> = events.try_iter().map(|event| event.message).filter(|line| line.contains("mended")).collect();
    assert_eq!(lines, ["mended 4096 bytes of bad data on disk /bay/1"]);
}

#[test]
fn work_that_keeps_failing_is_logged_once_and_shown_until_it_works() {
    let (case, events) = with_events(4);
    case.pool.scrub().unwrap();
    case.world.state().starvation = 100;
    let Status { failing_work: failing, jobs, .. } = case.work();
    assert_eq!(jobs[0].blocked, Some(Fault::NoDescriptors.to_string()));
    let scrub = failing.iter().find(|failure| failure.work == Work::Scrub);
    assert_eq!(scrub.map(|failure| failure.cause.clone()), Some(Fault::NoDescriptors.to_string()), "{failing:?}");
    case.world.state().starvation = 0;
    let status = case.work();
    assert!(status.failing_work.is_empty() && status.last_scrub.is_some(), "{status:#?}");
    let failures = events.try_iter().filter(|event| matches!(event.change, Change::Failure));
    let lines: Vec<_> = failures.map(|event| event.message).filter(|line| line.starts_with("scrubbing")).collect();
    assert_eq!(lines, [format!("scrubbing failed: {}", Fault::NoDescriptors)]);
}

#[test]
fn a_survey_that_fails_does_not_make_a_damaged_pool_look_readable() {
    let case = Case::plain(4);
    (0..3).for_each(|bay| case.delete_files(bay, ".shard"));
    case.pool.parts().upkeep.surveyor.resurvey_all();
    assert_eq!(case.work().state, PoolState::Damaged);
    case.world.state().starvation = 100;
    case.pool.parts().upkeep.surveyor.resurvey_all();
    assert_eq!(case.work().state, PoolState::Damaged);
}

#[test]
fn nor_does_it_after_a_disk_that_lacks_the_shards_has_come_back() {
    let case = Case::plain(4);
    (0..3).for_each(|bay| case.delete_files(bay, ".shard"));
    let parts = case.pool.parts();
    parts.upkeep.surveyor.resurvey_all();
    assert_eq!(case.work().state, PoolState::Damaged);
    case.set(0, Some(Ailment::Gone));
    case.work();
    case.set(0, None);
    case.world.state().starvation = 100;
    parts.upkeep.scheduler.step();
    let status = case.pool.status();
    assert_eq!((status.state, status.failing_work[0].work), (PoolState::Damaged, Work::Survey));
}

#[test]
fn a_failure_on_one_stripe_ends_with_that_stripe() {
    let case = Case::plain(4);
    let parts = case.pool.parts();
    let stripe = first_stripes(&case.pool, 1).remove(0);
    parts.upkeep.backoff.defer(Work::Clean, stripe.id, Some(Fault::NoSpace.into()));
    assert_eq!(case.pool.status().failing_work.len(), 1);
    case.pool.fs().unlink(Ino::ROOT, b"file").unwrap();
    case.pool.sync().unwrap();
    assert_eq!(case.pool.status().failing_work.len(), 0);
}

#[test]
fn every_job_says_so_while_its_work_keeps_failing_and_no_longer() {
    let starts: [fn(&Case, &std::path::Path); 3] = [
        |case, new| drop(case.pool.add(new).unwrap()),
        |case, new| drop(case.pool.replace(&World::path(1), new).unwrap()),
        |case, _| case.wipe(0),
    ];
    for start in starts {
        let case = Case::plain(4);
        let new = case.world.add_disk(16 << 20);
        start(&case, &new);
        case.pool.scrub().unwrap();
        case.world.state().starvation = 100;
        let jobs = case.work().jobs;
        assert!(jobs.len() > 1 && jobs.iter().all(|job| job.blocked.is_some()), "{jobs:#?}");
        case.world.state().starvation = 0;
        for _ in 0..2 {
            case.world.pass_time(10);
            step_upkeep(&case.pool);
        }
        let jobs = case.pool.status().jobs;
        assert!(!jobs.is_empty() && jobs.iter().all(|job| job.blocked.is_none()), "{jobs:#?}");
    }
}

#[test]
fn one_success_ends_a_failure_even_if_the_work_is_then_done() {
    let case = Case::plain(4);
    let log = &case.pool.parts().upkeep.log;
    let fail = || log.check(Work::Mend, Err::<(), _>(Fault::NoMemory));
    fail();
    case.world.pass_time(10);
    fail();
    log.check(Work::Mend, Ok::<_, Fault>(()));
    assert_eq!(case.pool.status().failing_work.len(), 1);
    case.world.pass_time(2);
    assert_eq!(case.pool.status().failing_work.len(), 0);
}
