//! Damage to bytes of a file that has no name, now or in the snapshots that keep them.

use super::calls::{noise, pool_path};
use super::fixture::Case;
use super::run::{options, step_upkeep};
use super::snapshots::assert_nothing_left;
use super::world::{Ailment, World};
use crate::cli::next_steps;
use crate::code::CodeRequest;
use crate::fs::{Changes, Fs, Ino, Kind, NewNode};
use crate::pool::status::PoolState;

const BYTES: usize = 300_000;

fn empty_pool() -> Case {
    let case = Case::plain(4);
    case.pool.fs().unlink(Ino::ROOT, b"file").unwrap();
    case.pool.sync().unwrap();
    case.work();
    case
}

/// As `O_TMPFILE` makes it. The holes keep its pieces apart.
fn make_nameless(fs: &Fs, pieces: usize) -> Ino {
    let (file, _) = fs.create(Ino::ROOT, None, &NewNode::new(Kind::File, 0, 0, 0)).unwrap();
    for (index, piece) in noise(1, BYTES).chunks(BYTES / pieces).enumerate() {
        fs.write(file, (2 * index * piece.len()) as u64, piece, true).unwrap();
    }
    file
}

fn name(fs: &Fs, file: Ino) {
    fs.link(file, Ino::ROOT, b"file").unwrap();
    fs.forget(file, 1);
}

fn delete(case: &Case, file: Ino) {
    case.pool.fs().unlink(Ino::ROOT, b"file").unwrap();
    case.pool.fs().forget(file, 1);
    case.pool.sync().unwrap();
    case.work();
}

fn cut_to_nothing(fs: &Fs, file: Ino) {
    fs.set_attributes(file, &Changes { size: Some(0), ..Changes::default() }).unwrap();
}

/// Ruins every shard, and has a disk replaced. Returns the damaged files, and whether the job still waits.
fn ruin_and_replace(case: &Case) -> (Vec<String>, bool) {
    case.pool.sync().unwrap();
    assert!(case.pool.snapshots().summary().unwrap().held_bytes >= BYTES as u64);
    (0..4).for_each(|bay| case.zero(bay, ".shard", 0, usize::MAX));
    case.pool.scrub().unwrap();
    case.pool.replace(&World::path(0), &case.world.add_disk(16 << 20)).unwrap();
    outcome(case)
}

fn outcome(case: &Case) -> (Vec<String>, bool) {
    case.work();
    let status = case.work();
    assert_eq!(status.state == PoolState::Healthy, status.jobs.is_empty(), "{status:#?}");
    (status.damaged_files, !status.jobs.is_empty())
}

#[test]
fn a_file_that_was_linked_after_the_snapshot_holds_no_disk_back() {
    // The second has more references than one transaction takes.
    for pieces in [1, 3000] {
        let case = empty_pool();
        let file = make_nameless(&case.pool.fs(), pieces);
        case.pool.snapshots().take(Some(b"nameless")).unwrap();
        name(&case.pool.fs(), file);
        cut_to_nothing(&case.pool.fs(), file);
        assert_eq!(ruin_and_replace(&case), (vec![], false));
        assert_nothing_lost_is_kept(&case);
        case.pool.snapshots().delete(&[b"nameless"]).unwrap();
        delete(&case, file);
        assert_nothing_left(&case.pool, 0);
    }
}

#[test]
fn a_file_that_a_restore_brought_back_holds_no_disk_back() {
    let case = empty_pool();
    let (fs, snapshots) = (case.pool.fs(), case.pool.snapshots());
    let (file, _) = fs.create(Ino::ROOT, Some(b"file"), &NewNode::new(Kind::File, 0, 0, 0)).unwrap();
    snapshots.take(Some(b"empty")).unwrap();
    fs.write(file, 0, &noise(1, BYTES), true).unwrap();
    fs.unlink(Ino::ROOT, b"file").unwrap();
    snapshots.restore(b"empty", &pool_path(b"/")).unwrap();
    assert_eq!(ruin_and_replace(&case), (vec![], false));
    assert_nothing_lost_is_kept(&case);
}

#[test]
fn it_is_kept_until_the_last_snapshot_that_names_it_is_deleted() {
    for named in 0..3 {
        let case = empty_pool();
        let (fs, snapshots) = (case.pool.fs(), case.pool.snapshots());
        let file = make_nameless(&fs, 1);
        for index in 0..3 {
            (index == named).then(|| name(&fs, file));
            snapshots.take(Some(index.to_string().as_bytes())).unwrap();
            (index == named).then(|| fs.unlink(Ino::ROOT, b"file").unwrap());
        }
        name(&fs, file);
        cut_to_nothing(&fs, file);
        assert_eq!(ruin_and_replace(&case), (vec![format!("/.snapshots/{named}/file")], true));
        snapshots.delete(&[named.to_string().as_bytes()]).unwrap();
        assert_eq!(outcome(&case), (vec![], false), "named in {named}");
        assert_nothing_lost_is_kept(&case);
    }
}

