//! Each call that promises durability, with the daemon killed the moment that it returns.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::Path;

use rustix::fs::{FallocateFlags, OFlags, XattrFlags, fallocate, setxattr};
use rustix::io::ReadWriteFlags;

use crate::common::pool::Pool;
use crate::common::sys::{copy_range, open, open_as, open_with};
use crate::common::tree::Tree;
use crate::common::{KIB, aio, data};

const LEN: usize = 8 * KIB;
/// The constant in rustix has been `O_SYNC`.
const DSYNC: OFlags = OFlags::from_bits_retain(libc::O_DSYNC as u32);

type Write = fn(&File, &[u8], ReadWriteFlags) -> usize;

const WRITES: [Write; 2] = [
    |file, bytes, flags| rustix::io::pwritev2(file, &[std::io::IoSlice::new(bytes)], 0, flags).unwrap(),
    |file, bytes, flags| aio::write(file, bytes, 0, flags).unwrap(),
];

/// Tries each path through the kernel: the creator's or not, cached or direct, waiting or not.
fn writes_survive(mount_flags: &[&str], promises: &[(OFlags, ReadWriteFlags)]) {
    let mut pool = Pool::blank(3);
    pool.create(&[]);
    pool.mount_with(mount_flags);
    let (create, mut seed) = (OFlags::CREATE | OFlags::WRONLY, 0);
    for &(promise, write_flags) in promises {
        for opening in [create, create | OFlags::DIRECT, OFlags::WRONLY, OFlags::RDWR | OFlags::DIRECT] {
            for (way, write) in WRITES.into_iter().enumerate() {
                seed += 1;
                let path = pool.path(format!("{opening:?} {promise:?} {write_flags:?} {way}"));
                if !opening.contains(OFlags::CREATE) {
                    data::write_file(&path, 0, LEN);
                }
                let file = open_as(&path, opening | promise).unwrap();
                assert_eq!(write(&file, &data::bytes(seed, LEN), write_flags), LEN);
                pool.crash();
                drop(file);
                pool.mount_with(mount_flags);
                data::check_file(&path, seed, LEN);
            }
        }
    }
}

#[test]
fn a_write_under_o_sync_or_o_dsync() {
    writes_survive(&[], &[OFlags::SYNC, DSYNC].map(|flag| (flag, ReadWriteFlags::empty())));
}

#[test]
fn a_write_with_rwf_sync_or_rwf_dsync() {
    writes_survive(&[], &[ReadWriteFlags::SYNC, ReadWriteFlags::DSYNC].map(|flag| (OFlags::empty(), flag)));
}

#[test]
fn a_write_on_a_synchronous_mount() {
    writes_survive(&["-o", "sync"], &[(OFlags::empty(), ReadWriteFlags::empty())]);
}

fn changes_survive(mount_flags: &[&str], changes: &[&dyn Fn(&Path)]) {
    let mut pool = Pool::blank(3);
    pool.create(&[]);
    pool.mount_with(mount_flags);
    data::write_file(&pool.path("file"), 1, LEN);
    for change in changes {
        let before = Tree::read(&pool.mnt);
        change(&pool.mnt);
        let after = Tree::read(&pool.mnt);
        pool.crash();
        assert_ne!(after, before);
        pool.mount_with(mount_flags);
        after.check(&pool.mnt);
    }
}

#[test]
fn any_change_of_bytes_through_a_synchronous_descriptor() {
    let file = |root: &Path| open_with(&root.join("file"), DSYNC);
    changes_survive(
        &[],
        &[
            &|root| assert_eq!(copy_range((&open(&root.join("file")), 0), (&file(root), 9000), 500), Ok(500)),
            &|root| fallocate(file(root), FallocateFlags::ZERO_RANGE, 10, 20).unwrap(),
            &|root| file(root).set_len(77).unwrap(),
        ],
    );
}

#[test]
fn any_change_on_a_synchronous_mount() {
    changes_survive(
        &["-o", "sync"],
        &[
            &|root| drop(File::create(root.join("new")).unwrap()),
            &|root| fs::create_dir(root.join("dir")).unwrap(),
            &|root| symlink("file", root.join("symlink")).unwrap(),
            &|root| fs::hard_link(root.join("file"), root.join("link")).unwrap(),
            &|root| fs::rename(root.join("link"), root.join("moved")).unwrap(),
            &|root| fs::remove_file(root.join("moved")).unwrap(),
            &|root| fs::remove_dir(root.join("dir")).unwrap(),
            &|root| fs::set_permissions(root.join("new"), Permissions::from_mode(0o700)).unwrap(),
            &|root| open(&root.join("new")).set_modified(std::time::UNIX_EPOCH).unwrap(),
            &|root| setxattr(root.join("new"), "user.a", b"b", XattrFlags::empty()).unwrap(),
            &|root| rustix::fs::removexattr(root.join("new"), "user.a").unwrap(),
            &|root| open(&root.join("new")).write_all_at(b"x", 5).unwrap(),
            &|root| assert_eq!(copy_range((&open(&root.join("file")), 0), (&open(&root.join("new")), 0), 99), Ok(99)),
            &|root| fallocate(open(&root.join("new")), FallocateFlags::empty(), 0, 5000).unwrap(),
            &|root| drop(File::create(root.join("file")).unwrap()),
        ],
    );
}
