//! Regenerating wiped disks, deleted shards and flipped bytes, unasked.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;

use crate::common::command::Run;
use crate::common::data::flip_byte;
use crate::common::pool::Pool;
use crate::common::tree::Tree;
use crate::common::wait::{seconds, wait_until};
use crate::{check_without, filled_pool, pairs_of};

fn count(status: &Value, disk: usize, field: &str) -> u64 {
    status["disks"][disk][field].as_u64().unwrap()
}

/// Waits until the wiped disks are being written to, which must be within 10 seconds.
fn rebuild_starts(pool: &Pool, wiped: &[usize]) -> Value {
    pool.wait_for("the rebuild to start", seconds(10), |status| {
        wiped.iter().any(|&disk| count(status, disk, "repair_written_bytes") > 0)
    })
}

/// Afterwards any two of the other disks can go.
fn rebuild_ends(mut pool: Pool, wiped: &[usize], tree: &Tree) {
    assert_eq!(pool.wait_for_state("healthy")["can_lose"], 2);
    pool.unmount();
    for pair in pairs_of((0..8).filter(|disk| !wiped.contains(disk))) {
        check_without(&mut pool, &pair, tree);
    }
}

fn wipe_while_mounted(wiped: &[usize]) {
    let (mut pool, tree) = filled_pool(3);
    pool.mount();
    // Slow enough to be seen at work.
    pool.command("limit").arg("100K").ok();
    wiped.iter().for_each(|&disk| pool.wipe(disk));
    let status = pool.wait_for("`rebuilding`", seconds(10), |status| status["state"] == "rebuilding");
    assert_eq!(status["jobs"][0]["kind"], "rebuild", "{status:#}");
    pool.command("limit").arg("off").ok();
    rebuild_starts(&pool, wiped);
    tree.check(&pool.mnt);
    rebuild_ends(pool, wiped, &tree);
}

fn wipe_while_unmounted(wiped: &[usize]) {
    let (mut pool, tree) = filled_pool(3);
    wiped.iter().for_each(|&disk| pool.wipe(disk));
    pool.mount();
    let state = rebuild_starts(&pool, wiped)["state"].clone();
    assert!(state == "rebuilding" || state == "healthy", "{state}");
    wait_until("the log tells of the rebuild", seconds(10), || pool.log().contains("rebuilding"));
    rebuild_ends(pool, wiped, &tree);
}

#[test]
fn one_disk_wiped_while_mounted_is_regenerated() {
    wipe_while_mounted(&[2]);
}

#[test]
fn two_disks_wiped_while_mounted_are_regenerated() {
    wipe_while_mounted(&[0, 7]);
}

#[test]
fn one_disk_wiped_while_unmounted_is_regenerated() {
    wipe_while_unmounted(&[5]);
}

#[test]
fn two_disks_wiped_while_unmounted_are_regenerated() {
    wipe_while_unmounted(&[0, 1]);
}

/// Shard files as they were, by path.
struct Originals(Vec<(PathBuf, Vec<u8>)>);

impl Originals {
    /// The largest on each disk, which the cleaner has no reason to merge.
    fn largest(pool: &Pool, disks: impl IntoIterator<Item = usize>) -> Originals {
        let largest = |disk| pool.shards(disk).into_iter().max_by_key(|p| p.metadata().unwrap().len());
        let paths = disks.into_iter().map(|disk| largest(disk).unwrap());
        Originals(paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect())
    }

    fn delete(&self) {
        self.0.iter().for_each(|(path, _)| fs::remove_file(path).unwrap());
    }

    fn are_back(&self) -> bool {
        self.0.iter().all(|(path, bytes)| fs::read(path).is_ok_and(|found| found == *bytes))
    }
}

#[test]
fn shards_deleted_while_unmounted_return_after_the_mount() {
    let (mut pool, _) = filled_pool(20);
    let shards = Originals::largest(&pool, [1, 6]);
    shards.delete();
    pool.mount();
    wait_until("the shards are back", seconds(20), || shards.are_back());
    assert_eq!(pool.wait_for_state("healthy")["missing_shards"], 0);
}

