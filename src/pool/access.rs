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
        let disks = &self.parts.store.disks;
        match *opening {
            Opening::Closed => return Err(Fault::Closed.into()),
            _ if read_only == (disks.access() == Access::ReadOnly) => return Ok(()),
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
            let _: Result<(), Fault> = store.disks.record_health();
            store.disks.set_access(Access::ReadOnly);
        }
        store.accept_changes();
        durable
    }

    fn start_writing(&self, opening: &mut Opening) -> Result<(), PoolError> {
        let store = &self.parts.store;
        let started = self.lock_disks(Access::ReadWrite).and_then(|()| {
            store.disks.set_access(Access::ReadWrite);
            recover(store)
        });
        match started {
            Ok(()) => *opening = Opening::Written,
            Err(_) => store.disks.set_access(Access::ReadOnly),
        }
        if *opening == Opening::Unwritten {
            let _ = self.lock_disks(Access::ReadOnly);
        }
        started
    }

    fn lock_disks(&self, access: Access) -> Result<(), PoolError> {
        let disks = &self.parts.store.disks;
        let all_files: Vec<_> = disks.all().iter().filter_map(|disk| disk.files()).collect();
        let jobs = all_files.iter().cloned().map(|files| move || files.lock(access));
        for (files, result) in all_files.iter().zip(each_with_patience(&disks.host, 0, jobs)) {
            if result.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock) {
                return Err(PoolError::InUse { path: files.site().path.clone() });
            }
        }
        Ok(())
    }
}

/// Checks that the pool may be written, and does what must come before the first change.
pub(super) fn recover(store: &Store) -> Result<(), PoolError> {
    let disks = &store.disks;
    disks.enough_disks()?;
    disks.claim();
    match disks.settle().and_then(|()| store.commit()) {
        Err(Fault::NoSpace) => return Err(PoolError::NoRoomToRecover),
        Err(Fault::TooFewDisks) => {
            return Err(disks
                .writable_keeper()
                .and(disks.enough_disks())
                .map_or_else(Into::into, |()| PoolError::Unwritable));
        }
        other => other?,
    }
    store.tend_reserves();
    store.measure_capacity();
    Ok(())
}
