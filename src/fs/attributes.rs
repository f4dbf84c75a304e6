//! Reading and changing an inode's attributes.

use super::data::{EXTENTS_AT_ONCE, load_file};
use super::names::SETGID;
use super::{Fs, Ino, Inode, MAX_FILE_BYTES, Result, Time, acl, extents, held, keys, refuse, xattr};
use crate::meta::Table;

const SETUID: u16 = 0o4000;
const GROUP_EXECUTE: u16 = 0o010;
/// The attribute that holds the capabilities of a program.
pub const CAPABILITIES: &[u8] = b"security.capability";

/// The attributes that one call sets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    /// Set both times to the present, as `touch` does.
    pub touch: bool,
    /// Clear setuid, as after a change by someone who may not keep it.
    pub drop_setuid: bool,
    /// Clear setgid even without group execute, as after a change by someone outside the group.
    pub drop_setgid: bool,
}

impl Changes {
    /// Whether an append-only file allows them.
    fn only_add(&self) -> bool {
        Changes { touch: false, drop_setuid: false, drop_setgid: false, ..*self } == Changes::default()
    }
}

/// A changed file loses its capabilities, and with `setuid` the bits that make it run as its owner.
pub fn drop_privileges(table: &mut Table, ino: Ino, inode: &mut Inode, setuid: bool) -> Result<()> {
    if inode.is_directory() {
        return Ok(());
    }
    if setuid {
        inode.permissions &= !(SETUID | if inode.permissions & GROUP_EXECUTE != 0 { SETGID } else { 0 });
    }
    xattr::store(table, ino, inode, CAPABILITIES, None)
}

impl Inode {
    /// Setgid on a file that its group may not run, where it grants nothing yet.
    pub fn has_idle_setgid(&self) -> bool {
        !self.is_directory() && self.permissions & (SETGID | GROUP_EXECUTE) == SETGID
    }

    /// Whether running it gives a process its user or its group.
    pub fn runs_as_owner(&self) -> bool {
        self.is_setuid_or_setgid() && (self.permissions & SETUID != 0 || !self.has_idle_setgid())
    }

    /// Whether a write could change its mode.
    pub fn is_setuid_or_setgid(&self) -> bool {
        !self.is_directory() && self.permissions & (SETUID | SETGID) != 0
    }
}

impl Fs {
    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        Inode::read(&self.state.read_for(&keys::part(ino.live(), keys::Part::Inode)).table, self.seen(ino))
    }

    pub fn set_attributes(&self, ino: Ino, changes: &Changes) -> Result<Inode> {
        if changes.size.is_some_and(|size| size > MAX_FILE_BYTES) {
            return refuse(libc::EFBIG);
        }
        let guard = self.guard_access();
        loop {
            let now = self.now();
            let done = self.change(|txn| {
                if changes.permissions.is_some() || changes.uid.is_some() || changes.gid.is_some() {
                    guard(txn.table, &[ino])?;
                }
                let mut inode = Inode::load(txn.table, ino)?;
                if changes.only_add() { inode.flags.allow_adding() } else { inode.flags.allow_altering() }?;
                inode.changed = now;
                if changes.touch {
                    (inode.accessed, inode.modified) = (now, now);
                }
                if let Some(size) = changes.size {
                    load_file(txn.table, ino)?;
                    inode.modified = now;
                    let count = txn.at_once(EXTENTS_AT_ONCE);
                    // As on ext4, room past the end goes too, unless the file grows.
                    let released =
                        size > inode.size || held::release(txn, ino, &mut inode, size..MAX_FILE_BYTES, count)?;
                    if extents::trim(txn, ino, &mut inode, size, count)? != size || !released {
                        inode.save(txn.table, ino);
                        return Result::Ok(None);
                    }
                }
                if changes.drop_setuid || changes.size.is_some() || changes.uid.is_some() || changes.gid.is_some() {
                    drop_privileges(txn.table, ino, &mut inode, changes.drop_setuid)?;
                }
                if changes.drop_setgid {
                    inode.permissions &= !SETGID;
                }
                let has_new_owner =
                    changes.uid.is_some_and(|uid| uid != inode.uid) || changes.gid.is_some_and(|gid| gid != inode.gid);
                if has_new_owner || changes.permissions.is_some_and(|new| inode.permissions & !new & 0o555 != 0) {
                    self.opens.note_restricted(ino, &inode);
                }
                if let Some(permissions) = changes.permissions {
                    inode.permissions = permissions & 0o7777;
                    acl::follow_mode(txn.table, ino, &mut inode)?;
                }
                inode.uid = changes.uid.unwrap_or(inode.uid);
                inode.gid = changes.gid.unwrap_or(inode.gid);
                inode.accessed = changes.accessed.unwrap_or(inode.accessed);
                inode.modified = changes.modified.unwrap_or(inode.modified);
                inode.save(txn.table, ino);
                Ok(Some(inode))
            })?;
            if let Some(inode) = done {
                return Ok(inode);
            }
        }
    }
}
