//! Sharing the reads of pages among the keepers.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::DiskId;

/// Counts the reads of the tree that each disk has yet to answer.
#[derive(Default)]
pub struct Traffic(Mutex<BTreeMap<DiskId, Arc<()>>>);

/// Counts as one read until it is dropped. It goes with the job, which may outlast its caller.
pub struct Reading {
    _count: Arc<()>,
}

impl Traffic {
    pub fn begin(&self, disk: DiskId) -> Reading {
        Reading { _count: self.0.lock().entry(disk).or_default().clone() }
    }

    pub fn total(&self) -> usize {
        self.0.lock().values().map(|count| Arc::strong_count(count) - 1).sum()
    }

    pub fn on(&self, disk: DiskId) -> usize {
        self.0.lock().get(&disk).map_or(0, |count| Arc::strong_count(count) - 1)
    }
}
