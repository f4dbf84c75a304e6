//! Sizes as people type and read them.

const PREFIXES: &str = "kmgtpe";

/// Reads `4T`, `4TB`, `3.6TiB` or `4 tb`. As on a disk's label, only `Ki`, `Mi`... count in 1024s.
pub fn parse_size(text: &str) -> Result<u64, String> {
    parse(text, 1000)
}

/// Like [`parse_size`], but a lone `K`, `M` or `G` counts in 1024s, as is usual for memory.
pub fn parse_memory_size(text: &str) -> Result<u64, String> {
    parse(text, 1024)
}

fn parse(text: &str, lone_prefix_base: u128) -> Result<u64, String> {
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
pub fn split_number(text: &str) -> (&str, &str) {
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

/// Writes `512 B`, `1.5 KiB` or `3.6 TiB`.
pub fn format_size(bytes: u64) -> String {
    if bytes < 1024 {
        return format!("{bytes} B");
    }
    let mut value = bytes as f64;
    for prefix in PREFIXES.chars() {
        value /= 1024.0;
        if value < 1023.95 {
            return format!("{value:.1} {}iB", prefix.to_ascii_uppercase());
        }
    }
    unreachable!("a u64 is less than 1024 EiB")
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
    fn sizes_are_written_in_binary_units() {
        assert_eq!(format_size(1023), "1023 B");
        assert_eq!(format_size((1 << 20) - 1), "1.0 MiB");
        assert_eq!(format_size(4_000_000_000_000), "3.6 TiB");
        assert_eq!(format_size(u64::MAX), "16.0 EiB");
    }
}
