//! Making the current state durable.
//!
//! The order is what keeps the promises: shards before the record that names them, and that
//! record's successor before the shards are deleted.

use std::collections::BTreeMap;

use std::sync::atomic::Ordering::{Acquire, Release};

use super::record::Stripe;
use super::shard::ShardName;
use super::{State, Store};
use crate::disk::{Batch, DiskId, Fault, Priority};
use crate::meta::{Attachment, Change};

/// More new data than this in a stripe is cheaper to seal than to copy to every keeper.
const MOST_JOURNALED_BYTES: u64 = 1 << 20;
const JOURNAL_UNITS: u64 = 2;
const DELETIONS_AT_ONCE: usize = 64;

impl Store {
    /// Returns once everything so far would survive a power cut and the loss of the parity's disks.
    pub fn commit(&self) -> Result<(), Fault> {
        let wanted = self.state().version;
        if self.is_durable(wanted) {
            return Ok(());
        }
        let _turn = self.committing.lock();
        // Whoever had the last turn may have taken this change along.
        if !self.is_durable(wanted) {
            let cut = self.cut(false);
            *self.commit_failure.lock() = cut.err();
            cut?;
        }
        Ok(())
    }

    /// Why changes are not becoming durable, if they are not.
    pub fn commit_failure(&self) -> Option<Fault> {
        let failure = *self.commit_failure.lock();
        failure.filter(|_| self.is_dirty())
    }

    fn is_durable(&self, version: u64) -> bool {
        self.durable_version.load(Acquire) >= version
    }

    pub fn is_dirty(&self) -> bool {
        !self.is_durable(self.state().version)
    }

    /// Appends one record with all changes so far. A checkpoint may start there.
    fn cut(&self, checkpoint: bool) -> Result<(), Fault> {
        self.disks.writable()?;
        self.meta.flush()?;
        let most_journaled = MOST_JOURNALED_BYTES.min(self.capacity.lock().unit_bytes / 2);
        let no_appends = self.gate.write();
        let mut ring = Some(&self.sealing);
        let mut state = loop {
            let listener = self.sealing.listen();
            let mut state = self.state.write();
            // A checkpoint ends the journal that holds the open stripes, so it seals them all.
            state.close_stripes(|s| checkpoint || u64::from(s.len - s.journaled) > most_journaled)?;
            if !state.is_sealing(|s| checkpoint || s.journaled < s.len) {
                break state;
            }
            drop(state);
            // Only once, or the wait below would hear this very ring and spin.
            ring.take().inspect(|signal| signal.notify());
            match self.help_seal(listener) {
                // Deletions and new disks must commit even so, since only they lead out of this.
                Err(Fault::NoSpace | Fault::TooFewDisks | Fault::Denied) if !checkpoint => {
                    self.disks.writable()?;
                    while self.journal_one_piece()? {}
                    break self.state.write();
                }
                other => other?,
            }
        };
        state.save_totals();
        let State { table, unsealed, version, .. } = &mut *state;
        let fresh = unsealed.iter().filter(|(_, stripe)| stripe.journaled < stripe.len);
        let attachments = fresh.map(|(id, stripe)| Attachment {
            owner: id.0,
            offset: stripe.journaled.into(),
            bytes: &stripe.data[stripe.journaled as usize..stripe.len as usize],
        });
        self.meta.stage(table, attachments.collect());
        unsealed.values_mut().for_each(|stripe| stripe.journaled = stripe.len);
        if checkpoint {
            self.meta.freeze(table);
        }
        let version = *version;
        drop((state, no_appends));
        self.meta.flush()?;
        self.durable_version.store(version, Release);
        Ok(())
    }

    /// Copies a piece of an unsealed stripe to the journal, and says whether any was left to copy.
    fn journal_one_piece(&self) -> Result<bool, Fault> {
        let mut state = self.state.write();
        let Some((id, stripe)) = state.unsealed.iter_mut().find(|(_, s)| s.journaled < s.len) else {
            return Ok(false);
        };
        let end = stripe.len.min(stripe.journaled + MOST_JOURNALED_BYTES as u32);
        self.meta.stage_ahead(Attachment {
            owner: id.0,
            offset: stripe.journaled.into(),
            bytes: &stripe.data[stripe.journaled as usize..end as usize],
        });
        stripe.journaled = end;
        drop(state);
        self.meta.flush().map(|()| true)
    }

    /// Seals all stripes and merges the journal into the tree.
    pub fn checkpoint(&self) -> Result<(), Fault> {
        self.checkpoint_if(|| true)
    }

    pub(super) fn checkpoint_if(&self, wanted: impl Fn() -> bool) -> Result<(), Fault> {
        let _alone = self.checkpointing.lock();
        self.merge_frozen()?;
        if !wanted() {
            return Ok(());
        }
        let turn = self.committing.lock();
        self.cut(true)?;
        drop(turn);
        self.merge_frozen()
    }

    pub(super) fn merge_frozen(&self) -> Result<(), Fault> {
        let Some(frozen) = self.state().table.frozen() else {
            return Ok(());
        };
        let turn = self.committing.lock();
        self.meta.flush()?;
        drop(turn);
        let carry_over = |changes: &[Change]| {
            self.state.write().transact(|txn| {
                txn.table.carry_over(changes);
                Ok::<_, Fault>(())
            })?;
            self.commit()
        };
        self.meta.checkpoint(&frozen, carry_over, |thaw| thaw(&mut self.state.write().table))?;
        self.measure_capacity();
        Ok(())
    }

