//! Which inode a restored name gets.
//!
//! A file keeps its own inode where it can, so that open files see the restored bytes and hard links come back. It
//! comes back as a copy wherever using its own inode would change something that the restore must leave alone. The
//! decision goes by the two states and not by the progress so far, so a restore that is resumed decides the same.

use crate::fs::directory::{self, Entry};
use crate::fs::paths::MAX_DEPTH;
use crate::fs::pool_path::PoolPath;
use crate::fs::rights::Permission;
use crate::fs::snapshots::access::{self, SecondCheck};
use crate::fs::snapshots::compare::{EXTENTS_AT_ONCE, are_alike, differing};
use crate::fs::snapshots::diff::names;
use crate::fs::{Fs, Ino, Inode, Kind, MAX_FILE_BYTES, Result, SnapshotId};
use crate::meta::Table;

/// The inode that a name of the snapshot is to have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Identity {
    /// The one that it had, made what it was, unless [`Identities::must_spare`] says otherwise.
    Own,
    /// The one that it had, left as it is: it has not changed, and has always had a name outside the path too.
    SharedWithOutside,
    Copy,
    /// A copy that this restore has made already.
    EarlierCopy(Ino),
}

impl Identity {
    /// The live inode for the snapshot's entry, or `None` if a new one has to be made.
    pub fn inode(self, entry: &Entry) -> Option<Ino> {
        match self {
            Identity::Own | Identity::SharedWithOutside => Some(entry.ino.live()),
            Identity::Copy => None,
            Identity::EarlierCopy(copy) => Some(copy),
        }
    }
}

/// What lies within the restored path at one time.
struct Scope {
    time: Option<SnapshotId>,
    /// The directories above the path, from the root down, as far as they exist.
    above: Vec<Ino>,
    /// The path's own name and its inode, if it exists.
    top: Option<(Vec<u8>, Ino)>,
}

impl Scope {
    fn new(table: &Table, path: &PoolPath, time: Option<SnapshotId>) -> Result<Scope> {
        let root = Ino::ROOT.seen_in(time);
        let mut above: Vec<_> = [root].into_iter().chain(path.follow(table, root)?.iter().map(|it| it.ino)).collect();
        let top = (above.len() > path.names().len()).then(|| above.pop()).flatten();
        Ok(Scope { time, above, top: top.map(|top| (path.names().last().cloned().unwrap_or_default(), top)) })
    }

    fn contains(&self, table: &Table, (dir, name): &(Ino, Vec<u8>)) -> Result<bool> {
        let (Some((top_name, top)), mut dir) = (&self.top, dir.seen_in(self.time)) else { return Ok(false) };
        if self.above.last().is_none_or(|&parent| parent == dir && name == top_name) {
            return Ok(true);
        }
        for _ in 0..MAX_DEPTH {
            match directory::links(table, dir, 1)?.pop() {
                _ if dir == *top => return Ok(true),
                Some((parent, _)) => dir = parent,
                None => break,
            }
        }
        Ok(false)
    }
}

/// Decides the [`Identity`] of each name in one restore.
pub struct Identities<'a> {
    fs: &'a Fs,
    /// The path in the snapshot that is restored.
    wanted: Scope,
    /// The path as it was when the restore began.
    before: Scope,
    /// Every inode beyond this one is a copy that the restore has made.
    last_ino: Ino,
}

impl<'a> Identities<'a> {
    /// `before` is the snapshot that the restore took first. Until there is one, the live files stand for it.
    pub fn new(fs: &'a Fs, path: &PoolPath, wanted: SnapshotId, before: Option<(SnapshotId, Ino)>) -> Result<Self> {
        let table = &fs.state.read().table;
        let (time, last_ino) = (before.map(|before| before.0), before.map_or(Ino::LAST, |before| before.1));
        Ok(Identities {
            fs,
            wanted: Scope::new(table, path, Some(wanted))?,
            before: Scope::new(table, path, time)?,
            last_ino,
        })
    }

    /// `present` is what has the entry's name now, in the live directory `dir`.
    pub fn of(&self, entry: &Entry, dir: Option<Ino>, present: Option<&Entry>) -> Result<Identity> {
        if let Some(copy) = present.filter(|present| present.ino > self.last_ino && present.kind == entry.kind) {
            return Ok(Identity::EarlierCopy(copy.ino));
        }
        let (state, current) = (self.fs.state.read(), entry.ino.seen_in(self.before.time));
        let (table, mut outside) = (&state.table, Vec::new());
        for name in names(table, current)?.into_iter().filter(|name| (Some(name.0), &name.1) != (dir, &entry.name)) {
            outside.extend((!self.before.contains(table, &name)?).then_some(name));
        }
        if outside.is_empty() {
            return Ok(Identity::Own);
        }
        let old_names = names(table, entry.ino)?;
        for name in &outside {
            // A name that was within the path has left it along with its directory.
            if entry.kind == Kind::Directory
                || old_names.binary_search(name).is_err()
                || self.wanted.contains(table, name)?
            {
                return Ok(Identity::Copy);
            }
        }
        drop(state);
        Ok(if are_alike(&self.fs.state, [entry.ino, current])? { Identity::SharedWithOutside } else { Identity::Copy })
    }

    pub fn is_above_path(&self, dir: Ino) -> bool {
        self.before.above.contains(&dir.seen_in(self.before.time))
    }

    /// Whether a live directory within the path has a place there in the snapshot too, and so is moved, not removed.
    pub fn stays(&self, table: &Table, dir: Ino) -> Result<bool> {
        names(table, dir.seen_in(self.wanted.time))?.first().map_or(Ok(false), |name| self.wanted.contains(table, name))
    }

    /// Whether a file must come back as a copy after all, because of the programs that have its inode open.
    /// Call it in the transaction that would change the inode.
    pub fn must_spare(&self, table: &Table, entry: &Entry) -> Result<bool> {
        let (own, current) = (entry.ino.live(), entry.ino.seen_in(self.before.time));
        // The kernel lets nothing be made in a directory that it remembers as removed.
        let is_in_use = if entry.kind == Kind::Directory { self.fs.is_held(own) } else { self.fs.is_open(own) };
        if !is_in_use {
            return Ok(false);
        } else if Inode::find(table, current)?.is_none_or(|inode| inode.links == 0) {
            // A deleted file that is still open has the only copy of its bytes.
            return Ok(Inode::find(table, own)?.is_some_and(|inode| inode.links == 0));
        } else if entry.kind != Kind::File {
            return Ok(false);
        } else if self.fs.opens.is_open_for_writing(own) && access::would_empower_writer(table, current, entry.ino)? {
            return Ok(true);
        }
        // A running program would crash on other bytes.
        if !self.fs.opens.is_running(own) && self.is_shown_to_all_who_have_it_open(table, entry)? {
            return Ok(false);
        }
        let (ranges, end) = differing(table, [entry.ino, own], 0..MAX_FILE_BYTES, EXTENTS_AT_ONCE)?;
        Ok(!ranges.is_empty() || end < MAX_FILE_BYTES)
    }

    /// Whether the snapshot lets everyone read the file who can have opened it, now or under earlier permissions.
    fn is_shown_to_all_who_have_it_open(&self, table: &Table, entry: &Entry) -> Result<bool> {
        let current = entry.ino.seen_in(self.before.time);
        if self.fs.opens.was_restricted(current.live(), access::with_directories(table, current)?.into_iter()) {
            return access::is_public(table, entry.ino);
        }
        let check = SecondCheck::new(table, self.wanted.time, &|_, _| false).without(self.wanted.above.iter().copied());
        check.admits(current, Permission::Read)
    }
}
