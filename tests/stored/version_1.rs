//! The pool of format 1. Its daemon was killed, so its last changes are only in the journal.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::process::{getegid, geteuid};

use crate::common::command::{Run, plyfs};
use crate::common::data::{check_file, write_file};
use crate::common::pool::Pool;
use crate::common::tree::Tree;
use crate::common::wait::{seconds, wait_until};
use crate::common::{KIB, is_root};
use crate::{assert_sound, expected};

const DISKS: usize = 5;

fn stored_pool() -> Pool {
    crate::copy_of("v1", DISKS)
}

#[track_caller]
fn assert_extracts(pool: &Pool) {
    let to = pool.outside("extracted");
    let ran = plyfs("extract").args(&pool.disks).arg("--to").arg(&to).run();
    if is_root() {
        ran.ok();
        expected::tree().check(&to);
    } else {
        ran.fails_with(&["2 paths not saved and 0 incomplete"]);
        expected::tree_extracted_by((geteuid().as_raw(), getegid().as_raw())).check(&to);
    }
}

/// Mounts, compares, adds a file and deletes one, and compares again after a remount.
#[track_caller]
fn assert_takes_changes(pool: &mut Pool) -> Tree {
    let mut tree = expected::tree();
    pool.mount();
    tree.check(&pool.mnt);

    write_file(&pool.path("new"), 1, 200 * KIB);
    // Most of its bytes live on in `shared`, if the stored reference counts are understood.
    fs::remove_file(pool.path("long")).unwrap();
    pool.remount();

    check_file(&pool.path("new"), 1, 200 * KIB);
    let found = Tree::read(&pool.mnt);
    tree.0.remove(Path::new("long"));
    tree.0.insert("new".into(), found.0[Path::new("new")].clone());
    tree.assert_equals(&found);
    pool.unmount();
    tree
}

#[test]
fn it_passes_check() {
    assert_sound(&stored_pool());
}

#[test]
fn it_extracts() {
    assert_extracts(&stored_pool());
}

#[test]
fn it_extracts_without_any_two_disks() {
    for first in 0..DISKS {
        for second in 0..first {
            let mut pool = stored_pool();
            pool.disks.remove(first);
            pool.disks.remove(second);
            assert_extracts(&pool);
        }
    }
}

#[test]
fn it_mounts_and_takes_changes() {
    let mut pool = stored_pool();
    assert_takes_changes(&mut pool);
    assert_sound(&pool);
}

#[test]
fn it_takes_changes_without_two_disks_and_heals_when_they_return() {
    let mut pool = stored_pool();
    let keepers = [0, 2];
    keepers.iter().for_each(|&disk| pool.pull(disk));
    let tree = assert_takes_changes(&mut pool);
    keepers.iter().for_each(|&disk| pool.put_back(disk));
    pool.mount();
    pool.wait_for_state("healthy");
    tree.check(&pool.mnt);
    pool.unmount();
    assert_sound(&pool);
}

#[test]
fn it_keeps_its_counts_and_settings() {
    let mut pool = stored_pool();
    pool.mount();
    let stat = |name: &str| pool.path(name).metadata().unwrap();
    assert_eq!(stat("old").atime(), -1);
    assert_eq!((stat("hard-link").nlink(), stat("dir").nlink()), (2, 3));
    assert!(stat("sparse").blocks() * 512 <= 8 * KIB as u64);
    assert_eq!(pool.status()["limit_bytes_per_second"], 50_000_000);
    wait_until("the unlinked files are deleted", seconds(60), || {
        let counts = rustix::fs::statvfs(&pool.mnt).unwrap();
        counts.f_files - counts.f_ffree == expected::INODES
    });
    pool.unmount();
}
