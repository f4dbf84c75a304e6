//! Rewriting the small stripes that were there when `plyfs upgrade` was run.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::{Cleaner, Jobs, Obstacle, Pass, Throttle};
use crate::disk::{Fault, Host};
use crate::fs::{FsError, Result};
use crate::stripe::{Allocator, Committer, StateLock, Stripe, StripeId};

const STRIPES_AT_ONCE: usize = 1024;
const REST: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Default)]
struct Progress {
    /// Unknown until the stripes have been counted.
    left_bytes: Option<u64>,
    obstacle: Option<Obstacle>,
}

/// Has the cleaner move their data into full stripes. Those that are damaged stay.
#[derive(new)]
pub struct Upgrader {
    host: Arc<dyn Host>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    jobs: Arc<Jobs>,
    cleaner: Arc<Cleaner>,
    throttle: Arc<Throttle>,
    #[new(default)]
    pass: Mutex<Pass>,
    #[new(default)]
    progress: Mutex<Progress>,
}

impl Upgrader {
    /// One that is running goes on as it is.
    pub fn start(&self) -> std::result::Result<(), Fault> {
        let end = self.state.read().totals().next_stripe;
        self.jobs.edit(|record| _ = record.upgrade_below.get_or_insert(end))
    }

    /// The live bytes that are left to move, and what holds that up, if an upgrade is under way.
    pub fn progress(&self) -> Option<(u64, Option<Obstacle>)> {
        let Progress { left_bytes, obstacle } = *self.progress.lock();
        self.jobs.record().upgrade_below.map(|_| (left_bytes.unwrap_or(0), obstacle))
    }

    pub fn step(&self) -> Result<bool> {
        let pass = &mut *self.pass.lock();
        let Some(end) = self.jobs.record().upgrade_below else { return Ok(false) };
        if self.progress.lock().left_bytes.is_none() {
            let left_bytes = self.count(end)?;
            self.progress.lock().left_bytes = Some(left_bytes);
        }
        if self.host.uptime() < pass.resting_until || self.throttle.is_paused() {
            return Ok(false);
        }
        let obstacle = match self.upgrade_some(pass, end) {
            Err(FsError::Storage(Fault::NoSpace)) => Some(Obstacle::NoSpace),
            other => other?,
        };
        self.progress.lock().obstacle = obstacle;
        if obstacle.is_some() {
            pass.resting_until = self.host.uptime() + REST;
        }
        Ok(obstacle.is_none())
    }

    /// The small ones among the next stripes, and where to go on after them.
    fn small_from(&self, from: StripeId, end: StripeId) -> Result<(Vec<Stripe>, StripeId)> {
        let mut stripes = self.state.read().stripes(from..end, STRIPES_AT_ONCE)?;
        let after = stripes.get(STRIPES_AT_ONCE - 1).map_or(end, |last| StripeId(last.id.0 + 1));
        stripes.retain(|stripe| self.allocator.is_small(&stripe.code, stripe.layout.data_bytes));
        Ok((stripes, after))
    }

    fn count(&self, end: StripeId) -> Result<u64> {
        let (mut next, mut bytes) = (StripeId(0), 0);
        while next < end {
            let stripes;
            (stripes, next) = self.small_from(next, end)?;
            bytes += live_bytes(&stripes);
        }
        Ok(bytes)
    }

    fn upgrade_some(&self, pass: &mut Pass, end: StripeId) -> Result<Option<Obstacle>> {
        if pass.next >= end {
            self.committer.commit()?;
            self.jobs.edit(|record| record.upgrade_below = None)?;
            (*pass, *self.progress.lock()) = Default::default();
            self.committer.commit()?;
            return Ok(None);
        }
        let code = self.state.read().code()?;
        if self.allocator.map().shortfall(&code) > 0 {
            return Ok(Some(Obstacle::MissingDisk));
        }
        let (stripes, after) = self.small_from(pass.next, end)?;
        let (count, _) = self.cleaner.evacuate_all(&stripes)?;
        pass.next = stripes.get(count).map_or(after, |stripe| stripe.id);
        let left_bytes = &mut self.progress.lock().left_bytes;
        *left_bytes = left_bytes.map(|left| left.saturating_sub(live_bytes(&stripes[..count])));
        Ok(None)
    }
}

fn live_bytes(stripes: &[Stripe]) -> u64 {
    stripes.iter().map(|stripe| u64::from(stripe.live_bytes)).sum()
}
