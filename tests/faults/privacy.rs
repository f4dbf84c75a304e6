//! Another user can neither read the backing files nor administer the pool.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::bed::{Bed, DISK_BYTES, list};
use crate::common::MIB;
use crate::common::command::{PLYFS, Run, program};
use crate::common::tree::Tree;
use crate::common::wait::seconds;

const NOBODY: u32 = 65534;

fn as_nobody(name: impl AsRef<OsStr>, args: &[&str]) -> Command {
    let mut command = program(name, args);
    command.uid(NOBODY).gid(NOBODY).current_dir("/");
    command
}

#[test]
fn backing_files_are_private_whatever_the_umask() {
    let mut bed = Bed::blank(&[DISK_BYTES; 4]);
    let lax = |args: &[&str]| {
        let mut command = program("sh", ["-c", r#"umask 0; exec "$0" "$@""#, PLYFS]);
        command.args(args).args(&bed.pool.disks);
        command
    };
    lax(&["create"]).ok();
    let mut mount = lax(&["mount", "--foreground"]);
    mount.arg(&bed.mnt);
    bed.mount_by(mount);
    bed.fill(4 * MIB);
    bed.wipe(0);
    bed.wait_for("a rebuild", seconds(30), |status| status["disks"][0]["repair_written_bytes"] != 0);
    bed.wait_until_whole();
    bed.unmount();

    for disk in &bed.disk {
        as_nobody("ls", &[]).arg(&disk.path).ok().says(&["label-0"]);
        for name in Tree::read(&disk.path).0.keys() {
            let stat = disk.path.join(name).metadata().unwrap();
            assert_eq!((stat.uid(), stat.mode() & 0o077), (0, 0), "{name:?}");
        }
        for file in [disk.path.join("label-0"), disk.largest_shard()] {
            as_nobody("cat", &[]).arg(file).run().fails_with(&["Permission denied"]);
        }
    }
}

#[test]
fn another_user_cannot_administer_a_pool() {
    let mut bed = Bed::filled(5, &[]);
    // The build directory may be closed to others.
    let binary = bed.outside("plyfs");
    program("cp", [PLYFS]).arg(&binary).ok();
    let theirs = bed.new_dir("theirs");
    chown(&theirs, Some(NOBODY), Some(NOBODY)).unwrap();
    let (mnt, theirs) = (bed.mnt.to_str().unwrap().to_owned(), theirs.to_str().unwrap());
    as_nobody("cat", &[]).arg(bed.path("stored/sparse")).ok();

    let attempts: [&[&str]; 11] = [
        &["status", &mnt],
        &["sync", &mnt],
        &["scrub", &mnt],
        &["pause", &mnt],
        &["resume", &mnt],
        &["limit", &mnt, "1M"],
        &["add", &mnt, theirs],
        &["replace", &mnt, bed.name(0), theirs],
        &["remove", &mnt, bed.name(0)],
        &["recode", &mnt, "--parity", "1"],
        &["unmount", &mnt],
    ];
    for args in attempts {
        as_nobody(&binary, args).run().fails_with(&["root"]);
    }
    let status = bed.status();
    assert!(list(&status["jobs"]).is_empty() && status["paused"] == false, "{status:#}");
    assert!(status["limit_bytes_per_second"].is_null() && status["can_lose"] == 2, "{status:#}");
    assert_eq!(bed.members(), [0, 1, 2, 3, 4]);

    bed.unmount();
    for args in [&["check"][..], &["extract", "--to", theirs]] {
        as_nobody(&binary, args).args(&bed.pool.disks).run().fails_with(&["ermission denied"]);
    }
    assert_eq!(fs::read_dir(theirs).unwrap().count(), 0);
}
