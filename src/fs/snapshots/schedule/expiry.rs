//! Deleting the snapshots whose time is over: those that the schedule no longer keeps, and those taken before a restore.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Period;
use super::timetable::{self, Timetable};
use crate::fs::snapshots::catalog::{Head, Retention};
use crate::fs::snapshots::{MAX_SNAPSHOTS, Result, Snapshot, SnapshotId, Snapshots};
use crate::stripe::Space;

const BEFORE_RESTORE_SECONDS: u64 = 30 * 24 * 3600;
/// A pool is short of space when less than this part of it is available, as for the warning of `status`.
const SHORTAGE_FRACTION: u64 = 20;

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

fn is_short(space: Space) -> bool {
    space.available <= space.used.saturating_add(space.available) / SHORTAGE_FRACTION
}

impl Snapshots {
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
            for (snapshot, kept) in snapshots.iter().zip(verdicts) {
                let is_present_state = timetable.latest == Some(snapshot.id) && timetable.changes.is_none();
                let expiry = match kept {
                    None => Expiry { at: Some(timetable.grace_until), ..Expiry::default() },
                    Some(kept) => Expiry {
                        periods: kept.periods,
                        at: None,
                        if_short_from: (!is_present_state).then(|| kept.promised_until.max(timetable.grace_until)),
                    },
                };
                fates.insert(snapshot.id, expiry);
            }
        }
        for (id, retention) in Retention::all(table, MAX_SNAPSHOTS)? {
            if retention == Retention::BeforeRestore
                && let Some(snapshot) = Snapshot::load(table, id)?
            {
                let at = Some(snapshot.created.saturating_add(BEFORE_RESTORE_SECONDS));
                fates.insert(id, Expiry { at, ..Expiry::default() });
            }
        }
        Snapshot::all_held(table, MAX_SNAPSHOTS)?.iter().for_each(|id| drop(fates.remove(id)));
        *cached = Arc::new(Agenda { edits, timetable, count: Head::load(table)?.count as usize, fates });
        Ok(cached.clone())
    }

    /// Deletes the snapshots whose time has come. On a pool that is short of space, it also deletes the oldest of those
    /// that have outlived their periods, and says so, since the next may have to follow. The caller has the turn.
    pub(in crate::fs::snapshots) fn expire(&self) -> Result<Option<Snapshot>> {
        let (agenda, now) = (self.agenda()?, self.fs.timekeeper.now());
        let past = |time: fn(&Expiry) -> Option<u64>| {
            agenda
                .fates
                .iter()
                .filter(move |(_, expiry)| time(expiry).is_some_and(|time| time <= now))
                .map(|(&id, _)| id)
        };
        let expired = self.unused(past(|expiry| expiry.at), now)?;
        if !expired.is_empty() {
            self.writer.change(|txn| self.remove(txn, &expired))?;
            return Ok(None);
        }
        if past(|expiry| expiry.if_short_from).next().is_none() || !self.would_deleting_help()? {
            return Ok(None);
        }
        let oldest = self.unused(past(|expiry| expiry.if_short_from), now)?.into_iter().next();
        oldest
            .iter()
            .try_for_each(|oldest| self.writer.change(|txn| self.remove(txn, std::slice::from_ref(oldest))))?;
        Ok(oldest)
    }

    /// Whether the pool is short of space even with all that earlier deletions free, and snapshots take some of it.
    fn would_deleting_help(&self) -> Result<bool> {
        if !is_short(self.fs.allocator.space()) || self.fs.disks.writable().is_err() || !self.fs.allocator.can_place() {
            return Ok(false);
        }
        self.fs.sweep_snapshots(&|| false)?;
        self.fs.delete_orphans(&|| false)?;
        let keeps_data = self.state.read().counts.retained_bytes > 0;
        Ok((keeps_data || !self.fs.has_room_for_history())
            && !self.fs.allocator.await_freed_room(|space| !is_short(space)))
    }

    /// Those of the snapshots that no program is using.
    fn unused(&self, ids: impl Iterator<Item = SnapshotId>, now: u64) -> Result<Vec<Snapshot>> {
        let (mounted, mut found) = (self.mounts(), Vec::new());
        for id in ids.filter(|&id| !self.fs.opens.is_in_use(id, now) && mounted.iter().all(|mount| mount.0 != id)) {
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
