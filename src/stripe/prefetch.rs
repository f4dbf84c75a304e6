//! Reading ahead, so that one sequential reader keeps every disk busy.
//!
//! Stripes never change, so what is held here cannot go out of date. It is no cache: a run is
//! dropped once it has been read, since the kernel keeps what is worth keeping.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use derive_new::new;
use parking_lot::Mutex;

use super::read::{Patch, SMALL_GAP_BYTES, coalesce};
use super::shard::Blocks;
use super::{Fetcher, Purpose, Signal, Source, Stripe, StripeId};
use crate::code::BLOCK_BYTES;
use crate::disk::{DiskId, DiskSet};

/// With nothing to decode, jobs this small let a reader start before the whole stripe is in.
const BYTES_IN_JOB: u32 = 4 << 20;
const MAX_RUNS: usize = 4096;
/// Calls of [`Prefetcher::expire`] that an unread run survives.
const LIFETIME: u64 = 5;

/// `None` if it did not all decode. The reader then fetches its own part, and sees why.
type Slot = Arc<OnceLock<Option<Arc<Blocks>>>>;
type Place = (StripeId, u32);

#[derive(Default)]
struct Held {
    runs: BTreeMap<Place, Entry>,
    bytes: usize,
    jobs: VecDeque<Job>,
    age: u64,
    added: u64,
}

struct Entry {
    slot: Slot,
    len: u32,
    unread: u32,
    age: u64,
    order: u64,
}

struct Job {
    stripe: Arc<Stripe>,
    patch: Patch,
    slots: Vec<Slot>,
}

impl Drop for Job {
    fn drop(&mut self) {
        self.slots.iter().for_each(|slot| drop(slot.set(None)));
    }
}

impl Held {
    fn covering(&mut self, stripe: StripeId, offset: u32) -> Option<(u32, &mut Entry)> {
        let (&(_, start), entry) = self.runs.range_mut((stripe, 0)..=(stripe, offset)).next_back()?;
        (offset - start < entry.len).then_some((start, entry))
    }

    fn remove(&mut self, place: Place) {
        self.bytes -= self.runs.remove(&place).map_or(0, |entry| entry.len as usize);
    }

    /// Drops the oldest finished runs until `count` more of `len` bytes fit.
    fn make_room(&mut self, count: usize, len: u32, limit_bytes: usize) -> bool {
        while self.bytes + count * len as usize > limit_bytes || self.runs.len() + count > MAX_RUNS {
            let finished = self.runs.iter().filter(|(_, entry)| entry.slot.get().is_some());
            let Some((&oldest, _)) = finished.min_by_key(|(_, entry)| entry.order) else {
                return false;
            };
            self.remove(oldest);
        }
        true
    }
}

/// Fetches what readers are about to want, and holds it until they come.
#[derive(new)]
pub struct Prefetcher {
    disks: Arc<DiskSet>,
    fetcher: Arc<Fetcher>,
    limit_bytes: usize,
    #[new(default)]
    held: Mutex<Held>,
    #[new(default)]
    signal: Arc<Signal>,
}

impl Prefetcher {
    fn add(&self, stripe: &Arc<Stripe>, mut patch: Patch) {
        let mut held = self.held.lock();
        let len = patch.blocks.len() as u32 * BLOCK_BYTES as u32;
        let is_held = |start: u32| held.covering(stripe.id, start).is_some_and(|(at, e)| at + e.len >= start + len);
        patch.symbols.start += patch.starts(stripe).map(is_held).take_while(|&held| held).count() as u32;
        if patch.symbols.is_empty()
            || held.jobs.len() == MAX_RUNS
            || !held.make_room(patch.symbols.len(), len, self.limit_bytes)
        {
            return;
        }
        let mut slots = Vec::new();
        for start in patch.starts(stripe) {
            held.remove((stripe.id, start));
            held.bytes += len as usize;
            held.added += 1;
            let entry = Entry { slot: Slot::default(), len, unread: len, age: held.age, order: held.added };
            slots.push(entry.slot.clone());
            held.runs.insert((stripe.id, start), entry);
        }
        held.jobs.push_back(Job { stripe: stripe.clone(), patch, slots });
        drop(held);
        self.signal.notify();
    }

    /// The run that holds the start of the range, and where it starts. Waits for it if it is on its way.
    pub(super) fn take(&self, stripe: StripeId, range: Range<u32>) -> Option<(u32, Arc<Blocks>)> {
        let mut held = self.held.lock();
        let (start, entry) = held.covering(stripe, range.start)?;
        let slot = entry.slot.clone();
        entry.unread = entry.unread.saturating_sub(range.end.min(start + entry.len) - range.start);
        if entry.unread == 0 {
            held.remove((stripe, start));
        }
        // A job that nobody has started is done here, so no reader waits behind others' guesses.
        let is_ours = |job: &Job| job.slots.iter().any(|other| Arc::ptr_eq(other, &slot));
        let unstarted = held.jobs.iter().position(is_ours).and_then(|at| held.jobs.remove(at));
        drop(held);
        unstarted.into_iter().for_each(|job| self.fetch_ahead(&job));
        slot.wait().clone().map(|run| (start, run))
    }

    /// Starts fetching sources that will soon be read.
    pub fn start(&self, sources: &[Source]) {
        for (stripe, range) in coalesce(sources, SMALL_GAP_BYTES) {
            // Decoding needs neighbours, and one job reads them only once.
            let whole =
                stripe.layout.unwritten.is_empty() && stripe.layout.disks.iter().all(|&disk| self.is_whole(disk));
            let step = if whole { BYTES_IN_JOB.div_ceil(stripe.symbol_bytes()) } else { u32::MAX };
            for Patch { symbols, blocks } in Patch::covering(stripe, range) {
                for first in symbols.clone().step_by(step as usize) {
                    let symbols = first..first.saturating_add(step).min(symbols.end);
                    self.add(stripe, Patch { symbols, blocks: blocks.clone() });
                }
            }
        }
    }

    fn is_whole(&self, disk: DiskId) -> bool {
        self.disks.get(disk).is_some_and(|disk| !disk.is_behind())
    }

    pub fn limit_bytes(&self) -> usize {
        self.limit_bytes
    }

    /// Does one waiting job, and says whether there was one.
    pub fn fetch_next(&self) -> bool {
        let job = self.held.lock().jobs.pop_front();
        job.map(|job| self.fetch_ahead(&job)).is_some()
    }

    fn fetch_ahead(&self, job: &Job) {
        for (slot, run) in job.slots.iter().zip(job.patch.fetch(&self.fetcher, &job.stripe, Purpose::Application)) {
            slot.get_or_init(|| run.bad_blocks().is_empty().then(|| Arc::new(run)));
        }
    }

    /// Notified when there is a job.
    pub fn signal(&self) -> &Arc<Signal> {
        &self.signal
    }

    /// Drops what was read ahead a while ago for a reader who never came.
    pub fn expire(&self) {
        let mut held = self.held.lock();
        held.age += 1;
        let stale = held.runs.iter().filter(|(_, entry)| entry.age + LIFETIME < held.age && entry.slot.get().is_some());
        stale.map(|(&place, _)| place).collect::<Vec<_>>().into_iter().for_each(|place| held.remove(place));
    }
}
