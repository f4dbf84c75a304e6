//! What `check` and `extract` share: reading a pool that is not mounted.

use std::path::PathBuf;

use crate::cli::Failure;
use crate::cli::parse::DiskList;
use crate::mount::takeover;
use crate::pool::{Options, Peek, Pool, PoolError};

/// The arguments of a command that reads an unmounted pool.
#[derive(clap::Args)]
pub struct OfflineArgs {
    /// The pool's disks in any order (paths, globs or a:b:c)
    #[arg(value_name = "DIR", required = true)]
    disks: Vec<PathBuf>,
    /// Go on even if the only metadata at hand is known to be outdated
    #[arg(long)]
    accept_stale: bool,
}

/// An unmounted pool whose disks have been found.
pub struct Offline {
    disks: Vec<PathBuf>,
    pub found: Peek,
    options: Options,
}

impl OfflineArgs {
    pub fn locate(&self) -> Result<Offline, Failure> {
        let disks = DiskList::from_arguments(&self.disks)?.expand()?;
        let options = Options { read_only: true, accept_stale: self.accept_stale, ..Options::default() };
        Ok(Offline { found: Pool::peek(&disks).map_err(|error| super::slips::explain(&disks, error))?, disks, options })
    }
}

impl Offline {
    /// Waits for a daemon that is still finishing, as after a plain `umount`.
    pub fn open<T>(&self, mut open: impl FnMut(&[PathBuf], &Options) -> Result<T, PoolError>) -> Result<T, Failure> {
        Ok(takeover::when_disks_are_free(&self.found.pool, || open(&self.disks, &self.options))?)
    }
}
