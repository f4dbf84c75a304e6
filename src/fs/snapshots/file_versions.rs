//! The different versions that the snapshots have of the file at one path.

use std::collections::HashMap;

use super::compare::are_alike;
use super::{Result, Snapshot, Snapshots, versions};
use crate::fs::keys::{self, Part};
use crate::fs::pool_path::PoolPath;
use crate::fs::{Ino, Inode};

/// A version is compared with at most this many earlier ones of the same size and time.
const MOST_COMPARED: usize = 16;

/// One version of a file: its contents, with its owner, mode and attributes.
#[derive(Debug)]
pub struct FileVersion {
    pub inode: Inode,
    /// The snapshots that have it, oldest first.
    pub snapshots: Vec<Snapshot>,
    /// The live file is this version.
    pub is_current: bool,
    /// Where it was last seen.
    ino: Ino,
}

impl Snapshots {
    /// The versions in the order in which they first appear. No data is read, so a file that was written again with the
    /// same bytes is another version.
    pub fn versions(&self, path: &PoolPath) -> Result<Vec<FileVersion>> {
        let _nothing_deleted = self.turn.lock();
        let (mut found, mut by_outline) = (Vec::<FileVersion>::new(), HashMap::<_, Vec<usize>>::new());
        for snapshot in self.list()?.into_iter().map(Some).chain([None]) {
            let state = self.state.read();
            let root = snapshot.as_ref().map_or(self.fs.seen(Ino::ROOT), Snapshot::root);
            let Some(ino) = path.find(&state.table, root)? else { continue };
            let inode = Inode::read(&state.table, ino)?;
            drop(state);
            let candidates = by_outline.entry((inode.size, inode.modified.seconds, inode.modified.nanos)).or_default();
            let mut same = None;
            for &index in candidates.iter().rev().take(MOST_COMPARED) {
                if self.is_same_version(found[index].ino, ino, &inode)? {
                    same = Some(index);
                    break;
                }
            }
            let index = same.unwrap_or_else(|| {
                candidates.push(found.len());
                found.push(FileVersion { inode, snapshots: Vec::new(), is_current: false, ino });
                found.len() - 1
            });
            let version = &mut found[index];
            (version.ino, version.is_current) = (ino, snapshot.is_none());
            version.snapshots.extend(snapshot);
        }
        Ok(found)
    }

    fn is_same_version(&self, earlier: Ino, later: Ino, inode: &Inode) -> Result<bool> {
        let (key, times) =
            (keys::part(later.live(), Part::Inode), (earlier.snapshot().unwrap_or_default(), later.snapshot()));
        // Every change to a file changes its inode, so this spares comparing the extents of most.
        let is_untouched =
            earlier.live() == later.live() && !versions::has_changed(&self.state.read().table, &key, times)?;
        Ok(is_untouched || !inode.is_directory() && are_alike(&self.state, [earlier, later])?)
    }
}
