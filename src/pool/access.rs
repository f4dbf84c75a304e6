//! Turning an open pool read-only, and writable again.

use super::locate::each_with_patience;
use super::{Pool, PoolError};
use crate::disk::{Access, Fault};
use crate::stripe::Store;

/// What has to happen before the pool may write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opening {
    /// It has written before, and has kept the disks to itself since.
    Written,
    /// It was opened to read, with disks that would have done for writing.
    Unwritten,
    /// It was opened with so few disks that its state may be stale.
    InDoubt,
    Closed,
}

impl Pool {
    /// Once it is read-only, all is durable and nothing more is written to any disk.
    pub fn set_read_only(&self, read_only: bool) -> Result<(), PoolError> {
        let mut opening = self.opening.lock();
        let fleet = &self.parts.store.fleet;
        match *opening {
            Opening::Closed => return Err(Fault::Closed.into()),
            _ if read_only == (fleet.access() == Access::ReadOnly) => return Ok(()),
            Opening::InDoubt => return Err(PoolError::OpenedInDoubt),
            _ => {}
        }
        let had_threads = !self.threads.lock().is_empty();
        self.stop_threads();
        let no_command = self.parts.upkeep.reshaping.lock();
        let result = if read_only { self.stop_writing() } else { self.start_writing(&mut opening) };
        drop(no_command);
        self.parts.upkeep.restart();
        if had_threads {
            self.start_threads()?;
        }
        result
    }

    fn stop_writing(&self) -> Result<(), PoolError> {
        let store = &self.parts.store;
        self.tidy_up();
        store.refuse_changes(Fault::ReadOnly);
        let durable = self.make_durable();
        if durable.is_ok() {
            let _: Result<(), Fault> = store.fleet.record_health();
            store.fleet.set_access(Access::ReadOnly);
        }
        store.accept_changes();
        durable
    }

    fn start_writing(&self, opening: &mut Opening) -> Result<(), PoolError> {
        let store = &self.parts.store;
        let started = self.lock_disks(Access::ReadWrite).and_then(|()| {
            store.fleet.set_access(Access::ReadWrite);
            recover(store)
        });
        match started {
            Ok(()) => *opening = Opening::Written,
            Err(_) => store.fleet.set_access(Access::ReadOnly),
        }
        if *opening == Opening::Unwritten {
            let _ = self.lock_disks(Access::ReadOnly);
        }
        started
    }

    fn lock_disks(&self, access: Access) -> Result<(), PoolError> {
        let fleet = &self.parts.store.fleet;
        let homes: Vec<_> = fleet.drives().iter().filter_map(|drive| drive.home()).collect();
        let jobs = homes.iter().cloned().map(|home| move || home.lock(access));
        for (home, result) in homes.iter().zip(each_with_patience(&fleet.host, 0, jobs)) {
            if result.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock) {
                return Err(PoolError::InUse { path: home.site().path.clone() });
            }
        }
        Ok(())
    }
}

/// Checks that the pool may be written, and does what must come before the first change.
pub(super) fn recover(store: &Store) -> Result<(), PoolError> {
    let fleet = &store.fleet;
    fleet.enough_disks()?;
    fleet.claim();
    match fleet.settle().and_then(|()| store.commit()) {
        Err(Fault::NoSpace) => return Err(PoolError::NoRoomToRecover),
        Err(Fault::TooFewDisks) => {
            return Err(fleet
                .writable_keeper()
                .and(fleet.enough_disks())
                .map_or_else(Into::into, |()| PoolError::Unwritable));
        }
        other => other?,
    }
    store.tend_reserves();
    store.measure_capacity();
    Ok(())
}
