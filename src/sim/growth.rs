//! Ten times as much of something takes about ten times the work, in transactions that stay within their limit.
//!
//! The work is counted in keys that were read or changed, so the results do not depend on the machine.

use fastrand::Rng;

use super::calls::{noise, pool_path, punch, truncate};
use super::fixture::{Case, evacuate, idle, stripes};
use super::model::Model;
use super::moves::{cut_at_every_step, roomy};
use super::snapshots::assert_nothing_left;
use super::trees::remove_all;
use crate::disk::Fault;
use crate::fs::{Ino, Kind, NewNode};
use crate::meta::{Footprint, Key};
use crate::pool::Pool;

const IMAGE_BYTES: usize = 64_000;

fn effort_of(pool: &Pool, work: impl FnOnce()) -> usize {
    let keys = || pool.parts().store.state.read().table.effort.keys();
    let before = keys();
    work();
    keys() - before
}

fn largest_transaction(pool: &Pool) -> Footprint {
    pool.parts().store.state.read().table.effort.largest
}

/// `measure` returns the effort for that many of something.
#[track_caller]
fn assert_grows_at_most(times: usize, count: usize, measure: impl Fn(usize) -> usize) {
    let (small, large) = (measure(count), measure(10 * count));
    assert!(small > 0 && large <= times * small, "{small} keys for {count}, and {large} for ten times as many");
}

fn clear_away(pool: &Pool) {
    pool.fs().sweep_snapshots(&|| false).unwrap();
    pool.fs().delete_orphans(&|| false).unwrap();
}

fn live_bytes(pool: &Pool) -> usize {
    pool.parts().store.state.read().totals().live_bytes as usize
}

fn take(pool: &Pool, name: &str) -> impl Fn(Ino) -> Ino + use<> {
    let id = pool.snapshots().take(Some(name.as_bytes())).unwrap().id;
    move |ino| ino.seen_in(Some(id))
}

fn make(pool: &Pool, name: &str) -> Ino {
    let (ino, _) = pool.fs().create(Ino::ROOT, Some(name.as_bytes()), &NewNode::new(Kind::File, 0o644, 0, 0)).unwrap();
    pool.fs().forget(ino, 1);
    ino
}

/// An image and that many clones of it, each of which has overwritten a few bytes of its own.
fn with_clones(count: usize) -> Case {
    let (mut case, mut rng) = (Case::empty(5, &roomy()), Rng::with_seed(1));
    case.file = case.put("image", &noise(0, IMAGE_BYTES));
    for number in 0..count {
        let clone = case.share(case.file, 0, IMAGE_BYTES, &number.to_string());
        (0..4).for_each(|_| case.write(clone, rng.usize(..IMAGE_BYTES - 4), 4));
        case.pool.fs().forget(clone, 1);
    }
    clear_away(&case.pool);
    case.pool.sync().unwrap();
    case
}

fn delete_clones(pool: &Pool, count: usize) -> crate::fs::Result<()> {
    (0..count).try_for_each(|number| pool.fs().unlink(Ino::ROOT, number.to_string().as_bytes()))?;
    pool.fs().delete_orphans(&|| false)
}

#[test]
fn deleting_clones_and_then_the_snapshot_that_has_them() {
    assert_grows_at_most(15, 30, |count| {
        let pool = with_clones(count).pool;
        let _ = take(&pool, "all");
        let effort = effort_of(&pool, || {
            delete_clones(&pool, count).unwrap();
            let freed = pool.snapshots().preview_delete(&[b"all"]).unwrap();
            assert_eq!(freed as usize, live_bytes(&pool) - IMAGE_BYTES);
            pool.snapshots().delete(&[b"all"]).unwrap();
            clear_away(&pool);
        });
        assert_eq!(live_bytes(&pool), IMAGE_BYTES);
        assert!(largest_transaction(&pool).keys < Footprint::LIMIT.keys / 16, "{:?}", largest_transaction(&pool));
        effort
    });
}

