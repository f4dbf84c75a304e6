//! Holes, shared extents and mappings.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

use crate::common::data::{self, assert_same};
use crate::common::pool::Pool;
use crate::common::sys::{Mapping, copy_range, data_ranges, df, drop_cache, errno, open};
use crate::common::tree::allocated_bytes;
use crate::common::{KIB, MIB};

crate::on_both_pools!(
    holes_cost_nothing_and_can_be_found,
    holes_are_told_in_whole_blocks,
    punching_and_zeroing_make_holes,
    a_file_may_reach_one_pebibyte,
    copy_file_range_shares_what_it_copies,
    shared_mappings_agree_with_reads_and_writes,
    a_reader_never_keeps_what_a_new_files_writer_has_replaced,
);

const M: u64 = MIB as u64;

fn stored_bytes(file: &File) -> u64 {
    file.metadata().unwrap().blocks() * 512
}

fn read_at(file: &File, offset: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![1; len];
    file.read_exact_at(&mut bytes, offset).unwrap();
    bytes
}

fn holes_cost_nothing_and_can_be_found(pool: &mut Pool) {
    const FAR: u64 = 1 << 40;
    let mut file = open(&pool.path("sparse"));
    file.write_all_at(&[7; 8192], M).unwrap();
    file.write_all_at(&[8; 4096], FAR).unwrap();
    file.set_len(2 * FAR).unwrap();
    for _ in 0..2 {
        assert_eq!(data_ranges(&file), [(M, M + 8192), (FAR, FAR + 4096)]);
        assert_eq!(stored_bytes(&file), 12_288);
        assert_eq!(seek(&file, SeekFrom::Hole(5)), Ok(5));
        assert_eq!(seek(&file, SeekFrom::Hole(2 * FAR)), Err(Errno::NXIO));
        assert_eq!(read_at(&file, FAR - 2, 4), [0, 0, 8, 8]);
        drop(file);
        pool.remount();
        file = open(&pool.path("sparse"));
    }
    assert!(df(&pool.mnt).used < M);
}

fn holes_are_told_in_whole_blocks(pool: &mut Pool) {
    let file = open(&pool.path("file"));
    // More extents than the daemon looks at in one go.
    for offset in (10..6000).step_by(5).chain([8192, 20_000, 40_000]) {
        file.write_all_at(b"x", offset).unwrap();
    }
    assert_eq!(data_ranges(&file), [(0, 12_288), (16_384, 20_480), (36_864, 40_001)]);
    assert_eq!(seek(&file, SeekFrom::Data(20_100)), Ok(20_100));
    assert_eq!(seek(&file, SeekFrom::Hole(20_100)), Ok(20_480));
    assert_eq!(seek(&file, SeekFrom::Data(40_001)), Err(Errno::NXIO));
}

fn punching_and_zeroing_make_holes(pool: &mut Pool) {
    let mut expected = data::bytes(1, 3 * MIB);
    fs::write(pool.path("file"), &expected).unwrap();
    pool.sync();
    let mut file = open(&pool.path("file"));
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    fallocate(&file, punch, M, M).unwrap();
    fallocate(&file, punch, 9 * M, M).unwrap();
    fallocate(&file, FallocateFlags::ZERO_RANGE, 3 * M - 4096, 8192).unwrap();
    expected[MIB..2 * MIB].fill(0);
    expected.truncate(3 * MIB - 4096);
    expected.extend([0; 8192]);
    for _ in 0..2 {
        assert_eq!(data_ranges(&file), [(0, M), (2 * M, 3 * M - 4096)]);
        // What was zeroed stays allocated.
        assert_eq!(stored_bytes(&file), 2 * M + 4096);
        assert_same(&fs::read(pool.path("file")).unwrap(), &expected, "the file");
        drop(file);
        pool.remount();
        file = open(&pool.path("file"));
    }
    for mode in [FallocateFlags::COLLAPSE_RANGE, FallocateFlags::INSERT_RANGE] {
        assert_eq!(fallocate(&file, mode, 0, 4096), Err(Errno::NOTSUP));
    }
}

