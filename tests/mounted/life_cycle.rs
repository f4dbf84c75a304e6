//! Creating, mounting, filling and unmounting.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::io::Errno;

use crate::common::command::{Run, plyfs};
use crate::common::pool::Pool;
use crate::common::sys::{errno, open};
use crate::common::tree::Tree;
use crate::common::{KIB, MIB, data};
use crate::{check_without, copy_in, filled_pool};

#[test]
fn create_picks_the_default_code_and_says_what_it_gives() {
    let mut pool = Pool::blank(8);
    pool.create(&[]).says(&[
        "(n, k, d, w) = (8, 6, 7, 4)",
        "of usable space",
        "any 2 disks may fail",
        "72.5 %",
        "reads 4 bytes for each byte it restores (Reed-Solomon: 6)",
    ]);
    pool.mount();
    let status = pool.command("status").arg("--json").ok().json();
    for (name, value) in [("n", 8), ("k", 6), ("d", 7), ("w", 4), ("alpha", 5), ("K", 29)] {
        assert_eq!(status["code"][name], value, "{name}");
    }
    assert_eq!(status["state"], "healthy");
    assert_eq!(status["damaged_files"], serde_json::json!([]));
    for (at, disk) in pool.disks.iter().enumerate() {
        assert_eq!(status["disks"][at]["path"], disk.to_str().unwrap());
        assert_eq!(status["disks"][at]["state"], "online");
    }
}

#[test]
fn a_copied_tree_is_identical_with_the_disks_in_another_order() {
    let mut pool = Pool::blank(8);
    let source = pool.new_dir("source");
    data::write_tree(&source, 2, 70 * MIB + 5);
    pool.create(&[]);
    // In the background, as users mount it.
    pool.mount_command(&[]).ok();
    copy_in(&pool, &source);
    pool.unmount();
    fastrand::Rng::with_seed(2).shuffle(&mut pool.disks);
    pool.mount_command(&[]).ok();
    Tree::read(&source).check(&pool.mnt);
    assert_eq!(pool.state(), "healthy");
    pool.unmount();
}

#[test]
fn disks_are_known_by_label_and_not_by_path() {
    let (mut pool, tree) = filled_pool(1);
    pool.pull(0);
    fs::rename(&pool.disks[5], &pool.disks[0]).unwrap();
    fs::rename(pool.disks[0].with_extension("pulled"), &pool.disks[5]).unwrap();
    let elsewhere = pool.outside("moved elsewhere");
    fs::rename(&pool.disks[2], &elsewhere).unwrap();
    pool.disks[2] = elsewhere;
    pool.mount();
    tree.check(&pool.mnt);
    assert_eq!(pool.state(), "healthy");
}

#[test]
fn one_named_disk_leads_to_the_others() {
    let (mut pool, tree) = filled_pool(1);
    pool.disks.truncate(1);
    pool.mount();
    tree.check(&pool.mnt);
    assert_eq!(pool.state(), "healthy");
}

/// Overwrites, appends to, truncates, renames and deletes parts of a `data::write_tree`.
pub fn edit(root: &Path) {
    let large = open(&root.join("large"));
    large.write_all_at(&data::bytes(3, 300 * KIB), 777_777).unwrap();
    large.write_all_at(b"x", 0).unwrap();
    let mut log = File::options().append(true).open(root.join("file-4")).unwrap();
    log.write_all(&data::bytes(4, 9000)).unwrap();
    let shortened = open(&root.join("src/deep/er/file-6"));
    shortened.set_len(5000).unwrap();
    shortened.set_len(50_000).unwrap();
    fs::rename(root.join("src/deep"), root.join("empty")).unwrap();
    fs::rename(root.join("file-8"), root.join("file-12")).unwrap();
    fs::remove_dir_all(root.join("with space")).unwrap();
    data::write_file(&root.join("new"), 5, 2 * MIB + 3);
}

#[test]
fn stored_files_can_be_overwritten_appended_truncated_renamed_and_deleted() {
    let (mut pool, _) = filled_pool(3);
    pool.mount();
    edit(&pool.mnt);
    edit(&pool.outside("source"));
    let edited = Tree::read(&pool.mnt);
    let native = Tree::read(&pool.outside("source")).without_times();
    native.assert_equals(&edited.clone().without_times());
    pool.remount();
    edited.check(&pool.mnt);
}

#[test]
fn a_read_only_mount_refuses_changes_and_writes_nothing() {
    let (mut pool, tree) = filled_pool(1);
    fs::remove_file(&pool.shards(3)[0]).unwrap();
    let before: Vec<Tree> = pool.disks.iter().map(|disk| Tree::read(disk)).collect();
    pool.mount_with(&["--read-only"]);
    tree.check(&pool.mnt);
    assert_eq!(errno(File::create(pool.path("new"))), Errno::ROFS);
    assert_eq!(errno(fs::remove_file(pool.path("large"))), Errno::ROFS);
    assert_eq!(pool.status()["writable"], false);
    pool.unmount();
    before.iter().zip(&pool.disks).for_each(|(tree, disk)| tree.check(disk));
}

#[test]
fn the_smallest_pool_and_one_wider_than_a_stripe_survive_their_parity() {
    for (disks, parity, columns) in [(3, 1, 3), (4, 1, 4), (5, 2, 5), (26, 2, 24)] {
        let mut pool = Pool::mounted(disks);
        let code = &pool.status()["code"];
        assert_eq!((&code["n"], &code["k"]), (&columns.into(), &(columns - parity).into()));
        data::write_tree(&pool.mnt, 6, 2 * MIB);
        let tree = Tree::read(&pool.mnt);
        pool.unmount();
        check_without(&mut pool, &[0, 2][..parity], &tree);
    }
}

#[test]
fn unmount_refuses_while_a_file_is_open() {
    let mut pool = Pool::mounted(3);
    let file = open(&pool.path("file"));
    pool.command("unmount").run().fails_with(&["busy"]);
    file.write_all_at(b"still served", 0).unwrap();
    drop(file);
    pool.remount();
    assert_eq!(fs::read(pool.path("file")).unwrap(), b"still served");
    plyfs("unmount").arg(&pool.disks[0]).run().fails_with(&["not in a mounted pool"]);
}
