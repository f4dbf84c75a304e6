//! Joining a file's small extents, when their metadata would crowd out its data.
//!
//! A file overwritten 4 KiB at a time ends with an extent for each block, and those take a tenth
//! as much room on a keeper as the blocks do. A pool with room to spare does not care.

use super::read::sources;
use super::snapshots::Source;
use super::{Fs, Ino, Inode, Result, extents};

const WINDOW_BYTES: u64 = 64 << 10;
/// More than this in a window are joined. It about triples what random 4 KiB writes cost.
const MOST_EXTENTS: usize = 8;
/// The pool is tight when it holds this many times what it could still take.
const TIGHT_RATIO: u64 = 3;

impl Fs {
    /// After a write at `offset`, rewrites the window around it in one piece if that is worthwhile.
    pub(super) fn defragment(&self, ino: Ino, offset: u64, source: Source) -> Result<()> {
        let space = self.allocator.space();
        if space.used / TIGHT_RATIO < space.available {
            return Ok(());
        }
        let start = offset - offset % WINDOW_BYTES;
        let window = start..start + WINDOW_BYTES;
        let parts_in = |table: &_| extents::parts_in(table, ino, window.clone(), usize::MAX);
        let state = self.state.read();
        let parts = parts_in(&state.table)?;
        // Filling a hole or copying shared bytes would take room instead of giving it.
        let stored: u64 = parts.iter().map(|part| u64::from(part.span.len)).sum();
        if parts.len() <= MOST_EXTENTS || stored < WINDOW_BYTES {
            return Ok(());
        }
        for part in &parts {
            if !part.is_own(state.view())? {
                return Ok(());
            }
        }
        let (sources, horizon) = (sources(&state, &parts, window.clone())?, state.counts.horizon);
        drop(state);
        let bytes = self.reader.read(&sources)?;
        self.reserve(WINDOW_BYTES)?;
        self.append(&bytes, Some(false), source, |txn, spans| {
            // A write, the cleaner or a snapshot may have come in between.
            if parts_in(txn.table)? == parts && txn.counts.horizon == horizon {
                let mut inode = Inode::load(txn.table, ino)?;
                extents::replace(txn, ino, &mut inode, window.clone(), spans)?;
                inode.save(txn.table, ino);
            }
            Ok(())
        })
    }
}
