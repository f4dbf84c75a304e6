//! Making a path what it was in a snapshot, while no application can change anything.
//!
//! Inodes keep their numbers where they can, so open files see the restored bytes and hard links
//! come back. Nothing outside the path changes: what has moved out of it comes back as a copy.
//! Each step leaves a sound tree, and doing it all again changes nothing more.

use std::collections::{HashMap, HashSet};

use super::catalog::{Snapshot, SnapshotId};
use super::compare::are_alike;
use super::diff::names;
use super::index::{Class, Search};
use super::revert::revert_some;
use crate::disk::Fault;
use crate::fs::directory::{self, Entry, FIRST_COOKIE};
use crate::fs::inode::Counters;
use crate::fs::names::MAX_LINKS;
use crate::fs::paths::MAX_DEPTH;
use crate::fs::{Fs, Ino, Inode, Kind, Result, keys, refuse};
use crate::meta::{Key, Table};

const ENTRIES_AT_ONCE: usize = 256;
/// With more changes than this, all below the path is looked at.
const MOST_CHANGED: usize = 1 << 18;
/// Beyond this many files with several names, those that are copied lose their hard links.
const MOST_LINKED: usize = 1 << 18;
/// It ends a walk that goes round in a circle.
const MOST_LEVELS: usize = 1 << 20;
const MOST_UNPRUNED: usize = 1 << 16;

/// One restore.
pub struct Restore<'a> {
    fs: &'a Fs,
    /// The live directory at the path, once it is there.
    top: Option<Ino>,
    /// What has become of the files with several names.
    linked: HashMap<Ino, Ino>,
}

impl<'a> Restore<'a> {
    /// `way` has the snapshot's entries from its root down to the path.
    pub fn run(fs: &'a Fs, snapshot: &Snapshot, way: &[Entry]) -> Result<()> {
        let mut restore = Restore { fs, top: None, linked: HashMap::new() };
        let mut live = Ino::ROOT;
        for (index, entry) in way.iter().enumerate() {
            let present = Entry::find(&fs.state.read().table, live, &entry.name)?;
            live = match present.filter(|_| index + 1 < way.len()) {
                Some(parent) => parent.ino,
                None => restore.place(live, entry)?,
            };
        }
        match way.last() {
            None => restore.revert(snapshot.root(), live, Some(0))?,
            Some(entry) if entry.kind != Kind::Directory => return Ok(()),
            Some(_) => {}
        }
        restore.top = Some(live);
        restore.fill(way.last().map_or(snapshot.root(), |entry| entry.ino), live, restore.changed_since(snapshot.id)?)
    }

    /// The inodes that have changed, and the directories that they were in, unless they are too many.
    fn changed_since(&self, snapshot: SnapshotId) -> Result<Option<HashSet<Ino>>> {
        let search = Search::changed(Class::Inode, snapshot, SnapshotId::END);
        let (mut changed, mut next) = (HashSet::new(), Some(Key::default()));
        while let Some(from) = next.take_if(|_| changed.len() < MOST_CHANGED) {
            let (table, mut open) = (&self.fs.state.read().table, Vec::new());
            let listed;
            (listed, next) = search.next(table, &from, ENTRIES_AT_ONCE)?;
            open.extend(listed.iter().filter_map(|listed| Some(keys::parse(&listed.key)?.0.seen_in(Some(snapshot)))));
            while let Some(ino) = open.pop() {
                if changed.insert(ino.live()) {
                    open.extend(directory::links(table, ino, MAX_LINKS as usize)?.into_iter().map(|(dir, _)| dir));
                }
            }
        }
        Ok(next.is_none().then_some(changed))
    }

