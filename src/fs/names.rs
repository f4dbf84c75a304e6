//! Making and removing names.

use super::directory::{self, Entry, FIRST_COOKIE};
use super::inode::Counters;
use super::keys::{self, Part};
use super::snapshots::folder;
use super::snapshots::versions::View;
use super::{Flags, Fs, Ino, Inode, Kind, Result, Time, acl, refuse};
use crate::disk::Fault;
use crate::meta::Table;

pub const MAX_SYMLINK_BYTES: usize = 4095;
/// The same as ext4.
pub const MAX_LINKS: u32 = 65_000;
pub const SETGID: u16 = 0o2000;

/// The attributes of a file that is to be made.
#[derive(Clone, Copy, Debug)]
pub struct NewNode<'a> {
    pub kind: Kind,
    pub permissions: u16,
    /// Applied unless the directory has a default ACL.
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// Of a symbolic link.
    pub target: &'a [u8],
}

impl NewNode<'_> {
    pub fn new(kind: Kind, permissions: u16, uid: u32, gid: u32) -> Self {
        NewNode { kind, permissions, umask: 0, uid, gid, device: 0, target: b"" }
    }
}

pub(super) fn symlink_target(table: &Table, ino: Ino) -> Result<Vec<u8>> {
    Ok(View::of(table, ino).blob(&keys::part(ino.live(), Part::Symlink), MAX_SYMLINK_BYTES)?)
}

impl Fs {
    /// Makes the root of a new pool.
    pub fn make_root(&self, uid: u32, gid: u32) -> Result<()> {
        self.change(|txn| {
            let (ino, inode) = self.allocate(txn.table, &NewNode::new(Kind::Directory, 0o755, uid, gid), self.now())?;
            inode.save(txn.table, ino);
            Ok(())
        })
    }

    fn allocate(&self, table: &mut Table, new: &NewNode, now: Time) -> Result<(Ino, Inode)> {
        let is_directory = new.kind == Kind::Directory;
        let inode = Inode {
            kind: new.kind,
            permissions: new.permissions & 0o7777,
            uid: new.uid,
            gid: new.gid,
            links: if is_directory { 2 } else { 1 },
            generation: self.generation,
            device: new.device,
            size: new.target.len() as u64,
            stored_bytes: 0,
            next_cookie: if is_directory { FIRST_COOKIE } else { 0 },
            xattr_name_bytes: 0,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            flags: Flags::default(),
            held_bytes: 0,
        };
        Ok((Counters::add(table, None)?, inode))
    }

    /// Makes an inode and holds it. Without a name it lasts only until it is forgotten or linked.
    pub fn create(&self, dir: Ino, name: Option<&[u8]>, new: &NewNode) -> Result<(Ino, Inode)> {
        if new.target.len() > MAX_SYMLINK_BYTES {
            return refuse(libc::ENAMETOOLONG);
        }
        dir.allow_changes()?;
        self.reserve(0)?;
        let now = self.now();
        self.change_and_hold(|txn| self.add_node(txn.table, dir, name, new, now))
    }

    pub(super) fn add_node(
        &self,
        table: &mut Table,
        dir: Ino,
        name: Option<&[u8]>,
        new: &NewNode,
        now: Time,
    ) -> Result<(Ino, Inode)> {
        let mut parent = directory::open(table, dir)?;
        if name.map(|name| Entry::find(table, dir, name)).transpose()?.flatten().is_some() {
            return refuse(libc::EEXIST);
        }
        let (ino, mut inode) = self.allocate(table, new, now)?;
        inode.flags = parent.flags.inherited();
        if parent.permissions & SETGID != 0 {
            inode.gid = parent.gid;
            inode.permissions |= if inode.is_directory() { SETGID } else { 0 };
        }
        if new.kind == Kind::Symlink {
            table.put_blob(&keys::part(ino, Part::Symlink), new.target)?;
        } else if !acl::inherit(table, (dir, &parent), ino, &mut inode)? {
            inode.permissions &= !(new.umask & 0o777);
        }
        match name {
            Some(name) => {
                Entry { name: name.to_vec(), ino, kind: new.kind, cookie: parent.admit(new.kind) }.insert(table, dir);
                parent.touch(now);
                parent.save(table, dir);
            }
            None => self.drop_link(table, ino, &mut inode),
        }
        inode.save(table, ino);
        Ok((ino, inode))
    }