fn a_file_may_reach_one_pebibyte(pool: &mut Pool) {
    const LIMIT: u64 = 1 << 50;
    let file = open(&pool.path("file"));
    file.write_all_at(b"end", LIMIT - 3).unwrap();
    assert_eq!(errno(file.write_all_at(b"x", LIMIT)), Errno::FBIG);
    assert_eq!(errno(file.set_len(LIMIT + 1)), Errno::FBIG);
    assert_eq!(fallocate(&file, FallocateFlags::empty(), LIMIT, 1), Err(Errno::FBIG));
    drop(file);
    pool.remount();
    let file = open(&pool.path("file"));
    assert_eq!(file.metadata().unwrap().len(), LIMIT);
    assert_eq!(read_at(&file, LIMIT - 4, 4), b"\0end");
}

fn copy_file_range_shares_what_it_copies(pool: &mut Pool) {
    const LEN: usize = 8 * MIB + 5;
    data::write_file(&pool.path("original"), 2, LEN);
    pool.sync();
    let on_disks = |pool: &Pool| pool.disks.iter().map(|disk| allocated_bytes(disk)).sum::<u64>();
    let (used, raw) = (df(&pool.mnt).used, on_disks(pool));
    {
        let original = open(&pool.path("original"));
        for copy in 0..10 {
            let copy = open(&pool.path(copy.to_string()));
            assert_eq!(copy_range((&original, 0), (&copy, 0), 2 * LEN), Ok(LEN));
        }
        // Offsets need no alignment.
        let part = open(&pool.path("part"));
        assert_eq!(copy_range((&original, 777), (&part, 3), MIB), Ok(MIB));
    }
    pool.sync();
    assert_eq!(df(&pool.mnt).used, used);
    assert!(on_disks(pool) < raw + 2 * M, "{} bytes, from {raw}", on_disks(pool));
    open(&pool.path("0")).write_all_at(b"only here", 5000).unwrap();
    fs::remove_file(pool.path("original")).unwrap();
    pool.remount();
    data::check_file(&pool.path("9"), 2, LEN);
    let mut expected = data::bytes(2, LEN);
    let part = [&[0; 3], &expected[777..][..MIB]].concat();
    assert_same(&fs::read(pool.path("part")).unwrap(), &part, "the part");
    expected[5000..5009].copy_from_slice(b"only here");
    assert_same(&fs::read(pool.path("0")).unwrap(), &expected, "the changed copy");
}

fn shared_mappings_agree_with_reads_and_writes(pool: &mut Pool) {
    const LEN: usize = 300 * KIB + 1;
    let mut expected = data::bytes(3, LEN);
    {
        let file = open(&pool.path("file"));
        file.set_len(LEN as u64).unwrap();
        let [first, second] = [(); 2].map(|()| Mapping::new(&open(&pool.path("file")), LEN).unwrap());
        first.write(0, &expected);
        assert_same(&second.read(0, LEN), &expected, "the other mapping");
        assert_same(&read_at(&file, 0, LEN), &expected, "a read");
        file.write_all_at(b"written", 4093).unwrap();
        expected[4093..4100].copy_from_slice(b"written");
        assert_eq!(first.read(4093, 7), b"written");
        first.sync().unwrap();
    }
    pool.crash();
    pool.mount();
    let file = open(&pool.path("file"));
    assert_same(&read_at(&file, 0, LEN), &expected, "after msync and a crash");
    drop_cache(&file);
    // Neither synced nor open any more when it is written to.
    let mapping = Mapping::new(&file, LEN).unwrap();
    drop(file);
    mapping.write(LEN - 1, b"!");
    expected[LEN - 1] = b'!';
    drop(mapping);
    pool.remount();
    assert_same(&fs::read(pool.path("file")).unwrap(), &expected, "after munmap");
}

/// Such a writer goes round the page cache, while another thread keeps filling it.
fn a_reader_never_keeps_what_a_new_files_writer_has_replaced(pool: &mut Pool) {
    let writer = File::create(pool.path("new")).unwrap();
    let reader = File::open(pool.path("new")).unwrap();
    std::thread::scope(|scope| {
        let writing = scope.spawn(|| {
            for number in 0..2000u64 {
                // An overwrite, and an append to the same page.
                for offset in [0, number * 8] {
                    let mut read = [0; 8];
                    writer.write_all_at(&number.to_le_bytes(), offset).unwrap();
                    reader.read_exact_at(&mut read, offset).unwrap();
                    assert_eq!(u64::from_le_bytes(read), number);
                }
            }
        });
        while !writing.is_finished() {
            reader.read_at(&mut [0; 16 * KIB], 0).unwrap();
        }
    });
}
