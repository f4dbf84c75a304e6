//! Giving space back: rewriting stripes that are largely dead. And, at leisure, merging small ones
//! and putting scattered files in order, so that hard disks get long runs.
//!
//! A writer that runs short cleans for itself, so this may be as lazy as it likes.

use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::merge::{Occasion, SMALL_AT_ONCE, choose_merge};
use super::{Absences, Backoff, Batching, Surveyor, Throttle, Work};
use crate::disk::Fault;
use crate::fs::{Fs, FsError, Orderer, Result};
use crate::stripe::{
    Allocator, Bucket, DamageList, Deleter, Evacuation, Relocator, State, StateLock, Stripe, StripeId,
};

/// A stripe is rewritten when less than this fraction of it is live.
const LIVE_WHEN_IDLE: f64 = 0.75;
const LIVE_WHEN_BUSY: f64 = 0.25;
const LIVE_WHEN_NEEDED: f64 = 0.95;
const VICTIMS_AT_ONCE: usize = 64;
const MOST_STEPS: u64 = 4096;

/// Empties stripes: wasteful ones, damaged ones, and those that it is handed.
#[derive(new)]
pub struct Cleaner {
    state: Arc<StateLock>,
    fs: Arc<Fs>,
    orderer: Arc<Orderer>,
    allocator: Arc<Allocator>,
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
        if self.relocator.finish_interrupted()? {
            return Ok(true);
        }
        // Cleaning may need inodes, which only merging can give it.
        let mut stripes =
            if self.allocator.has_few_inodes() { self.to_merge(Occasion::FewInodes)? } else { Vec::new() };
        if stripes.is_empty() {
            stripes =
                self.emptiest(if self.throttle.applications_are_busy() { LIVE_WHEN_BUSY } else { LIVE_WHEN_IDLE })?;
        }
        if stripes.is_empty() {
            stripes = self.to_merge(if self.throttle.is_idle() { Occasion::Idle } else { Occasion::Busy })?;
        }
        Ok(!stripes.is_empty() && !self.awaits_a_disk()? && self.evacuate_all(&stripes)?.1)
    }

    /// Wins room for a job that needs it, however little is dead. Says whether it did.
    pub fn make_room(&self) -> Result<bool> {
        Ok(self.evacuate_all(&self.emptiest(LIVE_WHEN_NEEDED)?)?.1)
    }

    fn to_merge(&self, occasion: Occasion) -> Result<Vec<Stripe>> {
        let small = self.movable(|state, is_wanted| state.small_stripes(SMALL_AT_ONCE, is_wanted))?;
        if small.is_empty() {
            return Ok(small);
        }
        let sizes: Vec<_> = small.iter().map(|stripe| stripe.live_bytes.into()).collect();
        let (full, room) = (self.allocator.full_stripe_bytes(), self.relocator.capacity().into());
        Ok(choose_merge(&sizes, full, room, occasion).into_iter().map(|index| small[index].clone()).collect())
    }

    fn emptiest(&self, live_below: f64) -> Result<Vec<Stripe>> {
        self.movable(|state, is_wanted| state.emptiest(live_below, VICTIMS_AT_ONCE, is_wanted))
    }

    /// Those that `find` picks of the stripes that can be emptied now.
    fn movable(
        &self,
        find: impl Fn(&State, &dyn Fn(StripeId) -> bool) -> Result<Vec<StripeId>, Fault>,
    ) -> Result<Vec<Stripe>> {
        let state = self.state.read();
        let ids = find(&state, &|id| !self.backoff.is_deferred(Work::Clean, id) && self.damage.is_movable(&state, id))?;
        ids.into_iter().filter_map(|id| state.stripe(id).map_err(FsError::from).transpose()).collect()
    }

    fn awaits_a_disk(&self) -> Result<bool> {
        let code = self.state.read().code()?;
        Ok(self.absences.planner().awaits_a_disk(&code))
    }

    pub fn put_files_in_order(&self) -> Result<bool> {
        if !self.orderer.has_quiet_file() || self.throttle.applications_are_busy() || self.awaits_a_disk()? {
            return Ok(false);
        }
        let (result, one_stripe) = (Mutex::new(Ok(0)), [((), self.allocator.full_stripe_bytes())]);
        self.throttle.run_batch(Batching::of(1), &one_stripe, |()| {
            let copied = self.orderer.put_some_in_order();
            *result.lock() = copied;
            copied.unwrap_or(0)
        });
        Ok(result.into_inner()? > 0 && self.deleter.commit_and_delete().map(|_| true)?)
    }

    /// Moves the files that a damaged stripe holds whole to safety. The stripe goes once the
    /// files that it hit are deleted too.
    pub fn salvage(&self) -> Result<bool> {
        for (id, lost) in self.surveyor.losses()?.0 {
            if self.throttle.is_paused() || self.backoff.is_deferred(Work::Salvage, id) {
                continue;
            }
            // Cleaning could do no more than this. But this must not wait because cleaning met the damage first.
            [Work::Salvage, Work::Clean].into_iter().for_each(|work| self.backoff.defer(work, id, None));
            let holds_whole_files = self.fs.holds_any_outside(id, &lost)?;
            if holds_whole_files {
                let failures = self.relocator.evacuate(vec![id]).unwrap_or_else(|fault| vec![(id, fault)]);
                failures.first().inspect(|(_, fault)| self.backoff.defer(Work::Clean, id, Some((*fault).into())));
            }
            if self.fs.release_nameless(id, &lost)? || holds_whole_files {
                self.deleter.commit_and_delete()?;
                self.surveyor.resurvey(Bucket::of(id));
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Empties stripes for one batch. Returns how many it is through with, and whether it got anywhere.
    pub fn evacuate_all(&self, stripes: &[Stripe]) -> Result<(usize, bool)> {
        let wanted: Vec<_> = stripes.iter().filter(|s| !self.backoff.is_deferred(Work::Clean, s.id)).collect();
        let bytes: u64 = wanted.iter().map(|stripe| u64::from(stripe.live_bytes)).sum();
        let each = u64::from(self.relocator.capacity()).clamp(bytes / MOST_STEPS + 1, bytes + 1);
        let steps = vec![((), each); if wanted.is_empty() { 0 } else { bytes.div_ceil(each).max(1) as usize }];
        let evacuation = Mutex::new((Evacuation::of(wanted.iter().map(|stripe| stripe.id).collect()), Ok(())));
        let count = self.throttle.run_batch(Batching::of(1), &steps, |()| {
            let (evacuation, result) = &mut *evacuation.lock();
            if result.is_err() || evacuation.current().is_none() {
                return 0;
            }
            let copied = match self.relocator.advance(evacuation) {
                Err(Fault::NoSpace) if self.deleter.commit_and_delete() == Ok(true) => Ok(0),
                advanced => advanced,
            };
            *result = copied.map(drop);
            copied.unwrap_or(0)
        });
        let (evacuation, result) = evacuation.into_inner();
        let mut emptied = false;
        for &id in evacuation.passed() {
            if self.state.read().stripe(id).is_ok_and(|stripe| stripe.is_none()) {
                emptied = true;
            } else {
                let cause = evacuation.failures.iter().find(|failure| failure.0 == id);
                self.backoff.defer(Work::Clean, id, cause.map(|failure| FsError::from(failure.1)));
            }
        }
        if emptied {
            self.deleter.commit_and_delete()?;
        }
        result?;
        let through = stripes.iter().position(|stripe| Some(stripe.id) == evacuation.current());
        Ok((through.unwrap_or(stripes.len()), emptied || count > 0 && through.is_some()))
    }
}
