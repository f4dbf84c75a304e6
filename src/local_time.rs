//! Times as this machine's clock on the wall shows them.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

/// `None` for a time that no calendar has.
fn split(seconds_since_1970: u64, zone: &TimeZone) -> Option<DateTime> {
    Some(zone.to_datetime(Timestamp::from_second(seconds_since_1970.try_into().ok()?).ok()?))
}

pub fn minute_of_day(seconds_since_1970: u64, zone: &TimeZone) -> u16 {
    split(seconds_since_1970, zone).map_or(0, |time| time.hour() as u16 * 60 + time.minute() as u16)
}

/// `2026-12-21 03:00:00`
pub fn format(seconds_since_1970: u64) -> String {
    split(seconds_since_1970, &TimeZone::system()).map_or("?".into(), |time| time.strftime("%F %T").to_string())
}
