//! Snapshots: the whole filesystem at one instant.
//!
//! Taking one only adds it to a list. From then on, what a change replaces is set aside if a snapshot has it.

mod access;
pub(super) mod catalog;
mod compare;
mod diff;
mod error;
mod file_versions;
pub(super) mod folder;
pub(super) mod index;
mod leap;
mod measure;
mod nameless;
pub(super) mod old_extents;
pub(super) mod old_listings;
mod restore;
mod schedule;
mod sweep;
pub(super) mod versions;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use derive_new::new;
use parking_lot::{Mutex, MutexGuard};

pub use catalog::{Origin, Snapshot, SnapshotId, time_name};
pub use diff::{DiffPlace, Difference, Fate};
pub use error::SnapshotError;
pub use file_versions::FileVersion;
pub(super) use restore::Veil;
pub use restore::{FileCounts, Stale, Tally, Unfinished};
pub use schedule::{Period, Rescheduled, Schedule};
pub(super) use schedule::{Source, Timekeeper};
pub(super) use sweep::Sweeper;

use super::{Fs, MAX_NAME_BYTES};
use crate::meta::Table;
use crate::stripe::{StateLock, Txn, Writer};
use catalog::{Head, Section};
use schedule::{Agenda, Expirer, Timetable};

pub const MAX_SNAPSHOTS: usize = 10_000;
/// How long a measurement waits for deleted files to be cleared away.
const SETTLING: Duration = Duration::from_secs(2);

type Result<T> = std::result::Result<T, SnapshotError>;

/// A restore that is ready to run. It reports what it has changed to the function that it is given.
pub type RestoreRun<'a> = dyn FnMut(&dyn Fn(Stale)) + 'a;

/// What snapshots need from the kernel's side of a mount. A pool that is not mounted has none.
pub trait Kernel: Send + Sync {
    /// Has the kernel pass on the stores that programs have made into mappings.
    fn fetch_stores(&self) -> Result<()>;
    /// Runs a restore once, and has the kernel forget what it changed.
    fn across_restore(&self, restore: &mut RestoreRun);
    /// The snapshots that have a mount of their own, with its place.
    fn mounted_snapshots(&self) -> Vec<(SnapshotId, PathBuf)>;
    /// The names of the snapshots in which a process has its working directory, or of which there is a bind mount.
    fn entered_snapshots(&self) -> BTreeSet<Vec<u8>>;
}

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

/// A snapshot with all that decides how long it stays.
#[derive(Clone, Debug)]
pub struct Standing {
    pub snapshot: Snapshot,
    pub is_held: bool,
    /// The kinds of period for which the schedule keeps it.
    pub kept_for: Vec<Period>,
    /// When it is deleted unless it is in use then, if that is settled.
    pub expires: Option<u64>,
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

/// Oldest first, and each once.
fn find_all(table: &Table, names: &[&[u8]]) -> Result<Vec<Snapshot>> {
    let mut found = names.iter().map(|name| find(table, name)).collect::<Result<Vec<_>>>()?;
    found.sort_by_key(|snapshot| snapshot.id);
    found.dedup();
    Ok(found)
}

/// Takes, deletes, compares and restores snapshots.
#[derive(new)]
pub struct Snapshots {
    state: Arc<StateLock>,
    writer: Arc<Writer>,
    fs: Arc<Fs>,
    #[new(default)]
    kernel: OnceLock<Arc<dyn Kernel>>,
    /// Held while snapshots are deleted or held, and for all of a restore.
    #[new(default)]
    turn: Mutex<()>,
    #[new(default)]
    agenda: Mutex<Arc<Agenda>>,
    #[new(default)]
    expirer: Mutex<Expirer>,
    #[new(default)]
    unfinished: Mutex<Option<Unfinished>>,
    /// The uptime at which an unfinished restore is tried again.
    #[new(default)]
    next_attempt: Mutex<Duration>,
}

/// What [`Snapshots::tend`] has done that the owner should be told of.
pub enum Tended {
    Nothing,
    FinishedRestore(Unfinished),
    /// Snapshots have expired, among them these from before a restore.
    ExpiredUndo(Vec<Snapshot>),
    /// The pool was short of space, so this snapshot was deleted sooner than it would have been.
    ExpiredForSpace(Snapshot),
}

impl Snapshots {
    /// Call it before the mount serves its first request.
    pub fn attach(&self, kernel: Arc<dyn Kernel>) {
        let _no_restore = self.turn.lock();
        self.kernel.get_or_init(|| kernel);
    }

    fn fetch_stores(&self) -> Result<()> {
        // The kernel drops a page whose write-back is refused.
        self.fs.disks.writable()?;
        self.kernel.get().map_or(Ok(()), |kernel| kernel.fetch_stores())
    }

    pub fn mounts(&self) -> Vec<(SnapshotId, PathBuf)> {
        self.kernel.get().map(|kernel| kernel.mounted_snapshots()).unwrap_or_default()
    }

    /// For work that may take a snapshot. An unfinished restore comes first, since nothing may capture half of it.
    fn take_turn(&self) -> Result<MutexGuard<'_, ()>> {
        let turn = self.turn.lock();
        self.resume_restore().map(|()| turn)
    }

