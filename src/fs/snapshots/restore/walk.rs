//! Finding the steps that make a path what it was in a snapshot.
//!
//! The same walk first plans a restore and then applies it. It goes from the top down, and passes over every directory
//! in and below which nothing has changed.

use std::collections::HashSet;

use super::identity::{Identities, Identity};
use crate::disk::Fault;
use crate::fs::directory::{self, Entry};
use crate::fs::names::MAX_LINKS;
use crate::fs::pool_path::PoolPath;
use crate::fs::snapshots::index::{Class, Search};
use crate::fs::{Fs, Ino, Inode, Kind, Result, Snapshot, SnapshotId, keys, refuse};
use crate::meta::{Key, Table};

pub const ENTRIES_AT_ONCE: usize = 256;
/// With more changed inodes than this, the walk looks at everything below the path.
const MOST_CHANGED: usize = 1 << 18;
/// It ends a walk that goes round in a circle.
pub const MOST_LEVELS: usize = 1 << 20;

/// One of the snapshot's names that the live tree is to have.
pub struct Placement<'a> {
    pub entry: &'a Entry,
    /// The live directory. A plan has none for a directory that is yet to be made.
    pub dir: Option<Ino>,
    /// What has that name now.
    pub present: Option<Entry>,
    pub identity: Identity,
}

/// What is done with each step that the walk finds.
pub trait Steps {
    /// Gives the pool's root the attributes of the snapshot's.
    fn revert_root(&mut self, old: Ino) -> Result<()>;
    /// Places a name with its file, but not what is in a directory. Returns the live inode, if there is one.
    fn place(&mut self, walk: &Walk, placement: &Placement) -> Result<Option<Ino>>;
    /// Removes a name with all that is below it.
    fn remove(&mut self, walk: &Walk, dir: Ino, entry: &Entry) -> Result<()>;
}

/// The way through one restore.
pub struct Walk<'a> {
    fs: &'a Fs,
    pub identities: Identities<'a>,
    path: &'a PoolPath,
    wanted: SnapshotId,
    before: Option<SnapshotId>,
    /// The inodes that have changed since the snapshot, and the directories that it has above them. `None` if they are too many.
    changed: Option<HashSet<Ino>>,
}

/// A directory whose entries are being placed.
struct Level {
    old: Ino,
    live: Option<Ino>,
    /// The cookie of the last entry that was placed.
    after: u64,
    /// How many of the names that the live directory had at first are not known to be in the snapshot's too.
    unmatched: u64,
}

