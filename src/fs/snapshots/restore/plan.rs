//! What a restore would change, and how much room that would take.

use std::collections::HashSet;

use super::identity::Identity;
use super::revert::{self, Cost};
use super::walk::{ENTRIES_AT_ONCE, MOST_LEVELS, Placement, Steps, Walk};
use crate::fs::directory::{self, Entry};
use crate::fs::snapshots::compare::are_alike;
use crate::fs::{Difference, Fate, Fs, Ino, Inode, Kind, Result, paths, refuse};

/// A restore refuses to copy more files with several names than this, since it has to remember each.
pub const MOST_LINKED_COPIES: usize = 1 << 18;
/// A plan names this many of its changes.
const MOST_EXAMPLES: usize = 100;
/// What adding or removing a name stores beyond the name itself: its three keys, each with an old value and an index entry.
const NAME_BYTES: u64 = 230;
/// So many of those keys and values contain the name.
const COPIES_OF_NAME: u64 = 4;

/// Numbers of directories and of all other files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct FileCounts {
    pub files: u64,
    pub folders: u64,
}

/// What a restore changes.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// The paths that come back or get other contents or attributes.
    pub changed: FileCounts,
    pub removed: FileCounts,
    /// The first of both.
    pub examples: Vec<Difference>,
    pub(super) cost: Cost,
    /// The room from `fallocate` that removed files give back.
    pub(super) released_bytes: u64,
    /// The files with several names that come back as copies.
    pub(super) linked_copies: HashSet<Ino>,
}

/// The [`Steps`] that only count.
struct Planner<'a> {
    fs: &'a Fs,
    plan: Plan,
}

impl Plan {
    /// It also completes the walk, so make a plan before applying that.
    pub(super) fn make(fs: &Fs, walk: &mut Walk) -> Result<Plan> {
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

impl Planner<'_> {
    fn count(&mut self, fate: Fate, dir: Ino, entry: &Entry) -> Result<()> {
        let Plan { changed, removed, examples, .. } = &mut self.plan;
        let (counts, is_directory) =
            (if fate == Fate::Removed { removed } else { changed }, entry.kind == Kind::Directory);
        *if is_directory { &mut counts.folders } else { &mut counts.files } += 1;
        if examples.len() < MOST_EXAMPLES {
            let path = paths::path(&self.fs.state.read().table, dir, &entry.name)?;
            examples.push(Difference { path, fate, from: None, is_directory });
        }
        Ok(())
    }

    /// Pays for adding or removing a name, which also changes its inode.
    fn pay_for_name(&mut self, entry: &Entry) {
        self.plan.cost.metadata_bytes += NAME_BYTES + COPIES_OF_NAME * entry.name.len() as u64 + revert::INODE_BYTES;
    }

    /// `successor` is what the snapshot has at the same path. Paths that exist in both states do not count as removed.
    fn remove_tree(&mut self, walk: &Walk, dir: Ino, top: &Entry, successor: Option<Ino>) -> Result<()> {
        let (fs, mut open) = (self.fs, Vec::new());
        open.extend(self.remove_one(walk, dir, top, successor)?.then_some((top.ino, successor, 0)));
        while let Some((dir, old_dir, mut after)) = open.pop() {
            let (entries, mut below) =
                (directory::list(&fs.state.read().table, dir, after, ENTRIES_AT_ONCE)?, Vec::new());
            for entry in &entries {
                let old =
                    old_dir.map_or(Ok(None), |old_dir| Entry::find(&fs.state.read().table, old_dir, &entry.name))?;
                let successor = old.map(|old| old.ino);
                below.extend(self.remove_one(walk, dir, entry, successor)?.then_some((entry.ino, successor, 0)));
                after = entry.cookie;
            }
            open.extend((!entries.is_empty()).then_some((dir, old_dir, after)).into_iter().chain(below));
            if open.len() > MOST_LEVELS {
                return refuse(libc::ELOOP);
            }
        }
        Ok(())
    }

    /// Returns whether the entry is a directory whose contents are removed too.
    fn remove_one(&mut self, walk: &Walk, dir: Ino, entry: &Entry, successor: Option<Ino>) -> Result<bool> {
        self.pay_for_name(entry);
        if successor.is_none() {
            self.count(Fate::Removed, dir, entry)?;
        }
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
        &Placement { old_dir, entry, dir, ref present, identity }: &Placement,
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
            self.pay_for_name(entry);
            if let Some((dir, present)) = dir.zip(present.as_ref()) {
                self.remove_tree(walk, dir, present, Some(entry.ino))?;
            }
        }
        // A directory whose time alone goes back has not changed in a way that its owner would count.
        let is_news = || match existing {
            Some(dir) if entry.kind == Kind::Directory => {
                are_alike(&self.fs.state, [entry.ino, dir]).map(|alike| !alike)
            }
            _ => Ok(true),
        };
        if !has_its_name || is_reverted && is_news()? {
            self.count(if present.is_some() { Fate::Changed } else { Fate::Added }, old_dir, entry)?;
        }
        Ok(existing)
    }

    fn remove(&mut self, walk: &Walk, dir: Ino, entry: &Entry) -> Result<()> {
        self.remove_tree(walk, dir, entry, None)
    }
}
