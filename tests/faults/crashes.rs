//! The daemon or the machine stops at any moment, and the next mount needs no repair.

use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;

use crate::bed::{Bed, DISK_BYTES};
use crate::common::command::{Run, program};
use crate::common::data::{check_file, write_file, write_tree};
use crate::common::pool::daemons_of;
use crate::common::tree::Tree;
use crate::common::wait::{poll, seconds, wait_until};
use crate::common::{KIB, MIB, long_run};
use crate::disk::{Disk, Format};
use crate::load::{Ledger, Load};
use crate::shim::Shim;

/// Each round, `stop` ends the daemon under two writers; then the pool is mounted again.
fn crash_repeatedly(rounds: usize, mut stop: impl FnMut(&mut Bed, &mut Rng)) -> Bed {
    let mut bed = Bed::filled(8, &[]);
    let mut rng = Rng::with_seed(7);
    let mut loads = [1, 2].map(|seed| Load::start(bed.path(format!("load-{seed}")), seed));
    for round in 0..rounds {
        bed.allow(seconds(180));
        // Some rounds end while the last one's recovery is still being tidied up.
        loads[0].advance(rng.usize(..12));
        sleep(Duration::from_micros(rng.u64(..20_000)));
        assert!(loads.iter().all(Load::is_running), "a writer met an error in round {round}");
        stop(&mut bed, &mut rng);
        let mut ledgers = loads.map(Load::stop);
        bed.mount();
        ledgers.iter_mut().for_each(Ledger::check_recovered);
        loads = ledgers.map(Ledger::resume);
    }
    loads.map(Load::finish).iter_mut().for_each(Ledger::check);
    bed
}

#[test]
fn kill_9_under_load() {
    let rounds = if long_run() { 200 } else { 40 };
    crash_repeatedly(rounds, |bed, _| bed.crash()).prove_sound_without(&[0, 5]);
}

fn cut_power(bed: &mut Bed) {
    // Stopped first, so that the daemon cannot react to disks that go one after another.
    bed.signal(Signal::STOP);
    bed.disk.iter().for_each(Disk::pull);
    bed.crash();
    bed.disk.iter().for_each(Disk::restart);
}

#[test]
fn power_cuts_under_load() {
    let rounds = if long_run() { 50 } else { 6 };
    crash_repeatedly(rounds, |bed, _| cut_power(bed)).prove_sound_without(&[2, 3]);
}

#[test]
fn power_cuts_that_also_destroy_two_disks() {
    let rounds = if long_run() { 28 } else { 3 };
    let mut bed = crash_repeatedly(rounds, |bed, rng| {
        bed.wait_until_whole();
        cut_power(bed);
        rng.choose_multiple(0..8, 2).iter().for_each(|&at| bed.disk[at].swap_for_new());
    });
    bed.prove_sound_without(&[0, 1]);
}

#[test]
fn what_was_never_fsynced_is_safe_after_five_seconds() {
    let mut bed = Bed::mounted(8, &[]);
    let sizes = [100, 300 * KIB, 3 * MIB];
    for size in sizes {
        write_file(&bed.path(size.to_string()), 1, size);
    }
    sleep(seconds(5));
    cut_power(&mut bed);
    bed.unplug(&[0, 1]);
    bed.mount();
    for size in sizes {
        check_file(&bed.path(size.to_string()), 1, size);
    }
}

/// Writes files with `fsync` until one goes over blanks that are longer than its shards, and then cuts the power.
fn cut_power_over_blanks(format: Format, disk_bytes: usize, file_bytes: usize) {
    let mut bed = Bed::over((0..5).map(|_| Disk::formatted(disk_bytes, format)).collect());
    bed.create(&[]);
    let shim = Shim::build(&bed);
    shim.slow_down_commits(Duration::from_millis(80));
    shim.mount(&mut bed);
    bed.allow(seconds(240));
    let is_blank = |shard: &Path| std::fs::read(shard).ok().map(|bytes| bytes.iter().all(|&byte| byte == 0));
    let blanks = |bed: &Bed| -> Vec<PathBuf> {
        bed.disk.iter().flat_map(Disk::shards).filter(|shard| is_blank(shard) == Some(true)).collect()
    };
    let (mut seed, shorter_bytes) = (0, file_bytes / 10 * 9);
    wait_until("a file goes over blanks", seconds(150), || {
        let before = blanks(&bed);
        seed += 1;
        let len = if before.is_empty() { file_bytes } else { shorter_bytes };
        write_file(&bed.path("file"), seed, len).sync_all().unwrap();
        before.iter().filter(|shard| is_blank(shard) == Some(false)).count() == 5
    });
    cut_power(&mut bed);
    bed.unplug(&[1, 3]);
    bed.mount();
    check_file(&bed.path("file"), seed, shorter_bytes);
    bed.plug(&[1, 3]);
    bed.wait_until_whole();
    wait_until("the blanks are gone", seconds(30), || blanks(&bed).is_empty());
    bed.unmount();
    bed.check_command().ok();
}

#[test]
fn a_file_that_went_over_blanks_survives_a_power_cut_on_ext4() {
    cut_power_over_blanks(Format::Ext4, DISK_BYTES, 400 * KIB);
}

#[test]
fn a_file_that_went_over_blanks_survives_a_power_cut_on_xfs() {
    cut_power_over_blanks(Format::Xfs, 320 * MIB, 1500 * KIB);
}

/// These use background daemons, so that the new mount races the old daemon as it does for users.
fn copy_then(stop: impl Fn(&Bed)) {
    let bed = Bed::blank(&[DISK_BYTES; 8]);
    let source = bed.outside("source");
    write_tree(&source, 3, 12 * MIB);
    let expected = Tree::read(&source);
    bed.create(&[]);
    bed.mount_command(&[]).ok();
    for copy in ["first", "second"] {
        program("cp", ["-a"]).arg(&source).arg(bed.path(copy)).ok();
        stop(&bed);
        bed.mount_command(&[]).ok();
        expected.check(&bed.path(copy));
    }
}

#[test]
fn a_copy_then_plain_umount_then_a_new_mount() {
    copy_then(|bed| {
        let unmount = || program("umount", ["--internal-only"]).arg(&bed.mnt).run().status.success();
        poll(seconds(5), || unmount().then_some(())).expect("the mount stays busy");
    });
}

#[test]
fn a_copy_then_sigterm_then_a_new_mount() {
    copy_then(|bed| {
        let daemons = daemons_of(&bed.mnt);
        assert_eq!(daemons.len(), 1);
        rustix::process::kill_process(daemons[0], Signal::TERM).unwrap();
        poll(seconds(30), || (!bed.is_mounted()).then_some(())).expect("it stays mounted");
    });
}

#[test]
fn the_next_mount_clears_a_dead_mount_point() {
    let mut bed = Bed::filled(4, &[]);
    bed.crash();
    assert!(bed.is_mounted());
    let error = std::fs::write(bed.path("file"), "x").unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ENOTCONN));
    bed.mount_command(&[]).ok();
    bed.check_stored();
    // Asserts that no dead mount is left beneath the new one.
    bed.unmount();
}
