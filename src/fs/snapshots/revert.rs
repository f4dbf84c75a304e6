//! Making one live inode what another was in a snapshot. The bytes are shared, not copied.

use super::compare::differing;
use super::versions::View;
use crate::fs::extents;
use crate::fs::keys::{self, Part};
use crate::fs::names::MAX_SYMLINK_BYTES;
use crate::fs::{Ino, Inode, Kind, MAX_FILE_BYTES, Result, Time, data, held, xattr};
use crate::stripe::Txn;

const XATTR_BYTES_AT_ONCE: usize = 4 << 20;

/// Does what one transaction can, from `position` in the file on. Returns where to go on, unless it is done.
pub fn revert_some(txn: &mut Txn, old: Ino, ino: Ino, position: u64, now: Time) -> Result<Option<u64>> {
    let (wanted, live) = (Inode::read(txn.table, old)?, Inode::load(txn.table, ino)?);
    let Inode { links, generation, size, stored_bytes, next_cookie, held_bytes, .. } = live;
    let mut inode = Inode { links, generation, size, stored_bytes, next_cookie, held_bytes, changed: now, ..wanted };
    let mut next = Some(position);
    if position > 0 || revert_xattrs(txn, old, ino)? {
        next = None;
        if wanted.kind == Kind::Symlink {
            let target = View::of(txn.table, old).blob(&keys::part(old.live(), Part::Symlink), MAX_SYMLINK_BYTES)?;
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
    let mut names = xattr::names(txn.table, old)?;
    for name in xattr::names(txn.table, ino)?.iter().filter(|name| !names.contains(name)) {
        xattr::put(txn.table, ino, name, None)?;
    }
    names.sort_by_key(|name| !name.starts_with(b"system."));
    let mut bytes = 0;
    for name in names {
        let value = xattr::find(txn.table, old, &name)?;
        if bytes > XATTR_BYTES_AT_ONCE {
            return Ok(false);
        } else if value != xattr::find(txn.table, ino, &name)? {
            bytes += value.as_ref().map_or(0, Vec::len);
            xattr::put(txn.table, ino, &name, value.as_deref())?;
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
    if !held::release(txn, ino, inode, 0..MAX_FILE_BYTES, data::EXTENTS_AT_ONCE)? {
        return Ok(Some(from));
    }
    inode.size = inode.size.max(size);
    let (ranges, end) = differing(txn.table, [old, ino], from..inode.size)?;
    for range in ranges {
        let parts = extents::parts_in(txn.table, old, range.clone(), usize::MAX)?;
        data::share_into(txn, ino, inode, range, &parts)?;
    }
    if end < inode.size {
        return Ok(Some(end));
    }
    inode.size = size;
    Ok(None)
}
