//! Listing directories.
//!
//! A listing leaves out what was added after it began. Or a program that adds a name for each one
//! that it sees would never come to the end. The kernel does not cache listings: it would end one
//! where another had ended, and keep the `..` of a directory that has moved.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileHandle, INodeNo, ReplyDirectory, ReplyDirectoryPlus};
use parking_lot::Mutex;

use super::Files;
use super::translate::{file_type, generation};
use crate::fs::{self, Fs, Ino, Inode, Kind};

/// The least that an entry takes in a reply with attributes, and in one without.
const PLUS_ENTRY_BYTES: usize = 160;
const PLAIN_ENTRY_BYTES: usize = 32;

/// The open directories, and where the listing of each ends.
#[derive(Default)]
pub struct Listings(Mutex<Open>);

#[derive(Default)]
struct Open {
    last_handle: u64,
    /// The first cookie to leave out, for each open directory that is being listed.
    ends: HashMap<u64, u64>,
}

/// What is left of a listing: the entries whose cookies lie between these two.
#[derive(Clone, Copy)]
pub struct Rest {
    dir: Ino,
    after: u64,
    end: u64,
}

impl Listings {
    pub fn open(&self) -> FileHandle {
        let mut open = self.0.lock();
        open.last_handle += 1;
        FileHandle(open.last_handle)
    }

    pub fn release(&self, handle: FileHandle) {
        self.0.lock().ends.remove(&handle.0);
    }

    /// Going back to the start, as `rewinddir` does, begins a new listing.
    pub fn rest(&self, fs: &Fs, handle: FileHandle, dir: Ino, after: u64) -> fs::Result<Rest> {
        if let Some(&end) = self.0.lock().ends.get(&handle.0).filter(|_| after > 0) {
            return Ok(Rest { dir, after, end });
        }
        let end = fs.inode(dir)?.next_cookie;
        self.0.lock().ends.insert(handle.0, end);
        Ok(Rest { dir, after, end })
    }
}

impl Files {
    /// Those of `.` and `..` that are still to come, each with its cookie.
    fn dots(&self, Rest { dir, after, .. }: Rest) -> fs::Result<Vec<(u64, &'static str, Ino)>> {
        let parent = if after < 2 { self.fs.parent(dir)? } else { dir };
        Ok([(1, ".", dir), (2, "..", parent)].into_iter().filter(|dot| dot.0 > after).collect())
    }

    pub fn list(&self, rest: Rest, reply: &mut ReplyDirectory) -> fs::Result<()> {
        for (cookie, name, ino) in self.dots(rest)? {
            if reply.add(INodeNo(ino.0), cookie, file_type(Kind::Directory), name) {
                return Ok(());
            }
        }
        for entry in self.fs.list(rest.dir, rest.after, reply.remaining_capacity() / PLAIN_ENTRY_BYTES + 1)? {
            let name = OsStr::from_bytes(&entry.name);
            if entry.cookie >= rest.end || reply.add(INodeNo(entry.ino.0), entry.cookie, file_type(entry.kind), name) {
                break;
            }
        }
        Ok(())
    }

    pub fn list_plus(&self, rest: Rest, reply: &mut ReplyDirectoryPlus) -> fs::Result<()> {
        let limit = reply.remaining_capacity() / PLUS_ENTRY_BYTES + 1;
        let mut fits = |cookie, name: &[u8], ino: Ino, inode: &Inode| {
            let (attributes, lifetime) = (self.attributes(ino, inode), self.entry_lifetime(ino, inode));
            !reply.add(INodeNo(ino.0), cookie, OsStr::from_bytes(name), &lifetime, &attributes, generation(ino, inode))
        };
        // The kernel takes no hold on these two.
        for (cookie, name, ino) in self.dots(rest)? {
            if !fits(cookie, name.as_bytes(), ino, &self.fs.inode(ino)?) {
                return Ok(());
            }
        }
        self.fs.list_and_hold(rest.dir, rest.after, limit, |entry, inode| {
            entry.cookie < rest.end && fits(entry.cookie, &entry.name, entry.ino, inode)
        })
    }
}
