//! The pool of format 2: mixed disks with a spare and a metadata disk, snapshots and compression.
//! Its daemon was killed during a paused `recode`. The contents are those that make-v2.py wrote.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::process::{getegid, geteuid};
use serde_json::Value;

use crate::assert_sound;
use crate::common::command::{Run, plyfs};
use crate::common::data::assert_same;
use crate::common::pool::Pool;
use crate::common::wait::seconds;
use crate::common::{MIB, is_root};
use crate::expected::{self, text};

const DISKS: usize = 8;
const SNAPSHOTS: [&str; 3] = ["first", "second", "third"];

fn stored_pool() -> Pool {
    crate::copy_of("v2", DISKS)
}

fn overwritten(mut bytes: Vec<u8>, offset: usize, with: &[u8]) -> Vec<u8> {
    bytes[offset..][..with.len()].copy_from_slice(with);
    bytes
}

/// Beside the folder `old`, as a snapshot has them or as they are now.
#[track_caller]
fn assert_files(root: &Path, snapshot: Option<&str>) {
    let age = SNAPSHOTS.iter().position(|&name| Some(name) == snapshot).unwrap_or(SNAPSHOTS.len());
    let changed = overwritten(text('a', 9_000), 3_000, &text('e', 2_000));
    let compressed = overwritten(text('c', 400_000), 140_000, &text('d', 1_000));
    let files = [
        (0..=0, "changed", text('a', 9_000)),
        (0..=0, "deleted", text('b', 5_000)),
        (1..=1, "changed", changed.clone()),
        (1..=3, "compressed", compressed.clone()),
        (1..=3, "shared", compressed),
        (1..=3, "held", vec![0; MIB]),
        (2..=3, "logs/renamed", overwritten(changed, 0, &text('f', 500))),
        (3..=3, "journal-only", text('g', 4_500)),
    ];
    for (_, name, _) in &files {
        match files.iter().find(|file| file.1 == *name && file.0.contains(&age)) {
            Some((_, _, bytes)) => assert_same(&fs::read(root.join(name)).unwrap(), bytes, name),
            None => assert!(!root.join(name).exists(), "{snapshot:?} has {name}"),
        }
    }
}

#[track_caller]
fn assert_extracts(pool: &Pool, snapshot: Option<&str>) {
    let to = pool.outside(snapshot.unwrap_or("extracted"));
    let flags = snapshot.map(|name| format!("--snapshot={name}"));
    let ran = plyfs("extract").args(&pool.disks).args(flags).arg("--to").arg(&to).run();
    if is_root() {
        ran.ok();
        expected::tree().check(&to.join("old"));
    } else {
        ran.fails_with(&["2 paths not saved and 0 incomplete"]);
        expected::tree_extracted_by((geteuid().as_raw(), getegid().as_raw())).check(&to.join("old"));
    }
    assert_files(&to, snapshot);
}

#[track_caller]
fn assert_reads(pool: &Pool) {
    for snapshot in SNAPSHOTS.map(Some).into_iter().chain([None]) {
        let root = snapshot.map_or(pool.mnt.clone(), |name| pool.path(".snapshots").join(name));
        expected::tree().check(&root.join("old"));
        assert_files(&root, snapshot);
    }
}

fn await_jobs(pool: &Pool) -> Value {
    pool.command("resume").ok();
    pool.wait_for("the jobs end", seconds(60), |status| status["jobs"] == Value::Array(Vec::new()))
}

#[test]
fn it_passes_check_and_extracts() {
    let pool = stored_pool();
    assert_sound(&pool);
    SNAPSHOTS.map(Some).into_iter().chain([None]).for_each(|snapshot| assert_extracts(&pool, snapshot));
}

#[test]
fn it_extracts_without_any_two_disks() {
    for first in 0..DISKS {
        for second in 0..first {
            let mut pool = stored_pool();
            pool.disks.remove(first);
            pool.disks.remove(second);
            assert_extracts(&pool, [None, Some("first")][second % 2]);
        }
    }
}

#[test]
fn it_keeps_its_settings_and_history_and_finishes_its_job() {
    let mut pool = stored_pool();
    pool.mount();
    assert_reads(&pool);
    let status = pool.status();
    assert_eq!((&status["paused"], &status["jobs"][0]["kind"]), (&true.into(), &"recode".into()));
    assert_eq!(status["snapshots"]["schedule"]["monthly"], 12);
    assert!(status["last_scrub"].is_u64() && status["spare"].is_object(), "{status}");
    assert_eq!(status["disks"][DISKS - 1]["metadata_only"], true);
    assert_eq!(pool.path("held").metadata().unwrap().blocks() * 512, MIB as u64);
    assert!(pool.sh("lsattr -d logs").stdout.split(' ').next().unwrap().contains('c'));
    pool.command("history").ok().says(&["scrub", "recode"]);
    assert_eq!(await_jobs(&pool)["code"]["w"], 2);
    pool.remount();
    assert_reads(&pool);
    pool.unmount();
    assert_sound(&pool);
}

#[test]
fn its_job_can_be_cancelled_and_a_snapshot_restored() {
    let mut pool = stored_pool();
    pool.mount();
    pool.command("cancel").arg("recode").ok();
    assert_ne!(await_jobs(&pool)["code"]["w"], 2);
    assert_reads(&pool);
    pool.snapshot("restore", &["first", "/"]).ok();
    pool.remount();
    assert_files(&pool.mnt, Some("first"));
    pool.unmount();
    assert_sound(&pool);
}

#[test]
fn deleting_its_snapshots_frees_what_they_held_and_no_more() {
    let mut pool = stored_pool();
    pool.mount();
    pool.snapshot("schedule", &["--off"]).ok();
    let listed: Value = serde_json::from_str(&pool.snapshot("list", &["--json"]).ok().stdout).unwrap();
    let names: Vec<_> = listed.as_array().unwrap().iter().map(|one| one["name"].as_str().unwrap()).collect();
    assert!(pool.status()["snapshots"]["held_bytes"].as_u64() >= Some(7_500));
    pool.snapshot("delete", &names).ok();
    pool.wait_for("their room is back", seconds(60), |status| status["snapshots"]["held_bytes"] == 0);
    fs::remove_file(pool.path("compressed")).unwrap();
    pool.remount();
    let shared = overwritten(text('c', 400_000), 140_000, &text('d', 1_000));
    assert_same(&fs::read(pool.path("shared")).unwrap(), &shared, "shared");
    expected::tree().check(&pool.path("old"));
    pool.unmount();
    assert_sound(&pool);
}
