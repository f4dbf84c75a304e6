//! The program as a systemd generator. It orders each `plyfs@NAME.service` after the mounts that
//! hold its disks, which also stops it before they are unmounted. A template cannot know them.
//! It also gives the pools in fstab time for their last flush.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fmt::Write;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::links::Links;
use crate::cli::parse::PoolFile;
use crate::cli::{Outcome, SUCCESS, output};
use crate::mount_table::{self, FstabLine};

const UNIT_DIRECTORIES: [&str; 4] =
    ["/etc/systemd/system", "/run/systemd/system", "/usr/local/lib/systemd/system", "/usr/lib/systemd/system"];

const POOL_TYPES: [&str; 3] = ["fuse.plyfs", "fuseblk.plyfs", "plyfs"];
/// A mount unit cannot extend its time-out as a service can, and after 90 seconds systemd would begin to kill the
/// daemon. The umount helper itself gives up much sooner than this on a daemon that makes no progress.
const MOUNT_UNIT_DROP_IN: &str = "[Mount]\nTimeoutSec=30min\n";

/// Orders plyfs@.service after the disks named in /etc/plyfs/*.conf; run by systemd
#[derive(clap::Parser)]
#[command(after_help = "Example:\n  systemctl daemon-reload")]
pub struct Generator {
    /// Where units go; only the first is used
    #[arg(value_name = "DIR", required = true)]
    directories: Vec<PathBuf>,
}

pub fn run(generator: Generator) -> Outcome {
    let links = Links::new(mount_table::all().unwrap_or_default());
    let fstab = mount_table::fstab_lines(&fs::read("/etc/fstab").unwrap_or_default());
    let write = |unit: String, name: &str, text: &str| {
        let directory = generator.directories[0].join(unit + ".d");
        fs::create_dir_all(&directory).and_then(|()| fs::write(directory.join(name), text))
    };
    // systemd resolves the links in fstab's paths, and refuses a mount unit that has one in its own.
    let mut points: Vec<PathBuf> = fstab.iter().map(|line| links.resolve(&line.point)).collect();
    points.extend(points_of_mount_units());
    for path in glob::glob("/etc/plyfs/*.conf")?.flatten() {
        // The service itself fails on a bad file; the other pools should still start.
        let Ok(file) = PoolFile::read(&path).inspect_err(|error| output::warn(error)) else {
            continue;
        };
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        let point = links.resolve(&file.point);
        let paths = file.disks.unexpanded().chain(file.point.parent()).chain(point.parent());
        write(format!("plyfs@{name}.service"), "disks.conf", &drop_in(paths, &points, &links))?;
    }
    for line in fstab.iter().filter(|line| is_pool_without_timeout(line)) {
        write(unit(&links.resolve(&line.point)), "plyfs.conf", MOUNT_UNIT_DROP_IN)?;
    }
    Ok(SUCCESS)
}

fn is_pool_without_timeout(line: &FstabLine) -> bool {
    let mut options = line.options.as_bytes().split(|&byte| byte == b',');
    POOL_TYPES.iter().any(|known| line.fs_type == *known)
        && !options.any(|option| option.starts_with(b"x-systemd.mount-timeout="))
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
fn drop_in<'a>(paths: impl Iterator<Item = &'a Path>, points: &[PathBuf], links: &Links) -> String {
    let places: BTreeSet<PathBuf> = paths.flat_map(|path| places_on_the_way(path, points, links)).collect();
    let lines: String = places.iter().map(|place| format!("After={}\n", unit(place))).collect();
    format!("[Unit]\n{lines}")
}

/// Each directory that a path leads through, with links followed. Behind a glob, only those among `points` count.
fn places_on_the_way(path: &Path, points: &[PathBuf], links: &Links) -> BTreeSet<PathBuf> {
    let (mut certain, mut possible) = (BTreeSet::new(), BTreeSet::new());
    let (mut reached, mut is_behind_glob) = (BTreeSet::from([PathBuf::from("/")]), false);
    for part in path {
        let text = part.to_string_lossy();
        let pattern = glob::Pattern::new(&text).ok().filter(|_| text.contains(['*', '?', '[']));
        is_behind_glob |= pattern.is_some();
        let passed = if is_behind_glob { &mut possible } else { &mut certain };
        let names_in = |dir: &Path| match &pattern {
            None => vec![part.to_owned()],
            Some(pattern) => {
                // A mount point need not exist yet, since systemd makes it.
                let planned = points.iter().filter_map(|point| point.strip_prefix(dir).ok()?.iter().next());
                let names = planned.map(OsStr::to_owned).chain(links.names_in(dir));
                names.filter(|name| pattern.matches(&name.to_string_lossy())).collect()
            }
        };
        let steps = reached.iter().flat_map(|dir| names_in(dir).into_iter().map(move |name| (dir, name)));
        reached = steps.map(|(dir, name)| links.follow(dir, name.as_ref(), passed)).collect();
    }
    certain.extend(possible.into_iter().filter(|place| points.contains(place)));
    certain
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
            drop_in(disks.into_iter(), &fstab, &Links::new(Vec::new())),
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
