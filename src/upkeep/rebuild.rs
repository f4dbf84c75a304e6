//! Writing the shards that a survey found missing or misplaced, nearest to loss first.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::compare::Gap;
use super::{Absences, Backoff, Batching, Control, Surveyor, Throttle, Work};
use crate::disk::{DiskSet, Fault, Host};
use crate::fs::Result;
use crate::stripe::{Allocator, Committer, Drafts, Keepers, Repairer, Rewrite, StateLock};

/// Enough stripes in flight to keep every helper and target busy. They idle between batches, so those are long.
const BATCHING: Batching = Batching { threads: 8, longest: Duration::from_secs(30) };

/// A flush costs a hard disk several seeks, so many stripes share one.
const MOST_UNFLUSHED: usize = 64;
const FLUSH_EVERY: Duration = Duration::from_secs(10);

type Drafted = (Drafts, (Gap, Rewrite));
type Shortage = Mutex<Result<(), Fault>>;

/// Restores the parity, and empties disks that are leaving.
#[derive(new)]
pub struct Rebuilder {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    repairer: Arc<Repairer>,
    keepers: Arc<Keepers>,
    control: Arc<Control>,
    absences: Arc<Absences>,
    surveyor: Arc<Surveyor>,
    throttle: Arc<Throttle>,
    backoff: Arc<Backoff>,
    /// Shards were rebuilt, and that may not be durable yet.
    #[new(default)]
    is_begun: AtomicBool,
}

impl Rebuilder {
    pub fn step(&self) -> Result<bool> {
        let finished = self.finish();
        // An end that cannot be made durable must not hold up the shards of disks that are leaving.
        if finished == Ok(true) || self.rebuild()? { Ok(true) } else { finished }
    }

    fn rebuild(&self) -> Result<bool> {
        let Some(bucket) = self.surveyor.most_urgent_bucket().filter(|_| !self.throttle.is_paused()) else {
            return Ok(false);
        };
        let mut gaps = self.surveyor.survey_bucket(bucket);
        let margin = |gap: &Gap| gap.stripe.margin(gap.lacking);
        let least = gaps.iter().map(margin).min();
        gaps.retain(|gap| Some(margin(gap)) == least);
        // The disk that is written to is the bottleneck, and small stripes give it work soonest.
        gaps.sort_by_key(|gap| !gap.stripe.layout.small);
        let planner = self.absences.planner();
        if gaps.iter().flat_map(|gap| gap.bytes.keys()).any(|&disk| !planner.is_draining(disk)) {
            self.is_begun.store(true, Relaxed);
        }
        let sized = |gap: Gap| {
            let bytes = gap.bytes.values().sum();
            (gap, bytes)
        };
        let items: Vec<_> = gaps.into_iter().map(sized).collect();
        let (shortage, pending) = (Mutex::new(Ok(())), Mutex::new((self.host.uptime(), Vec::new())));
        let done = self.throttle.run_batch(BATCHING, &items, |gap| {
            let drafted = self.draft(gap).inspect_err(|&fault| self.note_outcome(gap, Err(fault), &shortage));
            let bytes = if matches!(drafted, Ok(Some(_))) { gap.bytes.values().sum() } else { 0 };
            // The next stripe may be long in coming.
            let is_held_back = self.throttle.is_holding_back();
            let (now, mut pending) = (self.host.uptime(), pending.lock());
            pending.1.extend(drafted.ok().flatten());
            if is_held_back || pending.1.len() >= MOST_UNFLUSHED || now >= pending.0 + FLUSH_EVERY {
                let (_, due) = std::mem::replace(&mut *pending, (now, Vec::new()));
                drop(pending);
                self.adopt(due, &shortage);
            }
            bytes
        });
        self.adopt(pending.into_inner().1, &shortage);
        self.surveyor.resurvey(bucket);
        shortage.into_inner()?;
        Ok(done > 0 || self.host.threaded())
    }

