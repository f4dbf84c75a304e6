//! Disks that never answer, and disks that are all slow.
//!
//! The kernel keeps a process for as long as one of its threads is stuck in a write. So most of
//! these daemons run in the background, where nobody waits to collect them.

use std::fs::{self, File};
use std::io::Read;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::bed::{Bed, DISK_BYTES, list};
use crate::common::command::Run;
use crate::common::data::{check_file, write_file};
use crate::common::pool::Pool;
use crate::common::wait::{seconds, wait_until};
use crate::common::{KIB, MIB};
use crate::disk::Disk;

#[track_caller]
fn within<T>(limit: Duration, what: &str, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    assert!(start.elapsed() <= limit, "{what} took {:?}", start.elapsed());
    result
}

/// A pool whose disk 0 lies in another FUSE mount. Stopping that daemon hangs every call to it.
struct Hangable {
    /// First, so that its end frees whatever waits for it.
    host: Pool,
    bed: Bed,
}

impl Hangable {
    fn new() -> Hangable {
        let mut host = Pool::blank_on_tmpfs(&[DISK_BYTES; 3]);
        host.create(&[]);
        host.mount();
        let mut bed = Bed::blank(&[DISK_BYTES; 7]);
        bed.pool.disks.insert(0, host.mnt.clone());
        bed.create(&[]);
        bed.mount();
        bed.fill(16 * MIB);
        bed.unmount();
        bed.mount_command(&[]).ok();
        assert_eq!(bed.status()["disks"][0]["metadata"], true);
        Hangable { host, bed }
    }

    fn wait_until_given_up(&self) {
        self.bed.wait_for("a hung disk", seconds(60), |status| status["disks"][0]["state"] == "hung");
    }
}

#[test]
fn reads_and_writes_go_round_a_hung_disk_and_it_rejoins() {
    let mut rig = Hangable::new();
    rig.host.signal(Signal::STOP);
    let bed = &rig.bed;
    let mut file = within(seconds(2), "an open", || File::open(bed.path("stored/large")).unwrap());
    let mut piece = vec![0; 128 * KIB];
    while within(seconds(2), "a read", || file.read(&mut piece).unwrap()) > 0 {}
    drop(file);
    bed.check_stored();
    within(seconds(5), "status", || bed.status());
    within(seconds(30), "a write", || write_file(&bed.path("new"), 1, 4 * MIB).sync_all().unwrap());
    rig.wait_until_given_up();

    rig.host.signal(Signal::CONT);
    rig.bed.prove_sound_without(&[0, 1]);
}

#[test]
fn unmount_finishes_with_a_hung_disk_and_so_does_the_next_mount() {
    let mut rig = Hangable::new();
    rig.host.signal(Signal::STOP);
    write_file(&rig.bed.path("new"), 1, 4 * MIB);
    within(seconds(60), "unmount", || rig.bed.unmount());
    within(seconds(60), "mount", || rig.bed.mount_command(&[]).ok());
    check_file(&rig.bed.path("new"), 1, 4 * MIB);
}

#[test]
fn a_hung_disk_can_be_replaced() {
    let mut rig = Hangable::new();
    let new = rig.bed.new_disk(DISK_BYTES);
    rig.host.signal(Signal::STOP);
    let mut replace = rig.bed.command("replace");
    replace.arg(&rig.host.mnt).args([rig.bed.name(new), "--wait"]).ok();
    rig.bed.prove_sound_without(&[0, 1]);
}

#[test]
fn sigterm_finishes_with_a_hung_disk() {
    let mut rig = Hangable::new();
    rig.bed.remount();
    rig.host.signal(Signal::STOP);
    write_file(&rig.bed.path("new"), 1, 4 * MIB);
    rig.bed.signal(Signal::TERM);
    let status = format!("/proc/{}/status", rig.bed.daemon_id());
    wait_until("the daemon has called exit", seconds(60), || fs::read_to_string(&status).unwrap().contains("(zombie)"));
    assert!(!rig.bed.is_mounted());
    rig.host.signal(Signal::CONT);
    rig.bed.wait_for_exit().ok();
    rig.bed.mount();
    check_file(&rig.bed.path("new"), 1, 4 * MIB);
}

#[test]
fn a_disk_freezes_under_load() {
    let mut bed = Bed::blank(&[DISK_BYTES; 8]);
    bed.create(&[]);
    bed.mount_command(&[]).ok();
    bed.fill(4 * MIB);
    let load = bed.start_load();
    bed.disk[0].freeze();
    within(seconds(30), "a write", || write_file(&bed.path("new"), 1, 4 * MIB).sync_all().unwrap());
    bed.wait_for_disk(0, "hung");
    load.advance(10);
    let mut ledger = load.finish();
    within(seconds(60), "unmount", || bed.unmount());

    within(seconds(60), "mount", || bed.mount());
    ledger.check();
    bed.disk[0].thaw();
    bed.prove_sound_without(&[1, 2]);
}

#[test]
fn when_all_disks_are_slow_none_is_thrown_out() {
    let mut bed = Bed::filled(8, &[]);
    let load = bed.start_load();
    bed.disk.iter().for_each(Disk::freeze);
    // Longer than one disk alone is given.
    sleep(seconds(32));
    let status = bed.status();
    assert!(list(&status["disks"]).iter().all(|disk| disk["state"] == "online"), "{status:#}");
    for disk in &bed.disk {
        disk.thaw();
        sleep(Duration::from_millis(200));
    }
    load.advance(20);
    load.finish();
    let log = bed.log();
    assert!(!log.contains("hung") && !log.contains("degraded"), "{log}");
    bed.prove_sound_without(&[0, 7]);
}
