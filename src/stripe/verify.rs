//! Checking every frame of a stripe on the disks, and mending the bad ones in place.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

use derive_new::new;

use super::fetch::{Wanted, erasures};
use super::shard::{Shard, ShardName};
use super::{Columns, Fetcher, MemoryBudget, Purpose, Repairer, Rewrite, Stripe, Use};
use crate::code::{BLOCK_BYTES, Symbol};
use crate::disk::{Access, Batch, Blame, DiskId, DiskSet, Effort, Fault, Priority, SECTOR_BYTES, Tally};

/// What a check of one stripe found, and left.
#[derive(Debug, Default)]
pub struct StripeReport {
    pub disks: BTreeMap<DiskId, Tally>,
    /// The parts of the stripe's data that do not decode, in order.
    pub lost: Vec<Range<u32>>,
    /// Some bad block could not be mended, so the stripe has less than its parity there.
    pub scarred: bool,
    /// The shards that were not there to be checked.
    pub absent: Columns,
    /// The most disks that are still bad at one place, of those that are online.
    pub harm: usize,
    /// What kept a shard from being checked, if that was no fault of its disk. Nothing then counts as lost.
    pub obstacle: Option<Fault>,
    /// Why a bad shard could not be written anew.
    pub mend_failure: Option<Fault>,
}

/// The bad blocks of each symbol that has any.
type BadBlocks = BTreeMap<Symbol, Vec<u32>>;

/// What reading a stripe's shards found.
#[derive(Default)]
struct Scan {
    absent: Columns,
    bad: BadBlocks,
    /// Some blocks count as bad only for being near a sector that is slow to fail.
    coarse: bool,
    /// Some failed slowly, now or before.
    slow: bool,
    /// Shards that are there but do not open.
    unopenable: Columns,
}

/// Reads every block of a stripe, and rewrites the bad ones.
#[derive(new)]
pub struct StripeVerifier {
    disks: Arc<DiskSet>,
    fetcher: Arc<Fetcher>,
    repairer: Arc<Repairer>,
    budget: Arc<MemoryBudget>,
}

impl StripeVerifier {
    /// Unless the pool is read-only, bad blocks that decode are rewritten. Absent shards are left to the rebuild.
    pub fn verify(&self, stripe: &Stripe) -> StripeReport {
        let (mut scan, mut report) = self.judge(stripe, Effort::Quick);
        if scan.coarse && report.scarred {
            (scan, report) = self.judge(stripe, Effort::Thorough);
        }
        if scan.slow && report.scarred {
            // The cause may have passed, and nothing is called lost from memory.
            for (column, disk) in stripe.columns() {
                self.disks.get(disk).inspect(|disk| disk.forget_bad_sectors(&ShardName::of(stripe, column).path()));
            }
            (scan, report) = self.judge(stripe, Effort::Thorough);
        }
        if !scan.bad.is_empty() && self.disks.access() == Access::ReadWrite {
            let mended = self.mend(stripe, &scan, &mut report);
            scan.bad.retain(|symbol, _| !mended.contains(symbol.column.into()));
            for symbol in scan.bad.keys() {
                report.disks.entry(stripe.layout.disks[usize::from(symbol.column)]).or_default().mended_bytes = 0;
            }
            report.scarred |= !scan.bad.is_empty();
        }
        scan.bad.retain(|symbol, _| self.disks.is_online(stripe.layout.disks[usize::from(symbol.column)]));
        report.harm = scan.harm(stripe);
        report
    }

