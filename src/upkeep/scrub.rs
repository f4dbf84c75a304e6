//! Verifying everything, when asked and on a schedule.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::Upkeep;
use super::crew::Crew;
use super::ledger::{JobRecord, ScrubCursor, Tally, seconds_since_1970};
use crate::disk::{DiskId, Fault};
use crate::fs::Result;
use crate::meta::Verifier;

const STRIPES_AT_ONCE: usize = 256;
const HANDS: usize = 3;

impl JobRecord {
    pub fn count(&mut self, tallies: &BTreeMap<DiskId, Tally>) {
        tallies.iter().for_each(|(&disk, tally)| self.tallies.entry(disk).or_default().add(tally));
    }
}

impl Upkeep {
    /// One that is running goes on from where it is.
    pub fn start_scrub(&self) -> std::result::Result<(), Fault> {
        self.edit_ledger(|ledger| {
            if ledger.scrub.is_none() {
                ledger.scrub = Some(ScrubCursor::default());
                ledger.tallies.clear();
            }
        })?;
        self.resurvey_all();
        Ok(())
    }

    /// The bytes of shards that the running scrub has checked, and has yet to.
    pub fn scrub_progress(&self) -> Option<(u64, u64)> {
        let done = self.ledger.lock().scrub?.done_bytes;
        Some((done, self.store.state().totals().disk_bytes.values().sum::<u64>().saturating_sub(done)))
    }

    fn is_scrub_due(&self) -> bool {
        let ledger = self.ledger.lock();
        // Either way round, so that a clock that was once far ahead does not put it off for years.
        let since = seconds_since_1970(&*self.store.disks.host).abs_diff(ledger.last_scrub.unwrap_or(ledger.created));
        self.settings.scrub_interval.is_some_and(|interval| since >= interval.as_secs().max(1))
    }

    pub(super) fn scrub(&self, copies: &mut Option<Verifier>) -> Result<bool> {
        let cursor = self.ledger.lock().scrub;
        match cursor {
            _ if self.is_paused() => return Ok(false),
            None if self.is_scrub_due() => self.start_scrub()?,
            None => return Ok(false),
            Some(cursor @ ScrubCursor { end: None, .. }) => {
                // The journal is not checked but replaced: its data goes into stripes.
                // Where that cannot be, there is all the more reason to check the rest.
                let _ = self.store.checkpoint();
                self.store.suspects.forget_unnoted();
                let end = Some(self.store.state().totals().next_stripe);
                self.edit_ledger(|ledger| ledger.scrub = Some(ScrubCursor { end, ..cursor }))?;
            }
            Some(cursor @ ScrubCursor { end: Some(end), .. }) if cursor.next < end => self.scrub_some(cursor, end)?,
            Some(_) if !self.is_surveyed() => return Ok(false),
            Some(_) => {
                let verifier = copies.get_or_insert_with(|| Verifier::new(&self.store.meta));
                if verifier.step(&self.store.meta)? {
                    self.count_scrubbed(&verifier.tallies, 0);
                    *copies = None;
                    self.finish_scrub()?;
                }
            }
        }
        Ok(true)
    }

    fn scrub_some(&self, cursor: ScrubCursor, end: crate::stripe::StripeId) -> Result<()> {
        let stripes = self.store.state().stripes(cursor.next..end, STRIPES_AT_ONCE)?;
        let after = stripes.get(STRIPES_AT_ONCE - 1).map_or(end, |last| crate::stripe::StripeId(last.id.0 + 1));
        let items: Vec<_> = stripes.iter().map(|s| (s, s.shard_bytes() * s.code.columns() as u64)).collect();
        let failure = Mutex::new(Ok(()));
        let count = self.run_shift(Crew::of(HANDS), &items, |stripe| {
            match self.verify(stripe) {
                // In memory at once, so that progress shows. It is stored with the cursor.
                Ok(verdict) => self.count_scrubbed(&verdict.disks, stripe.shard_bytes() * stripe.code.columns() as u64),
                Err(fault) => *failure.lock() = Err(fault),
            }
        });
        failure.into_inner()?;
        let next = stripes.get(count).map_or(after, |stripe| stripe.id);
        Ok(self.edit_ledger(|ledger| ledger.scrub.iter_mut().for_each(|cursor| cursor.next = next))?)
    }

    pub fn forget_tallies(&self) {
        self.ledger.lock().tallies.clear();
    }

    pub fn count_scrubbed(&self, tallies: &BTreeMap<DiskId, Tally>, bytes: u64) {
        let mut ledger = self.ledger.lock();
        ledger.count(tallies);
        ledger.scrub.iter_mut().for_each(|cursor| cursor.done_bytes = cursor.done_bytes.saturating_add(bytes));
    }

    fn finish_scrub(&self) -> Result<()> {
        let disks = &self.store.disks;
        self.store.delete_surplus_copies()?;
        // Labels are rewritten, which is as good as checking them.
        disks.relabel();
        disks.settle()?;
        self.store.commit()?;
        self.edit_ledger(|ledger| (ledger.scrub, ledger.last_scrub) = (None, Some(seconds_since_1970(&*disks.host))))?;
        self.store.commit()?;
        let mut sum = Tally::default();
        self.ledger.lock().tallies.values().for_each(|tally| sum.add(tally));
        let Tally { checked_bytes, mended_bytes, lost_bytes } = sum;
        (self.notify)(format!(
            "the scrub has ended: {checked_bytes} bytes checked, {mended_bytes} mended, {lost_bytes} lost"
        ));
        Ok(())
    }
}
