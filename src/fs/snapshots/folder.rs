//! The folder in the root that shows the snapshots. It is stored nowhere, and is in no listing.

use super::catalog::{Head, Snapshot, SnapshotId};
use crate::fs::directory::FIRST_COOKIE;
use crate::fs::{Entry, Flags, Ino, Inode, Kind, Result};
use crate::meta::Table;

/// It has the first of these that no real entry has.
pub const NAMES: [&str; 2] = [".snapshots", ".plyfs-snapshots"];

/// Whether the name may come and go without a call on the filesystem.
pub fn is_fleeting(dir: Ino, name: &[u8]) -> bool {
    dir == Ino::SNAPSHOTS || dir == Ino::ROOT && NAMES.iter().any(|known| known.as_bytes() == name)
}

/// The name that it has, or will have.
fn name(table: &Table) -> Result<Option<&'static str>> {
    for name in NAMES {
        if Entry::find(table, Ino::ROOT, name.as_bytes())?.is_none() {
            return Ok(Some(name));
        }
    }
    Ok(None)
}

/// It appears with the first snapshot. Until then its names are anyone's.
pub fn present_name(table: &Table) -> Result<Option<&'static str>> {
    if Head::load(table)?.last_id.0 > 0 { name(table) } else { Ok(None) }
}

pub fn is_at(table: &Table, dir: Ino, wanted: &[u8]) -> Result<bool> {
    Ok(dir == Ino::ROOT
        && is_fleeting(dir, wanted)
        && present_name(table)?.is_some_and(|name| name.as_bytes() == wanted))
}

pub fn inode(table: &Table) -> Result<Inode> {
    let (Head { last_id, count, changed }, root) = (Head::load(table)?, Inode::load(table, Ino::ROOT)?);
    Ok(Inode {
        permissions: 0o555,
        links: count.saturating_add(2),
        size: count.into(),
        next_cookie: cookie(last_id.next()),
        xattr_name_bytes: 0,
        flags: Flags::default(),
        accessed: changed,
        modified: changed,
        changed,
        ..root
    })
}

fn cookie(id: SnapshotId) -> u64 {
    u64::from(id.0) + FIRST_COOKIE
}

fn entry(snapshot: Snapshot) -> Entry {
    Entry { ino: snapshot.root(), kind: Kind::Directory, cookie: cookie(snapshot.id), name: snapshot.name }
}

pub fn find(table: &Table, name: &[u8]) -> Result<Option<Entry>> {
    Ok(Snapshot::named(table, name)?.map(entry))
}

pub fn list(table: &Table, after: u64, limit: usize) -> Result<Vec<Entry>> {
    let from = SnapshotId::parse(after.saturating_sub(FIRST_COOKIE - 1)).unwrap_or(SnapshotId::END);
    Ok(Snapshot::list(table, from, limit)?.into_iter().map(entry).collect())
}

/// The path of a snapshot's root, from the pool's.
pub fn path(table: &Table, id: SnapshotId) -> Result<Option<Vec<u8>>> {
    let folder = name(table)?.unwrap_or(NAMES[0]).as_bytes();
    Ok(Snapshot::load(table, id)?.map(|snapshot| [b"/", folder, b"/", &snapshot.name].concat()))
}
