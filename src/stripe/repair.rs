//! Writing whole shards again: in place to rebuild them, or on another disk to move them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use derive_new::new;

use super::shard::{Blocks, Shard, SymbolData};
use super::{Columns, Committer, DamageList, Fetcher, Purpose, StateLock, Stripe, StripeId, Suspects, Writer};
use crate::code::Symbol;
use crate::disk::{Batch, Blame, DiskId, DiskSet, Fault, Priority};

/// Some of one stripe's columns, each with the disk that it should be on.
#[derive(Clone, Debug)]
pub struct Rewrite {
    pub stripe: Stripe,
    /// Columns known not to be readable. The others are copied if they read.
    pub lacking: Columns,
    pub targets: Vec<(usize, DiskId)>,
}

/// Regenerates or copies shards, and records where they then are.
#[derive(new)]
pub struct Repairer {
    disks: Arc<DiskSet>,
    state: Arc<StateLock>,
    writer: Arc<Writer>,
    committer: Arc<Committer>,
    fetcher: Arc<Fetcher>,
    damage: Arc<DamageList>,
    suspects: Arc<Suspects>,
}

impl Repairer {
    /// Returns the columns that were written. Old copies may go only after the next commit.
    ///
    /// A shard with blocks that do not decode is written only where it belongs and is absent. It
    /// never takes the place of another copy, which may read better once a disk is back.
    pub fn rewrite(&self, job: &Rewrite) -> Result<Columns, Fault> {
        let stripe = &job.stripe;
        let wanted: Vec<Symbol> = job.targets.iter().flat_map(|&(column, _)| stripe.symbols_of(column)).collect();
        let runs = self.fetcher.fetch(stripe, &wanted, 0..stripe.layout.symbol_blocks, job.lacking, Purpose::Upkeep);
        // Blocks that this process was kept from reading are not lost.
        runs.iter()
            .find(|run| !run.bad_blocks().is_empty() && run.cause != Fault::DataLost)
            .map_or(Ok(()), |run| Err(run.cause))?;
        let mut runs = runs.into_iter();
        let mut shards = Vec::new();
        for &(column, disk) in &job.targets {
            let runs: Vec<Blocks> = runs.by_ref().take(stripe.code.alpha()).collect();
            let whole = runs.iter().all(|run| run.bad_blocks().is_empty());
            shards.push((column, disk, whole, runs));
        }
        if shards.iter().any(|&(_, _, whole, _)| !whole) {
            if self.state.read().stripe(stripe.id)?.is_none() {
                return Ok(Columns::default());
            }
            // The gaps are on record before a shard passes for whole, so they are tried again later.
            self.damage.mark(stripe.id)?;
            self.committer.commit()?;
            shards.retain(|&(column, disk, whole, _)| whole || stripe.layout.disks[column] == disk);
        }

        let mut batch = Batch::new();
        for (column, disk, whole, runs) in shards {
            let contents: Vec<_> = runs.into_iter().map(SymbolData::Blocks).collect();
            let Some(disk) = self.disks.get(disk).filter(|disk| disk.is_online()) else {
                continue;
            };
            let shard = Shard::new(self.disks.pool, stripe, column);
            let may_overwrite = whole || stripe.layout.unwritten.contains(column);
            batch.submit(&disk, Priority::Background, (column, disk.clone()), move |files| {
                if !may_overwrite && !shard.is_absent(files) {
                    return Ok(false);
                }
                shard.replace(files, &contents).map(|()| true)
            });
        }
        let mut written = Columns::default();
        let (mut layout, mut shortage, mut is_unwritable) = (stripe.layout.clone(), None, false);
        for ((column, disk), result) in self.disks.finish(batch) {
            match result {
                Ok(false) => {}
                Ok(true) => {
                    disk.repair_written_bytes.fetch_add(stripe.shard_bytes(), Relaxed);
                    written.set(column, true);
                    layout.unwritten.set(column, false);
                    layout.disks[column] = disk.id;
                }
                Err(error) => {
                    disk.note_write_error(&error);
                    shortage = shortage.or(Blame::shortage(&error));
                    is_unwritable |= Blame::of(&error) == Blame::File;
                }
            }
        }
        if layout != stripe.layout {
            self.writer.change(|txn| match txn.record(stripe.id)? {
                Some(record) if record.layout.as_ref() == Some(&stripe.layout) => {
                    txn.edit_record(stripe.id, |record| record.layout = Some(layout))
                }
                // Dropped meanwhile.
                _ => {
                    self.suspects.note_bucket(stripe.id);
                    written = Columns::default();
                    Ok(())
                }
            })?;
        }
        if is_unwritable {
            // The shard can have no other name, so the data must move to a new stripe, as after damage.
            self.damage.mark(stripe.id)?;
        }
        if self.state.read().is_damaged(stripe.id).unwrap_or(true) {
            self.suspects.note_stripe(stripe.id, 0);
        }
        shortage.map_or(Ok(written), Err)
    }

    /// Points a column back at an old copy of its shard, which is then verified.
    pub fn readopt(&self, id: StripeId, column: usize, disk: DiskId) -> Result<(), Fault> {
        self.writer.change(|txn| {
            txn.edit_record(id, |record| {
                for layout in record.layout.iter_mut().filter(|layout| !layout.disks.contains(&disk)) {
                    layout.disks[column] = disk;
                    layout.unwritten.set(column, false);
                }
            })
        })?;
        self.suspects.note_stripe(id, 0);
        self.suspects.note_bucket(id);
        Ok(())
    }
}
