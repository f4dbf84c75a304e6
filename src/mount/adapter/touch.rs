//! Making the kernel notice a restore.
//!
//! Invalidating its caches raises no inotify event, and does not correct the size by which it appends. Only a call
//! through the mount does. So the daemon asks the kernel to set each changed file's time, and answers that request with
//! the true attributes and no change.

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use fuser::Request;
use rustix::fs::{AtFlags, Mode, OFlags, ResolveFlags, Timespec, Timestamps, UTIME_OMIT};

use super::Files;
use crate::fs::Ino;
use crate::mount::point;

const PATH_ONLY: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// The id of the thread that is making those calls, or 0.
#[derive(Default)]
pub struct Toucher(AtomicU32);

impl Toucher {
    pub fn has_sent(&self, request: &Request) -> bool {
        request.pid() != 0 && request.pid() == self.0.load(SeqCst)
    }
}

impl Files {
    /// No worker may call it. A file that cannot be reached is left out, as are all if the pool has no writable mount.
    pub fn touch_all(&self, inodes: impl IntoIterator<Item = Ino>) {
        let Some(root) = self.open_root() else { return };
        self.toucher.0.store(rustix::thread::gettid().as_raw_pid().unsigned_abs(), SeqCst);
        for ino in inodes {
            let path = if ino == Ino::ROOT { Some(Vec::new()) } else { self.fs.paths(ino).unwrap_or_default().pop() };
            let _ = path.map(|path| touch(&root, &path));
        }
        self.toucher.0.store(0, SeqCst);
    }

    fn open_root(&self) -> Option<OwnedFd> {
        let &(major, minor) = self.device.get()?;
        let mut mounts = point::pools().ok()?.into_iter().filter(|mount| mount.device == (major, minor));
        let mount =
            mounts.find(|mount| mount.is_whole() && !mount.flags().contains(rustix::mount::MountFlags::RDONLY))?;
        let root = rustix::fs::open(&mount.point, PATH_ONLY, Mode::empty()).ok()?;
        let found = rustix::fs::fstat(&root).ok()?;
        // Another mount may cover ours, or have got its number if ours has ended.
        let is_ours = (found.st_dev, found.st_ino) == (rustix::fs::makedev(major, minor), Ino::ROOT.0);
        (is_ours && self.workers.is_attached()).then_some(root)
    }
}

/// Goes name by name and never leaves the mount, so the call reaches no other filesystem however the names change.
fn touch(root: &OwnedFd, path: &[u8]) -> rustix::io::Result<()> {
    let mut reached = None;
    for name in path.split(|&byte| byte == b'/').skip(1) {
        let dir = reached.as_ref().unwrap_or(root);
        reached = Some(rustix::fs::openat2(dir, name, PATH_ONLY, Mode::empty(), ResolveFlags::NO_XDEV)?);
    }
    // A new time of modification alone raises IN_MODIFY, to which more watchers listen than to IN_ATTRIB.
    let last_access = Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT };
    let times = Timestamps { last_access, last_modification: Timespec::default() };
    rustix::fs::utimensat(reached.as_ref().unwrap_or(root), "", &times, AtFlags::EMPTY_PATH)
}