    /// How near the changes since the last checkpoint are to needing the next: 1 is due.
    fn backlog(&self) -> f64 {
        let journal_limit = JOURNAL_UNITS * self.capacity.lock().unit_bytes;
        let table_limit = (self.limits.table_bytes() as u64).min(2 * journal_limit);
        let table = self.state().table.recent_bytes() as f64 / table_limit as f64;
        table.max(self.meta.journal_bytes() as f64 / journal_limit as f64)
    }

    /// Refuses a change that could not be committed, and holds it back while checkpoints catch up.
    pub(super) fn admit_change(&self) -> Result<(), Fault> {
        const OVERDUE: f64 = 1.5;
        self.disks.writable()?;
        let is_record_filling = {
            let state = self.state();
            state.table.record_bytes() > state.record_limit / 4
        };
        if is_record_filling {
            self.commit()?;
        }
        match self.backlog() {
            OVERDUE.. => {
                return match self.checkpoint_if(|| self.backlog() >= OVERDUE) {
                    // Without checkpoints, the journal carries on for as long as memory allows.
                    Err(_) if self.state().table.recent_bytes() < 2 * self.limits.table_bytes() => self.commit(),
                    result => result,
                };
            }
            1.0.. => self.chores.notify(),
            _ => {}
        }
        Ok(())
    }

    #[cfg(test)]
    pub fn limit_records(&self, bytes: usize) {
        self.state.write().record_limit = bytes;
    }

    /// Makes a checkpoint if one is due or unfinished.
    pub fn checkpoint_if_due(&self) -> Result<(), Fault> {
        self.checkpoint_if(|| self.backlog() >= 1.0 || self.meta.wants_checkpoint())
    }

    /// Seals the open stripes if some of their bytes are dead, so that those count as free.
    pub fn seal_if_wasteful(&self) -> Result<(), Fault> {
        self.checkpoint_if(|| {
            let state = self.state();
            let live = |id| state.record(id).ok().flatten().map_or(0, |record| record.live_bytes);
            state.unsealed.iter().any(|(&id, stripe)| live(id) < stripe.len)
        })
    }

    /// Leaves everything in shards and the tree, and the journal empty.
    pub fn compact(&self) -> Result<(), Fault> {
        self.checkpoint_if(|| self.is_dirty() || self.backlog() > 0.0 || self.meta.wants_checkpoint())?;
        self.commit()?;
        self.delete_dropped();
        let _alone = (self.checkpointing.lock(), self.committing.lock());
        if self.state().table.frozen().is_none() {
            self.meta.flush()?;
            self.meta.trim_journal()?;
        }
        Ok(())
    }

    /// Deletes the shards of stripes whose end is durable. Returns whether there were any.
    pub fn delete_dropped(&self) -> bool {
        let _alone = self.deleting.lock();
        let mut any = false;
        let unlisted = std::mem::take(&mut self.state.write().dropped_buckets);
        unlisted.into_iter().for_each(|bucket| self.suspects.note_bucket(bucket.ids().start));
        loop {
            let state = self.state();
            let due = state.dropped.iter().take_while(|(version, _)| self.is_durable(*version));
            let stripes: Vec<_> = due.take(DELETIONS_AT_ONCE).map(|(_, stripe)| stripe.clone()).collect();
            drop(state);
            if stripes.is_empty() {
                return any;
            }
            any = true;
            self.delete_shards(&stripes);
            stripes.iter().for_each(|stripe| self.suspects.settle(stripe.id, None));
            self.measure_capacity();
            let mut state = self.state.write();
            state.dropped.drain(..stripes.len());
            state.dropped_bytes -= stripes.iter().map(|stripe| u64::from(stripe.layout.data_bytes)).sum::<u64>();
        }
    }

    pub(super) fn delete_shards(&self, stripes: &[Stripe]) {
        let shards =
            stripes.iter().flat_map(|s| s.columns().map(move |(column, disk)| (disk, ShardName::of(s, column).path())));
        self.delete_files(shards);
    }

    /// Deletes files that no durable state needs. A survey finds those on disks that are away.
    pub fn delete_files(&self, files: impl Iterator<Item = (DiskId, String)>) {
        let mut by_disk: BTreeMap<DiskId, Vec<String>> = BTreeMap::new();
        files.for_each(|(disk, path)| by_disk.entry(disk).or_default().push(path));
        while !by_disk.is_empty() {
            let mut batch = Batch::new();
            for (disk, paths) in &mut by_disk {
                let now = paths.split_off(paths.len().saturating_sub(DELETIONS_AT_ONCE));
                let Some(disk) = self.disks.get(*disk).filter(|disk| disk.is_online()) else {
                    continue;
                };
                batch.submit(&disk, Priority::Application, disk.clone(), move |files| files.remove_all(&now));
            }
            by_disk.retain(|_, paths| !paths.is_empty());
            for (disk, result) in self.disks.finish(batch) {
                result.unwrap_or_else(|error| disk.note_write_error(&error));
            }
        }
    }
}
