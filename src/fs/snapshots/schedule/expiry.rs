//! Deleting the snapshots whose time is over: those that the schedule no longer keeps, and those taken before a restore.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::timetable::{self, Timetable};
use super::{Boundaries, Period};
use crate::fs::snapshots::catalog::{Head, Retention};
use crate::fs::snapshots::{MAX_SNAPSHOTS, Result, Snapshot, SnapshotId, Snapshots, Tended, measure};
use crate::stripe::Space;

/// A pool is short of space when less than this part of it is available, as for the warning of `status`.
const SHORTAGE_FRACTION: u64 = 20;
/// A clock that has jumped forward by more than this is believed only once it has stayed there for a while.
const DOUBTFUL_JUMP_SECONDS: u64 = 2 * 365 * 24 * 3600;
const DOUBT_LASTS: Duration = Duration::from_secs(3600);

/// A copy in memory of all that the snapshots' thread looks at each second, so that an idle pool reads no disk.
#[derive(Default)]
pub struct Agenda {
    /// The [`Timekeeper::edits`](super::Timekeeper::edits) that it includes.
    edits: Option<u64>,
    pub timetable: Timetable,
    pub count: usize,
    /// Every snapshot that may be deleted without the owner's command, which leaves out those that are held.
    pub fates: BTreeMap<SnapshotId, Expiry>,
}

/// When a snapshot is deleted, unless it is in use then.
#[derive(Clone, Default)]
pub struct Expiry {
    /// The kinds of period for which the schedule keeps it.
    pub periods: Vec<Period>,
    /// `None` while that depends on later changes.
    pub at: Option<u64>,
    /// From this time on, it is also deleted if the pool is short of space.
    if_short_from: Option<u64>,
}

/// What expiring remembers from one second to the next.
#[derive(Default)]
pub struct Expirer {
    /// The last reading of the clock that was believed.
    believed: Option<u64>,
    /// The uptime since which the clock has been far ahead of that.
    doubted_since: Option<Duration>,
    /// What deleting the overdue snapshots would free, with the edits, retained bytes and count for which that was measured.
    gain: Option<((u64, u64, usize), u64)>,
}

impl Expirer {
    /// The time by which ages are judged.
    fn believed_time(&mut self, now: u64, uptime: Duration) -> u64 {
        let believed = self.believed.get_or_insert(now);
        if now <= believed.saturating_add(DOUBTFUL_JUMP_SECONDS)
            || uptime >= *self.doubted_since.get_or_insert(uptime) + DOUBT_LASTS
        {
            (*believed, self.doubted_since) = (now, None);
        }
        *believed
    }
}

/// How much more would have to be available for the pool not to be short of space.
fn shortage(space: Space) -> u64 {
    (space.used.saturating_add(space.available) / SHORTAGE_FRACTION + 1).saturating_sub(space.available)
}

impl Snapshots {
    /// Has the clock compared with the last change to the list of snapshots. Call it before this mount makes one.
    pub fn recall_clock(&self) {
        let head = Head::load(&self.state.read().table).ok().filter(|head| head.count > 0);
        self.expirer.lock().believed = head.and_then(|head| head.changed.seconds.try_into().ok());
    }

    pub(in crate::fs::snapshots) fn agenda(&self) -> Result<Arc<Agenda>> {
        let (mut cached, state) = (self.agenda.lock(), self.state.read());
        let (table, edits) = (&state.table, Some(self.fs.timekeeper.edits()));
        if cached.edits == edits {
            return Ok(cached.clone());
        }
        let (timetable, mut fates) = (Timetable::load(table)?, BTreeMap::new());
        if timetable.schedule.is_on() {
            let (snapshots, boundaries) = timetable::scheduled(table)?;
            let verdicts = timetable.schedule.keeps(&boundaries, &self.fs.host.time_zone());
            for ((snapshot, boundaries), kept) in snapshots.iter().zip(&boundaries).zip(verdicts) {
                let earliest = timetable.grace_until.max(timetable::kept_at_least_until(
                    table,
                    snapshot,
                    boundaries,
                    timetable.schedule,
                )?);
                let is_present_state = timetable.latest == Some(snapshot.id) && timetable.changes.is_none();
                let expiry = match kept {
                    None => Expiry { at: Some(earliest), ..Expiry::default() },
                    Some(kept) => Expiry {
                        periods: kept.periods,
                        at: None,
                        if_short_from: (!is_present_state).then(|| kept.promised_until.max(earliest)),
                    },
                };
                fates.insert(snapshot.id, expiry);
            }
        }
        for (id, retention) in Retention::all(table, MAX_SNAPSHOTS)? {
            if let Retention::BeforeRestore { finished, boundaries } = retention
                && boundaries == Boundaries::default()
            {
                let at = Some(finished.saturating_add(timetable::UNDO_SECONDS));
                fates.insert(id, Expiry { at, ..Expiry::default() });
            }
        }
        Snapshot::all_held(table, MAX_SNAPSHOTS)?.iter().for_each(|id| drop(fates.remove(id)));
        *cached = Arc::new(Agenda { edits, timetable, count: Head::load(table)?.count as usize, fates });
        Ok(cached.clone())
    }

