//! How much more the pool can take.
//!
//! Each disk keeps a floor for metadata. Above it lies room that only the cleaner may use, then
//! slack that lets it work on a full pool. Dead bytes count as free, since it can win them back.

use super::pack::full_stripe_bytes;
use super::place::{Candidate, data_per_column_byte};
use super::{Lineup, State, Store};
use crate::code::Code;
use crate::disk::label::Role;

const CLEANER_UNITS: u64 = 3;
const SLACK_UNITS: u64 = 2;
const SLACK_FRACTION: u64 = 64;

/// What scales with a disk: the largest shard, the journal, the reserve. 8 MiB from 1 GiB up.
pub fn unit_bytes(disk_bytes: u64) -> u64 {
    (disk_bytes / 128).clamp(64 << 10, 8 << 20)
}

/// The disks as last measured. All but the unit is in bytes of data.
#[derive(Clone, Copy, Default)]
pub struct Capacity {
    /// Of the smallest disk.
    pub unit_bytes: u64,
    pub stripe_bytes: u64,
    above_floor: u64,
    for_cleaner: u64,
    /// The cleaner's room and the slack.
    held_back: u64,
    floor: u64,
    /// What the shards of disks being emptied will take.
    promised: u64,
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
    pub reserve: u64,
}

impl Space {
    /// Whether users may add `bytes`, of which `held` were set aside earlier.
    pub fn admits(&self, bytes: u64, held: u64) -> bool {
        // What was set aside may come out of the slack, since its metadata has taken room meanwhile.
        (held > 0 && held >= bytes) || self.available > bytes.saturating_sub(held)
    }
}

impl Candidate {
    fn held_back_bytes(&self) -> u64 {
        (CLEANER_UNITS + SLACK_UNITS) * unit_bytes(self.size_bytes) + self.size_bytes / SLACK_FRACTION
    }

    /// What it could hold in shards of users' data if it had none.
    pub fn usable_bytes(&self) -> u64 {
        self.capacity_bytes().saturating_sub(self.held_back_bytes())
    }
}

impl Capacity {
    fn measure(lineup: &Lineup, code: &Code, most_stripe_bytes: usize) -> Capacity {
        let smallest = lineup.0.iter().filter(|c| c.online).map(|c| c.size_bytes).min();
        let unit = unit_bytes(smallest.unwrap_or(0));
        let share = |held: &dyn Fn(&Candidate) -> u64| {
            let whole = lineup.data_capacity(code, |c| c.size_bytes);
            whole.saturating_sub(lineup.data_capacity(code, |c| c.size_bytes.saturating_sub(held(c))))
        };
        let owed_by = |successor| {
            lineup.0.iter().filter(|c| c.role == Role::Draining { successor }).map(|c| c.shard_bytes).sum::<u64>()
        };
        Capacity {
            unit_bytes: unit,
            stripe_bytes: full_stripe_bytes(code, unit, most_stripe_bytes) as u64,
            above_floor: lineup.data_capacity(code, |c| c.room_bytes().saturating_sub(owed_by(Some(c.id())))),
            for_cleaner: share(&|c| CLEANER_UNITS * unit_bytes(c.size_bytes)),
            held_back: share(&Candidate::held_back_bytes),
            floor: share(&|c| c.floor_bytes),
            promised: (owed_by(None) as f64 * data_per_column_byte(code) / code.columns() as f64) as u64,
        }
    }
}

impl Store {
    /// Takes in the disks' latest free space.
    pub fn measure_capacity(&self) {
        let lineup = self.lineup();
        let code = self.state().code();
        *self.capacity.lock() = match code {
            Ok(code) => Capacity::measure(&lineup, &code, self.limits.stripe_bytes()),
            Err(_) => Capacity { unit_bytes: unit_bytes(0), ..Capacity::default() },
        };
    }

    pub fn space(&self) -> Space {
        self.space_in(&self.state())
    }

    fn space_in(&self, state: &State) -> Space {
        let capacity = *self.capacity.lock();
        let unsealed: u64 = state.unsealed.values().map(|stripe| u64::from(stripe.len)).sum();
        // With no room at all, the cleaner cannot win anything back.
        let dead = state.dropped_bytes + if capacity.above_floor > 0 { state.totals.dead_bytes } else { 0 };
        let for_moves = capacity.above_floor.saturating_sub(unsealed);
        let free = (capacity.above_floor + dead).saturating_sub(unsealed + capacity.held_back + capacity.promised);
        Space {
            used: state.totals.live_bytes + state.held_bytes,
            available: free.saturating_sub(state.held_bytes),
            ready: for_moves.saturating_sub(capacity.for_cleaner),
            for_moves,
            reserve: capacity.floor + capacity.held_back,
        }
    }
}
