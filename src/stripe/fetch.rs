//! Getting symbols of a sealed stripe, whatever it takes: reading them, or decoding around disks
//! that are missing, slow or wrong.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use derive_new::new;

use super::budget::Permit;
use super::shard::{Blocks, Flaws, Shard};
use super::{Columns, MemoryBudget, Stripe, Suspects, Use, fold};
use crate::code::{BLOCK_BYTES, Code, Plan, Symbol, SymbolSet};
use crate::disk::{Batch, Blame, Buffer, Disk, DiskSet, Effort, Fault, Priority, SECTOR_BYTES};

/// How long an application waits for a disk before its symbols are decoded from others.
const GO_ROUND_AFTER: Duration = Duration::from_millis(750);

const SMALL_READ_BLOCKS: usize = 16;
/// A trial read on a lagging disk is long enough to show its rate of transfer, and holds it up no longer than that.
const MOST_TRIAL_BLOCKS: u32 = 256;

/// Whom a read is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Application,
    /// With its turn. It may stand in a queue for long, so it goes round only a disk that has stalled or lags.
    ReadAhead(u64),
    /// Waits for a slow disk, since going round it would read more.
    Upkeep,
}

impl Purpose {
    fn priority(self) -> Priority {
        match self {
            Purpose::Application => Priority::Application,
            Purpose::ReadAhead(turn) => Priority::ReadAhead(turn),
            Purpose::Upkeep => Priority::RepairRead,
        }
    }

    fn memory(self) -> Use {
        if self == Purpose::Upkeep { Use::UpkeepReads } else { Use::Decoding }
    }

    fn patience(self) -> Duration {
        match self {
            Purpose::Application => GO_ROUND_AFTER,
            Purpose::ReadAhead(_) => GO_ROUND_AFTER / 3,
            Purpose::Upkeep => Duration::MAX,
        }
    }
}

/// The same blocks of some symbols of a stripe.
#[derive(Clone)]
pub(super) struct Wanted<'a> {
    pub stripe: &'a Stripe,
    pub symbols: &'a [Symbol],
    pub blocks: Range<u32>,
    /// Shards that are known not to be there.
    pub absent: Columns,
    pub purpose: Purpose,
}

/// Reads symbols, and tells of what it found wrong on the way.
#[derive(new)]
pub struct Fetcher {
    disks: Arc<DiskSet>,
    suspects: Arc<Suspects>,
    budget: Arc<MemoryBudget>,
    #[new(default)]
    turn: fold::QueueTurn,
}

impl Fetcher {
    /// A run for each wanted symbol. Blocks that do not decode are its bad ones.
    pub(super) fn fetch(&self, wanted: &Wanted) -> Vec<Blocks> {
        let most_bytes = self.budget.portion(wanted.purpose.memory());
        let folded =
            (wanted.purpose == Purpose::Upkeep).then(|| fold::fetch(&self.disks, &self.budget, &self.turn, wanted));
        folded.flatten().unwrap_or_else(|| self.fetch_within(wanted, most_bytes, &mut wanted.stripe.code.symbol_set()))
    }

    /// Takes a slice of the blocks at a time, if the symbols to decode from would not fit in memory.
    fn fetch_within(&self, wanted: &Wanted, most_bytes: usize, shunned: &mut SymbolSet) -> Vec<Blocks> {
        let TooWide(symbols) = match self.start(wanted, most_bytes, shunned).run(wanted.symbols) {
            Ok(runs) => return runs,
            Err(too_wide) => too_wide,
        };
        let (Range { start, end }, step) = (wanted.blocks.clone(), (most_bytes / SECTOR_BYTES / symbols).max(1));
        let blank = |_| Blocks::new(Buffer::new(wanted.blocks.len() * BLOCK_BYTES), Vec::new());
        let mut runs: Vec<_> = wanted.symbols.iter().map(blank).collect();
        for first in (start..end).step_by(step) {
            let slice = Wanted { blocks: first..end.min(first + step as u32), ..*wanted };
            let parts = self.fetch_within(&slice, most_bytes, shunned);
            runs.iter_mut().zip(parts).for_each(|(run, part)| run.set(first - start, &part));
        }
        runs
    }

