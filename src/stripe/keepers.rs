//! How many disks should keep the metadata, and which.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use derive_new::new;
use parking_lot::MutexGuard;

use super::spread::{count_clusters, take_in_turn};
use super::{Allocator, Checkpointer, Committer, DiskSpace, SpaceMap, StateLock, floor_bytes};
use crate::disk::label::Role;
use crate::disk::{Access, Disk, DiskFiles, DiskId, DiskSet, Fault, Priority};
use crate::meta::Meta;

/// Room on a metadata disk for all that may be written while other disks get their copies back.
fn has_headroom(disk: &DiskSpace, times: u64) -> bool {
    disk.account.byte_room > disk.account.held_back_bytes() + times * (disk.account.size_bytes / 16).min(4 << 30)
}

/// How far a step of [`Keepers::tend`] came.
#[derive(PartialEq, Eq)]
pub enum Tended {
    Idle,
    Unfinished,
    Finished,
}

/// Decides which disks keep a copy of the metadata, and makes and deletes those copies.
#[derive(new)]
pub struct Keepers {
    disks: Arc<DiskSet>,
    meta: Arc<Meta>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    checkpointer: Arc<Checkpointer>,
    /// No disk is thought to hold a copy that is no longer needed.
    #[new(default)]
    is_tidy: AtomicBool,
}

impl Keepers {
    /// Two more than the highest parity, so that the metadata outlives the data.
    pub fn wanted(&self) -> usize {
        let most = self.state.read().parities().max();
        most.unwrap_or_else(|| self.disks.roster(|roster| roster.parity.into())) + 2
    }

    /// What a copy needs on a disk of this size.
    pub fn copy_bytes(&self, disk_bytes: u64) -> u64 {
        self.meta.tree_bytes() + floor_bytes(disk_bytes)
    }

