//! What the commands on a mounted pool share: finding its daemon, and naming disks to it.

use std::ffi::OsString;
use std::fmt;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use super::slips;
use crate::cli::parse::is_disk_number;
use crate::cli::{Failure, output};
use crate::mount::control::{Client, Reply, Request};
use crate::mount::point;
use crate::mount::served::ServedMount;
use crate::mount_table::MountEntry;
use crate::pool::PoolError;
use crate::pool::status::{DiskStatus, Status};
use crate::text::{quote, show};

/// The MNT argument.
#[derive(clap::Args)]
pub struct PoolArg {
    /// Where the pool is mounted
    #[arg(value_name = "MNT")]
    pub path: PathBuf,
}

/// A mounted pool, whose daemon takes requests. All of them go to the same daemon.
pub struct Mounted(ServedMount);

/// A disk of a mounted pool.
pub struct OldDisk {
    /// As the daemon is to be told.
    pub name: OsString,
    pub status: DiskStatus,
}

impl fmt::Display for OldDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "disk {}, {}{}", self.status.id, self.status.path, self.status.sticker())
    }
}

impl Deref for Mounted {
    type Target = MountEntry;

    fn deref(&self) -> &MountEntry {
        &self.0
    }
}

impl Mounted {
    pub fn find(path: &Path) -> Result<Mounted, Failure> {
        point::find(path).map(ServedMount::new).map(Mounted).map_err(|error| match slips::about_mount_point(path) {
            Some(hint) => format!("{} is not in a mounted pool: {hint}", show(path)).into(),
            None => error.into(),
        })
    }

    /// Each once, where it was first mounted.
    pub fn all() -> Result<Vec<Mounted>, Failure> {
        let (mut mounts, mut devices) = (point::pools()?, std::collections::BTreeSet::new());
        mounts.retain(|mount| devices.insert(mount.device));
        Ok(mounts.into_iter().map(ServedMount::new).map(Mounted).collect())
    }

    /// For callers that tell the control channel's errors apart.
    pub fn served(&self) -> &ServedMount {
        &self.0
    }

    /// The mount point as it would be typed in a command.
    pub fn word(&self) -> String {
        quote(&show(&self.point))
    }

    /// The daemon drops a connection that idles, so each is for one burst of requests.
    pub fn connect(&self) -> Result<Client, Failure> {
        Ok(self.0.connect()?)
    }

    pub fn status(&self) -> Result<Status, Failure> {
        Ok(self.connect()?.status()?)
    }

    /// Prints any warnings in the reply.
    pub fn ask(&self, request: Request) -> Result<Reply, Failure> {
        let reply = self.connect()?.call(&request)?;
        if let Reply::Done { warnings } | Reply::Recoded { warnings, .. } = &reply {
            warnings.iter().for_each(output::warn);
        }
        Ok(reply)
    }

    /// A directory that is to join the pool. It must lie apart from every mount of the pool.
    pub fn new_disk(&self, path: &Path) -> Result<OsString, Failure> {
        slips::refuse_device(path)?;
        let disk = point::resolve_leniently(path)?;
        for mount in point::pools()?.iter().filter(|mount| mount.device == self.0.device) {
            point::check_apart(&mount.point, &disk)?;
        }
        Ok(disk.into())
    }

    /// A disk of the pool, by its path or else by the number that `status` shows.
    pub fn old_disk(&self, name: &Path) -> Result<OldDisk, Failure> {
        let disks = self.status()?.disks;
        // As the daemon chooses between two at one path.
        let at = |path: PathBuf| {
            let disk =
                disks.iter().filter(|disk| disk.path == show(&path)).min_by_key(|disk| (disk.leaving, disk.id))?;
            Some(OldDisk { name: path.into(), status: disk.clone() })
        };
        let numbered = || {
            let disk = disks.iter().find(|disk| name.to_str().and_then(|name| name.parse().ok()) == Some(disk.id))?;
            Some(OldDisk { name: name.into(), status: disk.clone() })
        };
        // First as it is written, because looking at a hung disk would hang.
        if let Some(disk) = at(std::path::absolute(name)?.components().collect()) {
            return Ok(disk);
        }
        let resolved = point::resolve_leniently(name)?;
        at(resolved.clone()).or_else(numbered).ok_or_else(|| match slips::disks_at(name, &disks)[..] {
            [disk] => format!("{} is not a disk of this pool; did you mean {}?", show(name), quote(&disk.path)).into(),
            _ => PoolError::UnknownDisk { path: if is_disk_number(name) { name.into() } else { resolved } }.into(),
        })
    }
}
