//! Counts of the work that a table has done, by which tests judge how that work grows.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::Footprint;

#[derive(Default)]
pub struct Effort {
    keys: AtomicUsize,
    /// Over all transactions, those that were rolled back too.
    pub largest: Footprint,
}

impl Effort {
    pub(super) fn note_read(&self) {
        self.keys.fetch_add(1, Relaxed);
    }

    pub(super) fn note_transaction(&mut self, Footprint { keys, bytes }: Footprint) {
        *self.keys.get_mut() += keys;
        self.largest = Footprint { keys: self.largest.keys.max(keys), bytes: self.largest.bytes.max(bytes) };
    }

    /// The keys that were read, passed over or changed.
    pub fn keys(&self) -> usize {
        self.keys.load(Relaxed)
    }
}
