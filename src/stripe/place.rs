//! Choosing disks for shards, so that disks fill in proportion to their size.

use std::sync::Arc;

use super::Stripe;
use super::account::Account;
use crate::code::Code;
use crate::disk::label::Role;
use crate::disk::{Disk, DiskId, Fault};

/// One disk as a place for shards.
#[derive(Clone)]
pub struct DiskSpace {
    pub disk: Arc<Disk>,
    pub role: Role,
    pub group: u8,
    pub online: bool,
    pub keeper: bool,
    pub account: Account,
    pub shard_bytes: u64,
}

/// All disks at one moment, in the roster's order.
pub struct SpaceMap(pub Vec<DiskSpace>);

impl DiskSpace {
    pub fn id(&self) -> DiskId {
        self.disk.id
    }

    pub fn takes_shards(&self) -> bool {
        self.online && self.role == Role::Active
    }

    /// What it could hold in shards if it had none.
    pub fn capacity_bytes(&self) -> u64 {
        self.shard_bytes.saturating_add(self.account.room_bytes)
    }

    /// The fraction that is full, with `change` more bytes on it.
    fn fill(&self, change: i64) -> f64 {
        self.shard_bytes.saturating_add_signed(change) as f64 / self.capacity_bytes().max(1) as f64
    }

    /// The same by bytes alone. Moving a shard changes no disk's size by this measure, so moves come to an end.
    pub fn byte_fill(&self, change: i64) -> f64 {
        self.shard_bytes.saturating_add_signed(change) as f64
            / (self.shard_bytes + self.account.byte_room).max(1) as f64
    }

    /// What it could hold in shards of users' data if it had none.
    pub fn usable_bytes(&self) -> u64 {
        self.capacity_bytes().saturating_sub(self.account.held_back_bytes())
    }

    pub fn fits_repair(&self, shard_bytes: u64) -> bool {
        self.online && self.account.repair_bytes > shard_bytes
    }

    /// Whether new stripes must leave room for it, though it takes none now.
    fn is_awaited(&self) -> bool {
        !self.online && self.role == Role::Active && self.account.size_bytes > 0
    }
}

impl SpaceMap {
    pub fn get(&self, id: DiskId) -> Option<&DiskSpace> {
        self.0.iter().find(|space| space.id() == id)
    }

    /// The disks that may hold a group's columns.
    pub fn group(&self, code: &Code, group: usize) -> impl Iterator<Item = &DiskSpace> {
        let anywhere = code.groups() == 1;
        self.0.iter().filter(move |space| anywhere || usize::from(space.group) == group)
    }

    /// Whether there is a disk for each column, present or not.
    pub fn fits(&self, code: &Code) -> bool {
        (0..code.groups()).all(|group| self.group(code, group).count() >= code.columns() / code.groups())
    }

    /// How many columns of a new stripe would find no disk that takes shards.
    pub fn shortfall(&self, code: &Code) -> usize {
        self.columns_left(code, DiskSpace::takes_shards)
    }

    /// Whether a new stripe could be written at all, if need be on disks that are leaving.
    pub fn can_place(&self, code: &Code) -> bool {
        self.columns_left(code, |d| d.online) <= code.parity()
    }

    fn columns_left(&self, code: &Code, takes: impl Fn(&DiskSpace) -> bool) -> usize {
        let takers = |group| self.group(code, group).filter(|d| takes(d)).count();
        (0..code.groups()).map(|group| (code.columns() / code.groups()).saturating_sub(takers(group))).sum()
    }

    pub fn suppose_moved(&mut self, bytes: u64, from: DiskId, to: DiskId) {
        for space in &mut self.0 {
            let change = bytes as i64 * (i64::from(space.id() == to) - i64::from(space.id() == from));
            space.shard_bytes = space.shard_bytes.saturating_add_signed(change);
            let Account { room_bytes, byte_room, repair_bytes, .. } = &mut space.account;
            [room_bytes, byte_room, repair_bytes]
                .into_iter()
                .for_each(|room| *room = room.saturating_add_signed(-change));
        }
    }

