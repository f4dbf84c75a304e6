//! Making the changes of a restore. Each transaction leaves records from which the same walk can go on.
//!
//! A directory that is in the way is only *detached* at first, since the snapshot may have it, or something in it, at
//! another place. What is still detached at the end is deleted.

use std::collections::HashMap;

use super::identity::Identity;
use super::revert::{self, revert_some};
use super::walk::{ENTRIES_AT_ONCE, Placement, Steps, Walk};
use crate::disk::Fault;
use crate::fs::directory::{self, Entry, FIRST_COOKIE};
use crate::fs::inode::Counters;
use crate::fs::snapshots::catalog::{self, Section};
use crate::fs::{Fs, Ino, Inode, Kind, Result, keys};
use crate::meta::{Key, Table};

/// The [`Steps`] that change the files.
struct Applier<'a> {
    fs: &'a Fs,
    /// The copies of the files with several names. The plan has bounded their number.
    copies: HashMap<Ino, Ino>,
}

pub fn apply(fs: &Fs, walk: &Walk) -> Result<()> {
    walk.run(&mut Applier { fs, copies: HashMap::new() })?;
    delete_detached(fs)
}

pub fn delete_detached(fs: &Fs) -> Result<()> {
    let applier = Applier { fs, copies: HashMap::new() };
    while fs.change_ungated(|txn| applier.delete_some_detached(txn.table))? == Progress::Unfinished {}
    Ok(())
}

#[derive(PartialEq, Eq)]
enum Progress {
    Unfinished,
    Finished,
}

fn detached_key(dir: Ino) -> Key {
    catalog::key(Section::Detached).number(dir.0)
}

impl Steps for Applier<'_> {
    fn revert_root(&mut self, old: Ino) -> Result<()> {
        self.revert(old, Ino::ROOT, revert::is_needed(&self.fs.state, old, Some(Ino::ROOT))?.then_some(0))
    }

    fn place(
        &mut self,
        walk: &Walk,
        &Placement { entry, dir, ref present, identity, .. }: &Placement,
    ) -> Result<Option<Ino>> {
        let (fs, own, dir) = (self.fs, entry.ino.live(), dir.expect("every directory that was placed has an inode"));
        let identity = self.copies.get(&own).map_or(identity, |&copy| Identity::EarlierCopy(copy));
        let (wanted, chosen) = (fs.inode(entry.ino)?, identity.inode(entry));
        let is_reverted = identity != Identity::SharedWithOutside && revert::is_needed(&fs.state, entry.ino, chosen)?;
        let is_restricted = revert::restricts_access(&fs.state.read().table, entry.ino, chosen, present.as_ref())?;
        let (ino, next) = fs.change_ungated(|txn| {
            let is_spared = identity == Identity::Own && walk.identities.must_spare(txn.table, entry)?;
            let chosen = chosen.filter(|_| !is_spared);
            let ino = match present {
                Some(present) if Some(present.ino) == chosen => present.ino,
                _ => {
                    present.iter().try_for_each(|present| self.unlink(txn.table, walk, dir, present))?;
                    self.link(txn.table, walk, (dir, &entry.name), chosen, &wanted)?
                }
            };
            Ok((ino, if is_reverted || is_spared { revert_some(txn, entry.ino, ino, 0, fs.now())? } else { None }))
        })?;
        if is_restricted {
            fs.opens.note_restricted(ino, &wanted);
        }
        if ino != own && revert::has_several_names(&wanted) {
            self.copies.insert(own, ino);
        }
        self.revert(entry.ino, ino, next).map(|()| Some(ino))
    }

    fn remove(&mut self, walk: &Walk, dir: Ino, entry: &Entry) -> Result<()> {
        self.fs.change_ungated(|txn| self.unlink(txn.table, walk, dir, entry))
    }
}

