//! How much more the pool can take, from each disk's [`Account`].
//!
//! Dead bytes count as free, since the cleaner can win them back.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::account::{Account, unit_bytes};
use super::pack::full_stripe_bytes;
use super::place::{Candidate, data_per_column_byte};
use super::{Lineup, Store};
use crate::code::Code;
use crate::disk::label::{Role, Size};
use crate::disk::{Batch, Home, Priority};

/// Held room keeps this part more from others, for the extents that scattered writes of 4 KiB make of it.
const HELD_METADATA_FRACTION: u64 = 9;

/// The disks as last measured. All but the first two are in bytes of data.
#[derive(Clone, Copy, Default)]
pub struct Capacity {
    /// Of the smallest disk.
    pub unit_bytes: u64,
    /// Of a full stripe, as is the next.
    pub shard_bytes: u64,
    pub stripe_bytes: u64,
    /// Enough disks are here for a new stripe.
    pub can_place: bool,
    above_floor: u64,
    for_moves: u64,
    for_cleaner: u64,
    /// The cleaner's room and the slack.
    held_back: u64,
    floor: u64,
    /// What the shards of disks being emptied will take.
    promised: u64,
    /// What a byte more on each keeper costs.
    per_metadata_byte: f64,
}

/// In bytes of data.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub used: u64,
    /// What users may add, though cleaning may have to come first.
    pub available: u64,
    /// What they may add without cleaning.
    pub ready: u64,
    /// What the cleaner may write.
    pub for_moves: u64,
    /// Of that, what is kept for it.
    pub cleaner_needs: u64,
    pub reserve: u64,
    /// Much of what `ready` lacks is only a guess at the tree's growth, which a checkpoint would settle.
    pub awaits_checkpoint: bool,
}

impl Space {
    /// Whether users may add `bytes`, of which `held` were set aside earlier.
    pub fn admits(&self, bytes: u64, held: u64) -> bool {
        // What was set aside may come out of the slack, since its metadata has taken room meanwhile.
        (held > 0 && held >= bytes) || self.available > bytes.saturating_sub(held)
    }
}

impl Capacity {
    /// Before any disk is measured, or any code chosen.
    pub(super) fn unknown() -> Capacity {
        Capacity { unit_bytes: unit_bytes(0), shard_bytes: unit_bytes(0), ..Capacity::default() }
    }

    fn measure(lineup: &Lineup, code: &Code, most_stripe_bytes: usize) -> Capacity {
        let counted = lineup.0.iter().filter(|c| c.online || c.role == Role::Active);
        let unit = unit_bytes(counted.map(|c| c.account.size_bytes).filter(|&size| size > 0).min().unwrap_or(0));
        let share = |held: fn(&Account) -> u64| {
            let whole = lineup.data_capacity(code, |c| c.account.size_bytes);
            whole.saturating_sub(lineup.data_capacity(code, |c| c.account.size_bytes.saturating_sub(held(&c.account))))
        };
        let owed_by = |successor| {
            lineup.0.iter().filter(|c| c.role == Role::Draining { successor }).map(|c| c.shard_bytes).sum::<u64>()
        };
        let unowed = |c: &Candidate, room: u64| room.saturating_sub(owed_by(Some(c.id())));
        let (stripe_bytes, per_column_byte) =
            (full_stripe_bytes(code, unit, most_stripe_bytes), data_per_column_byte(code));
        Capacity {
            unit_bytes: unit,
            shard_bytes: (stripe_bytes as f64 / per_column_byte) as u64,
            stripe_bytes: stripe_bytes as u64,
            can_place: lineup.can_place(code),
            above_floor: lineup.data_capacity(code, |c| unowed(c, c.account.room_bytes)),
            for_moves: lineup.data_capacity(code, |c| unowed(c, c.account.move_bytes)),
            for_cleaner: share(Account::cleaner_bytes),
            held_back: share(Account::held_back_bytes),
            floor: share(|account| account.floor_bytes),
            promised: (owed_by(None) as f64 * per_column_byte / code.columns() as f64) as u64,
            per_metadata_byte: per_column_byte,
        }
    }
}