impl<'a> Walk<'a> {
    pub fn new(fs: &'a Fs, wanted: &Snapshot, path: &'a PoolPath) -> Result<Walk<'a>> {
        let (identities, wanted) = (Identities::new(fs, path, wanted.id, None)?, wanted.id);
        let mut walk = Walk { fs, identities, path, wanted, before: None, changed: Some(HashSet::new()) };
        let (search, mut next) = (Search::changed(Class::Inode, wanted, SnapshotId::END), Some(Key::default()));
        while let Some(from) = next.take().filter(|_| walk.changed.is_some()) {
            let table = &fs.state.read().table;
            let found;
            (found, next) = search.next(table, &from, ENTRIES_AT_ONCE)?;
            for (ino, ..) in found.iter().filter_map(|listed| keys::parse(&listed.key)) {
                walk.include(table, ino)?;
            }
        }
        Ok(walk)
    }

    /// From now on the live files change, so the snapshot that the restore took first stands for what they were.
    pub fn begin(&mut self, before: &Snapshot) -> Result<()> {
        self.identities = Identities::new(self.fs, self.path, self.wanted, Some((before.id, before.last_ino)))?;
        self.before = Some(before.id);
        Ok(())
    }

    /// Makes the walk visit every name that the snapshot has for an inode. Returns false if it did so already.
    pub fn include(&mut self, table: &Table, ino: Ino) -> Result<bool> {
        let Some(changed) = self.changed.as_mut().filter(|changed| !changed.contains(&ino.live())) else {
            return Ok(false);
        };
        let mut open = vec![ino.seen_in(Some(self.wanted))];
        while let Some(ino) = open.pop() {
            if changed.insert(ino.live()) {
                open.extend(directory::links(table, ino, MAX_LINKS as usize)?.into_iter().map(|(dir, _)| dir));
            }
        }
        self.changed.take_if(|changed| changed.len() > MOST_CHANGED);
        Ok(true)
    }

    /// Whether a name has the inode that the snapshot gives it, and nothing in or below that has changed.
    pub fn is_unchanged(&self, old: Ino, present: Ino) -> bool {
        old.live() == present.live() && self.changed.as_ref().is_some_and(|changed| !changed.contains(&old.live()))
    }

    pub fn run(&self, steps: &mut dyn Steps) -> Result<()> {
        let (mut old, mut live) = (Ino::ROOT.seen_in(Some(self.wanted)), Some(Ino::ROOT));
        let way = self.path.follow(&self.fs.state.read().table, old)?;
        if way.len() < self.path.names().len() {
            return self.remove_path(way.len(), steps);
        } else if way.is_empty() {
            steps.revert_root(old)?;
        }
        for (index, entry) in way.iter().enumerate() {
            live = match self.present(live, entry)? {
                Some(parent) if index + 1 < way.len() => Some(parent.ino),
                present => self.place(steps, entry, live, present)?,
            };
            old = entry.ino;
        }
        if way.last().is_none_or(|top| top.kind == Kind::Directory) { self.fill(old, live, steps) } else { Ok(()) }
    }

    /// For a path of which the snapshot has only the first `known` names. The folders above it that the snapshot
    /// lacks go too, if they hold nothing else.
    fn remove_path(&self, known: usize, steps: &mut dyn Steps) -> Result<()> {
        let state = self.fs.state.read();
        let mut way = self.path.follow(&state.table, Ino::ROOT.seen_in(self.before))?;
        if way.len() < self.path.names().len() {
            return Ok(());
        }
        while way.len() > known + 1 && Inode::read(&state.table, way[way.len() - 2].ino)?.size == 1 {
            way.pop();
        }
        drop(state);
        let Some(top) = way.pop() else { return Ok(()) };
        let dir = way.last().map_or(Ino::ROOT, |dir| dir.ino.live());
        self.present(Some(dir), &top)?.map_or(Ok(()), |top| steps.remove(self, dir, &top))
    }

    fn present(&self, dir: Option<Ino>, entry: &Entry) -> Result<Option<Entry>> {
        dir.map_or(Ok(None), |dir| Entry::find(&self.fs.state.read().table, dir, &entry.name))
    }

    fn place(
        &self,
        steps: &mut dyn Steps,
        entry: &Entry,
        dir: Option<Ino>,
        present: Option<Entry>,
    ) -> Result<Option<Ino>> {
        let identity = self.identities.of(entry, dir, present.as_ref())?;
        steps.place(self, &Placement { entry, dir, present, identity })
    }

    fn level(&self, old: Ino, live: Option<Ino>) -> Result<Level> {
        let inode = live.map_or(Ok(None), |live| Inode::find(&self.fs.state.read().table, live))?;
        Ok(Level { old, live, after: 0, unmatched: inode.map_or(0, |inode| inode.size) })
    }

    fn fill(&self, old: Ino, live: Option<Ino>, steps: &mut dyn Steps) -> Result<()> {
        // Each level keeps the rest of its batch, or a directory of directories would be listed again for each.
        let mut open = vec![(self.level(old, live)?, Vec::new().into_iter())];
        while let Some((level, entries)) = open.last_mut() {
            let Some(entry) = entries.next() else {
                *entries =
                    directory::list(&self.fs.state.read().table, level.old, level.after, ENTRIES_AT_ONCE)?.into_iter();
                if entries.len() == 0 {
                    self.prune(level, steps)?;
                    open.pop();
                }
                continue;
            };
            let present = self.present(level.live, &entry)?;
            (level.after, level.unmatched) = (entry.cookie, level.unmatched.saturating_sub(present.is_some().into()));
            if present.as_ref().is_some_and(|present| self.is_unchanged(entry.ino, present.ino)) {
                continue;
            }
            let placed = self.place(steps, &entry, level.live, present)?;
            if entry.kind == Kind::Directory {
                // A directory with two names could make this endless.
                if directory::links(&self.fs.state.read().table, entry.ino, 1)? != [(level.old, entry.cookie)] {
                    return Err(Fault::Malformed("link").into());
                } else if open.len() >= MOST_LEVELS {
                    return refuse(libc::ELOOP);
                }
                open.push((self.level(entry.ino, placed)?, Vec::new().into_iter()));
                // Only the deepest levels keep their batches, which bounds the memory.
                if let Some(far_above) = open.len().checked_sub(ENTRIES_AT_ONCE) {
                    open[far_above].1 = Vec::new().into_iter();
                }
            }
        }
        Ok(())
    }

    /// Removes the names that the snapshot's directory lacks.
    fn prune(&self, level: &Level, steps: &mut dyn Steps) -> Result<()> {
        let (Some(live), mut after) = (level.live.filter(|_| level.unmatched > 0), 0) else { return Ok(()) };
        loop {
            let entries = directory::list(&self.fs.state.read().table, live, after, ENTRIES_AT_ONCE)?;
            let Some(last) = entries.last() else { return Ok(()) };
            for entry in &entries {
                if self.present(Some(level.old), entry)?.is_none() {
                    steps.remove(self, live, entry)?;
                }
            }
            after = last.cookie;
        }
    }
}