    fn judge(&self, stripe: &Stripe, effort: Effort) -> (Scan, StripeReport) {
        let mut report = StripeReport::default();
        let scan = self.scan(stripe, effort, &mut report);
        let (absent, bad) = (scan.absent, &scan.bad);
        report.absent = absent;
        if bad.is_empty() && absent.is_empty() || report.obstacle.is_some() {
            return (scan, report);
        }
        let bad_blocks =
            |symbol: Symbol| (!absent.contains(symbol.column.into())).then(|| bad.get(&symbol).map_or(&[][..], |b| b));
        for (blocks, erased) in erasures(&stripe.code, stripe.layout.symbol_blocks, bad_blocks) {
            let lost = stripe.code.undecodable(&erased);
            for symbol in erased.iter() {
                let Some(tally) = report.disks.get_mut(&stripe.layout.disks[usize::from(symbol.column)]) else {
                    continue;
                };
                let count = if lost.contains(symbol) { &mut tally.lost_bytes } else { &mut tally.mended_bytes };
                *count += (blocks.len() * SECTOR_BYTES) as u64;
                report.scarred |= lost.contains(symbol) && !absent.contains(symbol.column.into());
            }
            report.scarred |= !bad.is_empty() && !lost.is_empty();
            report.lost.extend(lost_ranges(stripe, blocks, |symbol| lost.contains(symbol)));
        }
        report.lost.sort_by_key(|range| range.start);
        (scan, report)
    }

    fn scan(&self, stripe: &Stripe, effort: Effort, report: &mut StripeReport) -> Scan {
        let symbol_blocks = stripe.layout.symbol_blocks;
        let frames = stripe.code.alpha() as u32 * symbol_blocks;
        let (mut scan, mut batch) = (Scan::default(), Batch::new());
        for (column, disk) in stripe.columns() {
            scan.absent.set(column, true);
            let Some(disk) = self.disks.get(disk).filter(|disk| disk.files().is_some()) else {
                continue;
            };
            report.disks.entry(disk.id).or_default().checked_bytes += stripe.shard_bytes();
            if !stripe.layout.unwritten.contains(column) {
                let shard = Shard::new(self.disks.pool, stripe, column);
                batch.submit(&disk, Priority::RepairRead, (column, disk.clone()), move |files| {
                    shard.verify(shard.open(files)?.as_ref(), 0..frames, effort)
                });
            }
        }
        for ((column, disk), result) in self.disks.finish(batch) {
            self.fetcher.note_read(stripe, &disk, 0, result.as_ref());
            let flawed = match result.map_err(|error| (Blame::of(&error), error.kind())) {
                Ok(flaws) => {
                    scan.coarse |= flaws.misses.coarse;
                    scan.slow |= flaws.misses.slow;
                    flaws.frames
                }
                Err((Blame::Process(fault), _)) => {
                    report.obstacle = report.obstacle.filter(|&known| known != Fault::Denied).or(Some(fault));
                    report.disks.remove(&disk.id);
                    continue;
                }
                Err((_, kind))
                    if matches!(kind, ErrorKind::NotFound | ErrorKind::NotConnected) || !disk.is_online() =>
                {
                    continue;
                }
                Err(_) => {
                    scan.unopenable.set(column, true);
                    (0..frames).collect()
                }
            };
            scan.absent.set(column, false);
            for frame in flawed {
                let symbol = Symbol { column: column as u16, row: (frame / symbol_blocks) as u16 };
                scan.bad.entry(symbol).or_default().push(frame % symbol_blocks);
            }
        }
        scan
    }

