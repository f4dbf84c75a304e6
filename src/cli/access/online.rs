//! What the commands on a mounted pool share: finding its daemon, and naming disks to it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use crate::cli::parse::is_disk_number;
use crate::cli::{Failure, output};
use crate::mount::control::{Client, Reply, Request};
use crate::mount::point;
use crate::mount_table::MountEntry;
use crate::pool::status::Status;
use crate::text::{quote, show};

/// The MNT argument.
#[derive(clap::Args)]
pub struct PoolArg {
    /// Where the pool is mounted
    #[arg(value_name = "MNT")]
    pub path: PathBuf,
}

/// A mounted pool, whose daemon takes requests.
pub struct Mounted(MountEntry);

impl Mounted {
    pub fn find(path: &Path) -> Result<Mounted, Failure> {
        Ok(Mounted(point::find(path)?))
    }

    pub fn entry(&self) -> &MountEntry {
        &self.0
    }

    pub fn point(&self) -> &Path {
        &self.0.point
    }

    /// The mount point as it would be typed in a command.
    pub fn word(&self) -> String {
        quote(&show(self.point()))
    }

    /// The daemon drops a connection that idles, so each is for one burst of requests.
    pub fn connect(&self) -> Result<Client, Failure> {
        Ok(Client::connect(&self.0)?)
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
        let disk = point::resolve_leniently(path)?;
        for mount in point::pools()?.iter().filter(|mount| mount.device == self.0.device) {
            point::check_apart(&mount.point, &disk)?;
        }
        Ok(disk.into())
    }

    /// A disk of the pool, by its path or else by the number that `status` shows.
    pub fn old_disk(&self, name: &Path) -> Result<OsString, Failure> {
        let disks = self.status()?.disks;
        let is_known = |path: &Path| disks.iter().any(|disk| disk.path == show(path));
        // First as it is written, because looking at a hung disk would hang.
        let written: PathBuf = std::path::absolute(name)?.components().collect();
        if is_known(&written) {
            return Ok(written.into());
        }
        let resolved = point::resolve_leniently(name)?;
        Ok(if is_disk_number(name) && !is_known(&resolved) { name.into() } else { resolved.into() })
    }
}
