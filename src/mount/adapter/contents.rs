//! Opening files and changing their bytes, so that the page cache and the pool always agree.

use std::ops::Range;
use std::sync::Arc;

use fuser::{FileHandle, FopenFlags, ReplyWrite, Request, WriteFlags};

use super::Files;
use super::evict::WHOLE_FILE;
use super::handle::Handle;
use super::translate::{self, errno};
use crate::fs::{self, FsError, Ino, Permission};
use crate::mount::sync;

/// The reply counts bytes in 32 bits.
const MAX_COPY_BYTES: u64 = 1 << 30;

/// One write request.
pub struct Write<'a> {
    pub ino: Ino,
    pub handle: Handle,
    pub offset: u64,
    pub bytes: &'a [u8],
    pub flags: WriteFlags,
    /// The descriptor's as they are now, with `O_DSYNC` if this write must be durable.
    pub open_flags: i32,
}

impl Write<'_> {
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.bytes.len() as u64
    }

    /// `RWF_APPEND` does not show here.
    pub fn appends(&self) -> bool {
        self.open_flags & libc::O_APPEND != 0
    }

    pub fn is_privileged(&self) -> bool {
        !self.flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
    }
}

pub fn written(reply: ReplyWrite, result: fs::Result<u64>) {
    match result {
        Ok(count) => reply.written(count as u32),
        Err(error) => reply.error(errno(error)),
    }
}

impl Files {
    /// A file that is created only to be written gains nothing from the cache, and pays a copy
    /// and more requests for it. See [`Files::write_uncached`] for when it can do without.
    pub fn open_new(&self, ino: Ino, open_flags: i32) -> (FileHandle, FopenFlags) {
        // Through the cache, a long write is made durable once and not piece by piece.
        let durable = self.synchronous || open_flags & libc::O_DSYNC != 0;
        let uncached = open_flags & libc::O_ACCMODE == libc::O_WRONLY && !durable;
        let handle = Handle::new(open_flags, uncached && self.cache.evictions_are_complete());
        if handle.writes {
            self.fs.note_writer_opened(ino);
        }
        self.note_opened(ino);
        self.cache.opened(ino, handle);
        (handle.into(), handle.open_flags())
    }

    /// A snapshot's own mount keeps it in use as a whole, and may end without a release for each of its files.
    fn note_opened(&self, ino: Ino) {
        if self.snapshot.is_none() {
            self.fs.note_opened(ino);
        }
    }

    pub fn note_closed(&self, ino: Ino) {
        if self.snapshot.is_none() {
            self.fs.note_closed(ino);
        }
    }

    pub fn open_directory(&self, request: &Request, dir: Ino, open_flags: i32) -> fs::Result<()> {
        self.commit_for_sync_command(request, open_flags)?;
        self.require(request, dir, Permission::Read).map(|()| self.note_opened(dir))
    }

    /// A failed commit fails the open, which is the only way to tell the command of it.
    fn commit_for_sync_command(&self, request: &Request, open_flags: i32) -> fs::Result<()> {
        let is_wanted = self.watches_for_sync.get() == Some(&true) && sync::command::is_caller(request, open_flags);
        if is_wanted { self.fs.sync() } else { Ok(()) }
    }

    pub fn open(&self, request: &Request, ino: Ino, open_flags: i32) -> fs::Result<(FileHandle, FopenFlags)> {
        self.commit_for_sync_command(request, open_flags)?;
        // It is counted first, so that a restore either spares the file or has changed it before the check.
        let writes = Handle::new(open_flags, false).writes;
        if writes {
            self.fs.note_writer_opened(ino);
        }
        self.note_opened(ino);
        self.open_counted(request, ino, open_flags).inspect_err(|_| {
            self.note_closed(ino);
            if writes {
                self.fs.note_writer_closed(ino);
            }
        })
    }

    fn open_counted(&self, request: &Request, ino: Ino, open_flags: i32) -> fs::Result<(FileHandle, FopenFlags)> {
        let (flags, access) = (self.fs.inode(ino)?.flags, open_flags & libc::O_ACCMODE);
        match access {
            libc::O_RDONLY => {}
            _ if ino.snapshot().is_some() => ino.allow_changes()?,
            _ if open_flags & libc::O_APPEND != 0 => flags.allow_adding()?,
            _ => flags.allow_altering()?,
        }
        self.check_open(request, ino, open_flags)?;
        // That is the only way to refuse a shared mapping, and it keeps refused writes out of the cache.
        let uncached = flags.protect() && access != libc::O_RDONLY && self.cache.evictions_are_complete();
        let handle = Handle::new(open_flags, uncached);
        let mut reply_flags = handle.open_flags();
        // Stores that will be refused are not for a newcomer to see.
        if flags.protect() && self.cache.may_hold_stores(ino) {
            reply_flags.remove(FopenFlags::FOPEN_KEEP_CACHE);
        }
        // Nor are the bytes that a restore has replaced.
        if let Some(before) = self.fs.restore_under_way().filter(|_| ino.snapshot().is_none()) {
            reply_flags.remove(FopenFlags::FOPEN_KEEP_CACHE);
            self.compare_size(ino, before);
        }
        if handle.runs && ino.snapshot().is_none() {
            self.fs.note_program_started(ino);
        }
        self.cache.opened(ino, handle);
        Ok((handle.into(), reply_flags))
    }

