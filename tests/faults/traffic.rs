//! What a rebuild reads, counted at the block devices.

use crate::bed::{Bed, DISK_BYTES, number};
use crate::common::MIB;
use crate::common::command::Run;
use crate::disk::Disk;

/// Swaps a disk for a new one. Returns the bytes rebuilt, and the bytes read from each device.
fn rebuild(bed: &mut Bed, lost: usize) -> (u64, Vec<u64>) {
    bed.unmount();
    // Cold, so that ext4's own reads count too.
    bed.disk.iter().for_each(Disk::restart);
    bed.unplug(&[lost]);
    bed.mount();
    bed.wait_for_disk(lost, "missing");
    let before = bed.traffic();
    bed.disk[lost].swap_for_new();
    bed.wait_until_whole();
    let mut reads: Vec<u64> = bed.traffic_since(&before).iter().map(|disk| disk.read).collect();
    reads[lost] = 0;
    let shards = bed.disk[lost].shards();
    (shards.iter().map(|shard| shard.metadata().unwrap().len()).sum(), reads)
}

#[test]
fn a_rebuild_reads_at_most_4_2_bytes_a_byte_evenly_from_all_helpers() {
    let mut bed = Bed::mounted(8, &[]);
    bed.fill(248 * MIB);
    let stripes = bed.disk[7].shards().len();
    assert!(stripes >= 100, "only {stripes} stripes");
    let (rebuilt, reads) = rebuild(&mut bed, 7);
    let total: u64 = reads.iter().sum();
    let cost = total as f64 / rebuilt as f64;
    let shares: Vec<f64> = reads[..7].iter().map(|&read| 7.0 * read as f64 / total as f64).collect();
    println!("{stripes} stripes, {cost:.3} bytes read a byte rebuilt, shares {shares:.3?}");
    assert!((3.9..=4.2).contains(&cost), "{cost}");
    assert!(shares.iter().all(|share| (share - 1.0).abs() <= 0.15), "{shares:?}");
    bed.prove_sound_without(&[0, 1]);
}

/// All that a disk may be asked for outside its part in a rebuild: labels and metadata.
const INCIDENTAL_BYTES: u64 = MIB as u64 / 2;

#[track_caller]
fn assert_read_only_from(reads: &[u64], helpers: &[usize], rebuilt: u64) {
    for (disk, &read) in reads.iter().enumerate() {
        match helpers.contains(&disk) {
            true => assert!(read > rebuilt / 4, "helper {disk} was idle: {reads:?}"),
            false => assert!(read < INCIDENTAL_BYTES, "disk {disk} was read: {reads:?}"),
        }
    }
}

#[test]
fn a_disk_is_rebuilt_from_its_own_group_and_its_successor_stays_in_it() {
    let mut bed = Bed::mounted(10, &["--groups", "2", "--parity", "2"]);
    bed.fill(48 * MIB);
    let status = bed.status();
    let groups: Vec<u64> = (0..10).map(|at| number(&bed.entry(&status, at)["group"])).collect();
    assert_eq!(groups, [0, 0, 0, 0, 0, 1, 1, 1, 1, 1]);
    let (rebuilt, reads) = rebuild(&mut bed, 1);
    assert_read_only_from(&reads, &[0, 2, 3, 4], rebuilt);

    let new = bed.new_disk(DISK_BYTES);
    bed.unplug(&[7]);
    bed.wait_for_disk(7, "missing");
    bed.on_disks("replace", &[7, new]).arg("--wait").ok();
    assert_eq!(bed.entry(&bed.wait_until_whole(), new)["group"], 1);
    bed.note_members();
    let (rebuilt, reads) = rebuild(&mut bed, 5);
    assert_read_only_from(&reads, &[6, 8, 9, new], rebuilt);
    bed.prove_sound_without(&[8, 9]);
    bed.check_without(&[0, 6]);
}
