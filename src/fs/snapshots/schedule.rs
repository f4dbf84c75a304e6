//! When the schedule takes a snapshot, and which of its own it keeps. Pure: it does no I/O.

use std::collections::BTreeSet;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// The end of the year 9999.
const LAST_SECOND: u64 = 253_402_300_799;
/// How much of a [`time_name`] tells the hour, the day and the month.
const PERIOD_LETTERS: [usize; 3] = [13, 10, 7];

/// For how many hours, days and months a snapshot is kept. All zero is no schedule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule {
    pub hourly: u32,
    pub daily: u32,
    pub monthly: u32,
}

/// `2026-12-21T03.00.00Z`, in UTC. Windows allows no colon.
pub fn time_name(seconds: u64) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(seconds.min(LAST_SECOND));
    humantime::format_rfc3339_seconds(time).to_string().replace(':', ".")
}

impl Schedule {
    fn periods(self) -> impl Iterator<Item = (usize, usize)> {
        let counts = [self.hourly, self.daily, self.monthly].map(|count| count as usize);
        PERIOD_LETTERS.into_iter().zip(counts).filter(|&(_, count)| count > 0)
    }

    pub fn is_on(self) -> bool {
        self != Schedule::default()
    }

    /// The most snapshots that it can come to have.
    pub fn most(self) -> usize {
        self.periods().map(|(_, count)| count).sum::<usize>() + 2
    }

    /// Whether `now` is in another period than its `last` snapshot.
    pub fn is_due(self, last: Option<u64>, now: u64) -> bool {
        let (last, now) = (last.map(time_name), time_name(now));
        self.periods().any(|(letters, _)| last.as_ref().is_none_or(|last| last[..letters] != now[..letters]))
    }

    /// Takes its snapshots' times in the order in which they were taken, and returns the indices of those to keep.
    ///
    /// It counts periods that have a snapshot, and never asks how old one is. So a clock that jumps
    /// costs one snapshot of each kind, as the next month would.
    pub fn keeps(self, times: &[u64]) -> BTreeSet<usize> {
        let names: Vec<_> = times.iter().copied().map(time_name).collect();
        let mut kept = BTreeSet::from_iter(times.len().checked_sub(1));
        for (letters, count) in self.periods() {
            let mut seen = BTreeSet::new();
            let firsts: Vec<_> = (0..names.len()).filter(|&index| seen.insert(&names[index][..letters])).collect();
            kept.extend(firsts.into_iter().rev().take(count));
        }
        kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3600;
    const SCHEDULE: Schedule = Schedule { hourly: 3, daily: 2, monthly: 2 };
    /// 2027-01-15T08.00.00Z
    const START: u64 = 1_800_000_000;

    fn run(kept: &mut Vec<u64>, clock: impl Iterator<Item = u64>) -> Vec<String> {
        for now in clock {
            if SCHEDULE.is_due(kept.last().copied(), now) {
                kept.push(now);
                *kept = SCHEDULE.keeps(kept).into_iter().map(|index| kept[index]).collect();
            }
        }
        kept.iter().map(|&time| time_name(time)[..13].to_owned()).collect()
    }

    #[test]
    fn the_first_of_each_recent_period_stays() {
        let kept = run(&mut Vec::new(), (0..2 * 24 * 60).map(|halves| START + halves * HOUR / 2));
        let hours = ["02-01T00", "03-01T00", "03-15T00", "03-16T00", "03-16T05", "03-16T06", "03-16T07"];
        assert_eq!(kept, hours.map(|hour| format!("2027-{hour}")));
    }

    #[test]
    fn a_clock_that_jumps_to_and_fro_leaves_the_history() {
        for wrong in [0, START + 50 * 365 * 24 * HOUR, u64::MAX] {
            let (mut kept, now) = (Vec::new(), START + 24 * 60 * HOUR);
            let before = run(&mut kept, (START..=now).step_by(HOUR as usize));
            let after = run(&mut kept, [wrong, now].repeat(100).into_iter());
            assert_eq!(before.iter().filter(|name| after.contains(name)).count(), before.len() - 3, "{after:?}");
        }
    }
}
