//! Disks that the pool shares with other programs, on ext4 and on btrfs.

use std::fs::{self, File};

use crate::bed::{Bed, DISK_BYTES};
use crate::common::MIB;
use crate::common::command::{Run, plyfs, program};
use crate::common::data::{check_file, write_file};
use crate::disk::{Disk, Format};
use crate::room::{fill_with_files, try_write};

const BTRFS_BYTES: usize = 160 * MIB;

fn disks_with_a_tree(bed: &Bed) -> Vec<usize> {
    let has_tree = |disk: &Disk| disk.files().iter().any(|file| file.ends_with("tree"));
    (0..bed.disk.len()).filter(|&at| has_tree(&bed.disk[at])).collect()
}

#[track_caller]
fn rename_and_delete(bed: &Bed, round: usize) {
    fs::rename(bed.path(format!("name-{round}")), bed.path(format!("name-{}", round + 1))).unwrap();
    fs::remove_file(bed.path(format!("doomed-{round}"))).unwrap();
    File::open(&bed.mnt).unwrap().sync_all().unwrap();
}

fn all_disks_but_one_are_filled(mut bed: Bed) {
    bed.fill(4 * MIB);
    for name in ["name-0", "doomed-0", "doomed-1"] {
        write_file(&bed.path(name), 1, MIB);
    }
    bed.remount();
    let keepers = bed.keepers();
    assert_eq!(keepers.len(), 4);
    let others: Vec<_> = (0..bed.disk.len()).filter(|&at| at != keepers[0]).collect();
    for round in 0..2 {
        others.iter().for_each(|&at| bed.disk[at].fill_up());
        rename_and_delete(&bed, round);
        assert_eq!(bed.keepers(), keepers);
        bed.remount();
        assert_eq!((bed.keepers(), disks_with_a_tree(&bed)), (keepers.clone(), keepers.clone()));
        assert_eq!(bed.status()["can_lose"], 2);
    }
    bed.unmount();

    // The disk with room is among those that die.
    bed.unplug(&keepers[..2]);
    bed.mount_with(&["--read-only"]);
    bed.check_stored();
    check_file(&bed.path("name-2"), 1, MIB);
    assert_eq!(fs::read_dir(&bed.mnt).unwrap().count(), 2);
    bed.unmount();
    bed.plug(&keepers[..2]);

    others.iter().for_each(|&at| bed.disk[at].vacate());
    bed.mount();
    write_file(&bed.path("new"), 2, MIB).sync_all().unwrap();
    bed.prove_sound_without(&keepers[2..]);
}

#[test]
fn others_fill_all_disks_but_one() {
    all_disks_but_one_are_filled(Bed::sharing(8, DISK_BYTES, Format::Ext4));
}

#[test]
fn others_fill_all_btrfs_disks_but_one() {
    all_disks_but_one_are_filled(Bed::sharing(5, BTRFS_BYTES, Format::Btrfs));
}

/// By itself, btrfs frees the room of a deleted file only after up to 30 seconds.
#[test]
fn on_btrfs_room_comes_back_at_once() {
    const FILE_BYTES: usize = 4 * MIB;
    let mut bed = Bed::sharing(3, BTRFS_BYTES, Format::MixedBtrfs);
    let files = fill_with_files(&bed, FILE_BYTES, true);
    bed.disk.iter().for_each(Disk::flush);
    files[..6].iter().for_each(|file| fs::remove_file(file).unwrap());
    try_write(&bed.path("again"), 1, 4 * FILE_BYTES, true).unwrap();
    bed.remount();
    check_file(&bed.path("again"), 1, 4 * FILE_BYTES);
    bed.assert_no_disk_was_taken_out();
}

#[test]
fn on_btrfs_what_is_written_and_soon_deleted_leaves_its_room() {
    const FILE_BYTES: usize = 4 * MIB;
    let bed = Bed::sharing(6, BTRFS_BYTES, Format::MixedBtrfs);
    let files = fill_with_files(&bed, FILE_BYTES, true);
    files[..12].iter().for_each(|file| fs::remove_file(file).unwrap());
    for round in 0..4 {
        try_write(&bed.path("brief"), round, 10 * FILE_BYTES, true).unwrap();
        fs::remove_file(bed.path("brief")).unwrap();
        // Until the shards are deleted.
        std::thread::sleep(std::time::Duration::from_secs(3));
        bed.disk.iter().for_each(Disk::flush);
    }
}

#[test]
fn subvolumes_of_one_btrfs_are_not_taken_for_separate_disks() {
    const WARNING: &str = "share one device";
    let disks = [(); 3].map(|()| Disk::formatted(BTRFS_BYTES, Format::Btrfs));
    let subvolume = |disk: &Disk, name: &str| {
        program("btrfs", ["subvolume", "create"]).arg(disk.path.join(name)).ok();
        disk.path.join(name)
    };
    let together = plyfs("create").args(["a", "b", "c"].map(|name| subvolume(&disks[0], name))).ok();
    assert!(together.stderr.contains(WARNING), "{together}");
    let apart = plyfs("create").args(disks.iter().map(|disk| subvolume(disk, "tank"))).ok();
    assert!(!apart.stderr.contains(WARNING), "{apart}");
}
