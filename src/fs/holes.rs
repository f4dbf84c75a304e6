//! Finding a file's holes.
//!
//! Extents start and end anywhere, but holes are told in whole blocks: archivers and tools for disk
//! images have met no others.

use super::data::read_file;
use super::{Fs, Ino, Result, extents, refuse};

const BLOCK_BYTES: u64 = 4096;
const EXTENTS_AT_ONCE: usize = 1024;

fn block_start(offset: u64) -> u64 {
    offset - offset % BLOCK_BYTES
}

impl Fs {
    /// The first offset from `offset` on in a block with data, as for `SEEK_DATA`.
    pub fn next_data(&self, ino: Ino, offset: u64) -> Result<u64> {
        let (table, ino) = (&self.state.read().table, self.seen(ino));
        let size = read_file(table, ino)?.size;
        match extents::overlapping(table, ino, block_start(offset)..size, 1)?.first() {
            Some(extent) if offset < size => Ok(block_start(extent.start).max(offset)),
            _ => refuse(libc::ENXIO),
        }
    }

    /// The first offset from `offset` on in a block without data, or the end, as for `SEEK_HOLE`.
    pub fn next_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        let inode = read_file(&self.state.read().table, self.seen(ino))?;
        if offset >= inode.size {
            return refuse(libc::ENXIO);
        } else if inode.stored_bytes == inode.size {
            return Ok(inode.size);
        }
        let mut hole = block_start(offset);
        loop {
            let (table, ino) = (&self.state.read().table, self.seen(ino));
            let found = extents::overlapping(table, ino, hole..inode.size, EXTENTS_AT_ONCE)?;
            let mut ended = found.is_empty();
            for extent in &found {
                ended |= block_start(extent.start) > hole;
                if !ended {
                    hole = extent.end().next_multiple_of(BLOCK_BYTES);
                }
            }
            if ended {
                return Ok(hole.clamp(offset, inode.size));
            }
        }
    }
}