impl Store {
    /// Takes in the disks' latest free space.
    pub fn measure_capacity(&self) {
        let Ok(code) = self.state().code() else { return };
        self.fleet.set_width(code.columns());
        // Shards that wait to be deleted belong to nobody, and would pass for other programs' files.
        let is_tidy = self.state().dropped.is_empty();
        let lineup = self.lineup();
        let capacity = Capacity::measure(&lineup, &code, self.limits.stripe_bytes());
        if std::mem::replace(&mut *self.capacity.lock(), capacity).shard_bytes < capacity.shard_bytes {
            // What the inodes hold was judged by smaller shards.
            return self.measure_capacity();
        }
        let is_whole = |disk: &&Candidate| is_tidy && disk.online && !disk.drive.behind.load(Relaxed);
        for disk in lineup.0.iter().filter(is_whole) {
            *disk.drive.size.lock() =
                Size { disk_bytes: disk.account.size_bytes, capacity_bytes: disk.capacity_bytes() };
        }
    }

    /// Whether enough disks are here for new data.
    pub fn can_place(&self) -> bool {
        self.capacity.lock().can_place
    }

    pub fn space(&self) -> Space {
        let state = self.state();
        let capacity = *self.capacity.lock();
        let unsealed: u64 = state.unsealed.values().map(|stripe| u64::from(stripe.len)).sum();
        // With no room at all, the cleaner cannot win anything back.
        let dead = state.dropped_bytes + if capacity.for_moves > 0 { state.totals.dead_bytes } else { 0 };
        let tree_growth = (state.table.growth_bytes() as f64 * capacity.per_metadata_byte) as u64;
        let spoken_for = unsealed
            + capacity.held_back
            + capacity.promised
            + state.held_bytes
            + state.held_bytes / HELD_METADATA_FRACTION;
        Space {
            used: state.totals.live_bytes + state.held_bytes,
            available: (capacity.above_floor + dead).saturating_sub(spoken_for),
            ready: capacity.above_floor.saturating_sub(unsealed + capacity.for_cleaner + tree_growth),
            for_moves: capacity.for_moves.saturating_sub(unsealed),
            cleaner_needs: capacity.for_cleaner,
            reserve: capacity.floor + capacity.held_back,
            awaits_checkpoint: tree_growth > capacity.for_cleaner / 3,
        }
    }

    /// Has each disk hold the room that commits need. One that cannot is tried again the next time.
    pub fn tend_reserves(&self) {
        let mut batch = Batch::new();
        for Candidate { drive, account, .. } in self.lineup().0.into_iter().filter(|c| c.online) {
            let target = account.reserve();
            if drive.home().is_some_and(|home| home.reserve().next_change(target, home.room()).is_some()) {
                batch.submit(&drive, Priority::Background, drive.clone(), move |home| home.tend_reserve(target));
            }
        }
        for (drive, result) in self.fleet.finish(batch) {
            result.unwrap_or_else(|error| drive.note_shortage(&error));
        }
    }

    /// Waits for the room of deleted shards to show as free, until there is `enough`. Returns whether there is.
    pub fn await_freed_room(&self, enough: impl Fn(Space) -> bool) -> bool {
        let owing = || {
            let mut drives = self.fleet.online();
            drives.retain(|drive| drive.home().is_some_and(|home| home.gauge.is_owed_room()));
            drives
        };
        let (host, mut since) = (&self.fleet.host, None);
        loop {
            let drives = owing();
            if enough(self.space()) || drives.is_empty() {
                return enough(self.space());
            }
            let reclaim = |home: &Home| home.disk().reclaim().inspect(|_| home.measure_room());
            let started = *since.get_or_insert_with(|| host.uptime());
            let waited = host.uptime() - started;
            for (drive, patience) in self.fleet.each(&drives, Priority::Application, reclaim) {
                if !patience.is_ok_and(|patience| waited < patience) {
                    drive.home().inspect(|home| home.gauge.stop_expecting());
                }
            }
            self.measure_capacity();
            if !owing().is_empty() && !enough(self.space()) {
                std::thread::sleep(Duration::from_millis(5));
            }
        }
    }
}
