//! The work that is under way, how far it has come, and what holds it up.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::status::{Job, JobKind};
use crate::disk::label::Role;
use crate::disk::{DiskSet, Host};
use crate::meta::Meta;
use crate::stripe::{Allocator, DiskSpace, Keepers};
use crate::upkeep::{Mover, Obstacle, Rebuilder, Recoder, Retirer, Scrubber, Surveyor, Throttle, Upgrader};

/// The time left is judged by the speed over this many seconds.
const SAMPLES: usize = 60;
/// A job stands still if it has got nowhere for this long.
const STILL_AFTER: Duration = Duration::from_secs(10);

/// Works out progress from how the bytes left go down.
#[derive(Default)]
struct Meter {
    done_bytes: u64,
    left_bytes: u64,
    /// A time and the bytes done by then, about once a second.
    samples: VecDeque<(Duration, u64)>,
}

impl Meter {
    /// Returns the seconds left, if there has been progress to judge by.
    fn observe(&mut self, now: Duration, left_bytes: u64) -> Option<u64> {
        self.done_bytes += self.left_bytes.saturating_sub(left_bytes);
        self.left_bytes = left_bytes;
        if self.samples.back().is_none_or(|last| now >= last.0 + Duration::from_secs(1)) {
            self.samples.push_back((now, self.done_bytes));
            self.samples.drain(..self.samples.len().saturating_sub(SAMPLES));
        }
        let &(then, done_then) = self.samples.front()?;
        let speed = (self.done_bytes - done_then) as f64 / now.saturating_sub(then).as_secs_f64();
        speed.is_normal().then(|| (left_bytes as f64 / speed).ceil() as u64)
    }

    fn stands_still(&self, now: Duration) -> bool {
        self.samples.iter().any(|&(then, done_then)| done_then == self.done_bytes && now >= then + STILL_AFTER)
    }
}

pub(super) fn explain(obstacle: Obstacle) -> &'static str {
    match obstacle {
        Obstacle::MissingDisk => "a disk is missing; bring it back, or replace or remove it",
        Obstacle::NoSpace => "the other disks have no room; delete files, or add a disk",
        Obstacle::Damage => "some data does not decode; bring back any missing disks, or delete the damaged files",
    }
}

/// Lists the [`Job`]s.
#[derive(new)]
pub struct JobTracker {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    meta: Arc<Meta>,
    allocator: Arc<Allocator>,
    keepers: Arc<Keepers>,
    throttle: Arc<Throttle>,
    surveyor: Arc<Surveyor>,
    rebuilder: Arc<Rebuilder>,
    retirer: Arc<Retirer>,
    recoder: Arc<Recoder>,
    upgrader: Arc<Upgrader>,
    compressing: Arc<Upgrader>,
    mover: Arc<Mover>,
    scrubber: Arc<Scrubber>,
    #[new(default)]
    meters: Mutex<BTreeMap<JobKind, Meter>>,
    #[new(default)]
    cancelled: Mutex<BTreeMap<JobKind, u64>>,
}

impl JobTracker {
    /// Counts it beforehand, so that no status shows the job gone as if it were done.
    pub(super) fn cancel<T, E>(&self, kind: JobKind, cancel: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        *self.cancelled.lock().entry(kind).or_default() += 1;
        cancel().inspect_err(|_| *self.cancelled.lock().entry(kind).or_default() -= 1)
    }

    pub(super) fn cancelled(&self) -> BTreeMap<JobKind, u64> {
        self.cancelled.lock().clone()
    }

    /// The hours of scheduled scrubs, and whether one is waiting for them.
    pub(super) fn scrub_hours(&self) -> (Option<String>, bool) {
        (self.scrubber.hours().map(|hours| hours.to_string()), self.scrubber.waits_for_hours())
    }

