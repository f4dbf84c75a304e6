//! Keeping the kernel's caches true across a restore, the one change that does not pass through the kernel.
//!
//! It all waits for locks that requests hold, so no worker may call it.

use std::sync::Arc;

use super::Files;
use super::contents::Write;
use super::evict::WHOLE_FILE;
use crate::fs::{self, Stale};

/// The kernel's side of a mount.
pub struct KernelCache(pub(super) Arc<Files>);

impl KernelCache {
    /// Has the stores into mappings written back. Before Linux 6.16 they are only on their way when it returns.
    pub fn fetch_stores(&self) -> bool {
        let (Files { cache, evictions, .. }, mut any) = (&*self.0, false);
        for ino in cache.mappable_files() {
            evictions.evictor().inspect(|evictor| evictor.evict(ino, WHOLE_FILE));
            any = true;
        }
        any
    }

    pub fn forget(&self, stale: Stale) {
        let Some(evictor) = self.0.evictions.evictor() else { return };
        match stale {
            Stale::Name(dir, name) => evictor.forget_name(dir, name),
            Stale::Inode(ino) => {
                self.0.cache.doubt_size(ino);
                evictor.evict(ino, WHOLE_FILE);
            }
        }
    }
}

impl Files {
    /// Where a write belongs. To append, `fuse_cache_write_iter` goes by the size that it knew, and does not ask again.
    pub(super) fn true_offset(&self, write: &Write) -> fs::Result<u64> {
        if write.open_flags & libc::O_APPEND == 0 || !self.cache.take_doubt_of_size(write.ino) {
            return Ok(write.offset);
        }
        let size = self.fs.inode(write.ino)?.size;
        if size != write.offset {
            self.cache.doubt_size(write.ino);
            self.evictions.doubt(write.ino, WHOLE_FILE);
        }
        Ok(size)
    }
}
