//! The checks of access that the kernel cannot make, since it sees a file at one time only.
//!
//! They apply within snapshots, and to live files for as long as a restore is under way.

use std::cell::Cell;
use std::time::Duration;

use fuser::Request;

use super::Files;
use super::handle::OPENED_TO_RUN;
use crate::fs::{self, FsError, Ino, Inode, Kind, Permission, Rights};

/// How long the kernel may remember a name in a snapshot. For so long after a `chmod`, `stat` can still find the name.
const SNAPSHOT_NAME_LIFETIME: Duration = Duration::from_secs(1);

const DENIED: FsError = FsError::Refused(libc::EACCES);

/// A whiteout of overlayfs is the character device 0:0, which cannot be opened.
pub fn is_device(inode: &Inode) -> bool {
    matches!(inode.kind, Kind::CharDevice | Kind::BlockDevice) && inode.device != 0
}

impl Files {
    pub fn require(&self, request: &Request, ino: Ino, permission: Permission) -> fs::Result<()> {
        self.fs
            .admits(ino, permission, &|rights, needed| self.permits(request, rights, needed))?
            .then_some(())
            .ok_or(DENIED)
    }

    pub fn check_open(&self, request: &Request, ino: Ino, open_flags: i32) -> fs::Result<()> {
        let is_to_run = open_flags & OPENED_TO_RUN != 0;
        // The mode stays true for backups, so a program that would gain privileges from it is not run at all.
        if is_to_run && ino.snapshot().is_some() && self.fs.runs_privileged(ino)? {
            return Err(DENIED);
        }
        let needed: &[_] = match open_flags & libc::O_ACCMODE {
            _ if is_to_run => &[Permission::Execute],
            libc::O_RDONLY => &[Permission::Read],
            libc::O_WRONLY => &[Permission::Write],
            _ => &[Permission::Read, Permission::Write],
        };
        needed.iter().try_for_each(|&permission| self.require(request, ino, permission))
    }

    /// The kernel lets those read `user.*` attributes who may read the file.
    pub fn xattr(&self, request: &Request, ino: Ino, name: &[u8]) -> fs::Result<Vec<u8>> {
        if name.starts_with(b"user.") {
            self.require(request, ino, Permission::Read)?;
        }
        self.fs.xattr(ino, name)
    }

    /// How long the kernel may remember the names in a directory of a snapshot, if the caller may look them up.
    /// A name that it remembers serves every user, so it must forget at once those that not all may see.
    pub fn snapshot_name_lifetime(&self, request: &Request, dir: Ino) -> fs::Result<Duration> {
        let lifetime = Cell::new(SNAPSHOT_NAME_LIFETIME);
        let caller = |rights: &Rights, needed| {
            lifetime.set(Duration::ZERO);
            self.permits(request, rights, needed)
        };
        if self.fs.admits_to_names(dir, &caller)? { Ok(lifetime.get()) } else { Err(DENIED) }
    }

    /// A snapshot's own mount has `nodev`, which makes this needless there.
    pub fn check_device(&self, request: &Request, ino: Ino, inode: &Inode) -> fs::Result<()> {
        let is_admitted = !is_device(inode)
            || !self.opens_devices
            || self.fs.admits_to_device(ino, &|rights, needed| self.permits(request, rights, needed))?;
        is_admitted.then_some(()).ok_or(DENIED)
    }
}
