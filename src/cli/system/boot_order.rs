//! The program as a systemd generator. It orders each `plyfs@NAME.service` after the mounts that
//! hold its disks, which also stops it before they are unmounted. A template cannot know them.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fmt::Write;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::cli::parse::PoolFile;
use crate::cli::{Outcome, SUCCESS, output};
use crate::mount_table;

const UNIT_DIRECTORIES: [&str; 4] =
    ["/etc/systemd/system", "/run/systemd/system", "/usr/local/lib/systemd/system", "/usr/lib/systemd/system"];

/// Orders plyfs@.service after the disks named in /etc/plyfs/*.conf; run by systemd
#[derive(clap::Parser)]
#[command(after_help = "Example:\n  systemctl daemon-reload")]
pub struct Generator {
    /// Where units go; only the first is used
    #[arg(value_name = "DIR", required = true)]
    directories: Vec<PathBuf>,
}

pub fn run(generator: Generator) -> Outcome {
    let mut fstab = mount_table::fstab_points(&fs::read("/etc/fstab").unwrap_or_default());
    fstab.extend(points_of_mount_units());
    for path in glob::glob("/etc/plyfs/*.conf")?.flatten() {
        // The service itself fails on a bad file; the other pools should still start.
        let Ok(file) = PoolFile::read(&path).inspect_err(|error| output::warn(error)) else {
            continue;
        };
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        let directory = generator.directories[0].join(format!("plyfs@{name}.service.d"));
        fs::create_dir_all(&directory)?;
        let paths = file.disks.unexpanded().chain(file.point.parent());
        fs::write(directory.join("disks.conf"), drop_in(paths, &fstab))?;
    }
    Ok(SUCCESS)
}

/// The mounts that are described to systemd directly. Such a unit is named after its mount point.
fn points_of_mount_units() -> Vec<PathBuf> {
    let files = UNIT_DIRECTORIES.iter().flat_map(fs::read_dir).flatten().flatten();
    files.filter_map(|file| point_of(file.file_name().to_str()?)).collect()
}

/// The reverse of [`unit`].
fn point_of(name: &str) -> Option<PathBuf> {
    let path = format!("/{}", name.strip_suffix(".mount")?.replace('-', "/"));
    let mut pieces = path.split("\\x");
    let mut bytes = pieces.next()?.as_bytes().to_vec();
    for piece in pieces {
        let (code, rest) = piece.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(code, 16).ok()?);
        bytes.extend(rest.as_bytes());
    }
    Some(OsStr::from_bytes(&bytes).into())
}

/// Only `After=`: it is harmless for a unit that does not exist, and for one that fails.
fn drop_in<'a>(paths: impl Iterator<Item = &'a Path>, fstab: &'a [PathBuf]) -> String {
    let mut points = BTreeSet::new();
    for place in paths.flat_map(Path::ancestors).filter(|place| place.file_name().is_some()) {
        let text = place.to_string_lossy();
        match glob::Pattern::new(&text) {
            Ok(pattern) if text.contains(['*', '?', '[']) => {
                let depth = place.components().count();
                let matches = |point: &&PathBuf| point.components().count() == depth && pattern.matches_path(point);
                points.extend(fstab.iter().filter(matches).map(PathBuf::as_path));
            }
            _ => drop(points.insert(place)),
        }
    }
    let lines: String = points.into_iter().map(|point| format!("After={}\n", unit(point))).collect();
    format!("[Unit]\n{lines}")
}

/// What `systemd-escape --path --suffix=mount` prints.
fn unit(point: &Path) -> String {
    let relative: PathBuf = point.components().skip(1).collect();
    let mut name = String::new();
    for &byte in relative.as_os_str().as_bytes() {
        match byte {
            b'/' => name.push('-'),
            b'.' if !name.is_empty() => name.push('.'),
            b':' | b'_' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => name.push(byte.into()),
            _ => write!(name, "\\x{byte:02x}").expect("a String accepts every write"),
        }
    }
    name + ".mount"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_mount_that_could_hold_a_disk_comes_first() {
        let fstab = mount_table::fstab_points(
            b"# /dev/a /mnt/d0 xfs\n/dev/b\t/mnt/d1/ xfs\n/dev/c /mnt/d\\0402 xfs\n\
              /dev/d /mnt/d1/other xfs\n/dev/e /home xfs\n",
        );
        let disks = ["/mnt/d*/tank", "/.usb-1"].map(Path::new);
        assert_eq!(
            drop_in(disks.into_iter(), &fstab),
            "[Unit]\nAfter=\\x2eusb\\x2d1.mount\nAfter=mnt.mount\nAfter=mnt-d\\x202.mount\n\
             After=mnt-d1.mount\n"
        );
    }

    #[test]
    fn a_units_name_gives_back_its_mount_point() {
        let point = Path::new(OsStr::from_bytes(b"/.mnt/usb-1 \xff"));
        assert_eq!(point_of(&unit(point)).as_deref(), Some(point));
        assert_eq!(["a.service", "a\\x2.mount"].map(point_of), [None, None]);
    }
}
