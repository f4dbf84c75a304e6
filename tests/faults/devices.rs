//! Two disks fail under load in each way that a device can, and applications see no error.

use std::fs;

use crate::bed::Bed;
use crate::common::command::Run;
use crate::common::wait::seconds;
use crate::disk::Disk;

fn survives(fault: fn(&Disk)) {
    let mut bed = Bed::filled(8, &[]);
    let victims = [bed.keepers()[0], bed.non_keepers()[0]];
    let load = bed.start_load();
    for victim in victims {
        fault(&bed.disk[victim]);
        load.advance(25);
        bed.check_stored();
    }
    for victim in victims {
        bed.wait_for("the fault to show", seconds(30), |status| {
            let entry = bed.entry(status, victim);
            entry["state"] != "online" || entry["checksum_errors"] != 0
        });
    }
    let mut ledger = load.finish();

    // Nothing that was accepted may depend on the two.
    bed.unmount();
    bed.unplug(&victims);
    bed.mount();
    bed.check_stored();
    ledger.check();

    let load = ledger.resume();
    victims.iter().for_each(|&victim| bed.disk[victim].swap_for_new());
    bed.wait_until_whole();
    load.finish();
    bed.prove_sound_without(&[(victims[0] + 1) % 8, (victims[1] + 1) % 8]);
}

#[test]
fn pulled_disks() {
    survives(Disk::pull);
}

#[test]
fn dead_disks_masked_by_the_cache() {
    survives(Disk::die);
}

#[test]
fn lying_disks() {
    survives(Disk::lie);
}

#[test]
fn unmounted_disks() {
    survives(Disk::unplug);
}

#[test]
fn a_pulled_or_dead_disk_is_swapped_while_mounted() {
    let mut bed = Bed::filled(8, &[]);
    let load = bed.start_load();
    bed.disk[0].pull();
    bed.disk[7].die();
    for victim in [0, 7] {
        bed.wait_for_disk(victim, "missing");
        bed.disk[victim].swap_for_new();
    }
    bed.wait_until_whole();
    load.finish();
    bed.prove_sound_without(&[1, 6]);
}

#[test]
fn nothing_is_written_to_the_mount_point_that_a_disk_leaves() {
    let mut bed = Bed::filled(8, &[]);
    let load = bed.start_load();
    bed.disk[1].unplug();
    bed.wait_for_disk(1, "missing");
    load.advance(20);
    let ledger = load.finish();

    bed.remount();
    let load = ledger.resume();
    bed.command("scrub").arg("--wait").ok();
    let mut ledger = load.finish();
    // Longer than an emptied disk waits for its rebuild.
    std::thread::sleep(seconds(11));
    assert_eq!(bed.entry(&bed.status(), 1)["state"], "missing");
    assert_eq!(bed.state(), "degraded");
    bed.remount();
    ledger.check();
    assert_eq!(fs::read_dir(&bed.disk[1].path).unwrap().count(), 0);
}

#[test]
fn a_disk_turns_read_only_and_is_still_read() {
    let mut bed = Bed::filled(8, &[]);
    let load = bed.start_load();
    bed.disk[0].set_read_only(true);
    bed.wait_for_disk(0, "failing");
    load.advance(20);
    load.finish();
    bed.sync();
    bed.unplug(&[1, 2]);
    bed.wait_for_disk(2, "missing");
    bed.check_stored();

    bed.plug(&[1, 2]);
    bed.disk[0].set_read_only(false);
    bed.prove_sound_without(&[3, 4]);
}
