//! A pool as a mounted filesystem: the FUSE adapter, the daemon around it, and the channel over
//! which commands reach that daemon.

mod adapter;
mod alerts;
mod backlog;
mod child;
pub mod connection;
pub mod control;
pub mod daemon;
mod delivery;
mod hook;
mod kernel_mount;
pub mod last_flush;
pub mod launch;
mod log;
pub mod namespace;
mod outbox;
pub mod point;
mod program;
pub mod remount;
mod responder;
pub mod served;
pub mod settings;
mod smart;
pub mod snapshots;
mod socket;
mod stop_mark;
mod sync;
pub mod takeover;
mod utab;

use std::io;
use std::path::PathBuf;

use crate::fs::SnapshotError;
use crate::pool::PoolError;
use crate::text::{quote, show};

/// Why a pool could not be mounted, found or unmounted, and what to do about it.
#[derive(Debug, thiserror::Error)]
pub enum MountError {
    #[error(transparent)]
    Pool(#[from] PoolError),
    #[error(transparent)]
    Snapshot(#[from] SnapshotError),
    #[error(transparent)]
    Control(#[from] control::ControlError),
    #[error("cannot use {} as the mount point: {source}; name an existing directory", show(.path))]
    BadPoint { path: PathBuf, source: io::Error },
    #[error(
        "the mount point {} is inside the disk {}; choose a mount point outside every disk",
        show(.point), show(.disk)
    )]
    PointInsideDisk { point: PathBuf, disk: PathBuf },
    #[error(
        "{} cannot be both a disk and the mount point; name a directory outside every disk as MNT",
        show(.point)
    )]
    PointIsDisk { point: PathBuf },
    #[error(
        "the disk {} is inside the mount point {}; keep every disk outside it",
        show(.disk), show(.point)
    )]
    DiskInsidePoint { point: PathBuf, disk: PathBuf },
    #[error("a pool is already mounted at {0}; `plyfs unmount {0}` frees it", quote(&show(.point)))]
    PointTaken { point: PathBuf },
    #[error("this pool is already mounted at {0}; use it there, or run `plyfs unmount {0}`", quote(&show(.point)))]
    AlreadyMounted { point: PathBuf },
    #[error(
        "this pool was unmounted, but process {pid} still serves files that are open or mounted \
         in a container; close them, or end it safely with `kill {pid}`"
    )]
    StillOpen { pid: i32 },
    #[error("{} is not in a mounted pool; `findmnt -t fuse.plyfs,fuseblk.plyfs` lists them", show(.path))]
    NotAPool { path: PathBuf },
    #[error(
        "/dev/fuse does not exist, so nothing can be mounted; run `modprobe fuse`, or give the \
         container the device (`plyfs extract` copies files out without it)"
    )]
    NoFuse,
    #[error("cannot open /dev/fuse: {0}; mount as root, or make it usable with `chmod 666 /dev/fuse`")]
    FuseDenied(io::Error),
    #[error(
        "cannot mount at {}: {} (other users than root need fusermount3, from the package fuse3, \
         and write access to the mount point)",
        show(.point), .source.to_string().trim_end()
    )]
    Refused { point: PathBuf, source: io::Error },
    #[error(
        "{0} is busy and stays mounted; close the files and leave the directories in it \
         (`fuser -vm {0}` lists who has them)",
        quote(&show(.point))
    )]
    Busy { point: PathBuf },
    #[error(
        "{0} is busy and stays writable; close the files that are open for writing or were deleted \
         while open (`fuser -vm {0}` lists who has them)",
        quote(&show(.point))
    )]
    OpenForWriting { point: PathBuf },
    #[error(
        "the restore would remove or replace {0}, where another filesystem is mounted, so nothing was changed; run \
         `umount {0}` first",
        quote(&show(.point))
    )]
    MountInTheWay { point: PathBuf },
    #[error("a pool has at most {} snapshots mounted at once; unmount one first", snapshots::MAX_SNAPSHOT_MOUNTS)]
    TooManySnapshotMounts,
    #[error("the kernel is still handing stores into mapped files over to {}; try again", show(.point))]
    StillWritingBack { point: PathBuf },
    #[error(
        "cannot enter the mount namespace {}: {source}; as root, name a process or its /proc/PID/ns/mnt",
        show(.path)
    )]
    BadNamespace { path: PathBuf, source: io::Error },
    #[error("cannot {action}: {source}")]
    System { action: &'static str, source: io::Error },
}

/// For `map_err`: says what was being attempted.
fn failed_to<E: Into<io::Error>>(action: &'static str) -> impl FnOnce(E) -> MountError {
    move |source| MountError::System { action, source: source.into() }
}
