//! Giving space back: rewriting stripes that are largely dead, and merging small ones.
//!
//! A writer that runs short cleans for itself, so this may be as lazy as it likes.

use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::{Absences, Backoff, Batching, Surveyor, Throttle, Work};
use crate::disk::Fault;
use crate::fs::{Fs, FsError, Relocator, Result};
use crate::stripe::{Bucket, DamageList, Deleter, StateLock, Stripe};

/// A stripe is rewritten when less than this fraction of it is live.
const LIVE_WHEN_IDLE: f64 = 0.75;
const LIVE_WHEN_BUSY: f64 = 0.25;
const VICTIMS_AT_ONCE: usize = 64;
const FEWEST_TO_MERGE: usize = 8;

/// Empties stripes: wasteful ones, damaged ones, and those that it is handed.
#[derive(new)]
pub struct Cleaner {
    state: Arc<StateLock>,
    fs: Arc<Fs>,
    relocator: Arc<Relocator>,
    deleter: Arc<Deleter>,
    damage: Arc<DamageList>,
    absences: Arc<Absences>,
    surveyor: Arc<Surveyor>,
    throttle: Arc<Throttle>,
    backoff: Arc<Backoff>,
}

impl Cleaner {
    pub fn step(&self) -> Result<bool> {
        let busy = self.throttle.applications_are_busy();
        let state = self.state.read();
        let is_wanted = |id| !self.backoff.is_deferred(Work::Clean, id) && self.damage.is_movable(&state, id);
        let mut victims =
            state.emptiest(if busy { LIVE_WHEN_BUSY } else { LIVE_WHEN_IDLE }, VICTIMS_AT_ONCE, is_wanted)?;
        if victims.is_empty() {
            victims = state.small_stripes(VICTIMS_AT_ONCE, is_wanted)?;
            victims.truncate(if victims.len() < FEWEST_TO_MERGE { 0 } else { usize::MAX });
        }
        let stripes = victims.into_iter().filter_map(|id| state.stripe(id).transpose());
        let stripes = stripes.collect::<std::result::Result<Vec<_>, Fault>>()?;
        let code = state.code()?;
        drop(state);
        if stripes.is_empty() || self.absences.planner().awaits_a_disk(&code) {
            return Ok(false);
        }
        Ok(self.evacuate_all(&stripes)?.1)
    }

    /// Moves the files that a damaged stripe holds whole to safety. The stripe goes once the
    /// files that it hit are deleted too.
    pub fn salvage(&self) -> Result<bool> {
        for (id, lost) in self.surveyor.losses()?.0 {
            if self.throttle.is_paused() || self.backoff.is_deferred(Work::Clean, id) {
                continue;
            }
            self.backoff.defer(Work::Clean, id, None);
            if self.fs.holds_any_outside(id, &lost)? {
                self.relocator.evacuate(id).inspect_err(|&cause| self.backoff.defer(Work::Clean, id, Some(cause)))?;
                self.deleter.commit_and_delete()?;
                self.surveyor.resurvey(Bucket::of(id));
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Empties stripes for one batch. Returns how many it came to, and whether any is gone.
    pub fn evacuate_all(&self, stripes: &[Stripe]) -> Result<(usize, bool)> {
        let items: Vec<_> = stripes.iter().map(|stripe| (stripe.id, stripe.live_bytes.into())).collect();
        let (emptied, failure) = (Mutex::new(false), Mutex::new(None));
        let count = self.throttle.run_batch(Batching::of(1), &items, |&id| {
            if self.backoff.is_deferred(Work::Clean, id) || failure.lock().is_some() {
                return;
            }
            let moved = match self.relocator.evacuate(id) {
                Err(FsError::Storage(Fault::NoSpace)) => {
                    self.deleter.commit_and_delete().map_err(Into::into).and_then(|_| self.relocator.evacuate(id))
                }
                moved => moved,
            };
            match moved {
                Err(
                    error @ FsError::Storage(
                        Fault::NoSpace | Fault::TooFewDisks | Fault::NoDescriptors | Fault::NoMemory,
                    ),
                ) => *failure.lock() = Some(error),
                _ if self.state.read().stripe(id).is_ok_and(|stripe| stripe.is_none()) => *emptied.lock() = true,
                moved => self.backoff.defer(Work::Clean, id, moved.err()),
            }
        });
        if *emptied.lock() {
            self.deleter.commit_and_delete()?;
        }
        failure.into_inner().map_or(Ok((count, emptied.into_inner())), Err)
    }
}
