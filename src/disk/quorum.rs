//! Who votes, and may we write? Pure: it does no I/O.
//!
//! Votes keep two halves of a pool from both writing, and do nothing else. Opening takes more than
//! half of the voters and going on takes half, so any two sides that do either share a disk.
//!
//! A disk that is being replaced hands its vote to its successor at once, however long its shards
//! take to follow. While votes change hands, the old voters and the new must each agree.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::DiskId;
use super::label::{Role, Roster};

/// The disks whose labels count towards a majority.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Voters {
    current: BTreeSet<DiskId>,
    /// Those before a change that has yet to settle; otherwise none.
    former: BTreeSet<DiskId>,
}

/// How many of the voters something takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Share {
    /// To open a pool for writing.
    Majority,
    /// To go on writing.
    Half,
    /// When the user vouches that the others are gone.
    Any,
}

/// Whether a disk is at hand.
pub type Presence<'a> = &'a dyn Fn(DiskId) -> bool;

fn reaches(voters: &BTreeSet<DiskId>, share: Share, has: Presence) -> bool {
    let present = voters.iter().filter(|&&id| has(id)).count();
    match share {
        Share::Majority => 2 * present > voters.len(),
        Share::Half => 2 * present >= voters.len(),
        Share::Any => true,
    }
}

impl FromIterator<DiskId> for Voters {
    fn from_iter<I: IntoIterator<Item = DiskId>>(ids: I) -> Voters {
        Voters { current: ids.into_iter().collect(), former: BTreeSet::new() }
    }
}

impl Voters {
    pub fn all(&self) -> impl Iterator<Item = DiskId> {
        self.current.union(&self.former).copied()
    }

    pub fn contains(&self, id: DiskId) -> bool {
        self.current.contains(&id) || self.former.contains(&id)
    }

    pub fn agree(&self, share: Share, has: Presence) -> bool {
        reaches(&self.current, share, has) && (self.former.is_empty() || reaches(&self.former, share, has))
    }

    /// Takes a vote away without asking the others, which is safe only if that disk never writes again.
    pub fn strike(&mut self, id: DiskId) {
        self.current.remove(&id);
        self.former.remove(&id);
    }

    /// The next step towards the `wanted` voters. Each must have settled before the next is taken.
    fn step(&self, wanted: BTreeSet<DiskId>, online: Presence) -> Option<Voters> {
        if !self.former.is_empty() {
            return Some(self.current.iter().copied().collect());
        }
        // A change never makes the pool harder to open, or to keep open, than it is now.
        let no_worse = |share| reaches(&wanted, share, online) || !reaches(&self.current, share, online);
        let worthwhile = wanted != self.current && wanted.iter().any(|&id| online(id));
        (worthwhile && no_worse(Share::Majority) && no_worse(Share::Half))
            .then(|| Voters { current: wanted, former: self.current.clone() })
    }
}

impl Roster {
    /// Those who stay vote, from the first round that they take part in. Those who leave do not.
    pub fn next_voters(&self, online: Presence) -> Option<Voters> {
        let staying = self.entries.iter().filter(|entry| entry.role == Role::Active).map(|entry| entry.id);
        self.voters.step(staying.filter(|&id| online(id) || self.voters.contains(id)).collect(), online)
    }

    /// The absent disks that the pool still counts on: not those that were replaced, healed or forgotten.
    pub fn awaited(&self, has: Presence) -> Vec<DiskId> {
        let counted = self.entries.iter().filter(|m| m.role == Role::Active && self.voters.contains(m.id));
        counted.map(|entry| entry.id).filter(|&id| !has(id)).collect()
    }

    /// The disks at hand that could take a shard.
    pub fn count_for_shards(&self, has: Presence) -> usize {
        self.entries.iter().filter(|entry| entry.role != Role::Metadata && has(entry.id)).count()
    }

    /// How many more disks may go before writing stops for want of disks; negative if it has.
    ///
    /// It goes on while the parity covers those awaited, or those at hand can take a stripe of `width`.
    pub fn spare_for_writing(&self, width: Option<usize>, has: Presence) -> isize {
        let lacking = width.map_or(usize::MAX, |width| width.saturating_sub(self.count_for_shards(has)));
        let short = self.awaited(has).len().min(lacking);
        isize::from(self.parity) - short as isize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DISKS: u16 = 5;

    fn set(bits: u32) -> BTreeSet<DiskId> {
        (0..DISKS).filter(|disk| bits >> disk & 1 == 1).map(DiskId).collect()
    }

    fn agree(voters: &Voters, share: Share, bits: u32) -> bool {
        voters.agree(share, &|id| bits >> id.0 & 1 == 1)
    }

    /// A crash can leave each of two steps in a row on some of the disks.
    #[test]
    fn two_sides_never_both_write_across_any_step_of_any_change() {
        let all = (1 << DISKS) - 1;
        for (from, to) in (1..=all).flat_map(|from| (1..=all).map(move |to| (from, to))) {
            let mut before: Voters = set(from).into_iter().collect();
            while let Some(after) = before.step(set(to), &|_| true) {
                for side in 0..=all {
                    for (opener, writer) in [(&before, &after), (&after, &before), (&after, &after)] {
                        let both = agree(opener, Share::Majority, side) && agree(writer, Share::Half, all ^ side);
                        assert!(!both, "{opener:?} and {writer:?}, split at {side:b}");
                    }
                }
                before = after;
            }
            assert_eq!(before, set(to).into_iter().collect());
        }
    }

    #[test]
    fn no_change_costs_a_pool_its_quorum() {
        let all = (1 << DISKS) - 1;
        for (from, to, online) in (0..1 << (3 * DISKS)).map(|n| (n & all, n >> DISKS & all, n >> (2 * DISKS))) {
            let before: Voters = set(from).into_iter().collect();
            let Some(after) = before.step(set(to), &|id| online >> id.0 & 1 == 1).filter(|_| from != 0) else {
                continue;
            };
            for share in [Share::Majority, Share::Half] {
                assert_eq!(agree(&after, share, online), agree(&before, share, online), "{after:?} with {online:b}");
            }
        }
    }
}
