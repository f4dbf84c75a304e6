//! Whether two inodes, of any times, hold the same. No data is read: the same bytes are in the same place.

use std::ops::Range;

use crate::fs::extents::{self, Extent};
use crate::fs::names::symlink_target;
use crate::fs::{Ino, Inode, Kind, Result, xattr};
use crate::meta::Table;
use crate::stripe::StateLock;

pub const EXTENTS_AT_ONCE: usize = if cfg!(test) { 8 } else { 2048 };

/// The first ranges within `range` in which the files differ, and how far `limit` extents of each reach.
pub fn differing(table: &Table, files: [Ino; 2], range: Range<u64>, limit: usize) -> Result<(Vec<Range<u64>>, u64)> {
    let [a, b] = files.map(|ino| extents::overlapping(table, ino, range.clone(), limit));
    let lists = [a?, b?];
    let end = lists.iter().filter_map(|list| list.get(limit - 1)).map(Extent::end).fold(range.end, u64::min);
    let edges = lists.iter().flatten().flat_map(|extent| [extent.start, extent.end()]);
    let mut edges: Vec<_> = edges.map(|edge| edge.clamp(range.start, end)).collect();
    edges.sort_unstable();
    edges.dedup();
    let place = |list: &[Extent], part: Range<u64>| {
        Some(list.get(list.partition_point(|extent| extent.end() <= part.start))?.within(part)?.span)
    };
    let parts = edges.windows(2).map(|pair| pair[0]..pair[1]);
    let mut found: Vec<_> =
        parts.filter(|part| place(&lists[0], part.clone()) != place(&lists[1], part.clone())).collect();
    found.dedup_by(|next, range| (range.end == next.start).then(|| range.end = next.end).is_some());
    Ok((found, end))
}

/// Leaves out the names, the time of the last change, and a directory's entries with the time that they set.
/// A live file may be deleted at any moment, and is then like no other.
pub fn are_alike(state: &StateLock, files: [Ino; 2]) -> Result<bool> {
    let find = |ino| Inode::find(&state.read().table, ino);
    let Some((a, b)) = find(files[0])?.zip(find(files[1])?) else { return Ok(false) };
    let essence = |inode: &Inode| {
        let contents = (!inode.is_directory()).then_some((inode.size, inode.modified));
        (
            inode.kind,
            inode.permissions,
            inode.uid,
            inode.gid,
            inode.flags,
            inode.xattr_name_bytes,
            inode.device,
            contents,
        )
    };
    if essence(&a) != essence(&b) {
        return Ok(false);
    } else if a.kind == Kind::Symlink {
        let [a, b] = files.map(|ino| symlink_target(&state.read().table, ino));
        if a? != b? {
            return Ok(false);
        }
    }
    let names = if a.xattr_name_bytes > 0 { xattr::names(&state.read().table, files[0])? } else { Vec::new() };
    for name in names {
        let [a, b] = files.map(|ino| xattr::find(&state.read().table, ino, &name));
        if a? != b? {
            return Ok(false);
        }
    }
    let mut rest = 0..if a.is_directory() { 0 } else { a.size };
    while !rest.is_empty() {
        let (found, end) = differing(&state.read().table, files, rest.clone(), EXTENTS_AT_ONCE)?;
        if !found.is_empty() {
            return Ok(false);
        }
        rest.start = end;
    }
    Ok(true)
}