    fn start<'a>(&'a self, wanted: &Wanted<'a>, most_bytes: usize, shunned: &'a mut SymbolSet) -> Fetch<'a> {
        let Wanted { stripe, blocks, absent, purpose, .. } = wanted.clone();
        let empty = stripe.code.symbol_set();
        let mut fetch = Fetch {
            fetcher: self,
            stripe,
            blocks,
            purpose,
            disks: Vec::new(),
            runs: BTreeMap::new(),
            asked: empty.clone(),
            unreadable: empty.clone(),
            shunned,
            most_bytes,
            coarse: empty,
            flawed: Columns::default(),
            obstacle: None,
            batch: Batch::new(),
            permit: None,
        };
        for (column, disk) in stripe.columns() {
            let gone = absent.contains(column) || stripe.layout.unwritten.contains(column);
            let disk = self.disks.get(disk).filter(|disk| !gone && disk.files().is_some());
            match &disk {
                None => fetch.unreadable.insert_column(column),
                Some(disk) if !disk.is_online() || purpose != Purpose::Upkeep && disk.is_shunned() => {
                    fetch.shunned.insert_column(column);
                    self.try_lagging_disk(disk, column, wanted);
                }
                Some(_) => {}
            }
            fetch.disks.push(disk);
        }
        fetch
    }

    /// Now and then, has a lagging disk read what is being decoded in its place, to see whether it has recovered.
    fn try_lagging_disk(&self, disk: &Disk, column: usize, wanted: &Wanted) {
        let symbol = wanted.symbols.iter().find(|symbol| usize::from(symbol.column) == column);
        let Some(symbol) = symbol.filter(|_| !disk.is_busy() && disk.take_trial()) else { return };
        let shard = Shard::new(self.disks.pool, wanted.stripe, column);
        let start = u32::from(symbol.row) * wanted.stripe.layout.symbol_blocks + wanted.blocks.start;
        let frames = start..start + MOST_TRIAL_BLOCKS.min(wanted.blocks.len() as u32);
        disk.start_trial(move |files| {
            drop(shard.open(files).and_then(|file| shard.read(file.as_ref(), frames, Effort::Quick)));
        });
    }

    /// Counts what a read of a shard found against its disk, and has the scrubber look at it. It began at frame `first`.
    pub(super) fn note_read(&self, stripe: &Stripe, disk: &Disk, first: u32, result: Result<&Flaws, &io::Error>) {
        match result {
            Ok(flaws) if flaws.frames.is_empty() => disk.note_misses(&flaws.misses),
            Ok(flaws) => disk.note_bad_frames(stripe.id.0, flaws.frames.iter().map(|at| first + at), &flaws.misses),
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.suspect_absent(stripe, disk),
            Err(error) => disk.note_read_error(error),
        }
        // Whatever cut this shard short may have done the same to its neighbours.
        if result.is_ok_and(|flaws| flaws.is_short) {
            self.suspect_absent(stripe, disk);
        }
    }

    fn suspect_absent(&self, stripe: &Stripe, disk: &Disk) {
        // A disk that is catching up is known to lack shards.
        if !disk.is_behind() {
            self.suspects.note_bucket(stripe.id);
        }
    }
}

/// It would take this many symbols, which is too much at once.
struct TooWide(usize);

struct Fetch<'a> {
    fetcher: &'a Fetcher,
    stripe: &'a Stripe,
    blocks: Range<u32>,
    purpose: Purpose,
    disks: Vec<Option<Arc<Disk>>>,
    /// All that was read, whole or not.
    runs: BTreeMap<Symbol, Blocks>,
    asked: SymbolSet,
    /// Not to be had whole.
    unreadable: SymbolSet,
    /// Better not waited for.
    shunned: &'a mut SymbolSet,
    /// What it may read beyond the wanted symbols.
    most_bytes: usize,
    /// Given up in large part, for a sector that is slow to fail.
    coarse: SymbolSet,
    /// Shards on disks that are online, which have shown bad blocks.
    flawed: Columns,
    /// What kept a shard from being read, if that was no fault of its disk.
    obstacle: Option<Fault>,
    batch: Batch<Vec<Symbol>, Vec<(Blocks, Flaws)>>,
    permit: Option<Permit>,
}

