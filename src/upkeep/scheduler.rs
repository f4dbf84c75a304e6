//! Choosing the most urgent piece of long work.

use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::{
    Backoff, Cleaner, Mender, Mover, Rebuilder, Recoder, Refitter, Retirer, Scrubber, SpareKeeper, Surveyor, Upgrader,
    Work, WorkLog,
};
use crate::disk::DiskSet;
use crate::fs::Result;
use crate::stripe::Suspects;

/// Runs one step at a time, so that a survey never meets a shard that is being moved.
#[derive(new)]
pub struct Scheduler {
    disks: Arc<DiskSet>,
    suspects: Arc<Suspects>,
    surveyor: Arc<Surveyor>,
    mender: Arc<Mender>,
    rebuilder: Arc<Rebuilder>,
    retirer: Arc<Retirer>,
    cleaner: Arc<Cleaner>,
    recoder: Arc<Recoder>,
    upgrader: Arc<Upgrader>,
    compressing: Arc<Upgrader>,
    mover: Arc<Mover>,
    refitter: Arc<Refitter>,
    spares: Arc<SpareKeeper>,
    scrubber: Arc<Scrubber>,
    backoff: Arc<Backoff>,
    log: Arc<WorkLog>,
    #[new(default)]
    turn: Mutex<()>,
}

impl Scheduler {
    /// Says whether there may be more to do.
    pub fn step(&self) -> bool {
        let _turn = self.turn.lock();
        if self.surveyor.take_notice() {
            // Another set of disks may succeed where the last one failed.
            self.mender.restart();
            self.recoder.restart();
            self.mover.restart();
            self.scrubber.restart();
            self.backoff.clear();
            self.suspects.retry_all();
        }
        let looked = self.surveyor.survey_some() | self.mender.step();
        let steps: [(Work, &dyn Fn() -> Result<bool>); 12] = [
            (Work::Refit, &|| self.refitter.step().map(|()| false)),
            (Work::Rebuild, &|| self.rebuilder.step()),
            (Work::Retire, &|| self.retirer.step()),
            (Work::Salvage, &|| self.cleaner.salvage()),
            (Work::Spare, &|| self.spares.step()),
            (Work::Recode, &|| self.recoder.step()),
            (Work::Compress, &|| self.compressing.step()),
            (Work::Upgrade, &|| self.upgrader.step()),
            (Work::Order, &|| self.cleaner.put_files_in_order()),
            (Work::Clean, &|| self.cleaner.step()),
            (Work::Rebalance, &|| self.mover.step()),
            (Work::Scrub, &|| self.scrubber.step()),
        ];
        // One kind's failure must not starve the others.
        let worked = |&(work, step): &(Work, &dyn Fn() -> _)| self.log.check(work, step()) == Some(true);
        let first = self.disks.writable().ok().and_then(|()| steps.iter().position(worked));
        first.into_iter().flat_map(|first| &steps[first + 1..]).for_each(|&(work, _)| self.log.forget(work));
        first.is_some() || looked
    }
}