    /// Rewrites the bad ones among some blocks of each symbol. Notes the shards of which some do not
    /// decode, and those that a patch does not mend.
    fn patch(&self, stripe: &Stripe, scan: &Scan, blocks: Range<u32>, holed: &mut Columns, failed: &mut Columns) {
        let within = |bad: &Vec<u32>| bad.iter().filter(|b| blocks.contains(b)).map(|b| b - blocks.start).collect();
        let mut bad: BadBlocks = scan.bad.iter().map(|(&symbol, bad)| (symbol, within(bad))).collect();
        bad.retain(|_, blocks| !blocks.is_empty());
        let symbols: Vec<Symbol> = bad.keys().copied().collect();
        let _memory = self.budget.take(Use::Upkeep, symbols.len() * blocks.len() * SECTOR_BYTES);
        let (first, absent) = (blocks.start, scan.absent);
        let runs = self.fetcher.fetch(&Wanted { stripe, symbols: &symbols, blocks, absent, purpose: Purpose::Upkeep });
        let mut patches: BTreeMap<usize, Vec<_>> = BTreeMap::new();
        for ((symbol, blocks), run) in bad.iter().zip(runs) {
            let good: Vec<u32> = blocks.iter().copied().filter(|block| !run.bad_blocks().contains(block)).collect();
            if good.len() < blocks.len() {
                holed.set(symbol.column.into(), true);
            }
            if !good.is_empty() {
                let first = u32::from(symbol.row) * stripe.layout.symbol_blocks + first;
                patches.entry(symbol.column.into()).or_default().push((first, run, good));
            }
        }
        let mut batch = Batch::new();
        for (column, patches) in patches {
            let Some(disk) = self.disks.get(stripe.layout.disks[column]).filter(|disk| disk.is_online()) else {
                holed.set(column, true);
                continue;
            };
            let (shard, opens) = (Shard::new(self.disks.pool, stripe, column), !scan.unopenable.contains(column));
            let patch = move |files: &_| if opens { shard.patch(files, &patches) } else { Ok(false) };
            batch.submit(&disk, Priority::Background, column, patch);
        }
        for (column, result) in self.disks.finish(batch) {
            // If it is gone, a rebuild will find it absent.
            if !result.unwrap_or_else(|error| error.kind() == ErrorKind::NotFound) {
                failed.set(column, true);
            }
        }
    }

    /// Returns the shards that are whole again.
    fn mend(&self, stripe: &Stripe, scan: &Scan, report: &mut StripeReport) -> Columns {
        let (mut holed, mut failed) = Default::default();
        for blocks in stripe.slices(scan.bad.len(), self.budget.portion(Use::Upkeep)) {
            self.patch(stripe, scan, blocks, &mut holed, &mut failed);
        }
        let mut mended = Columns::default();
        let columns = scan.bad.keys().map(|symbol| usize::from(symbol.column));
        columns.for_each(|column| mended.set(column, !holed.contains(column) && !failed.contains(column)));
        // A new file lies in other sectors. If that fails too, the disk gets the blame.
        let targets: Vec<_> = stripe.columns().filter(|&(c, _)| failed.contains(c) && !holed.contains(c)).collect();
        if !targets.is_empty() {
            match self.repairer.rewrite(&Rewrite { stripe: stripe.clone(), lacking: scan.absent, targets }) {
                Ok(replaced) => replaced.iter().for_each(|column| mended.set(column, true)),
                Err(fault) => report.mend_failure = Some(fault),
            }
        }
        mended
    }
}

impl Scan {
    fn harm(&self, stripe: &Stripe) -> usize {
        let mut places =
            vec![Columns::default(); if self.bad.is_empty() { 0 } else { stripe.layout.symbol_blocks as usize }];
        for (symbol, blocks) in &self.bad {
            blocks.iter().for_each(|&block| places[block as usize].set(symbol.column.into(), true));
        }
        places.into_iter().map(Columns::count).max().unwrap_or(0)
    }
}

/// Where these blocks of the lost data symbols lie in the stripe's data.
pub(super) fn lost_ranges(stripe: &Stripe, blocks: Range<u32>, is_lost: impl Fn(Symbol) -> bool) -> Vec<Range<u32>> {
    let lost = (0..stripe.code.data_symbols()).filter(|&index| is_lost(stripe.code.data_symbol(index)));
    let ranges = lost.map(|index| {
        let at = |block: u32| {
            (index as u32 * stripe.symbol_bytes() + block * BLOCK_BYTES as u32).min(stripe.layout.data_bytes)
        };
        at(blocks.start)..at(blocks.end)
    });
    ranges.filter(|range| !range.is_empty()).collect()
}
