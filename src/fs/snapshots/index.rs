//! The index of all that is kept for snapshots, by the snapshots that have it.
//!
//! So comparing, measuring and deleting them takes time by what they hold, whatever the pool's size.

use std::ops::Range;

use super::catalog::SnapshotId;
use crate::disk::Fault;
use crate::fs::keys;
use crate::meta::{Direction, Key, Table};

pub const TAG: u8 = b'L';

/// The snapshots that have a value: those after `born`, up to and with `last`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lifetime {
    pub born: SnapshotId,
    pub last: SnapshotId,
}

/// The index has a section for each.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Inode = 0,
    Extent = 1,
    Other = 2,
}

/// An old value, by the key that it had.
pub struct Listed {
    pub lifetime: Lifetime,
    pub key: Key,
}

/// The old values of one class whose lifetimes begin and end in these ranges.
pub struct Search {
    pub class: Class,
    pub born: Range<SnapshotId>,
    pub last: Range<SnapshotId>,
}

impl Lifetime {
    pub fn has(self, snapshot: SnapshotId) -> bool {
        self.born < snapshot && snapshot <= self.last
    }
}

impl Class {
    pub const ALL: [Class; 3] = [Class::Inode, Class::Extent, Class::Other];

    pub fn of(key: &[u8]) -> Class {
        match keys::parse(key).map(|(_, part, _)| part) {
            Some(part) if part == keys::Part::Inode as u8 => Class::Inode,
            Some(part) if part == keys::Part::Extent as u8 => Class::Extent,
            _ => Class::Other,
        }
    }

    pub fn key(self, Lifetime { born, last }: Lifetime) -> Key {
        Key::new(TAG).tag(self as u8).number(last.0.into()).number(born.0.into())
    }
}

impl Listed {
    pub fn index_key(&self) -> Key {
        Class::of(&self.key).key(self.lifetime).bytes(&self.key)
    }
}

impl Search {
    /// What was in `snapshot` and is no longer in `later`.
    pub fn changed(class: Class, snapshot: SnapshotId, later: SnapshotId) -> Search {
        Search { class, born: SnapshotId(0)..snapshot, last: snapshot..later }
    }

    pub fn start(&self, last: SnapshotId) -> Key {
        self.class.key(Lifetime { born: self.born.start, last })
    }

    /// Looks at up to `limit` entries from `from` on, and says where to go on unless that was all.
    pub fn next(&self, table: &Table, from: &Key, limit: usize) -> Result<(Vec<Listed>, Option<Key>), Fault> {
        let prefix = Key::new(TAG).tag(self.class as u8);
        let (mut found, mut next) = (Vec::new(), Some(from.clone().max(self.start(self.last.start))));
        let mut looked = 0;
        while let Some(from) = next.take_if(|_| looked < limit) {
            table.scan(&prefix, &from, Direction::Forward, |key, _| {
                let mut rest = prefix.rest(key);
                let (last, born) = (SnapshotId::parse(rest.number()?)?, SnapshotId::parse(rest.number()?)?);
                looked += 1;
                if last >= self.last.end {
                    return Ok(false);
                } else if !self.born.contains(&born) {
                    next = Some(self.start(if born < self.born.start { last } else { last.next() }));
                    return Ok(false);
                }
                found.push(Listed { lifetime: Lifetime { born, last }, key: rest.remainder().into() });
                next = (looked >= limit).then(|| Key::from(key).tag(0));
                Ok(next.is_none())
            })?;
        }
        Ok((found, next))
    }
}