impl Applier<'_> {
    fn revert(&self, old: Ino, ino: Ino, mut next: Option<u64>) -> Result<()> {
        while let Some(position) = next {
            next = self.fs.change_ungated(|txn| revert_some(txn, old, ino, position, self.fs.now()))?;
        }
        Ok(())
    }

    fn edit<T>(&self, table: &mut Table, ino: Ino, edit: impl FnOnce(&mut Table, &mut Inode) -> T) -> Result<T> {
        let mut inode = Inode::load(table, ino)?;
        let result = edit(table, &mut inode);
        inode.changed = self.fs.now();
        inode.save(table, ino);
        Ok(result)
    }

    /// A directory within the path keeps the snapshot's time. One above it shows that its entries have changed.
    fn date(&self, table: &mut Table, walk: &Walk, dir: Ino) -> Result<()> {
        if walk.identities.is_above_path(dir) {
            self.edit(table, dir, |_, inode| inode.modified = self.fs.now())?;
        }
        Ok(())
    }

    fn take_name(&self, table: &mut Table, dir: Ino, entry: &Entry) -> Result<()> {
        entry.remove(table, dir);
        self.edit(table, dir, |_, dir| dir.dismiss(entry.kind))
    }

    /// Takes a name away, whatever the flags. A directory is detached with all that is in it.
    fn drop_name(&self, table: &mut Table, dir: Ino, entry: &Entry) -> Result<()> {
        self.take_name(table, dir, entry)?;
        self.edit(table, entry.ino, |table, inode| match inode.kind {
            Kind::Directory => table.put(detached_key(entry.ino), &()),
            _ => self.fs.drop_link(table, entry.ino, inode),
        })
    }

    fn unlink(&self, table: &mut Table, walk: &Walk, dir: Ino, entry: &Entry) -> Result<()> {
        self.date(table, walk, dir)?;
        self.drop_name(table, dir, entry)
    }

    /// Names an inode, which is made if it is new or was deleted. A directory leaves the place that it has.
    fn link(
        &self,
        table: &mut Table,
        walk: &Walk,
        (dir, name): (Ino, &[u8]),
        ino: Option<Ino>,
        wanted: &Inode,
    ) -> Result<Ino> {
        let found = ino.map_or(Ok(None), |ino| Inode::find(table, ino))?;
        let ino = match ino {
            Some(ino) if found.is_some() => ino,
            ino => Counters::add(table, ino)?,
        };
        let next_cookie = if wanted.is_directory() { FIRST_COOKIE } else { 0 };
        let blank = Inode { links: 0, size: 0, stored_bytes: 0, next_cookie, ..wanted.clone() };
        let mut inode = Inode { changed: self.fs.now(), ..found.clone().unwrap_or(blank) };
        if inode.kind != wanted.kind {
            return Err(Fault::Malformed("inode").into());
        } else if found.is_some_and(|found| found.links == 0) {
            table.delete(keys::orphans().number(ino.0));
        }
        if !inode.is_directory() {
            inode.links = inode.links.saturating_add(1);
        } else if inode.links == 0 {
            inode.links = 2;
        } else if let Some((from, cookie)) = directory::links(table, ino, 1)?.pop() {
            self.take_name(table, from, &Entry::at(table, from, cookie)?)?;
        } else {
            table.delete(detached_key(ino));
        }
        inode.save(table, ino);
        self.date(table, walk, dir)?;
        let cookie = self.edit(table, dir, |_, dir| dir.admit(inode.kind))?;
        Entry { name: name.to_vec(), ino, kind: inode.kind, cookie }.insert(table, dir);
        Ok(ino)
    }

    fn delete_some_detached(&self, table: &mut Table) -> Result<Progress> {
        let prefix = catalog::key(Section::Detached);
        let Some(dir) = table.collect(&prefix, &prefix, 1, |key, _| prefix.rest(key).number().map(Ino))?.pop() else {
            return Ok(Progress::Finished);
        };
        let entries = directory::list(table, dir, 0, ENTRIES_AT_ONCE)?;
        entries.iter().try_for_each(|entry| self.drop_name(table, dir, entry))?;
        if entries.len() < ENTRIES_AT_ONCE {
            table.delete(detached_key(dir));
            self.edit(table, dir, |table, inode| self.fs.drop_link(table, dir, inode))?;
        }
        Ok(Progress::Unfinished)
    }
}
