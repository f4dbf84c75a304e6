//! Checking every frame of a stripe on the disks, and mending the bad ones in place.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

use super::fetch::erasures;
use super::record::{Columns, Stripe};
use super::shard::Shard;
use super::{Purpose, Store};
use crate::code::{BLOCK_BYTES, Symbol};
use crate::disk::{Access, Batch, DiskId, Priority, SECTOR_BYTES, Tally};

#[derive(Debug, Default)]
pub struct Verdict {
    pub disks: BTreeMap<DiskId, Tally>,
    /// The parts of the stripe's data that do not decode, in order.
    pub lost: Vec<Range<u32>>,
    /// Some bad block could not be mended, so the stripe has less than its parity there.
    pub scarred: bool,
    /// Some shard was not there to be checked.
    pub partial: bool,
}

/// The bad blocks of each symbol that has any.
type BadBlocks = BTreeMap<Symbol, Vec<u32>>;

impl Store {
    /// Unless the pool is read-only, bad blocks that decode are rewritten. Absent shards are left to the rebuild.
    pub fn verify(&self, stripe: &Stripe) -> Verdict {
        let mut verdict = Verdict::default();
        let (absent, bad) = self.scan(stripe, &mut verdict);
        verdict.partial = !absent.is_empty();
        if bad.is_empty() && absent.is_empty() {
            return verdict;
        }
        let bad_blocks =
            |symbol: Symbol| (!absent.contains(symbol.column.into())).then(|| bad.get(&symbol).map_or(&[][..], |b| b));
        for (blocks, erased) in erasures(&stripe.code, stripe.layout.symbol_blocks, bad_blocks) {
            let lost = stripe.code.undecodable(&erased);
            for symbol in erased.iter() {
                let Some(tally) = verdict.disks.get_mut(&stripe.layout.disks[usize::from(symbol.column)]) else {
                    continue;
                };
                let count = if lost.contains(symbol) { &mut tally.lost_bytes } else { &mut tally.mended_bytes };
                *count += (blocks.len() * SECTOR_BYTES) as u64;
                verdict.scarred |= lost.contains(symbol) && !absent.contains(symbol.column.into());
            }
            verdict.scarred |= !bad.is_empty() && !lost.is_empty();
            verdict.lost.extend(lost_ranges(stripe, blocks, |symbol| lost.contains(symbol)));
        }
        verdict.lost.sort_by_key(|range| range.start);
        if !bad.is_empty() && self.fleet.access() == Access::ReadWrite {
            verdict.scarred |= !self.mend(stripe, absent, &bad);
        }
        verdict
    }

    fn scan(&self, stripe: &Stripe, verdict: &mut Verdict) -> (Columns, BadBlocks) {
        let symbol_blocks = stripe.layout.symbol_blocks;
        let frames = stripe.code.alpha() as u32 * symbol_blocks;
        let mut absent = Columns::default();
        let mut batch = Batch::new();
        for (column, disk) in stripe.columns() {
            absent.set(column, true);
            let Some(drive) = self.fleet.drive(disk).filter(|drive| drive.home().is_some()) else {
                continue;
            };
            verdict.disks.entry(disk).or_default().checked_bytes += stripe.shard_bytes();
            if !stripe.layout.unwritten.contains(column) {
                let shard = Shard::new(self.fleet.pool, stripe, column);
                batch.submit(&drive, Priority::Background, (column, drive.clone()), move |home| {
                    shard.verify(shard.open(home)?.as_ref(), frames)
                });
            }
        }
        let mut bad = BadBlocks::new();
        for ((column, drive), result) in self.fleet.finish(batch) {
            self.note_read(stripe, &drive, result.as_ref());
            let flawed = match result {
                Ok(flaws) => flaws.frames,
                Err(error) if error.kind() == ErrorKind::NotFound || !drive.is_online() => continue,
                // It is listed, so no survey would miss it, but it does not open.
                Err(_) => (0..frames).collect(),
            };
            absent.set(column, false);
            for frame in flawed {
                let symbol = Symbol { column: column as u16, row: (frame / symbol_blocks) as u16 };
                bad.entry(symbol).or_default().push(frame % symbol_blocks);
            }
        }
        (absent, bad)
    }

    /// Returns whether every bad block was rewritten.
    fn mend(&self, stripe: &Stripe, absent: Columns, bad: &BadBlocks) -> bool {
        let symbol_blocks = stripe.layout.symbol_blocks;
        let wanted: Vec<Symbol> = bad.keys().copied().collect();
        let runs = self.fetch(stripe, &wanted, 0..symbol_blocks, absent, Purpose::Upkeep);
        let mut whole = true;
        let mut patches: BTreeMap<usize, Vec<_>> = BTreeMap::new();
        for ((symbol, blocks), run) in bad.iter().zip(runs) {
            let good: Vec<u32> = blocks.iter().copied().filter(|block| !run.bad_blocks().contains(block)).collect();
            whole &= good.len() == blocks.len();
            if !good.is_empty() {
                let patch = (u32::from(symbol.row) * symbol_blocks, Arc::new(run), good);
                patches.entry(symbol.column.into()).or_default().push(patch);
            }
        }
        let mut batch = Batch::new();
        for (column, patches) in patches {
            let drive = self.fleet.drive(stripe.layout.disks[column]).filter(|drive| drive.is_online());
            whole &= drive.is_some();
            let Some(drive) = drive else { continue };
            let shard = Shard::new(self.fleet.pool, stripe, column);
            let alpha = stripe.code.alpha();
            batch.submit(&drive, Priority::Background, drive.clone(), move |home| {
                // A file that is bad throughout may not even open, so it is replaced.
                let all_bad =
                    patches.len() == alpha && patches.iter().all(|patch| patch.2.len() == symbol_blocks as usize);
                match all_bad {
                    true => shard.replace(
                        home,
                        &patches.into_iter().map(|p| super::shard::Content::Run(p.1)).collect::<Vec<_>>(),
                    ),
                    false => shard.patch(home, &patches),
                }
            });
        }
        for (drive, result) in self.fleet.finish(batch) {
            match result {
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    drive.note_write_error(&error);
                    whole = false;
                }
                _ => {}
            }
        }
        // The fetch met the same bad blocks, which need no second look.
        self.hints.lock().stripes.remove(&stripe.id);
        whole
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
