//! What the kernel's page cache may hold, as far as its requests tell.
//!
//! A store into a mapping shows here only when it is written back. But it needs a descriptor that
//! is open for reading and writing, which the kernel releases only after the last write-back
//! (`fuse_writepage_free`). And it needs a cached page, which was either read or written whole.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fuser::Version;
use parking_lot::Mutex;

use super::handle::Handle;
use crate::fs::Ino;

/// That of Linux 6.16, since when a page counts as under write-back until we have answered. Before,
/// `fuse_writepage_locked` sent a copy, and an eviction did not wait for one that was on its way.
const WRITE_BACK_IS_AWAITED: Version = Version(7, 44);

/// What is known of each file's pages in the kernel.
#[derive(Default)]
pub struct PageCache {
    evictions_are_complete: AtomicBool,
    known: Mutex<Known>,
}

/// The kernel bounds both maps: by the inodes that it caches, and by the files that are open.
#[derive(Default)]
struct Known {
    /// A bit for each inode that was read since the kernel last forgot it. Neighbours share an entry.
    read: HashMap<u64, u64>,
    watched: HashMap<Ino, Watched>,
}

/// A file that is open uncached or mappable.
#[derive(Default)]
struct Watched {
    handles: usize,
    mappable_handles: usize,
    /// Covers all that was read while it was watched, since it was last evicted whole.
    read: Range<u64>,
    /// Write-backs outside `read` were under way before that eviction.
    overdue: bool,
    /// A seek is fetching stores, which leave the file's time as it is for now.
    seeking: bool,
    /// There have been such stores.
    undated: bool,
    change_lock: ChangeLock,
}

/// Held while a file is changed in a way that must not cross a write-back. It guards the range of
/// an uncached write that is made but not yet answered.
pub type ChangeLock = Arc<Mutex<Range<u64>>>;

fn bit(ino: Ino) -> (u64, u64) {
    (ino.0 / 64, 1 << (ino.0 % 64))
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

fn page_bytes() -> u64 {
    rustix::param::page_size() as u64
}

impl PageCache {
    pub fn learn_kernel(&self, protocol: Version) {
        self.evictions_are_complete.store(protocol >= WRITE_BACK_IS_AWAITED, Relaxed);
    }

    /// Whether all earlier stores into the pages have reached us when an eviction returns.
    pub fn evictions_are_complete(&self) -> bool {
        self.evictions_are_complete.load(Relaxed)
    }

    pub fn opened(&self, ino: Ino, handle: Handle) {
        if handle.is_watched() {
            let mut known = self.known.lock();
            let file = known.watched.entry(ino).or_default();
            file.handles += 1;
            file.mappable_handles += usize::from(handle.mappable);
        }
    }

    pub fn released(&self, ino: Ino, handle: Handle) {
        if handle.is_watched()
            && let Entry::Occupied(mut file) = self.known.lock().watched.entry(ino)
        {
            file.get_mut().handles -= 1;
            file.get_mut().mappable_handles -= usize::from(handle.mappable);
            if file.get().handles == 0 {
                file.remove();
            }
        }
    }

    /// Call it before the read is served.
    pub fn note_read(&self, ino: Ino, range: Range<u64>) {
        let ((entry, bit), mut known) = (bit(ino), self.known.lock());
        *known.read.entry(entry).or_default() |= bit;
        if let Some(Watched { read, .. }) = known.watched.get_mut(&ino) {
            let range = range.start - range.start % page_bytes()..range.end.next_multiple_of(page_bytes());
            *read = if read.is_empty() { range } else { read.start.min(range.start)..read.end.max(range.end) };
        }
    }

    /// Such a write can fill a page without reading it.
    pub fn note_cached_write(&self, ino: Ino) {
        if !self.evictions_are_complete() {
            self.with(ino, |file| file.overdue = false);
        }
    }

    /// A page that a new hole covers in part stays cached, as if it had been read.
    pub fn note_hole(&self, ino: Ino, range: Range<u64>) {
        // Newer kernels may cache runs of pages as one.
        if !(range.start | range.end).is_multiple_of(page_bytes()) || self.evictions_are_complete() {
            let (entry, bit) = bit(ino);
            *self.known.lock().read.entry(entry).or_default() |= bit;
        }
    }

    /// `is_gone` is asked while no read can be noted.
    pub fn forget(&self, ino: Ino, is_gone: impl FnOnce() -> bool) {
        let (entry, bit) = bit(ino);
        if let Entry::Occupied(mut bits) = self.known.lock().read.entry(entry)
            && bits.get() & bit != 0
            && is_gone()
        {
            *bits.get_mut() &= !bit;
            if *bits.get() == 0 {
                bits.remove();
            }
        }
    }

    fn with<T>(&self, ino: Ino, look: impl FnOnce(&mut Watched) -> T) -> Option<T> {
        self.known.lock().watched.get_mut(&ino).map(look)
    }

    pub fn mappable_files(&self) -> Vec<Ino> {
        self.known.lock().watched.iter().filter(|(_, file)| file.mappable_handles > 0).map(|(&ino, _)| ino).collect()
    }

    pub fn may_hold_stores(&self, ino: Ino) -> bool {
        self.with(ino, |file| file.mappable_handles > 0) == Some(true)
    }

    pub fn may_hold_stores_in_holes(&self, ino: Ino) -> bool {
        let (entry, bit) = bit(ino);
        self.may_hold_stores(ino) && self.known.lock().read.get(&entry).is_some_and(|bits| bits & bit != 0)
    }

    /// Whether any of it was read since the file was opened uncached.
    pub fn was_read(&self, ino: Ino, range: &Range<u64>) -> bool {
        self.with(ino, |file| overlap(&file.read, range)) == Some(true)
    }

    pub fn change_lock(&self, ino: Ino) -> ChangeLock {
        self.with(ino, |file| file.change_lock.clone()).unwrap_or_default()
    }

    pub fn without_dating(&self, ino: Ino, evict: impl FnOnce()) {
        self.with(ino, |file| file.seeking = true);
        evict();
        self.with(ino, |file| file.seeking = false);
    }

    /// Asked for each write-back. If so, the time is owed.
    pub fn defers_dating(&self, ino: Ino) -> bool {
        self.with(ino, |file| {
            file.undated = file.seeking;
            file.seeking
        }) == Some(true)
    }

    pub fn take_undated(&self, ino: Ino) -> bool {
        self.with(ino, |file| std::mem::take(&mut file.undated)) == Some(true)
    }

    /// Call it before evicting a whole file, while the kernel holds the inode's lock.
    pub fn start_afresh(&self, ino: Ino) {
        self.with(ino, |file| (file.read, file.overdue) = (0..0, false));
    }

    /// Call it after that eviction, for the write-backs that it may not have waited for.
    pub fn expect_overdue(&self, ino: Ino) {
        self.with(ino, |file| file.overdue = !self.evictions_are_complete());
    }

    /// A new store would have had to read its page first.
    pub fn is_overdue(&self, ino: Ino, range: &Range<u64>) -> bool {
        self.with(ino, |file| file.overdue && !overlap(&file.read, range)) == Some(true)
    }
}
