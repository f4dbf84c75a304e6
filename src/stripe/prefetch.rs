//! Fetching what readers are about to want.
//!
//! Stripes never change, so what is held here cannot go out of date. A run lasts for as long as some
//! reader holds it, so nothing is dropped under one who is still coming.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, OnceLock, Weak};

use derive_new::new;
use parking_lot::Mutex;

use super::budget::Permit;
use super::read::{Patch, SMALL_GAP_BYTES, coalesce};
use super::shard::Blocks;
use super::{Fetcher, MemoryBudget, Purpose, Signal, Source, Stripe, StripeId, Use};
use crate::code::BLOCK_BYTES;
use crate::disk::{Buffer, DiskId, DiskSet, SECTOR_BYTES};

/// Small symbols go together, so that a disk gets one request for its part. A large one goes alone.
const BYTES_IN_JOB: u32 = 16 << 20;
const LARGE_SYMBOL_BYTES: u32 = 2 << 20;
const MAX_RUNS: usize = 4096;
/// A short run may lie within a longer one that starts before it.
const RUNS_LOOKED_AT: usize = 4;

/// A piece of a stripe's data that is fetched ahead, or will be.
pub struct Run {
    len: u32,
    /// `None` if it did not all decode. The reader then fetches its own part, and sees why.
    blocks: OnceLock<Option<Arc<Blocks>>>,
    _memory: Permit,
}

impl Run {
    pub fn is_in(&self) -> bool {
        self.blocks.get().is_some()
    }
}

struct Job {
    turn: u64,
    stripe: Arc<Stripe>,
    patch: Patch,
    runs: Vec<Weak<Run>>,
}

impl Drop for Job {
    fn drop(&mut self) {
        self.runs.iter().filter_map(Weak::upgrade).for_each(|run| drop(run.blocks.set(None)));
    }
}

#[derive(Default)]
struct Index {
    /// By their stripes, and where they start in the data.
    runs: BTreeMap<(StripeId, u32), Weak<Run>>,
    jobs: VecDeque<Job>,
    last_turn: u64,
}

impl Index {
    fn covering(&self, stripe: StripeId, offset: u32) -> Option<(u32, Arc<Run>)> {
        let earlier = self.runs.range((stripe, 0)..=(stripe, offset)).rev();
        let held = earlier.filter_map(|(&(_, start), run)| Some((start, run.upgrade()?)));
        held.take(RUNS_LOOKED_AT).find(|(start, run)| offset - start < run.len)
    }

    fn next_start(&self, stripe: StripeId, range: Range<u32>) -> u32 {
        let mut later = self.runs.range((stripe, range.start)..(stripe, range.end));
        later.find(|(_, run)| run.strong_count() > 0).map_or(range.end, |(&(_, start), _)| start)
    }

    fn is_full(&mut self) -> bool {
        if self.runs.len().max(self.jobs.len()) >= MAX_RUNS {
            self.forget_dropped();
        }
        self.runs.len().max(self.jobs.len()) >= MAX_RUNS
    }

    fn forget_dropped(&mut self) {
        self.runs.retain(|_, run| run.strong_count() > 0);
        self.jobs.retain(|job| job.runs.iter().any(|run| run.strong_count() > 0));
    }
}

/// Fetches [`Run`]s in the order in which they were asked for.
#[derive(new)]
pub struct Prefetcher {
    disks: Arc<DiskSet>,
    fetcher: Arc<Fetcher>,
    budget: Arc<MemoryBudget>,
    #[new(default)]
    index: Mutex<Index>,
    #[new(default)]
    signal: Arc<Signal>,
}

impl Prefetcher {
    /// What all readers together may hold.
    pub fn share_bytes(&self) -> usize {
        self.budget.share(Use::ReadAhead)
    }

    pub fn room_bytes(&self) -> usize {
        self.budget.room(Use::ReadAhead)
    }

    /// The runs that cover the sources, as far as there is memory for them. Those that are new are fetched.
    pub fn hold(&self, sources: &[Source]) -> Vec<Arc<Run>> {
        let (mut held, mut index) = (Vec::new(), self.index.lock());
        let (waiting, mut has_room) = (index.jobs.len(), true);
        for (order, (stripe, wanted)) in coalesce(sources, SMALL_GAP_BYTES).into_iter().enumerate() {
            let together = stripe.code.decoded_together(self.lacking_columns(stripe)) as u32;
            let symbol_bytes = stripe.symbol_bytes();
            // Decoding would read the rest of those anyway, and again for each later piece.
            let end = match together > 1 && wanted.len() >= symbol_bytes as usize {
                true => wanted.end.next_multiple_of(together * symbol_bytes),
                false => wanted.end,
            };
            let end = end.min(stripe.layout.data_bytes.next_multiple_of(symbol_bytes));
            let mut rest = wanted.start..end;
            while !rest.is_empty() {
                if let Some((start, run)) = index.covering(stripe.id, rest.start) {
                    rest.start = start + run.len;
                    held.push(run);
                    continue;
                }
                let gap = rest.start..index.next_start(stripe.id, rest.clone());
                rest.start = gap.end;
                let mut jobs = patches(stripe, gap.clone(), together);
                if gap.end > wanted.end && jobs.iter().map(memory_bytes).sum::<usize>() > self.room_bytes() {
                    // There may be room by the time that the reader gets here.
                    jobs = patches(stripe, gap.start..if order == 0 { wanted.end } else { 0 }, together);
                }
                for patch in jobs {
                    has_room = has_room && self.add(&mut index, stripe, patch, &mut held);
                }
            }
        }
        if index.jobs.len() != waiting {
            drop(index);
            self.signal.notify();
        }
        held
    }

