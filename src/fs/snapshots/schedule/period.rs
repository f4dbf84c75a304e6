//! Hours, days, weeks, months and years as the local calendar has them.

use jiff::tz::TimeZone;
use jiff::{Span, Timestamp};
use serde::{Deserialize, Serialize};

const HOUR_SECONDS: i64 = 3600;

/// A kind of period for which the schedule keeps snapshots. A week begins on Monday.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Period {
    Hourly,
    Daily,
    Weekly,
    Monthly,
    Yearly,
}

impl Period {
    pub const ALL: [Period; 5] = [Period::Hourly, Period::Daily, Period::Weekly, Period::Monthly, Period::Yearly];

    /// The start of the period that comes `steps` after the one which contains `time`, in seconds since 1970.
    /// A boundary that lies beyond the calendar is `u64::MAX`, which no clock reaches.
    pub fn boundary(self, time: u64, steps: u32, zone: &TimeZone) -> u64 {
        let found = i64::try_from(time).ok().and_then(|time| self.try_boundary(time, steps.into(), zone).ok());
        found.map_or(u64::MAX, |boundary| boundary.max(0).unsigned_abs())
    }

    fn try_boundary(self, time: i64, steps: i64, zone: &TimeZone) -> Result<i64, jiff::Error> {
        let instant = Timestamp::from_second(time)?;
        let (today, span) = (zone.to_datetime(instant).date(), Span::new());
        let day = match self {
            Period::Hourly => {
                let into_hour = (time + i64::from(zone.to_offset(instant).seconds())).rem_euclid(HOUR_SECONDS);
                return Ok(time - into_hour + steps * HOUR_SECONDS);
            }
            Period::Daily => today.checked_add(span.try_days(steps)?),
            Period::Weekly => {
                let into_week = i64::from(today.weekday().to_monday_zero_offset());
                today.checked_add(span.try_days(7 * steps - into_week)?)
            }
            Period::Monthly => today.first_of_month().checked_add(span.try_months(steps)?),
            Period::Yearly => today.first_of_year().checked_add(span.try_years(steps)?),
        };
        Ok(zone.to_timestamp(day?.into())?.as_second())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn boundaries(zone: &str, time: &str, steps: u32) -> [String; 5] {
        let (zone, time) = (TimeZone::posix(zone).unwrap(), time.parse::<Timestamp>().unwrap().as_second() as u64);
        Period::ALL
            .map(|period| Timestamp::from_second(period.boundary(time, steps, &zone) as i64).unwrap().to_string())
    }

    #[test]
    fn periods_end_at_local_midnight_in_a_zone_with_half_hours() {
        let ends = ["2027-01-20T12:30", "2027-01-20T18:30", "2027-01-24T18:30", "2027-01-31T18:30", "2027-12-31T18:30"];
        assert_eq!(boundaries("IST-5:30", "2027-01-20T12:00Z", 1), ends.map(|end| format!("{end}:00Z")));
    }

    #[test]
    fn the_day_on_which_summer_time_begins_has_23_hours() {
        let day = |steps| boundaries("CET-1CEST,M3.5.0,M10.5.0/3", "2027-03-28T12:00Z", steps)[1].clone();
        assert_eq!([day(0), day(1)], ["2027-03-27T23:00:00Z", "2027-03-28T22:00:00Z"]);
    }

    #[test]
    fn a_boundary_beyond_the_calendar_never_comes() {
        assert_eq!(Period::ALL.map(|period| period.boundary(u64::MAX, 1, &TimeZone::UTC)), [u64::MAX; 5]);
        assert_eq!(Period::Yearly.boundary(1_800_000_000, 9000, &TimeZone::UTC), u64::MAX);
    }
}