    /// `None` if there is nothing to do for it after all.
    fn draft(&self, gap: &Gap) -> Result<Option<Drafted>, Fault> {
        let is_there = self.state.read().stripe(gap.stripe.id)?.is_some();
        // Room is judged afresh, since the shards before this one have taken some.
        let Some(rewrite) = self.absences.planner().plan(&gap.stripe, gap.lacking).rewrite.filter(|_| is_there) else {
            self.surveyor.note_written(gap);
            return Ok(None);
        };
        Ok(Some((self.repairer.draft(&rewrite)?, (gap.clone(), rewrite))))
    }

    fn adopt(&self, drafted: Vec<Drafted>, shortage: &Shortage) {
        let (drafts, jobs): (Vec<_>, Vec<_>) = drafted.into_iter().unzip();
        // A disk that turned out to be full is known to be so now, and is not tried again.
        let is_full =
            |&(_, disk): &(usize, _)| self.allocator.map().get(disk).is_some_and(|d| d.account.repair_bytes == 0);
        for (written, (gap, rewrite)) in self.repairer.adopt(drafts).into_iter().zip(jobs) {
            let is_done = written.map(|written| !written.is_empty() || rewrite.targets.iter().any(is_full));
            self.note_outcome(&gap, is_done, shortage);
        }
    }

    /// It is not done if it failed in a way that trying again would repeat.
    fn note_outcome(&self, gap: &Gap, is_done: Result<bool, Fault>, shortage: &Shortage) {
        match is_done {
            Ok(true) => self.surveyor.note_written(gap),
            // It is tried again as soon as the shortage is over.
            Err(fault @ (Fault::NoDescriptors | Fault::NoMemory)) => *shortage.lock() = Err(fault),
            failed => self.backoff.defer(Work::Rebuild, gap.stripe.id, failed.err().map(Into::into)),
        }
    }

    /// Bytes that a rebuild has yet to write, if one is under way. Disks that are leaving are not counted.
    pub fn bytes_left(&self) -> Option<u64> {
        self.disks.writable().ok()?;
        let bytes = self.rebuild_bytes();
        // Replacing an absent disk's copy of the metadata leaves the pool as degraded as it was.
        let all_present = self.disks.are_all_present();
        let unfinished = self.is_begun.load(Relaxed)
            || self.is_anyone_behind()
            || all_present && self.keepers.is_replicating()
            || self.keepers.is_recovering();
        (bytes > 0 || unfinished).then_some(bytes)
    }

    fn rebuild_bytes(&self) -> u64 {
        let planner = self.absences.planner();
        let pending = self.surveyor.findings().pending_bytes;
        pending.iter().filter(|(disk, _)| !planner.is_draining(**disk)).map(|(_, bytes)| bytes).sum()
    }

    fn is_anyone_behind(&self) -> bool {
        self.disks.online().iter().any(|disk| disk.is_behind())
    }

    /// Once nothing more can be rebuilt, makes that durable and counts the disks as whole.
    fn finish(&self) -> Result<bool> {
        let online: Vec<_> = self.disks.online().into_iter().map(|disk| (disk.attachment(), disk)).collect();
        let begun = self.is_begun.load(Relaxed) || self.is_anyone_behind();
        if !begun || !self.surveyor.is_surveyed() || self.rebuild_bytes() > 0 {
            return Ok(false);
        }
        if self.keepers.is_replicating() {
            self.control.wake_chores();
            return Ok(false);
        }
        // This also waits for stripes that were being sealed without the disk.
        self.committer.commit()?;
        if !self.surveyor.is_surveyed() {
            return Ok(false);
        }
        self.keepers.delete_surplus_copies()?;
        for (attachment, disk) in online {
            if disk.is_online() && disk.attachment() == attachment {
                disk.behind.store(false, Relaxed);
            }
        }
        self.is_begun.store(false, Relaxed);
        self.disks.record_health()?;
        Ok(true)
    }
}
