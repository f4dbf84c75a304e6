//! Mount points: finding, checking and detaching them without asking the filesystem mounted
//! there, which may be dead or stuck.

use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};
use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, thread};

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::{MountError, failed_to};
use crate::mount_table::{self, MountEntry};

/// The type of root's mounts on kernels that pass sync(2) on to no other type.
pub const BLOCK_FS_TYPE: &str = "fuseblk.plyfs";
pub const SNAPSHOT_SUBTYPE: &str = "plyfs-snapshot";
const FS_TYPES: [&str; 2] = ["fuse.plyfs", BLOCK_FS_TYPE];
/// As many as the kernel follows.
const MAX_SYMLINKS: usize = 40;
const PROBE_LIMIT: Duration = Duration::from_secs(5);

fn is_pool(entry: &MountEntry) -> bool {
    FS_TYPES.contains(&entry.fs_type.as_str())
}

/// Every mounted pool, bind mounts included.
pub fn pools() -> Result<Vec<MountEntry>, MountError> {
    let mut entries = mount_table::all().map_err(failed_to("read the table of mounts"))?;
    entries.retain(is_pool);
    Ok(entries)
}

/// The pool that holds `canonical`, if one does.
pub fn pool_holding(canonical: &Path) -> Option<MountEntry> {
    mount_table::containing(canonical).ok().filter(is_pool)
}

/// The pool mounted exactly at `canonical`, unless something covers it.
pub fn pool_at(canonical: &Path) -> Option<MountEntry> {
    pool_holding(canonical).filter(|entry| entry.point == canonical)
}

/// The mount of a snapshot that is exactly at `canonical`, unless something covers it.
pub fn snapshot_at(canonical: &Path) -> Option<MountEntry> {
    let mount = mount_table::containing(canonical).ok().filter(|mount| mount.point == canonical);
    mount.filter(|mount| mount.fs_type.strip_prefix("fuse.") == Some(SNAPSHOT_SUBTYPE))
}

/// The pool mounted at or above a path that the user typed.
pub fn find(path: &Path) -> Result<MountEntry, MountError> {
    let pool = resolve(path).ok().and_then(|canonical| pool_holding(&canonical));
    pool.ok_or_else(|| MountError::NotAPool { path: path.into() })
}

/// `fs::canonicalize`, except that it stops at the mount point of a pool or a snapshot without looking at it.
pub fn resolve(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MAX_SYMLINKS {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            break;
        };
        let parent = parent.canonicalize()?;
        path = parent.join(name);
        if pool_at(&path).or_else(|| snapshot_at(&path)).is_some() {
            return Ok(path);
        }
        match fs::read_link(&path) {
            Ok(target) => path = parent.join(target),
            Err(_) => break,
        }
    }
    path.canonicalize()
}

/// Resolves as much of `path` as exists, and keeps the rest as it is written.
pub fn resolve_leniently(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let resolved = path.ancestors().find_map(|ancestor| {
        let mut resolved = resolve(ancestor).ok()?;
        let rest = path.strip_prefix(ancestor).ok()?;
        for part in rest.components() {
            match part {
                Component::ParentDir => drop(resolved.pop()),
                part => resolved.push(part),
            }
        }
        // Going up may have led back to names that exist, and those may be links.
        match rest.components().any(|part| part == Component::ParentDir) {
            true => resolve_leniently(&resolved).ok(),
            false => Some(resolved),
        }
    });
    Ok(resolved.unwrap_or(path))
}

/// A pool must not hide its own disks, nor live in one. Both paths are canonical.
pub fn check_apart(point: &Path, disk: &Path) -> Result<(), MountError> {
    let (point, disk) = (point.to_owned(), disk.to_owned());
    if point == disk {
        Err(MountError::PointIsDisk { point })
    } else if point.starts_with(&disk) {
        Err(MountError::PointInsideDisk { point, disk })
    } else if disk.starts_with(&point) {
        Err(MountError::DiskInsidePoint { point, disk })
    } else {
        Ok(())
    }
}

/// Whether the kernel has lost the daemon of this mount. One that only hangs is not dead.
pub fn is_dead(point: &Path) -> bool {
    let (sender, receiver) = mpsc::channel();
    let point = point.to_owned();
    // Unlike stat, statfs is never answered from the kernel's cache.
    thread::spawn(move || sender.send(rustix::fs::statfs(point).err()));
    matches!(receiver.recv_timeout(PROBE_LIMIT), Ok(Some(Errno::NOTCONN | Errno::CONNABORTED)))
}

/// What [`detach`] does with a mount that is in use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfBusy {
    Refuse,
    /// Files that are open stay usable for as long as the daemon lives.
    DetachAnyway,
    /// Calls that wait for the daemon fail, as do all later ones. Other users than root only detach.
    Abort,
}

/// Takes the topmost mount off `point`.
pub fn detach(point: &Path, if_busy: IfBusy) -> Result<(), MountError> {
    let mut flags = UnmountFlags::NOFOLLOW;
    flags.set(UnmountFlags::DETACH, if_busy != IfBusy::Refuse);
    flags.set(UnmountFlags::FORCE, if_busy == IfBusy::Abort);
    let result = match rustix::mount::unmount(point, flags) {
        Err(Errno::PERM) => detach_as_user(point, if_busy),
        result => result.map_err(io::Error::from),
    };
    result.map_err(|error| match error.kind() {
        ErrorKind::ResourceBusy => MountError::Busy { point: point.into() },
        _ => failed_to("unmount")(error),
    })
}

fn detach_as_user(point: &Path, if_busy: IfBusy) -> io::Result<()> {
    let flags = match if_busy {
        IfBusy::Refuse => "-u",
        IfBusy::DetachAnyway | IfBusy::Abort => "-uz",
    };
    let run = |program| Command::new(program).args([flags, "--"]).arg(point).output();
    let output = run("fusermount3").or_else(|_| run("fusermount"))?;
    if output.status.success() {
        return Ok(());
    }
    // fusermount3 has one exit code for all failures, and does not translate its messages.
    let message = String::from_utf8_lossy(&output.stderr).trim_end().to_owned();
    let kind = if message.ends_with("busy") { ErrorKind::ResourceBusy } else { ErrorKind::Other };
    Err(io::Error::new(kind, message))
}
