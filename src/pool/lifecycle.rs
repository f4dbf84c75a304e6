//! Starting and ending a pool's writing: at the mount, on a remount, and when it closes.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::PoolError;
use super::locate::each_with_patience;
use super::multihost::reclaim;
use super::threads::Threads;
use crate::disk::{Access, DiskSet, Fault, Host};
use crate::fs::Fs;
use crate::stripe::{Allocator, Blanks, Checkpointer, Committer, Deleter, Keepers, StateLock};
use crate::upkeep::{Control, Surveyor, Work, WorkLog};

/// How long `sync` and `close` spend on clearing deleted files away and on copying metadata.
const TIDYING: Duration = Duration::from_secs(5);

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

/// Makes the pool durable, read-only or writable, with its threads stopped where they must be.
#[derive(new)]
pub struct Lifecycle {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    state: Arc<StateLock>,
    fs: Arc<Fs>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    checkpointer: Arc<Checkpointer>,
    deleter: Arc<Deleter>,
    blanks: Arc<Blanks>,
    keepers: Arc<Keepers>,
    control: Arc<Control>,
    surveyor: Arc<Surveyor>,
    log: Arc<WorkLog>,
    threads: Arc<Threads>,
    /// Held while the pool closes, or turns read-only or writable.
    #[new(into)]
    opening: Mutex<Opening>,
}

impl Lifecycle {
    /// Makes all durable, and leaves it in shards and the tree with the journal empty.
    pub fn sync(&self) -> Result<(), PoolError> {
        self.tidy_up();
        self.make_durable()
    }

    /// Only durability is promised, so a failure here is no error. The work is taken up again later.
    fn tidy_up(&self) {
        let deadline = self.host.uptime() + TIDYING;
        let stop = &|| self.host.uptime() > deadline;
        if self.disks.writable().is_ok() {
            self.log.check(Work::Delete, self.fs.sweep_snapshots(stop).and(self.fs.delete_orphans(stop)));
            self.log.check(Work::Mirror, self.keepers.replicate(stop));
        }
    }

    fn make_durable(&self) -> Result<(), PoolError> {
        if self.disks.access() == Access::ReadOnly {
            return Ok(());
        }
        if self.log.check(Work::Checkpoint, self.checkpointer.compact()).is_none() {
            self.committer.commit().map_err(PoolError::NotDurable)?;
            // A full disk may have room once the shards of deleted files are gone.
            if self.deleter.delete_dropped() {
                self.log.check(Work::Checkpoint, self.checkpointer.compact());
            }
        }
        self.blanks.delete_all();
        Ok(())
    }

    /// Makes all durable and frees the disks. Later calls on its filesystem fail.
    pub fn close(&self) -> Result<(), PoolError> {
        let mut opening = self.opening.lock();
        *opening = Opening::Closed;
        self.threads.stop();
        self.fs.forget_all();
        self.tidy_up();
        self.state.refuse_changes(Fault::Closed);
        let result = self.make_durable();
        self.log.check(Work::Label, self.disks.record_health());
        self.disks.release();
        result
    }

    /// Once it is read-only, all is durable and nothing more is written to any disk.
    pub fn set_read_only(&self, read_only: bool) -> Result<(), PoolError> {
        let mut opening = self.opening.lock();
        let disks = &self.disks;
        match *opening {
            Opening::Closed => return Err(Fault::Closed.into()),
            _ if read_only == (disks.access() == Access::ReadOnly) => return Ok(()),
            Opening::InDoubt => return Err(PoolError::OpenedInDoubt),
            _ => {}
        }
        let had_threads = self.threads.stop();
        let no_command = self.control.reshaping();
        let result = if read_only { self.stop_writing() } else { self.start_writing(&mut opening) };
        drop(no_command);
        self.control.set_stopping(false);
        self.surveyor.resurvey_all();
        if had_threads {
            self.threads.start()?;
        }
        result
    }

    fn stop_writing(&self) -> Result<(), PoolError> {
        self.tidy_up();
        self.state.refuse_changes(Fault::ReadOnly);
        let durable = self.make_durable();
        if durable.is_ok() {
            self.log.check(Work::Label, self.disks.record_health());
            self.disks.give_up_claims();
            self.disks.set_access(Access::ReadOnly);
        }
        self.state.accept_changes();
        durable
    }

    fn start_writing(&self, opening: &mut Opening) -> Result<(), PoolError> {
        let started = self.lock_disks(Access::ReadWrite).and_then(|()| {
            reclaim(&self.host, &self.disks)?;
            self.disks.set_access(Access::ReadWrite);
            recover(&self.disks, &self.committer, &self.allocator)
        });
        match started {
            Ok(()) => *opening = Opening::Written,
            Err(_) => {
                self.disks.give_up_claims();
                self.disks.set_access(Access::ReadOnly);
            }
        }
        if *opening == Opening::Unwritten {
            let _ = self.lock_disks(Access::ReadOnly);
        }
        started
    }

    fn lock_disks(&self, access: Access) -> Result<(), PoolError> {
        let disks = &self.disks;
        let all_files: Vec<_> = disks.all().iter().filter_map(|disk| disk.files()).collect();
        let jobs = all_files.iter().cloned().map(|files| move || files.lock(access));
        for (files, result) in all_files.iter().zip(each_with_patience(&self.host, 0, jobs)) {
            if result.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock) {
                return Err(PoolError::InUse { path: files.site().path.clone() });
            }
        }
        Ok(())
    }
}

impl Drop for Lifecycle {
    fn drop(&mut self) {
        self.threads.stop();
        self.disks.release();
    }
}

/// Checks that the pool may be written, and does what must come before the first change.
pub(super) fn recover(disks: &DiskSet, committer: &Committer, allocator: &Allocator) -> Result<(), PoolError> {
    disks.enough_disks()?;
    disks.claim().map_err(PoolError::HeldElsewhere)?;
    match disks.settle().and_then(|()| committer.commit()) {
        Err(Fault::NoSpace) => return Err(PoolError::NoRoomToRecover),
        Err(Fault::TooFewDisks) => {
            return Err(disks
                .writable_keeper()
                .and(disks.enough_disks())
                .map_or_else(Into::into, |()| PoolError::Unwritable));
        }
        other => other?,
    }
    allocator.tend_reserves();
    allocator.measure();
    Ok(())
}
