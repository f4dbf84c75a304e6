//! Giving spare room to the stripes that lack it: after a heal has used it up, or a disk has left.

use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::absences::DiskStates;
use super::{Absences, Jobs};
use crate::disk::DiskId;
use crate::disk::label::Role;
use crate::fs::Result;
use crate::stripe::{Allocator, DiskSpace, SpaceMap, StateLock, StripeId, Tiers, Writer};

const STRIPES_AT_ONCE: usize = 1024;
/// A pool that was too full is looked at again once this part of its disks has come free.
const FREED_FRACTION: u64 = 100;

/// What a walk holds for.
#[derive(PartialEq)]
struct Occasion {
    disk_states: DiskStates,
    tiers: Tiers,
}

/// A pass over all stripes.
struct Walk {
    occasion: Occasion,
    /// With the room that was given out so far.
    map: SpaceMap,
    next: StripeId,
    /// The first pass only finds out whether all would fit. Otherwise a full pool would lose its last room for nothing.
    gives: bool,
    is_needed: bool,
    fits: bool,
    /// Of the stripes that are left without.
    lacking_bytes: u64,
    /// The least that the disks have had free since it began.
    room_bytes: u64,
}

/// Sees to it that each stripe names the disks on which it would be healed.
#[derive(new)]
pub struct SpareKeeper {
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    writer: Arc<Writer>,
    jobs: Arc<Jobs>,
    absences: Arc<Absences>,
    #[new(default)]
    walk: Mutex<Option<Walk>>,
    #[new(default)]
    lacking_bytes: Mutex<Option<u64>>,
}

impl SpareKeeper {
    /// The data for which no spare room is kept. `None` while that is not known.
    pub fn lacking_bytes(&self) -> Option<u64> {
        *self.lacking_bytes.lock()
    }

    pub fn step(&self) -> Result<bool> {
        let state = self.state.read();
        let tiers = state.codes().tiers()?;
        let is_unused = tiers.spare == 0 && state.totals().spare_bytes.is_empty();
        drop(state);
        let (occasion, walk) = (Occasion { disk_states: self.absences.disk_states(), tiers }, &mut *self.walk.lock());
        // Shards are on the move, and take room as they go.
        let is_unsettled = self.jobs.record().rebalancing
            || occasion.disk_states.iter().any(|disk| matches!(disk.3, Role::Draining { .. }));
        if is_unused || is_unsettled {
            (*walk, *self.lacking_bytes.lock()) = (None, is_unused.then_some(0));
            return Ok(false);
        }
        walk.take_if(|walk| walk.occasion != occasion || walk.result() > Some(0) && self.has_more_room(walk));
        let current = walk.get_or_insert_with(|| self.begin(occasion, false));
        if current.result().is_some() {
            return Ok(false);
        }
        self.advance(current)?;
        match walk.take_if(|walk| walk.next == StripeId::END && !walk.gives && walk.is_needed && walk.fits) {
            Some(trial) => *walk = Some(self.begin(trial.occasion, true)),
            None => *self.lacking_bytes.lock() = walk.as_ref().and_then(Walk::result).or(self.lacking_bytes()),
        }
        Ok(true)
    }

    fn has_more_room(&self, walk: &mut Walk) -> bool {
        let map = self.allocator.map();
        let room_bytes = sum(&map, DiskSpace::user_room_bytes);
        walk.room_bytes = walk.room_bytes.min(room_bytes);
        room_bytes > walk.room_bytes + sum(&map, DiskSpace::usable_bytes) / FREED_FRACTION
    }

    fn begin(&self, occasion: Occasion, gives: bool) -> Walk {
        let map = self.allocator.map();
        let room_bytes = sum(&map, DiskSpace::user_room_bytes);
        Walk { occasion, map, next: StripeId(0), gives, is_needed: false, fits: true, lacking_bytes: 0, room_bytes }
    }

    fn advance(&self, walk: &mut Walk) -> Result<()> {
        let stripes = self.state.read().stripes(walk.next..StripeId::END, STRIPES_AT_ONCE)?;
        let mut changes: Vec<(StripeId, Vec<DiskId>)> = Vec::new();
        for stripe in &stripes {
            let spare = walk.occasion.tiers.spare;
            let (held, lacking) = walk.map.spares_held(stripe, spare);
            let found = if lacking > 0 { walk.map.find_spares(stripe, spare) } else { Some(held.clone()) };
            walk.is_needed |= lacking > 0;
            walk.fits &= found.is_some();
            // Room that is no longer wanted is given back in any case.
            let spares = found.filter(|_| walk.gives).unwrap_or_else(|| held.clone());
            walk.lacking_bytes += if spares.len() < held.len() + lacking { stripe.live_bytes.into() } else { 0 };
            changes.extend((spares != stripe.layout.spares).then_some((stripe.id, spares)));
        }
        if !changes.is_empty() {
            self.writer.set_spares(changes)?;
        }
        walk.next = stripes.get(STRIPES_AT_ONCE - 1).map_or(StripeId::END, |last| StripeId(last.id.0 + 1));
        Ok(())
    }
}

impl Walk {
    fn result(&self) -> Option<u64> {
        (self.next == StripeId::END).then_some(self.lacking_bytes)
    }
}

fn sum(map: &SpaceMap, bytes: fn(&DiskSpace) -> u64) -> u64 {
    map.0.iter().filter(|disk| disk.role == Role::Active).map(bytes).sum()
}
