//! `plyfs snapshot mount`

use std::fs::{self, File};
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::Path;

use rustix::fs::{OFlags, StatVfsMountFlags};
use rustix::io::Errno;
use rustix::process::Signal;
use serde_json::json;

use super::{with_snapshot, wreck};
use crate::common::command::Run;
use crate::common::pool::{Pool, is_mount_point};
use crate::common::snapshots::{SideMount, listed, names};
use crate::common::sys::{self, errno};

fn with_one_file() -> Pool {
    let pool = Pool::mounted(3);
    fs::write(pool.path("file"), "then").unwrap();
    pool.snapshot("create", &["one"]).ok();
    fs::write(pool.path("file"), "now").unwrap();
    pool
}

#[test]
fn a_mounted_snapshot_is_read_only_on_its_own_device_with_the_files_own_inode_numbers() {
    let (pool, tree) = with_snapshot();
    let identities = |root: &Path| -> Vec<_> {
        let stats = tree.0.keys().map(|name| root.join(name).symlink_metadata().unwrap());
        stats.map(|stat| (stat.ino(), stat.nlink(), stat.ctime(), stat.ctime_nsec())).collect()
    };
    let own = identities(&pool.mnt);
    wreck(&pool);
    let mount = SideMount::of_snapshot(&pool, "one", "with space");
    tree.check(&mount.point);
    assert_eq!(identities(&mount.point), own);
    for entry in fs::read_dir(mount.point.join("src")).unwrap().map(Result::unwrap) {
        assert_eq!(entry.ino(), entry.metadata().unwrap().ino(), "{entry:?}");
    }
    let file = mount.point.join("large");
    assert_ne!(file.metadata().unwrap().dev(), pool.mnt.metadata().unwrap().dev());

    assert!(rustix::fs::statvfs(&file).unwrap().f_flag.contains(StatVfsMountFlags::RDONLY));
    let refusals = [
        errno(sys::open_as(&file, OFlags::WRONLY)),
        errno(File::create(mount.point.join("new"))),
        errno(fs::remove_file(&file)),
        errno(rustix::fs::chmod(&file, 0o777.into())),
    ];
    assert_eq!(refusals, [Errno::ROFS; 4]);
}

#[test]
fn a_mount_keeps_the_snapshot_and_the_pool_until_umount_returns() {
    let mut pool = with_one_file();
    let [first, second] = ["first", "second"].map(|dir| SideMount::of_snapshot(&pool, "one", dir));
    assert_eq!(listed(&pool, "one")["mounted_at"], json!([first.point, second.point]));
    for mount in [&first, &second] {
        let advice = format!("umount {}", mount.text());
        pool.snapshot("delete", &["one"]).fails_with(&["is mounted", &advice]);
        pool.command("unmount").run().fails_with(&[&advice]);
        assert_eq!(fs::read_to_string(mount.point.join("file")).unwrap(), "then");
        mount.unmount();
    }
    pool.snapshot("delete", &["one"]).ok();
    assert_eq!(names(&pool), [""; 0]);
    pool.unmount();
}

#[test]
fn a_daemon_that_is_told_to_stop_takes_the_mount_off() {
    let mut pool = with_one_file();
    let mount = SideMount::of_snapshot(&pool, "one", "backup");
    let _reader = File::open(mount.point.join("file")).unwrap();
    pool.signal(Signal::TERM);
    pool.wait_for_exit().ok();
    assert_eq!([is_mount_point(&mount.point), pool.is_mounted()], [false; 2]);
}

#[test]
fn the_mount_that_a_killed_daemon_left_is_cleared_by_the_next() {
    let mut pool = with_one_file();
    let mount = SideMount::of_snapshot(&pool, "one", "backup");
    pool.crash();
    assert_eq!(errno(fs::read(mount.point.join("file"))), Errno::NOTCONN);
    pool.mount();
    assert_eq!(listed(&pool, "one")["mounted_at"], json!([]));
    assert!(pool.snapshot("mount", &["one", mount.text()]).ok().stderr.contains("cleared the dead mount"));
    assert_eq!(fs::read_to_string(mount.point.join("file")).unwrap(), "then");
    mount.unmount();
    assert!(!is_mount_point(&mount.point));
}

#[test]
fn a_place_that_is_taken_or_would_hide_the_pool_is_refused() {
    let pool = with_one_file();
    let (taken, free) = (SideMount::of_snapshot(&pool, "one", "taken"), SideMount::empty(&pool, "free"));
    pool.snapshot("mount", &["one", taken.text()]).fails_with(&["already", "umount"]);
    pool.snapshot("mount", &["typo", free.text()]).fails_with(&["no snapshot named typo"]);
    pool.snapshot("mount", &["one", crate::text(&pool.outside("absent"))]).fails_with(&["absent"]);
    pool.snapshot("mount", &["one", crate::text(&pool.mnt)]).fails_with(&["mounted"]);
    assert_eq!(listed(&pool, "one")["mounted_at"], json!([taken.point]));
}
