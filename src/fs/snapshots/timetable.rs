//! Storing the schedule, and following it.

use serde::{Deserialize, Serialize};

use super::catalog::{self, Section};
use super::index::{Class, Search};
use super::{MAX_SNAPSHOTS, Result, Schedule, Snapshot, SnapshotError, SnapshotId, Snapshots};
use crate::disk::Fault;
use crate::meta::{Key, Table};

/// The schedule as it is stored.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Timetable {
    pub schedule: Schedule,
    /// Its latest snapshot, and when that was taken.
    last: Option<(SnapshotId, u64)>,
}

impl Timetable {
    pub fn load(table: &Table) -> std::result::Result<Timetable, Fault> {
        Ok(table.get(&catalog::key(Section::Schedule), "schedule")?.unwrap_or_default())
    }
}

impl Snapshots {
    /// Returns the schedule as it then is.
    pub fn edit_schedule(&self, edit: impl FnOnce(&mut Schedule)) -> Result<Schedule> {
        let schedule = self.writer.change(|txn| {
            let mut timetable = Timetable::load(txn.table).unwrap_or_default();
            edit(&mut timetable.schedule);
            txn.table.put(catalog::key(Section::Schedule), &timetable);
            (timetable.schedule.most() <= MAX_SNAPSHOTS)
                .then_some(timetable.schedule)
                .ok_or(SnapshotError::LongSchedule)
        })?;
        self.fs.sync()?;
        Ok(schedule)
    }

    /// The table is looked at only after a change, when the disks are awake anyway.
    fn is_due(&self) -> Result<bool> {
        let (mut seen, state) = (self.seen.lock(), self.state.read());
        let (_, Timetable { schedule, last }, has_changed) = match seen.filter(|seen| seen.0 == state.version) {
            Some(seen) => seen,
            None => {
                let (table, timetable) = (&state.table, Timetable::load(&state.table)?);
                let has_changed = match timetable.last.filter(|_| timetable.schedule.is_on()) {
                    Some((id, _)) if Snapshot::load(table, id)?.is_some() => {
                        let (found, more) =
                            Search::changed(Class::Inode, id, SnapshotId::END).next(table, &Key::default(), 1)?;
                        !found.is_empty() || more.is_some()
                    }
                    _ => true,
                };
                *seen.insert((state.version, timetable, has_changed))
            }
        };
        Ok(has_changed && schedule.is_due(last.map(|(_, created)| created), self.seconds()))
    }

    /// Takes a snapshot if the schedule says so, and deletes those that it no longer keeps.
    pub fn follow_schedule(&self) -> Result<()> {
        let Some(_turn) = self.turn.try_lock() else { return Ok(()) };
        if !self.is_due()? {
            return Ok(());
        }
        self.fs.reserve_for_history()?;
        self.writer.change(|txn| {
            let Timetable { schedule, .. } = Timetable::load(txn.table)?;
            if !schedule.is_on() {
                return Ok(());
            }
            let mut own = Snapshot::list(txn.table, SnapshotId(0), MAX_SNAPSHOTS)?;
            own.retain(|snapshot| snapshot.is_scheduled);
            let times: Vec<_> = own.iter().map(|snapshot| snapshot.created).chain([self.seconds()]).collect();
            let kept = schedule.keeps(&times);
            let doomed = own.into_iter().enumerate().filter(|(index, _)| !kept.contains(index));
            self.remove(txn, &doomed.map(|(_, snapshot)| snapshot).collect::<Vec<_>>())?;
            let Snapshot { id, created, .. } = self.add(txn, None, "", true)?;
            txn.table.put(catalog::key(Section::Schedule), &Timetable { schedule, last: Some((id, created)) });
            Ok(())
        })
    }
}
