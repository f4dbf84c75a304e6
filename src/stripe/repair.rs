//! Writing whole shards again: in place to rebuild them, or on another disk to move them.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use derive_new::new;

use super::fetch::Wanted;
use super::shard::{Blocks, Shard};
use super::{
    Columns, Committer, DamageList, Fetcher, MemoryBudget, Purpose, StateLock, Stripe, StripeId, Suspects, Use, Writer,
};
use crate::code::Symbol;
use crate::disk::{Batch, Blame, Disk, DiskId, DiskSet, Fault, Priority, SECTOR_BYTES};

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
    budget: Arc<MemoryBudget>,
}

/// A shard that is being written under another name.
struct Draft {
    column: usize,
    disk: Arc<Disk>,
    shard: Shard,
    /// Every block so far has decoded.
    is_whole: bool,
    /// The disk's when it began. Slices that were not flushed may not outlive a blink.
    attachment: u64,
    /// The blocks of each row that it has been sent.
    sent: u32,
    error: Option<io::Error>,
}

impl Draft {
    fn is_wanted(&self, stripe: &Stripe) -> bool {
        let is_in_reach = self.disk.is_online() && self.disk.attachment() == self.attachment;
        self.error.is_none() && is_in_reach && (self.is_whole || stripe.layout.disks[self.column] == self.disk.id)
    }
}

impl Repairer {
    /// Returns the columns that were written. Old copies may go only after the next commit.
    ///
    /// A shard with blocks that do not decode is written only where it belongs and is absent. It
    /// never takes the place of another copy, which may read better once a disk is back.
    pub fn rewrite(&self, job: &Rewrite) -> Result<Columns, Fault> {
        let stripe = &job.stripe;
        let draft = |&(column, disk): &(usize, DiskId)| {
            let (disk, shard) = (self.disks.get(disk)?, Shard::new(self.disks.pool, stripe, column));
            Some(Draft { column, attachment: disk.attachment(), disk, shard, is_whole: true, sent: 0, error: None })
        };
        let mut drafts: Vec<_> = job.targets.iter().filter_map(draft).collect();
        let adopted = self.write_drafts(job, &mut drafts).map(|()| self.adopt_drafts(stripe, &mut drafts));
        let is_left = |draft: &&Draft| draft.sent > 0 && !adopted.is_ok_and(|adopted| adopted.contains(draft.column));
        self.disks.delete_files(drafts.iter().filter(is_left).map(|draft| (draft.disk.id, draft.shard.draft_path())));
        let mut written = adopted?;
        let (mut layout, mut shortage, mut is_unwritable) = (stripe.layout.clone(), None, false);
        for Draft { column, disk, error, .. } in drafts {
            if written.contains(column) {
                disk.repair_written_bytes.fetch_add(stripe.shard_bytes(), Relaxed);
                layout.unwritten.set(column, false);
                layout.disks[column] = disk.id;
            } else if let Some(error) = error {
                shortage = shortage.or(Blame::shortage(&error));
                is_unwritable |= Blame::of(&error) == Blame::File;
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

    fn write_drafts(&self, job: &Rewrite, drafts: &mut [Draft]) -> Result<(), Fault> {
        let stripe = &job.stripe;
        for blocks in stripe.slices(drafts.len() * stripe.code.alpha(), self.budget.portion(Use::Upkeep)) {
            if drafts.iter().any(|draft| draft.is_wanted(stripe)) {
                self.write_slice(job, drafts, blocks)?;
            }
        }
        if drafts.iter().any(|draft| !draft.is_whole) {
            // The gaps are on record before a shard passes for whole, so they are tried again later.
            self.damage.mark(stripe.id)?;
            self.committer.commit()?;
        }
        Ok(())
    }

    fn write_slice(&self, job: &Rewrite, drafts: &mut [Draft], blocks: Range<u32>) -> Result<(), Fault> {
        let (stripe, absent, first, end) = (&job.stripe, job.lacking, blocks.start, blocks.end);
        let symbols: Vec<Symbol> = drafts.iter().flat_map(|draft| stripe.symbols_of(draft.column)).collect();
        // And a third more for what the helpers are reading.
        let _memory = self.budget.take(Use::Upkeep, symbols.len() * blocks.len() * SECTOR_BYTES / 3 * 4);
        let runs = self.fetcher.fetch(&Wanted { stripe, symbols: &symbols, blocks, absent, purpose: Purpose::Upkeep });
        // Blocks that this process was kept from reading are not lost.
        runs.iter()
            .find(|run| !run.bad_blocks().is_empty() && run.cause != Fault::DataLost)
            .map_or(Ok(()), |run| Err(run.cause))?;
        let (mut runs, mut batch) = (runs.into_iter(), Batch::new());
        for (index, draft) in drafts.iter_mut().enumerate() {
            let (shard, rows): (_, Vec<Blocks>) = (draft.shard, runs.by_ref().take(stripe.code.alpha()).collect());
            draft.is_whole &= rows.iter().all(|run| run.bad_blocks().is_empty());
            if draft.is_wanted(stripe) && draft.sent == first {
                draft.sent = end;
                batch.submit(&draft.disk, Priority::Background, index, move |files| shard.draft(files, first, &rows));
            }
        }
        self.note_results(batch, drafts);
        Ok(())
    }

    /// Returns the columns whose drafts have become shards.
    fn adopt_drafts(&self, stripe: &Stripe, drafts: &mut [Draft]) -> Columns {
        let is_dropped = self.state.read().stripe(stripe.id).is_ok_and(|stripe| stripe.is_none());
        let (mut batch, mut adopted) = (Batch::new(), Columns::default());
        for (index, draft) in drafts.iter().enumerate() {
            let (shard, may_overwrite) =
                (draft.shard, draft.is_whole || stripe.layout.unwritten.contains(draft.column));
            if draft.sent == stripe.layout.symbol_blocks && draft.is_wanted(stripe) && !is_dropped {
                batch.submit(&draft.disk, Priority::Background, index, move |files| {
                    match may_overwrite || shard.is_absent(files) {
                        true => shard.adopt_draft(files).map(|()| true),
                        false => Ok(false),
                    }
                });
            }
        }
        self.note_results(batch, drafts).into_iter().for_each(|(column, is_adopted)| adopted.set(column, is_adopted));
        adopted
    }

    /// Waits for jobs on drafts. Returns the results of those that worked, by column.
    fn note_results<T: Send + 'static>(&self, batch: Batch<usize, T>, drafts: &mut [Draft]) -> Vec<(usize, T)> {
        let mut results = Vec::new();
        for (index, result) in self.disks.finish(batch) {
            let draft = &mut drafts[index];
            match result {
                Ok(value) => results.push((draft.column, value)),
                Err(error) => draft.disk.note_write_error(draft.error.insert(error)),
            }
        }
        results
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
