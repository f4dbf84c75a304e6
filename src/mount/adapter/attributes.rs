//! Telling the kernel about inodes and how long it may believe that, and changing their attributes.

use std::sync::Arc;
use std::time::Duration;

use fuser::{FileAttr, Generation, ReplyAttr, ReplyCreate, ReplyEntry, Request, SessionACL};

use super::Files;
use super::guard::is_device;
use super::handle::Handle;
use super::translate::{self, BLOCK_BYTES, errno};
use crate::fs::{self, Changes, Ino, Inode, Kind, MAX_FILE_BYTES};

/// Every change passes through the kernel, so what it has cached stays true.
const FOR_GOOD: Duration = Duration::from_secs(365 * 24 * 3600);

/// Archivers take a file without blocks for all zeros, and do not read it.
fn is_one_hole(inode: &Inode) -> bool {
    inode.kind == Kind::File && inode.size > 0 && inode.stored_bytes + inode.held_bytes == 0
}

impl Files {
    pub fn attributes(&self, ino: Ino, inode: &Inode) -> FileAttr {
        let mut attributes = translate::attributes(self.shown(ino), inode);
        if is_one_hole(inode) && self.cache.may_hold_stores_in_holes(ino) {
            attributes.blocks = BLOCK_BYTES / 512;
        }
        attributes
    }

    pub fn lifetime(&self, ino: Ino, inode: &Inode) -> Duration {
        // A write can clear setuid, and a store fill a hole, without the kernel asking again.
        let may_change = inode.is_setuid_or_setgid() || is_one_hole(inode) || ino == Ino::SNAPSHOTS;
        // A reply may reach the kernel just after a restore has told it to forget that inode.
        let may_change = may_change || self.fs.restore_under_way().is_some();
        // Under `allow_root` the kernel lets everyone in, and only a request can turn a stranger away.
        if may_change || self.access == SessionACL::RootAndOwner { Duration::ZERO } else { FOR_GOOD }
    }

    /// Under `-o sync`, a call that changed a name can still fail.
    fn name_lifetime(&self, is_fleeting: bool) -> Duration {
        if self.synchronous || is_fleeting { Duration::ZERO } else { FOR_GOOD }
    }

    /// How long the kernel may remember the names in a directory, if the caller may look them up.
    pub fn lifetime_of_names(&self, request: &Request, dir: Ino) -> fs::Result<Duration> {
        match dir.snapshot() {
            Some(_) if dir != Ino::SNAPSHOTS => self.snapshot_name_lifetime(request, dir),
            _ => Ok(self.name_lifetime(dir == Ino::SNAPSHOTS)),
        }
    }

    /// For a reply that has one lifetime for both the name and the attributes.
    pub fn entry_lifetime(&self, ino: Ino, inode: &Inode, of_names: Duration) -> Duration {
        if ino.snapshot().is_some() && is_device(inode) {
            Duration::ZERO
        } else {
            self.lifetime(ino, inode).min(of_names)
        }
    }

    pub fn generation(&self, ino: Ino, inode: &Inode) -> Generation {
        translate::generation(self.shown(ino), inode)
    }

    pub fn look_up(&self, request: &Request, dir: Ino, name: &[u8], reply: ReplyEntry) {
        // The kernel asks for the two dots only to follow a file handle, which needs no permission.
        let is_unchecked = fs::is_fleeting(dir, name) || matches!(name, b"." | b"..");
        let lifetime = if is_unchecked { Ok(Duration::ZERO) } else { self.lifetime_of_names(request, dir) };
        let found = lifetime.and_then(|_| self.fs.lookup(dir, name));
        match &found {
            Ok(Some((ino, inode))) if ino.snapshot().is_some() && is_device(inode) => {
                self.reply_entry(reply, Duration::ZERO, self.check_device(request, *ino, inode).and(found));
            }
            _ => self.reply_entry(reply, lifetime.unwrap_or_default(), found),
        }
    }

    pub fn reply_attributes(&self, reply: ReplyAttr, ino: Ino, result: fs::Result<Inode>) {
        match result {
            Ok(inode) => reply.attr(&self.lifetime(ino, &inode), &self.attributes(ino, &inode)),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn reply_entry(&self, reply: ReplyEntry, of_name: Duration, result: fs::Result<Option<(Ino, Inode)>>) {
        match result {
            Ok(Some((ino, inode))) => {
                let (attributes, lifetime) = (self.attributes(ino, &inode), self.lifetime(ino, &inode));
                reply.entry_with_ttls(&lifetime, &of_name, &attributes, self.generation(ino, &inode))
            }
            Ok(None) => reply.entry(&of_name, &translate::nothing(), Generation(0)),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn reply_named(&self, reply: ReplyEntry, result: fs::Result<(Ino, Inode)>) {
        self.reply_entry(reply, self.name_lifetime(false), self.named(result).map(Some));
    }

    pub fn reply_created(&self, reply: ReplyCreate, open_flags: i32, result: fs::Result<(Ino, Inode)>) {
        match self.named(result) {
            Ok((ino, inode)) => {
                let ((handle, flags), attributes) = (self.open_new(ino, open_flags), self.attributes(ino, &inode));
                let lifetime = self.entry_lifetime(ino, &inode, self.name_lifetime(false));
                reply.created(&lifetime, &attributes, self.generation(ino, &inode), handle, flags)
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    /// Like [`Files::changed`], for a call that holds an inode for the kernel.
    fn named(&self, result: fs::Result<(Ino, Inode)>) -> fs::Result<(Ino, Inode)> {
        let (ino, inode) = result?;
        self.changed(Ok((ino, inode))).inspect_err(|_| self.fs.forget(ino, 1))
    }

    pub fn set_attributes(
        self: &Arc<Self>,
        request: &Request,
        (ino, handle): (Ino, Option<Handle>),
        changes: Changes,
        reply: ReplyAttr,
    ) {
        if self.toucher.has_sent(request) {
            // The kernel holds the inode's lock, so no write is under way, and it takes the size from this reply.
            self.stale_sizes.forget(ino);
            return self.reply_attributes(reply, ino, self.fs.inode(ino));
        }
        if changes.size.is_some() {
            self.stale_sizes.forget(ino);
        }
        let changes = match self.with_lost_privileges(request, ino, changes) {
            Ok(changes) => changes,
            Err(error) => return reply.error(errno(error)),
        };
        let change = move |files: &Files| files.fs.set_attributes(ino, &changes);
        if let Some(size) = changes.size {
            self.reply_attributes(reply, ino, self.bytes_changed(ino, size..MAX_FILE_BYTES, handle, || change(self)));
        } else if changes.modified.is_some() {
            // Or writing back an earlier store would set the time anew.
            self.after_stores(ino, change, move |files, result| files.reply_attributes(reply, ino, result));
        } else {
            self.reply_attributes(reply, ino, self.changed(change(self)));
        }
    }
}
