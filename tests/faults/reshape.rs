//! Replacing, adding and removing disks, changing the code and healing into spare space, in use.

use std::cmp::Reverse;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;
use std::thread::sleep;

use serde_json::Value;

use crate::bed::{Bed, DISK_BYTES, job, list, number, stripe_of};
use crate::common::MIB;
use crate::common::command::Run;
use crate::common::data::{bytes, check_file, flip_byte, write_file};
use crate::common::wait::{poll, seconds};
use crate::disk::Disk;

/// Runs a job to its end under load. At no moment may the pool be less safe than `least_parity`.
fn run_job(bed: &Bed, mut command: Command, least_parity: u64) -> Value {
    let load = bed.start_load();
    let mut waiting = command.arg("--wait").start();
    poll(seconds(120), || {
        let status = bed.status();
        assert!(number(&status["can_lose"]) >= least_parity, "{status:#}");
        waiting.has_ended().then_some(())
    });
    waiting.finish(seconds(1)).ok();
    load.finish();
    fs::remove_dir_all(bed.path("load")).unwrap();
    bed.wait_until_whole()
}

fn shape(status: &Value) -> [u64; 2] {
    ["n", "k"].map(|name| number(&status["code"][name]))
}

#[test]
fn a_live_disk_is_replaced_by_copying_from_it() {
    let mut bed = Bed::mounted(8, &[]);
    bed.fill(48 * MIB);
    let new = bed.new_disk(DISK_BYTES);
    let held = number(&bed.entry(&bed.status(), 0)["shard_bytes"]);
    // One block no longer reads there, so it must come from the others.
    flip_byte(&bed.disk[0].largest_shard(), 10);
    let before = bed.traffic();
    bed.on_disks("replace", &[0, new]).arg("--wait").ok();
    let reads: Vec<u64> = bed.traffic_since(&before).iter().map(|disk| disk.read).collect();
    assert!(reads[0] >= held && reads[1..8].iter().sum::<u64>() < held, "{held}: {reads:?}");

    assert_eq!(bed.members(), [1, 2, 3, 4, 5, 6, 7, new]);
    assert_eq!(bed.keepers().len(), 4);
    bed.disk[0].swap_for_new();
    bed.prove_sound_without(&[1, 2]);
}

#[test]
fn a_live_disk_is_replaced_under_load_at_full_parity() {
    let mut bed = Bed::filled(8, &[]);
    let new = bed.new_disk(DISK_BYTES);
    run_job(&bed, bed.on_disks("replace", &[3, new]), 2);
    bed.unplug(&[3]);
    bed.prove_sound_without(&[0, 7]);
}

#[test]
fn a_dead_disk_is_replaced_and_is_not_taken_back() {
    let mut bed = Bed::filled(8, &[]);
    let new = bed.new_disk(2 * DISK_BYTES);
    bed.disk[2].pull();
    let id = bed.entry(&bed.wait_for_disk(2, "missing"), 2)["id"].to_string();
    let mut replace = bed.command("replace");
    replace.args([&id, bed.name(new)]);
    run_job(&bed, replace, 1);

    bed.disk[2].restart();
    bed.pool.disks.push(bed.disk[new].path.clone());
    bed.remount();
    assert_eq!(bed.members(), [0, 1, 3, 4, 5, 6, 7, new]);
    bed.prove_sound_without(&[0, 1]);
}

#[test]
fn the_old_disk_dies_while_it_is_being_replaced() {
    let mut bed = Bed::filled(8, &[]);
    let new = bed.new_disk(DISK_BYTES);
    bed.limit("500K");
    bed.on_disks("replace", &[0, new]).ok();
    bed.wait_for_progress("replace", 0.1);
    bed.disk[0].die();
    bed.limit("off");
    bed.prove_sound_without(&[1, 2]);
}

