//! Writing whole shards again: in place to rebuild them, or on another disk to move them.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use derive_new::new;

use super::fetch::Wanted;
use super::shard::{Blocks, Shard};
use super::{
    Bucket, Columns, Committer, DamageList, Fetcher, MemoryBudget, Purpose, StateLock, Stripe, StripeId, Suspects, Use,
    Writer,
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
    /// What it counts for in its disk's `draft_bytes`.
    counted_bytes: u64,
    is_adopted: bool,
    blame: Option<Blame>,
}

/// The new shards of a [`Rewrite`], which count only once they are [adopted](Repairer::adopt).
pub struct Drafts {
    stripe: Stripe,
    shards: Vec<Draft>,
}

impl Draft {
    fn is_wanted(&self, stripe: &Stripe) -> bool {
        let is_in_reach = self.disk.is_online() && self.disk.attachment() == self.attachment;
        self.blame.is_none() && is_in_reach && (self.is_whole || stripe.layout.disks[self.column] == self.disk.id)
    }

    fn fail(&mut self, error: &io::Error) {
        self.disk.note_write_error(error);
        self.blame = Some(Blame::of(error));
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.disk.draft_bytes.fetch_sub(self.counted_bytes, Relaxed);
    }
}

impl Repairer {
    /// Drafts and adopts one stripe's shards.
    pub fn rewrite(&self, job: &Rewrite) -> Result<Columns, Fault> {
        self.adopt(vec![self.draft(job)?]).remove(0)
    }

    /// A shard with blocks that do not decode is written only where it belongs and is absent. It
    /// never takes the place of another copy, which may read better once a disk is back.
    pub fn draft(&self, job: &Rewrite) -> Result<Drafts, Fault> {
        let draft = |&(column, disk): &(usize, DiskId)| {
            let (disk, shard) = (self.disks.get(disk)?, Shard::new(self.disks.pool, &job.stripe, column));
            let attachment = disk.attachment();
            Some(Draft {
                column,
                attachment,
                disk,
                shard,
                is_whole: true,
                sent: 0,
                counted_bytes: 0,
                is_adopted: false,
                blame: None,
            })
        };
        let mut shards: Vec<_> = job.targets.iter().filter_map(draft).collect();
        self.write_drafts(job, &mut shards).inspect_err(|_| self.delete_unadopted(shards.iter()))?;
        Ok(Drafts { stripe: job.stripe.clone(), shards })
    }

    /// Returns each stripe's columns that were written. Old copies may go only after the next commit.
    pub fn adopt(&self, mut all: Vec<Drafts>) -> Vec<Result<Columns, Fault>> {
        let mut folders: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for Drafts { stripe, shards } in &mut all {
            let is_dropped = self.state.read().stripe(stripe.id).is_ok_and(|stripe| stripe.is_none());
            let is_finished = |draft: &&mut Draft| draft.sent == stripe.layout.symbol_blocks && draft.is_wanted(stripe);
            for draft in shards.iter_mut().filter(is_finished).filter(|_| !is_dropped) {
                let may_overwrite = draft.is_whole || stripe.layout.unwritten.contains(draft.column);
                folders.entry((draft.disk.id, Bucket::of(stripe.id))).or_default().push((draft, may_overwrite));
            }
        }
        let mut batch = Batch::new();
        for ((_, bucket), drafts) in folders {
            let shards: Vec<_> = drafts.iter().map(|(draft, may_overwrite)| (draft.shard, *may_overwrite)).collect();
            let adopt = move |files: &_| Shard::adopt_drafts(files, bucket, &shards);
            batch.submit(&drafts[0].0.disk.clone(), Priority::Background, drafts, adopt);
        }
        for (mut drafts, results) in self.disks.finish(batch) {
            if let Err(error) = &results {
                drafts[0].0.disk.note_write_error(error);
                drafts.iter_mut().for_each(|(draft, _)| draft.blame = Some(Blame::of(error)));
            }
            for ((draft, _), result) in drafts.into_iter().zip(results.into_iter().flatten()) {
                draft.is_adopted = result.inspect_err(|error| draft.fail(error)).unwrap_or(false);
            }
        }
        self.delete_unadopted(all.iter().flat_map(|drafts| &drafts.shards));
        all.iter().map(|drafts| self.record(drafts)).collect()
    }

    fn delete_unadopted<'a>(&self, drafts: impl Iterator<Item = &'a Draft>) {
        let left = drafts.filter(|draft| draft.sent > 0 && !draft.is_adopted);
        self.disks.delete_files(left.map(|draft| (draft.disk.id, draft.shard.draft_path())));
    }

    fn record(&self, Drafts { stripe, shards }: &Drafts) -> Result<Columns, Fault> {
        let (mut layout, mut written) = (stripe.layout.clone(), Columns::default());
        for Draft { column, disk, .. } in shards.iter().filter(|draft| draft.is_adopted) {
            disk.repair_written_bytes.fetch_add(stripe.shard_bytes(), Relaxed);
            written.set(*column, true);
            layout.put(*column, disk.id);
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
        if shards.iter().any(|draft| draft.blame == Some(Blame::File)) {
            // The shard can have no other name, so the data must move to a new stripe, as after damage.
            self.damage.condemn(stripe.id)?;
        }
        if self.state.read().is_damaged(stripe.id).unwrap_or(true) {
            self.suspects.note_stripe(stripe.id, 0);
        }
        shards.iter().find_map(|draft| draft.blame?.of_shortage()).map_or(Ok(written), Err)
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
                draft.disk.draft_bytes.fetch_add(stripe.shard_bytes() - draft.counted_bytes, Relaxed);
                draft.counted_bytes = stripe.shard_bytes();
                batch.submit(&draft.disk, Priority::RepairWrite, index, move |files| shard.draft(files, first, &rows));
            }
        }
        for (index, result) in self.disks.finish(batch) {
            result.unwrap_or_else(|error| drafts[index].fail(&error));
        }
        Ok(())
    }

    /// Points a column back at an old copy of its shard, which is then verified.
    pub fn readopt(&self, id: StripeId, column: usize, disk: DiskId) -> Result<(), Fault> {
        self.writer.change(|txn| {
            txn.edit_record(id, |record| {
                for layout in record.layout.iter_mut().filter(|layout| !layout.disks.contains(&disk)) {
                    layout.put(column, disk);
                }
            })
        })?;
        self.suspects.note_stripe(id, 0);
        self.suspects.note_bucket(id);
        Ok(())
    }
}