impl Fetch<'_> {
    fn run(mut self, wanted: &[Symbol]) -> Result<Vec<Blocks>, TooWide> {
        loop {
            let direct = !wanted.iter().any(|&s| self.unreadable.contains(s) || self.is_shunned(s));
            let plan = if direct { None } else { self.plan(wanted) };
            let reads = match &plan {
                Some(plan) => plan.reads(),
                None if direct => wanted,
                None => return self.salvage(wanted),
            };
            if reads.iter().all(|symbol| self.runs.contains_key(symbol)) {
                let decoded = plan.iter().flat_map(|plan| self.decode(plan)).collect::<Vec<_>>();
                self.runs.extend(decoded);
                return Ok(wanted.iter().filter_map(|symbol| self.runs.remove(symbol)).collect());
            }
            if !direct {
                self.reserve(reads.len() + plan.as_ref().map_or(0, |plan| plan.outputs().len()), wanted)?;
            }
            self.ask(reads.iter().copied(), Effort::Quick);
            if self.purpose == Purpose::Application && self.blocks.len() <= SMALL_READ_BLOCKS {
                self.batch.hurry();
            }
            if !self.receive(self.purpose.patience()) {
                let is_slow = |symbol: &&Symbol| {
                    self.disks[usize::from(symbol.column)].as_ref().is_some_and(|disk| disk.is_shunned())
                };
                let late = self.batch.pending().flatten();
                self.shunned.extend(late.filter(|s| self.purpose == Purpose::Application || is_slow(s)).copied());
            }
        }
    }

    fn is_shunned(&self, symbol: Symbol) -> bool {
        self.shunned.contains(symbol) && !self.runs.contains_key(&symbol)
    }

    fn plan(&self, wanted: &[Symbol]) -> Option<Arc<Plan>> {
        let code = &self.stripe.code;
        let mut avoided = self.unreadable.clone();
        self.shunned.iter().filter(|&symbol| self.is_shunned(symbol)).for_each(|symbol| avoided.insert(symbol));
        code.plan(wanted, &avoided).or_else(|_| code.plan(wanted, &self.unreadable)).ok()
    }

    /// Makes room for this many symbols, of which the wanted ones are the caller's to count.
    fn reserve(&mut self, symbols: usize, wanted: &[Symbol]) -> Result<(), TooWide> {
        let bytes = symbols.saturating_sub(wanted.len()) * self.blocks.len() * SECTOR_BYTES;
        if bytes > self.most_bytes && self.blocks.len() > 1 {
            return Err(TooWide(symbols));
        } else if self.permit.as_ref().is_none_or(|permit| permit.bytes() < bytes) {
            // Waiting while holding a permit could leave everyone waiting.
            self.permit = None;
            self.permit = Some(self.fetcher.budget.take(self.purpose.memory(), bytes));
        }
        Ok(())
    }

    /// Starts reading those of the symbols that were not asked for yet, in one job a disk.
    fn ask(&mut self, symbols: impl Iterator<Item = Symbol>, effort: Effort) {
        let mut new: Vec<Symbol> = symbols.filter(|&symbol| !self.asked.contains(symbol)).collect();
        new.sort();
        for symbols in new.chunk_by(|a, b| a.column == b.column) {
            symbols.iter().for_each(|&symbol| self.asked.insert(symbol));
            let column = usize::from(symbols[0].column);
            let Some(disk) = &self.disks[column] else {
                continue;
            };
            let shard = Shard::new(self.fetcher.disks.pool, self.stripe, column);
            let (blocks, symbol_blocks) = (self.blocks.clone(), self.stripe.layout.symbol_blocks);
            let starts: Vec<u32> = symbols.iter().map(|symbol| u32::from(symbol.row) * symbol_blocks).collect();
            if self.purpose == Purpose::Upkeep {
                disk.repair_read_bytes.fetch_add((starts.len() * blocks.len() * SECTOR_BYTES) as u64, Relaxed);
            }
            self.batch.submit(disk, self.purpose.priority(), symbols.to_vec(), move |files| {
                let file = shard.open(files)?;
                starts
                    .iter()
                    .map(|start| shard.read(file.as_ref(), start + blocks.start..start + blocks.end, effort))
                    .collect()
            });
        }
    }

    /// Takes in one job's result, if one comes in time.
    fn receive(&mut self, patience: Duration) -> bool {
        let Some((symbols, result)) = self.fetcher.disks.next_within(&mut self.batch, patience) else {
            return false;
        };
        let column = usize::from(symbols[0].column);
        let Some(disk) = self.disks[column].clone() else {
            return true;
        };
        match result {
            Ok(runs) => {
                for (symbol, (run, flaws)) in symbols.into_iter().zip(runs) {
                    let first = u32::from(symbol.row) * self.stripe.layout.symbol_blocks + self.blocks.start;
                    self.fetcher.note_read(self.stripe, &disk, first, Ok(&flaws));
                    if !flaws.frames.is_empty() {
                        self.unreadable.insert(symbol);
                        self.note_flawed(column, &disk);
                    }
                    if flaws.misses.coarse {
                        self.coarse.insert(symbol);
                    }
                    self.runs.insert(symbol, run);
                }
            }
            Err(error) => {
                self.fetcher.note_read(self.stripe, &disk, 0, Err(&error));
                self.unreadable.insert_column(column);
                match Blame::of(&error) {
                    Blame::Process(fault) => self.obstacle = Some(fault),
                    _ if error.raw_os_error().is_some_and(|code| code != libc::ENOENT) => {
                        self.note_flawed(column, &disk)
                    }
                    _ => {}
                }
            }
        }
        true
    }

    fn note_flawed(&mut self, column: usize, disk: &Disk) {
        self.flawed.set(column, disk.is_online());
        self.fetcher.suspects.note_stripe(self.stripe.id, self.flawed.count());
    }

    fn decode(&self, plan: &Plan) -> Vec<(Symbol, Blocks)> {
        let len = self.blocks.len() * BLOCK_BYTES;
        let mut outputs: Vec<_> = plan.outputs().iter().map(|_| Buffer::new(len)).collect();
        self.compute(plan, 0..len, outputs.iter_mut().map(|output| &mut output[..]).collect());
        plan.outputs().iter().zip(outputs).map(|(&symbol, bytes)| (symbol, Blocks::new(bytes, Vec::new()))).collect()
    }

    fn compute(&self, plan: &Plan, bytes: Range<usize>, mut outputs: Vec<&mut [u8]>) {
        let input = |symbol| self.runs[symbol].get(bytes.clone()).expect("a plan reads only good blocks");
        plan.run(&plan.reads().iter().map(input).collect::<Vec<_>>(), &mut outputs);
    }

    /// Whole symbols are too few, so reads everything and decodes block by block.
    fn salvage(mut self, wanted: &[Symbol]) -> Result<Vec<Blocks>, TooWide> {
        let stripe = self.stripe;
        let all = || (0..stripe.code.columns()).flat_map(|column| stripe.symbols_of(column));
        self.reserve(all().count() + wanted.len(), wanted)?;
        self.ask(all(), Effort::Quick);
        while self.receive(Duration::MAX) {}
        let runs = self.piece_together(wanted);
        let coarse = std::mem::replace(&mut self.coarse, stripe.code.symbol_set());
        if coarse.iter().next().is_none() || runs.iter().all(|run| run.bad_blocks().is_empty()) {
            return Ok(runs);
        }
        drop(runs);
        self.asked = stripe.code.symbol_set();
        self.ask(coarse.iter(), Effort::Thorough);
        while self.receive(Duration::MAX) {}
        Ok(self.piece_together(wanted))
    }

    fn piece_together(&self, wanted: &[Symbol]) -> Vec<Blocks> {
        let stripe = self.stripe;
        let count = self.blocks.len() as u32;
        let mut results: BTreeMap<Symbol, (Buffer, Vec<u32>)> =
            wanted.iter().map(|&symbol| (symbol, (Buffer::new(count as usize * BLOCK_BYTES), Vec::new()))).collect();
        let bad_blocks = |symbol| self.runs.get(&symbol).map(Blocks::bad_blocks);
        for (blocks, erased) in erasures(&stripe.code, count, bad_blocks) {
            let bytes = blocks.start as usize * BLOCK_BYTES..blocks.end as usize * BLOCK_BYTES;
            let lost = stripe.code.undecodable(&erased);
            let decodable: Vec<_> =
                wanted.iter().copied().filter(|&s| erased.contains(s) && !lost.contains(s)).collect();
            let plan = stripe.code.plan(&decodable, &erased).ok();
            let mut outputs = BTreeMap::new();
            for (&symbol, (buffer, bad)) in &mut results {
                match self.runs.get(&symbol).and_then(|run| run.get(bytes.clone()).ok()) {
                    Some(good) => buffer[bytes.clone()].copy_from_slice(good),
                    None if plan.is_none() || lost.contains(symbol) => bad.extend(blocks.clone()),
                    None => drop(outputs.insert(symbol, &mut buffer[bytes.clone()])),
                }
            }
            if let Some(plan) = plan {
                self.compute(&plan, bytes, plan.outputs().iter().filter_map(|symbol| outputs.remove(symbol)).collect());
            }
        }
        let run = |(bytes, bad)| {
            let mut run = Blocks::new(bytes, bad);
            run.cause = self.obstacle.unwrap_or(run.cause);
            run
        };
        wanted.iter().filter_map(|symbol| results.remove(symbol)).map(run).collect()
    }
}

/// Splits `count` blocks into stretches that lack the same symbols. `bad_blocks` gives `None` for a symbol that is all gone.
pub(super) fn erasures<'a>(
    code: &Code,
    count: u32,
    bad_blocks: impl Fn(Symbol) -> Option<&'a [u32]>,
) -> Vec<(Range<u32>, SymbolSet)> {
    let mut sets = vec![code.symbol_set(); count as usize];
    for column in 0..code.columns() as u16 {
        for symbol in (0..code.alpha() as u16).map(|row| Symbol { column, row }) {
            match bad_blocks(symbol) {
                Some(blocks) => blocks.iter().for_each(|&block| sets[block as usize].insert(symbol)),
                None => sets.iter_mut().for_each(|set| set.insert(symbol)),
            }
        }
    }
    let mut end = 0;
    let stretches = sets.chunk_by(|a, b| a == b).map(|same| {
        end += same.len() as u32;
        (end - same.len() as u32..end, same[0].clone())
    });
    stretches.collect()
}