    /// No restore runs while this is held, and no snapshot is deleted.
    pub fn hold_off(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    /// Does what is due without a command: it resumes a restore, takes a scheduled snapshot and deletes expired ones.
    pub fn tend(&self) -> Result<Tended> {
        let Some(_turn) = self.turn.try_lock() else { return Ok(Tended::Nothing) };
        if let Some(restore) = self.unfinished_restore() {
            // The status shows why a restore stands still.
            let is_finished = self.is_restore_due() && self.resume_restore().is_ok();
            return Ok(if is_finished { Tended::FinishedRestore(restore) } else { Tended::Nothing });
        }
        let taken = self.take_scheduled();
        let expired = self.expire()?;
        taken.map(|()| expired)
    }

    /// Returns once it is durable. Without a name it is named for the time.
    pub fn take(&self, name: Option<&[u8]>) -> Result<Snapshot> {
        name.map(check_name).transpose()?;
        let _turn = self.take_turn()?;
        self.fetch_stores()?;
        self.fs.reserve_for_history()?;
        let snapshot = self.writer.change(|txn| {
            self.fs.timekeeper.note_edit();
            Snapshot::add(txn, name, self.fs.timekeeper.now(), None, self.fs.now())
        })?;
        self.fs.sync()?;
        Ok(snapshot)
    }

    /// All of them or none. Their room comes back later.
    pub fn delete(&self, names: &[&[u8]]) -> Result<()> {
        let _turn = self.turn.lock();
        let doomed = self.deletable(names)?;
        self.writer.change(|txn| self.remove(txn, &doomed))?;
        Ok(self.fs.sync()?)
    }

    /// Says what [`Snapshots::delete`] would free, or why it would refuse.
    pub fn preview_delete(&self, names: &[&[u8]]) -> Result<u64> {
        let _turn = self.turn.lock();
        let doomed: Vec<_> = self.deletable(names)?.iter().map(|snapshot| snapshot.id).collect();
        self.settle_deletions();
        Ok(measure::freed_bytes(&self.state, &doomed)?)
    }

    /// A deleted file's bytes count for the snapshots only once its inode is gone. Call this before measuring them.
    pub fn settle_deletions(&self) {
        let deadline = self.fs.host.uptime() + SETTLING;
        // On a pool that takes no changes, the figures stay as they are.
        let _ = self.fs.delete_orphans(&|| self.fs.host.uptime() > deadline);
    }

    fn deletable(&self, names: &[&[u8]]) -> Result<Vec<Snapshot>> {
        let (mounts, restore) = (self.mounts(), self.unfinished_restore());
        let table = &self.state.read().table;
        let doomed = find_all(table, names)?;
        for snapshot in &doomed {
            let name = snapshot.name.clone();
            if snapshot.is_held(table)? {
                return Err(SnapshotError::Held(name));
            } else if let Some((_, point)) = mounts.iter().find(|mount| mount.0 == snapshot.id) {
                return Err(SnapshotError::Mounted(name, point.clone()));
            } else if restore.as_ref().is_some_and(|restore| [&restore.snapshot, &restore.before].contains(&snapshot)) {
                return Err(SnapshotError::NeededByRestore(name));
            }
        }
        Ok(doomed)
    }

    fn remove(&self, txn: &mut Txn, doomed: &[Snapshot]) -> Result<()> {
        self.fs.timekeeper.note_deleted(txn, doomed)?;
        for snapshot in doomed {
            snapshot.remove(txn, self.fs.now())?;
            self.fs.opens.forget_snapshot(snapshot.id);
        }
        self.fs.sweeper.note_deleted();
        Ok(())
    }

    /// Holds all of the snapshots or releases all. A held snapshot never expires, and cannot be deleted.
    pub fn set_held(&self, names: &[&[u8]], is_held: bool) -> Result<()> {
        let _turn = self.turn.lock();
        self.writer.change(|txn| {
            self.fs.timekeeper.note_edit();
            find_all(txn.table, names)?.iter().for_each(|snapshot| snapshot.set_held(txn.table, is_held));
            Result::Ok(())
        })?;
        Ok(self.fs.sync()?)
    }

    pub fn named(&self, name: &[u8]) -> Result<Snapshot> {
        find(&self.state.read().table, name)
    }

    /// Oldest first.
    pub fn list(&self) -> Result<Vec<Snapshot>> {
        Ok(Snapshot::list(&self.state.read().table, SnapshotId(0), MAX_SNAPSHOTS)?)
    }

    /// Oldest first.
    pub fn standings(&self) -> Result<Vec<Standing>> {
        // The list is needed most when something is wrong, so it does without a schedule that cannot be read.
        let agenda = self.agenda().unwrap_or_default();
        let standing = |snapshot: Snapshot| {
            let expiry = agenda.fates.get(&snapshot.id).cloned().unwrap_or_default();
            let is_held = snapshot.is_held(&self.state.read().table)?;
            Ok(Standing { snapshot, is_held, kept_for: expiry.periods, expires: expiry.at })
        };
        self.list()?.into_iter().map(standing).collect()
    }

    /// What deleting it, and no other, would free.
    pub fn unique_bytes(&self, snapshot: &Snapshot) -> Result<u64> {
        Ok(measure::freed_bytes(&self.state, &[snapshot.id])?)
    }

    pub fn summary(&self) -> Result<Summary> {
        let state = self.state.read();
        let table = &state.table;
        let (head, schedule) = (Head::load(table)?, Timetable::load(table)?.schedule);
        Ok(Summary {
            count: head.count,
            held_bytes: state.counts.retained_bytes,
            is_freeing: !table.keys(&catalog::key(Section::Deleted), 1)?.is_empty()
                || state.counts.retained_bytes > 0 && state.counts.unsettled_stripes > 0,
            folder: folder::present_name(table)?,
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
        let to = to.or(self.unfinished_restore().map(|restore| restore.before));
        let diff = diff::Diff { state: &self.state, from: &from, to: to.as_ref() };
        Ok(diff.next(place.unwrap_or(DiffPlace::Old(Vec::new())))?)
    }
}
