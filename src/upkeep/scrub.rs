//! Verifying everything, when asked and on a schedule.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::jobs::{ScrubCursor, ScrubMode, ScrubRecord, seconds_since_1970};
use super::{Batching, Hours, Jobs, Mender, Surveyor, Throttle, Work, WorkLog};
use crate::disk::{DiskSet, Fault, Host};
use crate::fs::Result;
use crate::local_time::minute_of_day;
use crate::meta::{Meta, Verifier};
use crate::stripe::{Checkpointer, Committer, Keepers, StateLock, StripeId, Suspects};

const STRIPES_AT_ONCE: usize = 256;
const THREADS: usize = 3;

/// Walks over every stripe and every copy of the metadata.
#[derive(new)]
pub struct Scrubber {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    meta: Arc<Meta>,
    state: Arc<StateLock>,
    committer: Arc<Committer>,
    checkpointer: Arc<Checkpointer>,
    keepers: Arc<Keepers>,
    suspects: Arc<Suspects>,
    jobs: Arc<Jobs>,
    surveyor: Arc<Surveyor>,
    mender: Arc<Mender>,
    throttle: Arc<Throttle>,
    log: Arc<WorkLog>,
    interval: Option<Duration>,
    hours: Option<Hours>,
    /// The last part of a scrub.
    #[new(default)]
    copies: Mutex<Option<Verifier>>,
}

impl Scrubber {
    /// One that is running goes on from where it is.
    pub fn start(&self) -> Result<(), Fault> {
        self.begin(ScrubMode::Asked)
    }

    fn begin(&self, mode: ScrubMode) -> Result<(), Fault> {
        self.jobs.edit(|record| {
            record.scrubs.mode = mode;
            record.scrubs.is_paused = false;
            record.scrubs.last_result = record.last_scrub_result();
            if record.scrub.is_none() {
                record.scrub = Some(ScrubCursor::default());
                record.tallies.clear();
            }
        })?;
        self.surveyor.resurvey_all();
        self.log.forget(Work::Scrub);
        Ok(())
    }

    /// Returns whether one was running. The next is due a whole interval from now.
    pub fn cancel(&self) -> Result<bool, Fault> {
        let copies = &mut *self.copies.lock();
        if self.jobs.record().scrub.is_none() {
            return Ok(false);
        }
        *copies = None;
        self.jobs.edit(|record| {
            (record.scrub, record.scrubs.is_paused) = (None, false);
            record.scrubs.cancelled = Some(seconds_since_1970(&*self.host));
        })?;
        self.log.forget(Work::Scrub);
        Ok(true)
    }

    pub fn hours(&self) -> Option<Hours> {
        self.hours
    }

    fn is_out_of_hours(&self) -> bool {
        self.hours
            .is_some_and(|hours| !hours.contain(minute_of_day(seconds_since_1970(&*self.host), &self.host.time_zone())))
    }

    /// Whether a scrub that began by itself stands still until its hours come again.
    pub fn waits_for_hours(&self) -> bool {
        let record = self.jobs.record();
        record.scrub.is_some() && record.scrubs.mode == ScrubMode::Scheduled && self.is_out_of_hours()
    }

    pub fn is_halted(&self) -> bool {
        self.jobs.record().scrubs.is_paused || self.waits_for_hours()
    }

    /// The bytes of shards that the running scrub has checked, and has yet to.
    pub fn progress(&self) -> Option<(u64, u64)> {
        let done = self.jobs.record().scrub?.done_bytes;
        Some((done, self.state.read().totals().disk_bytes.values().sum::<u64>().saturating_sub(done)))
    }

    fn is_due(&self) -> bool {
        let record = self.jobs.record();
        // Either way round, so that a clock that was once far ahead does not put it off for years.
        let last = record.scrubs.cancelled.or(record.last_scrub).unwrap_or(record.created);
        let since = seconds_since_1970(&*self.host).abs_diff(last);
        self.interval.is_some_and(|interval| since >= interval.as_secs().max(1)) && !self.is_out_of_hours()
    }

    pub fn restart(&self) {
        *self.copies.lock() = None;
    }

    pub fn step(&self) -> Result<bool> {
        let copies = &mut *self.copies.lock();
        let cursor = self.jobs.record().scrub;
        match cursor {
            _ if self.throttle.is_paused() => return Ok(false),
            Some(_) if self.is_halted() => return Ok(false),
            None if self.is_due() => self.begin(ScrubMode::Scheduled)?,
            None => return Ok(false),
            Some(cursor @ ScrubCursor { end: None, .. }) => {
                // The journal is not checked but replaced: its data goes into stripes.
                // Where that cannot be, there is all the more reason to check the rest.
                self.log.check(Work::Checkpoint, self.checkpointer.checkpoint());
                self.suspects.forget_unnoted();
                let end = Some(self.state.read().totals().next_stripe);
                self.jobs.edit(|record| record.scrub = Some(ScrubCursor { end, ..cursor }))?;
            }
            Some(ScrubCursor { next, end: Some(end), .. }) if next < end => self.scrub_some(next, end)?,
            Some(_) if !self.surveyor.is_surveyed() => return Ok(false),
            Some(_) => {
                let verifier = copies.get_or_insert_with(|| Verifier::new(&self.meta));
                if verifier.step(&self.meta)? {
                    self.jobs.count_checked(&verifier.tallies, 0);
                    *copies = None;
                    self.finish()?;
                }
            }
        }
        Ok(true)
    }

    fn scrub_some(&self, from: StripeId, end: StripeId) -> Result<()> {
        let stripes = self.state.read().stripes(from..end, STRIPES_AT_ONCE)?;
        let after = stripes.get(STRIPES_AT_ONCE - 1).map_or(end, |last| StripeId(last.id.0 + 1));
        let items: Vec<_> = stripes.iter().map(|s| (s, s.shard_bytes() * s.code.columns() as u64)).collect();
        let failure = Mutex::new(Ok(()));
        let count = self.throttle.run_batch(Batching::of(THREADS), &items, |stripe| {
            let report = self.mender.verify(stripe).inspect_err(|&fault| *failure.lock() = Err(fault));
            report.map_or(0, |report| {
                self.jobs.count_checked(&report.disks, stripe.shard_bytes() * stripe.code.columns() as u64);
                report.disks.values().map(|tally| tally.checked_bytes).sum()
            })
        });
        failure.into_inner()?;
        let next = stripes.get(count).map_or(after, |stripe| stripe.id);
        Ok(self.jobs.edit(|record| record.scrub.iter_mut().for_each(|cursor| cursor.next = next))?)
    }

    fn finish(&self) -> Result<()> {
        self.keepers.delete_surplus_copies()?;
        // Labels are rewritten, which is as good as checking them.
        self.disks.relabel();
        self.disks.settle()?;
        self.committer.commit()?;
        let sum = self.jobs.record().scrub_sum();
        self.jobs.edit(|record| {
            (record.scrub, record.last_scrub) = (None, Some(seconds_since_1970(&*self.host)));
            record.scrubs = ScrubRecord { last_result: Some(sum), ..ScrubRecord::default() };
        })?;
        self.committer.commit()?;
        self.log.scrubbed(sum);
        Ok(())
    }
}
