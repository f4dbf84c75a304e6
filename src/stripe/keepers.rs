//! How many disks should keep the metadata, and which.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::{DiskSpace, SpaceMap, Store};
use crate::disk::label::Role;
use crate::disk::{Disk, DiskFiles, DiskId, Fault, Priority};

impl Store {
    /// Two more than the highest parity, so that the metadata outlives the data.
    pub fn wanted_keepers(&self) -> usize {
        let most = self.state().parities().max();
        most.unwrap_or_else(|| self.disks.roster(|roster| roster.parity.into())) + 2
    }

    fn can_keep(&self, candidate: &DiskSpace) -> bool {
        // An outdated copy is written over, so its room counts.
        let old_bytes = candidate.disk.files().map_or(0, |files| files.metadata_bytes());
        let has_room = self.meta.tree_bytes().checked_sub(old_bytes).is_none_or(|more| candidate.fits_repair(more));
        candidate.takes_shards() && (candidate.keeper || has_room && candidate.disk.is_fit_to_keep())
    }

    /// The disks that should be given a copy now.
    pub fn recruits(&self) -> Vec<Arc<Disk>> {
        let SpaceMap(entries) = self.map();
        let (mut chosen, mut others): (Vec<_>, Vec<_>) =
            entries.iter().filter(|c| self.can_keep(c)).partition(|c| c.keeper);
        let (kept, wanted) = (chosen.len(), self.wanted_keepers());
        // One that has kept the whole tree is back at once, so it does not wait for the others.
        let root = self.disks.roster(|roster| roster.checkpoint.root);
        if others.iter().any(|c| c.disk.has_kept(root)) {
            others.retain(|c| c.disk.has_kept(root));
        }
        while chosen.len() < wanted {
            // Spread over the groups, since a group may be one machine.
            let neighbours = |c: &DiskSpace| chosen.iter().filter(|other| other.group == c.group).count();
            let rank = |&at: &usize| (neighbours(others[at]), u64::MAX - others[at].capacity_bytes());
            let Some(best) = (0..others.len()).min_by_key(rank) else {
                break;
            };
            chosen.push(others.remove(best));
        }
        chosen[kept..].iter().map(|candidate| candidate.disk.clone()).collect()
    }

    /// Whether some disk is getting a copy, or should be.
    pub fn is_replicating(&self) -> bool {
        !self.meta.copy_targets().is_empty() || !self.recruits().is_empty()
    }

    /// Gives the recruits a copy, if there are any. Returns false if `stop` cut that short.
    pub fn replicate(&self, stop: &dyn Fn() -> bool) -> Result<bool, Fault> {
        loop {
            let no_checkpoint = self.checkpointing.lock();
            self.merge_frozen()?;
            if self.meta.copy_targets().is_empty() {
                match &self.recruits()[..] {
                    [] => return Ok(true),
                    recruits => self.meta.start_copy(recruits)?,
                }
            }
            let copied = self.meta.copy_slice()?;
            MutexGuard::unlock_fair(no_checkpoint);
            if copied {
                self.checkpoint_if(|| !self.meta.copy_targets().is_empty())?;
            }
            if stop() {
                return Ok(!self.is_replicating());
            }
        }
    }

    /// The keepers that are online and not known to have a bad page or record.
    pub fn good_keepers(&self) -> Vec<DiskId> {
        let keepers = self.disks.keepers().into_iter();
        let is_good = |&id: &DiskId| !self.meta.is_suspect(id) && !self.meta.has_flawed_journal(id);
        keepers.filter(|disk| disk.is_online()).map(|disk| disk.id).filter(is_good).collect()
    }

    /// Whether the metadata has all the copies that it should have, leaving out one disk's.
    pub fn has_enough_copies(&self, without: Option<DiskId>) -> bool {
        let SpaceMap(entries) = self.map();
        let staying = entries.iter().filter(|c| c.role == Role::Active && Some(c.id()) != without).count();
        let good = self.good_keepers().into_iter().filter(|&id| Some(id) != without).count();
        // One fewer than wanted still outlives the parity.
        good >= (self.wanted_keepers() - 1).min(staying) && !self.meta.has_lost_pages()
    }

    /// Stops using a disk's copy. Checkpoints are kept out, so that none makes it a keeper again.
    pub fn drop_for_good(&self, id: DiskId) -> Result<(), Fault> {
        let _no_checkpoint = self.checkpointing.lock();
        self.meta.cancel_copy(id);
        let is_keeper = self.disks.roster(|roster| roster.keepers.contains(&id));
        if is_keeper && !self.disks.drop_keeper(id) { Err(Fault::TooFewDisks) } else { Ok(()) }
    }

    /// Deletes the copies that are outdated or beyond those wanted, but none while good ones are short.
    pub fn delete_surplus_copies(&self) -> Result<(), Fault> {
        let _no_checkpoint = self.checkpointing.lock();
        if !self.meta.copy_targets().is_empty() || self.meta.has_lost_pages() {
            return Ok(());
        }
        let (SpaceMap(mut staying), good) = (self.map(), self.good_keepers());
        staying.retain(|c| c.takes_shards() && good.contains(&c.id()));
        let Some(surplus) = staying.get(self.wanted_keepers()..) else {
            return Ok(());
        };
        surplus.iter().for_each(|keeper| _ = self.disks.drop_keeper(keeper.id()));
        // Taken before the labels settle, so that they name none of these as a keeper.
        let others: Vec<_> = self.map().0.into_iter().filter(|c| c.online && !c.keeper).map(|c| c.disk).collect();
        self.disks.settle()?;
        others.iter().for_each(|disk| disk.forget_kept_tree());
        for (disk, result) in self.disks.each(&others, Priority::Background, DiskFiles::remove_metadata) {
            result.unwrap_or_else(|error| disk.note_write_error(&error));
        }
        Ok(())
    }
}
