//! Moving shards from fuller disks to emptier ones, after a disk is added or returns empty, and apart from each other
//! where they share a drive or a server.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use derive_new::new;
use parking_lot::Mutex;

use super::{Batching, Control, Jobs, Pass, Surveyor, Throttle, Widener};
use crate::disk::DiskId;
use crate::fs::Result;
use crate::stripe::{
    Allocator, Bucket, Census, Columns, Committer, Repairer, Rewrite, SpaceMap, StateLock, Stripe, StripeId, Tiers,
};

/// Old copies are deleted after this many, so that the disks' free space stays near the truth.
const MOVES_AT_ONCE: usize = 32;
const STRIPES_AT_ONCE: usize = 1024;
const THREADS: usize = 2;
/// Stripes that are spread reach less of the disks' room, so a pool that is fuller than this keeps them as they are.
const FULLEST_TO_SPREAD: f64 = 0.9;

/// The move that evens the disks out most without crowding the stripe, if any does.
fn evening_move(map: &SpaceMap, tiers: &Tiers, stripe: &Stripe) -> Option<(usize, DiskId)> {
    let bytes = stripe.shard_bytes();
    let moves = stripe.columns().filter_map(|(column, disk)| {
        let from = map.get(disk).filter(|from| from.takes_shards())?;
        let to = map.get(map.emptiest_for(tiers, stripe, column, &[])?)?;
        // The source must stay the fuller, or the shard would be moved back and forth.
        let gain = from.byte_load(tiers, -(bytes as i64)) - to.byte_load(tiers, bytes as i64);
        let is_worthwhile = gain >= 0.0 && map.resilience(stripe, &[(column, to.id())]) >= map.resilience(stripe, &[]);
        is_worthwhile.then_some((from.byte_load(tiers, 0) - to.byte_load(tiers, 0), (column, to.id())))
    });
    moves.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, best)| best)
}

/// Evens out how full the disks are, and spreads each stripe over the failure domains.
#[derive(new)]
pub struct Mover {
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    repairer: Arc<Repairer>,
    census: Arc<Census>,
    control: Arc<Control>,
    jobs: Arc<Jobs>,
    surveyor: Arc<Surveyor>,
    throttle: Arc<Throttle>,
    widener: Arc<Widener>,
    #[new(default)]
    pass: Mutex<Pass>,
    #[new(default)]
    is_requested: AtomicBool,
    /// The shards in one domain that the last pass for spreading aimed at, so that one which fails is not repeated.
    #[new(default)]
    spread_aim: Mutex<Option<usize>>,
}

impl Mover {
    /// An estimate: what the emptier disks lack of the average.
    pub fn bytes_left(&self) -> Option<u64> {
        self.jobs.record().rebalancing.then(|| {
            let SpaceMap(mut disks) = self.allocator.map();
            disks.retain(|disk| disk.takes_shards());
            let stored: u64 = disks.iter().map(|disk| disk.shard_bytes).sum();
            let fill = stored as f64 / disks.iter().map(|disk| disk.capacity_bytes()).sum::<u64>().max(1) as f64;
            disks
                .iter()
                .map(|disk| ((fill * disk.capacity_bytes() as f64) as u64).saturating_sub(disk.shard_bytes))
                .sum()
        })
    }

    /// Has the disks evened out, as soon as the pool can record that.
    pub fn request(&self) {
        self.is_requested.store(true, Relaxed);
    }

    pub fn restart(&self) {
        *self.pass.lock() = Pass::default();
        *self.spread_aim.lock() = None;
    }

    fn has_room_to_spread(&self, map: &SpaceMap, tiers: &Tiers) -> bool {
        (self.allocator.space().used as f64) < FULLEST_TO_SPREAD * map.size_bytes(tiers) as f64
    }

    /// Whether some stripe has more shards in one domain than it needs to, and no pass has yet tried to change that.
    fn is_spreading_due(&self) -> bool {
        let together = self.census.worst().taken_by(1);
        if together < 2 {
            *self.spread_aim.lock() = None;
        }
        if together < 2 || !self.surveyor.is_surveyed() {
            return false;
        }
        let (map, tiers) = (self.allocator.map(), self.allocator.tiers());
        let fewest = map.fewest_together(tiers.widest(), |disk| disk.takes_shards() && disk.user_room_bytes() > 0);
        let is_settled = map.0.iter().all(|disk| disk.online || disk.shard_bytes == 0);
        let aim = fewest.filter(|&fewest| fewest < together && is_settled && self.has_room_to_spread(&map, &tiers));
        std::mem::replace(&mut *self.spread_aim.lock(), aim) != aim && aim.is_some()
    }

    pub fn step(&self) -> Result<bool> {
        let pass = &mut *self.pass.lock();
        if self.is_requested.swap(false, Relaxed) | self.is_spreading_due() {
            self.jobs.edit(|record| record.rebalancing = true)?;
        }
        if !self.jobs.record().rebalancing || self.throttle.is_paused() || !self.surveyor.is_surveyed() {
            return Ok(false);
        }
        let stripes = self.state.read().stripes(pass.next..StripeId::END, STRIPES_AT_ONCE)?;
        if stripes.is_empty() {
            // What that frees may call for more moves, and so for another pass.
            if let Some(emptied) = self.widener.step()? {
                (pass.next, pass.progressed) = (StripeId::END, pass.progressed || emptied);
                return Ok(true);
            }
            if !std::mem::take(pass).progressed {
                self.committer.commit()?;
                let _no_new_disk = self.control.reshaping();
                if self.surveyor.is_surveyed() {
                    self.jobs.edit(|record| record.rebalancing = false)?;
                }
            }
            return Ok(true);
        }
        let (mut map, tiers) = (self.allocator.map(), self.allocator.tiers());
        let (mut moves, mut after) = (Vec::new(), pass.next);
        let spreads = self.has_room_to_spread(&map, &tiers);
        for stripe in stripes {
            after = StripeId(stripe.id.0 + 1);
            let spreading = spreads.then(|| map.spreading_move(&stripe)).flatten();
            if let Some(target @ (column, to)) = spreading.or_else(|| evening_move(&map, &tiers, &stripe)) {
                let bytes = stripe.shard_bytes();
                map.suppose_moved(bytes, stripe.layout.disks[column], to);
                moves.push((Rewrite { stripe, lacking: Columns::default(), targets: vec![target] }, bytes));
            }
            if moves.len() == MOVES_AT_ONCE {
                break;
            }
        }
        let (moved, failure) = (Mutex::new(false), Mutex::new(Ok(())));
        let count = self.throttle.run_batch(Batching::of(THREADS), &moves, |rewrite| {
            let written = self.repairer.rewrite(rewrite).inspect_err(|&fault| *failure.lock() = Err(fault));
            let shards = written.map_or(0, Columns::count);
            if shards > 0 {
                *moved.lock() = true;
                self.surveyor.resurvey(Bucket::of(rewrite.stripe.id));
            }
            shards as u64 * rewrite.stripe.shard_bytes()
        });
        pass.progressed |= moved.into_inner();
        pass.next = moves.get(count).map_or(after, |(rewrite, _)| rewrite.stripe.id);
        failure.into_inner()?;
        Ok(true)
    }
}
