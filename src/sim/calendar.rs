//! When hours, days, weeks, months and years end, found by watching a wall clock.
//!
//! It shares no arithmetic with the schedule, so that each checks the other.

use jiff::Timestamp;
use jiff::civil::{DateTime, Weekday};
use jiff::tz::TimeZone;

use crate::fs::Period;

/// In every zone here, periods end on a quarter of an hour of UTC.
const QUARTER_HOUR: u64 = 900;

/// Among them are offsets of half and three quarters of an hour, and summer times that skip or repeat midnight.
pub const ZONES: [&str; 8] = [
    "UTC0",
    "IST-5:30",
    "NPT-5:45",
    "CET-1CEST,M3.5.0,M10.5.0/3",
    "NST3:30NDT,M3.2.0,M11.1.0",
    "NZST-12NZDT,M9.5.0,M4.1.0/3",
    "BRT3BRST,M10.3.0/0,M2.3.0/0",
    "CST5CDT,M3.2.0/0,M11.1.0/1",
];

/// All its times are in seconds since 1970.
pub struct Calendar(pub TimeZone);

fn timestamp(time: u64) -> Timestamp {
    Timestamp::from_second(time as i64).unwrap()
}

pub fn quarter_hours_after(time: u64) -> impl Iterator<Item = u64> {
    (time / QUARTER_HOUR + 1..).map(|count| count * QUARTER_HOUR)
}

impl Calendar {
    pub fn local_time(&self, time: u64) -> DateTime {
        self.0.to_datetime(timestamp(time))
    }

    /// The kinds of period that end at this second.
    pub fn ending_at(&self, time: u64) -> impl Iterator<Item = Period> + use<> {
        let [before, now] = [time - 1, time].map(|time| self.local_time(time));
        Period::ALL.into_iter().filter(move |period| match period {
            Period::Hourly => (now.minute(), now.second()) == (0, 0),
            Period::Daily => now.date() != before.date(),
            Period::Weekly => now.date() != before.date() && now.weekday() == Weekday::Monday,
            Period::Monthly => now.month() != before.month(),
            Period::Yearly => now.year() != before.year(),
        })
    }

    /// The first end of a period of a wanted kind after `time`.
    pub fn next_end(&self, time: u64, is_wanted: impl Fn(Period) -> bool) -> u64 {
        quarter_hours_after(time).find(|&time| self.ending_at(time).any(&is_wanted)).unwrap()
    }

    /// When summer time next begins or ends.
    pub fn next_shift(&self, time: u64) -> Option<u64> {
        self.0.following(timestamp(time)).next().map(|shift| shift.timestamp().as_second() as u64)
    }
}
