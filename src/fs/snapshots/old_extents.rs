//! The extents that files have lost and snapshots still have.
//!
//! Only the bytes that were overwritten become one, and it takes over their reference. So they are
//! moved and rebuilt like any others, once, however many snapshots have them.

use std::ops::Range;

use super::catalog::{Horizon, SnapshotId};
use super::index::{Class, Lifetime, Listed};
use super::{leap, versions};
use crate::disk::{Fault, decode};
use crate::fs::extents::{self, Extent};
use crate::fs::keys::{self, Part};
use crate::fs::{Ino, Inode};
use crate::meta::{Direction, Key, Table};
use crate::stripe::{MAX_PLAIN_BYTES, Span, Txn};

type Result<T> = std::result::Result<T, Fault>;

const MALFORMED: Fault = Fault::Malformed("old extent");
/// The most that an old extent of each class holds. Those of all classes but the first are also listed by class, so
/// the search for one that covers an offset looks back only as far as an extent of that class can reach.
const CLASS_BYTES: [u32; 4] = if cfg!(test) {
    [1 << 10, 8 << 10, 64 << 10, MAX_PLAIN_BYTES]
} else {
    [128 << 10, 2 << 20, 32 << 20, MAX_PLAIN_BYTES]
};
const FIRST_WINDOW_BYTES: u64 = 16 << 20;

/// One of them.
#[derive(Clone, Copy)]
pub struct OldExtent {
    pub ino: Ino,
    pub extent: Extent,
    /// The newest snapshot that has it.
    pub last: SnapshotId,
}

fn prefix(ino: Ino) -> Key {
    Key::new(b'J').number(ino.0)
}

fn key(ino: Ino, start: u64, last: SnapshotId) -> Key {
    prefix(ino).number(start).number(last.0.into())
}

fn class_prefix(ino: Ino, class: usize) -> Key {
    Key::new(b'Z').number(ino.0).tag(class as u8)
}

/// The newest snapshot in which a file has a name, or else 0. It is the last to need what the file loses.
pub fn last_to_keep(txn: &Txn, ino: Ino, inode: &Inode) -> Result<SnapshotId> {
    let Some(horizon) = Horizon::of(&txn.counts).filter(|horizon| ino <= horizon.last_ino) else {
        return Ok(SnapshotId(0));
    };
    if inode.links > 0 {
        return Ok(horizon.snapshot);
    }
    let named = versions::search(txn.table, &keys::part(ino, Part::Inode), |lifetime, value| {
        let old: Option<Inode> = value.map(|value| decode(value, "inode")).transpose()?;
        Ok(old.filter(|old| old.links > 0).map(|_| lifetime.last))
    })?;
    named.unwrap_or_default().or_older(txn.table)
}

impl OldExtent {
    pub fn find(table: &Table, ino: Ino, start: u64, last: SnapshotId) -> Result<OldExtent> {
        let extent = Extent::of(start, table.get(&key(ino, start, last), "old extent")?.ok_or(MALFORMED)?)?;
        Ok(OldExtent { ino, extent, last })
    }

    pub fn listed_as(table: &Table, listed: &Listed) -> Result<OldExtent> {
        let (ino, _, mut rest) = keys::parse(&listed.key).filter(|(ino, ..)| *ino <= Ino::LAST).ok_or(MALFORMED)?;
        OldExtent::find(table, ino, rest.number()?, listed.lifetime.last)
    }

    fn parse(ino: Ino, key: &[u8], value: &[u8]) -> Result<OldExtent> {
        let mut rest = prefix(ino).rest(key);
        let extent = Extent::of(rest.number()?, decode(value, "old extent")?)?;
        Ok(OldExtent { ino, extent, last: SnapshotId::parse(rest.number()?)? })
    }

    fn lifetime(&self) -> Lifetime {
        Lifetime { born: self.extent.born, last: self.last }
    }

    fn index_key(&self) -> Key {
        Listed { lifetime: self.lifetime(), key: self.extent.key(self.ino) }.index_key()
    }

    /// Its value is the extent's `born`.
    fn class_key(&self) -> Option<Key> {
        let class = CLASS_BYTES.partition_point(|&most| most < self.extent.span.len);
        (class > 0).then(|| class_prefix(self.ino, class).number(self.extent.start).number(self.last.0.into()))
    }

    fn put(&self, txn: &mut Txn) {
        self.class_key().into_iter().for_each(|key| txn.table.put(key, &self.extent.born));
        txn.table.put(key(self.ino, self.extent.start, self.last), &self.extent.stored());
        txn.table.put(self.index_key(), &());
        txn.link(self.extent.reference(self.ino.seen_in(Some(self.last))));
    }

    fn delete(&self, txn: &mut Txn) {
        self.class_key().into_iter().for_each(|key| txn.table.delete(key));
        txn.table.delete(key(self.ino, self.extent.start, self.last));
        txn.table.delete(self.index_key());
        txn.unlink(self.extent.reference(self.ino.seen_in(Some(self.last))));
    }

