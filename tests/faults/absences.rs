//! Disks that go away and come back, and sets of disks that must be refused.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::thread::sleep;

use rustix::fs::{FallocateFlags, fallocate};

use crate::bed::{Bed, number};
use crate::common::MIB;
use crate::common::command::{Run, program};
use crate::common::data::{check_file, write_file};
use crate::common::sys::{Mapping, open};
use crate::common::wait::{seconds, wait_until};
use crate::disk::Disk;

/// Between `leave` and `come_back`, files are changed, deleted and added.
fn catches_up(leave: fn(&mut Bed), come_back: fn(&mut Bed)) {
    let mut bed = Bed::filled(8, &[]);
    assert!(bed.keepers().contains(&0), "the disk should bring old metadata back with it");
    let identity = |shard| fs::metadata(shard).map(|stat| (stat.ino(), stat.modified().unwrap())).ok();
    let mut kept = bed.disk[0].shards();
    // The newest stripe may be a small one, which the cleaner is free to merge.
    kept.truncate(kept.len() - 2);
    let kept: Vec<_> = kept.into_iter().map(|shard| (shard.clone(), identity(shard))).collect();
    write_file(&bed.path("changed"), 1, 2 * MIB);
    write_file(&bed.path("deleted"), 2, 4 * MIB);
    bed.sync();

    leave(&mut bed);
    bed.wait_for_disk(0, "missing");
    write_file(&bed.path("changed"), 3, MIB);
    fs::remove_file(bed.path("deleted")).unwrap();
    write_file(&bed.path("added"), 4, 2 * MIB);
    bed.sync();

    come_back(&mut bed);
    let status = bed.wait_until_whole();
    let entry = bed.entry(&status, 0);
    let (written, held) = (number(&entry["repair_written_bytes"]), number(&entry["shard_bytes"]));
    assert!(0 < written && written < held / 3, "it was sent {written} of its {held} bytes");
    for (shard, before) in kept {
        assert_eq!(identity(shard.clone()), before, "{shard:?} was written again");
    }
    wait_until("its shards of deleted files are gone", seconds(30), || {
        bed.disk[0].shards().len() == bed.disk[7].shards().len()
    });

    bed.prove_sound_without(&[1, 2]);
    bed.unplug(&[1, 2]);
    bed.mount();
    check_file(&bed.path("changed"), 3, MIB);
    check_file(&bed.path("added"), 4, 2 * MIB);
    assert!(!bed.path("deleted").exists());
}

#[test]
fn a_disk_returns_while_mounted() {
    catches_up(|bed| bed.unplug(&[0]), |bed| bed.plug(&[0]));
}

#[test]
fn a_disk_returns_between_mounts() {
    catches_up(
        |bed| bed.unplug(&[0]),
        |bed| {
            bed.unmount();
            bed.plug(&[0]);
            bed.mount();
        },
    );
}

#[test]
fn a_disk_appears_twenty_seconds_after_the_mount() {
    catches_up(
        |bed| {
            bed.unmount();
            bed.unplug(&[0]);
            bed.mount();
        },
        |bed| {
            sleep(seconds(20));
            bed.plug(&[0]);
        },
    );
}

#[test]
fn stale_metadata_is_never_used_silently() {
    let mut bed = Bed::mounted(8, &[]);
    fs::write(bed.path("old"), "").unwrap();
    bed.remount();
    let stale = bed.keepers()[..2].to_vec();
    bed.unmount();
    bed.unplug(&stale);
    bed.mount();
    fs::rename(bed.path("old"), bed.path("new")).unwrap();
    bed.remount();
    let mut current = bed.keepers();
    current.retain(|disk| !stale.contains(disk));
    bed.unmount();

    bed.plug(&stale);
    bed.unplug(&current);
    let before = bed.contents();
    bed.mount_command(&[]).run().fails_with(&[bed.name(current[0])]);
    let words = ["stale", bed.name(current[0]), "--accept-stale"];
    bed.mount_command(&["--read-only"]).run().fails_with(&words);
    bed.check_command().run().fails_with(&words);
    bed.mount_with(&["--read-only", "--accept-stale"]);
    assert!(bed.path("old").exists() && !bed.path("new").exists());
    bed.unmount();
    assert_eq!(bed.contents(), before);

    bed.plug(&current);
    bed.mount();
    assert!(bed.path("new").exists() && !bed.path("old").exists());
}

