//! What a restore has made untrue in the kernel's caches.

use super::catalog::{Snapshot, SnapshotId};
use super::index::{Class, Search};
use crate::fs::inode::Counters;
use crate::fs::keys::{self, Part};
use crate::fs::{Fs, Ino, Result};
use crate::meta::Key;

const KEYS_AT_ONCE: usize = 1024;

/// Something that the kernel should forget.
pub enum Stale<'a> {
    /// Nothing yet: the restore has made its changes, and other changes still wait. Whoever hears this must not block.
    Coming,
    /// Its attributes and its bytes.
    Inode(Ino),
    /// In that directory.
    Name(Ino, &'a [u8]),
}

/// Tells of all that the kernel may know and has changed since a snapshot. No lock is held meanwhile.
pub fn tell_since(fs: &Fs, snapshot: &Snapshot, tell: &dyn Fn(Stale)) -> Result<()> {
    for class in [Class::Inode, Class::Other] {
        let (search, mut next) = (Search::changed(class, snapshot.id, SnapshotId::END), Some(Key::default()));
        while let Some(from) = next {
            let found;
            (found, next) = search.next(&fs.state.read().table, &from, KEYS_AT_ONCE)?;
            for (ino, part, rest) in found.iter().filter_map(|listed| keys::parse(&listed.key)) {
                match class {
                    _ if ino != Ino::ROOT && !fs.is_held(ino) => {}
                    Class::Inode => tell(Stale::Inode(ino)),
                    _ if part == Part::Name as u8 => tell(Stale::Name(ino, rest.remainder())),
                    _ => {}
                }
            }
        }
    }
    // Someone may have looked at a copy before it was whole.
    let last_ino = Counters::load(&fs.state.read().table)?.last_ino;
    for ino in fs.holds.within(Ino(snapshot.last_ino.0 + 1)..=Ino(last_ino)) {
        tell(Stale::Inode(ino));
        let mut after = 0;
        while let entries @ [.., last] = &fs.list(ino, after, KEYS_AT_ONCE).unwrap_or_default()[..] {
            entries.iter().for_each(|entry| tell(Stale::Name(ino, &entry.name)));
            after = last.cookie;
        }
    }
    Ok(())
}
