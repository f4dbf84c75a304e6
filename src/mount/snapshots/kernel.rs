//! The kernel's side of a mounted pool, as its snapshots need it.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use derive_new::new;

use super::SnapshotMounts;
use crate::fs::{Kernel, RestoreRun, SNAPSHOT_FOLDERS, SnapshotError, SnapshotId};
use crate::mount::adapter::KernelCache;
use crate::mount::connection::{self, WRITE_BACK_LIMIT};
use crate::mount_table::{self, MountEntry};

/// The pool's mount with its caches, and the mounts of its snapshots.
#[derive(new)]
pub struct MountedPool {
    mount: MountEntry,
    cache: KernelCache,
    pub snapshot_mounts: SnapshotMounts,
}

impl MountedPool {
    /// The mounts on directories of the pool, each with its place and with that directory's path from the pool's root.
    pub fn mounts_within(&self) -> Vec<(PathBuf, PathBuf)> {
        let all = mount_table::all().unwrap_or_default();
        let within = |pool: &MountEntry| {
            let below = all.iter().filter_map(|mount| Some((mount, mount.point.strip_prefix(&pool.point).ok()?)));
            let below = below.filter(|(_, rest)| !rest.as_os_str().is_empty());
            below.map(|(mount, rest)| (mount.point.clone(), pool.root.join(rest))).collect::<Vec<_>>()
        };
        all.iter().filter(|mount| mount.device == self.mount.device).flat_map(within).collect()
    }
}

impl Kernel for MountedPool {
    fn fetch_stores(&self) -> Result<(), SnapshotError> {
        if self.cache.fetch_stores() {
            connection::wait_for_write_back(&self.mount, WRITE_BACK_LIMIT).map_err(|_| SnapshotError::StoresPending)?;
        }
        Ok(())
    }

    fn across_restore(&self, restore: &mut RestoreRun) {
        self.cache.across(restore);
    }

    fn mounted_snapshots(&self) -> Vec<(SnapshotId, PathBuf)> {
        self.snapshot_mounts.list()
    }

    /// The kernel sends no request for either, so this looks at the processes, as `fuser` does. A working directory is
    /// judged by its path alone, so one in another pool's snapshot of the same name keeps this pool's too.
    fn entered_snapshots(&self) -> BTreeSet<Vec<u8>> {
        let (mut names, mut namespaces) = (BTreeSet::new(), HashSet::new());
        for process in fs::read_dir("/proc").into_iter().flatten().flatten().map(|entry| entry.path()) {
            names.extend(fs::read_link(process.join("cwd")).iter().flat_map(|dir| snapshots_in(dir)));
            if fs::read_link(process.join("ns/mnt")).is_ok_and(|namespace| namespaces.insert(namespace)) {
                let mounts = mount_table::of_process(&process).unwrap_or_default();
                let ours = mounts.iter().filter(|mount| mount.device == self.mount.device);
                names.extend(ours.flat_map(|mount| snapshots_in(&mount.root)));
            }
        }
        names
    }
}

/// Each name in the path that follows the name of the snapshots' folder.
fn snapshots_in(path: &Path) -> impl Iterator<Item = Vec<u8>> {
    let pairs = path.iter().zip(path.iter().skip(1));
    pairs
        .filter(|(folder, _)| SNAPSHOT_FOLDERS.iter().any(|known| folder == known))
        .map(|(_, name)| name.as_bytes().to_vec())
}
