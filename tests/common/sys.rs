//! System calls that the standard library does not offer.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::ptr::null_mut;

use rustix::fs::{AtFlags, CWD, Mode, OFlags, SeekFrom, seek};
use rustix::io::Errno;

/// The errno of a call that must fail.
#[track_caller]
pub fn errno<T>(result: Result<T, impl Into<io::Error>>) -> Errno {
    let Err(error) = result else { panic!("the call succeeded") };
    Errno::from_io_error(&error.into()).unwrap()
}

pub fn open_as(path: &Path, flags: OFlags) -> rustix::io::Result<File> {
    Ok(rustix::fs::open(path, flags | OFlags::CLOEXEC, Mode::from(0o644))?.into())
}

/// Opens for reading and writing, and creates the file if it must.
#[track_caller]
pub fn open_with(path: &Path, flags: OFlags) -> File {
    open_as(path, flags | OFlags::RDWR | OFlags::CREATE).unwrap()
}

#[track_caller]
pub fn open(path: &Path) -> File {
    open_with(path, OFlags::empty())
}

pub fn tmpfile(dir: &Path) -> rustix::io::Result<File> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    Ok(rustix::fs::open(dir, flags, Mode::from(0o700))?.into())
}

/// Gives an open file a name.
pub fn link_open_file(file: &File, name: &Path) -> rustix::io::Result<()> {
    let source = format!("/proc/self/fd/{}", file.as_raw_fd());
    rustix::fs::linkat(CWD, source, CWD, name, AtFlags::SYMLINK_FOLLOW)
}

/// `copy_file_range` until all is copied or the source ends.
pub fn copy_range(from: (&File, u64), to: (&File, u64), len: usize) -> rustix::io::Result<usize> {
    let ((source, mut read_at), (target, mut write_at), mut done) = (from, to, 0);
    loop {
        let offsets = (Some(&mut read_at), Some(&mut write_at));
        match rustix::fs::copy_file_range(source, offsets.0, target, offsets.1, len - done)? {
            count if count == 0 || done + count == len => return Ok(done + count),
            count => done += count,
        }
    }
}

/// The ranges that hold data, by `SEEK_DATA` and `SEEK_HOLE`.
pub fn data_ranges(file: &File) -> Vec<(u64, u64)> {
    let mut ranges: Vec<(u64, u64)> = Vec::new();
    loop {
        match seek(file, SeekFrom::Data(ranges.last().map_or(0, |range| range.1))) {
            Err(Errno::NXIO) => return ranges,
            start => ranges.push((start.unwrap(), seek(file, SeekFrom::Hole(start.unwrap())).unwrap())),
        }
    }
}

/// Reads as `tar -S` does: nothing if the file has no blocks, and else what `SEEK_DATA` finds.
pub fn read_sparsely(file: &File) -> Vec<u8> {
    let stat = file.metadata().unwrap();
    let mut bytes = vec![0; stat.len() as usize];
    for (start, end) in if stat.blocks() > 0 { data_ranges(file) } else { Vec::new() } {
        file.read_exact_at(&mut bytes[start as usize..end as usize], start).unwrap();
    }
    bytes
}

/// Writes a file's dirty pages to the daemon and drops its cached ones, so that reads reach it.
#[track_caller]
pub fn drop_cache(file: &File) {
    file.sync_data().unwrap();
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
}

/// Runs `work` on a thread with a descriptor table of its own, so that no child of another test inherits its files.
///
/// A child closes its copies when it calls exec, and closing a writable file writes back the stores into its mappings.
///
/// # Safety
///
/// `work` must not use or drop a descriptor that was opened outside it, nor let one of its own out.
pub unsafe fn with_own_descriptors(work: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // SAFETY: this closes only the new thread's copies, and the caller promises that `work` needs none of them.
            let result = unsafe { libc::syscall(libc::SYS_close_range, 3u32, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
            assert_eq!(result, 0, "close_range: {}", io::Error::last_os_error());
            work();
        });
    });
}

/// What `df` shows, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Df {
    pub size: u64,
    pub used: u64,
    pub available: u64,
}

#[track_caller]
pub fn df(path: &Path) -> Df {
    let stat = rustix::fs::statvfs(path).unwrap();
    Df {
        size: stat.f_blocks * stat.f_frsize,
        used: (stat.f_blocks - stat.f_bfree) * stat.f_frsize,
        available: stat.f_bavail * stat.f_frsize,
    }
}

/// A shared, writable mapping of a file's first bytes. Nobody may shorten the file meanwhile.
pub struct Mapping {
    start: *mut u8,
    len: usize,
}

impl Mapping {
    pub fn new(file: &File, len: usize) -> io::Result<Mapping> {
        let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: the kernel picks the address, so no existing memory is affected.
        match unsafe { libc::mmap(null_mut(), len, access, libc::MAP_SHARED, fd, 0) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            start => Ok(Mapping { start: start.cast(), len }),
        }
    }

    pub fn write(&self, offset: usize, bytes: &[u8]) {
        assert!(offset + bytes.len() <= self.len);
        // SAFETY: the range lies in the mapping, to which no reference exists.
        unsafe { self.start.add(offset).copy_from(bytes.as_ptr(), bytes.len()) };
    }

    pub fn read(&self, offset: usize, len: usize) -> Vec<u8> {
        assert!(offset + len <= self.len);
        let mut bytes = vec![0; len];
        // SAFETY: the range lies in the mapping, and `bytes` is as long.
        unsafe { self.start.add(offset).copy_to(bytes.as_mut_ptr(), len) };
        bytes
    }

    pub fn sync(&self) -> io::Result<()> {
        // SAFETY: this is the range that `mmap` gave.
        match unsafe { libc::msync(self.start.cast(), self.len, libc::MS_SYNC) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that `mmap` gave, and nothing points into it.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}

pub const ACCESS_ACL: &str = "system.posix_acl_access";
pub const DEFAULT_ACL: &str = "system.posix_acl_default";

/// An ACL as Linux stores it: the owner's, group's and others' bits of `mode`, one named user, a mask.
pub fn acl(mode: u16, (uid, user_bits): (u32, u16), mask: u16) -> Vec<u8> {
    let entries = [
        (0x01u16, mode >> 6 & 7, u32::MAX),
        (0x02, user_bits, uid),
        (0x04, mode >> 3 & 7, u32::MAX),
        (0x10, mask, u32::MAX),
        (0x20, mode & 7, u32::MAX),
    ];
    let mut bytes = 2u32.to_le_bytes().to_vec();
    for (tag, bits, id) in entries {
        bytes.extend([&tag.to_le_bytes()[..], &bits.to_le_bytes(), &id.to_le_bytes()].concat());
    }
    bytes
}
