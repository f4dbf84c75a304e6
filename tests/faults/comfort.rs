//! What would be false comfort: more safety or more room than the pool has.

use std::fs::{self, File};
use std::path::Path;
use std::thread::sleep;

use rustix::mount::mount_bind;

use crate::bed::{Bed, DISK_BYTES, zero};
use crate::common::MIB;
use crate::common::command::Run;
use crate::common::data::write_file;
use crate::common::sys::df;
use crate::common::wait::seconds;
use crate::disk::Disk;
use crate::room::fill_with_files;

#[test]
fn truncated_shards_count_as_missing_and_are_rebuilt() {
    let mut bed = Bed::filled(8, &[]);
    bed.command("pause").ok();
    bed.unmount();
    let shards = [bed.disk[6].shards(), bed.disk[7].shards()].concat();
    shards.iter().for_each(|shard| drop(File::create(shard).unwrap()));
    bed.check_command().run().exits(1).says(&["one more failed disk would lose some"]);

    bed.mount();
    let status = bed.wait_for("the shards to be missed", seconds(60), |s| s["missing_shards"] == shards.len());
    assert!(status["paused"] == true && status["can_lose"] == 0 && status["state"] != "healthy", "{status:#}");
    bed.command("status").run().exits(1).says(&["one more failed disk would lose some", "plyfs resume"]);
    bed.command("resume").ok();
    bed.prove_sound_without(&[0, 1]);
}

#[test]
fn check_does_not_offer_the_parity_that_it_found_damaged() {
    let mut bed = Bed::filled(8, &[]);
    bed.unmount();
    bed.check_command().ok().says(&["any 2 disks may fail"]);
    for (disk, safety) in [(0, "1 more disk may fail"), (1, "one more failed disk would lose some")] {
        zero(&bed.disk[disk].shards()[1]);
        let ran = bed.check_command().run().exits(1).says(&[safety, "plyfs scrub"]);
        assert!(!ran.stdout.contains("healthy"), "{ran}");
    }
}

#[test]
fn df_does_not_grow_while_the_smallest_disk_is_away() {
    let mut bed = Bed::blank(&[128 * MIB, 128 * MIB, 128 * MIB, 40 * MIB]);
    bed.create(&[]);
    bed.mount();
    bed.fill(16 * MIB);
    bed.remount();
    let before = df(&bed.mnt);
    let assert_no_more = |bed: &Bed| {
        let now = df(&bed.mnt);
        // The metadata's share moves a little.
        assert!(now.available <= before.available + MIB as u64, "from {before:?} to {now:?}");
    };
    bed.disk[3].unplug();
    bed.wait_for_disk(3, "missing");
    bed.sync();
    assert_no_more(&bed);
    bed.remount();
    assert_no_more(&bed);

    let written = (fill_with_files(&bed, MIB, false).len() * MIB) as u64;
    assert!(written.abs_diff(before.available) < before.available / 8, "{written} bytes fitted in {before:?}");
    bed.disk[3].plug();
    bed.prove_sound_without(&[0]);
}

/// As in a container, when a disk failed to mount on the host.
#[test]
fn an_empty_system_folder_behind_a_bind_mount_is_not_refilled() {
    let system = Disk::new(DISK_BYTES);
    let mut bed = Bed::blank(&[DISK_BYTES; 4]);
    let bind = |folder: &Path, disk: &Disk| {
        disk.unplug();
        fs::create_dir_all(folder).unwrap();
        mount_bind(folder, &disk.path).unwrap();
    };
    bed.disk.iter().for_each(|disk| bind(&disk.inside.join("tank"), disk));
    bed.create(&[]);
    bed.mount();
    bed.fill(4 * MIB);
    bed.unmount();

    let empty = system.inside.join("mnt/disk3/tank");
    bind(&empty, &bed.disk[3]);
    bed.mount();
    write_file(&bed.path("new"), 2, MIB).sync_all().unwrap();
    // Several looks at the absent disk's place.
    sleep(seconds(4));
    let status = bed.status();
    assert!(status["state"] == "degraded" && bed.entry(&status, 3)["state"] == "missing", "{status:#}");
    assert_eq!(fs::read_dir(&empty).unwrap().count(), 0);

    bind(&bed.disk[3].inside.join("tank"), &bed.disk[3]);
    bed.wait_until_whole();
    bed.unmount();
    bed.check_command().ok();
}
