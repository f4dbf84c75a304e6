//! Extended attributes.

use super::keys::{self, Part};
use super::names::SETGID;
use super::snapshots::versions::View;
use super::{Fs, FsError, Ino, Inode, MAX_NAME_BYTES, Result, acl, refuse};
use crate::disk::Fault;
use crate::meta::{Key, Table};

/// Linux's own limits, on a value and on the list of an inode's names.
const MAX_VALUE_BYTES: usize = 64 << 10;
const MAX_LIST_BYTES: u32 = 64 << 10;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

/// Whether an attribute that is set must exist, or must not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    Any,
    Create,
    Replace,
}

fn prefix(ino: Ino, name: &[u8]) -> Key {
    keys::part(ino.live(), Part::Xattr).bytes(name).tag(0)
}

fn check_name(name: &[u8]) -> Result<()> {
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        _ if name.len() > MAX_NAME_BYTES || name.contains(&0) => refuse(libc::ERANGE),
        Some(b"") => refuse(libc::EINVAL),
        None if !acl::is_acl(name) => refuse(libc::EOPNOTSUPP),
        _ => Ok(()),
    }
}

pub(super) fn load(table: &Table, ino: Ino, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>> {
    if inode.xattr_name_bytes == 0 { Ok(None) } else { find(table, ino, name) }
}

pub(super) fn find(table: &Table, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
    // A zero byte leads each value, so that an empty one is stored too.
    Ok(View::of(table, ino).blob(&prefix(ino, name), MAX_VALUE_BYTES + 1)?.get(1..).map(<[u8]>::to_vec))
}

/// Like [`store`], for a caller who counts the names.
pub(super) fn put(table: &mut Table, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Result<()> {
    Ok(table.put_blob(&prefix(ino, name), &value.map(|value| [&[0], value].concat()).unwrap_or_default())?)
}

pub(super) fn names(table: &Table, ino: Ino) -> Result<Vec<Vec<u8>>> {
    let all = keys::part(ino.live(), Part::Xattr);
    let (mut names, mut listed) = (Vec::<Vec<u8>>::new(), 0);
    View::of(table, ino).scan(&all, &all, |key, _| {
        let name = all.rest(key).remainder().split(|&byte| byte == 0).next().unwrap_or_default();
        if names.last().is_none_or(|last| last != name) {
            listed += name.len() as u32 + 1;
            names.push(name.to_vec());
        }
        if listed > MAX_LIST_BYTES || check_name(name).is_err() { Err(Fault::Malformed("attribute")) } else { Ok(true) }
    })?;
    Ok(names)
}

/// Sets an attribute, or with `None` removes it if it is there. The caller saves the inode.
pub(super) fn store(table: &mut Table, ino: Ino, inode: &mut Inode, name: &[u8], value: Option<&[u8]>) -> Result<()> {
    let listed = name.len() as u32 + 1;
    if load(table, ino, inode, name)?.is_some() {
        inode.xattr_name_bytes = inode.xattr_name_bytes.saturating_sub(listed);
        put(table, ino, name, None)?;
    }
    if let Some(value) = value {
        inode.xattr_name_bytes = inode.xattr_name_bytes.saturating_add(listed);
        if inode.xattr_name_bytes > MAX_LIST_BYTES {
            return refuse(libc::ENOSPC);
        }
        put(table, ino, name, Some(value))?;
    }
    Ok(())
}

impl Fs {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        let (table, ino) = (&self.state.read().table, self.seen(ino));
        load(table, ino, &Inode::read(table, ino)?, name)?.ok_or(FsError::Refused(libc::ENODATA))
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let (table, ino) = (&self.state.read().table, self.seen(ino));
        if Inode::read(table, ino)?.xattr_name_bytes > 0 { names(table, ino) } else { Ok(Vec::new()) }
    }

    /// Setting an access ACL changes the mode, which clears setgid unless `in_group` says the caller may keep it.
    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
        in_group: &dyn Fn(u32) -> bool,
    ) -> Result<()> {
        if value.len() > MAX_VALUE_BYTES {
            return refuse(libc::E2BIG);
        }
        ino.allow_changes()?;
        self.reserve(value.len() as u64)?;
        let before = self.inode(ino)?;
        let loses_setgid = name == acl::ACCESS && before.permissions & SETGID != 0 && !in_group(before.gid);
        self.edit_xattr(ino, name, |table, inode, exists| match (mode, exists) {
            (XattrMode::Create, true) => refuse(libc::EEXIST),
            (XattrMode::Replace, false) => refuse(libc::ENODATA),
            _ if acl::is_acl(name) => {
                inode.permissions &= if loses_setgid { !SETGID } else { !0 };
                acl::set(table, ino, inode, name, value)
            }
            _ => store(table, ino, inode, name, Some(value)),
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.edit_xattr(ino, name, |table, inode, exists| match exists || acl::is_acl(name) {
            true => store(table, ino, inode, name, None),
            false => refuse(libc::ENODATA),
        })
    }

    fn edit_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        edit: impl Fn(&mut Table, &mut Inode, bool) -> Result<()>,
    ) -> Result<()> {
        check_name(name)?;
        let guard = self.guard_access();
        self.change(|txn| {
            guard(txn.table, &[ino])?;
            let mut inode = Inode::load(txn.table, ino)?;
            inode.flags.allow_altering()?;
            let exists = load(txn.table, ino, &inode, name)?.is_some();
            edit(txn.table, &mut inode, exists)?;
            if name == acl::ACCESS {
                self.opens.note_restricted(ino, &inode);
            }
            inode.changed = self.now();
            inode.save(txn.table, ino);
            Ok(())
        })
    }
}
