//! A pool that its own files fill: in bytes, in inodes or with names.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use crate::bed::Bed;
use crate::common::data::{assert_same, bytes, check_file};
use crate::common::pool::Pool;
use crate::common::sys::df;
use crate::common::wait::{seconds, wait_until};
use crate::common::{KIB, MIB};
use crate::disk::Format;

pub fn try_write(path: &Path, seed: u64, len: usize, fsync: bool) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(&bytes(seed, len))?;
    if fsync { file.sync_all() } else { Ok(()) }
}

/// Writes files until ENOSPC. Returns those that fitted; the seed of each is its index.
#[track_caller]
pub fn fill_with_files(pool: &Pool, file_bytes: usize, fsync: bool) -> Vec<PathBuf> {
    fill_and_watch(pool, file_bytes, fsync, || ())
}

#[track_caller]
fn fill_and_watch(pool: &Pool, file_bytes: usize, fsync: bool, mut after_each: impl FnMut()) -> Vec<PathBuf> {
    let mut files = Vec::new();
    loop {
        let path = pool.path(format!("filler-{}", files.len()));
        let written = try_write(&path, files.len() as u64, file_bytes, fsync);
        after_each();
        match written {
            Ok(()) => files.push(path),
            Err(error) if error.kind() == ErrorKind::StorageFull => return files,
            Err(error) => panic!("{path:?}: {error}"),
        }
    }
}

/// `df` must come to offer this much, and then it must fit.
#[track_caller]
fn wait_for_room(pool: &Pool, len: usize) {
    wait_until("df shows the room", seconds(30), || df(&pool.mnt).available > len as u64);
    try_write(&pool.path("again"), 1, len, true).unwrap();
    check_file(&pool.path("again"), 1, len);
}

/// XFS frees a deleted file's blocks only some time after the call has returned.
#[test]
fn a_nearly_full_pool_on_xfs_takes_overwrites() {
    const PIECE: usize = 64 * KIB;
    let mut bed = Bed::sharing(4, 300 * MIB, Format::Xfs);
    bed.unmount();
    bed.disk.iter().for_each(|disk| disk.occupy_all_but(64 * MIB));
    bed.mount();
    let mut content = bytes(1, (df(&bed.mnt).available as usize - 30 * MIB).next_multiple_of(PIECE));
    let file = File::create(bed.path("image")).unwrap();
    file.write_all_at(&content, 0).unwrap();
    file.sync_all().unwrap();
    let free = df(&bed.mnt).available as usize;
    assert!((20 * MIB..40 * MIB).contains(&free) && content.len() > 2 * free, "{free} free, {} used", content.len());

    let mut rng = Rng::with_seed(2);
    for count in 0..1500 {
        let at = rng.usize(..content.len() / PIECE) * PIECE;
        rng.fill(&mut content[at..at + PIECE]);
        let written = file.write_all_at(&content[at..at + PIECE], at as u64);
        let synced = written.and_then(|()| if count % 10 == 9 { file.sync_data() } else { Ok(()) });
        synced.unwrap_or_else(|error| panic!("overwrite {count}: {error}, with {:?}", df(&bed.mnt)));
    }
    drop(file);
    bed.remount();
    assert_same(&fs::read(bed.path("image")).unwrap(), &content, "the image");
    assert_eq!(bed.wait_until_whole()["can_lose"], 1);
}

#[test]
fn a_pool_whose_disks_run_out_of_inodes_mounts_and_gives_room_back() {
    const FILE_BYTES: usize = 300 * KIB;
    let mut bed = Bed::sharing(4, 128 * MIB, Format::Ext4WithInodes(64));
    let offered = df(&bed.mnt).available;
    let (backing, mut fewest_inodes) = (|| rustix::fs::statvfs(&bed.disk[0].inside).unwrap(), u64::MAX);
    // Stripes are merged in the background, which may free inodes just after the last write.
    let files = fill_and_watch(&bed, FILE_BYTES, true, || fewest_inodes = fewest_inodes.min(backing().f_ffree));
    assert!(fewest_inodes < 24, "writes were refused with {fewest_inodes} inodes free");
    assert!(backing().f_bavail > backing().f_blocks / 3, "bytes ran out before inodes");
    let (written, left) = ((files.len() * FILE_BYTES) as u64, df(&bed.mnt).available);
    assert!(written > offered / 2 && left < 2 * MIB as u64, "{offered} offered, {written} written, {left} left");

    bed.remount();
    assert_eq!(bed.status()["writable"], true);
    files.iter().step_by(2).for_each(|file| fs::remove_file(file).unwrap());
    wait_for_room(&bed, written as usize / 4);
    for (seed, file) in files.iter().enumerate().skip(1).step_by(2) {
        check_file(file, seed as u64, FILE_BYTES);
    }
    bed.assert_no_disk_was_taken_out();
    assert_eq!(bed.wait_until_whole()["can_lose"], 1);
}

#[test]
fn deleting_gives_back_the_room_that_names_ate() {
    const FILE_BYTES: usize = 64 * KIB;
    let mut pool = Pool::blank_on_tmpfs(&[32 * MIB; 4]);
    pool.create(&[]);
    pool.mount();
    let files = fill_with_files(&pool, FILE_BYTES, false);
    // Every stripe stays mostly alive, so only the cleaner can win its room back.
    let in_turn = |turn: usize| files.iter().skip(turn).step_by(5);
    in_turn(0).for_each(|file| fs::remove_file(file).unwrap());
    pool.sync();
    let link = |count: usize| fs::hard_link(&files[1 + count % 4], pool.path(format!("{count:0250}"))).err();
    let (links, error) = (0..200_000).find_map(|count| Some((count, link(count)?))).expect("names take no room");
    assert!(error.kind() == ErrorKind::StorageFull && links > 1000, "{error} after {links} links");

    in_turn(1).chain(in_turn(2)).for_each(|file| File::create(file).map(drop).unwrap());
    wait_for_room(&pool, files.len() / 5 * FILE_BYTES);
    pool.remount();
    for seed in (3..files.len()).step_by(5) {
        check_file(&files[seed], seed as u64, FILE_BYTES);
    }
    assert_eq!(pool.state(), "healthy");
}

#[test]
fn rewriting_one_file_leaks_no_shards() {
    let mut pool = Pool::blank_on_tmpfs(&[16 * MIB; 8]);
    pool.create(&[]);
    pool.mount();
    let (file, content) = (File::create(pool.path("file")).unwrap(), bytes(1, 512 * KIB));
    for count in 0..1500 {
        file.write_all_at(&content, 0).unwrap_or_else(|error| panic!("rewrite {count}: {error}"));
    }
    drop(file);
    pool.sync();
    check_file(&pool.path("file"), 1, content.len());
    fs::remove_file(pool.path("file")).unwrap();
    // With no remount, which would sweep up.
    wait_until("no shard is left", seconds(30), || (0..8).all(|disk| pool.shards(disk).is_empty()));
}
