//! Sizes as people read them.

pub const PREFIXES: &str = "kmgtpe";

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
    fn sizes_are_written_in_binary_units() {
        assert_eq!(format_size(1023), "1023 B");
        assert_eq!(format_size((1 << 20) - 1), "1.0 MiB");
        assert_eq!(format_size(4_000_000_000_000), "3.6 TiB");
        assert_eq!(format_size(u64::MAX), "16.0 EiB");
    }
}
