//! Looking for pools' disks by the names in directories. No file is opened.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::cli::parse::ask_each;
use crate::disk::parse_folder_name;
use crate::mount_table::{self, MountEntry};

/// Long enough for a disk to spin up.
const PATIENCE: Duration = Duration::from_secs(20);
/// How far below a starting point a disk's directory may lie.
const DEPTH: usize = 2;
/// For each starting point.
const MAX_DIRECTORIES: usize = 4096;
const MAX_NAMES: usize = 1024;

/// Types that hold no files of users, or that a look would mount.
const NO_DISKS: &[&str] = &[
    "autofs",
    "binfmt_misc",
    "bpf",
    "cgroup",
    "cgroup2",
    "configfs",
    "debugfs",
    "devpts",
    "devtmpfs",
    "efivarfs",
    "fuse.plyfs",
    "fuseblk.plyfs",
    "fusectl",
    "hugetlbfs",
    "mqueue",
    "nfsd",
    "nsfs",
    "proc",
    "pstore",
    "rpc_pipefs",
    "securityfs",
    "selinuxfs",
    "squashfs",
    "sysfs",
    "tracefs",
];

/// A directory that holds a disk of a pool.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sighting {
    pub pool: String,
    pub path: PathBuf,
}

/// What a search has found, and the starting points that did not answer.
pub struct Search {
    pub found: Vec<Sighting>,
    pub silent: Vec<PathBuf>,
}

fn may_hold_disks(mount: &MountEntry) -> bool {
    !NO_DISKS.contains(&mount.fs_type.as_str())
}

/// Searches each mounted filesystem on its own, so that one that hangs hides no other.
pub fn everywhere() -> Search {
    let mounts = mount_table::all().unwrap_or_default();
    let is_covered = |mount: &MountEntry| {
        mounts.iter().any(|other| other.point == mount.point && !may_hold_disks(other) && other.fs_type != "autofs")
    };
    let starts = mounts.iter().filter(|mount| may_hold_disks(mount) && !is_covered(mount));
    let starts: Vec<_> = starts.map(|mount| mount.point.clone()).collect();
    search(&starts, mounts.into_iter().map(|mount| mount.point).collect())
}

/// Searches in and below canonical paths.
pub fn below(starts: &[PathBuf]) -> Search {
    let mounts = mount_table::all().unwrap_or_default();
    search(starts, mounts.into_iter().filter(|mount| !may_hold_disks(mount)).map(|mount| mount.point).collect())
}

fn search(starts: &[PathBuf], fences: Vec<PathBuf>) -> Search {
    let fences = Arc::new(fences);
    let answers = ask_each(starts, PATIENCE, move |start| walk(start, &fences));
    let silent = starts.iter().zip(&answers).filter(|(_, answer)| answer.is_none()).map(|(start, _)| start.clone());
    let silent = silent.collect();
    let mut found: Vec<_> = answers.into_iter().flatten().flatten().collect();
    found.sort();
    found.dedup();
    Search { found, silent }
}

fn walk(start: &Path, fences: &[PathBuf]) -> Vec<Sighting> {
    let (mut found, mut level, mut budget) = (Vec::new(), vec![start.to_owned()], MAX_DIRECTORIES);
    for depth in 0..=DEPTH {
        for path in std::mem::take(&mut level) {
            let entries = fs::read_dir(&path).into_iter().flatten().take(MAX_NAMES).flatten();
            let folders: Vec<_> = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir())).collect();
            if let Some((pool, _)) = folders.iter().find_map(|entry| parse_folder_name(entry.file_name().to_str()?)) {
                found.push(Sighting { pool: pool.to_string(), path });
            } else if depth < DEPTH {
                let before = level.len();
                level.extend(
                    folders.iter().map(|entry| entry.path()).filter(|path| !fences.contains(path)).take(budget),
                );
                budget -= level.len() - before;
            }
        }
    }
    found
}
