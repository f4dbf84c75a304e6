//! Backing directories: their files, labels, queues and health, and which of them make up the pool.
//!
//! Nothing here knows about stripes or trees. All I/O passes through the [`BackingDir`] trait on a
//! [`Disk`]'s own workers, so a disk that hangs holds up nobody who chooses not to wait for it.

mod backend;
mod batch;
mod blame;
pub mod buffer;
pub mod choose;
mod claim;
mod clock;
mod crowding;
mod domain;
mod drive;
pub mod examine;
mod files;
mod flaws;
mod gauge;
mod health;
pub mod label;
mod label_files;
mod lock;
mod lookout;
mod pace;
mod pins;
mod posix;
mod queue;
pub mod quorum;
pub mod reserve;
mod rounds;
mod sectors;
mod set;
mod tenure;
mod traffic;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use backend::{Access, BackingDir, BackingFile, Host, Mode, Room, Site, Stat};
pub use batch::Batch;
pub use blame::{Blame, is_full};
pub use buffer::Buffer;
pub use claim::{Claim, SILENCE};
pub use crowding::{Crowding, number_clusters};
pub use domain::{Domain, Domains};
pub use drive::{Drive, Smart};
pub use files::{DiskFiles, JOURNALS, TREE, TRIAL, parse_folder_name};
pub use health::{Disk, Health};
pub use lookout::is_telling;
pub use posix::Machine;
pub use queue::{Priority, note_progress};
pub use reserve::Need;
pub use sectors::{Effort, Misses};
pub use set::{Authority, DiskSet};
pub use tenure::{Ousted, Tenure};
pub use traffic::{Calls, Traffic};

/// The unit of disk I/O: every offset, length and buffer address is a multiple of it.
pub const SECTOR_BYTES: usize = 4096;

/// Drawn at random when the pool is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PoolId(pub u64);

/// Never reused within a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DiskId(pub u16);

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl fmt::Display for DiskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Why storage could not do what it was asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("the pool is open read-only; mount it without `--read-only` to change it")]
    ReadOnly,
    #[error("the pool has been closed; mount it again")]
    Closed,
    #[error("too few disks take writes; bring them back, and the pool goes on by itself")]
    TooFewDisks,
    #[error("the disks are full; delete files or add a disk")]
    NoSpace,
    #[error("part of the metadata is unreadable on every copy; bring back any missing disks")]
    MetadataUnreadable,
    #[error(
        "a record of the journal is unreadable on every copy; bring back any missing disks, or save the state before it with `plyfs extract --accept-stale` and make a new pool"
    )]
    JournalBroken,
    #[error("the metadata holds an impossible {0}; copy the files out with `plyfs extract`")]
    Malformed(&'static str),
    #[error("too many disks lack this data; bring them back, or restore the file from a backup")]
    DataLost,
    #[error("a compressed part of this file does not decompress; restore it from a snapshot or a backup")]
    BadRun,
    #[error("plyfs has run out of file descriptors; raise its limit (`ulimit -n`, `LimitNOFILE=`) or `fs.file-max`")]
    NoDescriptors,
    #[error("the machine has run out of memory; free some, or raise the limit on plyfs")]
    NoMemory,
    #[error(
        "permission to open files on the disks is denied; run plyfs as root, or give them back to their owner with `chown -R`"
    )]
    Denied,
    #[error("one call changed more metadata than a transaction can hold; make the change in smaller steps")]
    TooLarge,
    #[error("the pool has as many snapshots as it can; delete some")]
    TooManySnapshots,
}

/// What a check of one disk found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub checked_bytes: u64,
    /// Bad or absent, but to be had from other disks: rewritten by a scrub, only counted by `check`.
    pub mended_bytes: u64,
    pub lost_bytes: u64,
}

impl Tally {
    pub fn add(&mut self, other: &Tally) {
        self.checked_bytes = self.checked_bytes.saturating_add(other.checked_bytes);
        self.mended_bytes = self.mended_bytes.saturating_add(other.mended_bytes);
        self.lost_bytes = self.lost_bytes.saturating_add(other.lost_bytes);
    }
}

/// The one checksum of the format. The seed ties the bytes to the place where they belong.
pub fn checksum(seed: u64, bytes: &[u8]) -> u64 {
    twox_hash::XxHash3_64::oneshot_with_seed(seed, bytes)
}

/// The little-endian number that starts at `at`. The caller has checked the length.
pub fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|i| bytes[at + i]))
}

/// Encodes one of the format's structures.
pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(96)).expect("plain data always encodes")
}

/// Decodes one of the format's structures; `what` names it in the error.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8], what: &'static str) -> Result<T, Fault> {
    postcard::from_bytes(bytes).map_err(|_| Fault::Malformed(what))
}

/// For a field that format 1 lacks: a value may end before it.
pub fn trailing<'de, D: serde::Deserializer<'de>, T: Deserialize<'de> + Default>(from: D) -> Result<T, D::Error> {
    Ok(T::deserialize(from).unwrap_or_default())
}

impl Fault {
    /// Whether it comes from one page or value of the metadata, so that work on others can go on.
    pub fn is_of_one_record(self) -> bool {
        matches!(self, Fault::MetadataUnreadable | Fault::Malformed(_))
    }
}
