//! Rewriting the stripes that are in an outdated code, or whose shards have nowhere else to go.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::{Backoff, Cleaner, Control, Pass, Surveyor, Throttle, Widener};
use crate::disk::label::Role;
use crate::disk::{Fault, Host};
use crate::fs::{FsError, Result};
use crate::meta::Meta;
use crate::stripe::{
    Allocator, Bucket, Committer, Deleter, DiskSpace, Keepers, Sealer, SpaceMap, StateLock, Stripe, StripeId,
    count_fitting,
};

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

/// Has the cleaner move their data into new stripes.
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
    widener: Arc<Widener>,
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

    /// The bytes to rewrite, if a recode is under way.
    pub fn bytes_left(&self) -> Option<u64> {
        let bytes = self.outdated_bytes().max(self.stranded().iter().map(|disk| disk.shard_bytes).sum());
        (bytes > 0 || self.is_begun.load(Relaxed)).then_some(bytes)
    }

    pub fn outdated_bytes(&self) -> u64 {
        let state = self.state.read();
        let outdated = state.totals().code_bytes.iter().filter(|(code, _)| state.codes().is_outdated(**code));
        outdated.map(|(_, bytes)| bytes).sum()
    }

    /// Disks that are being removed, with shards that fit on no other. In another width their data may fit.
    fn stranded(&self) -> Vec<DiskSpace> {
        let SpaceMap(mut disks) = self.allocator.map();
        disks.retain(|disk| disk.role == Role::Draining { successor: None });
        if !disks.is_empty() {
            let (is_free, cramped) = (self.allocator.tiers().is_free(), self.surveyor.findings().cramped);
            disks.retain(|disk| is_free && cramped.contains(&disk.id()));
        }
        disks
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
        let (code, codes) = (state.code()?, state.codes().clone());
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
        let stranded = self.stranded();
        let is_stranded = |stripe: &Stripe| stranded.iter().any(|disk| stripe.layout.disks.contains(&disk.id()));
        stripes.retain(|stripe| codes.is_outdated(stripe.code_id) || is_stranded(stripe));
        // The new stripes may take more room than the old. Once they have the cleaner's, nothing can win any back.
        let fitting = count_fitting(self.allocator.space().ready, stripes.iter().map(|stripe| stripe.live_bytes));
        if fitting == 0 && !stripes.is_empty() && (self.cleaner.make_room()? || self.widener.step()?.is_some()) {
            pass.progressed = true;
            return Ok(None);
        }
        let (count, emptied) = self.cleaner.evacuate_all(&stripes[..fitting.max(1).min(stripes.len())])?;
        if !stranded.is_empty() {
            stripes[..count].iter().for_each(|stripe| self.surveyor.resurvey(Bucket::of(stripe.id)));
        }
        pass.progressed |= emptied;
        pass.next = stripes.get(count).map_or(after, |stripe| stripe.id);
        Ok(None)
    }
}
