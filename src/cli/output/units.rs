//! Lengths of time as people read them.

use crate::text::count;

pub const MINUTE: u64 = 60;
pub const HOUR: u64 = 60 * MINUTE;
pub const DAY: u64 = 24 * HOUR;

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
    fn times_are_rounded_for_reading() {
        let written = [1, 119, 5400, 17_000, 260_000].map(format_time);
        assert_eq!(written, ["1 second", "119 seconds", "90 minutes", "5 hours", "3 days"]);
    }
}
