//! Following symbolic links as systemd does when it names a mount unit: also those that dangle, since early in a boot
//! their targets may lie on a filesystem that is not mounted yet.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Component, Path, PathBuf};

use crate::mount_table::MountEntry;

/// As many as the kernel follows.
const MAX_LINKS: usize = 40;
/// The beginnings of the types of filesystems on which a look could hang, and with it systemd's reload.
const SLOW_TYPES: [&str; 7] = ["9p", "autofs", "ceph", "cifs", "fuse", "nfs", "smb"];

/// Resolves paths without a look at any filesystem that a server or a daemon provides.
pub struct Links {
    slow_mounts: Vec<PathBuf>,
}

impl Links {
    pub fn new(mounts: Vec<MountEntry>) -> Links {
        // systemd itself could not run if the root hung.
        let is_slow = |mount: &MountEntry| {
            mount.point != Path::new("/") && SLOW_TYPES.iter().any(|slow| mount.fs_type.starts_with(slow))
        };
        Links { slow_mounts: mounts.into_iter().filter(is_slow).map(|mount| mount.point).collect() }
    }

    /// The absolute `path` without links. Names that do not exist stay as they are.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        self.follow(Path::new("/"), path, &mut BTreeSet::new())
    }

    /// The same for a path that starts in `dir`, which has no links. Adds each place on the way to `passed`.
    pub fn follow(&self, dir: &Path, path: &Path, passed: &mut BTreeSet<PathBuf>) -> PathBuf {
        let (mut reached, mut rest, mut links) = (dir.to_owned(), path.to_owned(), 0);
        while let Some(part) = rest.components().next() {
            let mut after: PathBuf = rest.components().skip(1).collect();
            match part {
                Component::RootDir => reached = "/".into(),
                Component::ParentDir => drop(reached.pop()),
                Component::Normal(name) => match self.target_of(&reached, name).filter(|_| links < MAX_LINKS) {
                    Some(target) => (after, links) = (target.join(after), links + 1),
                    None => {
                        reached.push(name);
                        passed.insert(reached.clone());
                    }
                },
                Component::CurDir | Component::Prefix(_) => {}
            }
            rest = after;
        }
        reached
    }

    /// The names in a directory, if it is safe to look.
    pub fn names_in(&self, dir: &Path) -> Vec<OsString> {
        let entries = self.may_look_at(dir).then(|| fs::read_dir(dir)).into_iter().flatten().flatten().flatten();
        entries.map(|entry| entry.file_name()).collect()
    }

    fn target_of(&self, dir: &Path, name: &OsStr) -> Option<PathBuf> {
        Some(dir.join(name)).filter(|path| self.may_look_at(path)).and_then(|path| fs::read_link(path).ok())
    }

    fn may_look_at(&self, path: &Path) -> bool {
        !self.slow_mounts.iter().any(|point| path.starts_with(point))
    }
}
