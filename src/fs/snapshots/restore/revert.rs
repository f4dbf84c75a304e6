//! Making one live inode what another was in a snapshot. The bytes are shared, not copied.

use std::ops::{AddAssign, Range};

use crate::fs::extents;
use crate::fs::held::Gaps;
use crate::fs::keys::{self, Part};
use crate::fs::names::symlink_target;
use crate::fs::snapshots::compare::{EXTENTS_AT_ONCE, are_alike, differing};
use crate::fs::snapshots::versions::View;
use crate::fs::{Entry, Ino, Inode, Kind, MAX_FILE_BYTES, Permission, Result, Rights, Time, data, held, xattr};
use crate::meta::Table;
use crate::stripe::{StateLock, Txn};

const XATTR_BYTES_AT_ONCE: usize = 4 << 20;
/// What changing an inode stores: its value, the old value and an index entry.
pub const INODE_BYTES: u64 = 150;
/// What adding an extent or setting one aside stores, with its reference and the record of its sharing.
const EXTENT_BYTES: u64 = 130;
/// What one key of an attribute stores beyond its name and value, with the old value and the index entry.
const XATTR_BYTES: u64 = 70;

/// The room that a change takes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    /// An estimate of the keys and values that it adds, on the high side.
    pub metadata_bytes: u64,
    /// The room that it holds again for files that had it from `fallocate`.
    pub held_bytes: u64,
}

impl AddAssign for Cost {
    fn add_assign(&mut self, other: Cost) {
        self.metadata_bytes = self.metadata_bytes.saturating_add(other.metadata_bytes);
        self.held_bytes = self.held_bytes.saturating_add(other.held_bytes);
    }
}

/// The room that `fallocate` held for a file when a snapshot was taken. A snapshot knows the sum, but not the ranges.
struct Promise {
    bytes: u64,
    file_bytes: u64,
    /// It was enough for all of the file's holes, as after the usual call for a whole file.
    is_for_all_holes: bool,
}

impl Promise {
    fn of(table: &Table, old: Ino) -> Result<Promise> {
        let stored: Option<Inode> = View::of(table, old).get(&keys::part(old.live(), Part::Inode), "inode")?;
        let (bytes, file_bytes, hole_bytes) = stored.map_or((0, 0, 0), |inode| {
            (inode.held_bytes.min(MAX_FILE_BYTES), inode.size, inode.size.saturating_sub(inode.stored_bytes))
        });
        Ok(Promise { bytes, file_bytes, is_for_all_holes: bytes > 0 && bytes >= hole_bytes })
    }

    /// The part of a range that was written since the snapshot whose holes get their room again.
    fn within(&self, written: &Range<u64>) -> Range<u64> {
        let end = if self.bytes > 0 { self.file_bytes.saturating_add(self.bytes) } else { 0 };
        written.start.min(end)..written.end.min(end)
    }
}

pub fn has_several_names(inode: &Inode) -> bool {
    !inode.is_directory() && inode.links > 1
}

/// Whether a live inode, or a new one for `None`, differs from the snapshot's in more than its names.
pub fn is_needed(state: &StateLock, old: Ino, ino: Option<Ino>) -> Result<bool> {
    let locked = state.read();
    // A deleted inode may have lost some of its keys already.
    let live = ino.map_or(Ok(None), |ino| Inode::find(&locked.table, ino))?.filter(|live| live.links > 0);
    let Some((ino, live)) = ino.zip(live) else { return Ok(true) };
    let differs = live.modified != Inode::read(&locked.table, old)?.modified
        || live.held_bytes < Promise::of(&locked.table, old)?.bytes;
    drop(locked);
    Ok(differs || !are_alike(state, [old, ino])?)
}

/// Whether reverting a live inode, and giving it the name that `present` has, may take away someone's access to it.
pub fn restricts_access(table: &Table, old: Ino, ino: Option<Ino>, present: Option<&Entry>) -> Result<bool> {
    let Some((ino, live)) = ino.zip(ino.map_or(Ok(None), |ino| Inode::find(table, ino))?) else { return Ok(false) };
    if present.is_none_or(|present| present.ino != ino) {
        return Ok(live.links > 0);
    }
    let needed = if live.is_directory() { Permission::Execute } else { Permission::Read };
    Ok(!Rights::of(table, old, Inode::read(table, old)?)?.include(&Rights::of(table, ino, live)?, needed))
}

