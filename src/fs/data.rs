//! Changing a file's bytes.

use std::ops::Range;

use super::attributes::drop_privileges;
use super::extents::{self, Extent};
use super::{Fs, Ino, Inode, Kind, MAX_FILE_BYTES, Result, refuse};
use crate::meta::Table;
use crate::stripe::{Stream, Txn};

/// A call that touches more extents than this takes effect in steps, which bounds its memory.
pub const EXTENTS_AT_ONCE: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    /// Turn the range into a hole.
    pub zero: bool,
    /// Fail unless the pool has room for the range now.
    pub check_room: bool,
    pub keep_size: bool,
}

/// Who changes a file's bytes, which decides what else changes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Author {
    /// The file loses its capabilities, and setuid too unless the caller is privileged.
    Caller { privileged: bool },
    /// The kernel, passing on stores into a mapping.
    Mapping,
    /// The same, for stores from before the file's time or flags were last set. Neither concerns them.
    Overdue,
}

pub fn load_file(table: &Table, ino: Ino) -> Result<Inode> {
    let inode = Inode::load(table, ino)?;
    match inode.kind {
        Kind::File => Ok(inode),
        Kind::Directory => refuse(libc::EISDIR),
        _ => refuse(libc::EINVAL),
    }
}

fn checked_range(offset: u64, len: u64) -> Result<Range<u64>> {
    match offset.checked_add(len) {
        Some(end) if end <= MAX_FILE_BYTES => Ok(offset..end),
        _ => refuse(libc::EFBIG),
    }
}

impl Fs {
    /// Loads a file, lets `change` edit it, and marks it as modified.
    fn modify<T>(
        &self,
        txn: &mut Txn,
        ino: Ino,
        author: Author,
        change: impl FnOnce(&mut Txn, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        let mut inode = load_file(txn.table, ino)?;
        if author != Author::Overdue {
            inode.flags.allow_adding()?;
            inode.touch(self.now());
        }
        let result = change(txn, &mut inode)?;
        if let Author::Caller { privileged } = author {
            drop_privileges(txn.table, ino, &mut inode, !privileged)?;
        }
        inode.save(txn.table, ino);
        Ok(result)
    }

    /// Writes all of the bytes or none.
    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], privileged: bool) -> Result<()> {
        self.write_as(Author::Caller { privileged }, ino, offset, bytes)
    }

    /// Writes what was stored into a mapping: if `overdue`, before the file's time or flags were last set.
    pub fn write_back(&self, ino: Ino, offset: u64, bytes: &[u8], overdue: bool) -> Result<()> {
        self.write_as(if overdue { Author::Overdue } else { Author::Mapping }, ino, offset, bytes)
    }

    fn write_as(&self, author: Author, ino: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        let range = checked_range(offset, bytes.len() as u64)?;
        if range.is_empty() {
            return Ok(());
        }
        self.store.note_activity();
        self.reserve(bytes.len() as u64)?;
        // A file that has filled a stripe and is still growing is likely to fill more.
        let large = offset >= self.store.full_stripe_bytes() && self.inode(ino)?.size <= offset;
        let stream = if large { Stream::Own(ino.0) } else { Stream::Shared };
        let appended = self.store.append(stream, bytes, |txn, spans| {
            self.modify(txn, ino, author, |txn, inode| {
                let appended = inode.size <= offset;
                extents::replace(txn, ino, inode, range, spans).map(|()| appended)
            })
        })?;
        if !appended {
            // The write stands whatever becomes of this.
            let _ = self.defragment(ino, offset);
        }
        Ok(())
    }

    /// Copy-on-write cannot set space aside for later writes, so this only checks that there is some now.
    pub fn allocate_range(&self, ino: Ino, offset: u64, len: u64, how: Allocation, privileged: bool) -> Result<()> {
        let mut range = checked_range(offset, len)?;
        let size = if how.keep_size { 0 } else { range.end };
        if how.check_room {
            self.check_room(len.saturating_sub(self.inode(ino)?.stored_bytes))?;
        }
        while !range.is_empty() {
            range.end = self.store.change(|txn| {
                self.modify(txn, ino, Author::Caller { privileged }, |txn, inode| {
                    if how.zero {
                        inode.flags.allow_altering()?;
                    }
                    inode.size = inode.size.max(size);
                    if how.zero { extents::punch(txn, ino, inode, range.clone(), EXTENTS_AT_ONCE) } else { Ok(offset) }
                })
            })?;
        }
        Ok(())
    }

    /// Copies by sharing extents. Returns how many bytes, which is short at the end of the source
    /// or after many extents.
    pub fn share_range(&self, from: (Ino, u64), to: (Ino, u64), len: u64, privileged: bool) -> Result<u64> {
        self.reserve(0)?;
        self.store.change(|txn| {
            let mut len = len.min(load_file(txn.table, from.0)?.size.saturating_sub(from.1));
            checked_range(to.1, len)?;
            for (ino, offset) in [from, to] {
                let found = extents::overlapping(txn.table, ino, offset..offset + len, EXTENTS_AT_ONCE)?;
                if let Some(last) = found.get(EXTENTS_AT_ONCE - 1) {
                    len = len.min(last.end() - offset);
                }
            }
            if len == 0 {
                return Ok(0);
            }
            let source = from.1..from.1 + len;
            let found = extents::overlapping(txn.table, from.0, source.clone(), EXTENTS_AT_ONCE)?;
            let parts: Vec<Extent> = found.iter().filter_map(|extent| extent.within(source.clone())).collect();
            self.modify(txn, to.0, Author::Caller { privileged }, |txn, inode| {
                // Shared first, so that bytes which the target already had never look dead.
                parts.iter().try_for_each(|part| txn.share(part.span))?;
                extents::punch(txn, to.0, inode, to.1..to.1 + len, usize::MAX)?;
                for part in &parts {
                    Extent { start: part.start - from.1 + to.1, span: part.span }.put_joined(txn, to.0)?;
                    inode.stored_bytes += u64::from(part.span.len);
                }
                inode.size = inode.size.max(to.1 + len);
                Ok(len)
            })
        })
    }
}