    /// A disk for each column of a new stripe. Absent disks are named only if the rest are too few.
    pub(super) fn place(&self, code: &Code, shard_bytes: u64, seed: u64) -> Result<Vec<DiskId>, Fault> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let width = code.columns() / code.groups();
        let mut disks = Vec::new();
        if !self.fits(code) {
            return Err(Fault::TooFewDisks);
        }
        // A shard on a disk that is leaving may have nowhere to go, so that is the last resort.
        let needs_all = self.shortfall(code) > code.parity();
        for group in 0..code.groups() {
            let mut entries: Vec<_> = self.group(code, group).collect();
            let class = |d: &DiskSpace| {
                let draining = matches!(d.role, Role::Draining { .. });
                (
                    needs_all && !d.online,
                    draining,
                    !d.online,
                    d.role == Role::Vacated,
                    d.account.room_bytes < shard_bytes,
                )
            };
            let fill = |d: &DiskSpace| d.fill(shard_bytes as i64 / 2);
            entries.sort_by(|a, b| class(a).cmp(&class(b)).then(fill(a).total_cmp(&fill(b))));
            // A fresh order for each stripe spreads a repair's reads evenly over the helpers.
            rng.shuffle(&mut entries[..width]);
            disks.extend(entries[..width].iter().map(|space| space.id()));
        }
        Ok(disks)
    }

    /// The emptiest disk that could take over a column, other than those in `taken`.
    pub fn new_disk_for(&self, stripe: &Stripe, column: usize, taken: &[DiskId]) -> Option<&DiskSpace> {
        let from = self.get(stripe.layout.disks[column]);
        let eligible =
            |d: &&DiskSpace| d.takes_shards() && !stripe.layout.disks.contains(&d.id()) && !taken.contains(&d.id());
        if let Some(Role::Draining { successor: Some(successor) }) = from.map(|from| from.role)
            && let Some(successor) = self.get(successor).filter(eligible)
            && successor.fits_repair(stripe.shard_bytes())
        {
            return Some(successor);
        }
        let entries = self.group(&stripe.code, from.map_or(0, |from| from.group.into())).filter(eligible);
        entries.filter(|d| d.account.room_bytes > stripe.shard_bytes()).min_by(|a, b| a.fill(0).total_cmp(&b.fill(0)))
    }

    /// The data that `code` can put on the disks, if each has `room` for shards.
    pub fn data_capacity(&self, code: &Code, room: impl Fn(&DiskSpace) -> u64) -> u64 {
        let on = |group, counts: &dyn Fn(&DiskSpace) -> bool| {
            let rooms: Vec<u64> = self.group(code, group).filter(|d| counts(d)).map(&room).collect();
            column_bytes(rooms.len().min(code.columns() / code.groups()), rooms)
        };
        // Columns of absent disks are skipped for now, and must fit when those return.
        let per_group = (0..code.groups()).flat_map(|group| {
            [on(group, &DiskSpace::takes_shards), on(group, &|d| d.takes_shards() || d.is_awaited())]
        });
        let column = per_group.flatten().min().unwrap_or(0);
        (column as f64 * data_per_column_byte(code)) as u64
    }
}

pub fn data_per_column_byte(code: &Code) -> f64 {
    super::pack::row_bytes(code) as f64 / (code.alpha() * crate::disk::SECTOR_BYTES) as f64
}

/// The most that each of `columns` can hold when no disk takes two columns of one stripe.
fn column_bytes(columns: usize, mut rooms: Vec<u64>) -> Option<u64> {
    rooms.sort_unstable();
    // With the largest disks each given a column outright, the rest share the other columns.
    let shared = |outright: usize| rooms[..rooms.len() - outright].iter().sum::<u64>() / (columns - outright) as u64;
    (0..columns).map(shared).min()
}

#[cfg(test)]
mod tests {
    use super::column_bytes;

    #[test]
    fn capacity_is_bound_by_the_small_disks_only_when_it_must_be() {
        assert_eq!(column_bytes(3, vec![10, 50, 50]), Some(10));
        assert_eq!(column_bytes(3, vec![10, 10, 50, 50]), Some(20));
        assert_eq!(column_bytes(6, [vec![30; 4], vec![60; 6]].concat()), Some(80));
        assert_eq!(column_bytes(0, vec![]), None);
    }
}
