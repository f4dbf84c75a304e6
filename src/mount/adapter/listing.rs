//! Listing directories.
//!
//! A listing leaves out what was added after it began. Or a program that adds a name for each one
//! that it sees would never come to the end. The kernel does not cache listings: it would end one
//! where another had ended, and keep the `..` of a directory that has moved.
//!
//! The folder of snapshots is in no program's listing. But to follow a directory's file handle,
//! the kernel looks for each name in its parent's listing, so its own listings have that folder.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileHandle, INodeNo, ReplyDirectory, ReplyDirectoryPlus, Request};
use parking_lot::Mutex;

use super::Files;
use super::translate::file_type;
use crate::fs::{self, Fs, Ino, Inode, Kind};

/// The least that an entry takes in a reply with attributes, and in one without.
const PLUS_ENTRY_BYTES: usize = 160;
const PLAIN_ENTRY_BYTES: usize = 32;
/// Marks the handle of a listing that the kernel makes for itself.
const FOR_THE_KERNEL: u64 = 1 << 63;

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
    is_for_the_kernel: bool,
}

impl Listings {
    /// `get_name` in `fs/exportfs/` opens with no flag. Programs and the NFS server have `O_LARGEFILE` or `O_DIRECTORY`.
    pub fn open(&self, open_flags: i32) -> FileHandle {
        let mut open = self.0.lock();
        open.last_handle += 1;
        FileHandle(open.last_handle | if open_flags == 0 { FOR_THE_KERNEL } else { 0 })
    }

    pub fn release(&self, handle: FileHandle) {
        self.0.lock().ends.remove(&handle.0);
    }

    /// Going back to the start, as `rewinddir` does, begins a new listing.
    pub fn rest(&self, fs: &Fs, handle: FileHandle, dir: Ino, after: u64) -> fs::Result<Rest> {
        let is_for_the_kernel = handle.0 & FOR_THE_KERNEL != 0;
        if let Some(&end) = self.0.lock().ends.get(&handle.0).filter(|_| after > 0) {
            return Ok(Rest { dir, after, end, is_for_the_kernel });
        }
        let end = fs.inode(dir)?.next_cookie;
        self.0.lock().ends.insert(handle.0, end);
        Ok(Rest { dir, after, end, is_for_the_kernel })
    }
}

impl Files {
    /// Those of `.` and `..` that are still to come, each with its cookie.
    /// In the kernel's own listing of the root, the folder of snapshots takes the place of `.`.
    fn dots(&self, Rest { dir, after, is_for_the_kernel, .. }: Rest) -> fs::Result<Vec<(u64, &'static str, Ino)>> {
        let parent = if after < 2 { self.fs.parent(dir)? } else { dir };
        let folder = if is_for_the_kernel && dir == Ino::ROOT { self.fs.snapshots_folder()? } else { None };
        Ok([folder.map_or((1, ".", dir), |name| (1, name, Ino::SNAPSHOTS)), (2, "..", parent)]
            .into_iter()
            .filter(|dot| dot.0 > after)
            .collect())
    }

    pub fn list(&self, rest: Rest, reply: &mut ReplyDirectory) -> fs::Result<()> {
        for (cookie, name, ino) in self.dots(rest)? {
            if reply.add(INodeNo(self.shown(ino).0), cookie, file_type(Kind::Directory), name) {
                return Ok(());
            }
        }
        for entry in self.fs.list(rest.dir, rest.after, reply.remaining_capacity() / PLAIN_ENTRY_BYTES + 1)? {
            let name = OsStr::from_bytes(&entry.name);
            if entry.cookie >= rest.end
                || reply.add(INodeNo(self.shown(entry.ino).0), entry.cookie, file_type(entry.kind), name)
            {
                break;
            }
        }
        Ok(())
    }

    pub fn list_plus(&self, request: &Request, rest: Rest, reply: &mut ReplyDirectoryPlus) -> fs::Result<()> {
        let limit = reply.remaining_capacity() / PLUS_ENTRY_BYTES + 1;
        // Whoever may list a directory but not search it must leave no names in the kernel's cache.
        let of_names = self.lifetime_of_names(request, rest.dir).unwrap_or_default();
        let mut fits = |cookie, name: &[u8], ino: Ino, inode: &Inode| {
            let (attributes, lifetime) = (self.attributes(ino, inode), self.entry_lifetime(ino, inode, of_names));
            !reply.add(
                attributes.ino,
                cookie,
                OsStr::from_bytes(name),
                &lifetime,
                &attributes,
                self.generation(ino, inode),
            )
        };
        // The kernel takes no hold on the dots, and the folder of snapshots needs none.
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
