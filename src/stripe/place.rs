//! Choosing disks for shards.
//!
//! With one width, disks fill in proportion to their size. With several, the disk with the most room
//! goes first, which leaves the least of it out of reach. Either gives way to [spreading](super::spread) a stripe over
//! the failure domains.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;

use super::account::{Account, floor_bytes};
use super::spread::{Move, Resilience, rooms_of, take_spread};
use super::tiers::Filling;
use super::{Stripe, Tiers};
use crate::code::Code;
use crate::disk::label::Role;
use crate::disk::{Disk, DiskId, Fault};

/// One disk as a place for shards.
#[derive(Clone)]
pub struct DiskSpace {
    pub disk: Arc<Disk>,
    pub role: Role,
    pub group: u8,
    /// The same for all disks that share a drive or a server.
    pub cluster: usize,
    pub online: bool,
    pub keeper: bool,
    pub account: Account,
    pub shard_bytes: u64,
    /// Room that it keeps for other disks' shards.
    pub spare_bytes: u64,
}

/// Where a new stripe goes.
#[derive(Default)]
pub(super) struct Placement {
    pub disks: Vec<DiskId>,
    pub spares: Vec<DiskId>,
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

    fn taken_bytes(&self) -> u64 {
        self.shard_bytes + self.spare_bytes
    }

    /// In millionths, how much of what it has taken is room kept as a spare.
    fn spare_share(&self) -> u64 {
        (self.spare_bytes as f64 / self.taken_bytes().max(1) as f64 * 1e6) as u64
    }

    /// What it could hold in shards if it had none.
    pub fn capacity_bytes(&self) -> u64 {
        self.taken_bytes().saturating_add(self.account.room_bytes)
    }

    /// How it ranks as a place for `change` more bytes. The least goes first.
    fn load(&self, tiers: &Tiers, change: i64) -> f64 {
        self.load_within(self.account.room_bytes, tiers, change)
    }

    /// The same by bytes alone. Moving a shard changes no disk's size by this measure, so moves come to an end.
    pub fn byte_load(&self, tiers: &Tiers, change: i64) -> f64 {
        self.load_within(self.account.byte_room, tiers, change)
    }

    fn load_within(&self, room_bytes: u64, tiers: &Tiers, change: i64) -> f64 {
        match tiers.codes.len() {
            1 => {
                self.taken_bytes().saturating_add_signed(change) as f64
                    / (self.taken_bytes() + room_bytes).max(1) as f64
            }
            _ => change as f64 + self.account.held_back_bytes() as f64 - room_bytes as f64,
        }
    }

    /// What users' shards may yet take.
    pub fn user_room_bytes(&self) -> u64 {
        self.account.room_bytes.saturating_sub(self.account.held_back_bytes())
    }

    /// What it could hold in shards of users' data if it had none.
    pub fn usable_bytes(&self) -> u64 {
        self.capacity_bytes().saturating_sub(self.account.held_back_bytes())
    }

    /// The same, whatever metadata the pool has put on it.
    pub fn steady_bytes(&self) -> u64 {
        let metadata_bytes = self.disk.files().filter(|_| self.online).map_or(0, |files| files.metadata_bytes());
        (self.usable_bytes() + self.account.floor_bytes + metadata_bytes)
            .saturating_sub(floor_bytes(self.account.size_bytes))
    }