    pub(super) fn jobs(&self) -> Vec<Job> {
        let map = self.allocator.map();
        let draining = |replaced: bool| {
            let leaves = |role| matches!(role, Role::Draining { successor } if successor.is_some() == replaced);
            let disks: Vec<_> = map.0.iter().filter(|disk| leaves(disk.role)).collect();
            (!disks.is_empty() || self.retirer.retiring().is_some_and(leaves))
                .then(|| (disks.iter().map(|disk| disk.shard_bytes).sum(), self.drain_obstacle(&disks)))
        };
        let scrub = self.scrubber.progress();
        let unobstructed = |left: Option<u64>| left.map(|left| (left, None));
        let running = [
            (JobKind::Rebuild, unobstructed(self.rebuilder.bytes_left())),
            (JobKind::Replace, draining(true)),
            (JobKind::Remove, draining(false)),
            (
                JobKind::Recode,
                self.recoder.bytes_left().map(|left| (left, self.recoder.obstacle())).or(self.compressing.progress()),
            ),
            (JobKind::Upgrade, self.upgrader.progress()),
            (JobKind::Rebalance, unobstructed(self.mover.bytes_left())),
            (JobKind::Scrub, unobstructed(scrub.map(|scrub| scrub.1))),
        ];
        let unwritable = self.disks.writable().err().map(|fault| fault.to_string());
        let mut meters = self.meters.lock();
        meters.retain(|kind, _| running.iter().any(|job| job.0 == *kind && job.1.is_some()));
        let jobs = running.into_iter().filter_map(|(kind, job)| {
            let (left_bytes, obstacle) = job?;
            let meter = meters.entry(kind).or_default();
            let seconds_left = meter.observe(self.host.uptime(), left_bytes);
            // Only a scrub's progress is stored, since the others' follows from what is left.
            let done_bytes = scrub.filter(|_| kind == JobKind::Scrub).map_or(meter.done_bytes, |scrub| scrub.0);
            let blocked = unwritable.clone().or(obstacle.map(|obstacle| explain(obstacle).to_owned()));
            let is_waiting = blocked.is_none() && meter.stands_still(self.host.uptime());
            let waiting = is_waiting.then(|| self.holdup(kind)).flatten().map(String::from);
            let total_bytes = done_bytes.saturating_add(left_bytes);
            Some(Job { kind, done_bytes, total_bytes, seconds_left, blocked, waiting })
        });
        jobs.collect()
    }

    /// Why a job that is not blocked stands still. A pause and the hours for scrubs have fields of their own.
    fn holdup(&self, kind: JobKind) -> Option<&'static str> {
        let rebuilds = matches!(kind, JobKind::Rebuild | JobKind::Replace | JobKind::Remove);
        Some(match () {
            () if self.throttle.is_paused() || kind == JobKind::Scrub && self.scrubber.is_halted() => return None,
            () if !rebuilds && self.surveyor.most_urgent_bucket().is_some() => "rebuilding comes first",
            () if !self.surveyor.is_surveyed() => "the pool is looking for missing shards first",
            () if self.throttle.limit().is_some() => "the limit holds it back",
            () if self.throttle.applications_are_busy() => "it yields to the programs that use the pool",
            () => "a step of background work is taking long",
        })
    }

    fn drain_obstacle(&self, disks: &[&DiskSpace]) -> Option<Obstacle> {
        if self.recoder.bytes_left().is_some() {
            return self.recoder.obstacle();
        }
        let surveyed = self.surveyor.is_surveyed();
        let findings = self.surveyor.findings();
        let stuck = |disk: &&&DiskSpace| {
            findings.stranded.contains(&disk.id()) && !findings.pending_bytes.contains_key(&disk.id())
        };
        let Some(disk) = disks.iter().find(stuck).filter(|_| surveyed) else {
            let is_idle = surveyed
                && findings.pending_bytes.is_empty()
                && !self.keepers.is_replicating()
                && !self.keepers.has_suspect_copy();
            let held = |disk: &&DiskSpace| match disk.shard_bytes {
                0 => self.retirer.hold_on(&self.disks.roster(|roster| roster.entry(disk.id()).cloned())?),
                // Its last shards belong to stripes whose records are lost.
                _ => self.meta.has_lost_pages().then_some(Obstacle::Damage),
            };
            return disks.iter().find_map(held).filter(|_| is_idle);
        };
        match () {
            () if findings.cramped.contains(&disk.id()) => Some(Obstacle::NoSpace),
            () if self.surveyor.losses().is_ok_and(|(mut losses, _)| losses.next().is_some()) => Some(Obstacle::Damage),
            () => (!self.disks.are_all_present()).then_some(Obstacle::MissingDisk),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_left_follows_the_pace_and_new_work_undoes_no_progress() {
        let mut meter = Meter::default();
        let left =
            [(0, 100), (1, 90), (2, 200), (3, 180)].map(|(at, left)| meter.observe(Duration::from_secs(at), left));
        assert_eq!((left, meter.done_bytes), ([None, Some(9), Some(40), Some(18)], 30));
    }
}
