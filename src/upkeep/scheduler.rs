//! Choosing the next piece of long work. What restores redundancy comes first, and the rest shares the time equally.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::shares::Shares;
use super::{
    Backoff, Cleaner, Mender, Mover, Rebuilder, Recoder, Refitter, Retirer, Scrubber, SpareKeeper, Surveyor, Throttle,
    Upgrader, Work, WorkLog,
};
use crate::disk::DiskSet;
use crate::fs::Result;
use crate::stripe::Suspects;

type Step<'a> = (Work, &'a dyn Fn() -> Result<bool>);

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
    throttle: Arc<Throttle>,
    backoff: Arc<Backoff>,
    log: Arc<WorkLog>,
    /// The shares, and the rate limit under which they were reckoned.
    #[new(default)]
    turn: Mutex<(Shares, Option<u64>)>,
}

impl Scheduler {
    /// Says whether there may be more to do.
    pub fn step(&self) -> bool {
        let (shares, limit) = &mut *self.turn.lock();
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
        let urgent: [Step; 5] = [
            (Work::Refit, &|| self.refitter.step().map(|()| false)),
            (Work::Rebuild, &|| self.rebuilder.step()),
            (Work::Retire, &|| self.retirer.step()),
            (Work::Salvage, &|| self.cleaner.salvage()),
            (Work::Spare, &|| self.spares.step()),
        ];
        let mut sharing: [Step; 7] = [
            (Work::Recode, &|| self.recoder.step()),
            (Work::Compress, &|| self.compressing.step()),
            (Work::Upgrade, &|| self.upgrader.step()),
            (Work::Order, &|| self.cleaner.put_files_in_order()),
            (Work::Clean, &|| self.cleaner.step()),
            (Work::Rebalance, &|| self.mover.step()),
            (Work::Scrub, &|| self.scrubber.step()),
        ];
        if std::mem::replace(limit, self.throttle.limit()) != *limit {
            shares.clear();
        }
        sharing.sort_by_key(|&(work, _)| shares.lead(work));
        if self.disks.writable().is_err() {
            return looked;
        } else if let Some((first, _)) = self.run_first(&urgent) {
            urgent[first + 1..].iter().chain(&sharing).for_each(|&(work, _)| self.log.forget(work));
            return true;
        }
        let served = self.run_first(&sharing);
        served.into_iter().for_each(|(first, cost)| shares.charge(sharing[first].0, cost));
        served.is_some() || looked
    }

    /// Tries the steps until one has work. Returns its place, and by how long it has put off all other work.
    fn run_first(&self, steps: &[Step]) -> Option<(usize, Duration)> {
        steps.iter().enumerate().find_map(|(at, &(work, step))| {
            let start = self.throttle.next_start();
            // One kind's failure must not starve the others, and nobody may take the turn that it is waiting for.
            let has_work = (self.log.check(work, step()) == Some(true)) | self.throttle.take_held_back();
            has_work.then(|| (at, self.throttle.next_start().saturating_sub(start)))
        })
    }
}
