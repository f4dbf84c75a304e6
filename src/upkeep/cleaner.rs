//! Giving space back: rewriting stripes that are largely dead, and merging small ones.
//!
//! A writer that runs short cleans for itself, so this may be as lazy as it likes.

use parking_lot::Mutex;

use super::Upkeep;
use super::crew::Crew;
use super::shelf::Attempt;
use crate::disk::Fault;
use crate::disk::label::Role;
use crate::fs::{FsError, Result};
use crate::stripe::Stripe;

/// A stripe is rewritten when less than this fraction of it is live.
const LIVE_WHEN_IDLE: f64 = 0.75;
const LIVE_WHEN_BUSY: f64 = 0.25;
const VICTIMS_AT_ONCE: usize = 64;
const FEWEST_TO_MERGE: usize = 8;

impl Upkeep {
    pub(super) fn clean(&self) -> Result<bool> {
        let busy = self.applications_are_busy();
        let state = self.store.state();
        let is_wanted = |id| !self.is_shelved(Attempt::Evacuate, id) && self.store.is_movable(&state, id);
        let mut victims =
            state.emptiest(if busy { LIVE_WHEN_BUSY } else { LIVE_WHEN_IDLE }, VICTIMS_AT_ONCE, is_wanted)?;
        if victims.is_empty() {
            victims = state.small_stripes(VICTIMS_AT_ONCE, is_wanted)?;
            victims.truncate(if victims.len() < FEWEST_TO_MERGE { 0 } else { usize::MAX });
        }
        let stripes = victims.into_iter().filter_map(|id| state.stripe(id).transpose());
        let stripes = stripes.collect::<std::result::Result<Vec<_>, Fault>>()?;
        drop(state);
        if stripes.is_empty() || self.awaits_a_disk() {
            return Ok(false);
        }
        Ok(self.evacuate_all(&stripes)?.1)
    }

    /// Data rewritten now would lack the shard that it has on a disk which may soon be back.
    fn awaits_a_disk(&self) -> bool {
        let ground = self.ground();
        let awaited = ground.map.0.iter().any(|c| !c.online && c.role == Role::Active && !ground.is_overdue(c.id()));
        awaited && self.store.state().code().is_ok_and(|code| ground.map.shortfall(&code) > 0)
    }

    /// Empties stripes for one shift. Returns how many it came to, and whether any is gone.
    pub(super) fn evacuate_all(&self, stripes: &[Stripe]) -> Result<(usize, bool)> {
        let items: Vec<_> = stripes.iter().map(|stripe| (stripe.id, stripe.live_bytes.into())).collect();
        let (emptied, failure) = (Mutex::new(false), Mutex::new(None));
        let count = self.run_shift(Crew::of(1), &items, |&id| {
            if self.is_shelved(Attempt::Evacuate, id) || failure.lock().is_some() {
                return;
            }
            let moved = match self.fs.evacuate(id) {
                Err(FsError::Storage(Fault::NoSpace)) => {
                    self.free_dropped().map_err(Into::into).and_then(|()| self.fs.evacuate(id))
                }
                moved => moved,
            };
            match moved {
                Err(
                    error @ FsError::Storage(
                        Fault::NoSpace | Fault::TooFewDisks | Fault::NoDescriptors | Fault::NoMemory,
                    ),
                ) => *failure.lock() = Some(error),
                _ if self.store.state().stripe(id).is_ok_and(|stripe| stripe.is_none()) => *emptied.lock() = true,
                _ => self.shelve(Attempt::Evacuate, id),
            }
        });
        if *emptied.lock() {
            self.free_dropped()?;
        }
        failure.into_inner().map_or(Ok((count, emptied.into_inner())), Err)
    }
}
