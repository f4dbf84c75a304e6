//! Which of its snapshots the schedule keeps. Pure: it does no I/O.
//!
//! A scheduled snapshot is the state of the pool at one or more *boundaries*, the moments at which periods end. For
//! each kind of period, the schedule keeps the last N different states that the pool had at such a boundary.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

use super::Period;

/// For how many periods of each kind the pool keeps a snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Schedule {
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
    pub monthly: u32,
    pub yearly: u32,
    /// The owner has turned the schedule off. It keeps its counts, but takes and expires nothing.
    pub off: bool,
}

/// For each kind of period, the first and the last boundary at which a snapshot was the state of the pool.
///
/// They are stored rather than derived from the snapshot's time, so that a new time zone expires nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Boundaries([Option<(u64, u64)>; 5]);

/// Why the schedule keeps a snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Kept {
    pub periods: Vec<Period>,
    /// When all of those periods are over. After that the snapshot stays only because the pool has been quiet.
    pub promised_until: u64,
}

impl Boundaries {
    /// Adds the boundaries that lie within a time in which the pool did not change.
    pub fn extended(mut self, unchanged: RangeInclusive<u64>, zone: &TimeZone) -> Boundaries {
        for (period, known) in Period::ALL.into_iter().zip(&mut self.0) {
            let first = period.boundary(unchanged.start().saturating_sub(1), 1, zone);
            if first <= *unchanged.end() {
                *known = Some((known.map_or(first, |known| known.0), period.boundary(*unchanged.end(), 0, zone)));
            }
        }
        self
    }

    /// For a snapshot that is taken in the middle of a period, as the schedule's first one is. It stands in for the
    /// last boundary of each kind, unless one of the `earlier` snapshots is the true state at that boundary.
    pub fn of_stand_in(time: u64, earlier: &[Boundaries], zone: &TimeZone) -> Boundaries {
        Boundaries(Period::ALL.map(|period| {
            let last = period.boundary(time, 0, zone);
            let newest = earlier.iter().rev().find_map(|other| other.0[period as usize]);
            newest.is_none_or(|(_, covered)| covered != last).then_some((last, last))
        }))
    }
}

impl Schedule {
    /// The kinds of period whose count is not zero, with their counts.
    pub fn periods(self) -> impl Iterator<Item = (Period, u32)> {
        let counts = [self.hourly, self.daily, self.weekly, self.monthly, self.yearly];
        Period::ALL.into_iter().zip(counts).filter(|&(_, count)| count > 0)
    }

    pub fn count_mut(&mut self, period: Period) -> &mut u32 {
        match period {
            Period::Hourly => &mut self.hourly,
            Period::Daily => &mut self.daily,
            Period::Weekly => &mut self.weekly,
            Period::Monthly => &mut self.monthly,
            Period::Yearly => &mut self.yearly,
        }
    }

    pub fn is_on(self) -> bool {
        !self.off && self.periods().next().is_some()
    }

    /// The most snapshots that it can come to have.
    pub fn most(self) -> usize {
        self.periods().map(|(_, count)| count as usize).sum::<usize>() + 2
    }

    /// Whether changing to this schedule can expire snapshots that `earlier` kept. Without counts, nothing expires.
    pub fn keeps_fewer_than(mut self, earlier: Schedule) -> bool {
        earlier.periods().next().is_none() || earlier.periods().any(|(period, count)| *self.count_mut(period) < count)
    }

    /// The first moment after `time` at which one of its periods ends.
    pub fn next_boundary(self, time: u64, zone: &TimeZone) -> u64 {
        self.periods().map(|(period, _)| period.boundary(time, 1, zone)).min().unwrap_or(u64::MAX)
    }

    /// Takes its snapshots in the order in which they were taken, and says of each why it stays, if it does.
    ///
    /// The newest always stays. Snapshots that claim the same boundary, as after a jump of the clock, count once, so a
    /// clock that keeps jumping between two times costs one snapshot of each kind.
    pub fn keeps(self, snapshots: &[Boundaries], zone: &TimeZone) -> Vec<Option<Kept>> {
        let mut verdicts = vec![None; snapshots.len()];
        verdicts.last_mut().into_iter().for_each(|newest| *newest = Some(Kept::default()));
        for (period, count) in self.periods() {
            let mut seen = BTreeSet::new();
            let claims = snapshots.iter().zip(&mut verdicts).rev();
            let claims = claims.filter_map(|(boundaries, verdict)| Some((boundaries.0[period as usize]?, verdict)));
            for ((_, last), verdict) in claims.filter(|((first, _), _)| seen.insert(*first)).take(count as usize) {
                let kept = verdict.get_or_insert_default();
                kept.periods.push(period);
                kept.promised_until = kept.promised_until.max(period.boundary(last, count, zone));
            }
        }
        verdicts
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::time_name;

    const HOUR: u64 = 3600;
    const SCHEDULE: Schedule = Schedule { hourly: 3, daily: 2, weekly: 0, monthly: 2, yearly: 0, off: false };
    /// 2027-01-15T08.00.00Z
    const START: u64 = 1_800_000_000;

    /// Changes the pool at each reading of the clock, and returns the hours of the snapshots that are left.
    fn run(kept: &mut Vec<(u64, Boundaries)>, clock: impl Iterator<Item = u64>) -> Vec<String> {
        let (zone, mut due) = (&TimeZone::UTC, u64::MAX);
        for now in clock {
            if due <= now {
                kept.push((due, Boundaries::default().extended(due..=now, zone)));
                let mut verdicts = SCHEDULE.keeps(&Vec::from_iter(kept.iter().map(|it| it.1)), zone).into_iter();
                kept.retain(|_| verdicts.next().unwrap().is_some());
            }
            due = SCHEDULE.next_boundary(now, zone);
        }
        kept.iter().map(|&(time, _)| time_name(time)[..13].to_owned()).collect()
    }

    #[test]
    fn the_end_of_each_recent_period_stays() {
        let kept = run(&mut Vec::new(), (0..2 * 24 * 60).map(|halves| START + halves * HOUR / 2));
        let hours = ["02-01T00", "03-01T00", "03-15T00", "03-16T00", "03-16T05", "03-16T06", "03-16T07"];
        assert_eq!(kept, hours.map(|hour| format!("2027-{hour}")));
    }

    #[test]
    fn a_clock_that_jumps_to_and_fro_leaves_the_history() {
        for wrong in [0, START + 50 * 365 * 24 * HOUR, u64::MAX - 1] {
            let (mut kept, now) = (Vec::new(), START + 24 * 60 * HOUR);
            let before = run(&mut kept, (START..=now).step_by(HOUR as usize));
            let after = run(&mut kept, [wrong, now].repeat(100).into_iter());
            assert_eq!(before.iter().filter(|name| after.contains(name)).count(), before.len() - 3, "{after:?}");
        }
    }
}
