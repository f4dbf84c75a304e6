//! Lengths of time as people type and read them.

use std::time::Duration;

use super::output::count;
use super::size::split_number;

const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;
/// Keeps every deadline far from overflow.
const LONGEST: Duration = Duration::from_secs(3650 * DAY);

/// Reads `90`, `90s`, `30m`, `1.5h`, `30 days` or `2w`.
pub fn parse_time(text: &str) -> Result<Duration, String> {
    let invalid = || format!("{text:?} is not a time; write one like 90s, 30m, 12h or 30d");
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = split_number(&lower);
    let unit_seconds = match unit {
        "" | "s" | "sec" | "second" | "seconds" => 1,
        "m" | "min" | "minute" | "minutes" => MINUTE,
        "h" | "hour" | "hours" => HOUR,
        "d" | "day" | "days" => DAY,
        "w" | "week" | "weeks" => 7 * DAY,
        _ => return Err(invalid()),
    };
    let number: f64 = number.parse().map_err(|_| invalid())?;
    Duration::try_from_secs_f64(number * unit_seconds as f64)
        .ok()
        .filter(|time| *time <= LONGEST)
        .ok_or_else(|| format!("{text:?} is too long; the most is 3650d"))
}

/// Rounds to a unit that suits: `40 seconds`, `90 minutes`, `5 hours`, `3 days`.
pub fn format_time(seconds: u64) -> String {
    let units = [(DAY, "day"), (HOUR, "hour"), (MINUTE, "minute")];
    let suits = |(unit, _): &(u64, &str)| seconds >= 2 * unit;
    let (unit, name) = units.into_iter().find(suits).unwrap_or((1, "second"));
    count(seconds.saturating_add(unit / 2) / unit, name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_as_typed() {
        for text in ["5400", "5400s", "90m", "90 min", "1.5H", " 0.0625 days"] {
            assert_eq!(parse_time(text), Ok(Duration::from_secs(5400)), "{text}");
        }
        for text in ["", "s", "-1", "1,5h", "3 months", "1h30m", "3651d", "nan"] {
            assert!(parse_time(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times_are_rounded_for_reading() {
        let written = [1, 119, 5400, 17_000, 260_000].map(format_time);
        assert_eq!(written, ["1 second", "119 seconds", "90 minutes", "5 hours", "3 days"]);
    }
}
