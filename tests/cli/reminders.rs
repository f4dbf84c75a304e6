//! What `status` says of the way in which a pool was mounted: without its hook, or by a program that has been upgraded.

use std::fs::File;
use std::time::SystemTime;

use crate::common::command::{PLYFS, Run, program};
use crate::common::pool::Pool;

const DROPPED: &str = "had an on_change command but has none now";

#[test]
fn a_pool_that_had_a_hook_says_so_until_it_has_one_again_or_the_owner_clears_that() {
    let mut pool = Pool::mounted(3);
    pool.command("status").arg("--strict").ok();
    pool.unmount();
    for _ in 0..2 {
        pool.mount_with(&["-o", "on_change=true"]);
        pool.command("status").arg("--strict").ok();
        pool.unmount();
        let mounted = pool.mount_command(&[]).ok();
        assert!(mounted.stderr.contains(DROPPED), "{mounted}");
        pool.command("status").arg("--strict").run().exits(1).says(&[DROPPED, "`plyfs clear "]);
        pool.unmount();
    }
    pool.mount();
    pool.command("clear").ok().says(&["no longer expects"]);
    pool.remount();
    pool.command("status").arg("--strict").ok();
}

#[test]
fn status_says_when_the_daemon_is_older_than_the_installed_program() {
    let mut pool = Pool::blank(3);
    pool.create(&[]);
    let installed = pool.outside("plyfs");
    // As a package does, this replaces the file and keeps the time that it was built.
    let install = || program("cp", ["-p", "--remove-destination", PLYFS]).arg(&installed).ok();
    install();
    let mut mount = program(&installed, ["mount", "--foreground"]);
    mount.args(&pool.disks).arg(&pool.mnt);
    pool.mount_by(mount);
    install();
    pool.command("status").arg("--strict").ok();

    File::open(&installed).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    pool.command("status").arg("--strict").run().exits(1).says(&["daemon is older than the installed program"]);
    pool.remount();
    pool.command("status").arg("--strict").ok();
}