/// What [`revert_some`] takes in all, for a live inode or for a new one.
pub fn estimate(state: &StateLock, old: Ino, ino: Option<Ino>) -> Result<Cost> {
    // No inode has the number 0, so it reads as an empty file.
    let (ino, locked) = (ino.unwrap_or(Ino(0)), state.read());
    let (table, mut cost) = (&locked.table, Cost { metadata_bytes: INODE_BYTES, held_bytes: 0 });
    let (wanted, live, promise) = (Inode::read(table, old)?, Inode::find(table, ino)?, Promise::of(table, old)?);
    for (file, inode) in [(old, Some(&wanted)), (ino, live.as_ref())] {
        for name in inode.filter(|it| it.xattr_name_bytes > 0).map_or(Ok(Vec::new()), |_| xattr::names(table, file))? {
            let value = xattr::find(table, file, &name)?.unwrap_or_default();
            let keys = value.len() as u64 / 2048 + 1;
            cost.metadata_bytes += value.len() as u64 + keys * (XATTR_BYTES + 3 * name.len() as u64);
        }
    }
    drop(locked);
    let (live_size, live_held) = live.map_or((0, 0), |live| (live.size, live.held_bytes));
    cost.metadata_bytes += if wanted.kind == Kind::Symlink { wanted.size + XATTR_BYTES } else { 0 };
    let mut rest = 0..if wanted.kind == Kind::File { wanted.size.max(live_size) } else { 0 };
    while !rest.is_empty() {
        let table = &state.read().table;
        let ranges;
        (ranges, rest.start) = differing(table, [old, ino], rest.clone(), EXTENTS_AT_ONCE)?;
        for range in ranges {
            let [added, replaced] = [old, ino].map(|file| extents::parts_in(table, file, range.clone(), usize::MAX));
            let (added, promised) = (added?, promise.within(&range));
            // A range may also cut a live extent in two.
            cost.metadata_bytes += (added.len() + 2 * replaced?.len()) as u64 * EXTENT_BYTES;
            let filled: u64 = added.iter().map(|part| u64::from(part.span.len)).sum();
            cost.held_bytes += (promised.end - promised.start).saturating_sub(filled);
        }
    }
    if promise.is_for_all_holes {
        cost.held_bytes = cost.held_bytes.max(promise.bytes.saturating_sub(live_held));
    }
    Ok(cost)
}

/// Does what one transaction can, from `position` in the file on. Returns where to go on, unless it is done.
pub fn revert_some(txn: &mut Txn, old: Ino, ino: Ino, position: u64, now: Time) -> Result<Option<u64>> {
    let (wanted, live) = (Inode::read(txn.table, old)?, Inode::load(txn.table, ino)?);
    let Inode { links, generation, size, stored_bytes, next_cookie, held_bytes, .. } = live;
    let mut inode = Inode { links, generation, size, stored_bytes, next_cookie, held_bytes, changed: now, ..wanted };
    let mut next = Some(position);
    if position > 0 || revert_xattrs(txn, old, ino)? {
        next = None;
        if wanted.kind == Kind::Symlink {
            let target = symlink_target(txn.table, old)?;
            txn.table.put_blob(&keys::part(ino, Part::Symlink), &target)?;
            inode.size = wanted.size;
        } else if wanted.kind == Kind::File {
            next = revert_extents(txn, (old, wanted.size), ino, &mut inode, position)?;
        }
    }
    inode.save(txn.table, ino);
    Ok(next)
}

/// Returns whether that was all of them. ACLs come first, since they must agree with the mode.
fn revert_xattrs(txn: &mut Txn, old: Ino, ino: Ino) -> Result<bool> {
    let mut names = [xattr::names(txn.table, old)?, xattr::names(txn.table, ino)?].concat();
    names.sort_by_cached_key(|name| (!name.starts_with(b"system."), name.clone()));
    names.dedup();
    let (mut bytes, most_bytes) = (0, txn.at_once(XATTR_BYTES_AT_ONCE));
    for name in names {
        let [wanted, live] = [xattr::find(txn.table, old, &name)?, xattr::find(txn.table, ino, &name)?];
        if bytes >= most_bytes {
            return Ok(false);
        } else if wanted != live {
            bytes += XATTR_BYTES as usize + wanted.iter().chain(&live).map(Vec::len).sum::<usize>();
            xattr::put(txn.table, ino, &name, wanted.as_deref())?;
        }
    }
    Ok(true)
}

fn revert_extents(
    txn: &mut Txn,
    (old, size): (Ino, u64),
    ino: Ino,
    inode: &mut Inode,
    from: u64,
) -> Result<Option<u64>> {
    // Room that the file holds now stays with it. Past the end it goes as in a truncation, unless the snapshot had some.
    let (promise, count) = (Promise::of(txn.table, old)?, txn.at_once(EXTENTS_AT_ONCE));
    if promise.bytes == 0 && !held::release(txn, ino, inode, size..MAX_FILE_BYTES, count)? {
        return Ok(Some(from));
    }
    inode.size = inode.size.max(size);
    let held = held::overlapping(txn.table, ino, inode, from..inode.size, count)?;
    let end = held.get(count - 1).map_or(inode.size, |last| last.end.min(inode.size));
    let (ranges, end) = differing(txn.table, [old, ino], from..end, count)?;
    let mut promised = Vec::from_iter(promise.is_for_all_holes.then(|| from..end.min(size)));
    for range in ranges {
        let parts = extents::parts_in(txn.table, old, range.clone(), usize::MAX)?;
        promised.push(promise.within(&range));
        data::share_into(txn, ino, inode, range, &parts)?;
    }
    for range in promised.into_iter().filter(|range| !range.is_empty()) {
        Gaps::find(txn.table, ino, inode, range, usize::MAX, |_| Ok(true))?.hold(txn, ino, inode)?;
    }
    if end < inode.size {
        return Ok(Some(end));
    }
    inode.size = size;
    Ok(None)
}
