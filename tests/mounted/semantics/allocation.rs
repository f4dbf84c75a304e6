//! The room that `fallocate` holds. The conformance suite fills a pool around it.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use fastrand::Rng;
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use crate::common::MIB;
use crate::common::pool::Pool;
use crate::common::sys::{copy_range, data_ranges, df, open};
use crate::common::wait::{seconds, wait_until};

const M: u64 = MIB as u64;
const KEEP_SIZE: FallocateFlags = FallocateFlags::KEEP_SIZE;
const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(KEEP_SIZE);

fn block_bytes(file: &File) -> u64 {
    file.metadata().unwrap().blocks() * 512
}

#[test]
fn held_room_counts_until_it_is_given_back() {
    let mut pool = Pool::mounted(3);
    let mut file = open(&pool.path("file"));
    let counts = |pool: &Pool, file: &File| (file.metadata().unwrap().len(), block_bytes(file), df(&pool.mnt).used);
    file.write_all_at(b"kept", 0).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, 10 * M).unwrap();
    fallocate(&file, KEEP_SIZE, 5 * M, 15 * M).unwrap();
    assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, 2 * df(&pool.mnt).size), Err(Errno::NOSPC));
    assert_eq!(counts(&pool, &file), (10 * M, 20 * M, 20 * M));
    assert_eq!(data_ranges(&file), [(0, 4096)]);
    file.write_all_at(&vec![1; MIB], M).unwrap();
    file.sync_all().unwrap();
    pool.crash();
    drop(file);
    pool.mount();
    file = open(&pool.path("file"));
    assert_eq!(counts(&pool, &file), (10 * M, 20 * M, 20 * M));
    assert_eq!(fs::read(pool.path("file")).unwrap()[..6], *b"kept\0\0");
    fallocate(&file, PUNCH, 4 * M, 2 * M).unwrap();
    file.set_len(12 * M).unwrap();
    assert_eq!(counts(&pool, &file), (12 * M, 18 * M, 18 * M));
    // The copy's bytes are shared, and so take the place of held room without filling it.
    assert_eq!(copy_range((&file, M), (&file, 2 * M), MIB), Ok(MIB));
    assert_eq!(counts(&pool, &file), (12 * M, 18 * M, 17 * M));
    file.set_len(12 * M).unwrap();
    assert_eq!(counts(&pool, &file), (12 * M, 10 * M, 9 * M));
    fs::remove_file(pool.path("file")).unwrap();
    file.sync_all().unwrap();
    pool.crash();
    drop(file);
    pool.mount();
    wait_until("all room is back", seconds(30), || df(&pool.mnt).used == 0);
}

#[test]
fn every_byte_counts_once_whether_stored_or_held() {
    const UNIT: u64 = 512;
    let pool = Pool::mounted(3);
    let (file, mut rng, mut taken) = (open(&pool.path("file")), Rng::with_seed(1), [false; 200]);
    for step in 0..1500 {
        let start = rng.usize(..taken.len());
        let end = taken.len().min(start + rng.usize(1..20));
        let (offset, len) = (start as u64 * UNIT, (end - start) as u64 * UNIT);
        let call = rng.usize(..21);
        match call {
            0 => {
                if offset <= file.metadata().unwrap().len() {
                    taken[start..].fill(false);
                }
                file.set_len(offset).unwrap();
            }
            1..7 => fallocate(&file, PUNCH, offset, len).unwrap(),
            7..12 => file.write_all_at(&vec![1; len as usize], offset).unwrap(),
            _ => fallocate(
                &file,
                [FallocateFlags::empty(), KEEP_SIZE, FallocateFlags::ZERO_RANGE][call % 3],
                offset,
                len,
            )
            .unwrap(),
        }
        if call > 0 {
            taken[start..end].fill(call >= 7);
        }
        let bytes = taken.iter().filter(|&&taken| taken).count() as u64 * UNIT;
        assert_eq!(df(&pool.mnt).used, bytes.next_multiple_of(4096), "step {step}");
        assert!(bytes == 0 || block_bytes(&file) == bytes, "step {step}: {} for {bytes}", block_bytes(&file));
    }
}

#[test]
fn more_ranges_than_one_transaction_takes_are_held_and_given_back() {
    const RANGES: u64 = 4608;
    let pool = Pool::mounted(3);
    let file = open(&pool.path("file"));
    let give_back: [&dyn Fn(); 2] = [&|| fallocate(&file, PUNCH, 0, RANGES * 8).unwrap(), &|| file.set_len(0).unwrap()];
    for give_back in give_back {
        (0..RANGES).for_each(|number| fallocate(&file, KEEP_SIZE, number * 8 + 2, 1).unwrap());
        give_back();
        assert_eq!(df(&pool.mnt).used, 0);
    }
    (0..RANGES).for_each(|number| file.write_all_at(b"x", number * 8).unwrap());
    for _ in 0..2 {
        fallocate(&file, FallocateFlags::empty(), 0, RANGES * 8).unwrap();
        assert_eq!((block_bytes(&file), df(&pool.mnt).used), (RANGES * 8, RANGES * 8));
    }
    drop(file);
    fs::remove_file(pool.path("file")).unwrap();
    wait_until("all room is back", seconds(30), || df(&pool.mnt).used == 0);
}
