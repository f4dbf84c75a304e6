//! The scrubber reads the devices, keeps its schedule and its place, and counts what it finds.

use std::thread::sleep;

use serde_json::Value;

use crate::bed::{Bed, DISK_BYTES, list, number, shard_of, stripe_of, zero};
use crate::common::MIB;
use crate::common::command::Run;
use crate::common::data::flip_byte;
use crate::common::wait::seconds;
use crate::disk::{FRAME_BYTES, Format};

fn tallies(status: &Value, name: &str) -> Vec<u64> {
    list(&status["disks"]).iter().map(|disk| number(&disk["scrub"][name])).collect()
}

#[test]
fn it_finds_rot_on_a_filesystem_that_only_pretends_to_do_direct_io() {
    let mut bed = Bed::sharing(3, DISK_BYTES, Format::Ext4WithJournaledData);
    bed.fill(4 * MIB);
    bed.remount();
    // That moves the shards from the journal to their places.
    bed.disk[1].freeze();
    bed.disk[1].thaw();
    bed.disk[1].rot_beneath_cache(&bed.disk[1].largest_shard());
    bed.command("scrub").arg("--wait").ok();
    assert_eq!(tallies(&bed.status(), "mended_bytes"), [0, FRAME_BYTES as u64, 0]);
    assert!(bed.log().contains("MiB checked, 4.0 KiB mended, 0 B lost"), "{}", bed.log());
}

#[test]
fn it_finds_rot_beneath_the_page_cache_and_counts_it_for_each_disk() {
    const FRAME: u64 = FRAME_BYTES as u64;
    let mut bed = Bed::filled(8, &[]);
    bed.remount();
    bed.disk[2].rot_beneath_cache(&bed.disk[2].largest_shard());
    (0..3).for_each(|frame| flip_byte(&bed.disk[5].largest_shard(), frame * FRAME));
    bed.command("scrub").arg("--wait").ok().says(&["CHECKED", "MENDED", "LOST", bed.name(2)]);
    let status = bed.status();
    assert_eq!(tallies(&status, "mended_bytes"), [0, 0, FRAME, 0, 0, 3 * FRAME, 0, 0]);
    assert_eq!(tallies(&status, "lost_bytes"), [0; 8]);
    for disk in list(&status["disks"]) {
        assert!(number(&disk["scrub"]["checked_bytes"]) >= number(&disk["shard_bytes"]), "{disk:#}");
    }

    bed.remount();
    let remembered = bed.status();
    assert_eq!(tallies(&remembered, "mended_bytes"), tallies(&status, "mended_bytes"));
    let errors = |status| [0, 5].map(|at| number(&bed.entry(status, at)["checksum_errors"]));
    assert_eq!(errors(&remembered), errors(&status));
    assert!(matches!(errors(&status), [0, (3..)]), "{status:#}");
    bed.command("scrub").arg("--wait").ok();
    assert_eq!(tallies(&bed.status(), "mended_bytes"), [0; 8]);
}

#[test]
fn it_counts_what_is_lost_and_fails() {
    let bed = Bed::filled(8, &[]);
    let shards = bed.disk[0].shards();
    let stripe = stripe_of(&shards[shards.len() / 2]);
    (0..4).for_each(|at| zero(&shard_of(&bed.disk[at], &stripe)));
    bed.command("scrub").arg("--wait").run().exits(1);
    let status = bed.status();
    let lost: Vec<bool> = tallies(&status, "lost_bytes").iter().map(|&bytes| bytes > 0).collect();
    assert_eq!(lost, [true, true, true, true, false, false, false, false]);
    assert_eq!(list(&status["damaged_files"]), ["/stored/large"]);
}

#[test]
fn it_runs_on_its_schedule_and_not_otherwise() {
    let mut bed = Bed::filled(5, &[]);
    bed.unmount();
    flip_byte(&bed.disk[1].largest_shard(), 0);
    for flags in [&[][..], &["-o", "scrub_interval=off"]] {
        bed.mount_with(flags);
        sleep(seconds(3));
        assert_eq!(tallies(&bed.status(), "checked_bytes"), [0; 5]);
        bed.unmount();
    }
    bed.mount_with(&["-o", "scrub_interval=4s"]);
    let first = bed.wait_for("a scrub", seconds(30), |status| status["last_scrub"].is_u64());
    let second = bed.wait_for("another", seconds(30), |status| status["last_scrub"] != first["last_scrub"]);
    assert!(number(&second["last_scrub"]) >= number(&first["last_scrub"]) + 3);
    bed.prove_sound_without(&[0, 2]);
}

#[test]
fn it_remembers_where_it_was() {
    let mut bed = Bed::filled(8, &[]);
    bed.limit("4M");
    bed.command("scrub").ok();
    let status = bed.wait_for_progress("scrub", 0.5);
    let stored: u64 = list(&status["disks"]).iter().map(|disk| number(&disk["shard_bytes"])).sum();
    bed.unmount();
    let before = bed.traffic();
    bed.mount();
    bed.limit("off");
    let status = bed.wait_for("the scrub to end", seconds(60), |status| status["last_scrub"].is_u64());
    let read: u64 = bed.traffic_since(&before).iter().map(|disk| disk.read).sum();
    assert!(read < stored * 3 / 4, "it read {read} of {stored} after the mount");
    assert!(tallies(&status, "checked_bytes").iter().sum::<u64>() >= stored);
}
