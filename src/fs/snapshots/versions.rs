//! The earlier values of the filesystem's keys, but for extents.
//!
//! The first change to a key after a snapshot sets its old value aside. A snapshot sees the old
//! value that it has, or else the live one.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::catalog::{self, Horizon, SnapshotId};
use super::index::{Lifetime, Listed};
use super::{leap, old_listings};
use crate::disk::{Fault, decode};
use crate::fs::Ino;
use crate::fs::keys::{self, Part};
use crate::meta::{Direction, Key, MAX_KEY_BYTES, MAX_VALUE_BYTES, Table};
use crate::stripe::Txn;

type Result<T> = std::result::Result<T, Fault>;

const KEYS_AT_ONCE: usize = 128;
/// At most what is added to a key, or a value, that is set aside.
const ADDED_BYTES: usize = 16;
const MALFORMED: Fault = Fault::Malformed("old value");

#[derive(Serialize, Deserialize)]
struct Version<'a> {
    born: SnapshotId,
    /// `None` if there was no such key.
    #[serde(borrow, with = "serde_bytes")]
    value: Option<&'a [u8]>,
}

/// Where those of the keys that start so are.
fn moved(key: &[u8]) -> Key {
    Key::new(b'I').bytes(key)
}

/// Names have no zero byte, so this keeps the order of the keys.
fn versions_of(key: &[u8]) -> Key {
    moved(key).tag(0)
}

pub fn version_key(key: &[u8], last: SnapshotId) -> Key {
    versions_of(key).bytes(&last.0.to_be_bytes())
}

/// The key that it had, its lifetime and its value.
type Parsed<'a> = (&'a [u8], Lifetime, Option<&'a [u8]>);

fn parse<'a>(key: &'a [u8], value: &'a [u8]) -> Result<Parsed<'a>> {
    let (rest, last) = key.split_last_chunk().ok_or(MALFORMED)?;
    let ([_, key @ .., 0], Version { born, value }) = (rest, decode(value, "old value")?) else {
        return Err(MALFORMED);
    };
    Ok((key, Lifetime { born, last: SnapshotId::parse(u32::from_be_bytes(*last).into())? }, value))
}

/// Goes through a key's old values, newest first, until `pick` gives something.
pub fn search<T>(
    table: &Table,
    key: &Key,
    mut pick: impl FnMut(Lifetime, Option<&[u8]>) -> Result<Option<T>>,
) -> Result<Option<T>> {
    let mut found = None;
    table.scan(&versions_of(key), &version_key(key, SnapshotId::END), Direction::Backward, |key, value| {
        let (_, lifetime, value) = parse(key, value)?;
        found = pick(lifetime, value)?;
        Ok(found.is_none())
    })?;
    Ok(found)
}

/// Whether a key has changed between a snapshot and a later one, or else the present.
pub fn has_changed(table: &Table, key: &Key, (from, to): (SnapshotId, Option<SnapshotId>)) -> Result<bool> {
    let first =
        table.collect(&versions_of(key), &version_key(key, from), 1, |key, value| Ok(parse(key, value)?.1.last))?;
    Ok(first.first().is_some_and(|&last| last < to.unwrap_or(SnapshotId::END)))
}

/// Sets aside what the open transaction has replaced, as far as a snapshot has it.
pub fn preserve(txn: &mut Txn) -> Result<()> {
    let Some(Horizon { snapshot, last_ino }) = Horizon::of(&txn.counts) else { return Ok(()) };
    let (mut added, mut needless) = (Vec::new(), Vec::new());
    for touched in txn.table.touched() {
        let Some((ino, part, _)) = keys::parse(touched.key) else { continue };
        if ino > last_ino || part == Part::Extent as u8 || part == Part::Held as u8 {
            continue;
        }
        let listed = |lifetime| Listed { lifetime, key: touched.key.clone() };
        match search(txn.table, touched.key, |lifetime, value| Ok(Some((lifetime, value.is_none()))))? {
            // A name that came and went leaves nothing behind.
            Some((newest, was_absent)) if newest.last >= snapshot => {
                needless.extend((was_absent && touched.is_deleted()).then(|| listed(newest)));
            }
            newest => {
                let born = newest.map_or_else(|| catalog::newest_without(txn.table, ino), |found| Ok(found.0.last))?;
                added.push((listed(Lifetime { born, last: snapshot }), touched.value_before()?));
            }
        }
    }
    for (listed, value) in added {
        let value = value.as_deref();
        if listed.key.len() + ADDED_BYTES > MAX_KEY_BYTES
            || value.map_or(0, <[u8]>::len) + ADDED_BYTES > MAX_VALUE_BYTES
        {
            return Err(Fault::Malformed("key"));
        }
        txn.table.put(version_key(&listed.key, snapshot), &Version { born: listed.lifetime.born, value });
        txn.table.put(listed.index_key(), &());
        if let Some(key) = value.and_then(|_| old_listings::index_key(&listed)) {
            txn.table.put(key, &listed.lifetime.born);
        }
    }
    needless.iter().for_each(|listed| delete(txn.table, listed));
    Ok(())
}

