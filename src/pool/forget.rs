//! Giving up a disk for good, while the pool is not mounted.
//!
//! This is the last resort for a pool with too few disks to write. It changes nothing but the
//! labels: the disk loses its vote and is no longer waited for. If it does return, it is taken back.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::locate::locate_and_lock_all;
use super::open::usable_roster;
use super::reshape::find_entry;
use super::{Options, Pool, PoolError};
use crate::disk::{Access, Authority, DiskSet, Host, Machine};
use crate::fs::FILES;
use crate::stripe::{Limits, Store};

/// The disk in question.
pub struct Forgotten {
    pub path: PathBuf,
    pub is_present: bool,
}

impl Pool {
    /// `confirm` is asked before anything is written. Returns whether it agreed.
    pub fn forget(
        dirs: &[PathBuf],
        disk: &Path,
        confirm: &mut dyn FnMut(&Forgotten) -> bool,
    ) -> Result<bool, PoolError> {
        Pool::forget_on(Machine::shared(), dirs, disk, confirm)
    }

    pub fn forget_on(
        host: Arc<dyn Host>,
        dirs: &[PathBuf],
        disk: &Path,
        confirm: &mut dyn FnMut(&Forgotten) -> bool,
    ) -> Result<bool, PoolError> {
        let mut located = locate_and_lock_all(&host, dirs)?;
        located.choice.keepers()?;
        let options = Options { force: true, ..Options::default() };
        let mut roster = usable_roster(&mut located, &options)?;
        let entry = find_entry(&roster, disk)?;
        roster.voters.strike(entry.id);
        let disks =
            Arc::new(DiskSet::new(&host, located.choice.pool, roster, Access::ReadWrite, Authority::Forgetting));
        located.attach(&disks);
        let mut forget = || {
            let forgotten = Forgotten { path: entry.path().into(), is_present: disks.is_online(entry.id) };
            let is_only_copy = disks.keepers().iter().all(|disk| disk.id == entry.id || !disk.is_online());
            if is_only_copy {
                return Err(PoolError::OnlyCopy { path: forgotten.path });
            }
            // Or it would take part in the round, and so get its vote back.
            disks.get(entry.id).inspect(|disk| disk.detach("it is being forgotten".into()));
            // The copies that are absent become stale, so those at hand must be of use.
            Store::open(host.clone(), disks.clone(), Limits::new(options.memory_bytes), FILES)?;
            if !confirm(&forgotten) {
                return Ok(false);
            }
            disks.claim().map_err(PoolError::HeldElsewhere)?;
            let settled = disks.settle();
            disks.writable_keeper()?;
            Ok(settled.map(|()| true)?)
        };
        let result = forget();
        disks.release();
        result
    }
}
