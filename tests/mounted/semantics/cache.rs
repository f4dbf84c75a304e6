//! The kernel's page cache beside writes that go round it, and stores that wait in it.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{FallocateFlags, OFlags, fallocate};
use rustix::io::ReadWriteFlags;

use crate::common::data::assert_same;
use crate::common::pool::Pool;
use crate::common::sys::{
    Mapping, copy_range, data_ranges, open, open_as, open_with, read_sparsely, with_own_descriptors,
};
use crate::common::wait::{seconds, wait_until};
use crate::common::{KIB, MIB, aio};

/// Runs `work` while another thread repeats `noise`.
fn beside(mut noise: impl FnMut() + Send, work: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        let working = scope.spawn(work);
        while !working.is_finished() {
            noise();
        }
    });
}

fn read_from_the_pool(pool: &Pool, name: &str, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    open_with(&pool.path(name), OFlags::DIRECT).read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

#[test]
fn a_reader_never_keeps_what_an_asynchronous_direct_write_has_replaced() {
    const LEN: usize = 256 * KIB;
    let pool = Pool::mounted(3);
    for (name, access) in [("creator", OFlags::WRONLY), ("other", OFlags::RDWR)] {
        let direct = open_as(&pool.path(name), access | OFlags::CREATE | OFlags::DIRECT).unwrap();
        direct.set_len(LEN as u64).unwrap();
        let cached = File::open(pool.path(name)).unwrap();
        let read = || {
            let mut bytes = vec![0; LEN];
            cached.read_exact_at(&mut bytes, 0).unwrap();
            bytes
        };
        beside(
            || drop(read()),
            || {
                for round in 1..=200 {
                    assert_eq!(aio::write(&direct, &vec![round; LEN], 0, ReadWriteFlags::empty()).unwrap(), LEN);
                    assert_same(&read(), &vec![round; LEN], name);
                }
            },
        );
    }
}

#[test]
fn a_files_creator_replaces_what_others_have_cached_or_stored() {
    let pool = Pool::mounted(3);
    let (creator, other) = (File::create(pool.path("file")).unwrap(), open(&pool.path("file")));
    other.write_all_at(&[b'A'; 4096], 0).unwrap();
    creator.write_all_at(&[b'B'; 4096], 0).unwrap();
    assert_eq!(fs::read(pool.path("file")).unwrap(), [b'B'; 4096]);
    let mapping = Mapping::new(&other, 4096).unwrap();
    mapping.write(3, b"m");
    creator.write_all_at(b"CC", 0).unwrap();
    assert_eq!(mapping.read(0, 5), b"CCBmB");
    creator.sync_all().unwrap();
    assert_eq!(read_from_the_pool(&pool, "file", 5), b"CCBmB");
}

#[test]
fn a_files_creator_and_a_mapping_share_a_page_and_neither_loses_a_byte() {
    let pool = Pool::mounted(3);
    let creator = File::create(pool.path("file")).unwrap();
    creator.set_len(4096).unwrap();
    let (other, ended) = (open(&pool.path("file")), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mapping, mut stored) = (Mapping::new(&other, 4096).unwrap(), 0u64);
            while !ended.load(SeqCst) {
                assert_eq!(mapping.read(100, 8), stored.to_ne_bytes(), "a store was lost");
                stored += 1;
                mapping.write(100, &stored.to_ne_bytes());
            }
        });
        let lost = (1..1000u64).find(|written| {
            let mut found = [0; 8];
            let done =
                creator.write_all_at(&written.to_ne_bytes(), 0).and_then(|()| other.read_exact_at(&mut found, 0));
            done.is_err() || found != written.to_ne_bytes()
        });
        ended.store(true, SeqCst);
        assert_eq!(lost, None, "a write was lost");
    });
}