#[test]
fn shards_deleted_while_mounted_return_within_a_minute() {
    let (mut pool, _) = filled_pool(20);
    pool.mount();
    // The first round may be caught by the search that follows a mount; the second cannot be.
    for disk in [3, 4] {
        let shards = Originals::largest(&pool, [disk]);
        shards.delete();
        wait_until("the shard is back", seconds(60), || shards.are_back());
        pool.wait_for_state("healthy");
    }
}

#[test]
fn the_read_that_meets_a_flipped_byte_mends_it() {
    let (mut pool, tree) = filled_pool(20);
    let shards = Originals::largest(&pool, [2, 5]);
    let stripe_bytes = shards.0[0].1.len();
    // One byte in each of the five symbols. Reads meet only those that hold data or help to decode it.
    for (path, _) in &shards.0 {
        (0..5).for_each(|symbol| flip_byte(path, (symbol * stripe_bytes / 5 + 100) as u64));
    }
    pool.mount();
    tree.check(&pool.mnt);
    let status = pool.status();
    assert!([2, 5].iter().all(|&disk| count(&status, disk, "checksum_errors") > 0), "{status:#}");
    wait_until("the shards are mended", seconds(20), || shards.are_back());
    pool.wait_for_state("healthy");
}

#[test]
fn scrub_mends_flipped_bytes_that_no_read_meets() {
    let (mut pool, tree) = filled_pool(20);
    let shards = Originals::largest(&pool, 0..8);
    // A different block on each disk, and on one a byte of a checksum.
    for (disk, (path, _)) in (0..).zip(&shards.0) {
        flip_byte(path, disk * 4096 + 585 * disk);
    }
    pool.mount();
    pool.command("scrub").arg("--wait").ok();
    assert!(shards.are_back());
    let status = pool.status();
    assert_eq!(status["state"], "healthy");
    for disk in status["disks"].as_array().unwrap() {
        assert_eq!(disk["scrub"]["mended_bytes"], 4096, "{disk:#}");
        assert_eq!(disk["scrub"]["lost_bytes"], 0, "{disk:#}");
    }
    tree.check(&pool.mnt);
}

#[test]
fn no_flipped_byte_in_any_file_of_two_disks_reaches_a_reader() {
    let (mut pool, tree) = filled_pool(3);
    let mut rng = fastrand::Rng::with_seed(8);
    for pair in [[0, 1], [2, 7], [4, 5]] {
        for disk in pair {
            for path in crate::common::tree::files_under(&pool.disks[disk]) {
                let len = path.metadata().unwrap().len();
                (0..len.min(20)).for_each(|_| flip_byte(&path, rng.u64(..len)));
            }
        }
        pool.mount();
        tree.check(&pool.mnt);
        pool.command("scrub").arg("--wait").ok();
        pool.wait_for_state("healthy");
        pool.unmount();
    }
    check_without(&mut pool, &[3, 6], &tree);
}

#[test]
fn past_the_parity_a_reader_gets_an_error_and_never_other_bytes() {
    let (mut pool, _) = filled_pool(20);
    let expected = fs::read(pool.outside("source/large")).unwrap();
    let shards = Originals::largest(&pool, 0..8);
    // The same block of all five symbols on every disk.
    for (path, bytes) in &shards.0 {
        (0..5).for_each(|symbol| flip_byte(path, (symbol * bytes.len() / 5 + 50_000) as u64));
    }
    pool.mount();
    let (file, mut failures) = (fs::File::open(pool.path("large")).unwrap(), 0);
    for (at, expected) in expected.chunks(64 << 10).enumerate() {
        let mut found = vec![0; expected.len()];
        match std::os::unix::fs::FileExt::read_exact_at(&file, &mut found, (at as u64) << 16) {
            Ok(()) => assert!(found == expected, "piece {at}"),
            Err(error) => {
                assert_eq!(error.raw_os_error(), Some(libc::EIO));
                failures += 1;
            }
        }
    }
    // One block of each of the 29 data symbols, which may lie across two pieces.
    assert!((1..=58).contains(&failures), "{failures} pieces failed");
    pool.wait_for("the damaged file", seconds(10), |status| {
        status["damaged_files"].as_array().unwrap().contains(&"/large".into())
    });
}
