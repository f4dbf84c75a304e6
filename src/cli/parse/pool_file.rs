//! A pool file: the mount point, disks and options of one pool, as `key = value` lines.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::{DiskList, MountOptions};
use crate::cli::Failure;
use crate::text::show;

const MAX_BYTES: u64 = 1 << 20;

/// What a pool file says, with its paths made absolute.
pub struct PoolFile {
    pub point: PathBuf,
    pub disks: DiskList,
    pub options: Vec<OsString>,
}

#[derive(Debug, Default, PartialEq)]
struct Lines {
    point: Option<PathBuf>,
    disks: Vec<PathBuf>,
    options: Vec<OsString>,
}

impl PoolFile {
    /// Relative paths start from the file's directory.
    pub fn read(path: &Path) -> Result<PoolFile, String> {
        let load = || -> Result<PoolFile, Failure> {
            // Opening a FIFO would wait for a writer.
            if !path.metadata()?.is_file() {
                return Err("not a regular file; name a pool file, such as /etc/plyfs/tank.conf".into());
            }
            let mut bytes = Vec::new();
            File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
            if bytes.len() as u64 > MAX_BYTES {
                return Err("over 1 MiB, which is too large for a pool file".into());
            }
            let Lines { point, disks, options } = parse(&decode(&bytes))?;
            let point = point.ok_or("no mount point; add a line like `mount = /srv/tank`")?;
            if disks.is_empty() {
                return Err("no disks; add a line like `disk = /mnt/disk1` for each".into());
            }
            let absolute = std::path::absolute(path)?;
            let base = absolute.parent().unwrap_or(&absolute);
            Ok(PoolFile { point: base.join(point), disks: DiskList::new(base, disks)?, options })
        };
        load().map_err(|cause| format!("{}: {cause}", show(path)))
    }
}

/// Follows a byte-order mark. What does not decode becomes U+FFFD, so that a comment may hold it.
fn decode(bytes: &[u8]) -> String {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect();
        String::from_utf16_lossy(&units)
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}

fn parse(text: &str) -> Result<Lines, String> {
    let mut lines = Lines::default();
    for (index, line) in text.replace("\r\n", "\n").split(['\n', '\r']).enumerate() {
        lines.add(line).map_err(|cause| format!("line {}: {cause}", index + 1))?;
    }
    Ok(lines)
}

impl Lines {
    fn add(&mut self, line: &str) -> Result<(), String> {
        let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        if line.starts_with(['#', ';']) {
            return Ok(());
        }
        let line = without_comment(line)?;
        if line.is_empty() {
            return Ok(());
        }
        if line.contains(['\0', char::REPLACEMENT_CHARACTER]) {
            return Err("this is not UTF-8 text; save the file as UTF-8".into());
        }
        let (key, value) = line.split_once('=').ok_or("write `key = value`, as in `disk = /mnt/disk1`")?;
        match key.trim().to_lowercase().as_str() {
            "mount" if self.point.is_some() => return Err("a second mount point; give each pool its own file".into()),
            "mount" => self.point = Some(path(value)?),
            "disk" => self.disks.push(path(value)?),
            "options" => {
                let list = OsString::from(unquote(value));
                MountOptions::new(false).apply(&list)?;
                self.options.push(list);
            }
            key => return Err(format!("unknown key {key:?}; the keys are mount, disk and options")),
        }
        Ok(())
    }
}

/// Cuts at a `#` that stands alone outside double quotes.
fn without_comment(line: &str) -> Result<&str, String> {
    let mut quoted = false;
    for (at, character) in line.char_indices() {
        quoted ^= character == '"';
        let (before, rest) = line.split_at(at);
        if character == '#' && !quoted && before.ends_with(char::is_whitespace) {
            if rest.trim_start_matches('#').starts_with(|c: char| !c.is_whitespace()) {
                return Err("is # a comment or part of the value? Put a space after it, or the \
                            value in double quotes"
                    .into());
            }
            return Ok(before.trim_end());
        }
    }
    Ok(line)
}

fn unquote(value: &str) -> &str {
    let value = value.trim();
    let between = |quote| value.strip_prefix(quote)?.strip_suffix(quote);
    between('"').or_else(|| between('\'')).unwrap_or(value)
}

fn path(value: &str) -> Result<PathBuf, String> {
    let path = unquote(value);
    match path.chars().next() {
        None => Err("the path is empty".into()),
        Some('~' | '$') => Err("~ and variables are not expanded; write the full path".into()),
        Some('"' | '\'' | '“' | '‘' | '„') => Err("use a pair of plain quotes, or none".into()),
        _ if path.contains(":/") || path.contains(" /") || path.contains(",/") || path.contains("\" \"") => {
            Err("this looks like several paths; give each its own line".into())
        }
        _ => Ok(path.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAVED: &str = "\u{feff}# café\r\n\r\nMount=/srv/my tank/ \r\n\tdisk = d1  # left bay\r\n\
                         ; old\rdisk = \"/mnt/disk #2\"\ndisk = '/mnt/a#b'\noptions = \"ro, wait=5\"";

    #[test]
    fn a_file_is_read_however_it_was_saved() {
        let expected = Lines {
            point: Some("/srv/my tank".into()),
            disks: vec!["d1".into(), "/mnt/disk #2".into(), "/mnt/a#b".into()],
            options: vec!["ro, wait=5".into()],
        };
        let little: Vec<u8> = SAVED.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = SAVED.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let latin1: Vec<u8> = SAVED.chars().skip(1).map(|c| c as u8).collect();
        for bytes in [SAVED.as_bytes(), &little, &big, &latin1] {
            assert_eq!(parse(&decode(bytes)).as_ref(), Ok(&expected));
        }
    }

    #[test]
    fn what_is_unclear_is_refused_with_its_line() {
        for (line, cause) in [
            (&b"/mnt/disk1"[..], "key = value"),
            (b"dsk = /mnt/disk1", "unknown key"),
            (b"disk =", "empty"),
            (b"disk = ~/d1", "full path"),
            (b"disk = \"/mnt/d1", "plain quotes"),
            (b"disk = /mnt/disk #2", "comment"),
            (b"disk = /mnt/a /mnt/b", "several paths"),
            (b"disk = /mnt/caf\xe9", "UTF-8"),
            (b"mount = /b", "second mount point"),
            (b"options = ro,wiat=5", "option wiat"),
        ] {
            let error = parse(&decode(&[b"mount = /a\r\n\r\n", line].concat())).unwrap_err();
            assert!(error.starts_with("line 3: ") && error.contains(cause), "{error}");
        }
    }
}
