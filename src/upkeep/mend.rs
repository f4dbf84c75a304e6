//! Stripes with bad blocks: mending them, and the bad copies of the metadata.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::{Backoff, Control, Work, WorkLog};
use crate::disk::{DiskId, DiskSet, Fault, Host, Tally};
use crate::meta::{Meta, Verifier};
use crate::stripe::{DamageList, Keepers, StateLock, Stripe, StripeId, StripeReport, StripeVerifier, Suspects};
use crate::text::show;

const MENDS_AT_ONCE: usize = 8;
const THOROUGH_EVERY: Duration = Duration::from_secs(600);

#[derive(Default)]
struct Mending {
    /// Under way while some keeper is suspect, or lost pages are sought.
    copies: Option<Verifier>,
    /// Each thorough pass may meet bad sectors that call for another pass, so those are seldom.
    next_thorough: Duration,
    /// Damaged stripes below this have been tried with the present disks.
    retried: StripeId,
}

/// Verifies what has come under suspicion, and mends it.
#[derive(new)]
pub struct Mender {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    meta: Arc<Meta>,
    state: Arc<StateLock>,
    keepers: Arc<Keepers>,
    verifier: Arc<StripeVerifier>,
    damage: Arc<DamageList>,
    suspects: Arc<Suspects>,
    control: Arc<Control>,
    backoff: Arc<Backoff>,
    log: Arc<WorkLog>,
    #[new(default)]
    mending: Mutex<Mending>,
}

impl Mender {
    /// Verifies stripes in which a read met a bad block, and damaged ones when the disks change.
    pub fn step(&self) -> bool {
        let mut mending = self.mending.lock();
        let any_copy = self.log.check(Work::Mirror, self.mend_copies(&mut mending)) == Some(true);
        let suspects = &self.suspects;
        let mut due: Vec<_> = std::iter::from_fn(|| suspects.take_due()).take(MENDS_AT_ONCE).collect();
        if due.is_empty() && mending.retried != StripeId::END {
            let damaged = self.state.read().damaged(mending.retried, MENDS_AT_ONCE);
            due = self.log.check(Work::Mend, damaged).iter().flatten().map(|loss| loss.0).collect();
            mending.retried = due.last().map_or(StripeId::END, |last| StripeId(last.0 + 1));
        }
        let mut any = any_copy;
        for id in due {
            let mended = self.mend_stripe(id);
            self.log.check(Work::Mend, mended);
            match mended {
                Err(Fault::NoDescriptors | Fault::NoMemory | Fault::Closed) => suspects.note_stripe(id, 0),
                _ => any = true,
            }
        }
        any
    }

    pub fn restart(&self) {
        let mut mending = self.mending.lock();
        // A page may have been lost only for want of a disk that is now back. With a suspect copy, a pass starts anyway.
        let mut search =
            (self.meta.has_lost_pages() && !self.keepers.has_suspect_copy()).then(|| Verifier::new(&self.meta));
        search.iter_mut().for_each(|verifier| verifier.is_thorough = false);
        (mending.copies, mending.retried) = (search, StripeId(0));
    }

    fn mend_stripe(&self, id: StripeId) -> Result<(), Fault> {
        let stripe = self.state.read().stripe(id)?;
        match stripe {
            None => self.suspects.settle(id, None),
            Some(_) if self.control.is_stopping() => return Err(Fault::Closed),
            Some(_) if self.backoff.is_deferred(Work::Mend, id) => {}
            Some(stripe) => {
                let StripeReport { mut disks, absent, .. } = self.verify(&stripe)?;
                // Those are left to the rebuild, which may yet fail.
                absent.iter().for_each(|column| _ = disks.remove(&stripe.layout.disks[column]));
                self.report_mended(&disks, "data");
            }
        }
        Ok(())
    }

    /// One slice of the tree at a time, so that a bad page holds up no rebuild.
    fn mend_copies(&self, mending: &mut Mending) -> Result<bool, Fault> {
        let Mending { copies: pass, next_thorough, .. } = mending;
        if pass.is_none() && !self.keepers.has_suspect_copy() {
            return Ok(false);
        }
        let verifier = pass.get_or_insert_with(|| {
            let (mut verifier, now) = (Verifier::new(&self.meta), self.host.uptime());
            verifier.is_thorough = now >= *next_thorough;
            if verifier.is_thorough {
                *next_thorough = now + THOROUGH_EVERY;
            }
            verifier
        });
        if !verifier.step(&self.meta)? {
            return Ok(true);
        }
        self.report_mended(&verifier.tallies, "metadata");
        *pass = None;
        self.keepers.expect_surplus();
        Ok(!self.keepers.has_suspect_copy())
    }

    /// Checks every block of a stripe, mends what it can, and records what it cannot.
    pub fn verify(&self, stripe: &Stripe) -> Result<StripeReport, Fault> {
        let report = self.verifier.verify(stripe);
        // Its shards may have been deleted during the check.
        if self.state.read().stripe(stripe.id)?.is_none() {
            self.suspects.settle(stripe.id, None);
            return Ok(StripeReport::default());
        }
        report.obstacle.filter(|&fault| fault != Fault::Denied).map_or(Ok(()), Err)?;
        self.damage.record(stripe.id, &report)?;
        if report.scarred {
            self.backoff.defer(Work::Mend, stripe.id, report.mend_failure.map(Into::into));
        } else if !self.disks.is_read_only() {
            let disks = report.disks.keys().filter_map(|&id| self.disks.get(id));
            disks.for_each(|disk| disk.forget_bad_frames(stripe.id.0));
        }
        Ok(report)
    }

    fn report_mended(&self, tallies: &BTreeMap<DiskId, Tally>, what: &str) {
        for (entry, disk) in self.disks.listed() {
            let bytes = tallies.get(&entry.id).map_or(0, |tally| tally.mended_bytes);
            let is_whole = disk.is_online() && !disk.is_behind();
            if bytes > 0 && is_whole && !self.disks.is_read_only() {
                self.log.notice(format!("mended {bytes} bytes of bad {what} on disk {}", show(entry.path())));
            }
        }
    }
}
