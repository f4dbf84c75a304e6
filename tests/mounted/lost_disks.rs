//! Reading and writing while disks are gone.

use std::fs;

use crate::common::tree::Tree;
use crate::common::wait::seconds;
use crate::common::{MIB, data};
use crate::life_cycle::edit;
use crate::{check_without, filled_pool, pairs_of};

#[test]
fn every_file_reads_without_any_two_disks() {
    let (mut pool, tree) = filled_pool(5);
    let pairs = pairs_of(0..8);
    assert_eq!(pairs.len(), 28);
    for pair in pairs {
        check_without(&mut pool, &pair, &tree);
    }
}

/// Each round also reads what the rounds before wrote while other disks were away.
#[test]
fn writes_go_on_without_any_one_or_two_disks() {
    const LEN: usize = 150_000;
    let mut pool = crate::Pool::mounted(8);
    let singles = (0..8).map(|disk| vec![disk]);
    for (round, gone) in (0..).zip(singles.chain(pairs_of(0..8).into_iter().map(Vec::from))) {
        pool.unmount();
        gone.iter().for_each(|&disk| pool.pull(disk));
        pool.mount();
        let status = pool.status();
        assert_eq!(status["state"], "degraded");
        assert_eq!(status["can_lose"], 2 - gone.len(), "{status:#}");
        assert!(gone.iter().all(|&disk| status["disks"][disk]["state"] == "missing"));
        for earlier in 0..round {
            data::check_file(&pool.path(earlier.to_string()), earlier, LEN);
        }
        data::write_file(&pool.path(round.to_string()), round, LEN);
        pool.unmount();
        gone.iter().for_each(|&disk| pool.put_back(disk));
        pool.mount();
        pool.wait_for_state("healthy");
    }
    data::check_file(&pool.path("35"), 35, LEN);
}

#[test]
fn disks_may_vanish_under_a_mounted_pool_and_return() {
    let (mut pool, tree) = filled_pool(5);
    pool.mount();
    pool.pull(0);
    pool.pull(4);
    tree.check(&pool.mnt);
    edit(&pool.mnt);
    pool.sync();
    pool.wait_for("two missing disks", seconds(10), |status| status["can_lose"] == 0);
    assert_eq!(pool.state(), "degraded");
    assert!(!pool.disks[0].exists() && !pool.disks[4].exists());
    edit(&pool.outside("source"));
    let edited = Tree::read(&pool.mnt);
    let native = Tree::read(&pool.outside("source")).without_times();
    native.assert_equals(&edited.clone().without_times());
    pool.put_back(0);
    pool.put_back(4);
    pool.wait_for_state("healthy");
    pool.unmount();
    check_without(&mut pool, &[1, 2], &edited);
}

#[test]
fn what_was_written_with_one_disk_gone_survives_a_second() {
    let (mut pool, _) = filled_pool(1);
    fs::remove_dir_all(&pool.disks[3]).unwrap();
    pool.mount();
    data::write_file(&pool.path("later"), 7, 3 * MIB);
    let tree = Tree::read(&pool.mnt);
    pool.unmount();
    for second in (0..8).filter(|&disk| disk != 3) {
        check_without(&mut pool, &[second], &tree);
    }
}
