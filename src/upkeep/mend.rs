//! Stripes with bad blocks: mending them, and saving what can be saved of those beyond repair.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::Upkeep;
use super::ledger::Tally;
use super::shelf::Attempt;
use crate::disk::{DiskId, Fault, TREE};
use crate::fs::Result;
use crate::meta::Verifier;
use crate::stripe::shard::Listed;
use crate::stripe::{Stripe, StripeId, Verdict};
use crate::text::show;

const DAMAGED_AT_ONCE: usize = 4096;
const MENDS_AT_ONCE: usize = 8;

#[derive(Default)]
pub struct Mending {
    /// Under way while some keeper is suspect.
    copies: Option<Verifier>,
    /// Damaged stripes below this have been tried with the present disks.
    retried: StripeId,
}

/// A stripe, and the parts of its data that do not decode.
pub type Loss = (StripeId, Vec<Range<u32>>);

impl Upkeep {
    /// Verifies stripes in which a read met a bad block, and damaged ones when the disks change.
    pub(super) fn mend(&self, mending: &mut Mending) -> bool {
        let any_copy = self.mend_copies(&mut mending.copies).unwrap_or(false);
        let suspects = &self.store.suspects;
        let mut due: Vec<_> = std::iter::from_fn(|| suspects.take_due()).take(MENDS_AT_ONCE).collect();
        if due.is_empty() && mending.retried != StripeId::END {
            let damaged = self.store.state().damaged(mending.retried, MENDS_AT_ONCE).unwrap_or_default();
            due = damaged.iter().map(|loss| loss.0).collect();
            mending.retried = due.last().map_or(StripeId::END, |last| StripeId(last.0 + 1));
        }
        let mut any = any_copy;
        for id in due {
            match self.mend_stripe(id) {
                Err(Fault::NoDescriptors | Fault::NoMemory | Fault::Closed) => suspects.note_stripe(id, 0),
                _ => any = true,
            }
        }
        any
    }

    fn mend_stripe(&self, id: StripeId) -> std::result::Result<(), Fault> {
        let stripe = self.store.state().stripe(id)?;
        match stripe {
            None => self.store.suspects.settle(id, None),
            Some(_) if self.is_stopping() => return Err(Fault::Closed),
            Some(_) if self.is_shelved(Attempt::Verify, id) => {}
            Some(stripe) => self.report_mended(&self.verify(&stripe)?.disks, "data"),
        }
        Ok(())
    }

    /// One slice of the tree at a time, so that a bad page holds up no rebuild.
    fn mend_copies(&self, pass: &mut Option<Verifier>) -> std::result::Result<bool, Fault> {
        if pass.is_none() && !self.has_suspect_copy() {
            return Ok(false);
        }
        let verifier = pass.get_or_insert_with(|| Verifier::new(&self.store.meta));
        if !verifier.step(&self.store.meta)? {
            return Ok(true);
        }
        self.report_mended(&verifier.tallies, "metadata");
        *pass = None;
        self.may_have_surplus.store(true, Relaxed);
        Ok(!self.has_suspect_copy())
    }

    /// Whether a copy of the metadata is known to be bad, and can be mended.
    pub fn has_suspect_copy(&self) -> bool {
        let keepers = self.store.disks.keepers();
        !self.is_read_only() && keepers.iter().any(|disk| disk.is_online() && self.store.meta.is_suspect(disk.id))
    }

    /// A reader goes round a sector that is slow to fail, and is gone by the time that it does.
    pub(super) fn suspect_slow_failures(&self) {
        for disk in self.store.disks.all() {
            // A disk that is out or behind counts against the pool already.
            let harm = usize::from(disk.is_online() && !disk.is_behind());
            for file in disk.take_slow_failures() {
                match Listed::parse(file.rsplit('/').next().unwrap_or_default()) {
                    Listed::Shard(name) => self.store.suspects.note_stripe(name.stripe, harm),
                    _ if *file == *TREE => self.store.meta.suspect(disk.id),
                    _ => continue,
                }
                self.wake.notify();
            }
        }
    }

    /// Checks every block of a stripe, mends what it can, and records what it cannot.
    pub fn verify(&self, stripe: &Stripe) -> std::result::Result<Verdict, Fault> {
        let verdict = self.store.verify(stripe);
        // Its shards may have been deleted during the check.
        if self.store.state().stripe(stripe.id)?.is_none() {
            self.store.suspects.settle(stripe.id, None);
            return Ok(Verdict::default());
        }
        verdict.obstacle.filter(|&fault| fault != Fault::Denied).map_or(Ok(()), Err)?;
        self.store.record_damage(stripe.id, &verdict)?;
        if verdict.scarred {
            self.shelve(Attempt::Verify, stripe.id);
        }
        Ok(verdict)
    }

    fn report_mended(&self, tallies: &BTreeMap<DiskId, Tally>, what: &str) {
        for (entry, disk) in self.store.disks.listed() {
            let bytes = tallies.get(&entry.id).map_or(0, |tally| tally.mended_bytes);
            let is_whole = disk.is_online() && !disk.is_behind();
            if bytes > 0 && is_whole && !self.is_read_only() {
                (self.notify)(format!("mended {bytes} bytes of bad {what} on disk {}", show(entry.path())));
            }
        }
    }

    /// The stripes known to have lost data or to be scarred, and whether there are more than these.
    pub fn losses(&self) -> std::result::Result<(impl Iterator<Item = Loss>, bool), Fault> {
        let findings = self.findings();
        let damaged = self.store.state().damaged(StripeId(0), DAMAGED_AT_ONCE)?;
        let more = findings.more_lost || damaged.len() == DAMAGED_AT_ONCE;
        let is_surveyed = self.is_surveyed();
        let lacking = findings.lost.into_iter().filter_map(move |(id, mut lacking)| {
            let stripe = self.store.state().stripe(id).ok()??;
            // A disk that has just returned may have it, and nobody should be told to delete such a file.
            let is_back = |disk| self.store.disks.get(disk).is_some_and(|d| d.is_online() && d.is_behind());
            let awaiting_survey = stripe.columns().filter(|&(_, disk)| !is_surveyed && is_back(disk));
            awaiting_survey.for_each(|(column, _)| lacking.set(column, false));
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
