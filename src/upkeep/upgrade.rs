//! Rewriting the stripes that were there when `plyfs upgrade` or `plyfs recode --compress` was run.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::{Cleaner, Jobs, Obstacle, Pass, Throttle};
use crate::disk::{Fault, Host};
use crate::fs::{FsError, Result};
use crate::stripe::{Allocator, Committer, Compressor, Level, StateLock, Stripe, StripeId};

const STRIPES_AT_ONCE: usize = 1024;
const REST: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Default)]
struct Progress {
    /// Unknown until the stripes have been counted.
    left_bytes: Option<u64>,
    obstacle: Option<Obstacle>,
}

/// What the stripes are rewritten for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// Only the small ones are.
    Enlarge,
    Compress,
}

/// Has the cleaner move their data into full stripes. Those that are damaged stay.
#[derive(new)]
pub struct Upgrader {
    goal: Goal,
    compressor: Arc<Compressor>,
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
    /// One that is running goes on to where it was going. The level is for [`Goal::Compress`].
    pub fn start(&self, level: Level) -> Result<(), Fault> {
        let now = self.state.read().totals().next_stripe;
        self.set_end(Some((self.end().unwrap_or(now), level)))
    }

    /// Returns whether it was running. What has been rewritten stays so.
    pub fn cancel(&self) -> Result<bool, Fault> {
        let pass = &mut *self.pass.lock();
        if self.end().is_none() {
            return Ok(false);
        }
        self.set_end(None)?;
        (*pass, *self.progress.lock()) = Default::default();
        self.committer.commit().map(|()| true)
    }

    fn end(&self) -> Option<StripeId> {
        let record = self.jobs.record();
        if self.goal == Goal::Enlarge { record.upgrade_below } else { record.compress_below.map(|(end, _)| end) }
    }

    fn set_end(&self, end: Option<(StripeId, Level)>) -> Result<(), Fault> {
        let edited = self.jobs.edit(|record| match self.goal {
            Goal::Enlarge => record.upgrade_below = end.map(|(end, _)| end),
            Goal::Compress => record.compress_below = end,
        });
        self.tell_compressor();
        edited
    }

    /// Whoever moves a stripe meanwhile must compress it too, or it would be passed over.
    pub fn tell_compressor(&self) {
        self.compressor.set_for_stored(self.jobs.record().compress_below.map(|(_, level)| level));
    }

    /// The live bytes that are left to move, and what holds that up, if an upgrade is under way.
    pub fn progress(&self) -> Option<(u64, Option<Obstacle>)> {
        let Progress { left_bytes, obstacle } = *self.progress.lock();
        self.end().map(|_| (left_bytes.unwrap_or(0), obstacle))
    }

    pub fn step(&self) -> Result<bool> {
        let pass = &mut *self.pass.lock();
        let Some(end) = self.end() else { return Ok(false) };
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

    /// Those to rewrite among the next stripes, and where to go on after them.
    fn wanted_from(&self, from: StripeId, end: StripeId) -> Result<(Vec<Stripe>, StripeId)> {
        let mut stripes = self.state.read().stripes(from..end, STRIPES_AT_ONCE)?;
        let after = stripes.get(STRIPES_AT_ONCE - 1).map_or(end, |last| StripeId(last.id.0 + 1));
        stripes.retain(|stripe| {
            self.goal == Goal::Compress || self.allocator.is_small(&stripe.code, stripe.layout.data_bytes)
        });
        Ok((stripes, after))
    }

    fn count(&self, end: StripeId) -> Result<u64> {
        let (mut next, mut bytes) = (StripeId(0), 0);
        while next < end {
            let stripes;
            (stripes, next) = self.wanted_from(next, end)?;
            bytes += live_bytes(&stripes);
        }
        Ok(bytes)
    }

    fn upgrade_some(&self, pass: &mut Pass, end: StripeId) -> Result<Option<Obstacle>> {
        if pass.next >= end {
            self.committer.commit()?;
            self.set_end(None)?;
            (*pass, *self.progress.lock()) = Default::default();
            self.committer.commit()?;
            return Ok(None);
        }
        let code = self.state.read().code()?;
        if self.allocator.map().shortfall(&code) > 0 {
            return Ok(Some(Obstacle::MissingDisk));
        }
        let (stripes, after) = self.wanted_from(pass.next, end)?;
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
