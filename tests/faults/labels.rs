//! Labels that somebody deleted, while every shard and all the metadata are intact.

use std::fs;
use std::path::{Path, PathBuf};

use crate::bed::Bed;
use crate::common::command::{Run, plyfs};
use crate::common::tree::Tree;

const LABELS: [&str; 2] = ["label-0", "label-1"];

fn named(bed: &Bed, disk: usize, names: &[&str]) -> Vec<PathBuf> {
    let mut files = bed.disk[disk].files();
    files.retain(|file| names.iter().any(|name| file.ends_with(name)));
    files
}

#[track_caller]
fn delete(bed: &Bed, disks: &[usize], names: &[&str]) {
    for &disk in disks {
        let files = named(bed, disk, names);
        assert_eq!(files.len(), names.len(), "disk {disk} has {files:?}");
        files.iter().for_each(|file| fs::remove_file(file).unwrap());
    }
}

/// `harm` gets the unmounted pool and its keepers. Then `extract` must save all, and a mount must heal.
fn recovers(harm: impl FnOnce(&mut Bed, &[usize]), mount_flags: &[&str]) {
    let mut bed = Bed::filled(8, &[]);
    let (keepers, others, stored) = (bed.keepers(), bed.non_keepers(), Tree::read(&bed.path("stored")));
    bed.unmount();
    harm(&mut bed, &keepers);
    let saved = bed.outside("saved");
    plyfs("extract").args(&bed.disks).arg("--to").arg(&saved).ok();
    stored.check(&saved.join("stored"));

    bed.mount_with(mount_flags);
    bed.check_stored();
    bed.wait_until_whole();
    bed.remount();
    for disk in 0..8 {
        assert_eq!(named(&bed, disk, &[LABELS[0], LABELS[1], "roster"]).len(), 3, "disk {disk}");
    }
    bed.prove_sound_without(&others[..2]);
}

#[test]
fn labels_are_deleted_on_the_keepers() {
    recovers(|bed, keepers| delete(bed, keepers, &LABELS), &[]);
}

#[test]
fn all_files_at_the_top_of_every_disk_are_deleted() {
    let rm_star = |top: &Path| {
        let paths = fs::read_dir(top).unwrap().map(|entry| entry.unwrap().path());
        assert!(paths.filter(|path| fs::remove_file(path).is_ok()).count() >= LABELS.len());
    };
    recovers(|bed, _| bed.disks.iter().for_each(|disk| rm_star(disk)), &[]);
}

#[test]
fn labels_and_their_private_copies_are_deleted_on_the_keepers() {
    let harm = |bed: &mut Bed, keepers: &[usize]| {
        delete(bed, keepers, &[LABELS[0], LABELS[1], "roster"]);
        bed.mount_command(&[]).run().fails_with(&["-o force"]);
    };
    recovers(harm, &["-o", "force"]);
}
