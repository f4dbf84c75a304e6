//! What plyfs needs from the world outside it. The simulator replaces all of it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use jiff::tz::TimeZone;

use super::{Domains, Drive, Tenure, Traffic};

/// The machine: its directories, clocks and randomness.
pub trait Host: Send + Sync {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn BackingDir>>;
    /// Time since some fixed moment. It never goes back.
    fn uptime(&self) -> Duration;
    fn wall_clock(&self) -> SystemTime;
    /// The zone of the clock on the wall.
    fn time_zone(&self) -> TimeZone;
    fn random(&self) -> u64;
    /// When false, all work runs on the caller's thread, so that a seed replays it exactly.
    fn threaded(&self) -> bool;
}

/// One open backing directory. Names are relative to it, whatever happens to its path.
pub trait BackingDir: Send + Sync {
    fn site(&self) -> &Site;
    /// Fails with `WouldBlock` while another plyfs process holds that file, or without one the directory.
    /// A writer makes that file if it is absent.
    fn lock(&self, file: Option<&str>, access: Access) -> io::Result<()>;
    /// Lets go of its locks and pins, for good.
    fn unlock(&self);
    /// What keeps off the machines that the lock does not reach. A simulated disk needs none.
    fn tenure(&self) -> Option<&Tenure> {
        None
    }
    /// Its failure domains as they are now, if they can change while it is open, as when LVM moves a volume.
    fn current_domains(&self) -> Option<Domains>;
    /// Whether its path still leads to it.
    fn in_place(&self) -> bool;
    fn room(&self) -> io::Result<Room>;
    /// Urges the filesystem to give back what deleted files took, and says how long that may yet take.
    fn reclaim(&self) -> io::Result<Duration>;
    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn BackingFile>>;
    fn stat(&self, name: &str) -> io::Result<Stat>;
    /// Like `stat`, and if it can, keeps the name cached until it is removed, so that looking again reads nothing.
    fn pin(&self, name: &str) -> io::Result<Stat>;
    fn list(&self, dir: &str) -> io::Result<Vec<String>>;
    fn make_dir(&self, name: &str) -> io::Result<()>;
    fn remove_dir(&self, name: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Makes the directory's entries durable.
    fn sync_dir(&self, name: &str) -> io::Result<()>;
    fn traffic(&self) -> Traffic {
        Traffic::default()
    }
}

/// Offsets, lengths and addresses are multiples of [`super::SECTOR_BYTES`].
pub trait BackingFile: Send + Sync {
    /// Reads from the device, not from a cache. The count is short only at the end of the file.
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<usize>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    /// Takes room for the first `len` bytes, perhaps without changing the file's length.
    fn allocate(&self, len: u64) -> io::Result<()>;
    /// Says how long a new file will be, so that it may be laid out in one piece. Only a hint.
    fn expect_len(&self, _len: u64) {}
    /// Makes the contents and the length durable, but not the name.
    fn sync(&self) -> io::Result<()>;
}

/// How a backing file is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Read,
    /// The file must exist, so that its loss is noticed.
    Write,
    /// Makes the file, or empties it.
    Create,
}

/// Whether a pool may write to its disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadOnly,
    ReadWrite,
}

/// Where a directory was when it was opened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Site {
    /// Absolute, without symbolic links.
    pub path: PathBuf,
    pub device: u64,
    pub inode: u64,
    /// The root of the filesystem that holds it.
    pub mount_point: PathBuf,
    /// What is mounted there, for people to read.
    pub source: String,
    /// The same for all that shares its free space, as subvolumes do.
    pub filesystem: u64,
    pub domains: Domains,
    /// The drive beneath it, such as `/dev/sdb`, if there is just one.
    pub node: Option<String>,
    /// How many names lead to it from the top of its filesystem, whatever a bind mount shows.
    pub depth: u16,
    pub drive: Drive,
}

/// A filesystem's size, and what is free of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Room {
    pub size_bytes: u64,
    pub free_bytes: u64,
    /// `None` if the filesystem has no such limit.
    pub free_inodes: Option<u64>,
    /// What was written shows in `free_bytes` only when the filesystem's transaction ends.
    pub is_late: bool,
}

/// What plyfs needs to know of a backing file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub is_dir: bool,
    pub len: u64,
    pub allocated_bytes: u64,
    pub modified: Duration,
}
