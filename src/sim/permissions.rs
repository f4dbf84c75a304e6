//! The kernel's check of permissions, written from acl(5), and random changes to what it depends on.
//!
//! It shares nothing with [`crate::fs::Rights`], so that each checks the other.

use fastrand::Rng;

use super::calls::set_xattr;
use super::trees::{Node, Tree, assert_done_or_refused, folders_above, names_of};
use crate::fs::{Changes, Fs, Ino, Permission};

const ACL: &[u8] = b"system.posix_acl_access";
const ACL_VERSION: u32 = 2;
const ACL_USER_OBJ: u16 = 0x01;
const ACL_USER: u16 = 0x02;
const ACL_GROUP_OBJ: u16 = 0x04;
const ACL_GROUP: u16 = 0x08;
const ACL_MASK: u16 = 0x10;
const ACL_OTHER: u16 = 0x20;

/// An unprivileged user.
#[derive(Clone, Copy, Debug)]
pub struct User {
    pub uid: u32,
    pub groups: &'static [u32],
}

pub const USERS: [User; 4] = [
    User { uid: 1, groups: &[1] },
    User { uid: 2, groups: &[1, 2] },
    User { uid: 3, groups: &[2, 3] },
    User { uid: 4, groups: &[4] },
];

struct AclEntry {
    tag: u16,
    bits: u16,
    id: u32,
}

fn acl_of(node: &Node) -> Vec<AclEntry> {
    let parse = |&[tag, _, bits, _, id @ ..]: &[u8; 8]| AclEntry {
        tag: tag.into(),
        bits: bits.into(),
        id: u32::from_le_bytes(id),
    };
    node.attributes.get(ACL).map_or(Vec::new(), |bytes| bytes[4..].as_chunks().0.iter().map(parse).collect())
}

impl User {
    pub fn has(self, permission: Permission, node: &Node) -> bool {
        let allows = |bits: u16| bits & permission as u16 != 0;
        // With an ACL, the mode's bits for the group are its mask.
        let [owner_bits, group_bits, other_bits] = [6, 3, 0].map(|shift| node.permissions >> shift);
        // Linux departs from POSIX here: it does not look at an ACL whose mask is empty.
        let acl = if group_bits & 7 == 0 { Vec::new() } else { acl_of(node) };
        if self.uid == node.uid {
            return allows(owner_bits);
        }
        if let Some(entry) = acl.iter().find(|entry| entry.tag == ACL_USER && entry.id == self.uid) {
            return allows(entry.bits & group_bits);
        }
        let owning_group = acl.iter().find(|entry| entry.tag == ACL_GROUP_OBJ).map_or(7, |entry| entry.bits);
        let named_groups = acl.iter().filter(|entry| entry.tag == ACL_GROUP).map(|entry| (entry.id, entry.bits));
        let own_groups = named_groups.chain([(node.gid, owning_group)]).filter(|(gid, _)| self.groups.contains(gid));
        own_groups.map(|(_, bits)| bits & group_bits).reduce(|all, bits| all | bits).map_or(allows(other_bits), allows)
    }

    /// Whether the folders above the path let the user through, and the file then gives the permission.
    pub fn has_by_path(self, permission: Permission, tree: &Tree, path: &[u8]) -> bool {
        folders_above(path).all(|folder| self.has(Permission::Execute, &tree[folder].node))
            && self.has(permission, &tree[path].node)
    }

    pub fn has_by_any_name(self, permission: Permission, tree: &Tree, ino: Ino) -> bool {
        names_of(tree, ino).any(|path| self.has_by_path(permission, tree, path))
    }
}

/// Most grant much, or hardly any path would let anyone through.
fn random_bits(rng: &mut Rng) -> u16 {
    [7, 7, 7, 5, 5, 5, 0, 1, 4][rng.usize(..9)]
}

fn random_acl(rng: &mut Rng) -> Vec<u8> {
    let mut bytes = ACL_VERSION.to_le_bytes().to_vec();
    for tag in [ACL_USER_OBJ, ACL_USER, ACL_GROUP_OBJ, ACL_GROUP, ACL_MASK, ACL_OTHER] {
        let is_named = matches!(tag, ACL_USER | ACL_GROUP);
        let ids = if is_named { (1..=4).filter(|_| rng.u8(..3) == 0).collect() } else { vec![u32::MAX] };
        for id in ids {
            bytes.extend([tag, random_bits(rng)].into_iter().flat_map(u16::to_le_bytes).chain(id.to_le_bytes()));
        }
    }
    bytes
}

/// Makes one call of `chmod`, `chown` or `setfacl`.
pub fn change_permissions(fs: &Fs, ino: Ino, rng: &mut Rng) {
    let set = |changes| fs.set_attributes(ino, &changes).map(drop);
    let mode = (0..3).fold(0, |mode, _| mode << 3 | random_bits(rng));
    assert_done_or_refused(match rng.u8(..8) {
        0..=2 => set(Changes { permissions: Some(mode), ..Changes::default() }),
        3 => set(Changes { uid: Some(rng.u32(..=4)), ..Changes::default() }),
        4 => set(Changes { gid: Some(rng.u32(..=4)), ..Changes::default() }),
        5 | 6 => set_xattr(fs, ino, ACL, &random_acl(rng)),
        _ => fs.remove_xattr(ino, ACL),
    });
}