pub fn delete(table: &mut Table, listed: &Listed) {
    table.delete(version_key(&listed.key, listed.lifetime.last));
    table.delete(listed.index_key());
    old_listings::index_key(listed).into_iter().for_each(|key| table.delete(key));
}

/// The first inode from this one on that has or had a key.
pub fn next_inode(table: &Table, from: Ino) -> Result<Option<Ino>> {
    let first = |prefix: Key, from: Key| {
        table.collect(&prefix, &from, 1, |key, _| prefix.rest(key).number().map(Ino)).map(|mut found| found.pop())
    };
    let (live, old) = (first(keys::all(), keys::inode(from))?, first(moved(&keys::all()), moved(&keys::inode(from)))?);
    Ok(live.into_iter().chain(old).min())
}

/// The keys as they are, or as a snapshot has them.
#[derive(Clone, Copy)]
pub struct View<'a> {
    table: &'a Table,
    snapshot: Option<SnapshotId>,
}

impl<'a> View<'a> {
    /// The one in which that inode is seen.
    pub fn of(table: &'a Table, ino: Ino) -> View<'a> {
        View { table, snapshot: ino.snapshot() }
    }

    pub fn get<T: DeserializeOwned>(self, key: &Key, what: &'static str) -> Result<Option<T>> {
        let Some(snapshot) = self.snapshot else { return self.table.get(key, what) };
        let mut old = self.table.collect(&versions_of(key), &version_key(key, snapshot), 1, |key, value| {
            parse(key, value)?.2.map(|value| decode(value, what)).transpose()
        })?;
        old.pop().map_or_else(|| self.table.get(key, what), Ok)
    }

    /// Like a forward [`Table::scan`].
    pub fn scan(self, prefix: &Key, from: &Key, mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>) -> Result<()> {
        let Some(snapshot) = self.snapshot else { return self.table.scan(prefix, from, Direction::Forward, visit) };
        let mut from = from.clone();
        loop {
            let live = self.table.collect(prefix, &from, KEYS_AT_ONCE, |key, value| {
                Ok((Key::from(key), Some(Box::<[u8]>::from(value))))
            })?;
            let mut end = live.get(KEYS_AT_ONCE - 1).map(|(key, _)| key.clone());
            let mut seen = BTreeMap::from_iter(live);
            leap::scan(self.table, &moved(prefix), &moved(&from), |key, value| {
                let (key, lifetime, value) = parse(key, value)?;
                if end.as_ref().is_some_and(|end| key > &end[..]) {
                    return Ok(None);
                } else if lifetime.has(snapshot) && key >= &from[..] {
                    seen.insert(key.into(), value.map(Box::from));
                    end = Some(key.into()).filter(|_| seen.len() >= 2 * KEYS_AT_ONCE).or(end.take());
                }
                Ok(Some(if lifetime.last < snapshot { version_key(key, snapshot) } else { moved(key).tag(1) }))
            })?;
            for (key, value) in seen.iter().take_while(|(key, _)| end.as_ref().is_none_or(|end| *key <= end)) {
                if !value.as_ref().map_or(Ok(true), |value| visit(key, value))? {
                    return Ok(());
                }
            }
            let Some(end) = end else { return Ok(()) };
            from = end.tag(0);
        }
    }

    /// Like [`Table::collect`].
    pub fn collect<T>(
        self,
        prefix: &Key,
        from: &Key,
        limit: usize,
        mut parse: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        self.scan(prefix, from, |key, value| {
            found.push(parse(key, value)?);
            Ok(found.len() < limit)
        })?;
        Ok(found)
    }

    /// Like [`Table::blob`].
    pub fn blob(self, prefix: &Key, max_bytes: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.scan(prefix, prefix, |_, chunk| {
            bytes.extend_from_slice(chunk);
            if bytes.len() > max_bytes { Err(Fault::Malformed("length")) } else { Ok(true) }
        })?;
        Ok(bytes)
    }
}