    /// Stores it, for bytes whose reference a file has just given up. It joins the one before if it continues that.
    pub fn add(self, txn: &mut Txn) -> Result<()> {
        txn.retain(self.extent.span)?;
        let alike = Class::Extent.key(self.lifetime()).bytes(&keys::part(self.ino, Part::Extent));
        let start = txn.table.last(&alike, &self.index_key(), |key, _| alike.rest(key).number())?;
        let before = start.map(|start| OldExtent::find(txn.table, self.ino, start, self.last)).transpose()?;
        let joined = before.and_then(|before| before.extent.joined(&self.extent));
        joined.and(before).and_then(|before| before.class_key()).into_iter().for_each(|key| txn.table.delete(key));
        OldExtent { extent: joined.unwrap_or(self.extent), ..self }.put(txn);
        Ok(())
    }

    /// For one that no snapshot has under a name.
    pub fn release(&self, txn: &mut Txn) -> Result<()> {
        self.delete(txn);
        txn.release_retained(self.extent.span)
    }

    /// Has it use a new span for as many of its first bytes.
    pub fn repoint(&self, txn: &mut Txn, new: Span) -> Result<()> {
        self.delete(txn);
        txn.unretain(self.extent.span.part(0, new.len))?;
        let moved = Extent { span: new, ..self.extent };
        self.extent.within(moved.end()..u64::MAX).inspect(|&extent| OldExtent { extent, ..*self }.put(txn));
        OldExtent { extent: moved, ..*self }.add(txn)
    }
}

/// The old extent that a snapshot has at `offset`, if any.
fn old_at(table: &Table, ino: Ino, snapshot: SnapshotId, offset: u64) -> Result<Option<Extent>> {
    let classes = if snapshot.is_indexed(table)? { &CLASS_BYTES[..] } else { &[MAX_PLAIN_BYTES] };
    for (class, &reach) in classes.iter().enumerate() {
        let (prefix, mut found) = (if class == 0 { prefix(ino) } else { class_prefix(ino, class) }, None);
        table.scan(&prefix, &prefix.clone().number(offset + 1), Direction::Backward, |key, value| {
            let mut rest = prefix.rest(key);
            let (start, last) = (rest.number()?, SnapshotId::parse(rest.number()?)?);
            let is_in_reach = start + u64::from(reach) > offset;
            let born =
                if class == 0 { OldExtent::parse(ino, key, value)?.extent.born } else { decode(value, "old extent")? };
            found = (is_in_reach && Lifetime { born, last }.has(snapshot)).then_some((start, last));
            Ok(found.is_none() && is_in_reach)
        })?;
        let extent =
            found.map(|(start, last)| OldExtent::find(table, ino, start, last)).transpose()?.map(|old| old.extent);
        // The first class's keys are those of all extents, so none that starts earlier can reach past the one found.
        if extent.is_some_and(|extent| class == 0 || extent.end() > offset) {
            return Ok(extent.filter(|extent| extent.end() > offset));
        }
    }
    Ok(None)
}

/// The first `limit` of a snapshot's extents that start in the range, and perhaps more.
fn starting_in(table: &Table, ino: Ino, snapshot: SnapshotId, range: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
    let (live_keys, mut live, mut old) = (keys::part(ino, Part::Extent), Vec::new(), Vec::new());
    table.scan(&live_keys, &live_keys.clone().number(range.start), Direction::Forward, |key, value| {
        let extent = Extent::parse(&live_keys, key, value)?;
        live.extend((extent.start < range.end && extent.born < snapshot).then_some(extent));
        Ok(extent.start < range.end && live.len() < limit)
    })?;
    leap::scan(table, &prefix(ino), &prefix(ino).number(range.start), |found_key, value| {
        let found = OldExtent::parse(ino, found_key, value)?;
        let start = found.extent.start;
        old.extend((start < range.end && found.lifetime().has(snapshot)).then_some(found.extent));
        let next = if found.last < snapshot { key(ino, start, snapshot) } else { prefix(ino).number(start + 1) };
        Ok((start < range.end && old.len() < limit).then_some(next))
    })?;
    live.append(&mut old);
    live.sort_by_key(|extent| extent.start);
    Ok(live)
}

/// [`extents::overlapping`] as a snapshot has them.
pub fn overlapping(
    table: &Table,
    ino: Ino,
    snapshot: SnapshotId,
    range: Range<u64>,
    limit: usize,
) -> Result<Vec<Extent>> {
    let live = extents::last_before(table, ino, range.start + 1)?;
    let live = live.filter(|live| live.born < snapshot && live.end() > range.start);
    let mut found =
        Vec::from_iter(live.map_or_else(|| old_at(table, ino, snapshot, range.start), |live| Ok(Some(live)))?);
    // In growing steps, since most of what lies ahead may belong to other times.
    let (mut start, mut step) = (found.first().map_or(range.start + 1, Extent::end), FIRST_WINDOW_BYTES);
    while start < range.end && found.len() < limit {
        found.extend(starting_in(table, ino, snapshot, start..range.end.min(start + step), limit)?);
        (start, step) = (start + step, step * 4);
    }
    found.truncate(limit);
    let is_sound = found.windows(2).all(|pair| pair[0].end() <= pair[1].start);
    if is_sound { Ok(found) } else { Err(Fault::Malformed("overlap of extents")) }
}
