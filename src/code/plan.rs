//! A plan: which symbols to read, and the arithmetic that turns them into the ones that are wanted.

use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use smallvec::SmallVec;

use super::{BLOCK_BYTES, Symbol, SymbolSet};
use crate::gf::{self, Destination};

/// How much of each symbol all steps go through before moving on, so that what one step has read
/// or written is still in the cache for the next.
const SLICE_BYTES: usize = 4 * BLOCK_BYTES;

/// A run over this many bytes pushes its own results out of the nearer caches, so it may as well
/// send them straight to memory.
const UNCACHED_RUN_BYTES: usize = 8 << 20;

/// For each code. It holds thousands of a compact code's plans, and at least one of any code's.
const CACHE_BYTES: usize = 12 << 20;
/// Allowed for each entry's unreadable set and bookkeeping.
const ENTRY_OVERHEAD_BYTES: usize = 4096;

/// Where a step finds a symbol.
#[derive(Clone, Copy, Debug)]
pub(super) enum Source {
    Read(usize),
    /// The result of an earlier step.
    Output(usize),
}

/// One matrix product.
#[derive(Debug)]
pub(super) struct Step {
    pub sources: Vec<Source>,
    /// Indices into the plan's outputs.
    pub targets: Vec<usize>,
    /// Into how many planes the matrix cuts each block.
    pub planes: usize,
    /// A row for each plane of each target, with a factor for each plane of each source.
    pub matrix: Vec<u8>,
    /// Whether a later step reads one of the targets.
    pub feeds_another: bool,
}

/// A way to obtain some symbols of a stripe from others. It does no I/O.
#[derive(Debug)]
pub struct Plan {
    pub(super) reads: Vec<Symbol>,
    pub(super) outputs: Vec<Symbol>,
    pub(super) steps: Vec<Step>,
}

impl Plan {
    /// Everything to read: the wanted symbols that are readable, in the order asked, then helpers.
    pub fn reads(&self) -> &[Symbol] {
        &self.reads
    }

    /// The wanted symbols that are unreadable, in the order asked.
    pub fn outputs(&self) -> &[Symbol] {
        &self.outputs
    }

    /// Computes [`outputs`](Self::outputs) from [`reads`](Self::reads), given in those orders.
    ///
    /// Each block of an output depends only on the same block of the inputs, so any run of blocks
    /// can be decoded alone. What the outputs held before does not matter.
    ///
    /// # Panics
    /// Unless there is a buffer for each symbol, all of one length that is a multiple of
    /// [`BLOCK_BYTES`].
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(inputs.len(), self.reads.len(), "one input for each read");
        assert_eq!(outputs.len(), self.outputs.len(), "one buffer for each output");
        let Some(len) = outputs.first().map(|output| output.len()) else {
            return;
        };
        assert!(len.is_multiple_of(BLOCK_BYTES), "symbols are whole blocks");
        assert!(inputs.iter().all(|input| input.len() == len), "symbols have one length");
        assert!(outputs.iter().all(|output| output.len() == len), "symbols have one length");

        // Strands share no symbols, so only a step across them has a use for the cache.
        let crosses_strands = self.steps.iter().map(|step| step.sources.len()).sum::<usize>() > self.reads.len();
        let slice_bytes = if crosses_strands { SLICE_BYTES } else { len.max(1) };
        let is_large = len * (inputs.len() + outputs.len()) >= UNCACHED_RUN_BYTES;
        for start in (0..len).step_by(slice_bytes) {
            for step in &self.steps {
                let destination =
                    if is_large && !step.feeds_another { Destination::Memory } else { Destination::Cache };
                step.run(inputs, outputs, start..len.min(start + slice_bytes), destination);
            }
        }
    }

    /// For each output, the factor of each read in it. `None` if it is no plain sum of multiples.
    pub(crate) fn factors(&self) -> Option<Vec<Vec<u8>>> {
        if self.reads.len() > BLOCK_BYTES || self.steps.iter().any(|step| step.planes > 1) {
            return None;
        }
        // Every byte is worked out alone, so byte i shows what becomes of read i.
        let mut probe = vec![0; 2 * BLOCK_BYTES];
        probe[BLOCK_BYTES] = 1;
        let inputs: Vec<_> = (0..self.reads.len()).map(|index| &probe[BLOCK_BYTES - index..][..BLOCK_BYTES]).collect();
        let mut outputs = vec![vec![0; BLOCK_BYTES]; self.outputs.len()];
        self.run(&inputs, &mut outputs.iter_mut().map(|output| &mut output[..]).collect::<Vec<_>>());
        outputs.iter_mut().for_each(|output| output.truncate(self.reads.len()));
        Some(outputs)
    }
}