#[test]
fn moving_what_clones_share() {
    assert_grows_at_most(15, 30, |count| {
        let case = with_clones(count);
        let (old, bytes) = (stripes(&case.pool), live_bytes(&case.pool));
        let effort = effort_of(&case.pool, || evacuate(&case.pool, &old));
        assert!(stripes(&case.pool).iter().all(|stripe| stripe.id > old.last().unwrap().id));
        assert_eq!(live_bytes(&case.pool), bytes);
        case.assert_whole();
        effort
    });
}

#[test]
fn a_power_cut_while_clones_are_deleted_frees_no_byte_too_many_or_too_few() {
    let case = with_clones(6);
    case.shut_down();
    let work = |_: &_, pool: &Pool| {
        pool.parts().store.state.commit_after(0);
        let _ = delete_clones(pool, 6);
    };
    cut_at_every_step(&case.world, &roomy(), work, |_, pool| {
        clear_away(pool);
        let left = Model::read_all(&pool.fs()).unwrap();
        assert!(left.nodes.iter().all(|(ino, node)| node.bytes == case.model.nodes[ino].bytes));
        (0..6).for_each(|number| _ = pool.fs().unlink(Ino::ROOT, number.to_string().as_bytes()));
        clear_away(pool);
        assert_eq!(live_bytes(pool), IMAGE_BYTES);
    });
}

#[test]
fn thinning_snapshots_at_once_or_oldest_first() {
    for batch in [usize::MAX, 1] {
        assert_grows_at_most(15, 20, |count| {
            let pool = Case::empty(3, &roomy()).pool;
            let names: Vec<_> = (0..count).map(|number| number.to_string()).collect();
            let files: Vec<_> = names.iter().map(|name| make(&pool, name)).collect();
            let _ = take(&pool, "kept");
            for (name, &file) in names.iter().zip(&files) {
                pool.fs().write(file, 0, b"new", true).unwrap();
                let _ = take(&pool, name);
            }
            let names: Vec<_> = names.iter().map(String::as_bytes).collect();
            effort_of(&pool, || {
                for some in names.chunks(batch) {
                    pool.snapshots().delete(some).unwrap();
                    clear_away(&pool);
                }
            })
        });
    }
}

#[test]
fn listing_a_folder_in_a_snapshot_takes_no_longer_for_its_history() {
    assert_grows_at_most(2, 20, |count| {
        let (pool, mut roots) = (Case::empty(3, &roomy()).pool, Vec::new());
        for round in 0..count {
            for file in 0..10 {
                make(&pool, &format!("{round}-{file}"));
                let _ = pool.fs().unlink(Ino::ROOT, format!("{}-{file}", round.wrapping_sub(1)).as_bytes());
            }
            roots.push(take(&pool, &round.to_string())(Ino::ROOT));
        }
        // Or the first listing would pay for passing the deleted keys that are still in memory.
        pool.parts().store.checkpointer.checkpoint().unwrap();
        effort_of(&pool, || {
            for round in [0, count / 2, count - 1] {
                let names = pool.fs().list(roots[round], 0, 100).unwrap().into_iter().map(|entry| entry.name);
                assert!(names.eq((0..10).map(|file| format!("{round}-{file}").into_bytes())));
            }
        })
    });
}

#[test]
fn reading_holes_in_a_snapshot_of_a_file_that_was_filled_later() {
    assert_grows_at_most(15, 100, |count| {
        let pool = Case::empty(3, &roomy()).pool;
        let (fs, file) = (pool.fs(), make(&pool, "image"));
        truncate(&fs, file, 200 * count as u64).unwrap();
        let empty = take(&pool, "empty")(file);
        (0..count as u64).for_each(|piece| fs.write(file, 200 * piece + 100, &[1; 100], true).unwrap());
        let _ = take(&pool, "full");
        truncate(&fs, file, 0).unwrap();
        let read = |offset| assert_eq!(fs.read(empty, offset, 2000).unwrap()[..], [0; 2000]);
        effort_of(&pool, || (0..200 * count as u64).step_by(2000).for_each(read))
    });
}

