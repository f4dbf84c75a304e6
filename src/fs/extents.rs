//! A file's extents: which spans of stripes hold its bytes. What no extent covers is a hole.
//!
//! Each extent has a reference from its stripe back to it, and the two change together.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::keys::{self, Part};
use super::snapshots::catalog::Horizon;
use super::snapshots::old_extents::{self, OldExtent};
use super::{Ino, Inode, MAX_FILE_BYTES, SnapshotId};
use crate::disk::{Fault, decode, trailing};
use crate::meta::{Direction, Key, Table};
use crate::stripe::{Owner, Reference, Span, StateView, Txn};

type Result<T> = std::result::Result<T, Fault>;

/// A run of a file's bytes, and where they are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// In the file.
    pub start: u64,
    pub span: Span,
    /// The newest snapshot when the file got it. Only later ones have it.
    pub born: SnapshotId,
}

/// An extent's value.
#[derive(Serialize, Deserialize)]
pub struct Stored {
    span: Span,
    #[serde(deserialize_with = "trailing")]
    born: SnapshotId,
}

impl Extent {
    /// One that a file gets now.
    pub fn new(txn: &Txn, start: u64, span: Span) -> Extent {
        Extent { start, span, born: Horizon::of(&txn.counts).map(|newest| newest.snapshot).unwrap_or_default() }
    }

    pub fn of(start: u64, Stored { span, born }: Stored) -> Result<Extent> {
        let extent = Extent { start, span: span.checked()?, born };
        if extent.end() <= MAX_FILE_BYTES && born < SnapshotId::END {
            Ok(extent)
        } else {
            Err(Fault::Malformed("extent"))
        }
    }

    pub fn stored(&self) -> Stored {
        Stored { span: self.span, born: self.born }
    }

    /// Both as one, if `next` continues it in the file and in the stripe.
    pub fn joined(&self, next: &Extent) -> Option<Extent> {
        let continues = (self.end(), self.span.stripe, self.span.end(), self.born)
            == (next.start, next.span.stripe, next.span.offset, next.born);
        continues.then(|| Extent { span: self.span.part(0, self.span.len + next.span.len), ..*self })
    }

    /// How many of its bytes give back, when they are overwritten, as much room as that takes.
    pub fn own_bytes(&self, state: StateView) -> Result<u32> {
        let is_own = Horizon::of(&state.counts).is_none_or(|newest| newest.snapshot <= self.born)
            && !self.span.is_shared(state)?;
        Ok(if is_own { self.span.len.saturating_sub(state.compressed_bytes(self.span)?) } else { 0 })
    }

    /// Whether all of its bytes do.
    pub fn is_own(&self, state: StateView) -> Result<bool> {
        Ok(self.own_bytes(state)? == self.span.len)
    }

    pub fn end(&self) -> u64 {
        self.start + u64::from(self.span.len)
    }

    /// The part that lies in a range of the file, if any does.
    pub fn within(&self, range: Range<u64>) -> Option<Extent> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        (start < end).then(|| Extent {
            start,
            span: self.span.part((start - self.start) as u32, (end - start) as u32),
            ..*self
        })
    }

    pub fn parse(prefix: &Key, key: &[u8], value: &[u8]) -> Result<Extent> {
        let mut rest = prefix.rest(key);
        let extent = Extent::of(rest.number()?, decode(value, "extent")?)?;
        if rest.remainder().is_empty() { Ok(extent) } else { Err(Fault::Malformed("extent")) }
    }

    pub fn key(&self, ino: Ino) -> Key {
        keys::part(ino, Part::Extent).number(self.start)
    }

    pub fn reference(&self, ino: Ino) -> Reference {
        Reference { span: self.span, owner: Owner { object: ino.0, position: self.start } }
    }

    /// The caller counts the bytes, here and in [`Extent::delete`].
    pub fn put(&self, txn: &mut Txn, ino: Ino) {
        txn.table.put(self.key(ino), &self.stored());
        txn.link(self.reference(ino));
    }

    pub fn delete(&self, txn: &mut Txn, ino: Ino) {
        txn.table.delete(self.key(ino));
        txn.unlink(self.reference(ino));
    }

    /// Like [`Extent::put`], but lengthens the extent before it if this one continues it. Says whether it did.
    pub fn put_joined(&self, txn: &mut Txn, ino: Ino) -> Result<bool> {
        let joined = last_before(txn.table, ino, self.start)?.and_then(|before| before.joined(self));
        joined.unwrap_or(*self).put(txn, ino);
        Ok(joined.is_some())
    }

    /// The extent that a reference stands for, live or old.
    pub fn of_reference(table: &Table, Reference { span, owner }: Reference) -> Result<Extent> {
        let ino = Ino(owner.object);
        let found = match ino.snapshot() {
            Some(last) => Some(OldExtent::find(table, ino.live(), owner.position, last)?.extent),
            None => last_before(table, ino, owner.position + 1)?,
        };
        found.filter(|it| (it.start, it.span) == (owner.position, span)).ok_or(Fault::Malformed("reference to a file"))
    }
}

