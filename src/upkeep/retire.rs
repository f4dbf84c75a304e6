//! The last steps of changes to the pool's shape, taken once its data allows them.

use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::{Absences, Control, Obstacle, Surveyor, WorkLog};
use crate::disk::label::{Role, RosterEntry};
use crate::disk::{DiskFiles, DiskSet, Fault, Priority};
use crate::fs::Result;
use crate::meta::Meta;
use crate::stripe::{Allocator, Committer, Keepers, State, StateLock};
use crate::text::show;

/// Lets go of disks that hold nothing more.
#[derive(new)]
pub struct Retirer {
    disks: Arc<DiskSet>,
    meta: Arc<Meta>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    keepers: Arc<Keepers>,
    control: Arc<Control>,
    absences: Arc<Absences>,
    surveyor: Arc<Surveyor>,
    log: Arc<WorkLog>,
    /// A disk that has left the roster, and whose directory is being emptied.
    #[new(default)]
    retiring: Mutex<Option<Role>>,
}

impl Retirer {
    pub fn step(&self) -> Result<bool> {
        let Some(_alone) = self.control.try_reshaping() else {
            return Ok(false);
        };
        for (entry, _) in self.disks.listed().into_iter().filter(|(entry, _)| self.is_spent(entry)) {
            // The moves that emptied it must be durable, and the metadata kept elsewhere.
            if self.keepers.is_replicating() {
                self.control.wake_chores();
                return Ok(false);
            }
            self.committer.commit()?;
            self.disks.settle()?;
            let votes = entry.is_draining() && self.disks.roster(|roster| roster.voters.contains(entry.id));
            if self.is_spent(&entry) && !votes && self.hold_on(&entry).is_none() {
                if entry.is_draining() { self.retire(&entry) } else { self.vacate(&entry) }?;
                return Ok(true);
            }
        }
        Ok(self.keepers.follow_parity()?)
    }

    /// Whether it is leaving or long gone, holds no shard, and is not needed for new ones.
    fn is_spent(&self, entry: &RosterEntry) -> bool {
        let leaving = entry.is_draining() || entry.role == Role::Active && self.absences.is_overdue(entry.id);
        let may_hold_shards = |state: &State| state.is_moving() || state.totals().disk_bytes.contains_key(&entry.id);
        if !leaving || may_hold_shards(&self.state.read()) {
            return false;
        }
        let mut others = self.allocator.map();
        others.0.retain(|other| other.id() != entry.id && (entry.is_draining() || other.role == Role::Active));
        let state = self.state.read();
        state.codes_to_place().all(|code| others.fits(&code))
    }

    /// What keeps a disk that is leaving in the pool, other than its shards.
    pub fn hold_on(&self, entry: &RosterEntry) -> Option<Obstacle> {
        let (votes, keeps) = self.disks.roster(|r| {
            (
                r.voters.contains(entry.id) && r.next_voters(&|id| self.disks.is_online(id)).is_none(),
                r.keepers.contains(&entry.id),
            )
        });
        let is_last_copy = keeps && self.disks.is_online(entry.id) && !self.keepers.has_enough_copies(Some(entry.id));
        match () {
            () if !entry.is_draining() => None,
            () if votes || self.is_needed_for_writing(entry) => Some(Obstacle::MissingDisk),
            () if !is_last_copy => None,
            () if self.meta.has_lost_pages() => Some(Obstacle::Damage),
            () if self.disks.are_all_present() => Some(Obstacle::NoSpace),
            () => Some(Obstacle::MissingDisk),
        }
    }

    /// Whether writing goes on only because it stands in for a disk that is out, in the pool or in its group.
    fn is_needed_for_writing(&self, entry: &RosterEntry) -> bool {
        let (all, mut others) = (self.allocator.map(), self.allocator.map());
        others.0.retain(|other| other.id() != entry.id);
        self.disks.is_needed_for_writing(entry.id)
            || self.state.read().codes_to_place().any(|code| all.can_place(&code) && !others.can_place(&code))
    }

    /// Stops waiting for an absent disk, so that the pool can lose its whole parity again.
    fn vacate(&self, entry: &RosterEntry) -> Result<(), Fault> {
        let disks = &self.disks;
        disks.edit(|roster| {
            let absent = roster.entry_mut(entry.id).filter(|_| !disks.is_online(entry.id));
            absent.into_iter().for_each(|entry| entry.role = Role::Vacated);
        });
        disks.settle()?;
        self.log.notice(format!("all that disk {} held has been rebuilt on the others", show(entry.path())));
        Ok(())
    }

    pub fn retiring(&self) -> Option<Role> {
        *self.retiring.lock()
    }

    fn retire(&self, entry: &RosterEntry) -> Result<(), Fault> {
        let disks = &self.disks;
        self.keepers.drop_for_good(entry.id)?;
        *self.retiring.lock() = Some(entry.role);
        disks.edit(|roster| {
            roster.entries.retain(|other| other.id != entry.id);
            for other in &mut roster.entries {
                if other.role == (Role::Draining { successor: Some(entry.id) }) {
                    other.role = Role::Draining { successor: None };
                }
            }
        });
        let settled = disks.settle();
        // Surveys have deleted its old shards, except those that a damaged stripe may need.
        let spotless = settled.is_ok()
            && !self.meta.has_lost_pages()
            && self.surveyor.losses().is_ok_and(|(mut losses, _)| losses.next().is_none());
        let disk = disks.get(entry.id).filter(|disk| spotless && disk.is_online());
        let erased = disk.is_some_and(|disk| disks.run(&disk, Priority::Background, DiskFiles::erase).is_ok());
        disks.remove(entry.id);
        *self.retiring.lock() = None;
        let files = if erased { "its directory is empty" } else { "any files on it were left there" };
        self.log.notice(format!("disk {} has left the pool; {files}", show(entry.path())));
        settled
    }
}
