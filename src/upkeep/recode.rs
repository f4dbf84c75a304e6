//! Rewriting the stripes that are not in the current code.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::{Backoff, Cleaner, Control, Pass, Surveyor, Throttle};
use crate::disk::{Fault, Host};
use crate::fs::{FsError, Result};
use crate::meta::Meta;
use crate::stripe::{Allocator, Committer, Deleter, Keepers, Sealer, StateLock, StripeId};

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

/// Has the cleaner move all data into the current code.
#[derive(new)]
pub struct Recoder {
    host: Arc<dyn Host>,
    meta: Arc<Meta>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    sealer: Arc<Sealer>,
    committer: Arc<Committer>,
    deleter: Arc<Deleter>,
    keepers: Arc<Keepers>,
    control: Arc<Control>,
    surveyor: Arc<Surveyor>,
    cleaner: Arc<Cleaner>,
    throttle: Arc<Throttle>,
    backoff: Arc<Backoff>,
    #[new(default)]
    pass: Mutex<Pass>,
    #[new(default)]
    obstacle: Mutex<Option<Obstacle>>,
    /// A recode is under way, or its end is not durable yet.
    #[new(default)]
    is_begun: AtomicBool,
}

impl Recoder {
    /// Call it once the code has changed.
    pub fn begin(&self) {
        *self.obstacle.lock() = None;
        self.is_begun.store(true, Relaxed);
        self.surveyor.resurvey_all();
        self.control.wake_worker();
    }

    /// Live bytes that are not in the current code, if a recode is under way.
    pub fn bytes_left(&self) -> Option<u64> {
        let bytes = self.old_code_bytes();
        (bytes > 0 || self.is_begun.load(Relaxed)).then_some(bytes)
    }

    fn old_code_bytes(&self) -> u64 {
        let state = self.state.read();
        let totals = state.totals();
        totals.code_bytes.iter().filter(|(code, _)| **code != totals.code).map(|(_, bytes)| bytes).sum()
    }

    pub fn obstacle(&self) -> Option<Obstacle> {
        *self.obstacle.lock()
    }

    pub fn restart(&self) {
        *self.pass.lock() = Pass::default();
    }

    pub fn step(&self) -> Result<bool> {
        let pass = &mut *self.pass.lock();
        match self.bytes_left() {
            None => return Ok(false),
            Some(0) => {
                // A higher parity needs more copies of the metadata too.
                if self.keepers.is_replicating() {
                    return Ok(false);
                }
                let _no_new_code = self.control.reshaping();
                *pass = Pass::default();
                self.deleter.commit_and_delete()?;
                self.keepers.follow_parity()?;
                *self.obstacle.lock() = None;
                self.is_begun.store(false, Relaxed);
                return Ok(true);
            }
            Some(_) if self.host.uptime() < pass.resting_until || self.throttle.is_paused() => return Ok(false),
            Some(_) => self.is_begun.store(true, Relaxed),
        }
        let obstacle = match self.recode_some(pass) {
            Err(FsError::Storage(Fault::NoSpace)) => Some(Obstacle::NoSpace),
            other => other?,
        };
        *self.obstacle.lock() = obstacle;
        if obstacle.is_some() {
            pass.resting_until = self.host.uptime() + REST;
        }
        Ok(obstacle.is_none())
    }

    fn recode_some(&self, pass: &mut Pass) -> Result<Option<Obstacle>> {
        let state = self.state.read();
        let (code, current) = (state.code()?, state.totals().code);
        let mut stripes = state.stripes(pass.next..StripeId::END, STRIPES_AT_ONCE)?;
        drop(state);
        if self.allocator.map().shortfall(&code) > 0 {
            return Ok(Some(Obstacle::MissingDisk));
        }
        let Some(after) = stripes.last().map(|last| StripeId(last.id.0 + 1)) else {
            let progressed = std::mem::take(pass).progressed;
            // Stripes that were still in memory when the code changed must be sealed to be found.
            self.committer.commit()?;
            self.sealer.seal_next()?;
            return Ok(
                (!progressed && (self.meta.has_lost_pages() || self.backoff.has_any())).then_some(Obstacle::Damage)
            );
        };
        stripes.retain(|stripe| stripe.code_id != current);
        let (count, emptied) = self.cleaner.evacuate_all(&stripes)?;
        pass.progressed |= emptied;
        pass.next = stripes.get(count).map_or(after, |stripe| stripe.id);
        Ok(None)
    }
}
