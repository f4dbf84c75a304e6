//! Keeping the shards of a stripe, and the copies of the metadata, apart in different failure domains. It does no I/O.
//!
//! Here, disks that share any drive or server count as one *cluster*. A stripe gets as few shards in each cluster as
//! the disks with free space allow. More than the parity in one cluster protect nothing, so then only free space counts.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::layers::Rooms;
use super::{DiskSpace, SpaceMap, Stripe};
use crate::code::Code;
use crate::disk::{Crowding, DiskId};

/// A column of a stripe, and the disk that it is to go to.
pub type Move = (usize, DiskId);

/// How well a stripe is spread; more is better. The first part is how many clusters it survives.
pub type Resilience = (usize, Reverse<usize>);

/// Takes `count` disks in their order, with at most `together` of any cluster, if there are so many.
fn take_apart<'a>(disks: &[&'a DiskSpace], count: usize, together: usize) -> Option<Vec<&'a DiskSpace>> {
    let mut counts: BTreeMap<usize, usize> = BTreeMap::new();
    let has_place =
        |disk: &&DiskSpace| *counts.entry(disk.cluster).and_modify(|count| *count += 1).or_insert(1) <= together;
    Some(disks.iter().copied().filter(has_place).take(count).collect::<Vec<_>>()).filter(|taken| taken.len() == count)
}

/// Takes `count` disks in their order, with as few of each cluster as possible, if that is at most `most_together`.
pub(super) fn take_spread<'a>(disks: &[&'a DiskSpace], count: usize, most_together: usize) -> Vec<&'a DiskSpace> {
    let spread = (1..=most_together).find_map(|together| take_apart(disks, count, together));
    spread.unwrap_or_else(|| disks.iter().copied().take(count).collect())
}

/// Takes up to `count` disks, each from a cluster that has the fewest so far. Among those, the least `rank` goes first.
/// It is given the disk, and those taken before it.
pub(super) fn take_in_turn<R: Ord>(
    mut disks: Vec<&DiskSpace>,
    count: usize,
    rank: impl Fn(&DiskSpace, &[&DiskSpace]) -> R,
) -> Vec<&DiskSpace> {
    let mut taken: Vec<&DiskSpace> = Vec::new();
    while taken.len() < count {
        let neighbours = |disk: &DiskSpace| taken.iter().filter(|other| other.cluster == disk.cluster).count();
        let Some(best) = (0..disks.len()).min_by_key(|&at| (neighbours(disks[at]), rank(disks[at], &taken))) else {
            break;
        };
        taken.push(disks.remove(best));
    }
    taken
}

/// The places of the disks in each cluster.
fn by_cluster<'a>(disks: impl Iterator<Item = &'a DiskSpace>) -> Vec<Vec<usize>> {
    let mut clusters: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
    disks.enumerate().for_each(|(at, disk)| clusters.entry(disk.cluster).or_default().push(at));
    clusters.into_values().collect()
}

pub(super) fn count_clusters<'a>(disks: impl Iterator<Item = &'a DiskSpace>) -> usize {
    by_cluster(disks).len()
}

pub(super) fn rooms_of(disks: &[&DiskSpace], room: impl Fn(&DiskSpace) -> u64) -> Rooms {
    let domains = Some(by_cluster(disks.iter().copied())).filter(|clusters| clusters.len() < disks.len());
    Rooms { bytes: disks.iter().map(|disk| room(disk)).collect(), domains: domains.unwrap_or_default() }
}

impl SpaceMap {
    /// The disks that a new stripe would get if nothing but its spread counted.
    pub fn best_spread(&self, code: &Code) -> Vec<DiskId> {
        let width = code.columns() / code.groups();
        let in_group = |group| take_in_turn(self.seats(code, group).collect(), width, |_, _| ());
        (0..code.groups()).flat_map(in_group).map(DiskSpace::id).collect()
    }

    /// The fewest shards that a stripe must have in one cluster if it may use the `usable` disks.
    /// Returns `None` if that is more than its parity.
    pub fn fewest_together(&self, code: &Code, usable: impl Fn(&DiskSpace) -> bool) -> Option<usize> {
        let fits = |group, together| {
            let disks: Vec<_> = self.group(code, group).filter(|disk| usable(disk)).collect();
            take_apart(&disks, code.columns() / code.groups(), together).is_some()
        };
        (1..=code.parity()).find(|&together| (0..code.groups()).all(|group| fits(group, together)))
    }

    /// What a stripe would have after these moves.
    pub fn resilience(&self, stripe: &Stripe, moves: &[Move]) -> Resilience {
        let disk =
            |(column, disk)| self.get(moves.iter().find(|moved| moved.0 == column).map_or(disk, |moved| moved.1));
        let crowding =
            Crowding::of_counts(by_cluster(stripe.columns().filter_map(disk)).iter().map(Vec::len).collect());
        let parity = stripe.code.parity();
        (crowding.domains_within(parity), Reverse(crowding.taken_by(1).min(parity + 1)))
    }

    /// A move that brings the stripe nearer to the best spread that there is room for.
    pub fn spreading_move(&self, stripe: &Stripe) -> Option<Move> {
        let holders: Vec<_> = stripe.columns().filter_map(|(column, disk)| Some((column, self.get(disk)?))).collect();
        let shards_in = |disk: &DiskSpace| holders.iter().filter(|(_, other)| other.cluster == disk.cluster).count();
        let movable = holders.iter().filter(|(_, disk)| disk.takes_shards() && shards_in(disk) > 1);
        let &(column, from) = movable.max_by_key(|(_, disk)| (shards_in(disk), Reverse(disk.user_room_bytes())))?;
        let has_room = |disk: &DiskSpace| match stripe.layout.spares.contains(&disk.id()) {
            true => disk.fits_repair(stripe.shard_bytes()),
            false => disk.user_room_bytes() > stripe.shard_bytes(),
        };
        let is_usable =
            |disk: &DiskSpace| stripe.layout.disks.contains(&disk.id()) || disk.takes_shards() && has_room(disk);
        let together = self.fewest_together(&stripe.code, is_usable).filter(|&fewest| fewest < shards_in(from))?;
        let targets = self.strangers_to(stripe, column).filter(|disk| has_room(disk) && shards_in(disk) < together);
        Some((column, targets.max_by_key(|disk| disk.user_room_bytes())?.id()))
    }
}