#[test]
fn the_new_disk_dies_during_a_replace_and_another_takes_over() {
    let mut bed = Bed::filled(8, &[]);
    let [dud, good] = [(); 2].map(|()| bed.new_disk(DISK_BYTES));
    bed.limit("500K");
    bed.on_disks("replace", &[0, dud]).ok();
    bed.wait_for_progress("replace", 0.1);
    bed.disk[dud].pull();
    bed.wait_for_disk(dud, "missing");
    bed.limit("off");
    // As `status` advises.
    bed.on_disks("replace", &[dud, good]).arg("--wait").ok();
    bed.wait_until_whole();
    assert_eq!(bed.members(), [1, 2, 3, 4, 5, 6, 7, good]);
    bed.prove_sound_without(&[1, 2]);
}

#[test]
fn disks_of_two_sizes_fill_in_proportion_and_hold_90_percent() {
    const SMALL: usize = 32 * MIB;
    let mut bed = Bed::blank(&[SMALL, SMALL, SMALL, SMALL, 2 * SMALL, 2 * SMALL]);
    let room = |bed: &Bed, at: usize| {
        let stat = rustix::fs::statvfs(&bed.disk[at].path).unwrap();
        (stat.f_bavail * stat.f_frsize) as f64
    };
    let (small, large) = (room(&bed, 0), room(&bed, 5));
    // Stripes of a named code keep their width.
    bed.create(&["-k", "4"]);
    bed.mount();
    bed.fill(60 * MIB);
    for _ in 0..4 {
        let new = bed.new_disk(2 * SMALL);
        bed.on_disks("add", &[new]).arg("--wait").ok();
    }
    let status = bed.wait_until_whole();
    assert_eq!(shape(&status), [6, 4]);
    let fill = |at| number(&bed.entry(&status, at)["shard_bytes"]) as f64 / if at < 4 { small } else { large };
    let fills: Vec<f64> = (0..10).map(fill).collect();
    let mean = fills.iter().sum::<f64>() / 10.0;
    assert!(fills.iter().all(|fill| (fill - mean).abs() < 0.05), "{fills:?}");

    let (mut file, piece) = (File::create(bed.path("rest")).unwrap(), bytes(1, MIB));
    let error = std::iter::repeat_with(|| file.write_all(&piece)).find_map(Result::err).unwrap();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    file.sync_all().unwrap();
    let stored = (60 * MIB) as f64 + file.metadata().unwrap().len() as f64;
    drop(file);
    let allowed = (4.0 * small + 6.0 * large) * status["code"]["usable"].as_f64().unwrap();
    let reserve = number(&status["space"]["reserve_bytes"]) as f64;
    let share = stored / (allowed - reserve);
    println!("stored {stored} of {allowed:.0} less {reserve}: {share:.3}");
    assert!(share >= 0.9 && reserve < 0.2 * allowed, "{share}, with a reserve of {reserve}");
    bed.prove_sound_without(&[4, 9]);
}

#[test]
fn a_disk_is_added_under_load_and_removed_again() {
    let mut bed = Bed::filled(5, &[]);
    let new = bed.new_disk(DISK_BYTES);
    run_job(&bed, bed.on_disks("add", &[new]), 2);
    assert!(!bed.disk[new].shards().is_empty());
    let status = run_job(&bed, bed.on_disks("remove", &[0]), 2);
    assert_eq!(shape(&status), [5, 3]);
    assert_eq!(bed.members(), [1, 2, 3, 4, new]);
    bed.disk[0].swap_for_new();
    bed.prove_sound_without(&[1, 2]);
}

#[test]
fn removing_a_live_and_then_a_dead_disk_narrows_the_code_at_the_same_parity() {
    let mut bed = Bed::filled(8, &[]);
    assert_eq!(shape(&run_job(&bed, bed.on_disks("remove", &[0]), 2)), [7, 5]);
    bed.unplug(&[0]);
    bed.disk[5].pull();
    bed.wait_for_disk(5, "missing");
    assert_eq!(shape(&run_job(&bed, bed.on_disks("remove", &[5]), 1)), [6, 4]);
    assert_eq!(bed.members(), [1, 2, 3, 4, 6, 7]);
    bed.prove_sound_without(&[1, 7]);
}

