//! `fallocate`: holding room for a range, making a hole of it, or both.

use std::ops::Range;

use super::data::{Author, EXTENTS_AT_ONCE, checked_range, load_file};
use super::held::{self, Gaps};
use super::{Fs, Ino, Result, extents};

/// What a call of `fallocate` asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    /// Turn the range into a hole.
    pub zero: bool,
    /// Fail unless the pool has room for the next write of each byte, and hold what that takes.
    pub check_room: bool,
    pub keep_size: bool,
}

impl Fs {
    pub fn allocate_range(&self, ino: Ino, offset: u64, len: u64, how: Allocation, privileged: bool) -> Result<()> {
        let (range, author) = (checked_range(offset, len)?, Author::Caller { privileged });
        let flags = self.inode(ino)?.flags;
        if how.zero { flags.allow_altering() } else { flags.allow_adding() }?;
        if !how.check_room {
            return self.punch(ino, range, how, author);
        }
        // Or two callers could be given the same room.
        let _turn = self.allocating.lock();
        self.writer.settle(&|| false)?;
        self.check_room_to_hold(ino, range.clone())?;
        if how.zero {
            self.punch(ino, range.clone(), how, author)?;
        }
        let mut rest = range.clone();
        while !rest.is_empty() {
            rest.start = self.change(|txn| {
                self.modify(txn, ino, author, |txn, inode| {
                    let count = txn.at_once(EXTENTS_AT_ONCE);
                    let gaps = Gaps::find(txn.table, ino, inode, rest.clone(), count, |it| it.is_own(txn.view()))?;
                    inode.size = inode.size.max(if how.keep_size { 0 } else { range.end });
                    gaps.hold(txn, ino, inode).map(|()| gaps.end)
                })
            })?;
        }
        Ok(())
    }

    /// It comes before any change, so that a refusal leaves the bytes as they were.
    fn check_room_to_hold(&self, ino: Ino, mut rest: Range<u64>) -> Result<()> {
        let mut bytes = 0;
        while !rest.is_empty() {
            let state = &*self.state.read();
            // Bytes that are shared or compressed leave no room behind, whether they are overwritten or zeroed.
            let inode = load_file(&state.table, ino)?;
            let gaps =
                Gaps::find(&state.table, ino, &inode, rest.clone(), EXTENTS_AT_ONCE, |it| it.is_own(state.view()))?;
            (bytes, rest.start) = (bytes + gaps.bytes(), gaps.end);
        }
        if bytes == 0 { Ok(()) } else { self.check_room(bytes, 0) }
    }

    fn punch(&self, ino: Ino, range: Range<u64>, how: Allocation, author: Author) -> Result<()> {
        let (mut stored, mut released) = (range.clone(), how.check_room);
        while !stored.is_empty() || !released {
            (stored.end, released) = self.change(|txn| {
                self.modify(txn, ino, author, |txn, inode| {
                    let count = txn.at_once(EXTENTS_AT_ONCE);
                    let released = released || held::release(txn, ino, inode, range.clone(), count)?;
                    Ok((extents::punch(txn, ino, inode, stored.clone(), count)?, released))
                })
            })?;
        }
        Ok(())
    }
}
