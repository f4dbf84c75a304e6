//! Bad input gets an error that names the cause, and changes nothing.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::command::{Run, plyfs};
use crate::common::pool::{Pool, is_mount_point};
use crate::common::tree::Tree;

/// The command must fail with these words, and leave all that is in the pool's directory alone.
#[track_caller]
fn refused(pool: &Pool, command: &mut Command, words: &[&str]) {
    let all = pool.mnt.parent().unwrap();
    let before = Tree::read(all);
    command.run().fails_with(words);
    assert!(!pool.is_mounted());
    before.check(all);
}

/// `plyfs VERB` with the pool's disks and one more.
fn with_extra(verb: &str, pool: &Pool, extra: &Path) -> Command {
    let mut command = plyfs(verb);
    command.args(&pool.disks).arg(extra);
    command.args((verb == "mount").then_some(&pool.mnt));
    command
}

fn created(disks: usize) -> Pool {
    let pool = Pool::blank(disks);
    pool.create(&[]);
    pool
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

#[test]
fn impossible_parameters() {
    let pool = Pool::blank(8);
    for (flags, words) in [
        ("--parity 0", "--parity 0 is impossible"),
        ("--parity 8", "--parity 8 is impossible"),
        ("-k 8", "-k 8 is impossible"),
        ("-k 0", "-k 0 is impossible"),
        ("-d 8", "-d 8 is impossible"),
        ("-k 6 -d 5", "-d 5 is impossible"),
        ("-w 0", "-w 0 is impossible"),
        ("-w 7", "-w 7 is impossible"),
        ("-k 6 --parity 3", "--parity"),
        ("--spare 6", "--spare 6 is impossible"),
        ("--groups 3", "equal groups"),
        ("--design round", "round"),
        ("-k six", "six"),
        ("-w 99999999999999999999", "99999999999999999999"),
    ] {
        refused(&pool, plyfs("create").args(flags.split(' ')).args(&pool.disks), &[words]);
    }
}

fn other_names_of(disk: &Path) -> [PathBuf; 4] {
    let link = disk.with_file_name("link");
    symlink(disk, &link).unwrap();
    [disk.into(), disk.join(""), disk.join("../disk1/."), link]
}

#[test]
fn one_directory_named_twice() {
    let pool = Pool::blank(4);
    let names = other_names_of(&pool.disks[1]);
    for name in &names {
        refused(&pool, &mut with_extra("create", &pool, name), &["the same directory", "disk1"]);
    }
    pool.create(&[]);
    for name in &names {
        refused(&pool, &mut with_extra("mount", &pool, name), &["the same directory", "disk1"]);
    }
}

#[test]
fn nested_directories() {
    let pool = Pool::blank(4);
    let inner = pool.new_dir("disk2/inner");
    refused(&pool, &mut with_extra("create", &pool, &inner), &["inside", text(&inner)]);
    refused(&pool, plyfs("create").arg(&inner).args(&pool.disks), &["inside", text(&inner)]);
}

#[test]
fn a_disk_that_is_absent_or_no_directory() {
    let pool = Pool::blank(4);
    let path = pool.outside("odd");
    refused(&pool, &mut with_extra("create", &pool, &path), &[text(&path)]);
    fs::write(&path, "a file").unwrap();
    refused(&pool, &mut with_extra("create", &pool, &path), &[text(&path), "directory"]);
}

#[test]
fn a_mount_point_inside_a_disk_or_around_one() {
    let mut pool = created(4);
    let usual = pool.mnt.clone();
    symlink(pool.new_dir("disk0/inner"), pool.outside("link")).unwrap();
    for point in [pool.outside("disk0/inner"), pool.outside("link"), pool.disks[0].clone()] {
        let before = Tree::read(&pool.disks[0]);
        plyfs("mount").args(&pool.disks).arg(&point).run().fails_with(&["outside every disk", "disk0"]);
        assert!(!is_mount_point(&point.canonicalize().unwrap()));
        before.check(&pool.disks[0]);
    }
    fs::rename(&pool.disks[3], usual.join("disk3")).unwrap();
    pool.disks[3] = usual.join("disk3");
    refused(&pool, &mut pool.mount_command(&[]), &["inside the mount point", "disk3"]);
}

#[test]
fn a_mount_point_that_is_absent_or_no_directory() {
    let pool = created(3);
    fs::remove_dir(&pool.mnt).unwrap();
    refused(&pool, &mut pool.mount_command(&[]), &["mount point", "existing directory"]);
    fs::write(&pool.mnt, "a file").unwrap();
    refused(&pool, &mut pool.mount_command(&[]), &["mount point", "existing directory"]);
}

#[test]
fn create_over_a_pool() {
    let pool = created(4);
    refused(&pool, plyfs("create").args(&pool.disks), &["pool", "disk0"]);
    let blank = [pool.new_dir("new0"), pool.new_dir("new1")];
    refused(&pool, plyfs("create").args(blank).arg(&pool.disks[3]), &["pool", "disk3"]);
}

#[test]
fn create_over_other_files_but_not_over_lost_and_found() {
    let mut pool = Pool::blank(4);
    pool.new_dir("disk0/lost+found");
    for name in ["holiday.jpg", ".hidden", "label-0"] {
        fs::write(pool.disks[3].join(name), "precious").unwrap();
        refused(&pool, plyfs("create").args(&pool.disks), &["disk3", name]);
        fs::remove_file(pool.disks[3].join(name)).unwrap();
    }
    pool.create(&[]);
    pool.mount();
    assert_eq!(pool.state(), "healthy");
    assert!(pool.disks[0].join("lost+found").is_dir());
}

#[test]
fn another_pools_disk() {
    let (mut pool, other) = (created(4), created(4));
    let before = Tree::read(&other.disks[1]);
    let words = ["another pool", text(&other.disks[1])];
    refused(&pool, &mut with_extra("mount", &pool, &other.disks[1]), &words);
    pool.disks[1] = other.disks[1].clone();
    refused(&pool, &mut pool.mount_command(&[]), &words);
    before.check(&other.disks[1]);
}

#[test]
fn directories_that_hold_no_pool() {
    let pool = Pool::blank(4);
    refused(&pool, &mut pool.mount_command(&[]), &["plyfs create"]);
}

#[test]
fn a_second_mount_of_a_mounted_pool() {
    let mut pool = Pool::mounted(4);
    fs::write(pool.path("file"), "first mount").unwrap();
    let second = Pool::blank_over(pool.disks.clone());
    for flags in [&[][..], &["--read-only"]] {
        refused(&second, &mut second.mount_command(flags), &["already mounted", text(&pool.mnt)]);
    }
    pool.mount_command(&[]).run().fails_with(&["already mounted"]);
    plyfs("create").args(&pool.disks).run().fails_with(&["disk0"]);
    assert_eq!(pool.state(), "healthy");
    pool.remount();
    assert_eq!(fs::read(pool.path("file")).unwrap(), b"first mount");
}

#[test]
fn too_few_disks() {
    let pool = Pool::blank(8);
    refused(&pool, plyfs("create").args(&pool.disks[..2]), &["too few disks", "at least 3"]);
    pool.create(&[]);
    [1, 3, 6].into_iter().for_each(|disk| pool.pull(disk));
    let words = ["too few disks", "disk1", "disk3", "disk6", "--read-only"];
    refused(&pool, &mut pool.mount_command(&[]), &words);
}

#[test]
fn directories_that_share_a_device_get_a_warning() {
    let ran = Pool::blank(3).create(&[]);
    assert!(ran.stderr.contains("warning") && ran.stderr.contains("device"), "{ran}");
}
