//! Sizes and lengths of time as people type them.

use std::time::Duration;

use crate::cli::output::units::{DAY, HOUR, MINUTE};
use crate::size::PREFIXES;

/// Keeps every deadline far from overflow.
const LONGEST: Duration = Duration::from_secs(3650 * DAY);

/// A twelfth of 365.25 days.
const MONTH: u64 = 2_629_800;

/// Reads `4T`, `4TB`, `3.6TiB` or `4 tb`. As on a disk's label, only `Ki`, `Mi`... count in 1024s.
pub fn parse_size(text: &str) -> Result<u64, String> {
    parse_bytes(text, 1000)
}

/// Like [`parse_size`], but a lone `K`, `M` or `G` counts in 1024s, as is usual for memory.
pub fn parse_memory_size(text: &str) -> Result<u64, String> {
    parse_bytes(text, 1024)
}

fn parse_bytes(text: &str, lone_prefix_base: u128) -> Result<u64, String> {
    let invalid = || format!("{text:?} is not a size; write one like 500M, 4TB or 3.6TiB");
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = split_number(&lower);
    let unit_bytes = unit_bytes(unit, lone_prefix_base).ok_or_else(invalid)?;

    // Integers throughout: a float would turn 3.6T into 3,599,999,999,999.
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().map_err(|_| invalid())?;
    let scale = 10u128.checked_pow(fraction.len() as u32).ok_or_else(invalid)?;
    if unit_bytes == 1 && !digits.is_multiple_of(scale) {
        return Err(invalid());
    }
    digits
        .checked_mul(unit_bytes)
        .and_then(|scaled| u64::try_from(scaled / scale).ok())
        .ok_or_else(|| format!("{text:?} is too large; sizes stop below 16 EiB"))
}

/// Splits `3.6 TiB` into `3.6` and `TiB`.
fn split_number(text: &str) -> (&str, &str) {
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(end.unwrap_or(text.len()));
    (number, unit.trim_start())
}

fn unit_bytes(unit: &str, lone_prefix_base: u128) -> Option<u128> {
    if matches!(unit, "" | "b") {
        return Some(1);
    }
    let (prefix, rest) = unit.split_at_checked(1)?;
    let base = match rest {
        "" => lone_prefix_base,
        "b" => 1000,
        "i" | "ib" => 1024,
        _ => return None,
    };
    Some(base.pow(PREFIXES.find(prefix)? as u32 + 1))
}

/// Reads `90`, `30m`, `1.5h`, `1h30m`, `2 weeks` or `monthly`. As for systemd, `m` is a minute and `M` a month.
pub fn parse_time(text: &str) -> Result<Duration, String> {
    let invalid = || format!("{text:?} is not a time; write one like 90s, 1h30m, 30d or monthly");
    if let Some(seconds) = period_seconds(text.trim()) {
        return Ok(Duration::from_secs(seconds));
    }
    let (mut rest, mut seconds) = (text.trim(), None);
    while !rest.is_empty() {
        let (number, tail) = split_number(rest);
        let (unit, tail) = tail.split_at(tail.find(|c: char| !c.is_alphabetic()).unwrap_or(tail.len()));
        // The 30 of `1h30` is hardly meant as seconds.
        let is_alone = seconds.is_none() && tail.is_empty();
        let unit_seconds = if unit.is_empty() && is_alone { 1 } else { unit_seconds(unit).ok_or_else(invalid)? };
        *seconds.get_or_insert(0.0) += number.parse::<f64>().map_err(|_| invalid())? * unit_seconds as f64;
        rest = tail.trim_start();
    }
    Duration::try_from_secs_f64(seconds.ok_or_else(invalid)?)
        .ok()
        .filter(|time| *time <= LONGEST)
        .ok_or_else(|| format!("{text:?} is too long; the most is 3650d"))
}

fn unit_seconds(unit: &str) -> Option<u64> {
    Some(match &*unit.to_ascii_lowercase() {
        _ if unit == "M" => MONTH,
        "s" | "sec" | "secs" | "second" | "seconds" => 1,
        "m" | "min" | "mins" | "minute" | "minutes" => MINUTE,
        "h" | "hr" | "hrs" | "hour" | "hours" => HOUR,
        "d" | "day" | "days" => DAY,
        "w" | "wk" | "wks" | "week" | "weeks" => 7 * DAY,
        "mo" | "month" | "months" => MONTH,
        "y" | "yr" | "yrs" | "year" | "years" => 12 * MONTH,
        _ => return None,
    })
}

fn period_seconds(word: &str) -> Option<u64> {
    Some(match &*word.to_ascii_lowercase() {
        "hourly" => HOUR,
        "daily" => DAY,
        "weekly" => 7 * DAY,
        "monthly" => MONTH,
        "quarterly" => 3 * MONTH,
        "yearly" | "annually" => 12 * MONTH,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_typed() {
        for text in ["4T", "4TB", "4 tb", " 4000 GB ", "4.0t", "4\u{a0}TB", "4000000000000"] {
            assert_eq!(parse_size(text), Ok(4_000_000_000_000), "{text}");
        }
        assert_eq!(parse_size("3.6T"), Ok(3_600_000_000_000));
        assert_eq!(parse_size("3.6TiB"), Ok(3_958_241_859_993));
        assert_eq!(parse_size(".5Ki"), Ok(512));
        assert_eq!(parse_memory_size("64M"), Ok(64 << 20));
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", "T", "-4T", "4,5T", "1.2.3G", "4X", "4é", "3.6", "1e9", "16EiB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times_are_read_as_typed() {
        for text in ["5400", "5400s", "90m", "90 min", "1.5H", " 0.0625 days", "1h30m", "1 hr 30 mins", "1.5hrs"] {
            assert_eq!(parse_time(text), Ok(Duration::from_secs(5400)), "{text}");
        }
        for text in ["1M", "monthly", "Monthly", "1 month", "30d 10h 30m"] {
            assert_eq!(parse_time(text), Ok(Duration::from_secs(MONTH)), "{text}");
        }
        for text in ["", "s", "-1", "1,5h", "3 moons", "1h30", "1 30m", "1h-30m", "2weekly", "3651d", "nan"] {
            assert!(parse_time(text).is_err(), "{text}");
        }
    }
}
