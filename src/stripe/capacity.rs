//! What the disks' accounts add up to, and which tier takes the next stripe. It does no I/O.

use std::sync::Arc;

use super::account::{Account, in_flight_bytes, most_shard_bytes, unit_bytes};
use super::pack::full_stripe_bytes;
use super::tiers::data_per_column_byte;
use super::{DiskSpace, Limits, SpaceMap, Tiers};
use crate::code::Code;
use crate::disk::label::Role;
use crate::meta::FEWEST_COPIES;

/// The disks as last measured. All but the first three are in bytes of data.
#[derive(Clone, Copy, Default)]
pub struct Capacity {
    /// Of the smallest disk, as is the next.
    pub unit_bytes: u64,
    pub most_shard_bytes: u64,
    /// Of a full stripe, in the tier where that is least.
    pub shard_bytes: u64,
    /// A full stripe in the code that comes next, and in the tier where that is most.
    pub stripe_bytes: u64,
    pub largest_stripe_bytes: u64,
    /// What may wait in memory to be written.
    pub in_flight_bytes: u64,
    /// Enough disks are here for a new stripe.
    pub can_place: bool,
    /// Some disk has none left for users.
    pub has_few_inodes: bool,
    /// On some disk they are what limits the room.
    pub is_short_of_inodes: bool,
    /// Too few keepers have room for a commit. Stripes may still fit elsewhere, but their metadata would eat the reserves.
    pub lacks_room_for_metadata: bool,
    pub above_floor: u64,
    pub for_moves: u64,
    pub for_cleaner: u64,
    /// The cleaner's room and the slack.
    pub held_back: u64,
    pub floor: u64,
    /// What the shards of disks being emptied will take.
    pub promised: u64,
    /// What a byte more on each keeper costs.
    pub per_metadata_byte: f64,
}

impl Capacity {
    /// Before any disk is measured, or any code chosen.
    pub fn unknown() -> Capacity {
        let least = unit_bytes(0);
        Capacity { unit_bytes: least, most_shard_bytes: least, shard_bytes: least, ..Capacity::default() }
    }

    pub fn measure(map: &SpaceMap, tiers: &Tiers, limits: Limits, pending_bytes: u64) -> (Capacity, Vec<TierRoom>) {
        let counted = map.0.iter().filter(|d| d.online && d.role != Role::Metadata || d.role == Role::Active);
        let smallest = counted.clone().map(|d| d.account.size_bytes).filter(|&size| size > 0).min().unwrap_or(0);
        // The journals must suit the metadata disks too.
        let sizes = map.0.iter().filter(|d| d.online && d.role == Role::Metadata).map(|d| d.account.size_bytes);
        let unit_bytes = unit_bytes(sizes.filter(|&size| size > 0).fold(smallest, u64::min));
        let keepers = map.0.iter().filter(|d| d.online && d.keeper);
        let roomy_keepers = keepers.clone().filter(|d| d.has_room_for_metadata()).count();
        let whole = map.fill(tiers, |d| d.account.size_bytes).total_bytes();
        let share = |held: fn(&Account) -> u64| {
            whole.saturating_sub(
                map.fill(tiers, |d| d.account.size_bytes.saturating_sub(held(&d.account))).total_bytes(),
            )
        };
        let owed_by = |successor| {
            map.0.iter().filter(|d| d.role == Role::Draining { successor }).map(|d| d.shard_bytes).sum::<u64>()
        };
        let unowed = |room: fn(&DiskSpace) -> u64| map.fill(tiers, |d| room(d).saturating_sub(owed_by(Some(d.id()))));
        let (for_users, for_moves) = (unowed(DiskSpace::user_room_bytes), unowed(|d| d.account.move_bytes));
        let with_slack = unowed(|d| d.account.room_bytes.saturating_sub(d.account.cleaner_bytes()));
        let room = |(tier, code): (usize, &Arc<Code>)| TierRoom {
            stripe_bytes: full_stripe_bytes(code, most_shard_bytes(smallest), limits.coded_stripe_bytes()) as u64,
            per_column_byte: data_per_column_byte(code),
            for_users: for_users.data_bytes[tier],
            with_slack: with_slack.data_bytes[tier],
            for_moves: for_moves.data_bytes[tier],
        };
        let rooms: Vec<TierRoom> = tiers.codes.iter().enumerate().map(room).collect();
        let (widest, next) = (&rooms[0], &rooms[next_tier(&rooms, pending_bytes)]);
        let shard_bytes = rooms.iter().map(|room| (room.stripe_bytes as f64 / room.per_column_byte) as u64).min();
        let capacity = Capacity {
            unit_bytes,
            lacks_room_for_metadata: roomy_keepers < keepers.count().min(FEWEST_COPIES),
            most_shard_bytes: most_shard_bytes(smallest),
            shard_bytes: shard_bytes.unwrap_or(0),
            stripe_bytes: next.stripe_bytes,
            largest_stripe_bytes: rooms.iter().map(|room| room.stripe_bytes).max().unwrap_or(0),
            in_flight_bytes: (in_flight_bytes(smallest) as f64 * next.per_column_byte) as u64,
            can_place: map.can_place(tiers.widest()),
            has_few_inodes: counted.clone().any(|d| d.account.has_few_inodes),
            is_short_of_inodes: counted.clone().any(|d| d.account.is_short_of_inodes),
            above_floor: unowed(|d| d.account.room_bytes).total_bytes(),
            for_moves: for_moves.total_bytes(),
            for_cleaner: share(Account::cleaner_bytes),
            held_back: share(Account::held_back_bytes),
            floor: share(|account| account.floor_bytes),
            promised: (owed_by(None) as f64 * widest.per_column_byte / tiers.widest().columns() as f64) as u64,
            per_metadata_byte: widest.per_column_byte,
        };
        (capacity, rooms)
    }
}

/// What one tier can take, in bytes of data.
pub struct TierRoom {
    stripe_bytes: u64,
    per_column_byte: f64,
    for_users: u64,
    with_slack: u64,
    for_moves: u64,
}

/// The widest tier with room for the next stripe, once the bytes that are pending have had theirs.
pub fn next_tier(rooms: &[TierRoom], pending_bytes: u64) -> usize {
    let first_with = |room: fn(&TierRoom) -> u64, halves: u64| {
        let mut sum = 0;
        rooms.iter().position(|tier| {
            sum += room(tier);
            room(tier).min(sum.saturating_sub(pending_bytes)) >= tier.stripe_bytes * halves / 2
        })
    };
    let roomiest = || (0..rooms.len()).rev().max_by_key(|&tier| rooms[tier].for_moves).unwrap_or(0);
    // Half a stripe may come out of the slack, so that as much is lost as gained where a tier ends.
    first_with(|tier| tier.for_users, 1)
        .or_else(|| first_with(|tier| tier.with_slack, 2))
        .or_else(|| first_with(|tier| tier.for_moves, 2))
        .unwrap_or_else(roomiest)
}
