//! The bad frames that have been counted against a disk, so that meeting one again is no new error.

use std::collections::BTreeSet;

/// 256 MiB of rot. Past this, a frame may be counted each time that it is read.
const MAX_FRAMES: usize = 1 << 16;

/// Each by its stripe's number, and its place in the disk's shard of that.
#[derive(Default)]
pub struct CountedFrames(BTreeSet<(u64, u32)>);

impl CountedFrames {
    /// Returns how many of them are new.
    pub fn note(&mut self, stripe: u64, frames: impl Iterator<Item = u32>) -> usize {
        let mut new = 0;
        for frame in frames {
            new += usize::from(self.0.insert((stripe, frame)));
            if self.0.len() > MAX_FRAMES {
                self.0.pop_first();
            }
        }
        new
    }

    pub fn forget(&mut self, stripe: u64) {
        let frames: Vec<_> = self.0.range((stripe, 0)..=(stripe, u32::MAX)).copied().collect();
        frames.iter().for_each(|frame| _ = self.0.remove(frame));
    }
}