    /// Deletes the snapshots whose time has come. On a pool that is short of space, it also deletes the oldest of those
    /// that have outlived their periods. The caller has the turn.
    pub(in crate::fs::snapshots) fn expire(&self) -> Result<Tended> {
        let (agenda, now) = (self.agenda()?, self.fs.timekeeper.now());
        // The schedule's counts hold whatever the time, but an age is only as good as the clock.
        let believed = self.expirer.lock().believed_time(now, self.fs.host.uptime());
        let past = |time: fn(&Expiry) -> Option<u64>| -> Vec<SnapshotId> {
            let is_past = |expiry: &Expiry| time(expiry).is_some_and(|time| time <= believed);
            agenda.fates.iter().filter(|(_, expiry)| is_past(expiry)).map(|(&id, _)| id).collect()
        };
        let mut expired = self.unused(past(|expiry| expiry.at), now)?;
        if !expired.is_empty() {
            self.writer.change(|txn| self.remove(txn, &expired))?;
            expired.retain(|snapshot| !snapshot.is_scheduled);
            return Ok(Tended::ExpiredUndo(expired));
        }
        let overdue = past(|expiry| expiry.if_short_from);
        if overdue.is_empty() || !self.is_short_of_space()? {
            return Ok(Tended::Nothing);
        }
        let overdue = self.unused(overdue, now)?;
        if overdue.is_empty() || !self.would_deleting_help(&overdue)? {
            return Ok(Tended::Nothing);
        }
        // Measuring can take minutes, in which a program may have begun to use it.
        let Some(oldest) = self.unused(vec![overdue[0].id], self.fs.timekeeper.now())?.pop() else {
            return Ok(Tended::Nothing);
        };
        self.writer.change(|txn| self.remove(txn, std::slice::from_ref(&oldest)))?;
        Ok(Tended::ExpiredForSpace(oldest))
    }

    /// Whether the pool is short of space even with all that has been deleted so far.
    fn is_short_of_space(&self) -> Result<bool> {
        let allocator = &self.fs.allocator;
        if shortage(allocator.space()) == 0 || self.fs.disks.writable().is_err() || !allocator.can_place() {
            return Ok(false);
        }
        self.fs.sweep_snapshots(&|| false)?;
        self.fs.delete_orphans(&|| false)?;
        Ok(shortage(allocator.space()) > 0)
    }

    /// History is given up only for a real gain: together the snapshots must end the shortage or double the space that is
    /// available, unless the pool has no room left even for deleting files.
    fn would_deleting_help(&self, overdue: &[Snapshot]) -> Result<bool> {
        let ids: Vec<_> = overdue.iter().map(|snapshot| snapshot.id).collect();
        let basis = (self.fs.timekeeper.edits(), self.state.read().counts.retained_bytes, ids.len());
        let known = self.expirer.lock().gain.filter(|gain| gain.0 == basis);
        let gain = known.map_or_else(|| measure::freed_bytes(&self.state, &ids), |known| Ok(known.1))?;
        self.expirer.lock().gain = Some((basis, gain));
        let helps = |space: Space| {
            shortage(space) > 0 && (gain > space.available.min(shortage(space)) || !self.fs.has_room_for_history())
        };
        Ok(!self.fs.allocator.await_freed_room(|space| !helps(space)))
    }

    /// Those of the snapshots that no program is using.
    fn unused(&self, ids: Vec<SnapshotId>, now: u64) -> Result<Vec<Snapshot>> {
        let (mounted, mut found) = (self.mounts(), Vec::new());
        for id in
            ids.into_iter().filter(|&id| !self.fs.opens.is_in_use(id, now) && mounted.iter().all(|mount| mount.0 != id))
        {
            found.extend(Snapshot::load(&self.state.read().table, id)?);
        }
        if let Some(kernel) = self.kernel.get().filter(|_| !found.is_empty()) {
            let entered = kernel.entered_snapshots();
            // Counting it as a use spares the search for a while.
            found
                .extract_if(.., |snapshot| entered.contains(&snapshot.name))
                .for_each(|it| self.fs.opens.note_use(it.id, now));
        }
        Ok(found)
    }
}