#[test]
fn recode_changes_parity_w_and_width_of_what_is_stored() {
    let mut bed = Bed::filled(7, &[]);
    let recode = |bed: &Bed, flags: &[&str], least_parity| {
        let mut command = bed.command("recode");
        command.args(flags);
        run_job(bed, command, least_parity)
    };
    let raw_bytes =
        |status: &Value| list(&status["disks"]).iter().map(|disk| number(&disk["shard_bytes"])).sum::<u64>();

    let status = recode(&bed, &["--parity", "3"], 2);
    assert_eq!(shape(&status), [7, 4]);
    assert_eq!(bed.keepers().len(), 5);
    bed.prove_sound_without(&[0, 1, 2]);
    bed.mount();

    // A flag that is left out must not lower the parity.
    let status = recode(&bed, &["-w", "1"], 3);
    assert_eq!((shape(&status), number(&status["code"]["w"])), ([7, 4], 1));
    assert!(raw_bytes(&status) > 2 * 17 * MIB as u64, "w = 1 stores everything twice: {status:#}");

    let new = bed.new_disk(DISK_BYTES);
    bed.on_disks("add", &[new]).arg("--wait").ok();
    let status = recode(&bed, &["--parity", "2"], 2);
    assert_eq!(shape(&status), [8, 6]);
    bed.prove_sound_without(&[3, new]);
}

#[test]
fn the_new_parity_holds_as_soon_as_recode_returns() {
    let bed = Bed::mounted(8, &[]);
    bed.command("recode").args(["--parity", "4", "--wait"]).ok().says(&["healthy"]);
    assert_eq!(bed.keepers().len(), 6);
    assert_eq!(bed.status()["can_lose"], 4);
}

#[test]
fn a_disk_that_stays_away_is_rebuilt_into_spare_space() {
    let mut bed = Bed::filled(7, &["--spare", "1"]);
    assert_eq!(shape(&bed.status()), [6, 4]);
    // Within the default delay, nothing moves.
    bed.unplug(&[0]);
    let missing = bed.wait_for_disk(0, "missing")["missing_shards"].clone();
    sleep(seconds(4));
    let status = bed.status();
    assert!(status["can_lose"] == 1 && status["missing_shards"] == missing, "{status:#}");
    bed.plug(&[0]);
    bed.wait_until_whole();

    bed.unmount();
    bed.mount_with(&["-o", "spare_delay=2s"]);
    let load = bed.start_load();
    bed.disk[0].pull();
    bed.wait_for_disk(0, "missing");
    bed.wait_for("full parity", seconds(60), |status| status["can_lose"] == 2 && job(status, "rebuild").is_null());
    load.finish();
    write_file(&bed.path("later"), 1, MIB);
    bed.unmount();
    bed.unplug(&[0, 1, 2]);
    bed.mount_with(&["--read-only"]);
    bed.check_stored();
    check_file(&bed.path("later"), 1, MIB);
}

#[test]
fn the_stripes_nearest_to_loss_are_healed_first() {
    let mut bed = Bed::mounted(10, &["--spare", "4"]);
    bed.fill(32 * MIB);
    bed.unmount();
    let stripes = |at: usize| bed.disk[at].shards().iter().map(|shard| stripe_of(shard)).collect::<Vec<_>>();
    // The pair that has some stripes in common, and the most that they do not.
    let shared = |other: usize| stripes(0).iter().filter(|stripe| stripes(other).contains(stripe)).count();
    let other = (1..10).filter(|&other| shared(other) > 0).min_by_key(|&other| shared(other)).unwrap();
    let lost = [stripes(0), stripes(other)];
    let all_shards = |bed: &Bed| bed.disk.iter().flat_map(Disk::shards).collect::<Vec<_>>();
    let before = all_shards(&bed);

    bed.unplug(&[0, other]);
    bed.mount_with(&["-o", "spare_delay=1s"]);
    bed.wait_for("full parity", seconds(60), |status| status["can_lose"] == 2);
    let mut healed = all_shards(&bed);
    healed.retain(|shard| !before.contains(shard));
    let losses = |shard: &PathBuf| lost.iter().filter(|lost| lost.contains(&stripe_of(shard))).count();
    healed.sort_by_key(|shard| (shard.metadata().unwrap().modified().unwrap(), Reverse(losses(shard))));
    let mut order: Vec<usize> = healed.iter().map(losses).collect();
    order.dedup();
    assert_eq!(order, [2, 1]);
    bed.check_stored();
}
