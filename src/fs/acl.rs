//! POSIX ACLs. The kernel enforces them; keeping them in step with the mode, and inheriting them, falls to us.

use super::{FsError, Ino, Inode, Result, refuse, xattr};
use crate::meta::Table;

pub const ACCESS: &[u8] = b"system.posix_acl_access";
const DEFAULT: &[u8] = b"system.posix_acl_default";

/// Linux's layout: this version, then entries of a 16-bit tag, 16 permission bits and a 32-bit id.
const HEADER: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const USER: u8 = 0x02;
const OWNING_GROUP: u8 = 0x04;
const GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

pub fn is_acl(name: &[u8]) -> bool {
    name == ACCESS || name == DEFAULT
}

/// Whom an entry of an ACL is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Whom {
    Owner,
    User(u32),
    OwningGroup,
    Group(u32),
    /// It limits all entries but those for the owner and for others.
    Mask,
    Other,
}

/// One entry of an ACL, with its bits for reading, writing and executing.
pub struct Entry {
    pub whom: Whom,
    pub bits: u8,
}

/// The entries of an inode's access ACL, or else the three that its mode stands for.
pub fn entries(table: &Table, ino: Ino, inode: &Inode) -> Result<Vec<Entry>> {
    // The kernel ignores an ACL whose mask is empty.
    let stored = xattr::load(table, ino, inode, ACCESS)?.filter(|_| inode.permissions & 0o070 != 0);
    let Some(acl) = stored.map(Acl::parse).transpose()? else {
        let classes = [(Whom::Owner, 6), (Whom::OwningGroup, 3), (Whom::Other, 0)];
        return Ok(classes.map(|(whom, shift)| Entry { whom, bits: (inode.permissions >> shift & 7) as u8 }).into());
    };
    let parse = |&[tag, _, bits, _, id @ ..]: &[u8; ENTRY_BYTES]| {
        let whom = match tag {
            OWNER => Whom::Owner,
            USER => Whom::User(u32::from_le_bytes(id)),
            OWNING_GROUP => Whom::OwningGroup,
            GROUP => Whom::Group(u32::from_le_bytes(id)),
            MASK => Whom::Mask,
            _ => Whom::Other,
        };
        Entry { whom, bits }
    };
    Ok(acl.bytes[HEADER.len()..].as_chunks().0.iter().map(parse).collect())
}

struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions lie that the mode shows for owner, group and others.
    classes: [usize; 3],
}

impl Acl {
    fn parse(bytes: Vec<u8>) -> Result<Acl> {
        let entries =
            bytes.strip_prefix(&HEADER).filter(|entries| entries.len() % ENTRY_BYTES == 0).unwrap_or_default();
        let find = |tag: u8| {
            let index = entries.chunks(ENTRY_BYTES).position(|entry| entry[..2] == [tag, 0]);
            index.map(|index| HEADER.len() + index * ENTRY_BYTES + 2).ok_or(FsError::Refused(libc::EINVAL))
        };
        let classes = [find(OWNER)?, find(MASK).or(find(OWNING_GROUP))?, find(OTHER)?];
        Ok(Acl { bytes, classes })
    }

    fn mode(&self) -> u16 {
        self.classes.iter().fold(0, |mode, &at| mode << 3 | u16::from(self.bytes[at] & 7))
    }

    fn set_mode(&mut self, mode: u16) {
        for (at, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift & 7) as u8;
        }
    }

    /// Sets the inode's mode from it. It is stored only if it says more than the mode does.
    fn apply(&self, table: &mut Table, ino: Ino, inode: &mut Inode) -> Result<()> {
        inode.permissions = inode.permissions & !0o777 | self.mode();
        let extended = self.bytes.len() > HEADER.len() + 3 * ENTRY_BYTES;
        xattr::store(table, ino, inode, ACCESS, extended.then_some(&self.bytes))
    }
}

pub fn set(table: &mut Table, ino: Ino, inode: &mut Inode, name: &[u8], value: &[u8]) -> Result<()> {
    if value.is_empty() || value == HEADER {
        return xattr::store(table, ino, inode, name, None);
    }
    let acl = Acl::parse(value.to_vec())?;
    match name {
        ACCESS => acl.apply(table, ino, inode),
        _ if inode.is_directory() => xattr::store(table, ino, inode, DEFAULT, Some(value)),
        _ => refuse(libc::EACCES),
    }
}

/// Updates the access ACL, if there is one, after a `chmod`.
pub fn follow_mode(table: &mut Table, ino: Ino, inode: &mut Inode) -> Result<()> {
    let Some(bytes) = xattr::load(table, ino, inode, ACCESS)? else {
        return Ok(());
    };
    let mut acl = Acl::parse(bytes)?;
    acl.set_mode(inode.permissions);
    acl.apply(table, ino, inode)
}

/// Gives a new inode its directory's default ACL. Returns false if there is none.
pub fn inherit(table: &mut Table, parent: (Ino, &Inode), ino: Ino, inode: &mut Inode) -> Result<bool> {
    let Some(default) = xattr::load(table, parent.0, parent.1, DEFAULT)? else {
        return Ok(false);
    };
    if inode.is_directory() {
        xattr::store(table, ino, inode, DEFAULT, Some(&default))?;
    }
    let mut acl = Acl::parse(default)?;
    acl.set_mode(acl.mode() & inode.permissions);
    acl.apply(table, ino, inode)?;
    Ok(true)
}
