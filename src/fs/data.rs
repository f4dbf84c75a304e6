//! Changing a file's bytes.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::attributes::drop_privileges;
use super::extents::{self, Extent};
use super::snapshots::Source;
use super::{Fs, FsError, Ino, Inode, Kind, MAX_FILE_BYTES, Result, held, refuse};
use crate::disk::Fault;
use crate::meta::Table;
use crate::stripe::{State, Txn};

/// A call that touches more extents than this takes effect in steps.
pub const EXTENTS_AT_ONCE: usize = 4096;
/// A write is cut only at multiples of this, which programs take to be atomic.
const SECTOR_BYTES: u64 = 512;

/// Who changes a file's bytes, which decides what else changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Author {
    /// The file loses its capabilities, and setuid too unless the caller is privileged.
    Caller { privileged: bool },
    /// The kernel, passing on stores into a mapping. They may be older than the file's flags and time.
    Mapping { keep_time: bool },
}

impl Author {
    fn check(self, inode: &Inode) -> Result<()> {
        if matches!(self, Author::Mapping { .. }) { Ok(()) } else { inode.flags.allow_adding() }
    }
}

/// For a change.
pub fn load_file(table: &Table, ino: Ino) -> Result<Inode> {
    ino.allow_changes().and_then(|()| read_file(table, ino))
}

pub fn read_file(table: &Table, ino: Ino) -> Result<Inode> {
    let inode = Inode::read(table, ino)?;
    match inode.kind {
        Kind::File => Ok(inode),
        Kind::Directory => refuse(libc::EISDIR),
        _ => refuse(libc::EINVAL),
    }
}

pub fn checked_range(offset: u64, len: u64) -> Result<Range<u64>> {
    match offset.checked_add(len) {
        Some(end) if end <= MAX_FILE_BYTES => Ok(offset..end),
        _ => refuse(libc::EFBIG),
    }
}

#[derive(Default)]
struct StoredBytes {
    own: u64,
    /// In extents that would not give back all their room.
    shared: u64,
}

fn stored_bytes(state: &State, ino: Ino, range: Range<u64>) -> Result<StoredBytes> {
    let mut bytes = StoredBytes::default();
    for part in extents::parts_in(&state.table, ino, range, usize::MAX)? {
        let own = part.own_bytes(state.view())?;
        bytes.own += u64::from(own);
        bytes.shared += u64::from(part.span.len - own);
    }
    Ok(bytes)
}

/// Makes a range of the file hold just these `parts`, whose bytes are stored already.
pub fn share_into(txn: &mut Txn, ino: Ino, inode: &mut Inode, range: Range<u64>, parts: &[Extent]) -> Result<()> {
    // Shared first, so that bytes which the target already had never look dead.
    parts.iter().try_for_each(|part| txn.share(part.span))?;
    extents::punch(txn, ino, inode, range, usize::MAX)?;
    for part in parts {
        Extent::new(txn, part.start, part.span).put_joined(txn, ino)?;
        inode.stored_bytes += u64::from(part.span.len);
    }
    Ok(())
}