    /// Beyond its reserve. A metadata disk has no cleaner to win room back, so it stops sooner.
    pub fn has_room_for_metadata(&self) -> bool {
        self.account.byte_room > if self.role == Role::Metadata { self.account.held_back_bytes() } else { 0 }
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
        self.0.iter().filter(move |d| d.role != Role::Metadata && (anywhere || usize::from(d.group) == group))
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

    /// A disk for each column of a new stripe, and its spares.
    pub(super) fn place(&self, tiers: &Tiers, code: &Code, shard_bytes: u64, seed: u64) -> Result<Placement, Fault> {
        if !self.fits(code) {
            return Err(Fault::TooFewDisks);
        }
        let mut rng = Rng::with_seed(seed);
        let by_room = tiers.counts_on_absent_disks().then(|| self.place_by_room(tiers, code, shard_bytes, &mut rng));
        Ok(by_room.flatten().unwrap_or_else(|| self.place_by_presence(tiers, code, shard_bytes, &mut rng)))
    }

    /// On disks that stay and have room, though some be absent. Those are the spares, as far as that goes.
    fn place_by_room(&self, tiers: &Tiers, code: &Code, shard_bytes: u64, rng: &mut Rng) -> Option<Placement> {
        let (width, mut placement, mut absent) = (code.columns() / code.groups(), Placement::default(), 0);
        let class =
            |d: &DiskSpace| (d.account.room_bytes < shard_bytes, d.user_room_bytes() < shard_bytes / 2, !d.online);
        for group in 0..code.groups() {
            let seats = ranked(self.seats(code, group), class, tiers, shard_bytes);
            let spares = self.spares_wanted(code, group, tiers.spare);
            let mut entries = take_best(seats, width + spares, code.parity() + spares, shard_bytes);
            // Disks take turns as spares, so that all share the writes of a healing from its first stripes on.
            rng.shuffle(&mut entries);
            entries.sort_by_key(|disk| (!disk.online, Reverse(disk.spare_share())));
            let online = entries.iter().filter(|disk| disk.online).count();
            let mut disks = take_spread(entries.get(..online.max(width))?, width, code.parity());
            rng.shuffle(&mut disks);
            let spares = entries.iter().filter(|entry| disks.iter().all(|disk| disk.id() != entry.id()));
            absent += disks.iter().filter(|disk| !disk.online).count();
            placement.disks.extend(disks.iter().map(|disk| disk.id()));
            placement.spares.extend(spares.map(|disk| disk.id()));
        }
        (absent <= code.parity()).then_some(placement)
    }

    /// Absent disks are named only if the rest are too few.
    fn place_by_presence(&self, tiers: &Tiers, code: &Code, shard_bytes: u64, rng: &mut Rng) -> Placement {
        let (width, mut placement) = (code.columns() / code.groups(), Placement::default());
        // A shard on a disk that is leaving may have nowhere to go, so that is the last resort.
        let needs_all = self.shortfall(code) > code.parity();
        let class = |d: &DiskSpace| {
            let draining = matches!(d.role, Role::Draining { .. });
            (needs_all && !d.online, draining, !d.online, d.role == Role::Vacated, d.account.room_bytes < shard_bytes)
        };
        for group in 0..code.groups() {
            let entries = ranked(self.group(code, group), class, tiers, shard_bytes);
            let mut disks = take_best(entries, width, code.parity(), shard_bytes);
            // A fresh order for each stripe spreads a repair's reads evenly over the helpers.
            rng.shuffle(&mut disks);
            placement.disks.extend(disks.iter().map(|disk| disk.id()));
        }
        placement
    }

    /// The disks that could take over a column: in its group, and without a shard of the stripe.
    pub(super) fn strangers_to<'a>(&'a self, stripe: &'a Stripe, column: usize) -> impl Iterator<Item = &'a DiskSpace> {
        let group = self.get(stripe.layout.disks[column]).map_or(0, |from| from.group.into());
        self.group(&stripe.code, group).filter(|d| d.takes_shards() && !stripe.layout.disks.contains(&d.id()))
    }

    /// Of the disks with free room for a column, the emptiest that leaves the stripe best spread.
    /// It is none of the stripe's spares, and none that other columns are `moved` to.
    pub fn emptiest_for(&self, tiers: &Tiers, stripe: &Stripe, column: usize, moved: &[Move]) -> Option<DiskId> {
        // What finds no place is rewritten in another width, which takes the room that is held back. Healing cannot wait for that.
        let heals = self.get(stripe.layout.disks[column]).is_none_or(|from| !from.online && from.role == Role::Active);
        let room = |d: &DiskSpace| if tiers.is_free() && !heals { d.user_room_bytes() } else { d.account.room_bytes };
        let is_free = |d: &&DiskSpace| !is_target(moved, d) && !stripe.layout.spares.contains(&d.id());
        let entries = self
            .strangers_to(stripe, column)
            .filter(is_free)
            .filter(|d| room(d) > stripe.shard_bytes() + d.disk.draft_bytes.load(Relaxed));
        let ranks = entries.map(|d| (self.harm_of_move(stripe, moved, (column, d.id())), d.load(tiers, 0), d.id()));
        ranks.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|(.., id)| id)
    }

