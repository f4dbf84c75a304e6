//! How much room a restore would take.

use std::collections::HashSet;

use super::identity::Identity;
use super::revert::{self, Cost};
use super::walk::{ENTRIES_AT_ONCE, MOST_LEVELS, Placement, Steps, Walk};
use crate::fs::directory::{self, Entry};
use crate::fs::{Fs, Ino, Inode, Kind, Result, refuse};

/// A restore refuses to copy more files with several names than this, since it has to remember each.
pub const MOST_LINKED_COPIES: usize = 1 << 18;
/// What adding or removing a name stores beyond the name itself: its three keys, each with an old value and an index entry.
const NAME_BYTES: u64 = 230;
/// So many of those keys and values contain the name.
const COPIES_OF_NAME: u64 = 4;

/// What a restore needs.
#[derive(Default)]
pub struct Plan {
    pub cost: Cost,
    /// The room from `fallocate` that removed files give back.
    pub released_bytes: u64,
    /// The files with several names that come back as copies.
    pub linked_copies: HashSet<Ino>,
}

/// The [`Steps`] that only count.
struct Planner<'a> {
    fs: &'a Fs,
    plan: Plan,
}

impl Plan {
    /// It also completes the walk, so make a plan before applying that.
    pub fn make(fs: &Fs, walk: &mut Walk) -> Result<Plan> {
        loop {
            let mut planner = Planner { fs, plan: Plan::default() };
            walk.run(&mut planner)?;
            // All names of a file must lead to its copy, also those that the walk has passed over as unchanged.
            let mut was_complete = true;
            for &ino in &planner.plan.linked_copies {
                was_complete &= !walk.include(&fs.state.read().table, ino)?;
            }
            if was_complete {
                return Ok(planner.plan);
            }
        }
    }
}

fn name_bytes(entry: &Entry) -> u64 {
    NAME_BYTES + COPIES_OF_NAME * entry.name.len() as u64
}

impl Planner<'_> {
    fn remove_tree(&mut self, walk: &Walk, dir: Ino, top: &Entry) -> Result<()> {
        let mut open = Vec::from_iter(self.remove_one(walk, dir, top)?.then_some((top.ino, 0)));
        while let Some((dir, after)) = open.pop() {
            let entries = directory::list(&self.fs.state.read().table, dir, after, ENTRIES_AT_ONCE)?;
            open.extend(entries.get(ENTRIES_AT_ONCE - 1).map(|last| (dir, last.cookie)));
            for entry in &entries {
                open.extend(self.remove_one(walk, dir, entry)?.then_some((entry.ino, 0)));
            }
            if open.len() > MOST_LEVELS {
                return refuse(libc::ELOOP);
            }
        }
        Ok(())
    }

    /// Returns whether the entry is a directory whose contents are removed too.
    fn remove_one(&mut self, walk: &Walk, dir: Ino, entry: &Entry) -> Result<bool> {
        self.plan.cost.metadata_bytes += name_bytes(entry) + revert::INODE_BYTES;
        let table = &self.fs.state.read().table;
        if entry.kind == Kind::Directory {
            let is_its_name = directory::links(table, entry.ino, 1)? == [(dir, entry.cookie)];
            return Ok(is_its_name && !walk.identities.stays(table, entry.ino)?);
        }
        let freed = Inode::find(table, entry.ino)?.filter(|inode| inode.links == 1 && !self.fs.is_open(entry.ino));
        self.plan.released_bytes += freed.map_or(0, |inode| inode.held_bytes);
        Ok(false)
    }
}

impl Steps for Planner<'_> {
    fn revert_root(&mut self, old: Ino) -> Result<()> {
        self.plan.cost += revert::estimate(&self.fs.state, old, Some(Ino::ROOT))?;
        Ok(())
    }

    fn place(
        &mut self,
        walk: &Walk,
        &Placement { entry, dir, ref present, identity }: &Placement,
    ) -> Result<Option<Ino>> {
        let (state, own) = (self.fs.state.read(), entry.ino.live());
        let is_spared = identity == Identity::Own && walk.identities.must_spare(&state.table, entry)?;
        let target = identity.inode(entry).filter(|_| !is_spared);
        let is_linked_copy = target != Some(own) && revert::has_several_names(&Inode::read(&state.table, entry.ino)?);
        let existing = target.map_or(Ok(None), |ino| Inode::find(&state.table, ino))?.and(target);
        drop(state);
        let is_first_name = !is_linked_copy
            || self.plan.linked_copies.len() > MOST_LINKED_COPIES
            || self.plan.linked_copies.insert(own);
        let is_reverted =
            identity != Identity::SharedWithOutside && revert::is_needed(&self.fs.state, entry.ino, existing)?;
        if is_reverted && is_first_name {
            self.plan.cost += revert::estimate(&self.fs.state, entry.ino, existing)?;
        }
        let has_its_name = present.as_ref().is_some_and(|present| Some(present.ino) == target);
        if !has_its_name {
            // A name changes its inode too, but a file that is reverted has paid for that.
            self.plan.cost.metadata_bytes += name_bytes(entry) + if is_reverted { 0 } else { revert::INODE_BYTES };
            if let Some((dir, present)) = dir.zip(present.as_ref()) {
                self.remove_tree(walk, dir, present)?;
            }
        }
        Ok(existing)
    }

    fn remove(&mut self, walk: &Walk, dir: Ino, entry: &Entry) -> Result<()> {
        self.remove_tree(walk, dir, entry)
    }
}