    /// What does not belong is removed last, since it may only have been moved.
    fn fill(&mut self, old: Ino, live: Ino, changed: Option<HashSet<Ino>>) -> Result<()> {
        let (mut open, mut unpruned) = (vec![(old, live, 0)], Vec::new());
        while let Some((old, live, after)) = open.pop() {
            let (fs, mut below) = (self.fs, None);
            let entries = fs.list(old, after, ENTRIES_AT_ONCE)?;
            let mut cookie = after;
            for entry in &entries {
                let present = Entry::find(&fs.state.read().table, live, &entry.name)?.map(|present| present.ino);
                cookie = entry.cookie;
                if present == Some(entry.ino.live())
                    && changed.as_ref().is_some_and(|all| !all.contains(&entry.ino.live()))
                {
                    continue;
                }
                let placed = self.place(live, entry)?;
                if entry.kind == Kind::Directory {
                    // A directory with two names could make this endless.
                    let is_its_name = directory::links(&fs.state.read().table, entry.ino, 1)? == [(old, entry.cookie)];
                    below = Some(is_its_name.then_some((entry.ino, placed, 0)).ok_or(Fault::Malformed("link"))?);
                    break;
                }
            }
            if !entries.is_empty() {
                open.extend([(old, live, cookie)].into_iter().chain(below));
            } else if fs.inode(live)?.size != fs.inode(old)?.size {
                unpruned.push((old, live));
            }
            if open.len() > MOST_LEVELS {
                return refuse(libc::ELOOP);
            } else if open.is_empty() || unpruned.len() == MOST_UNPRUNED {
                unpruned.drain(..).try_for_each(|(old, live)| self.prune(old, live))?;
            }
        }
        Ok(())
    }

    fn prune(&self, old: Ino, live: Ino) -> Result<()> {
        let mut after = 0;
        loop {
            let entries = self.fs.list(live, after, ENTRIES_AT_ONCE)?;
            let Some(last) = entries.last() else { return Ok(()) };
            for entry in &entries {
                if Entry::find(&self.fs.state.read().table, old, &entry.name)?.is_none() {
                    self.empty(entry)?;
                    self.fs.change_ungated(|txn| self.unlink(txn.table, live, entry))?;
                }
            }
            after = last.cookie;
        }
    }

    /// Removes all that is in a directory, whatever its flags.
    fn empty(&self, entry: &Entry) -> Result<()> {
        let mut open = Vec::from_iter((entry.kind == Kind::Directory).then_some((entry.ino, 0)));
        while let Some((dir, after)) = open.pop() {
            let next = self.fs.change_ungated(|txn| {
                let mut cookie = after;
                for entry in directory::list(txn.table, dir, after, ENTRIES_AT_ONCE)? {
                    if entry.kind == Kind::Directory && !directory::list(txn.table, entry.ino, 0, 1)?.is_empty() {
                        return Ok(vec![(dir, cookie), (entry.ino, 0)]);
                    }
                    self.unlink(txn.table, dir, &entry)?;
                    cookie = entry.cookie;
                }
                Ok(Vec::from_iter((cookie != after).then_some((dir, cookie))))
            })?;
            open.extend(next);
            if open.len() > MOST_LEVELS {
                return refuse(libc::ELOOP);
            }
        }
        Ok(())
    }

    /// Gives a live directory one of the snapshot's entries, though not what is in that. Returns its inode.
    fn place(&mut self, dir: Ino, entry: &Entry) -> Result<Ino> {
        let present = Entry::find(&self.fs.state.read().table, dir, &entry.name)?;
        present.iter().filter(|present| present.ino != entry.ino.live()).try_for_each(|present| self.empty(present))?;
        let (chosen, wanted) = (self.choose(dir, entry)?, self.fs.inode(entry.ino)?);
        let (ino, next) = self.fs.change_ungated(|txn| {
            let ino = match &present {
                Some(present) if Some(present.ino) == chosen => present.ino,
                _ => {
                    present.iter().try_for_each(|present| self.unlink(txn.table, dir, present))?;
                    self.link(txn.table, dir, &entry.name, chosen, &wanted)?
                }
            };
            Ok((ino, revert_some(txn, entry.ino, ino, 0, self.fs.now())?))
        })?;
        if !wanted.is_directory() && wanted.links > 1 && self.linked.len() < MOST_LINKED {
            self.linked.insert(entry.ino, ino);
        }
        self.revert(entry.ino, ino, next).map(|()| ino)
    }

    fn revert(&self, old: Ino, ino: Ino, mut next: Option<u64>) -> Result<()> {
        while let Some(position) = next {
            next = self.fs.change_ungated(|txn| revert_some(txn, old, ino, position, self.fs.now()))?;
        }
        Ok(())
    }

