//! What a pool does by itself: watching disks, rebuilding, scrubbing, moving and cleaning.
//!
//! All of it comes as steps that return soon: [`Upkeep::watch`], [`Upkeep::chores`] and
//! [`Upkeep::work`]. Threads repeat them in a mounted pool; the simulator calls them in any order.
//! What is left to do follows from the pool's state, so a crash interrupts nothing for good.

mod cleaner;
mod crew;
mod gaps;
mod inventory;
mod ledger;
mod members;
mod mend;
mod monitor;
mod rebalance;
mod rebuild;
mod recode;
mod rejoin;
mod scrub;
mod shelf;
mod survey;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

pub use ledger::JobRecord;
pub use recode::Obstacle;
pub use survey::Findings;

use crate::disk::label::Role;
use crate::disk::{Access, DiskId, Fault};
use crate::fs::{Fs, Result};
use crate::meta::Verifier;
use crate::stripe::{Signal, Store};

#[derive(Clone, Debug)]
pub struct Settings {
    /// Directories that the user named, where a missing disk may yet appear.
    pub named: Vec<PathBuf>,
    pub spare_delay: Duration,
    pub scrub_interval: Option<Duration>,
}

pub struct Upkeep {
    fs: Arc<Fs>,
    store: Arc<Store>,
    settings: Settings,
    /// Takes sentences for the log.
    notify: Box<dyn Fn(String) + Send + Sync>,
    monitor: Mutex<monitor::Monitor>,
    /// One step of work runs at a time, so a survey never meets a shard that is being moved.
    worker: Mutex<Worker>,
    /// Held while disks or the code change.
    pub reshaping: Mutex<()>,
    saving_ledger: Mutex<()>,
    // The locks below are held only briefly and never around the store's, so `status` always answers.
    /// A disk that has left the roster, and whose directory is being emptied.
    retiring: Mutex<Option<Role>>,
    survey: Mutex<survey::Survey>,
    ledger: Mutex<JobRecord>,
    pace: Mutex<crew::Pace>,
    shelf: Mutex<shelf::Shelf>,
    away_since: Mutex<BTreeMap<DiskId, Duration>>,
    recode_obstacle: Mutex<Option<Obstacle>>,
    /// Shards were rebuilt, and that may not be durable yet.
    rebuilding: AtomicBool,
    /// Likewise for a recode.
    recoding: AtomicBool,
    /// Some disk may hold a copy of the metadata that is no longer needed.
    may_have_surplus: AtomicBool,
    stopping: AtomicBool,
    /// Rings when there may be work.
    pub wake: Signal,
    pub stopped: Signal,
    surveyed: Signal,
}

/// Where each kind of work has got to. Losing it only repeats a search.
#[derive(Default)]
struct Worker {
    mending: mend::Mending,
    /// The last part of a scrub.
    scrubbing: Option<Verifier>,
    recoding: crew::Pass,
    rebalancing: crew::Pass,
}

impl Upkeep {
    pub fn new(fs: Arc<Fs>, settings: Settings, notify: Box<dyn Fn(String) + Send + Sync>) -> Upkeep {
        let store = fs.store.clone();
        // Settings that cannot be read must not keep anyone from their files.
        let ledger = JobRecord::load(&store.state().table).unwrap_or_default();
        Upkeep {
            fs,
            store,
            settings,
            notify,
            monitor: Mutex::default(),
            worker: Mutex::default(),
            reshaping: Mutex::default(),
            saving_ledger: Mutex::default(),
            retiring: Mutex::default(),
            survey: Mutex::default(),
            ledger: Mutex::new(ledger),
            pace: Mutex::default(),
            shelf: Mutex::default(),
            away_since: Mutex::default(),
            recode_obstacle: Mutex::default(),
            rebuilding: AtomicBool::new(false),
            recoding: AtomicBool::new(false),
            may_have_surplus: AtomicBool::new(true),
            stopping: AtomicBool::new(false),
            wake: Signal::default(),
            stopped: Signal::default(),
            surveyed: Signal::default(),
        }
    }

    /// Keeps the metadata short and well copied, and deletes what was dropped. Says whether there is more to do.
    pub fn chores(&self) -> Result<bool> {
        self.store.disks.settle()?;
        let checkpointed = self.store.checkpoint_if_due();
        self.store.delete_dropped();
        self.store.tend_reserves();
        let cleared = self.fs.delete_orphans(&|| self.is_stopping());
        checkpointed?;
        let was_replicating = self.store.is_replicating();
        let is_replicated = self.store.replicate(&|| true)?;
        if was_replicating {
            self.may_have_surplus.store(true, Relaxed);
        }
        if is_replicated && self.may_have_surplus.load(Relaxed) {
            self.store.delete_surplus_copies()?;
            self.may_have_surplus.store(false, Relaxed);
            self.wake.notify();
        }
        cleared?;
        Ok(!is_replicated || self.store.meta.wants_checkpoint())
    }

    /// Does the most urgent piece of work, and says whether there may be more.
    pub fn work(&self) -> bool {
        let worker = &mut *self.worker.lock();
        if self.take_notice() {
            // Another set of disks may succeed where the last one failed.
            *worker = Worker::default();
            self.shelf.lock().clear();
            self.store.suspects.retry_all();
        }
        let surveyed = self.survey_some();
        let mended = self.mend(&mut worker.mending);
        if self.store.disks.writable().is_err() {
            return surveyed || mended;
        }
        let tasks: [fn(&Upkeep, &mut Worker) -> Result<bool>; 8] = [
            |upkeep, _| upkeep.finish_rebuild(),
            |upkeep, _| upkeep.rebuild(),
            |upkeep, _| upkeep.tend_members(),
            |upkeep, _| upkeep.salvage(),
            |upkeep, worker| upkeep.recode(&mut worker.recoding),
            |upkeep, _| upkeep.clean(),
            |upkeep, worker| upkeep.rebalance(&mut worker.rebalancing),
            |upkeep, worker| upkeep.scrub(&mut worker.scrubbing),
        ];
        // One task's failure must not starve the others. Its cause shows in the disks' health.
        tasks.iter().any(|task| task(self, worker) == Ok(true)) || surveyed || mended
    }

    /// Makes every step end as soon as it can.
    pub fn stop(&self) {
        self.stopping.store(true, Relaxed);
        self.stopped.notify();
    }

    /// Undoes [`Upkeep::stop`].
    pub fn restart(&self) {
        self.stopping.store(false, Relaxed);
        self.resurvey_all();
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    fn is_read_only(&self) -> bool {
        self.store.disks.access() == Access::ReadOnly
    }

    fn now(&self) -> Duration {
        self.store.disks.host.uptime()
    }

    /// Commits, so that the shards of stripes that were emptied can go.
    fn free_dropped(&self) -> std::result::Result<(), Fault> {
        self.store.commit()?;
        self.store.delete_dropped();
        Ok(())
    }
}
