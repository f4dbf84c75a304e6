//! The snapshots that a pool takes and deletes by itself, and the command that changes their schedule.

mod expiry;
mod period;
mod retention;
mod timetable;

use std::sync::atomic::Ordering::SeqCst;

pub use expiry::{Agenda, Expirer};
pub use period::Period;
pub use retention::{Boundaries, Schedule};
pub use timetable::{Source, Timekeeper, Timetable};

use super::{MAX_SNAPSHOTS, Result, Snapshot, SnapshotError, Snapshots};
use crate::meta::Table;

/// What a change of the schedule does.
#[derive(Clone, Debug, Default)]
pub struct Rescheduled {
    pub schedule: Schedule,
    /// The snapshots that a lower count expires, oldest first.
    pub expiring: Vec<Snapshot>,
    /// The next boundary, at which they expire.
    pub expiring_at: u64,
}

impl Snapshots {
    /// Says what [`Snapshots::edit_schedule`] would do.
    pub fn preview_schedule(&self, edit: impl FnOnce(&mut Schedule)) -> Result<Rescheduled> {
        let table = &self.state.read().table;
        self.reschedule(table, &mut Timetable::load(table).unwrap_or_default(), edit)
    }

    /// A schedule that is turned on takes its first snapshot at once.
    pub fn edit_schedule(&self, edit: impl FnOnce(&mut Schedule)) -> Result<Rescheduled> {
        let (_turn, keeper) = (self.take_turn()?, &self.fs.timekeeper);
        self.fetch_stores()?;
        let outcome = self.writer.change(|txn| {
            let (mut timetable, now) = (Timetable::load(txn.table).unwrap_or_default(), keeper.now());
            let unless_at_limit = |taken| match taken {
                Err(SnapshotError::TooMany | SnapshotError::NoMoreIds) => Ok(()),
                taken => taken,
            };
            unless_at_limit(keeper.take_if_due(txn, &mut timetable, now))?;
            let mut ended = timetable.clone();
            let outcome = self.reschedule(txn.table, &mut timetable, edit)?;
            if !timetable.schedule.is_on() {
                // The latest snapshot gets the boundaries that it has lasted through.
                keeper.begin_period(txn, &mut ended, now)?;
            }
            unless_at_limit(keeper.take_if_due(txn, &mut timetable, now))?;
            keeper.save(txn, &timetable);
            Result::Ok(outcome)
        })?;
        self.fs.sync()?;
        Ok(outcome)
    }

    fn reschedule(
        &self,
        table: &Table,
        timetable: &mut Timetable,
        edit: impl FnOnce(&mut Schedule),
    ) -> Result<Rescheduled> {
        let (earlier, now, zone) = (timetable.schedule, self.fs.timekeeper.now(), self.fs.host.time_zone());
        edit(&mut timetable.schedule);
        let schedule = timetable.schedule;
        if schedule.most() > MAX_SNAPSHOTS {
            return Err(SnapshotError::LongSchedule);
        } else if !schedule.is_on() {
            (timetable.latest, timetable.changes) = (None, None);
            return Ok(Rescheduled { schedule, ..Rescheduled::default() });
        }
        let boundary = schedule.next_boundary(now, &zone);
        timetable.changes.iter_mut().for_each(|changes| changes.end = boundary);
        let mut expiring = Vec::new();
        if schedule.keeps_fewer_than(earlier) || !earlier.is_on() || now < timetable.grace_until {
            let (snapshots, mut boundaries) = timetable::scheduled(table)?;
            if timetable.is_starting() {
                boundaries.push(Boundaries::of_stand_in(now, &boundaries, &zone));
            } else if timetable.changes.is_some() {
                boundaries.push(Boundaries::default().extended(boundary..=boundary, &zone));
            }
            for ((snapshot, own), kept) in
                snapshots.into_iter().zip(&boundaries).zip(schedule.keeps(&boundaries, &zone))
            {
                let goes =
                    kept.is_none() && timetable::kept_at_least_until(table, &snapshot, own, schedule)? <= boundary;
                expiring.extend((goes && !snapshot.is_held(table)?).then_some(snapshot));
            }
            timetable.grace_until = if expiring.is_empty() { 0 } else { boundary };
        }
        Ok(Rescheduled { schedule, expiring, expiring_at: boundary })
    }

    /// Takes the scheduled snapshot if it is due. The caller has the turn.
    pub(super) fn take_scheduled(&self) -> Result<()> {
        let (keeper, Agenda { timetable, count, .. }) = (&self.fs.timekeeper, &*self.agenda()?);
        let now = keeper.now();
        // Stores are also fetched a second ahead, since a change at the boundary takes the snapshot without waiting.
        let since = keeper.stores_since.load(SeqCst).min(now);
        if timetable.is_due(now)
            || timetable.schedule.is_on()
                && timetable.schedule.next_boundary(since, &self.fs.host.time_zone()) <= now + 1
        {
            // A snapshot that lacks the last stores is better than none.
            let _ = self.fetch_stores();
        }
        keeper.stores_since.store(now, SeqCst);
        if timetable.changes.is_some() && *count >= MAX_SNAPSHOTS {
            return Err(SnapshotError::TooMany);
        } else if !self.agenda()?.timetable.is_due(now) {
            return Ok(());
        }
        self.writer.change(|txn| {
            let mut timetable = Timetable::load(txn.table)?;
            keeper.take_if_due(txn, &mut timetable, now)?;
            keeper.save(txn, &timetable);
            Ok(())
        })
    }
}