#[test]
fn stores_into_holes_are_found_and_copied() {
    let pool = Pool::mounted(3);
    let punch = |file: &File, offset, len| {
        fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, len).unwrap()
    };
    // The ways in which a page of a hole gets into the cache.
    let preparations: [&dyn Fn(&str); 4] = [
        &|_| {},
        &|name| drop(fs::read(pool.path(name)).unwrap()),
        &|name| fallocate(open(&pool.path(name)), FallocateFlags::empty(), 0, 4096).unwrap(),
        &|name| {
            let file = open(&pool.path(name));
            file.write_all_at(&[1; 4096], 8192).unwrap();
            punch(&file, 8192, 100);
            punch(&file, 8292, 3996);
        },
    ];
    for (number, prepare) in preparations.into_iter().enumerate() {
        let name = &number.to_string();
        open(&pool.path(name)).set_len(MIB as u64).unwrap();
        prepare(name);
        let reader = File::open(pool.path(name)).unwrap();
        assert_eq!(read_sparsely(&reader), vec![0; MIB]);
        let (mapping, mut expected) = (Mapping::new(&open(&pool.path(name)), MIB).unwrap(), vec![0; MIB]);
        // Into the first hole, at the start of one, in the middle of one, and at the end of the file.
        for offset in [8192, 12_288, 500_000, MIB - 5] {
            mapping.write(offset, b"hello");
            expected[offset..][..5].copy_from_slice(b"hello");
            assert_same(&read_sparsely(&reader), &expected, name);
        }
        mapping.write(300_000, b"again");
        expected[300_000..][..5].copy_from_slice(b"again");
        assert_eq!(copy_range((&reader, 0), (&File::create(pool.path("copy")).unwrap(), 0), MIB), Ok(MIB));
        assert_same(&fs::read(pool.path("copy")).unwrap(), &expected, name);
        drop(mapping);
        let pages = [(8192, 16_384), (299_008, 303_104), (499_712, 503_808), (MIB as u64 - 4096, MIB as u64)];
        wait_until("the holes show again", seconds(10), || data_ranges(&reader) == pages);
    }
}

#[test]
fn a_time_set_after_a_store_stays_until_the_next_store() {
    let pool = Pool::mounted(3);
    let file = open(&pool.path("file"));
    file.write_all_at(&vec![1; MIB], 0).unwrap();
    let mtime_once_synced = || file.sync_all().and_then(|()| file.metadata()).unwrap().mtime();
    for round in 1..=20 {
        let mapping = Mapping::new(&file, MIB).unwrap();
        mapping.write(0, &vec![round; MIB]);
        // Unmapping starts the write-back, and on some kernels does not wait for it.
        let mapping = (round % 2 == 0).then_some(mapping);
        file.set_modified(UNIX_EPOCH + Duration::from_secs(1000)).unwrap();
        assert_eq!(mtime_once_synced(), 1000, "round {round}");
        assert_same(&read_from_the_pool(&pool, "file", MIB), &vec![round; MIB], "the stores");
        mapping.unwrap_or_else(|| Mapping::new(&file, MIB).unwrap()).write(70_000, b"later");
        assert!(mtime_once_synced() > 1000, "round {round}");
    }
}

#[test]
fn looking_for_holes_leaves_the_time_to_the_program_that_stores() {
    let pool = Pool::mounted(3);
    let (mnt, long_ago) = (&pool.mnt, UNIX_EPOCH + Duration::from_secs(1000));
    let store_and_seek = |name: &str| {
        let file = open(&mnt.join(name));
        file.set_len(MIB as u64).and_then(|()| file.set_modified(long_ago)).unwrap();
        let (mapping, reader) = (Mapping::new(&file, MIB).unwrap(), File::open(mnt.join(name)).unwrap());
        let modified = || reader.metadata().unwrap().modified().unwrap();
        drop(file);
        mapping.write(5000, b"x");
        let before = modified();
        assert_eq!(read_sparsely(&reader)[5000], b'x');
        assert_eq!(modified(), before);
        if name == "synced" {
            mapping.sync().unwrap();
            assert!(modified() > long_ago);
        }
        drop(mapping);
        wait_until("the store has moved the time", seconds(10), || modified() > long_ago);
    };
    // SAFETY: the closure takes in only a path and a time, and closes the files that it opens.
    unsafe { with_own_descriptors(|| ["synced", "closed"].into_iter().for_each(store_and_seek)) };
}
