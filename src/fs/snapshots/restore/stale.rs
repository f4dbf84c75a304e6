//! What a restore has made untrue in the kernel's caches.

use std::cmp::Reverse;

use crate::fs::directory::{self, Entry};
use crate::fs::keys::{self, Part};
use crate::fs::names::MAX_LINKS;
use crate::fs::snapshots::index::{Class, Search};
use crate::fs::{Fs, Ino, Inode, Result, SnapshotId, paths};
use crate::meta::Key;

const KEYS_AT_ONCE: usize = 1024;

/// What the kernel has to be told about a restore.
pub enum Stale<'a> {
    /// The restore has made its changes, and other changes still wait. Whoever hears this must not block.
    Coming { before: SnapshotId },
    /// The inode has other attributes or bytes.
    Inode(Ino),
    /// The name stands for something else, or for nothing. `deleted` is its earlier inode, if that has no name left.
    Name { dir: Ino, name: &'a [u8], deleted: Option<Ino> },
    /// Something in this directory has changed, or the directory itself, which programs that watch it should hear.
    Folder(Ino),
}

/// Tells of all that the kernel may know and that has changed since a snapshot. No lock is held meanwhile.
pub fn tell_since(fs: &Fs, before: SnapshotId, tell: &dyn Fn(Stale)) -> Result<()> {
    let is_known = |ino: &Ino| *ino == Ino::ROOT || fs.is_held(*ino);
    let mut removed_dirs = Vec::<(usize, Ino, Entry)>::new();
    for class in [Class::Inode, Class::Other] {
        // The deepest come first, since the kernel cannot report a name that it has forgotten along with a directory above.
        removed_dirs.sort_by_key(|&(depth, ..)| Reverse(depth));
        for (_, dir, Entry { name, ino, .. }) in removed_dirs.drain(..) {
            tell(Stale::Name { dir, name: &name, deleted: Some(ino.live()) });
        }
        let (search, mut next) = (Search::changed(class, before, SnapshotId::END), Some(Key::default()));
        while let Some(from) = next {
            let found;
            (found, next) = search.next(&fs.state.read().table, &from, KEYS_AT_ONCE)?;
            for (ino, part, rest) in found.iter().filter_map(|listed| keys::parse(&listed.key)) {
                if class == Class::Inode {
                    if is_known(&ino) {
                        tell(Stale::Inode(ino));
                        removed_dirs.extend(removed_directory(fs, ino, before)?);
                    }
                    folders_of(fs, ino)?.into_iter().filter(is_known).for_each(|dir| tell(Stale::Folder(dir)));
                } else if part == Part::Name as u8 && is_known(&ino) {
                    let name = rest.remainder();
                    tell(Stale::Name { dir: ino, name, deleted: deleted(fs, ino.seen_in(Some(before)), name)? });
                }
            }
        }
    }
    Ok(())
}

/// The inode itself if it is a directory, or else the directories that it is in.
fn folders_of(fs: &Fs, ino: Ino) -> Result<Vec<Ino>> {
    let table = &fs.state.read().table;
    Ok(match Inode::find(table, ino)?.filter(|inode| inode.links > 0) {
        None => Vec::new(),
        Some(inode) if inode.is_directory() => vec![ino],
        Some(_) => directory::links(table, ino, MAX_LINKS as usize)?.into_iter().map(|(dir, _)| dir).collect(),
    })
}

/// If the inode is a directory that the restore has removed: how deep it lay, in which directory, and under which entry.
fn removed_directory(fs: &Fs, ino: Ino, before: SnapshotId) -> Result<Option<(usize, Ino, Entry)>> {
    let table = &fs.state.read().table;
    if !Inode::find(table, ino)?.is_some_and(|inode| inode.is_directory() && inode.links == 0) {
        return Ok(None);
    }
    let Some((dir, cookie)) = directory::links(table, ino.seen_in(Some(before)), 1)?.pop() else { return Ok(None) };
    let depth = paths::path(table, dir, b"")?.iter().filter(|&&byte| byte == b'/').count();
    Ok(Some((depth, dir.live(), Entry::at(table, dir, cookie)?)))
}

fn deleted(fs: &Fs, old_dir: Ino, name: &[u8]) -> Result<Option<Ino>> {
    let table = &fs.state.read().table;
    let Some(ino) = Entry::find(table, old_dir, name)?.map(|entry| entry.ino.live()) else { return Ok(None) };
    Ok(Inode::find(table, ino)?.is_none_or(|inode| inode.links == 0).then_some(ino))
}
