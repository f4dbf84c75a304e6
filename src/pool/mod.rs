//! A pool as the command line sees it: create, open, administer, report.

#![expect(clippy::too_many_arguments, reason = "a part's derived `new` takes each part that it may call")]

mod alarms;
mod cancel;
mod care;
mod check;
mod commands;
mod create;
mod destroy;
mod error;
mod events;
mod exposure;
pub mod extract;
mod forecast;
mod forget;
mod history;
mod lifecycle;
mod locate;
mod multihost;
mod open;
mod problems;
mod progress;
mod report;
mod reshape;
pub mod snapshots;
pub mod status;
mod threads;
mod undo;
mod verdict;
mod warnings;

use std::sync::Arc;
use std::time::Duration;

pub use check::check;
#[cfg(test)]
pub use check::check_on;
pub use create::Created;
pub use destroy::Doomed;
pub use error::PoolError;
pub use events::Listener;
pub use forecast::Forecast;
pub use forget::Forgotten;
pub use locate::Peek;
pub use reshape::Run;

use crate::disk::Access;
use crate::fs::{Fs, Snapshots};
use crate::stripe::{Committer, Compressor, Level, Limits, Store};
use crate::upkeep::{Hours, Jobs, Scrubber, Surveyor, Upgrader, Upkeep, WorkLog};
use cancel::Canceller;
use care::DiskCare;
use events::Announcer;
use history::History;
use lifecycle::Lifecycle;
use problems::Problems;
use progress::JobTracker;
use report::Reporter;
use reshape::Reshaper;
use threads::Threads;

/// How long a status waits for a survey after the disks have changed.
pub(super) const SURVEY_PATIENCE: Duration = Duration::from_millis(500);

/// How a pool is to be opened.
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
    pub scrub_hours: Option<Hours>,
    /// For files whose flags do not say.
    pub compress: Option<Level>,
}

impl Options {
    /// As many of `most` threads for applications' calls as the memory allows.
    pub fn threads(&self, most: usize) -> usize {
        Limits::new(self.memory_bytes).threads(most)
    }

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
            scrub_hours: None,
            compress: None,
        }
    }
}

/// An open pool. Dropping it without [`Pool::close`] is like a crash.
pub struct Pool {
    fs: Arc<Fs>,
    snapshots: Arc<Snapshots>,
    committer: Arc<Committer>,
    jobs: Arc<Jobs>,
    surveyor: Arc<Surveyor>,
    scrubber: Arc<Scrubber>,
    upgrader: Arc<Upgrader>,
    compressing: Arc<Upgrader>,
    compressor: Arc<Compressor>,
    reporter: Arc<Reporter>,
    tracker: Arc<JobTracker>,
    announcer: Arc<Announcer>,
    reshaper: Arc<Reshaper>,
    canceller: Arc<Canceller>,
    care: Arc<DiskCare>,
    history: Arc<History>,
    log: Arc<WorkLog>,
    lifecycle: Arc<Lifecycle>,
    warnings: Vec<String>,
    /// For `check` and the simulator, which run the steps themselves.
    parts: Parts,
}

/// All that an open pool is made of.
pub struct Parts {
    pub store: Store,
    pub upkeep: Upkeep,
    #[cfg(test)]
    ahead: Arc<crate::fs::ReadAhead>,
    pub problems: Arc<Problems>,
    pub threads: Arc<Threads>,
}

impl Pool {
    /// What the user should know about how it was opened.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    pub fn care(&self) -> &DiskCare {
        &self.care
    }

    pub fn reshaper(&self) -> &Reshaper {
        &self.reshaper
    }

    pub fn fs(&self) -> Arc<Fs> {
        self.fs.clone()
    }

    pub fn snapshots(&self) -> &Snapshots {
        &self.snapshots
    }

    #[cfg(test)]
    pub fn parts(&self) -> &Parts {
        &self.parts
    }

    #[cfg(test)]
    pub fn watch(&self) {
        self.announcer.watch();
        self.parts.ahead.tick();
    }
}
