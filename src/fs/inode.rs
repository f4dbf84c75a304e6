//! Inodes.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::keys::{self, Part};
use super::snapshots::folder;
use super::snapshots::versions::View;
use super::{Flags, FsError, MAX_FILE_BYTES, Result, Snapshot, SnapshotId, refuse};
use crate::disk::{Fault, trailing};
use crate::meta::Table;

const NANOS_IN_SECOND: u32 = 1_000_000_000;
/// Far beyond any real count, and far enough from overflow to add to.
const MAX_COUNTER: u64 = 1 << 62;

const NUMBER_BITS: u32 = 40;

/// Never reused for another file once committed. Above its number it has the snapshot in which it is seen, if any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ino(pub u64);

/// The type of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// A moment, counted from 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Time {
    /// Since 1970, and negative before.
    pub seconds: i64,
    pub nanos: u32,
}

/// A file's attributes, as they are stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    pub kind: Kind,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub generation: u32,
    /// Of a device node.
    pub device: u32,
    /// Bytes of a file or a link's target; entries of a directory.
    pub size: u64,
    /// The size less the holes.
    pub stored_bytes: u64,
    /// A directory's cookie for its next entry.
    pub next_cookie: u64,
    /// The length of the list of extended attributes' names. Zero saves looking for one.
    pub xattr_name_bytes: u32,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
    #[serde(deserialize_with = "trailing")]
    pub flags: Flags,
    /// Room set aside for bytes that are yet to be written.
    #[serde(deserialize_with = "trailing")]
    pub held_bytes: u64,
}

/// How many inodes there are, and the last number given out.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counters {
    pub last_ino: u64,
    pub inodes: u64,
}

impl Ino {
    pub const ROOT: Ino = Ino(1);
    pub const LAST: Ino = Ino((1 << NUMBER_BITS) - 1);
    /// The folder that shows the snapshots.
    pub const SNAPSHOTS: Ino = Ino((SnapshotId::END.0 as u64) << NUMBER_BITS);

    pub fn snapshot(self) -> Option<SnapshotId> {
        (self > Ino::LAST).then(|| SnapshotId((self.0 >> NUMBER_BITS) as u32).min(SnapshotId::END))
    }

    pub fn allow_changes(self) -> Result<()> {
        if self.snapshot().is_some() { refuse(libc::EROFS) } else { Ok(()) }
    }

    pub fn live(self) -> Ino {
        Ino(self.0 & Ino::LAST.0)
    }

    pub fn seen_in(self, snapshot: Option<SnapshotId>) -> Ino {
        Ino(self.live().0 | u64::from(snapshot.unwrap_or_default().0) << NUMBER_BITS)
    }
}

impl Inode {
    pub(super) fn find(table: &Table, ino: Ino) -> Result<Option<Inode>> {
        if ino == Ino::SNAPSHOTS {
            return folder::inode(table).map(Some);
        } else if let Some(id) = ino.snapshot()
            && Snapshot::load(table, id)?.is_none_or(|snapshot| snapshot.last_ino < ino.live())
        {
            return Ok(None);
        }
        match View::of(table, ino).get::<Inode>(&keys::part(ino.live(), Part::Inode), "inode")? {
            Some(inode) if !inode.is_sound() => Err(Fault::Malformed("inode").into()),
            Some(inode) if ino.snapshot().is_some() => Ok(Some(Inode { held_bytes: 0, ..inode })),
            found => Ok(found),
        }
    }

    pub(super) fn read(table: &Table, ino: Ino) -> Result<Inode> {
        Inode::find(table, ino)?.ok_or(FsError::Refused(libc::ESTALE))
    }

    /// For a change. Every change loads its inodes first, so none reaches a snapshot.
    pub(super) fn load(table: &Table, ino: Ino) -> Result<Inode> {
        ino.allow_changes().and_then(|()| Inode::read(table, ino))
    }

    pub(super) fn save(&self, table: &mut Table, ino: Ino) {
        table.put(keys::part(ino, Part::Inode), self);
    }

    fn is_sound(&self) -> bool {
        let times = [self.accessed, self.modified, self.changed, self.born];
        self.size.max(self.stored_bytes).max(self.held_bytes) <= MAX_FILE_BYTES
            && self.next_cookie < MAX_COUNTER
            && self.permissions <= 0o7777
            && times.iter().all(Time::is_sound)
    }

    pub fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    pub(super) fn touch(&mut self, now: Time) {
        (self.modified, self.changed) = (now, now);
    }
}

impl Time {
    pub(super) fn is_sound(&self) -> bool {
        self.nanos < NANOS_IN_SECOND
    }
}

impl Counters {
    pub fn load(table: &Table) -> Result<Counters> {
        let counters: Counters = table.get(&keys::counters(), "inode count")?.unwrap_or_default();
        match counters.last_ino.max(counters.inodes) <= Ino::LAST.0 {
            true => Ok(counters),
            false => Err(Fault::Malformed("inode count").into()),
        }
    }

    /// Counts one more inode: a new one, or else a deleted one that comes back.
    pub fn add(table: &mut Table, deleted: Option<Ino>) -> Result<Ino> {
        let Counters { last_ino, inodes } = Counters::load(table)?;
        let ino = deleted.unwrap_or(Ino(last_ino + 1));
        Counters { last_ino: last_ino.max(ino.0), inodes: inodes + 1 }.save(table);
        if ino > Ino::LAST { refuse(libc::ENOSPC) } else { Ok(ino) }
    }

    pub fn save(&self, table: &mut Table) {
        table.put(keys::counters(), self);
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let second = i128::from(NANOS_IN_SECOND);
        Time { seconds: nanos.div_euclid(second) as i64, nanos: nanos.rem_euclid(second) as u32 }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second = if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        second.and_then(|second| second.checked_add(Duration::from_nanos(time.nanos.into()))).unwrap_or(UNIX_EPOCH)
    }
}
