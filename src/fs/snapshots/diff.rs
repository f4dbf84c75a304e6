//! What has changed between two times. Only the inodes that did are looked at.

use serde::{Deserialize, Serialize};

use super::catalog::{Snapshot, SnapshotId};
use super::compare::are_alike;
use super::index::{Class, Listed, Search};
use super::versions;
use crate::fs::directory::{self, Entry};
use crate::fs::names::MAX_LINKS;
use crate::fs::{Ino, Inode, Result, keys, paths};
use crate::meta::{Key, Table};
use crate::stripe::StateLock;

const PATH_BYTES_AT_ONCE: usize = if cfg!(test) { 16 } else { 1 << 20 };
const INODES_AT_ONCE: usize = if cfg!(test) { 4 } else { 512 };

/// What has become of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Fate {
    Removed,
    Added,
    Renamed,
    Changed,
}

/// One line of a diff. Paths start with a slash, at the root.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Difference {
    pub path: Vec<u8>,
    pub fate: Fate,
    /// Before it was renamed.
    pub from: Option<Vec<u8>>,
    pub is_directory: bool,
}

/// Where a diff goes on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum DiffPlace {
    /// Among the inodes that the older time has, by the index.
    Old(Vec<u8>),
    New(Ino),
}

/// Each name of an inode with its directory. It has none if it does not exist.
pub fn names(table: &Table, ino: Ino) -> Result<Vec<(Ino, Vec<u8>)>> {
    if Inode::find(table, ino)?.is_none() {
        return Ok(Vec::new());
    }
    let name = |(dir, cookie): (Ino, u64)| Ok((dir.live(), Entry::at(table, dir, cookie)?.name));
    let mut names =
        directory::links(table, ino, MAX_LINKS as usize)?.into_iter().map(name).collect::<Result<Vec<_>>>()?;
    names.sort();
    Ok(names)
}

/// Compares a snapshot with another, or with the present.
pub struct Diff<'a> {
    pub state: &'a StateLock,
    pub from: &'a Snapshot,
    pub to: Option<&'a Snapshot>,
}

impl Diff<'_> {
    /// Some of the differences, and where to go on unless those were the last.
    pub fn next(&self, place: DiffPlace) -> Result<(Vec<Difference>, Option<DiffPlace>)> {
        let (older, newer) = match self.to {
            Some(to) if to.id < self.from.id => (to, Some(self.from)),
            to => (self.from, to),
        };
        let (mut inodes, state) = (Vec::new(), self.state.read());
        let next = match place {
            DiffPlace::Old(place) => {
                let search = Search::changed(Class::Inode, older.id, newer.map_or(SnapshotId::END, |newer| newer.id));
                let (found, next) = search.next(&state.table, &Key::from(&place[..]), INODES_AT_ONCE)?;
                let after = |listed: &Listed| DiffPlace::Old(listed.index_key().tag(0).to_vec());
                inodes.extend(
                    found.iter().filter_map(|listed| Some((keys::parse(&listed.key)?.0.live(), after(listed)))),
                );
                Some(next.map_or(DiffPlace::New(older.last_ino), |next| DiffPlace::Old(next.to_vec())))
            }
            DiffPlace::New(mut last) => {
                let end = newer.map_or(Ino::LAST, |newer| newer.last_ino);
                while inodes.len() < INODES_AT_ONCE
                    && let Some(ino) =
                        versions::next_inode(&state.table, Ino(last.live().0 + 1))?.filter(|&ino| ino <= end)
                {
                    inodes.push((ino, DiffPlace::New(ino)));
                    last = ino;
                }
                (inodes.len() == INODES_AT_ONCE).then_some(DiffPlace::New(last))
            }
        };
        drop(state);
        let (mut found, mut bytes) = (Vec::new(), 0);
        for (ino, after) in inodes {
            let known = found.len();
            self.compare(ino, &mut found)?;
            bytes += found[known..]
                .iter()
                .map(|line| line.path.len() + line.from.as_ref().map_or(0, Vec::len))
                .sum::<usize>();
            if bytes > PATH_BYTES_AT_ONCE {
                return Ok((found, Some(after)));
            }
        }
        Ok((found, next))
    }

    fn compare(&self, ino: Ino, found: &mut Vec<Difference>) -> Result<()> {
        let (old, new) = (ino.seen_in(Some(self.from.id)), ino.seen_in(self.to.map(|to| to.id)));
        let state = self.state.read();
        let table = &state.table;
        let (before, after) = (names(table, old)?, names(table, new)?);
        let Some(inode) = Inode::find(table, if after.is_empty() { old } else { new })? else { return Ok(()) };
        let path = |ino: Ino, (dir, name): &(Ino, Vec<u8>)| paths::path(table, dir.seen_in(ino.snapshot()), name);
        let line = |path, fate, from| Difference { path, fate, from, is_directory: inode.is_directory() };
        let mut lost = before.iter().filter(|name| after.binary_search(name).is_err());
        let (kept, gained): (Vec<_>, Vec<_>) = after.iter().partition(|name| before.binary_search(name).is_ok());
        let mut staying = Vec::from_iter((ino == Ino::ROOT).then(|| b"/".to_vec()));
        for name in gained {
            let (to, from) = (path(new, name)?, lost.next().map(|name| path(old, name)).transpose()?);
            staying.extend(from.is_some().then(|| to.clone()));
            found.push(line(to, if from.is_some() { Fate::Renamed } else { Fate::Added }, from));
        }
        for name in lost {
            found.push(line(path(old, name)?, Fate::Removed, None));
        }
        for name in kept {
            staying.push(path(new, name)?);
        }
        drop(state);
        if !staying.is_empty() && !are_alike(self.state, [old, new])? {
            found.extend(staying.into_iter().map(|path| line(path, Fate::Changed, None)));
        }
        Ok(())
    }
}
