//! Other machines than this one: one without FUSE, and one whose user has only `fusermount3`.
//!
//! Each gets a `/dev` of its own in a private mount namespace, so the real one is left alone.

use std::os::unix::fs::chown;
use std::process::Command;

use crate::common::command::{PLYFS, Run, program};
use crate::common::pool::Pool;
use crate::common::require_root;
use crate::common::tree::Tree;

/// `nobody`: fusermount3 wants a user with a name.
const USER: u32 = 65_534;

const EMPTY_DEV: &str = "mount -t tmpfs tmpfs /dev; mknod -m 666 /dev/null c 1 3";

/// Runs `script` after `setup`, in the pool's directory, with `./plyfs` there.
fn in_namespace(pool: &Pool, setup: &str, script: &str) -> Command {
    require_root();
    let mut shell = program("unshare", ["--mount", "--propagation", "private", "sh", "-ec"]);
    // The namespace starts with copies of other tests' mounts, which would keep those alive.
    let let_go = "findmnt -lno TARGET -t fuse.plyfs,fuseblk.plyfs | xargs -rd '\\n' umount -lic 2>/dev/null || :";
    shell.arg(format!("{let_go}; cp \"$0\" plyfs; {EMPTY_DEV}; {setup}\n{script}"));
    shell.arg(PLYFS).env("MNT", &pool.mnt).current_dir(pool.mnt.parent().unwrap());
    shell
}

fn as_user(commands: &str) -> String {
    format!("setpriv --reuid {USER} --regid {USER} --clear-groups sh -ec '{commands}'")
}

#[test]
fn without_dev_fuse_mount_says_so_and_changes_nothing() {
    let pool = Pool::blank(3);
    pool.create(&[]);
    let before = Tree::read(&pool.disks[0]);
    let mount = "./plyfs mount disk0 disk1 disk2 \"$MNT\"";
    in_namespace(&pool, "", mount).run().fails_with(&["/dev/fuse does not exist", "modprobe fuse"]);
    let closed = "mknod -m 600 /dev/fuse c 10 229";
    in_namespace(&pool, closed, &as_user(mount)).run().fails_with(&["cannot open /dev/fuse"]);
    before.check(&pool.disks[0]);
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3() {
    let pool = Pool::blank(3);
    for dir in pool.disks.iter().chain([&pool.mnt]) {
        chown(dir, Some(USER), Some(USER)).unwrap();
    }
    let script = as_user(
        "./plyfs create disk0 disk1 disk2; ./plyfs mount disk0 disk1 disk2 \"$MNT\"; \
         echo my own file >mnt/file; ./plyfs unmount mnt; rm -r disk1/*; \
         ./plyfs mount disk2 disk1 disk0 \"$MNT\"; cat mnt/file; ./plyfs unmount mnt",
    );
    in_namespace(&pool, "mknod -m 666 /dev/fuse c 10 229", &script).ok().says(&["my own file"]);
}
