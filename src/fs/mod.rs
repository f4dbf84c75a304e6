//! The filesystem as a Rust API: inodes, names, extents and attributes on top of a [`Store`].
//!
//! It keeps POSIX's rules about what each call does. Who may make a call is the kernel's to check.

mod acl;
mod allocate;
mod attributes;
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
mod orphans;
mod paths;
mod read;
mod relocate;
mod rename;
mod xattr;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

pub use allocate::Allocation;
pub use attributes::{CAPABILITIES, Changes};
pub use directory::Entry;
pub use flags::Flags;
pub use inode::{Ino, Inode, Kind, Time};
pub use names::NewNode;
pub use rename::RenameMode;
pub use xattr::XattrMode;

use crate::disk::{Access, Fault};
use crate::stripe::Store;

pub const MAX_NAME_BYTES: usize = 255;
/// One pebibyte.
pub const MAX_FILE_BYTES: u64 = 1 << 50;

pub type Result<T> = std::result::Result<T, FsError>;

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

pub struct Fs {
    pub store: Arc<Store>,
    /// Tells a reused inode number from its first use, which only a crash can undo.
    generation: u32,
    holds: orphans::Holds,
    ending: AtomicBool,
    readers: Mutex<read::Readers>,
    /// Held from checking for room until it is set aside.
    allocating: Mutex<()>,
    /// Held by a writer that cleans to make room for itself.
    cleaning: Mutex<()>,
    /// Held while live data is copied out of stripes.
    moving: Mutex<()>,
}

/// What `df` shows.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub used_bytes: u64,
    pub available_bytes: u64,
    pub inodes: u64,
}

impl Fs {
    pub fn new(store: Arc<Store>) -> Fs {
        let generation = store.disks.host.random() as u32;
        Fs {
            store,
            generation,
            holds: orphans::Holds::default(),
            ending: AtomicBool::new(false),
            readers: Mutex::default(),
            allocating: Mutex::default(),
            cleaning: Mutex::default(),
            moving: Mutex::default(),
        }
    }

    /// Returns once every change so far is durable, this caller's or not.
    pub fn sync(&self) -> Result<()> {
        if self.store.disks.access() == Access::ReadWrite {
            self.store.commit()?;
        }
        Ok(())
    }

    pub fn usage(&self) -> Result<Usage> {
        let space = self.store.space();
        let inodes = inode::Counters::load(&self.store.state().table)?.inodes;
        Ok(Usage { used_bytes: space.used, available_bytes: space.available, inodes })
    }

    fn now(&self) -> Time {
        self.store.disks.host.wall_clock().into()
    }
}