impl Step {
    fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], range: Range<usize>, destination: Destination) {
        // The targets are taken out of `outputs` for the while, so that the rest can be sources.
        let mut taken: SmallVec<[&mut [u8]; 8]> =
            self.targets.iter().map(|&target| std::mem::take(&mut outputs[target])).collect();
        {
            let source = |source: &Source| match *source {
                Source::Read(index) => &inputs[index][range.clone()],
                Source::Output(index) => &outputs[index][range.clone()],
            };
            let sources: SmallVec<[&[u8]; 32]> = self.sources.iter().map(source).collect();
            let mut targets: SmallVec<[&mut [u8]; 8]> =
                taken.iter_mut().map(|target| &mut target[range.clone()]).collect();
            match &mut targets[..] {
                targets if self.planes > 1 => self.multiply_planes(&sources, targets),
                [target] if self.matrix.iter().all(|&factor| factor == 1) => gf::xor(&sources, target, destination),
                targets => gf::multiply(&self.matrix, &sources, targets),
            }
        }
        for (&target, buffer) in self.targets.iter().zip(taken) {
            outputs[target] = buffer;
        }
    }

    fn multiply_planes(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
        let plane_bytes = BLOCK_BYTES / self.planes;
        for start in (0..targets[0].len()).step_by(BLOCK_BYTES) {
            let block = start..start + BLOCK_BYTES;
            let inputs: Vec<&[u8]> =
                sources.iter().flat_map(|source| source[block.clone()].chunks(plane_bytes)).collect();
            let mut outputs: Vec<&mut [u8]> =
                targets.iter_mut().flat_map(|target| target[block.clone()].chunks_mut(plane_bytes)).collect();
            gf::multiply(&self.matrix, &inputs, &mut outputs);
        }
    }
}

/// The wanted symbols and the unreadable ones.
type Question = (Vec<Symbol>, SymbolSet);

/// Recently used plans, within a budget of memory.
pub(super) struct PlanCache {
    plans: LruCache<Question, Arc<Plan>>,
    used_bytes: usize,
}

/// Roughly the memory that an entry holds.
fn entry_bytes(question: &Question, plan: &Plan) -> usize {
    let step_bytes =
        |step: &Step| size_of::<Step>() + size_of_val(&*step.sources) + size_of_val(&*step.targets) + step.matrix.len();
    let symbols_bytes = size_of_val(&*question.0) + size_of_val(&*plan.reads) + size_of_val(&*plan.outputs);
    ENTRY_OVERHEAD_BYTES + symbols_bytes + plan.steps.iter().map(step_bytes).sum::<usize>()
}

impl PlanCache {
    pub fn new() -> Self {
        Self { plans: LruCache::unbounded(), used_bytes: 0 }
    }

    pub fn get(&mut self, question: &Question) -> Option<Arc<Plan>> {
        self.plans.get(question).cloned()
    }

    pub fn insert(&mut self, question: Question, plan: Arc<Plan>) {
        if self.plans.contains(&question) {
            return;
        }
        self.used_bytes += entry_bytes(&question, &plan);
        self.plans.put(question, plan);
        while self.used_bytes > CACHE_BYTES
            && let Some((question, plan)) = self.plans.pop_lru()
        {
            self.used_bytes -= entry_bytes(&question, &plan);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_plans_make_room() {
        let question = |row| (vec![Symbol { column: 0, row }], SymbolSet::new(1, 1));
        let plan = Arc::new(Plan { reads: Vec::new(), outputs: Vec::new(), steps: Vec::new() });
        let mut cache = PlanCache::new();
        for row in 0..10_000 {
            cache.insert(question(row), plan.clone());
            cache.insert(question(row), plan.clone());
        }
        assert_eq!(cache.plans.len(), CACHE_BYTES / entry_bytes(&question(0), &plan));
        assert!(cache.get(&question(0)).is_none() && cache.get(&question(9_999)).is_some());
    }
}
