//! Snapshots: the whole filesystem at one instant.
//!
//! Taking one only adds it to a list. From then on, what a change replaces is set aside if a snapshot has it.

pub(super) mod catalog;
mod compare;
mod diff;
mod error;
pub(super) mod folder;
pub(super) mod index;
mod measure;
mod nameless;
pub(super) mod old_extents;
mod restore;
mod revert;
mod schedule;
mod stale;
mod sweep;
mod timetable;
pub(super) mod versions;

use std::sync::Arc;

use derive_new::new;
use parking_lot::{Mutex, MutexGuard};

pub use catalog::{Snapshot, SnapshotId};
pub use diff::{DiffPlace, Difference, Fate};
pub use error::SnapshotError;
pub use schedule::{Schedule, time_name};
pub use stale::Stale;
pub(super) use sweep::Sweeper;

use super::inode::Counters;
use super::{Entry, Fs, Ino, Kind, MAX_NAME_BYTES};
use crate::disk::Fault;
use crate::meta::Table;
use crate::stripe::{StateLock, Txn, Writer};
use catalog::{Head, Horizon, Section};
use timetable::Timetable;

pub const MAX_SNAPSHOTS: usize = 10_000;
const MAX_PATH_BYTES: usize = 4096;

type Result<T> = std::result::Result<T, SnapshotError>;

/// What all snapshots come to.
#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    pub count: u32,
    /// The bytes that no live file has.
    pub held_bytes: u64,
    /// Deleted ones are still being cleared away.
    pub is_freeing: bool,
    /// `None` if real entries have all its names.
    pub folder: Option<&'static str>,
    pub schedule: Schedule,
}

fn check_name(name: &[u8]) -> Result<()> {
    Err(SnapshotError::BadName(match name {
        b"" => "be empty",
        b"." | b".." => "be . or ..",
        _ if name.len() > MAX_NAME_BYTES => "be over 255 bytes long",
        _ if name.contains(&b'/') => "have a slash",
        _ if name.contains(&0) => "have a zero byte",
        _ => return Ok(()),
    }))
}

fn find(table: &Table, name: &[u8]) -> Result<Snapshot> {
    check_name(name)?;
    Snapshot::named(table, name)?.ok_or_else(|| SnapshotError::Unknown(name.to_vec()))
}

/// The snapshot's entries from its root down to a path, if the live tree has room for them.
fn way_to(table: &Table, snapshot: &Snapshot, path: &[u8]) -> Result<Vec<Entry>> {
    let names: Vec<_> = path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect();
    if path.len() > MAX_PATH_BYTES || names.iter().any(|name| name.len() > MAX_NAME_BYTES) {
        return Err(SnapshotError::BadPath("be that long"));
    } else if names.contains(&&b".."[..]) {
        return Err(SnapshotError::BadPath("have .. in it"));
    } else if names.is_empty() && path != b"/" {
        return Err(SnapshotError::BadPath("be empty"));
    }
    let (mut way, mut old, mut live) = (Vec::new(), snapshot.root(), Some(Ino::ROOT));
    for (index, name) in names.iter().enumerate() {
        let so_far = || names[..=index].iter().flat_map(|name| [b"/", *name]).flatten().copied().collect();
        let entry = Entry::find(table, old, name)?.ok_or_else(|| SnapshotError::NoSuchPath(so_far()))?;
        let present = live.map(|dir| Entry::find(table, dir, name)).transpose()?.flatten();
        if index + 1 < names.len()
            && entry.kind == Kind::Directory
            && present.iter().any(|it| it.kind != Kind::Directory)
        {
            return Err(SnapshotError::InTheWay(so_far()));
        }
        (old, live) = (entry.ino, present.map(|present| present.ino));
        way.push(entry);
    }
    Ok(way)
}

/// Takes, deletes, compares and restores snapshots.
#[derive(new)]
pub struct Snapshots {
    state: Arc<StateLock>,
    writer: Arc<Writer>,
    fs: Arc<Fs>,
    /// Held while the list changes, and for all of a restore.
    #[new(default)]
    turn: Mutex<()>,
    /// The timetable at some version of the state, and whether anything had changed since its last snapshot.
    #[new(default)]
    seen: Mutex<Option<(u64, Timetable, bool)>>,
}

impl Snapshots {
    /// Returns once it is durable. Without a name it is named for the time.
    pub fn take(&self, name: Option<&[u8]>) -> Result<Snapshot> {
        name.map(check_name).transpose()?;
        let _turn = self.turn.lock();
        self.fs.reserve_for_history()?;
        let snapshot = self.writer.change(|txn| self.add(txn, name, "", false))?;
        self.fs.sync()?;
        Ok(snapshot)
    }

    fn seconds(&self) -> u64 {
        self.fs.now().seconds.try_into().unwrap_or(0)
    }

    fn add(&self, txn: &mut Txn, name: Option<&[u8]>, prefix: &str, is_scheduled: bool) -> Result<Snapshot> {
        let (head, created) = (Head::load(txn.table)?, self.seconds());
        if head.count as usize >= MAX_SNAPSHOTS {
            return Err(SnapshotError::TooMany);
        } else if head.last_id.next() == SnapshotId::END {
            return Err(SnapshotError::NoMoreIds);
        }
        let (id, last_ino) = (head.last_id.next(), Ino(Counters::load(txn.table)?.last_ino));
        let by_time = format!("{prefix}{}", time_name(created));
        let name = match name {
            Some(name) => name.to_vec(),
            None if Snapshot::named(txn.table, by_time.as_bytes())?.is_none() => by_time.into(),
            None => format!("{by_time}-{}", id.0).into(),
        };
        if Snapshot::named(txn.table, &name)?.is_some() {
            return Err(SnapshotError::Taken(name));
        }
        let snapshot = Snapshot { id, name, created, last_ino, is_scheduled };
        snapshot.insert(txn, self.fs.now())?;
        Ok(snapshot)
    }

