//! Decompressing runs, which are untrusted, and keeping the last few for those who want the rest of them.

use std::cell::RefCell;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use zstd::zstd_safe::DCtx;

use super::StripeId;
use super::runs::Part;
use crate::disk::Fault;

thread_local!(static CONTEXT: RefCell<Option<DCtx<'static>>> = const { RefCell::new(None) });

#[cfg(test)]
thread_local!(static DECOMPRESSED: std::cell::Cell<usize> = const { std::cell::Cell::new(0) });

/// By this thread so far.
#[cfg(test)]
pub fn decompressed_bytes() -> usize {
    DECOMPRESSED.get()
}

/// The frame must give exactly that many bytes. In one call, zstd takes no memory on the frame's word.
pub fn decompress(frame: &[u8], into: &mut [u8]) -> Result<(), Fault> {
    #[cfg(test)]
    DECOMPRESSED.set(decompressed_bytes() + into.len());
    CONTEXT.with_borrow_mut(|context| {
        *context = context.take().or_else(DCtx::try_create);
        let len = context.as_mut().ok_or(Fault::NoMemory)?.decompress(into, frame);
        if len == Ok(into.len()) { Ok(()) } else { Err(Fault::BadRun) }
    })
}

type Plain = Arc<Vec<u8>>;

/// Decompressed runs, by where they are stored. Stripes never change, so none goes out of date.
pub struct RunCache(Mutex<LruCache<(StripeId, u32), Plain>>);

impl RunCache {
    pub fn new(runs: usize) -> RunCache {
        RunCache(LruCache::new(NonZeroUsize::new(runs).unwrap_or(NonZeroUsize::MIN)).into())
    }

    pub fn get(&self, stripe: StripeId, part: &Part) -> Option<Arc<Vec<u8>>> {
        self.0.lock().get(&(stripe, part.stored.start)).filter(|run| run.len() == part.plain_bytes as usize).cloned()
    }

    pub fn add(&self, stripe: StripeId, part: &Part, frame: &[u8]) -> Result<Arc<Vec<u8>>, Fault> {
        let mut run = vec![0; part.plain_bytes as usize];
        decompress(frame, &mut run)?;
        let run = Arc::new(run);
        self.0.lock().put((stripe, part.stored.start), run.clone());
        Ok(run)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forged_frame_fills_its_run_exactly_or_fails() {
        let (mut rng, mut refused) = (fastrand::Rng::with_seed(7), 0);
        let plain: Vec<u8> = (0..20_000).map(|at| if at % 50 < 20 { rng.lowercase() as u8 } else { b' ' }).collect();
        let (sound, mut into) = (zstd::bulk::compress(&plain, 3).unwrap(), vec![0; plain.len()]);
        for _ in 0..5000 {
            let (mut frame, reach) = (sound.clone(), [16, sound.len()][rng.usize(..2)]);
            (0..rng.u8(1..4)).for_each(|_| frame[rng.usize(..reach)] = rng.u8(..));
            frame.truncate(if rng.u8(..8) == 0 { rng.usize(..frame.len()) } else { usize::MAX });
            refused += usize::from(decompress(&frame, &mut into) == Err(Fault::BadRun));
        }
        assert!(refused > 2500, "{refused}");
        let bomb = zstd::bulk::compress(&vec![0; 64 << 20], 1).unwrap();
        assert_eq!(decompress(&bomb, &mut into), Err(Fault::BadRun));
        assert_eq!(decompress(&sound, &mut vec![0; plain.len() + 1]), Err(Fault::BadRun));
        assert_eq!((decompress(&sound, &mut into), into), (Ok(()), plain));
    }
}
