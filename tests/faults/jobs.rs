//! Every job can be slowed, paused and watched, and goes on after `kill -9` with its parity kept.

use std::thread::sleep;
use std::time::Instant;

use serde_json::Value;

use crate::bed::{Bed, DISK_BYTES, job, list, number};
use crate::common::command::Run;
use crate::common::wait::seconds;

/// Starts a job on a pool of disks 0 to 6, with disk 7 at hand. `spared` may go in the middle of it.
fn interrupt(kind: &str, rate: &str, start: fn(&Bed), spared: &[usize]) -> (Bed, Value) {
    let mut bed = Bed::filled(7, &[]);
    bed.new_disk(DISK_BYTES);
    bed.limit(rate);
    start(&bed);
    bed.wait_for_progress(kind, 0.1);

    bed.command("pause").ok();
    // Work that was in flight may end.
    sleep(seconds(2));
    let (status, before) = (bed.status(), bed.traffic());
    sleep(seconds(2));
    assert_eq!(status["paused"], true);
    assert!(!job(&status, kind).is_null(), "{status:#}");
    assert_eq!(job(&bed.status(), kind)["done_bytes"], job(&status, kind)["done_bytes"]);
    assert!(bed.traffic_since(&before).iter().all(|disk| disk.read == 0));
    bed.command("status").run().says(&[kind, "paused", "plyfs resume"]);

    let load = bed.start_load();
    bed.command("resume").ok();
    load.advance(5);
    assert!(!job(&bed.status(), kind).is_null(), "it ended before the crash");
    bed.crash();
    let mut ledger = load.stop();
    bed.check_without(spared);

    // Only the disks from before the job are named, as in a forgotten fstab line.
    bed.mount();
    bed.limit("off");
    ledger.check();
    let status = bed.wait_until_whole();
    (bed, status)
}

#[test]
fn rebuild() {
    let (mut bed, _) = interrupt("rebuild", "500K", |bed| bed.wipe(0), &[1]);
    bed.prove_sound_without(&[1, 2]);
}

#[test]
fn replace() {
    let (mut bed, _) = interrupt("replace", "500K", |bed| drop(bed.on_disks("replace", &[0, 7]).ok()), &[1, 2]);
    assert_eq!(bed.members(), [1, 2, 3, 4, 5, 6, 7]);
    bed.prove_sound_without(&[1, 2]);
}

#[test]
fn add() {
    let (mut bed, status) = interrupt("rebalance", "500K", |bed| drop(bed.on_disks("add", &[7]).ok()), &[0, 7]);
    let held = |at| number(&bed.entry(&status, at)["shard_bytes"]);
    assert!(held(7) > held(0) / 2, "{status:#}");
    bed.prove_sound_without(&[1, 2]);
}

#[test]
fn remove() {
    let (mut bed, _) = interrupt("remove", "2M", |bed| drop(bed.on_disks("remove", &[0]).ok()), &[1, 2]);
    assert_eq!(bed.members(), [1, 2, 3, 4, 5, 6]);
    bed.prove_sound_without(&[1, 2]);
}

#[test]
fn recode() {
    let start = |bed: &Bed| drop(bed.command("recode").args(["--parity", "3"]).ok());
    interrupt("recode", "2M", start, &[1, 2]).0.prove_sound_without(&[0, 1, 2]);
}

#[test]
fn scrub() {
    let (_bed, status) = interrupt("scrub", "2M", |bed| drop(bed.command("scrub").ok()), &[1, 2]);
    assert!(status["last_scrub"].is_u64(), "{status:#}");
}

#[test]
fn a_limit_holds_and_waiting_shows_plain_progress_with_time_left() {
    const RATE: u64 = 2_000_000;
    let bed = Bed::filled(8, &[]);
    bed.limit("2M");
    assert_eq!(bed.status()["limit_bytes_per_second"], RATE);
    let (before, start) = (bed.traffic(), Instant::now());
    let waiting = bed.command("scrub").arg("--wait").start();
    bed.wait_for("an estimate", seconds(30), |status| job(status, "scrub")["seconds_left"].is_u64());
    let progress = waiting.finish(seconds(90)).ok().stderr;
    let read: u64 = bed.traffic_since(&before).iter().map(|disk| disk.read).sum();
    // The last stripe is read before its time has passed.
    assert!(read as f64 <= 1.25 * RATE as f64 * start.elapsed().as_secs_f64(), "{read} in {:?}", start.elapsed());
    assert!(progress.contains('%') && progress.contains("left"), "{progress}");
    assert!(!progress.contains(['\r', '\x1b']), "{progress:?}");

    bed.limit("off");
    let status = bed.status();
    assert!(status["limit_bytes_per_second"].is_null() && list(&status["jobs"]).is_empty());
}
