//! A pool as the command line sees it: create, open, administer, report.

mod access;
mod admin;
mod check;
mod create;
mod error;
mod events;
pub mod extract;
mod forget;
mod jobs;
mod locate;
mod open;
mod problems;
mod report;
mod reshape;
pub mod status;
mod threads;
mod verdict;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;

pub use check::check;
#[cfg(test)]
pub use check::check_on;
pub use create::Created;
pub use error::PoolError;
pub use forget::Forgotten;
pub use locate::Peek;

use crate::disk::{Access, Fault};
use crate::fs::Fs;
use crate::stripe::Store;
use crate::upkeep::Upkeep;
use status::{Event, Status};

/// How long `sync` and `close` spend on clearing deleted files away and on copying metadata.
const TIDYING: Duration = Duration::from_secs(5);
/// How long a status waits for a survey after the disks have changed.
const SURVEY_PATIENCE: Duration = Duration::from_millis(500);

pub type Listener = Arc<dyn Fn(Event) + Send + Sync>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    pub read_only: bool,
    /// Write without a majority of the disks.
    pub force: bool,
    /// Read from outdated metadata if there is no other. It needs `read_only`.
    pub accept_stale: bool,
    pub memory_bytes: u64,
    pub spare_delay: Duration,
    pub scrub_interval: Option<Duration>,
}

impl Options {
    fn access(&self) -> Access {
        if self.read_only { Access::ReadOnly } else { Access::ReadWrite }
    }
}

impl Default for Options {
    fn default() -> Options {
        Options {
            read_only: false,
            force: false,
            accept_stale: false,
            memory_bytes: 512 << 20,
            spare_delay: Duration::from_secs(30 * 60),
            scrub_interval: Some(Duration::from_secs(30 * 24 * 3600)),
        }
    }
}

/// An open pool. Dropping it without [`Pool::close`] is like a crash.
pub struct Pool {
    parts: Arc<Parts>,
    warnings: Vec<String>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    /// Held while the pool closes, or turns read-only or writable.
    opening: Mutex<access::Opening>,
}

/// What the pool's threads share.
pub struct Parts {
    pub fs: Arc<Fs>,
    pub store: Arc<Store>,
    pub upkeep: Upkeep,
    listener: Listener,
    announced: Mutex<events::Announced>,
    meters: Mutex<jobs::Meters>,
}

impl Pool {
    /// What the user should know about how it was opened.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    pub fn fs(&self) -> Arc<Fs> {
        self.parts.fs.clone()
    }

    #[cfg(test)]
    pub fn parts(&self) -> &Parts {
        &self.parts
    }

    /// Looks at the disks first, so that one pulled a moment ago shows.
    pub fn status(&self) -> Status {
        self.parts.watch();
        self.parts.upkeep.await_survey(SURVEY_PATIENCE);
        self.parts.status(report::MAX_DAMAGED_FILES)
    }

    /// Makes all durable, and leaves it in shards and the tree with the journal empty.
    pub fn sync(&self) -> Result<(), PoolError> {
        self.tidy_up();
        self.make_durable()
    }

    /// Only durability is promised, so a failure here is no error. The work is taken up again later.
    fn tidy_up(&self) {
        let host = &self.parts.store.disks.host;
        let deadline = host.uptime() + TIDYING;
        let stop = &|| host.uptime() > deadline;
        if self.parts.store.disks.writable().is_ok() {
            let _ = self.parts.fs.delete_orphans(stop);
            let _ = self.parts.store.replicate(stop);
        }
    }

    fn make_durable(&self) -> Result<(), PoolError> {
        let store = &self.parts.store;
        if store.disks.access() == Access::ReadOnly {
            return Ok(());
        }
        if store.compact().is_err() {
            store.commit().map_err(PoolError::NotDurable)?;
            // A full disk may have room once the shards of deleted files are gone.
            if store.delete_dropped() {
                let _ = store.compact();
            }
        }
        Ok(())
    }

    /// Makes all durable and frees the disks. Later calls on its filesystem fail.
    pub fn close(&self) -> Result<(), PoolError> {
        let Parts { fs, store, .. } = &*self.parts;
        let mut opening = self.opening.lock();
        *opening = access::Opening::Closed;
        self.stop_threads();
        fs.forget_all();
        self.tidy_up();
        store.refuse_changes(Fault::Closed);
        let result = self.make_durable();
        let _: Result<(), Fault> = store.disks.record_health();
        store.disks.release();
        result
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.stop_threads();
        self.parts.store.disks.release();
    }
}
