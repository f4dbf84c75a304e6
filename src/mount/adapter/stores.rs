//! Stores into shared mappings, which reach us late, and the calls that must not overtake them.

use std::sync::Arc;
use std::time::SystemTime;

use fuser::ReplyLseek;

use super::Files;
use super::contents::Write;
use super::evict::{Evictor, WHOLE_FILE};
use super::translate::errno;
use crate::fs::{self, Changes, FsError, Ino};

fn found(reply: ReplyLseek, result: fs::Result<u64>) {
    match result {
        Ok(offset) => reply.offset(offset as i64),
        Err(error) => reply.error(errno(error)),
    }
}

impl Files {
    pub fn write_back(&self, write: &Write) -> fs::Result<()> {
        let (ino, range, lock) = (write.ino, write.range(), self.cache.change_lock(write.ino));
        let newer = lock.lock();
        let overdue = self.cache.is_overdue(ino, &range);
        if !overdue {
            let flags = self.fs.inode(ino)?.flags;
            if write.handle.appends { flags.allow_altering() } else { flags.allow_adding() }?;
        }
        let keep_time = overdue || self.cache.defers_dating(ino);
        let inside = |offset: u64| offset.clamp(range.start, range.end);
        [range.start..inside(newer.start), inside(newer.end)..range.end].into_iter().try_for_each(|part| {
            let bytes = &write.bytes[(part.start - range.start) as usize..(part.end - range.start) as usize];
            self.fs.write_back(ino, part.start, bytes, keep_time)
        })
    }

    /// Sets the time for the stores that a seek has fetched. Call it where they would else have come.
    pub fn date_stores(&self, ino: Ino) {
        let lock = self.cache.change_lock(ino);
        let _no_change = lock.lock();
        if self.cache.take_undated(ino) {
            let dated = Changes { modified: Some(SystemTime::now().into()), ..Changes::default() };
            // If the pool takes no change now, the caller will hear of that otherwise.
            let _ = self.fs.set_attributes(ino, &dated);
            self.evictions.expire_attributes(ino);
        }
    }

    /// Makes a change that must come after all stores so far, and passes its result to `answer`.
    pub fn after_stores<T>(
        self: &Arc<Self>,
        ino: Ino,
        change: impl FnOnce(&Files) -> fs::Result<T> + Send + 'static,
        answer: impl FnOnce(&Files, fs::Result<T>) + Send + 'static,
    ) {
        if !self.cache.may_hold_stores(ino) {
            return answer(self, self.changed(change(self)));
        }
        let files = self.clone();
        self.evictions.run(move |evictor| {
            files.cache.start_afresh(ino);
            evictor.evict(ino, WHOLE_FILE);
            files.date_stores(ino);
            let lock = files.cache.change_lock(ino);
            let no_write_back = lock.lock();
            let took_stores = files.fs.inode(ino).is_ok_and(|inode| !inode.flags.protect());
            let result = change(&files);
            if took_stores && result.is_ok() {
                files.cache.expect_overdue(ino);
            }
            drop(no_write_back);
            answer(&files, files.changed(result));
        });
    }

    /// `fuse_lseek` writes nothing back, so what we take for a hole may have been stored into.
    pub fn seek(self: &Arc<Self>, ino: Ino, offset: u64, whence: i32, reply: ReplyLseek) {
        let to_data = match whence {
            libc::SEEK_DATA => true,
            libc::SEEK_HOLE => false,
            _ => return found(reply, Err(FsError::Refused(libc::EINVAL))),
        };
        if !self.cache.may_hold_stores_in_holes(ino) {
            found(reply, if to_data { self.fs.next_data(ino, offset) } else { self.fs.next_hole(ino, offset) });
        } else if self.cache.evictions_are_complete() {
            let (files, seek) = (self.clone(), if to_data { Files::true_data } else { Files::true_hole });
            self.evictions.run(move |evictor| found(reply, seek(&files, evictor, ino, offset)));
        } else {
            // To call it all data is always safe.
            let size = self.fs.inode(ino).map(|inode| inode.size);
            let inside =
                size.and_then(|size| if offset < size { Ok(size) } else { Err(FsError::Refused(libc::ENXIO)) });
            found(reply, inside.map(|size| if to_data { offset } else { size }));
        }
    }

    /// Fetches the stores into the hole at `offset`, if there is one, and returns where it ended.
    fn evict_hole(&self, evictor: &Evictor, ino: Ino, offset: u64) -> fs::Result<u64> {
        let end = match self.fs.next_data(ino, offset) {
            Err(FsError::Refused(libc::ENXIO)) => self.fs.inode(ino)?.size,
            data => data?,
        };
        // If the time moved now, `tar` would say that the file had changed while it was read.
        self.cache.without_dating(ino, || evictor.evict(ino, offset..end));
        Ok(end)
    }

    fn true_data(&self, evictor: &Evictor, ino: Ino, offset: u64) -> fs::Result<u64> {
        self.evict_hole(evictor, ino, offset)?;
        self.fs.next_data(ino, offset)
    }

    fn true_hole(&self, evictor: &Evictor, ino: Ino, offset: u64) -> fs::Result<u64> {
        let (mut hole, mut evicted_to) = (self.fs.next_hole(ino, offset)?, 0);
        while hole >= evicted_to {
            evicted_to = self.evict_hole(evictor, ino, hole)?;
            if evicted_to <= hole {
                break;
            }
            hole = self.fs.next_hole(ino, hole)?;
        }
        Ok(hole)
    }
}
