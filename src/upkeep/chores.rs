//! The short work that must not wait behind a rebuild: labels, checkpoints, deletions, reserves.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;

use super::{Control, Work, WorkLog};
use crate::disk::{DiskSet, Host};
use crate::fs::Fs;
use crate::meta::Meta;
use crate::stripe::{Allocator, Blanks, Checkpointer, Deleter, Keepers, Tended};

/// Deleted snapshots are cleared away for this long at a time.
const SWEEPING: Duration = Duration::from_millis(250);

/// Keeps the metadata short and well copied, and deletes what was dropped.
#[derive(new)]
pub struct Chores {
    disks: Arc<DiskSet>,
    meta: Arc<Meta>,
    host: Arc<dyn Host>,
    fs: Arc<Fs>,
    allocator: Arc<Allocator>,
    checkpointer: Arc<Checkpointer>,
    deleter: Arc<Deleter>,
    blanks: Arc<Blanks>,
    keepers: Arc<Keepers>,
    control: Arc<Control>,
    log: Arc<WorkLog>,
}

impl Chores {
    /// Says whether there is more to do at once.
    pub fn step(&self) -> bool {
        if self.log.check(Work::Label, self.disks.settle()).is_none() {
            return false;
        }
        let checkpointed = self.log.check(Work::Checkpoint, self.checkpointer.checkpoint_if_due());
        self.deleter.delete_dropped();
        self.blanks.tend();
        self.allocator.tend_reserves();
        let end = self.host.uptime() + SWEEPING;
        let swept = self.fs.sweep_snapshots(&|| self.host.uptime() > end);
        let cleared = self.log.check(Work::Delete, self.fs.delete_orphans(&|| self.control.is_stopping()).and(swept));
        let Some(tended) = checkpointed.and_then(|()| self.log.check(Work::Mirror, self.keepers.tend())) else {
            return false;
        };
        if tended == Tended::Finished {
            self.control.wake_worker();
        }
        cleared.is_some_and(|has_more| has_more || tended == Tended::Unfinished || self.meta.wants_checkpoint())
    }
}
