//! Regenerating large symbols without holding their helpers in memory.
//!
//! The code is linear, so each helper's disk adds what it reads to the results, and is done with it.
//! Every disk then has all its reads for many stripes in its queue, and never waits for another disk.
//! This only knows the case in which nothing goes wrong.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::fetch::Wanted;
use super::shard::{Blocks, Shard};
use super::{MemoryBudget, Use};
use crate::code::BLOCK_BYTES;
use crate::disk::{Batch, Buffer, DiskFiles, DiskSet, Priority, SECTOR_BYTES};
use crate::gf;

/// One for each wanted symbol. `None` until something is added to it.
type Sums = Vec<Mutex<Option<Buffer>>>;

/// One symbol to read.
struct Helper {
    frames: Range<u32>,
    /// The sums that it goes into, each with its factor.
    terms: Vec<(usize, u8)>,
}

/// Held while one stripe's reads are queued. With the same order on every disk, the first stripe is soon whole.
#[derive(Default)]
pub struct QueueTurn(Mutex<()>);

/// `None` if the helpers would fit in memory anyway, or if anything is amiss.
pub fn fetch(disks: &DiskSet, budget: &MemoryBudget, turn: &QueueTurn, wanted: &Wanted) -> Option<Vec<Blocks>> {
    let Wanted { stripe, symbols, ref blocks, absent, .. } = *wanted;
    let mut unreadable = stripe.code.symbol_set();
    for (column, disk) in stripe.columns() {
        if absent.contains(column) || stripe.layout.unwritten.contains(column) || !disks.is_online(disk) {
            unreadable.insert_column(column);
        }
    }
    let (plan, portion) = (stripe.code.plan(symbols, &unreadable).ok()?, budget.portion(Use::UpkeepReads));
    if plan.outputs().is_empty() || plan.reads().len() * blocks.len() * SECTOR_BYTES <= portion * 2 / 3 {
        return None;
    }
    let factors = plan.factors()?;
    let sum_of: BTreeMap<_, _> = symbols.iter().zip(0..).collect();
    let mut helpers: BTreeMap<usize, Vec<Helper>> = BTreeMap::new();
    for (index, symbol) in plan.reads().iter().enumerate() {
        let shares = plan.outputs().iter().zip(&factors).map(|(output, factors)| (sum_of[output], factors[index]));
        let terms = shares.chain(sum_of.get(symbol).map(|&sum| (sum, 1))).filter(|term| term.1 != 0).collect();
        let start = u32::from(symbol.row) * stripe.layout.symbol_blocks;
        let frames = start + blocks.start..start + blocks.end;
        helpers.entry(symbol.column.into()).or_default().push(Helper { frames, terms });
    }
    let sums: Arc<Sums> = Arc::new(symbols.iter().map(|_| Mutex::default()).collect());
    let (mut batch, step) = (Batch::new(), (portion / SECTOR_BYTES / stripe.code.columns()).max(1));
    let turn = turn.0.lock();
    for (column, mut helpers) in helpers {
        let (disk, shard) = (disks.get(stripe.layout.disks[column])?, Shard::new(disks.pool, stripe, column));
        disk.repair_read_bytes.fetch_add((helpers.len() * blocks.len() * SECTOR_BYTES) as u64, Relaxed);
        helpers.sort_by_key(|helper| helper.frames.start);
        // A disk that hangs must not keep the sums in memory.
        let sums = Arc::downgrade(&sums);
        batch.submit(&disk, Priority::RepairRead, (), move |files| add_up(files, shard, &helpers, step, &sums));
    }
    drop(turn);
    while let Some(((), added)) = disks.next_within(&mut batch, Duration::MAX) {
        added.ok()?;
    }
    sums.iter().map(|sum| Some(Blocks::new(sum.lock().take()?, Vec::new()))).collect()
}

/// Reads at most `step` frames at a time.
fn add_up(files: &DiskFiles, shard: Shard, helpers: &[Helper], step: usize, sums: &Weak<Sums>) -> io::Result<()> {
    let (file, count) = (shard.open(files)?, helpers[0].frames.len());
    let step = count.div_ceil(count.div_ceil(step));
    let mut bytes = Buffer::new(step * SECTOR_BYTES);
    for Helper { frames, terms } in helpers {
        for done in (0..count).step_by(step) {
            let bytes = &mut bytes[..step.min(count - done) * SECTOR_BYTES];
            shard.read_flawless(file.as_ref(), frames.start + done as u32, bytes)?;
            let sums = sums.upgrade().ok_or(io::ErrorKind::Interrupted)?;
            for &(index, factor) in terms {
                let mut sum = sums[index].lock();
                let sum = sum.get_or_insert_with(|| Buffer::padded(&[0], count * BLOCK_BYTES));
                for (block, frame) in sum[done * BLOCK_BYTES..].chunks_mut(BLOCK_BYTES).zip(bytes.chunks(SECTOR_BYTES))
                {
                    gf::mul_add(block, &frame[..BLOCK_BYTES], factor);
                }
            }
        }
    }
    Ok(())
}
