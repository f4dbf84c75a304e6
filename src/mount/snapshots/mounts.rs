//! `plyfs snapshot mount`: further FUSE mounts of the same daemon, each of which shows one snapshot.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{io, thread};

use derive_new::new;
use parking_lot::{Mutex, MutexGuard};
use rustix::thread::{LinkNameSpaceType, UnshareFlags};
use serde::{Deserialize, Serialize};

use crate::fs::{Fs, Snapshot, SnapshotId};
use crate::mount::adapter::Adapter;
use crate::mount::kernel_mount::PendingMount;
use crate::mount::point::{self, IfBusy};
use crate::mount::settings::Settings;
use crate::mount::{MountError, connection, failed_to};
use crate::mount_table;

/// Each takes a few threads and their buffers.
pub const MAX_SNAPSHOT_MOUNTS: usize = 32;

/// The mount namespace of a command, in which its mount has to appear.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Namespace {
    process: u32,
    /// It tells whether the daemon means the same process by that number.
    inode: u64,
}

impl Namespace {
    pub fn own() -> io::Result<Namespace> {
        Ok(Namespace { process: std::process::id(), inode: std::fs::metadata("/proc/self/ns/mnt")?.ino() })
    }

    /// Runs `work` in it, on a thread that ends with the work. A thread that stayed would keep the namespace alive.
    fn run<T: Send>(self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        if self.inode == Namespace::own()?.inode {
            return work();
        }
        let file = File::open(format!("/proc/{}/ns/mnt", self.process)).ok();
        let file = file.filter(|file| file.metadata().is_ok_and(|found| found.ino() == self.inode));
        let file =
            file.ok_or_else(|| io::Error::other("the daemon cannot reach this container; run the command outside it"))?;
        let enter_and_work = || {
            // SAFETY: only the root, the working directory and the umask become this thread's own. Descriptors stay shared.
            unsafe { rustix::thread::unshare_unsafe(UnshareFlags::FS) }?;
            rustix::thread::move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Mount))?;
            work()
        };
        thread::scope(|scope| scope.spawn(enter_and_work).join().expect("a panic ends the daemon"))
    }
}

struct SnapshotMount {
    snapshot: SnapshotId,
    point: PathBuf,
    /// `None` if it is in another mount namespace.
    device: Option<(u32, u32)>,
    /// The kernel's end of the mount.
    fuse: OwnedFd,
}

/// The snapshots that are mounted.
#[derive(new)]
pub struct SnapshotMounts {
    fs: Arc<Fs>,
    /// Those of the pool's mount.
    settings: Settings,
    #[new(default)]
    mounts: Mutex<Vec<SnapshotMount>>,
}

impl SnapshotMounts {
    /// It asks the kernel, so a mount is gone from here by the time that `umount` returns.
    fn attached(&self) -> MutexGuard<'_, Vec<SnapshotMount>> {
        let mut mounts = self.mounts.lock();
        mounts.retain(|mount| connection::is_attached(&mount.fuse));
        mounts
    }

    pub fn list(&self) -> Vec<(SnapshotId, PathBuf)> {
        self.attached().iter().map(|mount| (mount.snapshot, mount.point.clone())).collect()
    }

    /// The caller keeps the snapshot from being deleted until this returns.
    pub fn mount(&self, snapshot: &Snapshot, point: &Path, namespace: Namespace) -> Result<(), MountError> {
        if self.attached().len() >= MAX_SNAPSHOT_MOUNTS {
            return Err(MountError::TooManySnapshotMounts);
        }
        let settings = self.settings.for_snapshot(&snapshot.name);
        let mount =
            || Adapter::mount_snapshot(self.fs.clone(), snapshot.id, &PendingMount::of_snapshot(point, &settings));
        let session = namespace.run(mount).map_err(|source| MountError::Refused { point: point.into(), source })?;
        let fuse = session.as_fd().try_clone_to_owned().map_err(failed_to("watch the mount"))?;
        let device = point::snapshot_at(point).map(|mount| mount.device);
        let device = device.filter(|_| Namespace::own().is_ok_and(|own| own.inode == namespace.inode));
        thread::Builder::new().name("snapshot".into()).spawn(|| session.run()).map_err(failed_to("start serving"))?;
        self.mounts.lock().push(SnapshotMount { snapshot: snapshot.id, point: point.into(), device, fuse });
        Ok(())
    }

    /// For the end of the daemon, which would leave them dead.
    pub fn detach_all(&self) -> Result<(), MountError> {
        let mounts = std::mem::take(&mut *self.attached());
        let on_top = |mount: &&SnapshotMount| {
            let top = mount_table::containing(&mount.point).ok().map(|top| top.device);
            top.is_some() && top == mount.device && connection::is_attached(&mount.fuse)
        };
        let results = mounts.iter().rev().filter(on_top).map(|mount| point::detach(&mount.point, IfBusy::DetachAnyway));
        results.fold(Ok(()), Result::and)
    }
}
