//! How user namespaces and idmapped mounts turn one user or group id into another.

use std::fs::{self, File};
use std::mem::offset_of;
use std::os::fd::AsRawFd;

use linux_raw_sys::general::{
    __NR_listmount, __NR_statmount, MOUNT_ATTR_IDMAP, STATMOUNT_MNT_BASIC, STATMOUNT_MNT_GIDMAP, STATMOUNT_MNT_UIDMAP,
    STATMOUNT_SB_BASIC, mnt_id_req, statmount,
};

/// `LSMT_ROOT`: all mounts of the namespace.
const FROM_THE_ROOT: u64 = u64::MAX;
const MOUNTS_AT_ONCE: usize = 256;
/// Enough for the two longest maps, of 340 lines each.
const STATMOUNT_BYTES: usize = 32 << 10;

/// Runs of ids: the first inside, the first outside, and how many.
#[derive(Debug, PartialEq, Eq)]
struct IdMap(Vec<[u32; 3]>);

/// The user and group maps of one namespace or mount.
#[derive(Debug, PartialEq, Eq)]
pub struct IdMaps {
    users: IdMap,
    groups: IdMap,
}

impl IdMap {
    fn parse<'a>(lines: impl Iterator<Item = &'a str>) -> IdMap {
        let run = |line: &str| line.split_whitespace().flat_map(str::parse).collect::<Vec<u32>>().try_into().ok();
        IdMap(lines.filter_map(run).collect())
    }

    fn apply(&self, id: u32) -> Option<u32> {
        let in_run = |&[inside, outside, count]: &[u32; 3]| {
            outside.checked_add(id.checked_sub(inside).filter(|&step| step < count)?)
        };
        self.0.iter().find_map(in_run)
    }

    fn reaches(&self, id: u32) -> bool {
        self.0.iter().any(|&[_, outside, count]| id.checked_sub(outside).is_some_and(|step| step < count))
    }
}

impl IdMaps {
    /// Those of a thread's user namespace, unless they are the same as ours.
    pub fn of_other_namespace(thread: u32) -> Option<IdMaps> {
        let of = |process: &str| {
            // A kernel without user namespaces has no such files.
            let map =
                |name| IdMap::parse(fs::read_to_string(format!("/proc/{process}/{name}")).unwrap_or_default().lines());
            IdMaps { users: map("uid_map"), groups: map("gid_map") }
        };
        let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/user")).ok();
        // Only root may see the namespace of another user's thread, but for root this saves most of the work.
        if namespace(&thread.to_string()).is_some_and(|theirs| Some(theirs) == namespace("self")) {
            return None;
        }
        Some(of(&thread.to_string())).filter(|theirs| *theirs != of("self"))
    }

    pub fn apply(&self, (uid, gid): (u32, u32)) -> Option<(u32, u32)> {
        self.users.apply(uid).zip(self.groups.apply(gid))
    }

    /// Whether both ids exist inside.
    pub fn reach(&self, (uid, gid): (u32, u32)) -> bool {
        self.users.reaches(uid) && self.groups.reaches(gid)
    }
}

/// The maps of the idmapped mounts of `device` that a thread has. Nothing if the kernel does not
/// tell them, as before Linux 6.15.
pub fn of_mounts(thread: u32, device: (u32, u32)) -> Option<Vec<IdMaps>> {
    let namespace = mount_namespace(thread)?;
    let (mut found, mut last, mut reply) = (Vec::new(), 0, vec![0u8; STATMOUNT_BYTES]);
    loop {
        let mut mounts = [0u64; MOUNTS_AT_ONCE];
        let count = ask(__NR_listmount, (namespace, FROM_THE_ROOT), last, &mut mounts)?;
        for &mount in &mounts[..count] {
            let wanted = STATMOUNT_SB_BASIC | STATMOUNT_MNT_BASIC | STATMOUNT_MNT_UIDMAP | STATMOUNT_MNT_GIDMAP;
            // It may have been unmounted since.
            if ask(__NR_statmount, (namespace, mount), wanted.into(), &mut reply).is_some() {
                let described = Described(&reply);
                if described.is_idmapped(device) {
                    found.push(described.maps()?);
                }
            }
            last = mount;
        }
        if count < MOUNTS_AT_ONCE {
            return Some(found);
        }
    }
}

fn mount_namespace(thread: u32) -> Option<u64> {
    let (namespace, mut id) = (File::open(format!("/proc/{thread}/ns/mnt")).ok()?, 0u64);
    // SAFETY: the descriptor is open, and this request writes one `u64`.
    (unsafe { libc::ioctl(namespace.as_raw_fd(), libc::NS_GET_MNTNS_ID, &raw mut id) } == 0).then_some(id)
}

/// `listmount` into numbers, or `statmount` into bytes.
fn ask<T: Into<u64>>(call: u32, (mnt_ns_id, mnt_id): (u64, u64), param: u64, reply: &mut [T]) -> Option<usize> {
    let request = mnt_id_req { size: size_of::<mnt_id_req>() as u32, spare: 0, mnt_id, param, mnt_ns_id };
    // SAFETY: both calls read the request, and write at most so many of their items, which are plain numbers.
    unsafe { libc::syscall(call as libc::c_long, &raw const request, reply.as_mut_ptr(), reply.len(), 0) }
        .try_into()
        .ok()
}

/// A `struct statmount` and the strings after it.
struct Described<'a>(&'a [u8]);

impl Described<'_> {
    fn bytes<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|index| self.0[at + index])
    }

    fn number(&self, at: usize) -> u32 {
        u32::from_ne_bytes(self.bytes(at))
    }

    fn has_bits(&self, at: usize, bits: u32) -> bool {
        u64::from_ne_bytes(self.bytes(at)) & u64::from(bits) == u64::from(bits)
    }

    fn is_idmapped(&self, device: (u32, u32)) -> bool {
        let found =
            [offset_of!(statmount, sb_dev_major), offset_of!(statmount, sb_dev_minor)].map(|at| self.number(at));
        device == found.into() && self.has_bits(offset_of!(statmount, mnt_attr), MOUNT_ATTR_IDMAP)
    }

    fn maps(&self) -> Option<IdMaps> {
        if !self.has_bits(offset_of!(statmount, mask), STATMOUNT_MNT_UIDMAP | STATMOUNT_MNT_GIDMAP) {
            return None;
        }
        let map = |count, start| {
            let lines =
                self.0.get(offset_of!(statmount, str_) + self.number(start) as usize..)?.split(|&byte| byte == 0);
            Some(IdMap::parse(lines.take(self.number(count) as usize).flat_map(str::from_utf8)))
        };
        Some(IdMaps {
            users: map(offset_of!(statmount, mnt_uidmap_num), offset_of!(statmount, mnt_uidmap))?,
            groups: map(offset_of!(statmount, mnt_gidmap_num), offset_of!(statmount, mnt_gidmap))?,
        })
    }
}