/// The [`Repoint`](crate::stripe::Repoint) of files.
pub fn repoint(txn: &mut Txn, reference: Reference, new: Span) -> Result<()> {
    let (ino, old) = (Ino(reference.owner.object), Extent::of_reference(txn.table, reference)?);
    if let Some(last) = ino.snapshot() {
        return OldExtent { ino: ino.live(), extent: old, last }.repoint(txn, new);
    }
    old.delete(txn, ino);
    let moved = Extent { span: new, ..old };
    moved.put_joined(txn, ino)?;
    old.within(moved.end()..u64::MAX).inspect(|rest| rest.put(txn, ino));
    Ok(())
}

/// Up to `limit` extents that start before `end`, last first, down to the one that holds or precedes `floor`.
fn backwards(table: &Table, ino: Ino, floor: u64, end: u64, limit: usize) -> Result<Vec<Extent>> {
    let prefix = keys::part(ino, Part::Extent);
    let mut found = Vec::new();
    if end > 0 {
        table.scan(&prefix, &prefix.clone().number(end - 1), Direction::Backward, |key, value| {
            let extent = Extent::parse(&prefix, key, value)?;
            found.push(extent);
            Ok(extent.start > floor && found.len() < limit)
        })?;
    }
    Ok(found)
}

pub fn last_before(table: &Table, ino: Ino, end: u64) -> Result<Option<Extent>> {
    Ok(backwards(table, ino, 0, end, 1)?.pop())
}

/// The first `limit` extents that overlap the range, whole and in order.
pub fn overlapping(table: &Table, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
    if range.is_empty() {
        return Ok(Vec::new());
    } else if let Some(snapshot) = ino.snapshot() {
        return old_extents::overlapping(table, ino.live(), snapshot, range, limit);
    }
    let mut found = Vec::from_iter(last_before(table, ino, range.start + 1)?);
    found.retain(|first| first.end() > range.start);
    if found.first().is_none_or(|first| first.end() < range.end) && found.len() < limit {
        let prefix = keys::part(ino, Part::Extent);
        table.scan(&prefix, &prefix.clone().number(range.start + 1), Direction::Forward, |key, value| {
            let extent = Extent::parse(&prefix, key, value)?;
            if found.last().is_some_and(|last: &Extent| last.end() > extent.start) {
                return Err(Fault::Malformed("overlap of extents"));
            }
            found.extend((extent.start < range.end).then_some(extent));
            Ok(extent.end() < range.end && found.len() < limit)
        })?;
    }
    Ok(found)
}

/// Like [`overlapping`], with each cut to the range.
pub fn parts_in(table: &Table, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
    let found = overlapping(table, ino, range.clone(), limit)?;
    Ok(found.into_iter().filter_map(|extent| extent.within(range.clone())).collect())
}

/// Makes a hole of the range, from its end backwards, touching at most `limit` extents.
/// Returns where the hole starts so far.
pub fn punch(txn: &mut Txn, ino: Ino, inode: &mut Inode, range: Range<u64>, limit: usize) -> Result<u64> {
    if range.is_empty() {
        return Ok(range.start);
    }
    let found = backwards(txn.table, ino, range.start, range.end, limit)?;
    let last = old_extents::last_to_keep(txn, ino, inode)?;
    for extent in &found {
        let Some(gone) = extent.within(range.clone()) else {
            continue;
        };
        match extent.within(0..range.start) {
            Some(head) => head.put(txn, ino),
            None => extent.delete(txn, ino),
        }
        extent.within(range.end..u64::MAX).inspect(|tail| tail.put(txn, ino));
        if gone.born < last { OldExtent { ino, extent: gone, last }.add(txn) } else { txn.release(gone.span) }?;
        inode.stored_bytes = inode.stored_bytes.saturating_sub(gone.span.len.into());
    }
    Ok(found.last().filter(|_| found.len() == limit).map_or(range.start, |last| last.start.max(range.start)))
}

/// Makes the range hold `spans`, which were just appended and are as long in all.
/// Says whether they continue the extent before them.
pub fn replace(txn: &mut Txn, ino: Ino, inode: &mut Inode, range: Range<u64>, spans: &[Span]) -> Result<bool> {
    punch(txn, ino, inode, range.start..range.end.min(inode.size), usize::MAX)?;
    let (mut start, mut continues) = (range.start, false);
    for &span in spans {
        txn.claim(span)?;
        continues |= Extent::new(txn, start, span).put_joined(txn, ino)?;
        start += u64::from(span.len);
    }
    inode.stored_bytes += range.end - range.start;
    inode.size = inode.size.max(range.end);
    Ok(continues)
}

/// Shortens the file towards `size`, touching at most `limit` extents. Returns the size reached.
pub fn trim(txn: &mut Txn, ino: Ino, inode: &mut Inode, size: u64, limit: usize) -> Result<u64> {
    inode.size = punch(txn, ino, inode, size..inode.size, limit)?;
    Ok(inode.size)
}
