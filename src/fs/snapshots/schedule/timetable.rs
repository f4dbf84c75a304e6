//! Storing the schedule, and taking its snapshots.
//!
//! The first change after a snapshot notes which period it falls in. When that period ends, the next snapshot is due.
//! A thread takes it within a second, and any change that comes sooner takes it first, in its own transaction. So a
//! scheduled snapshot is exactly the state at the boundary, and a pool that does not change writes nothing.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use derive_new::new;
use jiff::tz::TimeZone;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Boundaries, Schedule};
use crate::disk::{Fault, Host};
use crate::fs::snapshots::catalog::{self, Retention, Section};
use crate::fs::snapshots::{MAX_SNAPSHOTS, Result, Snapshot, SnapshotError, SnapshotId};
use crate::fs::{self, FsError};
use crate::meta::Table;
use crate::stripe::Txn;

/// How long a restore can be undone.
pub const UNDO_SECONDS: u64 = 30 * 24 * 3600;

/// The schedule as it is stored.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timetable {
    pub schedule: Schedule,
    /// The last snapshot that the schedule has taken since it was turned on.
    pub latest: Option<SnapshotId>,
    /// From the first change since that snapshot to the boundary at which the next is due.
    pub changes: Option<Range<u64>>,
    /// A count was lowered, so no scheduled snapshot expires before this time.
    pub grace_until: u64,
}

/// What changes the files.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Call,
    /// The kernel passes on stores that a program made earlier, perhaps before the boundary.
    Mapping,
}

impl Timetable {
    pub fn load(table: &Table) -> std::result::Result<Timetable, Fault> {
        if let Some(timetable) = table.get(&catalog::key(Section::Timetable), "schedule")? {
            return Ok(timetable);
        }
        let (hourly, daily, monthly) =
            table.get(&catalog::key(Section::Format2Schedule), "schedule")?.unwrap_or_default();
        Ok(Timetable { schedule: Schedule { hourly, daily, monthly, ..Schedule::default() }, ..Timetable::default() })
    }

    /// Whether the schedule has just been turned on, and has yet to take the state that it starts from.
    pub fn is_starting(&self) -> bool {
        self.schedule.is_on() && self.latest.is_none() && self.changes.is_none()
    }

    pub fn is_due(&self, now: u64) -> bool {
        self.is_starting() || self.changes.as_ref().is_some_and(|changes| changes.end <= now)
    }
}

/// The snapshots that stand for boundaries, oldest first, and the boundaries of each.
pub fn scheduled(table: &Table) -> std::result::Result<(Vec<Snapshot>, Vec<Boundaries>), Fault> {
    let (mut snapshots, mut all) = (Vec::new(), Vec::new());
    for snapshot in Snapshot::list(table, SnapshotId(0), MAX_SNAPSHOTS)? {
        all.push(match snapshot.retention(table)? {
            Some(Retention::Scheduled(boundaries)) => boundaries,
            Some(Retention::BeforeRestore { boundaries, .. }) if boundaries != Boundaries::default() => boundaries,
            // Format 2 stored none, and kept the first snapshot of each period of UTC.
            None if snapshot.is_scheduled => Boundaries::of_stand_in(snapshot.created, &all, &TimeZone::UTC),
            _ => continue,
        });
        snapshots.push(snapshot);
    }
    Ok((snapshots, all))
}

/// The time before which one of those does not expire, whatever newer ones there are.
pub fn kept_at_least_until(
    table: &Table,
    snapshot: &Snapshot,
    boundaries: &Boundaries,
    schedule: Schedule,
) -> Result<u64> {
    Ok(match snapshot.retention(table)? {
        Some(Retention::Scheduled(_)) => 0,
        Some(Retention::BeforeRestore { finished, .. }) => finished.saturating_add(UNDO_SECONDS),
        // The local periods of the snapshots after it must not cut short the periods of UTC that format 2 promised.
        None => schedule.keeps(&[*boundaries], &TimeZone::UTC).pop().flatten().map_or(0, |kept| kept.promised_until),
    })
}

/// Keeps the [`Timetable`] in step with the changes to files.
#[derive(new)]
pub struct Timekeeper {
    host: Arc<dyn Host>,
    /// The times at which a change has nothing to add to the stored timetable.
    #[new(default)]
    settled: Mutex<Range<u64>>,
    /// Stores into mappings that were made before this time are no longer waiting for a snapshot.
    #[new(value = "u64::MAX.into()")]
    pub(super) stores_since: AtomicU64,
    /// Counts the changes to the timetable and to the list of snapshots, so that a copy of them can tell that it is old.
    #[new(default)]
    edits: AtomicU64,
}

impl Timekeeper {
    pub fn now(&self) -> u64 {
        fs::Time::from(self.host.wall_clock()).seconds.try_into().unwrap_or(0)
    }

    pub fn edits(&self) -> u64 {
        self.edits.load(SeqCst)
    }

    /// Call it in each transaction that changes the list of snapshots.
    pub fn note_edit(&self) {
        self.edits.fetch_add(1, SeqCst);
    }

