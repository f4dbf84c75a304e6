//! The ranges of a file for which `fallocate` has set room aside.
//!
//! They cover the bytes whose next write takes new room: holes, the range past the end, and bytes
//! that are compressed or shared with a snapshot or another file. Each byte stops being held when it
//! is next written. The pool keeps only their sum, since any room will do.

use std::ops::Range;

use super::extents::{self, Extent};
use super::keys::{self, Part};
use super::{Ino, Inode, MAX_FILE_BYTES, Result};
use crate::disk::{Fault, decode};
use crate::meta::{Direction, Key, Table};
use crate::stripe::Txn;

fn key(ino: Ino, start: u64) -> Key {
    keys::part(ino, Part::Held).number(start)
}

fn put(txn: &mut Txn, ino: Ino, range: Range<u64>) {
    if !range.is_empty() {
        txn.table.put(key(ino, range.start), &(range.end - range.start));
    }
}

/// The first `limit` held ranges that overlap `range`, whole and in order.
pub fn overlapping(table: &Table, ino: Ino, inode: &Inode, range: Range<u64>, limit: usize) -> Result<Vec<Range<u64>>> {
    let (prefix, mut found) = (keys::part(ino, Part::Held), Vec::<Range<u64>>::new());
    if inode.held_bytes == 0 || range.is_empty() {
        return Ok(found);
    }
    let parse = |key: &[u8], value: &[u8]| {
        let mut rest = prefix.rest(key);
        let (start, len) = (rest.number()?, decode::<u64>(value, "held range")?);
        let sound = len > 0 && start.saturating_add(len) <= MAX_FILE_BYTES && rest.remainder().is_empty();
        if sound { Ok(start..start + len) } else { Err(Fault::Malformed("held range")) }
    };
    table.scan(&prefix, &key(ino, range.start), Direction::Backward, |key, value| {
        found.extend(Some(parse(key, value)?).filter(|first| first.end > range.start));
        Ok(false)
    })?;
    table.scan(&prefix, &key(ino, range.start + 1), Direction::Forward, |key, value| {
        let held = parse(key, value)?;
        if held.start < found.last().map_or(range.start, |last| last.end) {
            return Err(Fault::Malformed("held range"));
        }
        let wanted = held.start < range.end && found.len() < limit;
        found.extend(wanted.then_some(held));
        Ok(wanted)
    })?;
    Ok(found)
}

fn shared_bytes(a: &Range<u64>, b: &Range<u64>) -> u64 {
    a.end.min(b.end).saturating_sub(a.start.max(b.start))
}

/// How many bytes of a write's range are held.
pub fn bytes_in(table: &Table, ino: Ino, inode: &Inode, range: Range<u64>) -> Result<u64> {
    Ok(overlapping(table, ino, inode, range.clone(), usize::MAX)?.iter().map(|held| shared_bytes(held, &range)).sum())
}

/// Gives back the room of at most `limit` held ranges in `range`. Returns false if there may be more.
pub fn release(txn: &mut Txn, ino: Ino, inode: &mut Inode, range: Range<u64>, limit: usize) -> Result<bool> {
    let found = overlapping(txn.table, ino, inode, range.clone(), limit)?;
    for held in &found {
        txn.table.delete(key(ino, held.start));
        put(txn, ino, held.start..range.start);
        put(txn, ino, range.end..held.end);
        txn.release_room(shared_bytes(held, &range));
        inode.held_bytes = inode.held_bytes.saturating_sub(shared_bytes(held, &range));
    }
    Ok(found.len() < limit)
}

/// The parts of a range that have no room for their next write, as far as they were looked for.
pub struct Gaps {
    ranges: Vec<Range<u64>>,
    pub end: u64,
}

impl Gaps {
    /// Looks at no more than `limit` extents, and as many held ranges. `has_room` tells the extents that are no gaps.
    pub fn find(
        table: &Table,
        ino: Ino,
        inode: &Inode,
        range: Range<u64>,
        limit: usize,
        has_room: impl Fn(&Extent) -> Result<bool, Fault>,
    ) -> Result<Gaps> {
        let stored = extents::parts_in(table, ino, range.clone(), limit)?;
        let mut taken = overlapping(table, ino, inode, range.clone(), limit)?;
        let cut_short = [stored.get(limit - 1).map(Extent::end), taken.get(limit - 1).map(|last| last.end)];
        let end = cut_short.into_iter().flatten().fold(range.end, u64::min);
        for extent in stored {
            taken.extend(has_room(&extent)?.then(|| extent.start..extent.end()));
        }
        taken.sort_by_key(|taken| taken.start);
        let (mut ranges, mut at) = (Vec::new(), range.start);
        for taken in taken.into_iter().chain(std::iter::once(end..end)) {
            ranges.extend(Some(at..taken.start.min(end)).filter(|gap| !gap.is_empty()));
            at = at.max(taken.end);
        }
        Ok(Gaps { ranges, end })
    }

    pub fn bytes(&self) -> u64 {
        self.ranges.iter().map(|gap| gap.end - gap.start).sum()
    }

    pub fn hold(&self, txn: &mut Txn, ino: Ino, inode: &mut Inode) -> Result<()> {
        for gap in &self.ranges {
            // A file that is allocated piece by piece keeps one range.
            let before = overlapping(txn.table, ino, inode, gap.start.saturating_sub(1)..gap.start, 1)?;
            put(txn, ino, before.first().map_or(gap.start, |before| before.start)..gap.end);
        }
        txn.hold_room(self.bytes());
        inode.held_bytes = (inode.held_bytes + self.bytes()).min(MAX_FILE_BYTES);
        Ok(())
    }
}