    pub fn release(&self, ino: Ino, handle: Handle) {
        if handle.mappable {
            self.date_stores(ino);
        }
        self.cache.released(ino, handle);
        self.note_closed(ino);
        if handle.runs {
            self.fs.note_program_ended(ino);
        }
        if handle.writes {
            self.fs.note_writer_closed(ino);
        }
        if self.stale_sizes.get(ino).is_some() && !self.fs.is_open(ino) {
            self.stale_sizes.forget(ino);
        }
    }

    pub fn write(self: &Arc<Self>, write: &Write, reply: ReplyWrite) {
        let result = if write.flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            self.write_back(write).map(|()| write.bytes.len() as u64).inspect_err(|error| {
                if *error == FsError::Refused(libc::EPERM) {
                    self.evictions.doubt(write.ino, WHOLE_FILE);
                }
            })
        } else if write.handle.uncached {
            return self.write_uncached(write, reply);
        } else {
            // If it must be durable, `fuse_cache_write_iter` follows it with an fsync.
            self.cache.note_cached_write(write.ino);
            // The kernel has put the bytes into its pages already, and leaves them there for mappings to see.
            let result = self.write_through(write);
            if result != Ok(write.bytes.len() as u64) {
                self.evictions.doubt(write.ino, write.range());
            }
            result
        };
        written(reply, result);
    }

    fn write_through(&self, write: &Write) -> fs::Result<u64> {
        if !write.appends() || self.stale_sizes.get(write.ino).is_none() {
            self.check_append(write.ino, write.handle, write.offset)?;
        }
        self.write_in_place_or_at_end(write)
    }

    /// As on ext4, `chattr +a` binds the descriptors that append, and from then on no others are
    /// opened. The kernel's lock on the inode keeps the size and the flags as they are seen here.
    fn check_append(&self, ino: Ino, handle: Handle, offset: u64) -> fs::Result<()> {
        match handle.appends.then(|| self.fs.inode(ino)).transpose()? {
            Some(inode) if offset != inode.size => inode.flags.allow_altering(),
            _ => Ok(()),
        }
    }

    /// `fuse_direct_io` writes back and drops the pages concerned before it sends such a write,
    /// though not in Linux 6.1. Until we have made the write, others can read old bytes into the
    /// cache again, and even store beside them. So if any of it was read, we evict it before we
    /// answer, and keep the write-backs that this brings off the new bytes. That needs an eviction
    /// to be complete. Where it is not, no file is opened uncached.
    fn write_uncached(self: &Arc<Self>, write: &Write, reply: ReplyWrite) {
        let (ino, lock) = (write.ino, self.cache.change_lock(write.ino));
        let mut unanswered = lock.lock();
        let count = match self.write_through(write) {
            Ok(count) => count,
            Err(error) => return reply.error(errno(error)),
        };
        let range = write.offset..write.offset + count;
        *unanswered = range.clone();
        drop(unanswered);
        // No fsync follows on this path.
        let synced = if write.open_flags & libc::O_DSYNC != 0 { self.fs.sync() } else { Ok(()) };
        let result = synced.map(|()| count);
        let answer = move || {
            *lock.lock() = 0..0;
            written(reply, result);
        };
        if !self.cache.was_read(ino, &range) {
            return answer();
        }
        self.evictions.run(move |evictor| {
            evictor.evict(ino, range);
            answer();
        });
    }

    /// Like [`Files::changed`], for a call that changes bytes without a write. After an error the
    /// kernel keeps its pages and the size, though the call may have taken effect.
    pub fn bytes_changed<T>(
        &self,
        ino: Ino,
        range: Range<u64>,
        handle: Option<Handle>,
        call: impl FnOnce() -> fs::Result<T>,
    ) -> fs::Result<T> {
        let (before, result) = (self.fs.inode(ino)?, call());
        let result = match handle {
            Some(handle) if handle.synchronous => result.and_then(|value| self.fs.sync().map(|()| value)),
            _ => self.changed(result),
        };
        // Any effect shows in the time of change.
        if matches!(result, Err(FsError::Storage(_))) && self.fs.inode(ino) != Ok(before) {
            self.evictions.expire_attributes(ino);
            self.evictions.doubt(ino, range);
        }
        result
    }

    pub fn allocate(&self, request: &Request, to: (Ino, Handle), offset: u64, len: u64, mode: i32) -> fs::Result<()> {
        let ((ino, handle), how) = (to, translate::allocation(mode)?);
        let zeroed = offset..offset.saturating_add(if how.zero { len } else { 0 });
        if how.zero {
            self.cache.note_hole(ino, zeroed.clone());
        }
        let privileged = self.keeps_setuid(request, ino)?;
        self.bytes_changed(ino, zeroed, Some(handle), || self.fs.allocate_range(ino, offset, len, how, privileged))
    }

    /// `__fuse_copy_file_range` has written back the stores into both files.
    pub fn copy(
        &self,
        request: &Request,
        from: (Ino, u64),
        to: (Ino, u64),
        handle: Handle,
        len: u64,
    ) -> fs::Result<u64> {
        self.check_append(to.0, handle, to.1)?;
        let (len, privileged) = (len.min(MAX_COPY_BYTES), self.keeps_setuid(request, to.0)?);
        let share = || self.fs.share_range(from, to, len, privileged);
        self.bytes_changed(to.0, to.1..to.1.saturating_add(len), Some(handle), share)
    }
}
