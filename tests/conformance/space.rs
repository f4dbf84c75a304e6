//! Giving space back, and running out of it, on eight small tmpfs disks.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use fastrand::Rng;
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use crate::common::data::{self, assert_same};
use crate::common::pool::Pool;
use crate::common::sys::{Mapping, copy_range, df, errno, open};
use crate::common::wait::{seconds, wait_until};
use crate::common::{KIB, MIB, long_run};

macro_rules! on_small_pools {
    ($($test:ident),+ $(,)?) => {
        mod healthy {
            $(#[test] fn $test() { super::$test(super::small_pool(&[])) })+
        }
        mod two_missing {
            $(#[test] fn $test() { super::$test(super::small_pool(&[6, 7])) })+
        }
    };
}

on_small_pools!(
    deleting_and_overwriting_give_space_back_to_the_disks,
    at_85_percent_it_takes_overwrites_of_five_times_its_size,
    df_shows_what_fits_and_a_full_pool_keeps_it,
    a_pool_full_of_small_files_keeps_them,
    another_program_may_fill_a_disk,
    allocated_room_waits_while_others_fill_the_pool,
);

#[test]
fn zeroing_on_a_full_pool_does_all_or_nothing() {
    const LEN: usize = 8 * MIB;
    let pool = small_pool(&[]);
    let (own, shared) = (data::write_file(&pool.path("own"), 1, LEN), open(&pool.path("shared")));
    data::write_file(&pool.path("source"), 2, LEN);
    assert_eq!(copy_range((&open(&pool.path("source")), 0), (&shared, 0), LEN), Ok(LEN));
    fill(&pool.path("other"), 3);
    assert_eq!(fallocate(&shared, FallocateFlags::ZERO_RANGE, 0, LEN as u64), Err(Errno::NOSPC));
    data::check_file(&pool.path("shared"), 2, LEN);
    fallocate(&own, FallocateFlags::ZERO_RANGE, 0, LEN as u64).unwrap();
    assert_same(&fs::read(pool.path("own")).unwrap(), &vec![0; LEN], "own");
    own.write_all_at(&data::bytes(4, LEN), 0).unwrap();
    data::check_file(&pool.path("own"), 4, LEN);
}

#[test]
fn a_mapping_does_not_keep_a_write_that_found_no_room() {
    let pool = small_pool(&[]);
    let file = open(&pool.path("file"));
    file.write_all_at(&vec![1; MIB], 0).unwrap();
    let mapping = Mapping::new(&file, MIB).unwrap();
    assert_eq!(mapping.read(0, 4), [1; 4]);
    fill(&pool.path("other"), 1);
    assert_eq!(errno(file.write_at(&vec![2; MIB], 0)), Errno::NOSPC);
    wait_until("the mapping shows the file", seconds(10), || mapping.read(0, 4) == [1; 4]);
}

#[test]
fn held_room_covers_the_metadata_of_scattered_blocks() {
    let pool = small_pool(&[]);
    let len = df(&pool.mnt).available / 2 / 4096 * 4096;
    let file = open(&pool.path("held"));
    fallocate(&file, FallocateFlags::empty(), 0, len).unwrap();
    fill(&pool.path("other"), 1);
    let mut offsets: Vec<_> = (0..len).step_by(4096).collect();
    Rng::with_seed(2).shuffle(&mut offsets);
    let refused = offsets.into_iter().filter(|&offset| file.write_all_at(&[1; 4096], offset).is_err());
    assert_eq!(refused.count(), 0);
    file.sync_all().unwrap();
}

#[test]
fn a_full_pool_rebuilds_two_disks() {
    let mut pool = small_pool(&[]);
    let len = fill(&pool.path("file"), 1);
    pool.sync();
    rebuild(&mut pool, [0, 5]);
    data::check_file(&pool.path("file"), 1, len);
}

#[test]
fn a_pool_with_one_disk_filled_by_another_program_rebuilds_two_others() {
    let mut pool = small_pool(&[]);
    data::write_file(&pool.path("file"), 1, 30 * MIB);
    pool.sync();
    fill(&pool.disks[2].with_file_name("other"), 2);
    rebuild(&mut pool, [0, 5]);
    data::check_file(&pool.path("file"), 1, 30 * MIB);
}

/// With no parity left to spend, what was accepted can only wait in the journal.
#[test]
fn a_disk_filled_while_two_are_missing_loses_nothing() {
    let mut pool = small_pool(&[6, 7]);
    data::write_file(&pool.path("unsynced"), 1, 800 * KIB);
    let other = pool.disks[2].with_file_name("other");
    fill(&other, 2);
    let len = fill(&pool.path("new"), 3);
    pool.crash();
    let check = |pool: &Pool| {
        data::check_file(&pool.path("unsynced"), 1, 800 * KIB);
        data::check_file(&pool.path("new"), 3, len);
    };
    pool.mount_with(&["--read-only"]);
    check(&pool);
    pool.unmount();
    fs::remove_file(other).unwrap();
    pool.mount();
    pool.remount();
    check(&pool);
}

/// Wipes two disks, waits for them, and leaves the pool mounted without two others.
fn rebuild(pool: &mut Pool, wiped: [usize; 2]) {
    wiped.into_iter().for_each(|disk| pool.wipe(disk));
    pool.wait_for("the rebuild", seconds(90), |status| {
        let rebuilt = |disk: &usize| status["disks"][disk]["repair_written_bytes"] != 0;
        wiped.iter().all(rebuilt) && status["missing_shards"] == 0 && status["can_lose"] == 2
    });
    pool.unmount();
    [3, 4].into_iter().for_each(|disk| pool.pull(disk));
    pool.mount();
}

/// Each disk is a directory in a tmpfs of its own, so that other files can lie beside it.
fn small_pool(missing: &[usize]) -> Pool {
    let mut pool = Pool::blank_on_tmpfs(&[if long_run() { 96 * MIB } else { 24 * MIB }; 8]);
    for disk in &mut pool.disks {
        disk.push("pool");
        fs::create_dir(disk).unwrap();
    }
    pool.allow(seconds(if long_run() { 3600 } else { 180 }));
    pool.create(&[]);
    missing.iter().for_each(|&disk| pool.pull(disk));
    // Until this delay is over, the cleaner spares stripes that have shards on an absent disk.
    pool.mount_with(&["-o", "spare_delay=0"]);
    pool
}

/// Writes `data::bytes(seed, ..)` until `write` gives ENOSPC, and returns how many it accepted.
pub fn fill(path: &Path, seed: u64) -> usize {
    let (mut file, mut rng) = (File::create(path).unwrap(), Rng::with_seed(seed));
    let (mut piece, mut accepted) = (vec![0; 128 * KIB], 0);
    loop {
        rng.fill(&mut piece);
        let mut rest = &piece[..];
        while !rest.is_empty() {
            match file.write(rest) {
                Ok(count) => (rest, accepted) = (&rest[count..], accepted + count),
                full => {
                    assert_eq!(errno(full), Errno::NOSPC);
                    file.sync_all().unwrap();
                    return accepted;
                }
            }
        }
    }
}

fn deleting_and_overwriting_give_space_back_to_the_disks(pool: Pool) {
    let (empty, on_disk) = (df(&pool.mnt), || df(&pool.disks[0]).used);
    let (len, base) = (empty.available as usize / 2, on_disk());
    let file = data::write_file(&pool.path("file"), 1, len);
    pool.sync();
    assert!(df(&pool.mnt).used.abs_diff(len as u64) < MIB as u64);
    let whole = on_disk() - base;
    let shrinks_to = |percent: u64| {
        let what = format!("a disk holds {percent} % of {whole} bytes");
        wait_until(&what, seconds(60), || on_disk() <= base + whole * percent / 100);
    };
    // From here on nothing syncs: it must happen unasked.
    let piece = data::bytes(2, 64 * KIB);
    let pieces = || (0..len / piece.len()).map(|at| (at, (at * piece.len()) as u64));
    pieces().for_each(|(_, offset)| file.write_all_at(&piece, offset).unwrap());
    shrinks_to(115);
    // No stripe dies whole, so only the cleaner can win this back.
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    for (_, offset) in pieces().filter(|(at, _)| at % 4 != 0) {
        fallocate(&file, punch, offset, piece.len() as u64).unwrap();
    }
    shrinks_to(45);
    drop(file);
    fs::remove_file(pool.path("file")).unwrap();
    shrinks_to(15);
    wait_until("no shard is left", seconds(60), || pool.shards(0).is_empty());
    assert_eq!(df(&pool.mnt).used, 0);
    assert!(df(&pool.mnt).available >= empty.available / 100 * 97);
}

fn at_85_percent_it_takes_overwrites_of_five_times_its_size(mut pool: Pool) {
    let size = df(&pool.mnt).size as usize;
    let mut expected = data::bytes(1, size / 100 * 85);
    let file = open(&pool.path("file"));
    file.write_all_at(&expected, 0).unwrap();
    let (mut rng, mut written) = (Rng::with_seed(2), 0);
    while written < 5 * size {
        // Single blocks first, which make the most metadata.
        let len = if written < size / 2 { 4096 } else { 4096 << rng.u32(..7) };
        let offset = rng.usize(..(expected.len() - len) / 4096) * 4096;
        let piece = &mut expected[offset..][..len];
        rng.fill(piece);
        if let Err(error) = file.write_all_at(piece, offset as u64) {
            panic!("{error} after {written} bytes: {:#}", pool.status()["space"]);
        }
        written += len;
    }
    drop(file);
    pool.remount();
    assert_same(&fs::read(pool.path("file")).unwrap(), &expected, "the file");
}

fn df_shows_what_fits_and_a_full_pool_keeps_it(mut pool: Pool) {
    data::write_file(&pool.path("small"), 1, 5 * MIB);
    pool.sync();
    let promised = df(&pool.mnt).available as f64;
    let len = fill(&pool.path("large"), 2);
    println!("df promised {promised} bytes, and {len} fitted");
    assert!((0.98..1.02).contains(&(len as f64 / promised)));
    assert!(df(&pool.mnt).available < MIB as u64);
    pool.crash();
    pool.mount();
    data::check_file(&pool.path("large"), 2, len);
    assert_eq!(errno(fs::write(pool.path("more"), vec![3; 2 * MIB])), Errno::NOSPC);
    fs::rename(pool.path("small"), pool.path("renamed")).unwrap();
    fs::remove_file(pool.path("renamed")).unwrap();
    // At once: a user does not wait for the background.
    data::write_file(&pool.path("after rm"), 4, 4 * MIB);
    fill(&pool.path("rest again"), 5);
    open(&pool.path("large")).set_len(len as u64 / 2).unwrap();
    data::write_file(&pool.path("after truncate"), 6, len / 100 * 47);
    pool.remount();
    data::check_file(&pool.path("large"), 2, len / 2);
    data::check_file(&pool.path("after rm"), 4, 4 * MIB);
    data::check_file(&pool.path("after truncate"), 6, len / 100 * 47);
}

/// Here the metadata competes with the data for the last of the room.
fn a_pool_full_of_small_files_keeps_them(mut pool: Pool) {
    const LEN: usize = 1000;
    let ballast = df(&pool.mnt).available as usize - 8 * MIB;
    data::write_file(&pool.path("ballast"), 1, ballast);
    let path = |pool: &Pool, number: u64| pool.path(format!("{number:0>200}"));
    let write = |number| -> io::Result<()> { fs::write(path(&pool, number), data::bytes(number, LEN)) };
    let (count, full) = (0..).map(|number| (number, write(number))).find(|(_, result)| result.is_err()).unwrap();
    assert_eq!(errno(full), Errno::NOSPC);
    assert!(count > 1000, "only {count} files fitted");
    pool.remount();
    for number in 0..count {
        data::check_file(&path(&pool, number), number, LEN);
        fs::remove_file(path(&pool, number)).unwrap();
    }
    fs::remove_file(pool.path("ballast")).unwrap();
    data::write_file(&pool.path("again"), 2, ballast / 10 * 9);
    pool.remount();
    data::check_file(&pool.path("again"), 2, ballast / 10 * 9);
}

fn another_program_may_fill_a_disk(mut pool: Pool) {
    data::write_file(&pool.path("old"), 1, 20 * MIB);
    data::write_file(&pool.path("doomed"), 2, 10 * MIB);
    pool.sync();
    // Accepted, and still in memory when the disk fills.
    data::write_file(&pool.path("unsynced"), 3, 300 * KIB);
    let other = pool.disks[2].with_file_name("other");
    fill(&other, 4);
    let len = fill(&pool.path("new"), 5);
    println!("{len} more bytes were accepted");
    fs::remove_file(pool.path("doomed")).unwrap();
    open(&pool.path("old")).set_len(15 * MIB as u64).unwrap();
    let check = |pool: &Pool| {
        data::check_file(&pool.path("old"), 1, 15 * MIB);
        data::check_file(&pool.path("unsynced"), 3, 300 * KIB);
        data::check_file(&pool.path("new"), 5, len);
        assert!(!pool.path("doomed").exists());
    };
    // With two disks missing, a mount for writing may have to wait for room: see the test above.
    let has_parity_left = !pool.disks[7].with_extension("pulled").exists();
    if has_parity_left {
        pool.remount();
    } else {
        pool.sync();
    }
    check(&pool);
    fs::remove_file(other).unwrap();
    wait_until("the room is noticed", seconds(30), || df(&pool.mnt).available > 30 * MIB as u64);
    data::write_file(&pool.path("later"), 6, 25 * MIB);
    pool.remount();
    check(&pool);
    data::check_file(&pool.path("later"), 6, 25 * MIB);
}

fn allocated_room_waits_while_others_fill_the_pool(mut pool: Pool) {
    const BLOCK: usize = 16 * KIB;
    let len = df(&pool.mnt).available as usize / 4 / BLOCK * BLOCK;
    let names = ["in order", "scattered", "mapped"];
    for (name, mode) in
        names.into_iter().zip([FallocateFlags::KEEP_SIZE, FallocateFlags::empty(), FallocateFlags::ZERO_RANGE])
    {
        fallocate(open(&pool.path(name)), mode, 0, len as u64).unwrap();
    }
    assert_eq!(fallocate(open(&pool.path("more")), FallocateFlags::empty(), 0, 2 * len as u64), Err(Errno::NOSPC));
    pool.sync();
    pool.crash();
    pool.mount_with(&["-o", "spare_delay=0"]);
    let filled = fill(&pool.path("other"), 1);
    assert!(filled < len + len / 10, "{filled} bytes fitted beside three times {len}");
    let (bytes, [in_order, scattered, mapped]) = (data::bytes(2, len), names.map(|name| open(&pool.path(name))));
    // What is held already needs no more room.
    fallocate(&scattered, FallocateFlags::empty(), 0, len as u64).unwrap();
    // Each repeats the end of the last, as a log that is written in whole blocks does.
    for offset in (0..len).step_by(100_001) {
        let start = offset - offset % 512;
        in_order.write_all_at(&bytes[start..len.min(offset + 100_001)], start as u64).unwrap();
    }
    let mut offsets: Vec<_> = (0..len).step_by(BLOCK).collect();
    Rng::with_seed(3).shuffle(&mut offsets);
    for (count, offset) in offsets.into_iter().enumerate() {
        scattered.write_all_at(&bytes[offset..][..BLOCK], offset as u64).unwrap();
        if count % 100 == 0 {
            scattered.sync_all().unwrap();
        }
    }
    let mapping = Mapping::new(&mapped, len).unwrap();
    // The kernel writes this page back twice.
    mapping.write(0, &bytes[..100]);
    mapping.sync().unwrap();
    mapping.write(0, &bytes);
    mapping.sync().unwrap();
    drop((mapping, in_order, scattered, mapped));
    pool.remount();
    names.into_iter().for_each(|name| data::check_file(&pool.path(name), 2, len));
    data::check_file(&pool.path("other"), 1, filled);
}
