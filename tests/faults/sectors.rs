//! Bad sectors that take seconds to fail, and hold up their disk meanwhile.

use std::fs::File;
use std::io::Read;
use std::time::Duration;

use crate::bed::{Bed, number, stripe_of, within};
use crate::common::command::Run;
use crate::common::data::{assert_same, bytes, check_file, write_file};
use crate::common::wait::{seconds, wait_until};
use crate::common::{KIB, MIB};
use crate::disk::FRAME_BYTES;
use crate::shim::{BadSector, Shim};

const FILE_BYTES: usize = 12 * MIB;

/// A pool with one file, and a bad sector for each of `places`: a stripe by age, and a column.
///
/// The sectors lie in frames that hold the file's own bytes, at another offset in each column.
fn spoiled(places: &[(usize, usize)], delay: Duration) -> (Bed, Vec<BadSector>) {
    let mut bed = Bed::mounted(8, &[]);
    write_file(&bed.path("file"), 1, FILE_BYTES);
    bed.unmount();
    let (shim, stripes) = (Shim::build(&bed), bed.disk[0].shards());
    let spoil = |&(stripe, column): &(usize, usize)| {
        let name = format!("{}.{column}.shard", stripe_of(&stripes[stripe]));
        let shard = bed.disk.iter().flat_map(|disk| disk.shards()).find(|shard| shard.ends_with(&name));
        shim.spoil(&shard.expect("no such shard"), (1 + column) * FRAME_BYTES, delay)
    };
    let sectors = places.iter().map(spoil).collect();
    shim.mount(&mut bed);
    (bed, sectors)
}

#[track_caller]
fn read_in_time(bed: &Bed) {
    let mut file = File::open(bed.path("file")).unwrap();
    let mut piece = vec![0; 128 * KIB];
    for expected in bytes(1, FILE_BYTES).chunks(piece.len()) {
        within(seconds(2), "a read", || file.read_exact(&mut piece).unwrap());
        assert_same(&piece, expected, "the file");
    }
}

#[track_caller]
fn prove_mended(mut bed: Bed, sectors: &[BadSector]) {
    wait_until("the sectors are rewritten", seconds(90), || sectors.iter().all(BadSector::is_rewritten));
    bed.command("scrub").arg("--wait").ok();
    let status = bed.wait_until_whole();
    assert_eq!(status["can_lose"], 2, "{status:#}");
    let tries: Vec<u64> = sectors.iter().map(BadSector::tries).collect();
    assert!(tries.iter().all(|tries| (1..=2).contains(tries)), "the sectors were tried {tries:?} times");
    let errors: u64 = (0..8).map(|disk| number(&bed.entry(&status, disk)["read_errors"])).sum();
    assert!(errors >= sectors.len() as u64, "{status:#}");
    bed.unmount();
    bed.assert_no_disk_was_taken_out();
    bed.check_command().ok();
}

#[test]
fn a_read_goes_round_a_slow_bad_sector_and_it_is_rewritten() {
    let (bed, sectors) = spoiled(&[(1, 0)], seconds(4));
    read_in_time(&bed);
    prove_mended(bed, &sectors);
}

#[test]
fn a_scrub_rewrites_a_slow_bad_sector() {
    let (bed, sectors) = spoiled(&[(1, 0)], seconds(3));
    bed.command("scrub").arg("--wait").ok();
    prove_mended(bed, &sectors);
}

#[test]
fn slow_bad_sectors_on_three_disks_in_one_stripe_fail_no_read() {
    let (bed, sectors) = spoiled(&[(1, 0), (1, 1), (1, 2)], seconds(3));
    check_file(&bed.path("file"), 1, FILE_BYTES);
    prove_mended(bed, &sectors);
}

#[test]
fn a_writer_fsyncs_while_a_sector_takes_twenty_seconds_to_fail() {
    let (bed, sectors) = spoiled(&[(1, 0)], seconds(20));
    let load = bed.start_load();
    read_in_time(&bed);
    assert_eq!(sectors[0].tries(), 1);
    wait_until("the sector is rewritten", seconds(90), || {
        // What is written must be durable within 5 seconds even without being asked.
        within(seconds(5), "an fsync", || write_file(&bed.path("log"), 2, 4 * KIB).sync_all().unwrap());
        sectors[0].is_rewritten()
    });
    load.finish();
    prove_mended(bed, &sectors);
}
