//! Writing the shards that a survey found missing or misplaced, nearest to loss first.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Upkeep;
use super::crew::Crew;
use super::shelf::Attempt;
use super::survey::Gap;
use crate::disk::Fault;
use crate::fs::Result;

/// Enough stripes in flight to keep every helper and target busy. They idle between shifts, so those are long.
const CREW: Crew = Crew { hands: 8, shift: Duration::from_secs(30) };

impl Upkeep {
    pub(super) fn rebuild(&self) -> Result<bool> {
        let Some(bucket) = self.most_urgent_bucket().filter(|_| !self.is_paused()) else {
            return Ok(false);
        };
        let mut gaps = self.survey_bucket(bucket);
        let margin = |gap: &Gap| gap.stripe.margin(gap.lacking);
        let least = gaps.iter().map(margin).min();
        gaps.retain(|gap| Some(margin(gap)) == least);
        let ground = self.ground();
        if gaps.iter().flat_map(|gap| gap.bytes.keys()).any(|&disk| !ground.is_draining(disk)) {
            self.rebuilding.store(true, Relaxed);
        }
        let sized = |gap: Gap| {
            let bytes = gap.bytes.values().sum();
            (gap, bytes)
        };
        let items: Vec<_> = gaps.into_iter().map(sized).collect();
        let done = self.run_shift(CREW, &items, |gap| match self.fill(gap) {
            Ok(true) => self.note_written(gap),
            // It is tried again as soon as the shortage is over.
            Err(Fault::NoDescriptors | Fault::NoMemory) => {}
            Ok(false) | Err(_) => self.shelve(Attempt::Rewrite, gap.stripe.id),
        });
        self.resurvey(bucket);
        Ok(done > 0 || self.store.disks.host.threaded())
    }

    /// Returns false if it failed in a way that trying again would repeat.
    fn fill(&self, gap: &Gap) -> std::result::Result<bool, Fault> {
        if self.store.state().stripe(gap.stripe.id)?.is_none() {
            return Ok(true);
        }
        // Room is judged afresh, since the shards before this one have taken some.
        let Some(rewrite) = self.ground().remedy(&gap.stripe, gap.lacking).rewrite else {
            return Ok(true);
        };
        let written = self.store.rewrite(&rewrite)?;
        // A disk that turned out to be full is known to be so now, and is not tried again.
        let is_full = |&(_, disk): &(usize, _)| self.store.map().get(disk).is_some_and(|c| c.account.repair_bytes == 0);
        Ok(!written.is_empty() || rewrite.targets.iter().any(is_full))
    }

    /// Bytes that a rebuild has yet to write, if one is under way. Disks that are leaving are not counted.
    pub fn rebuild_left(&self) -> Option<u64> {
        self.store.disks.writable().ok()?;
        let bytes = self.rebuild_bytes();
        // Replacing an absent disk's copy of the metadata leaves the pool as degraded as it was.
        let all_present = self.store.map().0.iter().all(|disk| disk.online);
        let unfinished = self.rebuilding.load(Relaxed)
            || self.is_anyone_behind()
            || all_present && self.store.is_replicating()
            || (self.has_suspect_copy() || self.store.meta.wants_checkpoint()) && !self.store.has_enough_copies(None);
        (bytes > 0 || unfinished).then_some(bytes)
    }

    fn rebuild_bytes(&self) -> u64 {
        let ground = self.ground();
        self.findings()
            .pending_bytes
            .iter()
            .filter(|(disk, _)| !ground.is_draining(**disk))
            .map(|(_, bytes)| bytes)
            .sum()
    }

    fn is_anyone_behind(&self) -> bool {
        self.store.disks.online().iter().any(|disk| disk.is_behind())
    }

    /// Once nothing more can be rebuilt, makes that durable and counts the disks as whole.
    pub(super) fn finish_rebuild(&self) -> Result<bool> {
        let disks = &self.store.disks;
        let online: Vec<_> = disks.online().into_iter().map(|disk| (disk.attachment(), disk)).collect();
        let begun = self.rebuilding.load(Relaxed) || self.is_anyone_behind();
        if !begun || !self.is_surveyed() || self.rebuild_bytes() > 0 {
            return Ok(false);
        }
        if self.store.is_replicating() {
            self.store.chores.notify();
            return Ok(false);
        }
        // This also waits for stripes that were being sealed without the disk.
        self.store.commit()?;
        if !self.is_surveyed() {
            return Ok(false);
        }
        self.store.delete_surplus_copies()?;
        for (attachment, disk) in online {
            if disk.is_online() && disk.attachment() == attachment {
                disk.behind.store(false, Relaxed);
                disk.returning.store(false, Relaxed);
            }
        }
        self.rebuilding.store(false, Relaxed);
        disks.record_health()?;
        Ok(true)
    }
}
