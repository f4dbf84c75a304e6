//! Rebuilds that meet more damage, and labels and metadata that are destroyed.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::bed::{Bed, job, list, number, shard_of, stripe_of, zero};
use crate::common::MIB;
use crate::common::command::Run;
use crate::common::data::{assert_same, bytes, flip_byte, write_file};
use crate::common::wait::{seconds, wait_until};
use crate::disk::FRAME_BYTES;

#[test]
fn a_second_disk_fails_during_a_rebuild() {
    let mut bed = Bed::filled(8, &[]);
    bed.limit("1M");
    bed.wipe(0);
    bed.wait_for_progress("rebuild", 0.1);
    bed.disk[1].pull();
    bed.wait_for_disk(1, "missing");
    bed.limit("off");
    assert_eq!(bed.wait_for_disk(0, "online")["can_lose"], 1);
    bed.unmount();
    bed.check_without(&[1, 2]);
}

#[test]
fn helpers_have_bad_blocks() {
    let mut bed = Bed::filled(8, &[]);
    bed.unmount();
    bed.disk[0].swap_for_new();
    // Three helpers, so that it ends well only if damage erases blocks and not shards.
    for helper in 1..=3 {
        for shard in bed.disk[helper].shards() {
            let frames = shard.metadata().unwrap().len() / FRAME_BYTES as u64;
            // Each of the five symbols is hit at one place, which is another on each helper.
            let symbol_frames = frames / 5;
            for symbol in (0..5).filter(|_| symbol_frames > 3) {
                flip_byte(&shard, (symbol * symbol_frames + helper as u64) * FRAME_BYTES as u64);
            }
        }
    }
    bed.mount();
    let status = bed.wait_until_whole();
    for helper in 1..=3 {
        assert!(number(&bed.entry(&status, helper)["checksum_errors"]) > 0, "{status:#}");
    }
    bed.command("scrub").arg("--wait").ok();
    bed.prove_sound_without(&[4, 5]);
}

#[test]
fn one_stripe_is_beyond_repair() {
    const SIZE: usize = 24 * MIB;
    const PIECE: usize = 64 << 10;
    let mut bed = Bed::filled(8, &[]);
    let older = bed.disk[0].shards().len();
    write_file(&bed.path("victim"), 9, SIZE);
    bed.unmount();
    let shards = bed.disk[0].shards();
    let doomed = &shards[(older + shards.len()) / 2];
    let stripe_bytes = 8 * doomed.metadata().unwrap().len() as usize;
    let stripe = stripe_of(doomed);
    bed.disk[0].swap_for_new();
    (1..4).for_each(|at| zero(&shard_of(&bed.disk[at], &stripe)));

    bed.mount();
    let status = bed.wait_for("the rest to be rebuilt", seconds(60), |status| {
        status["state"] == "damaged" && job(status, "rebuild").is_null()
    });
    assert!(bed.disk[0].shards().len() >= shards.len() - 1);
    assert_eq!(list(&status["damaged_files"]), ["/victim"]);
    bed.command("status").run().exits(2).says(&["damaged", "victim"]);
    bed.check_stored();

    let (file, expected) = (File::open(bed.path("victim")).unwrap(), bytes(9, SIZE));
    let (mut piece, mut unreadable) = (vec![0; PIECE], 0);
    for at in (0..SIZE).step_by(PIECE) {
        match file.read_exact_at(&mut piece, at as u64) {
            Ok(()) => assert_same(&piece, &expected[at..at + PIECE], "the victim"),
            Err(error) if error.raw_os_error() == Some(libc::EIO) => unreadable += PIECE,
            Err(error) => panic!("{error}"),
        }
    }
    assert!(0 < unreadable && unreadable < stripe_bytes, "{unreadable} bytes do not read");
    drop(file);

    bed.unmount();
    bed.check_command().run().exits(2).says(&["victim"]);
    bed.mount();
    bed.wait_for_state("damaged");
    fs::remove_file(bed.path("victim")).unwrap();
    assert!(list(&bed.wait_until_whole()["damaged_files"]).is_empty());
    bed.prove_sound_without(&[6, 7]);
}

fn files_named(bed: &Bed, disk: usize, prefixes: &[&str]) -> Vec<PathBuf> {
    let mut files = bed.disk[disk].files();
    files.retain(|file| prefixes.iter().any(|p| file.file_name().unwrap().to_str().unwrap().starts_with(p)));
    assert!(!files.is_empty(), "disk {disk} has no {prefixes:?}");
    files
}

#[test]
fn destroyed_labels_are_restored() {
    let mut bed = Bed::filled(8, &[]);
    let labels: Vec<_> = (0..8).map(|disk| files_named(&bed, disk, &["label-"])).collect();
    let restored = |disks: &[usize]| {
        let is_label = |file| fs::read(file).is_ok_and(|bytes| bytes.starts_with(b"plyfs"));
        wait_until("the labels are back", seconds(70), || disks.iter().flat_map(|&at| &labels[at]).all(is_label));
    };
    bed.unmount();
    labels[0].iter().for_each(|label| zero(label));
    labels[7].iter().for_each(|label| fs::remove_file(label).unwrap());
    zero(&labels[3][0]);
    bed.mount();
    restored(&[0, 3, 7]);
    bed.wait_until_whole();

    labels[1].iter().for_each(|label| fs::remove_file(label).unwrap());
    labels[6].iter().for_each(|label| zero(label));
    restored(&[1, 6]);
    bed.prove_sound_without(&[2, 4]);
}

/// Every copy but one is destroyed. Once they are restored, that one goes too.
fn metadata_is_restored(destroy: fn(&std::path::Path), while_mounted: bool) {
    let mut bed = Bed::filled(8, &[]);
    bed.remount();
    let keepers = bed.keepers();
    assert_eq!(keepers.len(), 4);
    let (&survivor, others) = keepers.split_last().unwrap();
    if !while_mounted {
        bed.unmount();
    }
    for &disk in others {
        files_named(&bed, disk, &["tree", "journal-"]).iter().for_each(|file| destroy(file));
    }
    if !while_mounted {
        bed.mount();
    }
    bed.check_stored();
    bed.command("scrub").arg("--wait").ok();
    wait_until("there are four copies again", seconds(30), || bed.keepers().len() == 4);
    bed.prove_sound_without(&[survivor, others[0]]);
}

#[test]
fn overwritten_metadata_copies_are_restored() {
    metadata_is_restored(zero, false);
    metadata_is_restored(zero, true);
}

#[test]
fn deleted_metadata_copies_are_restored() {
    metadata_is_restored(|file| fs::remove_file(file).unwrap(), false);
    metadata_is_restored(|file| fs::remove_file(file).unwrap(), true);
}