    /// The inode that an entry should name. `None` for a new one.
    fn choose(&self, dir: Ino, entry: &Entry) -> Result<Option<Ino>> {
        let own = entry.ino.live();
        if let Some(&ino) = self.linked.get(&entry.ino) {
            return Ok(Some(ino));
        } else if self.top == Some(Ino::ROOT) {
            return Ok(Some(own));
        }
        let state = self.fs.state.read();
        let mut outside = Vec::new();
        for name in names(&state.table, own)?.into_iter().filter(|name| (name.0, &name.1) != (dir, &entry.name)) {
            outside.extend((!self.is_inside(&state.table, name.0)?).then_some(name));
        }
        if outside.is_empty() {
            return Ok(Some(own));
        }
        let before = names(&state.table, entry.ino)?;
        drop(state);
        let is_old_link =
            entry.kind != Kind::Directory && outside.iter().all(|name| before.binary_search(name).is_ok());
        Ok((is_old_link && are_alike(&self.fs.state, [entry.ino, own])?).then_some(own))
    }

    fn is_inside(&self, table: &Table, mut dir: Ino) -> Result<bool> {
        for _ in 0..MAX_DEPTH {
            match directory::parent(table, dir)? {
                _ if Some(dir) == self.top => return Ok(true),
                parent if parent == dir => break,
                parent => dir = parent,
            }
        }
        Ok(false)
    }

    fn edit_directory<T>(&self, table: &mut Table, dir: Ino, edit: impl FnOnce(&mut Inode) -> T) -> Result<T> {
        let mut inode = Inode::load(table, dir)?;
        let result = edit(&mut inode);
        // Those within the path get the snapshot's time.
        if self.top.is_none() {
            inode.touch(self.fs.now());
        }
        inode.save(table, dir);
        Ok(result)
    }

    fn detach(&self, table: &mut Table, dir: Ino, entry: &Entry) -> Result<()> {
        entry.remove(table, dir);
        self.edit_directory(table, dir, |dir| dir.dismiss(entry.kind))
    }

    fn unlink(&self, table: &mut Table, dir: Ino, entry: &Entry) -> Result<()> {
        self.detach(table, dir, entry)?;
        let mut inode = Inode::load(table, entry.ino)?;
        self.fs.drop_link(table, entry.ino, &mut inode);
        inode.changed = self.fs.now();
        inode.save(table, entry.ino);
        Ok(())
    }

    /// Names an inode, which is made if it is new or was deleted. A directory leaves the place that it has.
    fn link(&self, table: &mut Table, dir: Ino, name: &[u8], ino: Option<Ino>, wanted: &Inode) -> Result<Ino> {
        let found = ino.map(|ino| Inode::find(table, ino)).transpose()?.flatten();
        let ino = match ino {
            Some(ino) if found.is_some() => ino,
            ino => Counters::add(table, ino)?,
        };
        let next_cookie = if wanted.is_directory() { FIRST_COOKIE } else { 0 };
        let blank = Inode { links: 0, size: 0, stored_bytes: 0, next_cookie, ..wanted.clone() };
        let mut inode = found.unwrap_or(blank);
        if inode.kind != wanted.kind {
            return Err(Fault::Malformed("inode").into());
        } else if inode.links == 0 {
            table.delete(keys::orphans().number(ino.0));
        }
        if !inode.is_directory() {
            inode.links = inode.links.saturating_add(1);
        } else if let Some((from, cookie)) = directory::links(table, ino, 1)?.pop() {
            self.detach(table, from, &Entry::at(table, from, cookie)?)?;
        } else {
            // The kernel may still know it as removed, and would let nothing be made in it.
            (inode.links, inode.generation) = (2, self.fs.host.random() as u32);
        }
        inode.save(table, ino);
        let cookie = self.edit_directory(table, dir, |dir| dir.admit(inode.kind))?;
        Entry { name: name.to_vec(), ino, kind: inode.kind, cookie }.insert(table, dir);
        Ok(ino)
    }
}
