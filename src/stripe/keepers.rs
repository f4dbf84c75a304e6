//! How many disks should keep the metadata, and which.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::{Candidate, Lineup, Store};
use crate::disk::{DiskId, Drive, Fault, Home, Priority};

impl Store {
    /// Two more than the highest parity, so that the metadata outlives the data.
    fn wanted_keepers(&self) -> usize {
        let most = self.state().parities().max();
        most.unwrap_or_else(|| self.fleet.roster(|roster| roster.parity.into())) + 2
    }

    fn can_keep(&self, candidate: &Candidate) -> bool {
        candidate.takes_shards() && (candidate.keeper || candidate.fits_repair(self.meta.tree_bytes()))
    }

    /// The disks that should be given a copy now.
    pub fn recruits(&self) -> Vec<Arc<Drive>> {
        let Lineup(members) = self.lineup();
        let (mut chosen, mut others): (Vec<_>, Vec<_>) =
            members.iter().filter(|c| self.can_keep(c)).partition(|c| c.keeper);
        let (kept, wanted) = (chosen.len(), self.wanted_keepers());
        while chosen.len() < wanted {
            // Spread over the groups, since a group may be one machine.
            let neighbours = |c: &Candidate| chosen.iter().filter(|other| other.group == c.group).count();
            let rank = |&at: &usize| (neighbours(others[at]), u64::MAX - others[at].capacity_bytes());
            let Some(best) = (0..others.len()).min_by_key(rank) else {
                break;
            };
            chosen.push(others.remove(best));
        }
        chosen[kept..].iter().map(|candidate| candidate.drive.clone()).collect()
    }

    /// Gives the recruits a copy, if there are any. Returns false if `stop` cut that short.
    pub fn train_keepers(&self, stop: &dyn Fn() -> bool) -> Result<bool, Fault> {
        loop {
            let no_checkpoint = self.checkpointing.lock();
            self.merge_frozen()?;
            if self.meta.apprentices().is_empty() {
                match &self.recruits()[..] {
                    [] => return Ok(true),
                    recruits => self.meta.enrol(recruits)?,
                }
            }
            let copied = self.meta.train()?;
            MutexGuard::unlock_fair(no_checkpoint);
            if copied {
                return self.checkpoint_if(|| !self.meta.apprentices().is_empty()).map(|()| true);
            } else if stop() {
                return Ok(false);
            }
        }
    }

    /// Before a commit is acknowledged, replaces lost keepers if the disks that may yet fail could take the rest.
    pub(super) fn protect_metadata(&self) -> Result<(), Fault> {
        const MOST_ATTEMPTS: usize = 8;
        let enough = || {
            let wanted = self.wanted_keepers() - 1;
            let keepers = self.fleet.roster(|roster| roster.keepers.len());
            keepers >= wanted || {
                let Lineup(members) = self.lineup();
                let out = members.iter().filter(|c| c.role != crate::disk::label::Role::Vacated && !c.online);
                keepers + out.count() >= wanted || self.recruits().is_empty()
            }
        };
        for _ in 0..MOST_ATTEMPTS {
            if enough() {
                return Ok(());
            }
            self.train_keepers(&enough)?;
        }
        Err(Fault::TooFewDisks)
    }

    /// Stops using a disk's copy. Checkpoints are kept out, so that none makes it a keeper again.
    pub fn dismiss_for_good(&self, id: DiskId) -> Result<(), Fault> {
        let _no_checkpoint = self.checkpointing.lock();
        self.meta.expel(id);
        let is_keeper = self.fleet.roster(|roster| roster.keepers.contains(&id));
        if is_keeper && !self.fleet.dismiss_keeper(id) { Err(Fault::TooFewDisks) } else { Ok(()) }
    }

    /// Deletes the copies that are outdated, or beyond those wanted, as after the parity was lowered.
    pub fn delete_surplus_copies(&self) -> Result<(), Fault> {
        let _no_checkpoint = self.checkpointing.lock();
        if !self.meta.apprentices().is_empty() {
            return Ok(());
        }
        let Lineup(members) = self.lineup();
        for surplus in members.iter().filter(|c| c.keeper && c.takes_shards()).skip(self.wanted_keepers()) {
            self.fleet.dismiss_keeper(surplus.id());
        }
        // Taken before the labels settle, so that they name none of these as a keeper.
        let others: Vec<_> = self.lineup().0.into_iter().filter(|c| c.online && !c.keeper).map(|c| c.drive).collect();
        self.fleet.settle()?;
        for (drive, result) in self.fleet.each(&others, Priority::Background, Home::remove_metadata) {
            result.unwrap_or_else(|error| drive.note_write_error(&error));
        }
        Ok(())
    }
}