    pub fn save(&self, txn: &mut Txn, timetable: &Timetable) {
        txn.table.put(catalog::key(Section::Timetable), timetable);
        *self.settled.lock() = 0..0;
        self.note_edit();
    }

    /// Call it first in each transaction that changes files. A schedule that cannot be read fails no change.
    pub fn before_change(&self, txn: &mut Txn, source: Source) -> fs::Result<()> {
        let now = self.now();
        if self.settled.lock().contains(&now) {
            return Ok(());
        }
        match self.note_change(txn, source, now) {
            Err(SnapshotError::Fs(FsError::Storage(fault))) if !fault.is_of_one_record() => Err(fault.into()),
            _ => Ok(()),
        }
    }

    fn note_change(&self, txn: &mut Txn, source: Source, now: u64) -> Result<()> {
        let stored = Timetable::load(txn.table)?;
        if !stored.schedule.is_on() {
            *self.settled.lock() = 0..u64::MAX;
            return Ok(());
        }
        let mut timetable = stored.clone();
        let is_skipped = (source == Source::Call || timetable.is_starting())
            && match self.take_if_due(txn, &mut timetable, now) {
                Err(SnapshotError::TooMany | SnapshotError::NoMoreIds) => true,
                taken => taken.map(|()| false)?,
            };
        // A period also begins anew if the clock has been set back.
        if is_skipped || timetable.changes.as_ref().is_none_or(|changes| now < changes.start) {
            let time = if source == Source::Call { now } else { now.min(self.stores_since.load(SeqCst)) };
            self.begin_period(txn, &mut timetable, time)?;
        }
        if timetable == stored {
            // Only what was read is remembered, since this transaction may yet be rolled back.
            *self.settled.lock() = stored.changes.unwrap_or_default();
        } else {
            self.save(txn, &timetable);
        }
        Ok(())
    }

    /// Notes that the latest snapshot has been the state of the pool until `time`, and is so no longer.
    pub fn begin_period(&self, txn: &mut Txn, timetable: &mut Timetable, mut time: u64) -> Result<()> {
        let zone = self.host.time_zone();
        if let Some(id) = timetable.latest.filter(|_| timetable.changes.is_none())
            && let Some(latest) = Snapshot::load(txn.table, id)?
            && let Some(Retention::Scheduled(boundaries)) = latest.retention(txn.table)?
        {
            time = time.max(latest.created).min(self.now());
            // A first snapshot that was taken within the second of a boundary may have changes from after it.
            let boundaries = boundaries.extended(latest.created.saturating_add(1)..=time, &zone);
            latest.set_retention(txn.table, Retention::Scheduled(boundaries));
        }
        timetable.changes = Some(time..timetable.schedule.next_boundary(time, &zone));
        Ok(())
    }

    /// The snapshot is named for the boundary, however much later it is taken. The caller saves the timetable.
    pub fn take_if_due(&self, txn: &mut Txn, timetable: &mut Timetable, now: u64) -> Result<()> {
        if !timetable.is_due(now) {
            return Ok(());
        }
        let zone = self.host.time_zone();
        let (created, boundaries) = match &timetable.changes {
            Some(changes) => (changes.end, Boundaries::default().extended(changes.end..=now, &zone)),
            None => (now, Boundaries::of_stand_in(now, &scheduled(txn.table)?.1, &zone)),
        };
        let retention = Some(Retention::Scheduled(boundaries));
        let snapshot = Snapshot::add(txn, None, created, retention, self.host.wall_clock().into())?;
        (timetable.latest, timetable.changes) = (Some(snapshot.id), None);
        Ok(())
    }

    /// Call it in the last transaction of a restore. Readers have seen the snapshot from before it until now, so that
    /// snapshot stands for any boundary that has passed, and its days begin only now.
    pub fn note_restored(&self, txn: &mut Txn, before: &Snapshot) -> std::result::Result<(), Fault> {
        if before.retention(txn.table)?.is_none() {
            return Ok(());
        }
        let (mut timetable, now, zone) =
            (Timetable::load(txn.table).unwrap_or_default(), self.now(), self.host.time_zone());
        let mut boundaries = Boundaries::default();
        if let Some(changes) = timetable.changes.as_mut().filter(|changes| changes.end <= now) {
            boundaries = boundaries.extended(changes.end..=now, &zone);
            *changes = now..timetable.schedule.next_boundary(now, &zone);
            self.save(txn, &timetable);
        }
        before.set_retention(txn.table, Retention::BeforeRestore { finished: now, boundaries });
        self.note_edit();
        Ok(())
    }

    /// Call it in the transaction that deletes a snapshot. If that was the present state, the schedule needs another.
    pub fn note_deleted(&self, txn: &mut Txn, deleted: &[Snapshot]) -> Result<()> {
        self.note_edit();
        // An unreadable schedule must not keep anyone from deleting snapshots.
        let mut timetable = Timetable::load(txn.table).unwrap_or_default();
        if timetable.latest.take_if(|latest| deleted.iter().any(|snapshot| snapshot.id == *latest)).is_some() {
            if timetable.changes.is_none() {
                self.begin_period(txn, &mut timetable, self.now())?;
            }
            self.save(txn, &timetable);
        }
        Ok(())
    }
}
