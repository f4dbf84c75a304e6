//! Each family of codes is mounted, filled, stripped of as many disks as it can spare, and rebuilt.

use serde_json::{Value, json};

use crate::bed::{Bed, number};
use crate::common::MIB;
use crate::common::data::{check_file, write_file};

/// `expected` holds the figures that show that the flags chose the family.
fn strip_and_rebuild(disks: usize, flags: &str, expected: Value) {
    let mut bed = Bed::mounted(disks, &flags.split(' ').collect::<Vec<_>>());
    let code = bed.status()["code"].clone();
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&code[name], value, "{name} of {code}");
    }
    bed.fill(6 * MIB);
    let parity = disks - number(&code["k"]) as usize;
    let all: Vec<usize> = (0..disks).collect();
    let (first, last) = (&all[..parity], &all[disks - parity..]);

    // One disk alone takes the cheap repair, and several the full decoding.
    for lost in [&all[parity..=parity], first] {
        bed.unmount();
        bed.unplug(lost);
        bed.mount();
        bed.check_stored();
        write_file(&bed.path("degraded"), lost.len() as u64, MIB);
        bed.sync();
        lost.iter().for_each(|&at| bed.disk[at].swap_for_new());
        bed.wait_until_whole();
    }
    bed.prove_sound_without(last);
    bed.unplug(last);
    bed.mount_with(&["--read-only"]);
    check_file(&bed.path("degraded"), parity as u64, MIB);
}

#[test]
fn compact_canonical() {
    strip_and_rebuild(6, "-k 4 -d 4 -w 3", json!({"design": "compact", "k": 4, "d": 4, "w": 3}));
}

#[test]
fn compact_non_canonical_with_four_parities() {
    strip_and_rebuild(10, "--parity 4", json!({"design": "compact", "k": 6, "d": 9}));
}

#[test]
fn reed_solomon() {
    strip_and_rebuild(6, "-k 4 -d 4 -w 4", json!({"alpha": 1, "K": 4}));
}

#[test]
fn complete_canonical_with_coprime_sizes() {
    strip_and_rebuild(5, "--design complete -k 4 -d 4 -w 2", json!({"design": "complete", "alpha": 6, "K": 20}));
}

#[test]
fn complete_canonical_with_a_common_factor() {
    strip_and_rebuild(6, "--design complete -k 4 -d 4 -w 2", json!({"design": "complete", "d": 4, "w": 2}));
}

#[test]
fn complete_non_canonical() {
    strip_and_rebuild(8, "--design complete -k 6 -d 7 -w 4", json!({"design": "complete", "alpha": 35}));
}

#[test]
fn gabidulin_outer_code() {
    strip_and_rebuild(5, "--design complete --outer gabidulin -k 3 -d 4 -w 2", json!({"outer": "gabidulin"}));
}

#[test]
fn minimum_bandwidth() {
    strip_and_rebuild(5, "--design complete -k 3 -d 4 -w 1", json!({"w": 1, "repair_reads": 1.0}));
}

#[test]
fn groups() {
    strip_and_rebuild(10, "--groups 2 --parity 2", json!({"groups": 2, "k": 8}));
}