    /// How many of its shards may not be there, or will be decoded because their disk lags.
    fn lacking_columns(&self, stripe: &Stripe) -> usize {
        let is_whole = |disk: DiskId| {
            self.disks.get(disk).is_some_and(|disk| disk.is_online() && !disk.is_behind() && !disk.is_lagging())
        };
        stripe.columns().filter(|&(column, disk)| stripe.layout.unwritten.contains(column) || !is_whole(disk)).count()
    }

    /// Returns false if there is no room for it.
    fn add(&self, index: &mut Index, stripe: &Arc<Stripe>, patch: Patch, held: &mut Vec<Arc<Run>>) -> bool {
        if index.is_full() || self.room_bytes() < memory_bytes(&patch) {
            return false;
        }
        let (mut runs, run_bytes) = (Vec::new(), Buffer::memory_bytes(patch.blocks.len() * SECTOR_BYTES));
        for start in patch.starts(stripe) {
            let (len, _memory) =
                ((patch.blocks.len() * BLOCK_BYTES) as u32, self.budget.charge(Use::ReadAhead, run_bytes));
            let run = Arc::new(Run { len, blocks: OnceLock::new(), _memory });
            index.runs.insert((stripe.id, start), Arc::downgrade(&run));
            runs.push(Arc::downgrade(&run));
            held.push(run);
        }
        index.last_turn += 1;
        index.jobs.push_back(Job { turn: index.last_turn, stripe: stripe.clone(), patch, runs });
        true
    }

    /// The run that holds a byte, and where it starts. Waits for it if it is on its way.
    pub(super) fn take(&self, stripe: StripeId, offset: u32) -> Option<(u32, Arc<Blocks>)> {
        let mut index = self.index.lock();
        let (start, run) = index.covering(stripe, offset)?;
        // A job that nobody has started is done here, so no reader waits behind others' guesses.
        let is_ours = |job: &Job| job.runs.iter().any(|other| other.as_ptr() == Arc::as_ptr(&run));
        let unstarted =
            (!run.is_in()).then(|| index.jobs.iter().position(is_ours).and_then(|at| index.jobs.remove(at)));
        drop(index);
        unstarted.flatten().inspect(|job| self.fetch_ahead(job));
        run.blocks.wait().clone().map(|blocks| (start, blocks))
    }

    /// Does one waiting job, and says whether there was one.
    pub fn fetch_next(&self) -> bool {
        let job = self.index.lock().jobs.pop_front();
        job.map(|job| self.fetch_ahead(&job)).is_some()
    }

    fn fetch_ahead(&self, job: &Job) {
        // Held meanwhile, so that their memory stays counted.
        let runs: Vec<_> = job.runs.iter().map(Weak::upgrade).collect();
        if runs.iter().any(Option::is_some) {
            for (run, blocks) in
                runs.iter().zip(job.patch.fetch(&self.fetcher, &job.stripe, Purpose::ReadAhead(job.turn)))
            {
                run.as_ref()
                    .map(|run| run.blocks.get_or_init(|| blocks.bad_blocks().is_empty().then(|| Arc::new(blocks))));
            }
        }
    }

    /// Notified when there is a job.
    pub fn signal(&self) -> &Arc<Signal> {
        &self.signal
    }

    pub fn forget_dropped(&self) {
        self.index.lock().forget_dropped();
    }
}

/// One for each job. Symbols that are decoded `together` are not parted, so that their helpers are read only once.
fn patches(stripe: &Stripe, range: Range<u32>, together: u32) -> Vec<Patch> {
    if range.is_empty() {
        return Vec::new();
    }
    let step = match stripe.symbol_bytes() {
        LARGE_SYMBOL_BYTES.. => together,
        bytes => (BYTES_IN_JOB / bytes).next_multiple_of(together),
    };
    let split = |Patch { symbols: Range { start, end }, blocks }| {
        let part = move |first: u32| Patch { symbols: first.max(start)..end.min(first + step), blocks: blocks.clone() };
        (start - start % together..end).step_by(step as usize).map(part)
    };
    Patch::covering(stripe, range).into_iter().flat_map(split).collect()
}

fn memory_bytes(patch: &Patch) -> usize {
    patch.symbols.len() * Buffer::memory_bytes(patch.blocks.len() * SECTOR_BYTES)
}
