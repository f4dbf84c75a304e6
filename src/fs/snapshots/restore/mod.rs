//! Making a path what it was in a snapshot, whole or not at all.
//!
//! A restore closes the gate, so that no application changes a file. It plans its steps, and refuses if they would not
//! fit. One transaction then takes a snapshot of the present state and records the restore. From there on it must
//! finish: readers see that snapshot until it has, and after an outage or a crash it is resumed.

mod apply;
mod identity;
mod plan;
mod revert;
mod stale;
mod tally;
mod veil;
mod walk;

use std::fmt;
use std::time::Duration;

pub use plan::MOST_LINKED_COPIES;
pub use stale::Stale;
pub use tally::{FileCounts, Tally};
pub use veil::Veil;

use super::catalog::{self, Horizon, Origin, Retention, Section};
use super::error::word;
use super::{MAX_SNAPSHOTS, Result, Snapshot, SnapshotError, SnapshotId, Snapshots, Source, find};
use crate::disk::{Fault, decode, encode};
use crate::fs::change::ClosedGate;
use crate::fs::pool_path::{MAX_PATH_BYTES, PoolPath};
use crate::fs::{self, FsError, Ino, Kind};
use crate::meta::Table;
use crate::stripe::Txn;
use plan::Plan;
use walk::Walk;

/// How long a restore waits before it tries again, unless it only waits for disks.
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// A restore that has begun and not finished.
#[derive(Clone, Debug)]
pub struct Unfinished {
    pub snapshot: Snapshot,
    pub path: PoolPath,
    /// The snapshot that it took first.
    pub before: Snapshot,
}

/// A restore that has finished.
#[derive(Debug)]
pub struct Restored {
    /// The snapshot of what was there before.
    pub before: Snapshot,
    pub tally: Tally,
}

impl fmt::Display for Unfinished {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the restore of {} from the snapshot {}", word(&self.path.to_bytes()), word(&self.snapshot.name))
    }
}

impl Unfinished {
    fn record(table: &Table) -> Result<Vec<u8>> {
        Ok(table.blob(&catalog::key(Section::Restore), 2 * MAX_PATH_BYTES)?)
    }

    fn load(table: &Table) -> Result<Option<Unfinished>> {
        let record = Unfinished::record(table)?;
        if record.is_empty() {
            return Ok(None);
        }
        let (id, path): (SnapshotId, Vec<u8>) = decode(&record, "restore")?;
        let mut newest_first = Snapshot::list(table, id, MAX_SNAPSHOTS)?.into_iter().rev();
        let before = newest_first.find(|snapshot| snapshot.origin() == Origin::Restore);
        let (snapshot, before) = Snapshot::load(table, id)?.zip(before).ok_or(Fault::Malformed("restore"))?;
        Ok(Some(Unfinished { snapshot, path: PoolPath::parse(&path)?, before }))
    }
}

/// Refuses a path that the snapshot lacks, or that a live file is in the way of.
fn check_path(table: &Table, snapshot: &Snapshot, path: &PoolPath) -> Result<()> {
    let (old, live, depth) = (path.follow(table, snapshot.root())?, path.follow(table, Ino::ROOT)?, path.names().len());
    if old.len() < depth {
        // Undoing a restore removes what that has brought back. With any other snapshot, such a path is a slip.
        let is_undo = snapshot.origin() == Origin::Restore && live.len() == depth;
        return is_undo.then_some(()).ok_or_else(|| SnapshotError::NoSuchPath(path.prefix(old.len() + 1).to_bytes()));
    }
    match live.last() {
        Some(last) if live.len() < depth && last.kind != Kind::Directory => {
            Err(SnapshotError::InTheWay(path.prefix(live.len()).to_bytes()))
        }
        _ => Ok(()),
    }
}

impl Snapshots {
    /// Picks the path that a command meant, of several readings of its argument. Only one of them may exist.
    pub fn choose_path(&self, name: &[u8], readings: &[&[u8]]) -> Result<PoolPath> {
        let table = &self.state.read().table;
        let (root, mut existing) = (find(table, name)?.root(), Vec::new());
        for path in readings.iter().filter_map(|reading| PoolPath::parse(reading).ok()) {
            let exists = path.find(table, root)?.or(path.find(table, self.fs.seen(Ino::ROOT))?).is_some();
            existing.extend((exists && !existing.contains(&path)).then_some(path));
        }
        match &existing[..] {
            [] => PoolPath::parse(readings.last().copied().unwrap_or_default()),
            [only] => Ok(only.clone()),
            [first, second, ..] => Err(SnapshotError::AmbiguousPath(first.to_bytes(), second.to_bytes())),
        }
    }

