//! The filesystem as a Rust API: inodes, names, extents and attributes on top of a [`Store`].
//!
//! It keeps POSIX's rules about what each call does. Who may make a call is the kernel's to check, except for what
//! only the daemon knows: see [`Fs::admits`].

#![expect(clippy::too_many_arguments, reason = "a part's derived `new` takes each part that it may call")]

mod acl;
mod ahead;
mod allocate;
mod attributes;
mod change;
mod data;
mod defragment;
mod directory;
mod extents;
mod flags;
mod held;
mod holes;
mod inode;
mod keys;
mod names;
mod opens;
mod orphans;
mod paths;
mod pool_path;
mod read;
mod rename;
mod rights;
mod room;
mod scatter;
mod snapshots;
mod xattr;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use derive_new::new;
use parking_lot::Mutex;

pub use ahead::ReadAhead;
pub use allocate::Allocation;
pub use attributes::{CAPABILITIES, Changes};
pub use directory::Entry;
pub use flags::Flags;
pub use inode::{Ino, Inode, Kind, Time};
pub use names::NewNode;
pub use pool_path::PoolPath;
pub use rename::RenameMode;
pub use rights::{Permission, Rights};
pub use scatter::Orderer;
pub use snapshots::folder::{NAMES as SNAPSHOT_FOLDERS, is_fleeting};
pub use snapshots::{
    DiffPlace, Difference, Fate, FileCounts, FileVersion, Kernel, MAX_SNAPSHOTS, Origin, Period, Rescheduled,
    RestoreRun, Schedule, Snapshot, SnapshotError, SnapshotId, Snapshots, Stale, Standing, Tally, Tended, time_name,
};
pub use xattr::XattrMode;

use crate::disk::{Access, DiskSet, Fault, Host};
use crate::stripe::{Allocator, Checkpointer, Committer, Compressor, Owners, Reader, StateLock, Store, Writer, part};
use room::Reclaimer;
use snapshots::{Sweeper, Timekeeper, Veil};

pub const MAX_NAME_BYTES: usize = 255;
/// One pebibyte.
pub const MAX_FILE_BYTES: u64 = 1 << 50;

/// Files as the owners of bytes in stripes.
pub const FILES: Owners = Owners {
    repoint: extents::repoint,
    wish: |table, object| Inode::find(table, Ino(object).live()).ok()??.flags.compression(),
};

/// The outcome of a call on the filesystem.
pub type Result<T, E = FsError> = std::result::Result<T, E>;

/// Why a call on the filesystem failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FsError {
    /// The call is not allowed, for the reason that this errno gives.
    #[error("{}", std::io::Error::from_raw_os_error(*.0))]
    Refused(i32),
    #[error(transparent)]
    Storage(#[from] Fault),
}

impl FsError {
    pub fn errno(self) -> i32 {
        match self {
            FsError::Refused(errno) => errno,
            FsError::Storage(Fault::ReadOnly) => libc::EROFS,
            FsError::Storage(Fault::NoSpace) => libc::ENOSPC,
            FsError::Storage(Fault::NoDescriptors) => libc::ENFILE,
            FsError::Storage(Fault::NoMemory) => libc::ENOMEM,
            FsError::Storage(_) => libc::EIO,
        }
    }
}

fn refuse<T>(errno: i32) -> Result<T> {
    Err(FsError::Refused(errno))
}

/// The calls of a filesystem.
#[derive(new)]
pub struct Fs {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    checkpointer: Arc<Checkpointer>,
    writer: Arc<Writer>,
    reader: Arc<Reader>,
    ahead: Arc<ReadAhead>,
    orderer: Arc<Orderer>,
    reclaimer: Arc<Reclaimer>,
    compressor: Arc<Compressor>,
    sweeper: Arc<Sweeper>,
    timekeeper: Arc<Timekeeper>,
    /// Tells a reused inode number from its first use, which only a crash can undo.
    generation: u32,
    #[new(default)]
    holds: orphans::Holds,
    #[new(default)]
    opens: opens::Opens,
    #[new(default)]
    gate: change::Gate,
    #[new(default)]
    veil: Veil,
    #[new(default)]
    ending: AtomicBool,
    /// Held from checking for room until it is set aside.
    #[new(default)]
    allocating: Mutex<()>,
    /// Counts reads and writes, so that upkeep can tell when to yield.
    #[new(default)]
    activity: AtomicU64,
}

/// What `df` shows.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub used_bytes: u64,
    pub available_bytes: u64,
    pub inodes: u64,
}

impl Fs {
    /// Comes with the parts that need driving from outside.
    pub fn on(store: &Store) -> (Arc<Fs>, Arc<ReadAhead>, Arc<Orderer>) {
        let Store { host, disks, state, suspects, allocator, committer, deleter, checkpointer, .. } = store;
        let Store { writer, prefetcher, reader, relocator, damage, compressor, .. } = store;
        let (ahead, orderer) = (part!(ReadAhead(prefetcher)), part!(Orderer(host, state, allocator, relocator)));
        let reclaimer = part!(Reclaimer(state, allocator, checkpointer, deleter, damage, suspects, relocator));
        let generation = host.random() as u32;
        let fs = part!(Fs(
            disks,
            host,
            state,
            allocator,
            committer,
            checkpointer,
            writer,
            reader,
            ahead,
            orderer,
            reclaimer,
            compressor,
            part!(Sweeper(writer)),
            part!(Timekeeper(host)),
            generation
        ));
        (fs, ahead, orderer)
    }

    pub fn activity(&self) -> u64 {
        self.activity.load(Relaxed)
    }

    /// Returns once every change so far is durable, this caller's or not.
    pub fn sync(&self) -> Result<()> {
        if self.disks.access() == Access::ReadWrite {
            self.committer.commit()?;
        }
        Ok(())
    }

    /// Frees what only deleted snapshots had, until done or `stop` says so. Returns whether there is more.
    pub fn sweep_snapshots(&self, stop: &dyn Fn() -> bool) -> Result<bool> {
        Ok(self.sweeper.sweep(stop)?)
    }

    pub fn usage(&self) -> Result<Usage> {
        let space = self.allocator.space();
        let inodes = inode::Counters::load(&self.state.read().table)?.inodes;
        Ok(Usage { used_bytes: space.used, available_bytes: space.available, inodes })
    }

    fn now(&self) -> Time {
        self.host.wall_clock().into()
    }
}