    /// How many ordinary disks should keep a copy. Metadata disks replace all of them or none, so that losing one costs nothing.
    /// Those that share a drive count as one.
    fn wanted_beside<'a>(&self, metadata_disks: impl Iterator<Item = &'a DiskSpace>) -> usize {
        let separate = count_clusters(metadata_disks);
        Some(self.wanted()).filter(|&wanted| separate < wanted).unwrap_or(0)
    }

    fn has_room_for_copy(&self, space: &DiskSpace) -> bool {
        // An outdated copy is written over, so its room counts.
        let old_bytes = space.disk.files().map_or(0, |files| files.metadata_bytes());
        self.meta.tree_bytes().checked_sub(old_bytes).is_none_or(|more| space.fits_repair(more))
    }

    fn can_keep(&self, space: &DiskSpace) -> bool {
        space.online
            && matches!(space.role, Role::Active | Role::Metadata)
            && (space.keeper || self.has_room_for_copy(space) && space.disk.is_fit_to_keep())
    }

    /// The disks that should be given a copy now.
    fn new_keepers(&self) -> Vec<Arc<Disk>> {
        let SpaceMap(entries) = self.allocator.map();
        let (dedicated, ordinary): (Vec<_>, Vec<_>) =
            entries.iter().filter(|d| self.can_keep(d)).partition(|d| d.role == Role::Metadata);
        let (mut chosen, mut others): (Vec<_>, Vec<_>) = ordinary.into_iter().partition(|d| d.keeper);
        // One that others have filled, or that shares a drive with another, gives way to a disk with ample room.
        if chosen.len() >= self.wanted() {
            others.retain(|d| d.user_room_bytes() > 2 * self.meta.tree_bytes() + d.account.held_back_bytes());
            chosen.retain(|d| d.has_room_for_metadata());
        }
        let wanted = self.wanted_beside(dedicated.iter().copied().filter(|d| has_headroom(d, 1)));
        // One that has kept the whole tree is back at once, so it does not wait for the others.
        let root = self.disks.roster(|roster| roster.checkpoint.root);
        let rank = |d: &DiskSpace, taken: &[&DiskSpace]| {
            // Spread over the groups too, since a group may be one enclosure.
            (
                !d.keeper,
                !d.disk.has_kept(root),
                taken.iter().filter(|other| other.group == d.group).count(),
                Reverse(d.capacity_bytes()),
            )
        };
        let mut new = take_in_turn([chosen, others].concat(), wanted, rank);
        new.retain(|d| !d.keeper);
        if new.iter().any(|d| d.disk.has_kept(root)) {
            new.retain(|d| d.disk.has_kept(root));
        }
        new.into_iter().chain(dedicated.into_iter().filter(|d| !d.keeper)).map(|space| space.disk.clone()).collect()
    }

    /// Whether a metadata disk is too small or too full to go on keeping its copy.
    pub fn is_outgrown(&self, space: &DiskSpace) -> bool {
        let fits = space.keeper || self.has_room_for_copy(space);
        space.role == Role::Metadata && space.online && !(fits && space.has_room_for_metadata())
    }

    /// Whether some disk is getting a copy, or should be.
    pub fn is_replicating(&self) -> bool {
        !self.meta.copy_targets().is_empty() || !self.new_keepers().is_empty()
    }

    /// Gives a copy to the disks that should have one. Returns false if `stop` cut that short.
    pub fn replicate(&self, stop: &dyn Fn() -> bool) -> Result<bool, Fault> {
        loop {
            let no_checkpoint = self.checkpointer.hold_off();
            self.checkpointer.merge_frozen()?;
            if self.meta.copy_targets().is_empty() {
                match &self.new_keepers()[..] {
                    [] => return Ok(true),
                    disks => self.meta.start_copy(disks)?,
                }
            }
            let copied = self.meta.copy_slice()?;
            MutexGuard::unlock_fair(no_checkpoint);
            if copied {
                self.checkpointer.checkpoint_if(|| !self.meta.copy_targets().is_empty())?;
            }
            if stop() {
                return Ok(!self.is_replicating());
            }
        }
    }

    /// The keepers that are online and not known to have a bad page or record.
    pub fn good(&self) -> Vec<DiskId> {
        let keepers = self.disks.keepers().into_iter();
        let is_good = |&id: &DiskId| !self.meta.is_suspect(id) && !self.meta.has_flawed_journal(id);
        keepers.filter(|disk| disk.is_online()).map(|disk| disk.id).filter(is_good).collect()
    }

    /// Whether the metadata has all the copies that it should have, leaving out one disk's.
    pub fn has_enough_copies(&self, without: Option<DiskId>) -> bool {
        let SpaceMap(entries) = self.allocator.map();
        let staying = entries.iter().filter(|d| d.role == Role::Active && Some(d.id()) != without).count();
        let good = self.good().into_iter().filter(|&id| Some(id) != without).count();
        // One fewer than wanted still outlives the parity.
        good >= (self.wanted() - 1).min(staying) && !self.meta.has_lost_pages()
    }

    /// Stops using a disk's copy. Checkpoints are kept out, so that none makes it a keeper again.
    pub fn drop_for_good(&self, id: DiskId) -> Result<(), Fault> {
        let _no_checkpoint = self.checkpointer.hold_off();
        self.meta.cancel_copy(id);
        let is_keeper = self.disks.roster(|roster| roster.keepers.contains(&id));
        if is_keeper && !self.disks.drop_keeper(id) { Err(Fault::TooFewDisks) } else { Ok(()) }
    }

    /// Deletes the copies that are outdated or beyond those wanted, but none while good ones are short.
    pub fn delete_surplus_copies(&self) -> Result<(), Fault> {
        let _no_checkpoint = self.checkpointer.hold_off();
        if !self.meta.copy_targets().is_empty() || self.meta.has_lost_pages() {
            return Ok(());
        }
        let (SpaceMap(mut staying), good) = (self.allocator.map(), self.good());
        let wanted = |times| {
            let is_fit = |d: &&DiskSpace| d.role == Role::Metadata && good.contains(&d.id()) && has_headroom(d, times);
            self.wanted_beside(staying.iter().filter(is_fit))
        };
        // It takes twice the room to relieve the other disks as to go on so, or copies would come and go with every change.
        let (fewest, most) = (wanted(1), wanted(2));
        staying.retain(|d| d.takes_shards() && good.contains(&d.id()));
        if staying.len() < fewest {
            return Ok(());
        }
        let (roomy, full): (Vec<_>, Vec<_>) = staying.iter().partition(|d| d.has_room_for_metadata());
        let best_first = [roomy, full].map(|keepers| take_in_turn(keepers, usize::MAX, |_, _| ())).concat();
        best_first.iter().skip(most).for_each(|keeper| _ = self.disks.drop_keeper(keeper.id()));
        // Taken before the labels settle, so that they name none of these as a keeper.
        let others: Vec<_> =
            self.allocator.map().0.into_iter().filter(|d| d.online && !d.keeper).map(|d| d.disk).collect();
        self.disks.settle()?;
        others.iter().for_each(|disk| disk.forget_kept_tree());
        for (disk, result) in self.disks.each(&others, Priority::Background, DiskFiles::remove_metadata) {
            result.unwrap_or_else(|error| disk.note_write_error(&error));
        }
        Ok(())
    }

    /// Has the next [`Keepers::tend`] look for surplus copies.
    pub fn expect_surplus(&self) {
        self.is_tidy.store(false, Relaxed);
    }

    /// Copies a slice to new keepers, or else deletes surplus copies.
    pub fn tend(&self) -> Result<Tended, Fault> {
        if self.is_replicating() {
            self.expect_surplus();
        }
        if !self.replicate(&|| true)? {
            return Ok(Tended::Unfinished);
        } else if self.is_tidy.load(Relaxed) {
            return Ok(Tended::Idle);
        }
        self.delete_surplus_copies()?;
        self.is_tidy.store(true, Relaxed);
        Ok(Tended::Finished)
    }

    /// Whether a copy is known to be bad, and can be mended.
    pub fn has_suspect_copy(&self) -> bool {
        let is_suspect = |disk: &Arc<Disk>| disk.is_online() && self.meta.is_suspect(disk.id);
        self.disks.access() == Access::ReadWrite && self.disks.keepers().iter().any(is_suspect)
    }

    /// Whether copies are short, and mending or a checkpoint is about to change that.
    pub fn is_recovering(&self) -> bool {
        (self.has_suspect_copy() || self.meta.wants_checkpoint()) && !self.has_enough_copies(None)
    }

    /// The labels hold the least parity of any data, since that decides how many disks may be absent.
    pub fn follow_parity(&self) -> Result<bool, Fault> {
        let least = || self.state.read().parities().min().map(|parity| parity as u8);
        let Some(parity) = least().filter(|&parity| parity != self.disks.roster(|roster| roster.parity)) else {
            return Ok(false);
        };
        self.committer.commit()?;
        self.disks.edit(|roster| roster.parity = parity);
        self.delete_surplus_copies()?;
        self.disks.settle()?;
        Ok(true)
    }
}