#[test]
fn reading_a_snapshot_of_a_file_that_was_overwritten_for_each_snapshot() {
    assert_grows_at_most(3, 20, |count| {
        let pool = Case::empty(3, &roomy()).pool;
        let (fs, file) = (pool.fs(), make(&pool, "database"));
        let fill = |round: usize| {
            (0..40).rev().for_each(|piece| fs.write(file, 100 * piece, &[round as u8; 100], true).unwrap());
            take(&pool, &round.to_string())(file)
        };
        let middle = (0..count).map(fill).collect::<Vec<_>>()[count / 2];
        effort_of(&pool, || assert_eq!(fs.read(middle, 0, 4000).unwrap()[..], [(count / 2) as u8; 4000]))
    });
}

#[test]
fn a_transaction_past_the_limit_is_stopped_there_and_leaves_nothing() {
    let case = Case::plain(3);
    let key = |number: u64| Key::new(b'a').number(number);
    for (value, most_keys) in [(vec![], Footprint::LIMIT.keys), (vec![0_u8; 2000], Footprint::LIMIT.bytes / 2000)] {
        let mut count = 0;
        let endless = case.pool.parts().store.writer.change::<(), Fault>(|txn| {
            loop {
                txn.table.get::<Vec<u8>>(&key(count), "test")?;
                txn.table.put(key(count), &value);
                count += 1;
            }
        });
        assert_eq!(endless, Err(Fault::TooLarge));
        assert!((most_keys * 99 / 100..=most_keys + 1).contains(&(count as usize)), "{count}");
        assert_eq!(case.pool.parts().store.state.read().table.keys(&Key::new(b'a'), 1), Ok(vec![]));
    }
    case.assert_whole();
}

#[test]
fn every_kind_of_change_gets_through_in_smaller_steps_when_it_is_too_large() {
    const LIMIT: usize = 48;
    let mut case = Case::empty(5, &roomy());
    let file = case.write_scattered("pieces", 200);
    let (fs, pool, bytes) = (case.pool.fs(), &case.pool, case.model.nodes[&file].bytes.clone());
    let read = |ino| fs.read(ino, 0, u32::MAX).unwrap().to_vec();
    pool.parts().store.state.limit_transactions(LIMIT);
    let copies = ["overwritten", "punched", "truncated", "deleted"].map(|name| make(pool, name));
    for copy in copies {
        let mut at = 0;
        while at < bytes.len() as u64 {
            at += fs.share_range((file, at), (copy, at), u64::MAX, true).unwrap();
        }
    }
    let _ = take(pool, "before");

    let other = noise(9, bytes.len());
    fs.write(copies[0], 0, &other, true).unwrap();
    punch(&fs, copies[1], 0, bytes.len() as u64).unwrap();
    truncate(&fs, copies[2], 1).unwrap();
    fs.unlink(Ino::ROOT, b"deleted").unwrap();
    clear_away(pool);
    pool.sync().unwrap();
    evacuate(pool, &stripes(pool));
    assert!([0, 1, 2].map(|at| read(copies[at])) == [other, vec![0; bytes.len()], bytes[..1].to_vec()]);

    pool.snapshots().restore(b"before", &pool_path(b"/")).unwrap();
    assert!(copies.iter().all(|&copy| read(copy) == bytes));
    for snapshot in pool.snapshots().list().unwrap() {
        pool.snapshots().delete(&[&snapshot.name]).unwrap();
    }
    fs.forget(file, 1);
    remove_all(&fs);
    idle(&case.world, pool);
    assert_nothing_left(pool, 0);
}

#[test]
fn a_write_that_fails_in_a_later_step_says_how_much_it_wrote() {
    let pool = Case::empty(3, &roomy()).pool;
    let (fs, file) = (pool.fs(), make(&pool, "file"));
    (0..256).for_each(|piece| fs.write(file, 3584 + 2 * piece, &[1], true).unwrap());
    let mut expected = fs.read(file, 0, 4096).unwrap().to_vec();
    // Not even the last sector alone fits in a transaction now.
    pool.parts().store.state.limit_transactions(48);
    assert_eq!(fs.write_where(file, &|_| 100, &[2; 3900], true), Ok(3484));
    assert_eq!(fs.write_where(file, &|_| 3584, &[3; 416], true), Err(Fault::TooLarge.into()));
    expected[100..3584].fill(2);
    assert!(fs.read(file, 0, 4096).unwrap()[..] == expected);
}