#[test]
fn halves_that_were_written_separately_are_refused_by_name() {
    let mut bed = Bed::mounted(4, &["--parity", "2"]);
    bed.unmount();
    for (away, file) in [([2, 3], "left"), ([0, 1], "right")] {
        bed.unplug(&away);
        bed.mount_command(&[]).run().fails_with(&["majority", "force"]);
        bed.mount_with(&["-o", "force"]);
        write_file(&bed.path(file), 1, MIB);
        bed.unmount();
        bed.plug(&away);
    }
    let before = bed.contents();
    let words = ["diverged", bed.name(0), bed.name(1), bed.name(2), bed.name(3)];
    bed.mount_command(&[]).run().fails_with(&words);
    bed.mount_command(&["-o", "force"]).run().fails_with(&words);
    assert_eq!(bed.contents(), before);

    // Nor does the other half get in, or get overwritten, by turning up later.
    bed.unplug(&[2, 3]);
    bed.mount_with(&["-o", "force"]);
    bed.plug(&[2, 3]);
    bed.wait_for("the other half to be refused", seconds(30), |status| {
        bed.entry(status, 2)["detail"].as_str().is_some_and(|why| why.contains("separately"))
    });
    check_file(&bed.path("left"), 1, MIB);
    bed.unmount();
    assert_eq!(bed.contents()[2..], before[2..]);
}

#[test]
fn a_cloned_disk_is_refused_by_name() {
    let mut bed = Bed::filled(4, &[]);
    bed.unmount();
    let clone = bed.outside("clone");
    program("cp", ["-a"]).arg(&bed.disk[2].path).arg(&clone).ok();
    bed.pool.disks.push(clone.clone());
    let before = bed.contents();
    bed.mount_command(&[]).run().fails_with(&["clone", bed.name(2), clone.to_str().unwrap()]);
    assert_eq!(bed.contents(), before);

    // In the original's stead it is simply that disk.
    bed.pool.disks.remove(2);
    bed.unplug(&[2]);
    bed.mount();
    bed.wait_until_whole();
    bed.check_stored();
}

fn too_many_vanish(vanish: fn(&Disk), come_back: fn(&Disk)) {
    let mut bed = Bed::filled(8, &[]);
    let mut load = bed.start_load();
    // The second time, every copy of the metadata goes.
    for choose in [|_: &Bed| vec![0, 4, 7], Bed::keepers] {
        let gone = choose(&bed);
        load.advance(10);
        gone.iter().for_each(|&at| vanish(&bed.disk[at]));
        load.advance(usize::MAX);
        let mut ledger = load.stop();
        let errno = ledger.error.as_ref().and_then(std::io::Error::raw_os_error);
        assert!(matches!(errno, Some(libc::EIO | libc::EROFS)), "{:?}", ledger.error);
        bed.wait_for("the pool to stop writing", seconds(30), |status| status["writable"] == false);

        gone.iter().for_each(|&at| come_back(&bed.disk[at]));
        bed.wait_until_whole();
        bed.check_stored();
        ledger.check();
        load = ledger.resume();
    }
    load.advance(10);
    let mut ledger = load.finish();
    bed.remount();
    ledger.check();
    bed.prove_sound_without(&[5, 6]);
}

#[test]
fn more_than_parity_are_unmounted_mid_write_and_return() {
    too_many_vanish(Disk::unplug, Disk::plug);
}

#[test]
fn more_than_parity_are_pulled_mid_write_and_return() {
    too_many_vanish(Disk::pull, Disk::restart);
}

#[test]
fn more_than_parity_vanish_and_return_only_after_a_crash() {
    let mut bed = Bed::filled(8, &[]);
    let load = bed.start_load();
    bed.disk[..3].iter().for_each(Disk::pull);
    load.advance(usize::MAX);
    let mut ledger = load.stop();
    bed.crash();
    bed.disk[..3].iter().for_each(Disk::restart);
    bed.mount();
    ledger.check();
    bed.prove_sound_without(&[3, 4]);
}

#[test]
fn calls_that_are_refused_in_an_outage_cost_a_mapping_none_of_its_stores() {
    let bed = Bed::filled(5, &[]);
    write_file(&bed.path("mapped"), 1, MIB);
    bed.sync();
    let file = fs::File::options().write(true).open(bed.path("mapped")).unwrap();
    // A descriptor that can map would write the store back whenever a child process closes it.
    let mapping = Mapping::new(&open(&bed.path("mapped")), MIB).unwrap();
    mapping.write(MIB / 2, b"first");
    mapping.sync().unwrap();
    bed.unplug(&[0, 1, 2]);
    bed.wait_for("the pool to stop writing", seconds(30), |status| status["writable"] == false);
    mapping.write(MIB / 2, b"store");
    for offset in [0, MIB as u64 - 4096].repeat(200) {
        file.write_at(&[1; 4096], offset).unwrap_err();
    }
    file.set_len(4096).unwrap_err();
    fallocate(&file, FallocateFlags::empty(), MIB as u64, 4096).unwrap_err();
    // Evictions follow a moment later.
    sleep(seconds(1));
    bed.plug(&[0, 1, 2]);
    bed.wait_for("the pool to write", seconds(30), |status| status["writable"] == true);
    mapping.sync().unwrap();
    assert_eq!(fs::read(bed.path("mapped")).unwrap()[MIB / 2..][..5], *b"store");
}
