//! A wrong argument gets an error that names the cause, and changes nothing.

use std::fs;

use crate::bed::{Bed, DISK_BYTES, list, number};
use crate::common::MIB;
use crate::common::command::Run;
use crate::common::tree::Tree;

/// Each case is a command without its mount point, and words of its error.
#[track_caller]
fn refused(bed: &Bed, cases: &[(&[&str], &[&str])]) {
    let before = bed.status();
    for (args, words) in cases {
        let ran = bed.command(args[0]).args(&args[1..]).run().fails_with(words);
        println!("{}", ran.stderr.trim());
    }
    let after = bed.status();
    assert_eq!(after["code"], before["code"]);
    assert!(list(&after["jobs"]).is_empty(), "{after:#}");
    let members = |status: &serde_json::Value| -> Vec<_> {
        list(&status["disks"]).iter().map(|disk| (disk["path"].clone(), disk["state"].clone())).collect()
    };
    assert_eq!(members(&after), members(&before));
}

#[test]
fn unknown_disks_and_unfit_targets() {
    let mut bed = Bed::mounted(5, &[]);
    bed.fill(40 * MIB);
    let [empty, tiny, occupied] = [DISK_BYTES, 8 * MIB, DISK_BYTES].map(|size| bed.new_disk(size));
    fs::write(bed.disk[occupied].path.join("photo.jpg"), "mine").unwrap();
    let other = Bed::mounted(3, &[]);
    let [in_pool, in_disk, absent] =
        [bed.path("stored/empty"), bed.disk[1].path.join("lost+found"), bed.outside("absent")];
    let [in_pool, in_disk, absent] = [&in_pool, &in_disk, &absent].map(|path| path.to_str().unwrap());
    let (old, empty_name) = (bed.name(0), bed.name(empty));
    let targets = || [empty, tiny, occupied].map(|at| Tree::read(&bed.disk[at].path));
    let before = targets();

    refused(
        &bed,
        &[
            (&["replace", absent, empty_name], &[absent]),
            (&["replace", "99", empty_name], &["99"]),
            (&["remove", empty_name], &[empty_name]),
            (&["replace", old, bed.name(tiny)], &[bed.name(tiny), "small"]),
            (&["replace", old, old], &[old]),
            (&["recode", "--parity", "5"], &["parity"]),
            (&["recode", "-w", "9"], &["w"]),
            (&["limit", "fast"], &["fast"]),
        ],
    );
    let unfit = [
        (bed.name(occupied), "photo.jpg"),
        (bed.name(1), "already"),
        (other.name(0), "pool"),
        (in_pool, "inside"),
        (in_disk, "inside"),
        (absent, ""),
    ];
    for (target, cause) in unfit {
        refused(&bed, &[(&["add", target], &[target, cause]), (&["replace", old, target], &[target, cause])]);
    }
    assert_eq!(targets(), before);
    assert_eq!(other.state(), "healthy");
    bed.prove_sound_without(&[0, 1]);
}

#[test]
fn what_would_not_fit_is_refused_up_front() {
    let mut bed = Bed::mounted(5, &[]);
    let available = number(&bed.status()["space"]["available_bytes"]) as usize;
    bed.fill(available / 100 * 85);
    refused(&bed, &[(&["remove", bed.name(0)], &["fit"]), (&["recode", "--parity", "3"], &["fit"])]);
}

#[test]
fn the_pool_cannot_shrink_below_three_disks_or_change_while_read_only() {
    let mut bed = Bed::filled(3, &[]);
    refused(&bed, &[(&["remove", bed.name(0)], &["3"])]);
    let new = bed.new_disk(DISK_BYTES);
    bed.unmount();
    let before = bed.contents();
    bed.mount_with(&["--read-only"]);
    let why: &[&str] = &["read-only"];
    let (old, new) = (bed.name(0), bed.name(new));
    refused(
        &bed,
        &[(&["add", new], why), (&["replace", old, new], why), (&["remove", old], why), (&["recode", "-w", "1"], why)],
    );
    bed.unmount();
    assert_eq!(bed.contents(), before);
}
