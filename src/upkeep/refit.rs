//! Keeping the widths of new stripes fitted to the disks, as those come, go and grow.

use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::{Control, Jobs, Mover, Widener};
use crate::disk::DiskId;
use crate::disk::label::Role;
use crate::fs::Result;
use crate::stripe::{Allocator, DiskSpace, SpaceMap, StateLock, Tiers, Widths, Writer};

/// Shards are moved once that would bring this part of the disks within reach.
const WORTH_MOVING_FRACTION: u64 = 100;
/// Some filesystems report a size that wavers, so only this part of it is a change.
const SIZE_STEP_FRACTION: u64 = 200;

/// Each disk with whether it is online, and its size.
type Shape = Vec<((DiskId, Role, bool), u64)>;

/// Chooses the [`Tiers`] anew at each mount, and whenever the disks change.
#[derive(new)]
pub struct Refitter {
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    writer: Arc<Writer>,
    control: Arc<Control>,
    jobs: Arc<Jobs>,
    mover: Arc<Mover>,
    widener: Arc<Widener>,
    #[new(default)]
    fitted_to: Mutex<Shape>,
}

fn is_alike(one: &Shape, other: &Shape) -> bool {
    let is_same = |(a, b): (&(_, u64), &(_, u64))| a.0 == b.0 && a.1.abs_diff(b.1) <= a.1 / SIZE_STEP_FRACTION;
    one.len() == other.len() && one.iter().zip(other).all(is_same)
}

impl Refitter {
    pub fn step(&self) -> Result<()> {
        self.control.try_reshaping().map_or(Ok(()), |_alone| self.refit())
    }

    /// The caller holds [`Control::reshaping`].
    pub fn refit(&self) -> Result<()> {
        let mut map = self.allocator.map();
        let shape: Shape = map.0.iter().map(|d| ((d.id(), d.role, d.online), d.account.size_bytes)).collect();
        let old = self.state.read().codes().tiers()?;
        if old.widths != Widths::Unknown && is_alike(&self.fitted_to.lock(), &shape) {
            return Ok(());
        }
        let is_settled = map.0.iter().all(|disk| disk.takes_shards() || disk.role == Role::Metadata);
        map.0.retain(|disk| disk.role == Role::Active);
        let tiers = self.fit(old.clone(), &map);
        if tiers != old && self.state.read().takes(&tiers) {
            self.writer.set_tiers(&tiers, |_| true)?;
        }
        if is_settled && (has_room_out_of_reach(&tiers, &map) || self.widener.wanted().is_some()) {
            self.mover.request();
        }
        *self.fitted_to.lock() = shape;
        Ok(())
    }

    fn fit(&self, mut tiers: Tiers, map: &SpaceMap) -> Tiers {
        if tiers.widths == Widths::Unknown {
            let asked_for = usize::from(self.jobs.record().spare_disks);
            tiers.spare = asked_for.min(map.0.len().saturating_sub(tiers.widest().columns()));
            tiers.widths = Widths::guess(tiers.widest());
        }
        if map.0.iter().any(|disk| disk.account.size_bytes == 0) {
            return tiers;
        }
        // A disk that is away may be dead, and a new one is then needed in its place.
        let online = map.0.iter().filter(|disk| disk.online).count();
        let width = online.saturating_sub(tiers.spare);
        tiers.widened(width).fitted(&map.steady_rooms())
    }
}

/// Room that only a few disks have is of no use until shards have moved there.
fn has_room_out_of_reach(tiers: &Tiers, map: &SpaceMap) -> bool {
    let [now, at_best] = [DiskSpace::user_room_bytes, DiskSpace::usable_bytes].map(|room| map.fill(tiers, room));
    let whole: u64 = map.0.iter().map(DiskSpace::usable_bytes).sum();
    now.unusable_bytes > at_best.unusable_bytes + whole / WORTH_MOVING_FRACTION
}
