//! Flags of `open`, files without a name, and locks.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::thread;

use rustix::fs::{FlockOperation, OFlags, flock};
use rustix::io::Errno;

use crate::common::data::{self, assert_same};
use crate::common::pool::Pool;
use crate::common::sys::{df, drop_cache, errno, link_open_file, open, open_with, tmpfile};
use crate::common::wait::{seconds, wait_until};
use crate::common::{KIB, MIB};

crate::on_both_pools!(
    appenders_never_overwrite_each_other,
    synced_writes_and_their_names_survive_a_crash,
    direct_io_agrees_with_cached_io,
    a_file_without_a_name_lives_until_it_is_closed,
    files_without_a_name_are_reclaimed_after_a_crash,
    locks_exclude_other_holders,
);

fn appenders_never_overwrite_each_other(pool: &mut Pool) {
    const RECORD: usize = 1500;
    thread::scope(|scope| {
        for writer in 0..4 {
            let mut file = open_with(&pool.path("log"), OFlags::APPEND);
            scope.spawn(move || (0..200).for_each(|_| file.write_all(&[writer; RECORD]).unwrap()));
        }
    });
    pool.remount();
    let mut records = [0; 4];
    for record in fs::read(pool.path("log")).unwrap().chunks(RECORD) {
        assert_same(record, &[record[0]; RECORD], "a record");
        records[usize::from(record[0])] += 1;
    }
    assert_eq!(records, [200; 4]);
}

fn synced_writes_and_their_names_survive_a_crash(pool: &mut Pool) {
    let flags = [OFlags::SYNC, OFlags::DSYNC, OFlags::SYNC | OFlags::DIRECT, OFlags::empty()];
    for (seed, flags) in (0..).zip(flags) {
        let path = pool.path(format!("dir{seed}/file"));
        fs::create_dir(path.parent().unwrap()).unwrap();
        let mut file = open_with(&path, flags);
        file.write_all(&data::bytes(seed, 64 * KIB)).unwrap();
        if flags.is_empty() {
            file.sync_all().unwrap();
        }
        pool.crash();
        drop(file);
        pool.mount();
        data::check_file(&path, seed, 64 * KIB);
    }
}

fn direct_io_agrees_with_cached_io(pool: &mut Pool) {
    let mut expected = data::bytes(1, 3 * MIB);
    let (direct, cached) = (open_with(&pool.path("file"), OFlags::DIRECT), open(&pool.path("file")));
    direct.write_all_at(&expected, 0).unwrap();
    let mut found = vec![0; expected.len()];
    // Unlike ext4, plyfs asks for no alignment.
    for (seed, writer, reader) in [(2, &cached, &direct), (3, &direct, &cached), (4, &direct, &cached)] {
        let (offset, bytes) = (seed * 1001, data::bytes(seed as u64, 70_001));
        writer.write_all_at(&bytes, offset as u64).unwrap();
        expected[offset..][..bytes.len()].copy_from_slice(&bytes);
        reader.read_exact_at(&mut found, 0).unwrap();
        assert_same(&found, &expected, "through the other descriptor");
    }
}

/// One unlinked and one from `O_TMPFILE`, each with `data::bytes(5, 2 * MIB)`, synced.
fn nameless_files(pool: &Pool) -> [File; 2] {
    let files = [open(&pool.path("unlinked")), tmpfile(&pool.mnt).unwrap()];
    fs::remove_file(pool.path("unlinked")).unwrap();
    for file in &files {
        file.write_all_at(&data::bytes(5, 2 * MIB), 0).unwrap();
        drop_cache(file);
    }
    pool.sync();
    assert_eq!(fs::read_dir(&pool.mnt).unwrap().count(), 0);
    assert!(df(&pool.mnt).used >= 4 * MIB as u64);
    files
}

fn wait_until_empty(pool: &Pool) {
    wait_until("all space is back", seconds(30), || {
        pool.status()["space"]["used_bytes"] == 0 && pool.shards(0).is_empty()
    });
}

fn a_file_without_a_name_lives_until_it_is_closed(pool: &mut Pool) {
    let [unlinked, temporary] = nameless_files(pool);
    let mut found = vec![0; 2 * MIB];
    unlinked.read_exact_at(&mut found, 0).unwrap();
    assert_same(&found, &data::bytes(5, 2 * MIB), "the unlinked file");
    for file in [&unlinked, &temporary] {
        assert_eq!(file.metadata().unwrap().nlink(), 0);
    }
    assert_eq!(link_open_file(&unlinked, &pool.path("revived")), Err(Errno::NOENT));
    link_open_file(&temporary, &pool.path("named")).unwrap();
    assert_eq!(temporary.metadata().unwrap().nlink(), 1);
    drop((unlinked, temporary));
    wait_until("one file's space is back", seconds(30), || pool.status()["space"]["used_bytes"] == 2 * MIB);
    pool.remount();
    data::check_file(&pool.path("named"), 5, 2 * MIB);
}

fn files_without_a_name_are_reclaimed_after_a_crash(pool: &mut Pool) {
    let files = nameless_files(pool);
    assert!(!pool.shards(0).is_empty());
    pool.crash();
    drop(files);
    pool.mount();
    wait_until_empty(pool);
}

/// A lock that belongs to the open file, so that one process can conflict with itself.
fn lock_range(file: &File, kind: i32, start: i64, len: i64) -> std::io::Result<()> {
    let (l_type, l_whence) = (kind as i16, libc::SEEK_SET as i16);
    let lock = libc::flock { l_type, l_whence, l_start: start, l_len: len, l_pid: 0 };
    // SAFETY: the descriptor is open, and this command only reads a `flock`.
    match unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &lock) } {
        0 => Ok(()),
        _ => Err(std::io::Error::last_os_error()),
    }
}

fn locks_exclude_other_holders(pool: &mut Pool) {
    let first = open(&pool.path("file"));
    fs::hard_link(pool.path("file"), pool.path("link")).unwrap();
    let second = open(&pool.path("link"));
    flock(&first, FlockOperation::LockShared).unwrap();
    assert_eq!(flock(&second, FlockOperation::NonBlockingLockExclusive), Err(Errno::AGAIN));
    flock(&first, FlockOperation::Unlock).unwrap();
    flock(&second, FlockOperation::NonBlockingLockExclusive).unwrap();

    lock_range(&first, libc::F_WRLCK, 0, 100).unwrap();
    assert_eq!(errno(lock_range(&second, libc::F_RDLCK, 99, 1)), Errno::AGAIN);
    lock_range(&second, libc::F_WRLCK, 100, 1).unwrap();
    let process_lock = rustix::fs::fcntl_lock(&second, FlockOperation::NonBlockingLockShared);
    assert_eq!(process_lock, Err(Errno::AGAIN));
    drop(first);
    wait_until("closing has freed the lock", seconds(5), || lock_range(&second, libc::F_WRLCK, 0, 100).is_ok());
}