    /// Gives an inode one more name, and holds it.
    pub fn link(&self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Inode> {
        dir.allow_changes()?;
        if ino.snapshot().is_some() {
            return refuse(libc::EXDEV);
        }
        let guard = self.guard_access();
        self.reserve(0)?;
        let now = self.now();
        let linked = self.change_and_hold(|txn| {
            guard(txn.table, &[ino])?;
            let table = &mut *txn.table;
            let (mut parent, mut inode) = (directory::open(table, dir)?, Inode::load(table, ino)?);
            match Entry::find(table, dir, name)? {
                Some(_) => return refuse(libc::EEXIST),
                None if inode.is_directory() || inode.flags.protect() => return refuse(libc::EPERM),
                None if inode.links >= MAX_LINKS => return refuse(libc::EMLINK),
                None if inode.links == 0 && !self.holds.is_held(ino) => {
                    return refuse(libc::ENOENT);
                }
                None if inode.links == 0 => table.delete(keys::orphans().number(ino.0)),
                None => {}
            }
            Entry { name: name.to_vec(), ino, kind: inode.kind, cookie: parent.admit(inode.kind) }.insert(table, dir);
            parent.touch(now);
            parent.save(table, dir);
            inode.links += 1;
            inode.changed = now;
            inode.save(table, ino);
            Ok((ino, inode))
        });
        linked.map(|(_, inode)| inode)
    }

    pub fn unlink(&self, dir: Ino, name: &[u8]) -> Result<()> {
        self.remove(dir, name, false)
    }

    pub fn remove_directory(&self, dir: Ino, name: &[u8]) -> Result<()> {
        self.remove(dir, name, true)
    }

    fn remove(&self, dir: Ino, name: &[u8], as_directory: bool) -> Result<()> {
        let now = self.now();
        self.change(|txn| {
            let mut parent = directory::open(txn.table, dir)?;
            let Some(entry) = Entry::find(txn.table, dir, name)? else {
                return refuse(if folder::is_at(txn.table, dir, name)? { libc::EROFS } else { libc::ENOENT });
            };
            parent.flags.allow_altering()?;
            self.remove_entry(txn.table, dir, &entry, as_directory, now)?;
            parent.dismiss(entry.kind);
            parent.touch(now);
            parent.save(txn.table, dir);
            Ok(())
        })
    }

    /// Takes an entry away from its inode. The caller updates the directory's own inode.
    pub(super) fn remove_entry(
        &self,
        table: &mut Table,
        dir: Ino,
        entry: &Entry,
        as_directory: bool,
        now: Time,
    ) -> Result<()> {
        let mut inode = Inode::load(table, entry.ino)?;
        inode.flags.allow_altering()?;
        match (inode.is_directory(), as_directory) {
            (true, false) => return refuse(libc::EISDIR),
            (false, true) => return refuse(libc::ENOTDIR),
            (true, true) if inode.size > 0 => return refuse(libc::ENOTEMPTY),
            _ => {}
        }
        if !as_directory && inode.links > 1 {
            // Its other names may be in directories that fewer users can enter.
            self.opens.note_restricted(entry.ino, &inode);
        }
        entry.remove(table, dir);
        self.drop_link(table, entry.ino, &mut inode);
        inode.changed = now;
        inode.save(table, entry.ino);
        Ok(())
    }

    pub(super) fn drop_link(&self, table: &mut Table, ino: Ino, inode: &mut Inode) {
        inode.links = if inode.is_directory() { 0 } else { inode.links.saturating_sub(1) };
        if inode.links == 0 {
            table.put(keys::orphans().number(ino.0), &());
            self.holds.note_orphan();
        }
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        let (table, ino) = (&self.state.read().table, self.seen(ino));
        if Inode::read(table, ino)?.kind != Kind::Symlink {
            return refuse(libc::EINVAL);
        }
        let target = symlink_target(table, ino)?;
        if target.is_empty() || target.contains(&0) {
            Err(Fault::Malformed("symbolic link").into())
        } else {
            Ok(target)
        }
    }
}
