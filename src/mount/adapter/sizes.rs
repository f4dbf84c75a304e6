//! Appending to a file whose size a restore has changed.
//!
//! To append, `fuse_cache_write_iter` goes by the size that it knew and does not ask again. The request then looks like
//! any other write at that offset, and with `RWF_APPEND` it has no flag either. So until the kernel has learnt the new
//! size, a write at the end that the kernel believes in goes to the true end.

use std::cell::Cell;
use std::collections::HashMap;

use parking_lot::Mutex;

use super::Files;
use super::contents::Write;
use super::evict::WHOLE_FILE;
use crate::fs::{self, Ino, Inode, SnapshotId};

/// Stands for a size that the kernel may or may not have learnt. No write is at that offset, so only `O_APPEND` counts.
const UNKNOWN: u64 = u64::MAX;

/// The size that the kernel believes in, for each open file where that is wrong.
#[derive(Default)]
pub struct StaleSizes(Mutex<HashMap<Ino, u64>>);

impl StaleSizes {
    pub fn get(&self, ino: Ino) -> Option<u64> {
        self.0.lock().get(&ino).copied()
    }

    pub fn files(&self) -> Vec<Ino> {
        self.0.lock().keys().copied().collect()
    }

    /// For the files whose size could not be corrected. The kernel learns it at some time that the daemon cannot tell,
    /// and a later write at the old size is then meant for that very place.
    pub fn stop_guessing(&self) {
        self.0.lock().values_mut().for_each(|size| *size = UNKNOWN);
    }

    pub fn forget(&self, ino: Ino) {
        self.0.lock().remove(&ino);
    }
}

impl Files {
    /// Call it for each file that is open when a restore takes effect, or is opened before the kernel has been told.
    pub fn compare_size(&self, ino: Ino, before: SnapshotId) {
        if let [Ok(old), Ok(new)] = [ino.seen_in(Some(before)), ino].map(|ino| self.fs.inode(ino))
            && old.size != new.size
            && !new.is_directory()
        {
            let mut sizes = self.stale_sizes.0.lock();
            let believed = sizes.entry(ino).or_insert(UNKNOWN);
            if *believed == UNKNOWN {
                *believed = old.size;
            }
        }
    }

    pub fn write_in_place_or_at_end(&self, write: &Write) -> fs::Result<u64> {
        let (ino, found) = (write.ino, Cell::new((write.offset, None)));
        // It is asked in the transaction, since the write may have to wait out a restore.
        let place = |inode: &Inode| {
            let believed = self.stale_sizes.get(ino);
            let appends = believed.is_some_and(|believed| write.appends() || write.offset == believed);
            let offset = if appends { inode.size } else { write.offset };
            found.set((offset, believed));
            offset
        };
        let count = self.fs.write_where(ino, &place, write.bytes, write.is_privileged())? as u64;
        let (offset, Some(believed)) = found.get() else { return Ok(count) };
        if offset != write.offset {
            self.evictions.doubt(ino, WHOLE_FILE);
        }
        self.stale_sizes.0.lock().entry(ino).and_modify(|size| *size = believed.max(write.offset + count));
        Ok(count)
    }
}