    /// All of them or none. Their room comes back later.
    pub fn delete(&self, names: &[&[u8]]) -> Result<()> {
        let _turn = self.turn.lock();
        self.writer.change(|txn| {
            let mut doomed = names.iter().map(|name| find(txn.table, name)).collect::<Result<Vec<_>>>()?;
            doomed.sort_by_key(|snapshot| snapshot.id);
            doomed.dedup();
            self.remove(txn, &doomed)
        })?;
        Ok(self.fs.sync()?)
    }

    fn remove(&self, txn: &mut Txn, doomed: &[Snapshot]) -> Result<()> {
        // An unfinished restore may count on one of them.
        forget_restore(txn.table)?;
        doomed.iter().try_for_each(|snapshot| snapshot.remove(txn, self.fs.now()))?;
        self.fs.sweeper.note_deleted();
        Ok(())
    }

    /// No restore runs while this is held.
    pub fn hold_off(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    pub fn named(&self, name: &[u8]) -> Result<Snapshot> {
        find(&self.state.read().table, name)
    }

    /// Oldest first.
    pub fn list(&self) -> Result<Vec<Snapshot>> {
        Ok(Snapshot::list(&self.state.read().table, SnapshotId(0), MAX_SNAPSHOTS)?)
    }

    /// What deleting it, and no other, would free.
    pub fn unique_bytes(&self, snapshot: &Snapshot) -> Result<u64> {
        Ok(measure::unique_bytes(&self.state, snapshot.id)?)
    }

    pub fn summary(&self) -> Result<Summary> {
        let state = self.state.read();
        let table = &state.table;
        let (head, schedule) = (Head::load(table)?, Timetable::load(table)?.schedule);
        Ok(Summary {
            count: head.count,
            held_bytes: state.counts.retained_bytes,
            is_freeing: !table.keys(&catalog::key(Section::Deleted), 1)?.is_empty(),
            folder: if head.last_id.0 > 0 { folder::name(table)? } else { None },
            schedule,
        })
    }

    /// Without `to` it compares with the present. Returns where to go on, unless that was all.
    pub fn diff(
        &self,
        (from, to): (&[u8], Option<&[u8]>),
        place: Option<DiffPlace>,
    ) -> Result<(Vec<Difference>, Option<DiffPlace>)> {
        let _nothing_deleted = self.turn.lock();
        let (from, to) = (self.named(from)?, to.map(|name| self.named(name)).transpose()?);
        let diff = diff::Diff { state: &self.state, from: &from, to: to.as_ref() };
        Ok(diff.next(place.unwrap_or(DiffPlace::Old(Vec::new())))?)
    }

    /// Returns the snapshot of what was there before, once all is durable and `tell` has heard of all that changed.
    pub fn restore(&self, name: &[u8], path: &[u8], tell: &dyn Fn(Stale)) -> Result<Snapshot> {
        let _turn = self.turn.lock();
        self.fs.reserve_for_history()?;
        let gate = self.fs.gate.close();
        let (snapshot, way, before) = self.writer.change(|txn| {
            let snapshot = find(txn.table, name)?;
            let way = way_to(txn.table, &snapshot, path)?;
            txn.table.put_blob(&catalog::key(Section::Restore), &crate::disk::encode(&(snapshot.id, path)))?;
            Result::Ok((snapshot, way, self.add(txn, None, "before-restore-", false)?))
        })?;
        let restored = self.finish(&snapshot, &way);
        tell(Stale::Coming);
        drop(gate);
        let told = stale::tell_since(&self.fs, &before, tell);
        match restored.and(told).and_then(|()| self.fs.sync()) {
            Ok(()) => Ok(before),
            Err(cause) if cause == Fault::NoSpace.into() => Err(SnapshotError::NoRoomToFinish { before: before.name }),
            Err(cause) => Err(SnapshotError::Unfinished { cause, before: before.name }),
        }
    }

    fn finish(&self, snapshot: &Snapshot, way: &[Entry]) -> super::Result<()> {
        restore::Restore::run(&self.fs, snapshot, way)?;
        Ok(self.writer.change(|txn| forget_restore(txn.table))?)
    }

    /// The snapshot and the path of a restore that was cut short, if nothing has changed since.
    pub fn unfinished_restore(&self) -> Result<Option<(Snapshot, Vec<u8>)>> {
        let state = self.state.read();
        let note =
            Horizon::of(&state.counts).map(|_| state.table.blob(&catalog::key(Section::Restore), 2 * MAX_PATH_BYTES));
        let Some(note) = note.transpose()?.filter(|note| !note.is_empty()) else { return Ok(None) };
        let (id, path) = crate::disk::decode(&note, "restore")?;
        Ok(Snapshot::load(&state.table, id)?.map(|snapshot| (snapshot, path)))
    }

    /// For the start of a mount, before anyone has seen a file.
    pub fn finish_restore(&self, snapshot: &Snapshot, path: &[u8]) -> Result<()> {
        let way = way_to(&self.state.read().table, snapshot, path)?;
        self.finish(snapshot, &way)?;
        Ok(self.fs.sync()?)
    }
}

/// A restore must not be finished once anything else has changed.
pub(super) fn forget_restore(table: &mut Table) -> std::result::Result<(), Fault> {
    table.delete_blob(&catalog::key(Section::Restore))
}