    /// Whether restoring `path` would take away or replace the name `place`, or a directory on the way to it.
    pub fn would_displace(&self, name: &[u8], path: &PoolPath, place: &PoolPath) -> Result<bool> {
        let table = &self.state.read().table;
        let [old, live] = [find(table, name)?.root(), self.fs.seen(Ino::ROOT)].map(|root| place.follow(table, root));
        let (old, live, first_within) = (old?, live?, path.names().len().saturating_sub(1));
        let differs = |index: usize| old.get(index).map(|old| old.ino.live()) != Some(live[index].ino.live());
        Ok(place.names().starts_with(path.names()) && (first_within..live.len()).any(differs))
    }

    /// Says what [`Snapshots::restore`] would change, or why it would refuse. Programs go on changing files meanwhile.
    pub fn preview_restore(&self, name: &[u8], path: &PoolPath) -> Result<Tally> {
        let _turn = self.take_turn()?;
        let snapshot = self.named(name)?;
        Ok(Tally::of(&self.fs, &self.plan(&snapshot, path)?, path, snapshot.id, None)?)
    }

    /// Returns once the restore is durable, and the kernel has been told of all that it changed.
    pub fn restore(&self, name: &[u8], path: &PoolPath) -> Result<Restored> {
        let _turn = self.take_turn()?;
        let snapshot = self.named(name)?;
        // Or the stores would be missing from what is set aside, and land on the restored bytes.
        self.fetch_stores()?;
        let (before, walk) = self.tell_kernel_across(|tell| {
            let gate = self.fs.gate.close();
            let mut walk = self.plan(&snapshot, path)?;
            let before = self.writer.change(|txn| {
                let keeper = &self.fs.timekeeper;
                keeper.before_change(txn, Source::Call)?;
                keeper.note_edit();
                txn.table.put_blob(&catalog::key(Section::Restore), &encode(&(snapshot.id, path.to_bytes())))?;
                let now = keeper.now();
                let retention = Retention::BeforeRestore { finished: now, boundaries: Default::default() };
                Snapshot::add(txn, None, now, Some(retention), self.fs.now())
            })?;
            let restore = Unfinished { snapshot: snapshot.clone(), path: path.clone(), before: before.clone() };
            self.hide(&restore);
            self.finish(&restore, gate, tell, || walk.begin(&before).and_then(|()| apply::apply(&self.fs, &walk)))?;
            Result::Ok((before, walk))
        })?;
        // It compares two snapshots, so no change has to wait for it.
        Ok(Restored { tally: Tally::of(&self.fs, &walk, path, snapshot.id, Some(before.id))?, before })
    }

    /// Returns the walk of a restore that would fit.
    fn plan<'a>(&'a self, snapshot: &Snapshot, path: &'a PoolPath) -> Result<Walk<'a>> {
        check_path(&self.state.read().table, snapshot, path)?;
        let mut walk = Walk::new(&self.fs, snapshot, path)?;
        let plan = Plan::make(&self.fs, &mut walk)?;
        if plan.linked_copies.len() > MOST_LINKED_COPIES {
            return Err(SnapshotError::TooManyLinks);
        }
        let (metadata_bytes, held_bytes) =
            (plan.cost.metadata_bytes, plan.cost.held_bytes.saturating_sub(plan.released_bytes));
        match self.fs.shortfall(metadata_bytes, held_bytes)? {
            0 => Ok(self.fs.reserve_for_history().map(|()| walk)?),
            lacking_bytes => Err(SnapshotError::WouldNotFit { lacking_bytes, held_bytes }),
        }
    }

    fn hide(&self, restore: &Unfinished) {
        *self.unfinished.lock() = Some(restore.clone());
        self.fs.veil.draw(restore.before.id);
    }