impl Fs {
    /// Loads a file, lets `change` edit it, and marks it as modified.
    pub(super) fn modify<T>(
        &self,
        txn: &mut Txn,
        ino: Ino,
        author: Author,
        change: impl FnOnce(&mut Txn, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        let mut inode = load_file(txn.table, ino)?;
        author.check(&inode)?;
        if author != (Author::Mapping { keep_time: true }) {
            inode.touch(self.now());
        }
        let result = change(txn, &mut inode)?;
        if let Author::Caller { privileged } = author {
            drop_privileges(txn.table, ino, &mut inode, !privileged)?;
        }
        inode.save(txn.table, ino);
        Ok(result)
    }

    #[cfg(test)]
    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], privileged: bool) -> Result<()> {
        self.write_all(Author::Caller { privileged }, ino, offset, bytes)
    }

    /// Writes the bytes at the offset that `place` gives for the file as it is then. Its last answer counts.
    /// Returns how many it wrote. An error means that it wrote none.
    pub fn write_where(
        &self,
        ino: Ino,
        place: &dyn Fn(&Inode) -> u64,
        bytes: &[u8],
        privileged: bool,
    ) -> Result<usize> {
        self.write_as(Author::Caller { privileged }, ino, place, bytes)
    }

    /// Writes what was stored into a mapping. Whether the file's flags allowed that is for the caller to say.
    pub fn write_back(&self, ino: Ino, offset: u64, bytes: &[u8], keep_time: bool) -> Result<()> {
        self.write_all(Author::Mapping { keep_time }, ino, offset, bytes)
    }

    fn write_all(&self, author: Author, ino: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        let mut done = 0;
        while done < bytes.len() {
            done += self.write_as(author, ino, &|_| offset + done as u64, &bytes[done..])?;
        }
        Ok(())
    }

    fn write_as(&self, author: Author, ino: Ino, place: &dyn Fn(&Inode) -> u64, bytes: &[u8]) -> Result<usize> {
        match self.write_whole(author, ino, place, bytes) {
            Err(FsError::Storage(Fault::TooLarge)) => self.write_in_parts(author, ino, place(&self.inode(ino)?), bytes),
            result => result.map(|()| bytes.len()),
        }
    }

    /// For a write that replaces more extents than a transaction can hold. It ends short if a later part fails.
    fn write_in_parts(&self, author: Author, ino: Ino, offset: u64, bytes: &[u8]) -> Result<usize> {
        let mut done = 0;
        while done < bytes.len() {
            let start = offset + done as u64;
            let end = (start + (bytes.len() as u64).div_ceil(4)).next_multiple_of(SECTOR_BYTES);
            let part = &bytes[done..bytes.len().min((end - offset) as usize)];
            if part.len() == bytes.len() {
                return Err(Fault::TooLarge.into());
            }
            match self.write_as(author, ino, &|_| start, part) {
                Ok(count) if count == part.len() => done += count,
                Err(error) if done == 0 => return Err(error),
                short => return Ok(done + short.unwrap_or(0)),
            }
        }
        Ok(done)
    }

    fn write_whole(&self, author: Author, ino: Ino, place: &dyn Fn(&Inode) -> u64, bytes: &[u8]) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.activity.fetch_add(1, Relaxed);
        let state = self.state.read();
        let before = ino.allow_changes().and_then(|()| read_file(&state.table, self.seen(ino)))?;
        let range = checked_range(place(&before), bytes.len() as u64)?;
        let held_bytes = held::bytes_in(&state.table, ino, &before, range.clone())?;
        drop(state);
        // A refusal should come before a lack of room, and cost none.
        author.check(&before)?;
        // Allocated room is filled in whole pages and blocks, some of them twice. On a full pool that
        // must work too, and it can: what it overwrites makes room for it.
        let source = if matches!(author, Author::Mapping { .. }) { Source::Mapping } else { Source::Call };
        let may_fill = held_bytes > 0 || source == Source::Mapping;
        let is_tight = may_fill && !self.allocator.space().admits(bytes.len() as u64, held_bytes);
        if is_tight {
            self.writer.settle(&|| false)?;
        }
        let stored =
            if is_tight { stored_bytes(&self.state.read(), ino, range.clone())? } else { StoredBytes::default() };
        // A snapshot may share the part of the first and the last page that was filled earlier. That comes out of the slack.
        let edge_bytes = if held_bytes > 0 { stored.shared.min(2 * rustix::param::page_size() as u64) } else { 0 };
        self.reserve_held(bytes.len() as u64, held_bytes + stored.own + edge_bytes)?;
        let (range, appended, continues) = self.append(bytes, before.flags.compression(), source, |txn, spans| {
            self.modify(txn, ino, author, |txn, inode| {
                let range = checked_range(place(inode), bytes.len() as u64)?;
                let appended = inode.size <= range.start;
                held::release(txn, ino, inode, range.clone(), usize::MAX)?;
                Ok((range.clone(), appended, extents::replace(txn, ino, inode, range, spans)?))
            })
        })?;
        let offset = range.start;
        if offset > 0 {
            self.orderer.note_write(ino, range, !continues);
        }
        if !appended {
            // The write stands whatever becomes of this.
            let _ = self.defragment(ino, offset, source);
        }
        Ok(())
    }

    /// Copies by sharing extents. Returns how many bytes, which is short at the end of the source
    /// or after many extents.
    pub fn share_range(&self, from: (Ino, u64), to: (Ino, u64), len: u64, privileged: bool) -> Result<u64> {
        // Only metadata is added, which may come out of any room that the target holds.
        to.0.allow_changes()?;
        self.reserve_held(0, self.inode(to.0)?.held_bytes)?;
        self.change(|txn| {
            let mut len = len.min(read_file(txn.table, from.0)?.size.saturating_sub(from.1));
            checked_range(to.1, len)?;
            let count = txn.at_once(EXTENTS_AT_ONCE);
            for (ino, offset) in [from, to] {
                let found = extents::overlapping(txn.table, ino, offset..offset + len, count)?;
                if let Some(last) = found.get(count - 1) {
                    len = len.min(last.end() - offset);
                }
            }
            let target = load_file(txn.table, to.0)?;
            let held = held::overlapping(txn.table, to.0, &target, to.1..to.1 + len, count)?;
            len = held.get(count - 1).map_or(len, |last| len.min(last.end - to.1));
            if len == 0 {
                return Ok(0);
            }
            let mut parts = extents::parts_in(txn.table, from.0, from.1..from.1 + len, count)?;
            parts.iter_mut().for_each(|part| part.start = part.start - from.1 + to.1);
            self.modify(txn, to.0, Author::Caller { privileged }, |txn, inode| {
                for part in &parts {
                    held::release(txn, to.0, inode, part.start..part.end(), usize::MAX)?;
                }
                share_into(txn, to.0, inode, to.1..to.1 + len, &parts)?;
                inode.size = inode.size.max(to.1 + len);
                Ok(len)
            })
        })
    }
}
