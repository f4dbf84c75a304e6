//! Rewriting narrow stripes as wider ones, where a pool that has grown would otherwise miss much of its room.

use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::Cleaner;
use crate::disk::Fault;
use crate::fs::{FsError, Result};
use crate::stripe::{Allocator, StateLock, StripeId};

const STRIPES_AT_ONCE: usize = 256;
/// Few, so that it stops soon after it has won enough.
const REWRITTEN_AT_ONCE: usize = 8;
/// The part of its room that a pool may miss for the sake of leaving its data alone.
const MISSED_FRACTION: u64 = 40;

/// Has the cleaner move data out of the narrowest stripes first.
#[derive(new)]
pub struct Widener {
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    cleaner: Arc<Cleaner>,
    #[new(default)]
    next: Mutex<StripeId>,
}

impl Widener {
    /// The width of the stripes to rewrite now, if any.
    pub fn wanted(&self) -> Option<usize> {
        let (tiers, map, space) = (self.allocator.tiers(), self.allocator.map(), self.allocator.space());
        let at_best = map.size_bytes(&tiers);
        let is_short = space.used + space.available < at_best - at_best / MISSED_FRACTION;
        let narrowest = self.state.read().live_bytes_by_code().map(|(code, _)| code.columns()).min()?;
        let is_possible = tiers.is_free() && self.allocator.next_width() > narrowest;
        (is_short && is_possible && map.shortfall(tiers.widest()) == 0).then_some(narrowest)
    }

    /// The data in narrower stripes than the widest, if some of it is likely to be rewritten.
    pub fn bytes_at_stake(&self) -> Option<u64> {
        let (tiers, map) = (self.allocator.tiers(), self.allocator.map());
        let (widest, at_best) = (tiers.widest().figures(), map.size_bytes(&tiers));
        let (mut bytes, mut gain) = (0, 0.0);
        for (code, live_bytes) in self.state.read().live_bytes_by_code().filter(|(code, _)| code.columns() < widest.n) {
            bytes += live_bytes;
            gain += live_bytes as f64 * (widest.usable / code.figures().usable - 1.0);
        }
        (tiers.is_free() && gain > (at_best / MISSED_FRACTION) as f64).then_some(bytes)
    }

    /// Says whether it has emptied a stripe. `None` ends its walk over them, which the next call begins anew.
    pub fn step(&self) -> Result<Option<bool>> {
        let from = std::mem::take(&mut *self.next.lock());
        let Some(width) = self.wanted() else { return Ok(None) };
        let mut stripes = self.state.read().stripes(from..StripeId::END, STRIPES_AT_ONCE)?;
        let Some(last) = stripes.last().map(|last| last.id) else { return Ok(None) };
        stripes.retain(|stripe| stripe.code.columns() == width);
        let (count, emptied) = match self.cleaner.evacuate_all(&stripes[..stripes.len().min(REWRITTEN_AT_ONCE)]) {
            Err(FsError::Storage(Fault::NoSpace)) => return Ok(None),
            other => other?,
        };
        *self.next.lock() = stripes.get(count).map_or(StripeId(last.0 + 1), |stripe| stripe.id);
        Ok(Some(emptied))
    }
}