    fn tell_kernel_across<T>(&self, restore: impl FnOnce(&dyn Fn(Stale)) -> T) -> T {
        let Some(kernel) = self.kernel.get() else { return restore(&|_| ()) };
        let (mut restore, mut result) = (Some(restore), None);
        kernel.across_restore(&mut |tell| result = restore.take().map(|restore| restore(tell)));
        result.expect("the kernel's side runs the restore")
    }

    /// Runs the steps of a restore that is hidden, and shows its result. If they fail, the gate stays shut.
    fn finish(
        &self,
        restore: &Unfinished,
        mut gate: ClosedGate,
        tell: &dyn Fn(Stale),
        steps: impl FnOnce() -> fs::Result<()>,
    ) -> Result<()> {
        let end = |txn: &mut Txn| {
            self.fs.timekeeper.note_restored(txn, &restore.before)?;
            txn.table.delete_blob(&catalog::key(Section::Restore))
        };
        *gate = steps().and_then(|()| Ok(self.writer.change(end)?)).err();
        if let Some(cause) = *gate {
            *self.next_attempt.lock() = self.fs.host.uptime() + RETRY_AFTER;
            return Err(SnapshotError::unfinished(restore, cause));
        }
        self.fs.veil.lift();
        *self.unfinished.lock() = None;
        tell(Stale::Coming { before: restore.before.id });
        drop(gate);
        let told = stale::tell_since(&self.fs, restore.before.id, tell);
        self.fs.veil.note_kernel_told();
        told.and_then(|()| self.fs.sync()).map_err(SnapshotError::NotDurable)
    }

    /// Finishes the restore that is unfinished, if there is one. The caller has the turn.
    pub(super) fn resume_restore(&self) -> Result<()> {
        let Some(restore) = self.unfinished_restore() else { return Ok(()) };
        self.tell_kernel_across(|tell| {
            self.finish(&restore, self.fs.gate.close(), tell, || {
                self.fs.disks.writable()?;
                self.fs.reserve_for_history()?;
                let mut walk = Walk::new(&self.fs, &restore.snapshot, &restore.path)?;
                walk.begin(&restore.before)?;
                Plan::make(&self.fs, &mut walk)?;
                apply::apply(&self.fs, &walk)
            })
        })
    }

    /// Ends an unfinished restore where it stands, for when it cannot finish. Returns it, if there was one.
    pub fn abandon_restore(&self) -> Result<Option<Unfinished>> {
        let _turn = self.turn.lock();
        let Some(restore) = self.unfinished_restore() else { return Ok(None) };
        self.tell_kernel_across(|tell| {
            self.finish(&restore, self.fs.gate.close(), tell, || {
                self.fs.disks.writable()?;
                apply::delete_detached(&self.fs)
            })
        })?;
        Ok(Some(restore))
    }

    /// Whether trying again now is worth the walk that it takes.
    pub(super) fn is_restore_due(&self) -> bool {
        let waits_for_disks =
            matches!(self.restore_obstacle(), Some(FsError::Storage(Fault::TooFewDisks | Fault::ReadOnly)));
        waits_for_disks || self.fs.host.uptime() >= *self.next_attempt.lock()
    }

    pub fn unfinished_restore(&self) -> Option<Unfinished> {
        self.unfinished.lock().clone()
    }

    /// Why an unfinished restore stands still. `None` while it runs.
    pub fn restore_obstacle(&self) -> Option<FsError> {
        self.fs.gate.obstacle()
    }

    /// Looks for a restore that an earlier mount left unfinished, and hides it. Call it before any file is read.
    pub fn load_unfinished_restore(&self) -> Result<Option<Unfinished>> {
        let state = self.state.read();
        let found = Horizon::of(&state.counts).map_or(Ok(None), |_| Unfinished::load(&state.table));
        let is_recorded = || Unfinished::record(&state.table).is_ok_and(|record| !record.is_empty());
        // A later mount may be able to read it all, and would then undo whatever was written now.
        if matches!(found, Err(SnapshotError::Fs(FsError::Storage(Fault::MetadataUnreadable)))) && is_recorded() {
            *self.fs.gate.close() = Some(Fault::MetadataUnreadable.into());
        }
        let found = found?;
        if let Some(restore) = &found {
            self.hide(restore);
            *self.fs.gate.close() = Some(Fault::ReadOnly.into());
        }
        Ok(found)
    }

    pub fn finish_restore(&self) -> Result<()> {
        self.take_turn().map(drop)
    }
}
