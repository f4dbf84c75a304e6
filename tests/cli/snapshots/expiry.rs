//! What keeps a snapshot from expiring, and when those from before a restore do.
//!
//! The daemon deletes all that is due at once. So when one snapshot has gone, it has decided to spare the others.

use std::fs::{self, File};
use std::io::read_to_string;
use std::os::unix::fs::FileExt;

use rustix::io::Errno;
use serde_json::json;

use super::schedule::{pool_at, write_at};
use crate::common::clock::unix_time;
use crate::common::command::{Run, program};
use crate::common::pool::Pool;
use crate::common::snapshots::{SideMount, listed, names, wait_for_names};
use crate::common::sys::errno;

#[test]
fn a_snapshot_that_is_in_use_held_or_mounted_expires_only_afterwards() {
    let (pool, clock) = pool_at("UTC", "2041-04-01T09:00Z");
    fs::create_dir(pool.path("folder")).unwrap();
    pool.snapshot("schedule", &["--daily", "9"]).ok();
    (1..=6).for_each(|day| write_at(&pool, &clock, &format!("2041-04-0{day}T10:00Z")));
    let days = [2, 3, 4, 5, 6, 7].map(|day| format!("2041-04-0{day}T00.00.00Z"));
    let [read, listing, entered, held, mounted, newest] = days.each_ref().map(String::as_str);
    let inside = |name: &str, path: &str| pool.path(".snapshots").join(name).join(path);
    let file = File::open(inside(read, "diary")).unwrap();
    let folder = File::open(inside(listing, "folder")).unwrap();
    let resident = program("sleep", ["300"]).current_dir(inside(entered, "folder")).start();
    pool.snapshot("hold", &[held]).ok();
    let mount = SideMount::of_snapshot(&pool, mounted, "backup");

    pool.snapshot("schedule", &["--daily", "1"]).ok();
    clock.set("2041-04-07T01:00Z");
    wait_for_names(&pool, &[read, listing, entered, held, mounted, newest]);
    assert_eq!(read_to_string(file).unwrap(), "2041-04-01T10:00Z");

    drop((folder, resident));
    pool.snapshot("release", &[held]).ok();
    wait_for_names(&pool, &[read, listing, entered, mounted, newest]);
    mount.unmount();
    clock.run_until("a minute has passed since their last use", || names(&pool) == [newest]);
}

#[test]
fn before_restore_snapshots_are_listed_as_such_and_expire_after_30_days_unless_held() {
    let (pool, clock) = pool_at("UTC", "2042-09-01T08:00Z");
    // A name does not make a snapshot one of them.
    let mine = "before-restore-by-hand";
    pool.snapshot("create", &[mine]).ok();
    for time in ["2042-09-01T09:00Z", "2042-09-01T10:00Z", "2042-09-01T10:00:01Z"] {
        write_at(&pool, &clock, time);
        pool.snapshot("restore", &[mine, "/"]).ok();
    }
    let all = ["09.00.00", "10.00.00", "10.00.01"].map(|time| format!("before-restore-2042-09-01T{time}Z"));
    let [held, first, second] = all.each_ref().map(String::as_str);
    pool.snapshot("hold", &[held]).ok();
    let entry = listed(&pool, first);
    assert_eq!([&entry["origin"], &entry["expires"]], [&json!("restore"), &json!(unix_time("2042-10-01T10:00Z"))]);
    assert_eq!(listed(&pool, mine)["origin"], "hand");
    let table = pool.snapshot("list", &[]).ok().stdout;
    let row: Vec<_> = table.lines().find(|row| row.starts_with(first)).unwrap().split_whitespace().collect();
    assert!(row.ends_with(&["before-restore", "until", "2042-10-01", "10:00", "UTC"]), "{table}");

    clock.set("2042-10-01T10:00Z");
    wait_for_names(&pool, &[mine, held, second]);
    clock.set("2043-10-01T10:00Z");
    wait_for_names(&pool, &[mine, held]);
    pool.snapshot("release", &[held]).ok();
    wait_for_names(&pool, &[mine]);
}

#[test]
fn delete_refuses_a_held_snapshot_across_a_crash_and_takes_one_that_is_only_in_use() {
    let mut pool = Pool::mounted(3);
    fs::write(pool.path("file"), "text").unwrap();
    for name in ["audit", "other"] {
        pool.snapshot("create", &[name]).ok();
    }
    pool.snapshot("hold", &["other", "typo"]).fails_with(&["no snapshot named typo"]);
    pool.snapshot("hold", &["audit"]).ok();
    pool.crash();
    pool.mount();
    assert_eq!(["audit", "other"].map(|name| listed(&pool, name)["held"].clone()), [true, false]);
    pool.snapshot("delete", &["other", "audit"]).fails_with(&["audit is held", "snapshot release"]);
    assert_eq!(names(&pool), ["audit", "other"]);

    let file = File::open(pool.path(".snapshots/audit/file")).unwrap();
    pool.snapshot("release", &["audit"]).ok();
    pool.snapshot("delete", &["audit"]).ok();
    assert_eq!(names(&pool), ["other"]);
    assert_eq!(errno(file.read_at(&mut [0], 0)), Errno::STALE);
}
