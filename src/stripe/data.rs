//! A stripe's data in memory. It grows by chunks, so a large stripe takes only what it holds.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use crate::code::BLOCK_BYTES;
use crate::disk::Buffer;

/// Whole blocks, in one huge page.
const CHUNK_BYTES: usize = 512 * BLOCK_BYTES;

/// Bytes that are appended, and may then be put in another order without being copied.
pub struct StripeData {
    /// It starts out with these bytes, which it does not copy. The chunks come after them.
    base: Option<Arc<StripeData>>,
    chunks: Vec<Buffer>,
    chunk_bytes: usize,
    len: u32,
    /// Where each run starts in the new order, and where it lies in the chunks. Empty if the two agree.
    order: Vec<(u32, u32)>,
}

impl StripeData {
    pub fn new(expected_bytes: usize) -> StripeData {
        let chunk_bytes = expected_bytes.clamp(1, CHUNK_BYTES);
        StripeData { base: None, chunks: Vec::new(), chunk_bytes, len: 0, order: Vec::new() }
    }

    pub fn after(base: Arc<StripeData>, expected_bytes: usize) -> StripeData {
        StripeData { len: base.len, base: Some(base), ..StripeData::new(expected_bytes) }
    }

    fn base_bytes(&self) -> u32 {
        self.base.as_ref().map_or(0, |base| base.len)
    }

    pub fn len(&self) -> u32 {
        self.len
    }

    pub fn memory_bytes(&self) -> usize {
        self.chunks.len() * self.chunk_bytes
    }

    /// Only before [`StripeData::arrange`], as is the next.
    pub fn push(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let place = (self.len - self.base_bytes()) as usize;
            let (index, at) = (place / self.chunk_bytes, place % self.chunk_bytes);
            if index == self.chunks.len() {
                self.chunks.push(Buffer::new(self.chunk_bytes));
            }
            let (now, later) = bytes.split_at(bytes.len().min(self.chunk_bytes - at));
            self.chunks[index][at..][..now.len()].copy_from_slice(now);
            self.len += now.len() as u32;
            bytes = later;
        }
    }

    pub fn truncate(&mut self, len: u32) {
        self.len = self.len.min(len);
    }

    pub fn is_arranged(&self) -> bool {
        !self.order.is_empty()
    }

    /// From now on it consists of these of its ranges, one after another.
    pub fn arrange(&mut self, ranges: impl Iterator<Item = Range<u32>>) {
        assert!(!self.is_arranged(), "it is arranged already");
        self.len = 0;
        for range in ranges {
            let continues = self.order.last().is_some_and(|&(start, from)| from + (self.len - start) == range.start);
            self.order.extend((!continues).then_some((self.len, range.start)));
            self.len += range.len() as u32;
        }
    }

    /// As much from `offset` on as lies in one piece. Empty at the end.
    fn run_at(&self, offset: u32) -> &[u8] {
        if offset >= self.len {
            return &[];
        }
        let next = self.order.partition_point(|&(start, _)| start <= offset);
        let (start, from) = next.checked_sub(1).map_or((0, 0), |index| self.order[index]);
        let end = self.order.get(next).map_or(self.len, |&(start, _)| start);
        let place = from + (offset - start);
        let run = match self.base.as_ref().filter(|base| place < base.len) {
            Some(base) => base.run_at(place),
            None => {
                let place = (place - self.base_bytes()) as usize;
                &self.chunks[place / self.chunk_bytes][place % self.chunk_bytes..]
            }
        };
        &run[..run.len().min((end - offset) as usize)]
    }

    /// With zeros past the end, as is the next.
    pub fn copy(&self, mut offset: u32, mut into: &mut [u8]) {
        while !into.is_empty() {
            let run = self.run_at(offset);
            if run.is_empty() {
                return into.fill(0);
            }
            let (now, later) = into.split_at_mut(run.len().min(into.len()));
            now.copy_from_slice(&run[..now.len()]);
            (offset, into) = (offset + now.len() as u32, later);
        }
    }

    pub fn bytes(&self, range: Range<u32>) -> Cow<'_, [u8]> {
        self.run_at(range.start).get(..range.len()).map(Cow::Borrowed).unwrap_or_else(|| {
            let mut bytes = vec![0; range.len()];
            self.copy(range.start, &mut bytes);
            Cow::Owned(bytes)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_like_a_vector_through_any_pushes_and_any_order() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut data, mut model) = (StripeData::new(rng.usize(..40)), Vec::new());
            for _ in 0..12 {
                let bytes: Vec<u8> = (0..rng.usize(..50)).map(|_| rng.u8(1..)).collect();
                data.push(&bytes);
                model.extend(bytes);
                model.truncate(model.len().saturating_sub(rng.usize(..4)));
                data.truncate(model.len() as u32);
            }
            if seed % 2 == 0 {
                let mut ranges: Vec<_> = (0..model.len() as u32 / 7).map(|n| n * 7..n * 7 + rng.u32(6..=7)).collect();
                rng.shuffle(&mut ranges[3..]);
                model = ranges.iter().flat_map(|range| range.clone().map(|at| model[at as usize])).collect();
                data.arrange(ranges.into_iter());
            }
            assert_eq!(data.len() as usize, model.len());
            model.extend([0; 100]);
            for _ in 0..50 {
                let (start, len) = (rng.u32(..data.len() + 40), rng.u32(..60));
                assert_eq!(*data.bytes(start..start + len), model[start as usize..][..len as usize], "seed {seed}");
            }
        }
    }
}
