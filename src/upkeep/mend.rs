//! Stripes with bad blocks: mending them, and saving what can be saved of those beyond repair.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::Upkeep;
use super::ledger::Tally;
use super::shelf::Attempt;
use crate::disk::{DiskId, Fault};
use crate::fs::Result;
use crate::stripe::{Stripe, StripeId, Verdict};
use crate::text::show;

const DAMAGED_AT_ONCE: usize = 4096;
const MENDS_AT_ONCE: usize = 8;

#[derive(Default)]
pub struct Mending {
    suspects: BTreeSet<StripeId>,
    /// Damaged stripes below this have been tried with the present disks.
    retried: StripeId,
}

/// A stripe, and the parts of its data that do not decode.
pub type Loss = (StripeId, Vec<Range<u32>>);

impl Upkeep {
    /// Verifies stripes in which a read met a bad block, and damaged ones when the disks change.
    pub(super) fn mend(&self, mending: &mut Mending) -> Result<bool> {
        if self.store.meta.has_suspect_copy() {
            self.report_mended(&self.store.meta.verify_copies(&|| self.is_stopping())?, "metadata");
        }
        if mending.suspects.is_empty() {
            mending.suspects = self.store.take_suspect_stripes();
        }
        if mending.suspects.is_empty() && mending.retried != StripeId::END {
            mending.suspects =
                self.store.state().damaged(mending.retried, MENDS_AT_ONCE)?.iter().map(|loss| loss.0).collect();
            mending.retried = mending.suspects.last().map_or(StripeId::END, |last| StripeId(last.0 + 1));
        }
        let any = !mending.suspects.is_empty();
        for id in std::iter::from_fn(|| mending.suspects.pop_first()).take(MENDS_AT_ONCE) {
            let stripe = self.store.state().stripe(id)?;
            let Some(stripe) = stripe.filter(|_| !self.is_stopping() && !self.is_shelved(Attempt::Verify, id)) else {
                continue;
            };
            let verdict = self.verify(&stripe)?;
            self.report_mended(&verdict.disks, "data");
        }
        Ok(any)
    }

    /// Checks every block of a stripe, mends what it can, and records what it cannot.
    pub fn verify(&self, stripe: &Stripe) -> std::result::Result<Verdict, Fault> {
        let verdict = self.store.verify(stripe);
        // Its shards may have been deleted during the check.
        if self.store.state().stripe(stripe.id)?.is_none() {
            return Ok(Verdict::default());
        }
        self.store.record_damage(stripe.id, &verdict)?;
        if verdict.scarred {
            self.shelve(Attempt::Verify, stripe.id);
        }
        Ok(verdict)
    }

    fn report_mended(&self, tallies: &BTreeMap<DiskId, Tally>, what: &str) {
        for (member, drive) in self.store.fleet.members() {
            let bytes = tallies.get(&member.id).map_or(0, |tally| tally.mended_bytes);
            let is_whole = drive.is_online() && !drive.behind.load(std::sync::atomic::Ordering::Relaxed);
            if bytes > 0 && is_whole && !self.is_read_only() {
                (self.notify)(format!("mended {bytes} bytes of bad {what} on disk {}", show(member.path())));
            }
        }
    }

    /// The stripes known to have lost data or to be scarred, and whether there are more than these.
    pub fn losses(&self) -> std::result::Result<(impl Iterator<Item = Loss>, bool), Fault> {
        let findings = self.findings();
        let damaged = self.store.state().damaged(StripeId(0), DAMAGED_AT_ONCE)?;
        let more = findings.more_lost || damaged.len() == DAMAGED_AT_ONCE;
        let lacking = findings.lost.into_iter().filter_map(|(id, lacking)| {
            let stripe = self.store.state().stripe(id).ok()??;
            Some((id, stripe.lost_without(lacking)))
        });
        Ok((damaged.into_iter().chain(lacking), more))
    }

    /// Moves the files that a damaged stripe holds whole to safety. The stripe goes once the
    /// files that it hit are deleted too.
    pub(super) fn salvage(&self) -> Result<bool> {
        for (id, lost) in self.losses()?.0 {
            if self.is_paused() || self.is_shelved(Attempt::Evacuate, id) {
                continue;
            }
            self.shelve(Attempt::Evacuate, id);
            if self.fs.holds_any_outside(id, &lost)? {
                self.fs.evacuate(id)?;
                self.free_dropped()?;
                self.resurvey(crate::stripe::Bucket::of(id));
                return Ok(true);
            }
        }
        Ok(false)
    }
}