#[test]
fn a_named_copy_of_its_bytes_reads_again_when_a_disk_returns() {
    let case = empty_pool();
    let (fs, snapshots) = (case.pool.fs(), case.pool.snapshots());
    let file = make_nameless(&fs, 1);
    let (copy, _) = fs.create(Ino::ROOT, Some(b"copy"), &NewNode::new(Kind::File, 0, 0, 0)).unwrap();
    fs.share_range((file, 0), (copy, 0), BYTES as u64, true).unwrap();
    let snapshot = snapshots.take(Some(b"both")).unwrap();
    name(&fs, file);
    [file, copy].into_iter().for_each(|file| cut_to_nothing(&fs, file));
    case.pool.sync().unwrap();
    case.wipe(0);
    case.pool.replace(&World::path(2), &case.world.add_disk(16 << 20)).unwrap();
    case.set(2, Some(Ailment::Gone));
    assert_eq!(outcome(&case), (vec!["/.snapshots/both/copy".into()], true));
    case.set(2, None);
    assert_eq!(outcome(&case), (vec![], false));
    let read = |file: Ino| fs.read(file.seen_in(Some(snapshot.id)), 0, u32::MAX).unwrap().to_vec();
    assert!(read(copy) == noise(1, BYTES));
    assert!(read(file) != noise(1, BYTES), "the test did not get as far as to release anything");
}

#[test]
fn a_recode_that_is_the_first_to_meet_the_damage_does_not_hold_up_its_release() {
    let mut case = empty_pool();
    let file = make_nameless(&case.pool.fs(), 1);
    case.pool.snapshots().take(None).unwrap();
    name(&case.pool.fs(), file);
    cut_to_nothing(&case.pool.fs(), file);
    case.pool.sync().unwrap();
    (0..4).for_each(|bay| case.zero(bay, ".shard", 0, usize::MAX));
    case.reopen(&options());
    case.pool.recode(&CodeRequest { parity: Some(2), ..CodeRequest::default() }).unwrap();
    // That is less time than a stripe waits once work on it has failed.
    let status = case.work();
    assert_eq!((status.state, status.jobs.len()), (PoolState::Healthy, 0), "{status:#?}");
}

#[test]
fn status_says_to_close_a_deleted_file_that_is_damaged() {
    let case = empty_pool();
    let file = make_nameless(&case.pool.fs(), 1);
    case.pool.sync().unwrap();
    (0..4).for_each(|bay| case.zero(bay, ".shard", 0, usize::MAX));
    case.pool.scrub().unwrap();
    for is_replacing in [false, true] {
        is_replacing.then(|| case.pool.replace(&World::path(0), &case.world.add_disk(16 << 20)).unwrap());
        let status = case.work();
        let steps = next_steps(&status, "/p");
        assert!(matches!(&steps[..], [step] if step.contains("close those files")), "{steps:?}");
        assert_eq!(status.jobs.iter().any(|job| job.blocked.is_some()), is_replacing);
    }
    case.pool.fs().forget(file, 1);
    case.pool.sync().unwrap();
    assert_eq!(outcome(&case), (vec![], false));
}

#[test]
fn the_scrub_that_status_advises_ends_the_wait_after_a_damaged_file_is_overwritten() {
    let case = empty_pool();
    let file = make_nameless(&case.pool.fs(), 1);
    case.pool.snapshots().take(None).unwrap();
    name(&case.pool.fs(), file);
    case.pool.sync().unwrap();
    (0..4).for_each(|bay| case.zero(bay, ".shard", 0, usize::MAX));
    let scrub_at_once = || {
        case.pool.scrub().unwrap();
        (0..50).for_each(|_| _ = step_upkeep(&case.pool));
        case.pool.status()
    };
    assert_eq!(scrub_at_once().damaged_files, ["/file"]);
    cut_to_nothing(&case.pool.fs(), file);
    assert!(next_steps(&case.pool.status(), "/p")[0].contains("plyfs scrub"));
    assert_eq!(scrub_at_once().state, PoolState::Healthy);
}

#[track_caller]
fn assert_nothing_lost_is_kept(case: &Case) {
    assert_eq!(case.pool.snapshots().summary().unwrap().held_bytes, 0);
}
