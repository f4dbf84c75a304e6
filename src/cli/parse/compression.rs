//! `zstd[:LEVEL]`, as btrfs spells it.

use crate::stripe::Level;

pub fn parse_compression(text: &str) -> Result<Level, String> {
    let (name, level) = text.trim().split_once(':').unwrap_or((text.trim(), "0"));
    if !name.trim().eq_ignore_ascii_case("zstd") {
        return Err(format!("plyfs has no compression named {name:?}; write zstd, or zstd:LEVEL"));
    }
    let (least, most) = Level::ALL.into_inner();
    let found = level.trim().parse().ok().and_then(Level::new);
    found.ok_or_else(|| format!("{level:?} is no level of zstd; write one from {least} to {most}, as in zstd:3"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn levels_are_read_as_btrfs_writes_them() {
        for (text, shown) in
            [("zstd", "zstd:3"), ("zstd:0", "zstd:3"), (" ZSTD: 9", "zstd:9"), ("zstd:-15", "zstd:-15")]
        {
            assert_eq!(parse_compression(text).unwrap().to_string(), shown);
        }
        for text in ["", "lzo", "zlib:3", "zstd:", "zstd:20", "zstd:3:1", "zstd3", "3"] {
            assert!(parse_compression(text).unwrap_err().contains("write"), "{text}");
        }
    }
}
