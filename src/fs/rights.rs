//! Whom an inode's mode and ACL let in. The kernel checks that for live files, but knows nothing of a file's other times.

use super::{Ino, Inode, Result, acl};
use crate::meta::Table;

/// One kind of access, with the value of its bit in a mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    Read = 4,
    Write = 2,
    /// For a directory, the permission to look names up in it.
    Execute = 1,
}

/// All that decides who may use an inode.
pub struct Rights {
    pub inode: Inode,
    /// The entries of its access ACL, or else the three that its mode stands for.
    entries: Vec<acl::Entry>,
}

impl Rights {
    pub(super) fn of(table: &Table, ino: Ino, inode: Inode) -> Result<Rights> {
        Ok(Rights { entries: acl::entries(table, ino, &inode)?, inode })
    }

    /// The rights of an inode that lets in only those who override permissions.
    pub(super) fn of_nobody(inode: Inode) -> Rights {
        Rights { inode: Inode { permissions: 0, ..inode }, entries: Vec::new() }
    }

    fn allows(&self, entry: &acl::Entry, permission: Permission) -> bool {
        let mask = self.entries.iter().find(|entry| entry.whom == acl::Whom::Mask).map_or(7, |mask| mask.bits);
        let is_masked = !matches!(entry.whom, acl::Whom::Owner | acl::Whom::Other);
        entry.bits & if is_masked { mask } else { 7 } & permission as u8 != 0
    }

    /// Whether an unprivileged user has the permission. `owner` is the inode's user and group as that user's mount shows them.
    pub fn grant(&self, permission: Permission, owner: (u32, u32), uid: u32, groups: &[u32]) -> bool {
        use acl::Whom::{Group, Other, Owner, OwningGroup, User};
        // The first of these classes that the user belongs to decides.
        let classes: [&dyn Fn(acl::Whom) -> bool; 4] = [
            &|whom| whom == Owner && uid == owner.0,
            &|whom| whom == User(uid),
            &|whom| {
                whom == OwningGroup && groups.contains(&owner.1) || matches!(whom, Group(gid) if groups.contains(&gid))
            },
            &|whom| whom == Other,
        ];
        let verdict = |is_member: &dyn Fn(acl::Whom) -> bool| {
            let entries = self.entries.iter().filter(|entry| is_member(entry.whom));
            entries.map(|entry| self.allows(entry, permission)).max()
        };
        classes.into_iter().find_map(verdict).unwrap_or(false)
    }

    /// The entries that stand for users, each with whether it has the permission.
    fn verdicts(&self, permission: Permission) -> impl Iterator<Item = (acl::Whom, bool)> {
        let entries = self.entries.iter().filter(|entry| entry.whom != acl::Whom::Mask);
        entries.map(move |entry| (entry.whom, self.allows(entry, permission)))
    }

    pub(super) fn grant_everyone(&self, permission: Permission) -> bool {
        self.verdicts(permission).all(|(_, is_allowed)| is_allowed)
    }

    /// Whether these rights certainly give the permission to everyone to whom `other` gives it.
    pub(super) fn include(&self, other: &Rights, permission: Permission) -> bool {
        let (mine, theirs): (Vec<_>, Vec<_>) =
            (self.verdicts(permission).collect(), other.verdicts(permission).collect());
        let is_no_narrower = |(mine, theirs): (&(_, bool), &(_, bool))| mine.0 == theirs.0 && mine.1 >= theirs.1;
        (self.inode.uid, self.inode.gid, mine.len()) == (other.inode.uid, other.inode.gid, theirs.len())
            && mine.iter().zip(&theirs).all(is_no_narrower)
    }
}
