//! What the file holds, and what a crash may leave of it.

use std::ops::Range;

#[derive(Default)]
pub struct Contents {
    pub bytes: Vec<u8>,
    /// For each store that the kernel may not have passed on: where it went, and the bytes that
    /// were there. Those that were written over since are gone.
    displaced: Vec<(usize, Vec<Option<u8>>)>,
}

impl Contents {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn part(&self, offset: usize, len: usize) -> &[u8] {
        &self.bytes[offset.min(self.len())..(offset + len).min(self.len())]
    }

    pub fn store(&mut self, offset: usize, bytes: &[u8]) {
        let place = &mut self.bytes[offset..][..bytes.len()];
        self.displaced.push((offset, place.iter().copied().map(Some).collect()));
        place.copy_from_slice(bytes);
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.grow(offset + bytes.len());
        self.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
        self.settle(offset..offset + bytes.len());
    }

    pub fn grow(&mut self, len: usize) {
        self.bytes.resize(len.max(self.len()), 0);
    }

    pub fn truncate(&mut self, len: usize) {
        self.bytes.resize(len, 0);
        self.settle(len..usize::MAX);
    }

    /// The daemon has these bytes as they are now.
    pub fn settle(&mut self, range: Range<usize>) {
        for (offset, old) in &mut self.displaced {
            let [start, end] = [range.start, range.end].map(|at| at.saturating_sub(*offset).min(old.len()));
            old[start..end].fill(None);
        }
    }

    /// The first place where `found` is not what a crash just after a commit may leave.
    pub fn first_loss(&self, found: &[u8]) -> Option<usize> {
        let was = |at: usize| {
            let mut stores = self.displaced.iter().filter(|store| store.0 <= at);
            stores.any(|(offset, old)| old.get(at - offset) == Some(&Some(found[at])))
        };
        let shorter = self.len().min(found.len());
        (0..shorter)
            .find(|&at| found[at] != self.bytes[at] && !was(at))
            .or((found.len() != self.len()).then_some(shorter))
    }
}