    /// Orders the targets of one more move, with the one that leaves the stripe best spread first.
    fn harm_of_move(&self, stripe: &Stripe, moved: &[Move], next: Move) -> Reverse<Resilience> {
        Reverse(self.resilience(stripe, &[moved, &[next]].concat()))
    }

    /// Where a column that cannot stay should go, other than where other columns are `moved`.
    pub fn new_disk_for(&self, tiers: &Tiers, stripe: &Stripe, column: usize, moved: &[Move]) -> Option<DiskId> {
        let fits = |d: &&DiskSpace| d.fits_repair(stripe.shard_bytes()) && !is_target(moved, d);
        let successor = match self.get(stripe.layout.disks[column]).map(|from| from.role) {
            Some(Role::Draining { successor }) => successor.and_then(|successor| self.get(successor)),
            _ => None,
        };
        let successor = successor.filter(|d| d.takes_shards() && !stripe.layout.disks.contains(&d.id()));
        let spares = self.strangers_to(stripe, column).filter(|d| stripe.layout.spares.contains(&d.id()));
        let spare = spares.filter(fits).min_by_key(|d| self.harm_of_move(stripe, moved, (column, d.id())));
        let meant = successor.filter(fits).or(spare).map(DiskSpace::id);
        meant.or_else(|| self.emptiest_for(tiers, stripe, column, moved))
    }

    /// What the tiers can put on the disks, if each has `room` for shards.
    pub fn fill(&self, tiers: &Tiers, room: impl Fn(&DiskSpace) -> u64) -> Filling {
        let on = |counts: &dyn Fn(&DiskSpace) -> bool| {
            let disks = |group| self.group(tiers.widest(), group).filter(|d| counts(d)).collect::<Vec<_>>();
            tiers.fill((0..tiers.widest().groups()).map(|group| rooms_of(&disks(group), &room)).collect())
        };
        // Columns of absent disks are skipped for now, and must fit when those return.
        let with_absent = on(&|d| d.takes_shards() || d.is_awaited());
        let is_limited = !tiers.counts_on_absent_disks() && self.0.iter().any(DiskSpace::is_awaited);
        let at_hand = is_limited.then(|| on(&DiskSpace::takes_shards));
        at_hand.filter(|at_hand| at_hand.total_bytes() < with_absent.total_bytes()).unwrap_or(with_absent)
    }

    /// What users could store in all, were the pool empty.
    pub fn size_bytes(&self, tiers: &Tiers) -> u64 {
        self.fill(tiers, DiskSpace::usable_bytes).total_bytes()
    }

    /// The room for users' shards on each disk that stays, whatever the pool itself has put on it.
    pub fn steady_rooms(&self) -> Vec<u64> {
        self.0.iter().filter(|d| d.role == Role::Active).map(DiskSpace::steady_bytes).collect()
    }
}

fn is_target(moves: &[Move], disk: &DiskSpace) -> bool {
    moves.iter().any(|&(_, target)| target == disk.id())
}

/// The first `count` of the ranked disks, except that one gives way to a later disk which is as fit and spreads better.
fn take_best(mut ranked: Vec<&DiskSpace>, count: usize, most_together: usize, shard_bytes: u64) -> Vec<&DiskSpace> {
    let is_roomy = |disk: &DiskSpace| disk.user_room_bytes() >= shard_bytes / 2;
    let later = ranked.split_off(count.min(ranked.len()));
    let are_roomy = ranked.iter().all(|disk| is_roomy(disk));
    let is_fit = |disk: &&DiskSpace| {
        disk.takes_shards() && disk.account.room_bytes >= shard_bytes && (is_roomy(disk) || !are_roomy)
    };
    ranked.extend(later.into_iter().filter(is_fit));
    take_spread(&ranked, count, most_together)
}

/// By their class, and in each by their load.
fn ranked<'a, C: Ord>(
    disks: impl Iterator<Item = &'a DiskSpace>,
    class: impl Fn(&DiskSpace) -> C,
    tiers: &Tiers,
    shard_bytes: u64,
) -> Vec<&'a DiskSpace> {
    let (mut disks, load) = (disks.collect::<Vec<_>>(), |d: &DiskSpace| d.load(tiers, shard_bytes as i64 / 2));
    disks.sort_by(|a, b| class(a).cmp(&class(b)).then(load(a).total_cmp(&load(b))));
    disks
}
