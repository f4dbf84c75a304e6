//! Hiding a restore from readers until it is complete.
//!
//! A restore takes many transactions. No application can change a file meanwhile, so the snapshot that it took first
//! is still the true state of the pool. All reads of live files are served from that snapshot until the last
//! transaction, also after a crash or an outage. So nobody ever sees half a restore.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use crate::fs::{Fs, Ino, SnapshotId};

/// Each field holds the id of the snapshot from before a restore, or 0.
#[derive(Default)]
pub struct Veil {
    /// Set while readers see that snapshot.
    shown: AtomicU32,
    /// Set a little longer, until the kernel has forgotten what the restore changed.
    cached: AtomicU32,
    /// Of the last restore that the kernel has been told of in full.
    told: AtomicU32,
}

fn load(field: &AtomicU32) -> Option<SnapshotId> {
    Some(SnapshotId(field.load(SeqCst))).filter(|id| id.0 > 0)
}

impl Veil {
    pub(super) fn draw(&self, before: SnapshotId) {
        self.cached.store(before.0, SeqCst);
        self.shown.store(before.0, SeqCst);
    }

    pub(super) fn lift(&self) {
        self.shown.store(0, SeqCst);
    }

    pub(super) fn note_kernel_told(&self) {
        self.told.store(self.cached.load(SeqCst), SeqCst);
        self.cached.store(0, SeqCst);
    }

    /// Call it when a request arrives. The result gives, at any later time, the snapshot from before a restore of which
    /// the kernel may not have known when it checked that request.
    pub fn watch_for_restore(&self) -> impl Fn() -> Option<SnapshotId> {
        let told = load(&self.told);
        move || load(&self.cached).or(load(&self.told).filter(|&latest| Some(latest) != told))
    }

    pub fn is_drawn(&self) -> bool {
        load(&self.shown).is_some()
    }

    pub fn restore_under_way(&self) -> Option<SnapshotId> {
        load(&self.cached)
    }
}

impl Fs {
    /// The inode that a reader of `ino` is shown. Hold the state's lock from this call to the end of the read.
    pub(in crate::fs) fn seen(&self, ino: Ino) -> Ino {
        if ino.snapshot().is_some() { ino } else { ino.seen_in(load(&self.veil.shown)) }
    }

    /// The snapshot from before a restore, for as long as the kernel may have either state in its caches.
    pub fn restore_under_way(&self) -> Option<SnapshotId> {
        self.veil.restore_under_way()
    }
}
