//! The last steps of changes to the pool's shape, taken once its data allows them.

use super::{Obstacle, Upkeep};
use crate::disk::label::{Member, Role};
use crate::disk::{Fault, Home, Priority};
use crate::fs::Result;
use crate::text::show;

impl Upkeep {
    pub(super) fn tend_members(&self) -> Result<bool> {
        let Some(_alone) = self.reshaping.try_lock() else {
            return Ok(false);
        };
        for (member, _) in self.store.fleet.members().into_iter().filter(|(member, _)| self.is_spent(member)) {
            // The moves that emptied it must be durable, and the metadata kept elsewhere.
            if self.store.is_training() {
                self.store.chores.ring();
                return Ok(false);
            }
            self.store.commit()?;
            self.store.fleet.settle()?;
            let votes = member.is_draining() && self.store.fleet.roster(|roster| roster.voters.contains(member.id));
            if self.is_spent(&member) && !votes && self.hold_on(&member).is_none() {
                if member.is_draining() { self.retire(&member) } else { self.vacate(&member) }?;
                return Ok(true);
            }
        }
        Ok(self.follow_parity()?)
    }

    /// Whether it is leaving or long gone, holds no shard, and is not needed for new ones.
    fn is_spent(&self, member: &Member) -> bool {
        let leaving = member.is_draining() || member.role == Role::Active && self.is_overdue(member.id);
        if !leaving || self.store.state().totals().disk_bytes.contains_key(&member.id) {
            return false;
        }
        let mut others = self.store.lineup();
        others.0.retain(|other| other.id() != member.id && (member.is_draining() || other.role == Role::Active));
        let state = self.store.state();
        state.codes_to_place().all(|code| others.fits(&code))
    }

    /// What keeps a disk that is leaving in the pool, other than its shards.
    pub fn hold_on(&self, member: &Member) -> Option<Obstacle> {
        let (votes, keeps) = self.store.fleet.roster(|r| {
            (
                r.voters.contains(member.id) && r.next_voters(&|id| self.store.fleet.is_online(id)).is_none(),
                r.keepers.contains(&member.id),
            )
        });
        let is_last_copy =
            keeps && self.store.fleet.is_online(member.id) && !self.store.has_enough_copies(Some(member.id));
        match () {
            () if !member.is_draining() => None,
            () if votes => Some(Obstacle::MissingDisk),
            () if !is_last_copy => None,
            () if self.store.meta.has_lost_pages() => Some(Obstacle::Damage),
            () if self.store.fleet.drives().iter().all(|drive| drive.is_online()) => Some(Obstacle::NoSpace),
            () => Some(Obstacle::MissingDisk),
        }
    }

    /// Stops waiting for an absent disk, so that the pool can lose its whole parity again.
    fn vacate(&self, member: &Member) -> std::result::Result<(), Fault> {
        let fleet = &self.store.fleet;
        fleet.edit(|roster| {
            let absent = roster.member_mut(member.id).filter(|_| !fleet.is_online(member.id));
            absent.into_iter().for_each(|member| member.role = Role::Vacated);
        });
        fleet.settle()?;
        (self.notify)(format!("all that disk {} held has been rebuilt on the others", show(member.path())));
        Ok(())
    }

    pub fn retiring(&self) -> Option<Role> {
        *self.retiring.lock()
    }

    fn retire(&self, member: &Member) -> std::result::Result<(), Fault> {
        let fleet = &self.store.fleet;
        self.store.dismiss_for_good(member.id)?;
        *self.retiring.lock() = Some(member.role);
        fleet.edit(|roster| {
            roster.members.retain(|other| other.id != member.id);
            for other in &mut roster.members {
                if other.role == (Role::Draining { successor: Some(member.id) }) {
                    other.role = Role::Draining { successor: None };
                }
            }
        });
        let settled = fleet.settle();
        // Surveys have deleted its old shards, except those that a damaged stripe may need.
        let spotless = settled.is_ok()
            && !self.store.meta.has_lost_pages()
            && self.losses().is_ok_and(|(mut losses, _)| losses.next().is_none());
        let drive = fleet.drive(member.id).filter(|drive| spotless && drive.is_online());
        let erased = drive.is_some_and(|drive| fleet.run(&drive, Priority::Background, Home::erase).is_ok());
        fleet.discharge(member.id);
        *self.retiring.lock() = None;
        let files = if erased { "its directory is empty" } else { "any files on it were left there" };
        (self.notify)(format!("disk {} has left the pool; {files}", show(member.path())));
        settled
    }

    /// The labels hold the least parity of any data, since that decides how many disks may be absent.
    pub fn follow_parity(&self) -> std::result::Result<bool, Fault> {
        let fleet = &self.store.fleet;
        let least = || self.store.state().parities().min().map(|parity| parity as u8);
        let Some(parity) = least().filter(|&parity| parity != fleet.roster(|roster| roster.parity)) else {
            return Ok(false);
        };
        self.store.commit()?;
        fleet.edit(|roster| roster.parity = parity);
        self.store.delete_surplus_copies()?;
        fleet.settle()?;
        Ok(true)
    }
}
