//! Rewriting the stripes that are not in the current code.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Upkeep;
use super::crew::Pass;
use crate::disk::Fault;
use crate::fs::{FsError, Result};
use crate::stripe::StripeId;

const STRIPES_AT_ONCE: usize = 256;
const REST: Duration = Duration::from_secs(5);

/// Why a job is not going on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The new stripes would start out with less than their parity.
    MissingDisk,
    NoSpace,
    Damage,
}

impl Upkeep {
    /// Call it once the code has changed.
    pub fn begin_recode(&self) {
        *self.recode_obstacle.lock() = None;
        self.recoding.store(true, Relaxed);
        self.resurvey_all();
        self.wake.notify();
    }

    /// Live bytes that are not in the current code, if a recode is under way.
    pub fn recode_left(&self) -> Option<u64> {
        let bytes = self.old_code_bytes();
        (bytes > 0 || self.recoding.load(Relaxed)).then_some(bytes)
    }

    fn old_code_bytes(&self) -> u64 {
        let state = self.store.state();
        let totals = state.totals();
        totals.code_bytes.iter().filter(|(code, _)| **code != totals.code).map(|(_, bytes)| bytes).sum()
    }

    pub fn recode_obstacle(&self) -> Option<Obstacle> {
        *self.recode_obstacle.lock()
    }

    pub(super) fn recode(&self, pass: &mut Pass) -> Result<bool> {
        match self.recode_left() {
            None => return Ok(false),
            Some(0) => {
                // A higher parity needs more copies of the metadata too.
                if self.store.is_replicating() {
                    return Ok(false);
                }
                let _no_new_code = self.reshaping.lock();
                *pass = Pass::default();
                self.free_dropped()?;
                self.follow_parity()?;
                *self.recode_obstacle.lock() = None;
                self.recoding.store(false, Relaxed);
                return Ok(true);
            }
            Some(_) if self.now() < pass.resting_until || self.is_paused() => return Ok(false),
            Some(_) => self.recoding.store(true, Relaxed),
        }
        let obstacle = match self.recode_some(pass) {
            Err(FsError::Storage(Fault::NoSpace)) => Some(Obstacle::NoSpace),
            other => other?,
        };
        *self.recode_obstacle.lock() = obstacle;
        if obstacle.is_some() {
            pass.resting_until = self.now() + REST;
        }
        Ok(obstacle.is_none())
    }

    fn recode_some(&self, pass: &mut Pass) -> Result<Option<Obstacle>> {
        let state = self.store.state();
        let (code, current) = (state.code()?, state.totals().code);
        let mut stripes = state.stripes(pass.next..StripeId::END, STRIPES_AT_ONCE)?;
        drop(state);
        if self.store.map().shortfall(&code) > 0 {
            return Ok(Some(Obstacle::MissingDisk));
        }
        let Some(after) = stripes.last().map(|last| StripeId(last.id.0 + 1)) else {
            let progressed = std::mem::take(pass).progressed;
            // Stripes that were still in memory when the code changed must be sealed to be found.
            self.store.commit()?;
            self.store.seal_next()?;
            return Ok((!progressed && (self.store.meta.has_lost_pages() || self.shelf.lock().has_any()))
                .then_some(Obstacle::Damage));
        };
        stripes.retain(|stripe| stripe.code_id != current);
        let (count, emptied) = self.evacuate_all(&stripes)?;
        pass.progressed |= emptied;
        pass.next = stripes.get(count).map_or(after, |stripe| stripe.id);
        Ok(None)
    }
}
