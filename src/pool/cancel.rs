//! Undoing a remove, replace or recode that has not ended.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use derive_new::new;

use super::PoolError;
use super::reshape::Reshaper;
use super::undo::{self, Cause};
use crate::disk::label::{Role, RosterEntry};
use crate::disk::{DiskId, DiskSet};
use crate::stripe::{Allocator, Committer, DiskSpace, SpaceMap, StateLock, Tiers, Writer};
use crate::upkeep::{Control, Jobs, Recoder};

/// Gives the pool its earlier shape again. Upkeep then moves the data back.
#[derive(new)]
pub struct Canceller {
    disks: Arc<DiskSet>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    writer: Arc<Writer>,
    control: Arc<Control>,
    jobs: Arc<Jobs>,
    recoder: Arc<Recoder>,
    reshaper: Arc<Reshaper>,
}

impl Canceller {
    /// Keeps the disks that were being removed. Returns warnings, as do the next two.
    pub fn remove(&self) -> Result<Vec<String>, PoolError> {
        let _alone = self.control.reshaping();
        self.disks.writable()?;
        let removed = self.reshaper.removed();
        if removed.is_empty() {
            return Err(PoolError::NotRunning("remove"));
        } else if let Some(&id) = removed.iter().find(|&&id| !self.disks.is_online(id)) {
            return Err(PoolError::CannotStay { path: self.path_of(id) });
        }
        self.reshaper.edit_roster(|roster| {
            roster.entries.iter_mut().filter(|entry| removed.contains(&entry.id)).for_each(RosterEntry::stop_draining)
        })?;
        let (mut map, earlier) = (self.allocator.map(), undo::load(&self.state.read().table, Cause::Remove));
        map.0.retain(|disk| disk.role == Role::Active);
        let earlier = earlier.filter(|tiers| map.fits(tiers.widest())).map(|tiers| fitted(tiers, &map));
        // What has been rewritten in a narrower code is as safe there.
        let warning = match earlier.filter(|tiers| *tiers != self.allocator.tiers()) {
            Some(tiers) => self.reshaper.adopt(&tiers, |_| true)?,
            None => None,
        };
        self.writer.change(|txn| undo::forget(txn.table, Cause::Remove))?;
        self.jobs.edit(|record| record.rebalancing = true)?;
        self.committer.commit()?;
        Ok(Vec::from_iter(warning))
    }

    /// Turns each replacement round: the old disk stays, and the new one is emptied onto it.
    pub fn replace(&self) -> Result<Vec<String>, PoolError> {
        let _alone = self.control.reshaping();
        self.disks.writable()?;
        // For each new disk, the first of those that it replaces which is still at hand.
        let mut heirs: BTreeMap<DiskId, DiskId> = BTreeMap::new();
        for (entry, disk) in self.disks.listed() {
            if let Role::Draining { successor: Some(new) } = entry.role {
                let heir = heirs.entry(new).or_insert(entry.id);
                *heir = if disk.is_online() && !self.disks.is_online(*heir) { entry.id } else { *heir };
            }
        }
        let absent = *heirs.values().next().ok_or(PoolError::NotRunning("replace"))?;
        let are_all_here = heirs.values().all(|&heir| self.disks.is_online(heir));
        heirs.retain(|_, heir| self.disks.is_online(*heir));
        if heirs.is_empty() {
            return Err(PoolError::CannotStay { path: self.path_of(absent) });
        }
        let map = self.allocator.map();
        let has_room = |disk: DiskId, for_those_of: DiskId| {
            let (disk, other) = (map.get(disk).filter(|disk| disk.online), map.get(for_those_of));
            disk.zip(other).is_some_and(|(DiskSpace { account, .. }, other)| {
                // Its old copies may not be deleted yet, so a disk of the same size passes unless others have filled it.
                let is_full = account.room_bytes < account.cleaner_bytes();
                account.room_bytes >= other.shard_bytes || !is_full && account.size_bytes >= other.account.size_bytes
            })
        };
        // Numbers only grow, so these run backwards already. They are turned again only if they cannot end.
        heirs.retain(|&new, &mut heir| new > heir || !has_room(new, heir));
        if heirs.is_empty() {
            return Err(PoolError::AlreadyUndoing);
        } else if let Some((_, &heir)) = heirs.iter().find(|&(&new, &heir)| !has_room(heir, new)) {
            return Err(PoolError::NoRoomToStay { path: self.path_of(heir) });
        }
        self.reshaper.edit_roster(|roster| {
            for entry in &mut roster.entries {
                match heirs.get(&entry.successor_or_self()) {
                    Some(&heir) if heir == entry.id => entry.stop_draining(),
                    Some(&heir) => entry.start_draining(Some(heir)),
                    None => {}
                }
            }
        })?;
        self.control.wake_chores();
        Ok(Vec::from_iter((!are_all_here).then(|| "the disks that are absent are still being replaced".to_owned())))
    }

    fn path_of(&self, id: DiskId) -> PathBuf {
        self.disks.roster(|roster| roster.entry(id).map(|entry| entry.path().into())).unwrap_or_default()
    }

    /// Goes back to the earlier code, in which what has been rewritten is then written again.
    pub fn recode(&self) -> Result<Vec<String>, PoolError> {
        let _alone = self.control.reshaping();
        self.disks.writable()?;
        self.recoder.bytes_left().ok_or(PoolError::NotRunning("recode"))?;
        let (removed, (current, map)) = (self.reshaper.removed(), self.reshaper.staying()?);
        let [before_remove, earlier] =
            [Cause::Remove, Cause::Recode].map(|cause| undo::load(&self.state.read().table, cause));
        let is_too_wide = earlier.as_ref().is_some_and(|earlier| !map.fits(earlier.widest()));
        if !removed.is_empty() && (before_remove.is_some() || is_too_wide) {
            let can_stay = removed.iter().all(|&id| self.disks.is_online(id));
            return Err(if can_stay { PoolError::RemoveComesFirst } else { PoolError::NoEarlierCode });
        }
        let earlier = earlier.filter(|earlier| {
            // Between two codes with groups, the disks have been dealt out anew.
            let groups = [earlier, &current].map(|tiers| tiers.widest().groups());
            map.fits(earlier.widest()) && (groups[0] == groups[1] || groups.contains(&1))
        });
        let tiers = fitted(earlier.ok_or(PoolError::NoEarlierCode)?, &map);
        self.reshaper.check_fit(&tiers, &map)?;
        self.reshaper.check_writable(&map, tiers.widest(), tiers.widest().columns())?;
        let warning = self.reshaper.adopt(&tiers, |_| false)?;
        self.writer.change(|txn| undo::forget(txn.table, Cause::Recode))?;
        self.committer.commit()?;
        Ok(Vec::from_iter(warning))
    }
}

fn fitted(mut tiers: Tiers, map: &SpaceMap) -> Tiers {
    tiers.spare = tiers.spare.min(map.0.len().saturating_sub(tiers.widest().columns()));
    tiers.fitted(&map.steady_rooms())
}
