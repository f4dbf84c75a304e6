//! How much room is there on one disk? Pure: it does no I/O.
//!
//! A disk's room goes to these in turn, and none may eat what comes before it:
//!
//! 1. the journals, and a little for checkpoints, without which nothing can be deleted;
//! 2. the shards that the disk lacks, and those that it is a spare for;
//! 3. the cleaner, which wins room back;
//! 4. a second copy of the tree's pages, which a checkpoint may write;
//! 5. users.
//!
//! Every shard takes an inode, so a disk has no more room than its inodes would hold in full shards.

use crate::disk::label::Size;
use crate::disk::reserve::Target;

const JOURNAL_UNITS: u64 = 6;
const FLOOR_UNITS: u64 = JOURNAL_UNITS + 1;
/// What even a keeper with full journals, or a disk that is being rebuilt, leaves free.
const LAST_UNITS: u64 = 2;
const CLEANER_UNITS: u64 = 3;
/// Slack lets the cleaner work on a full pool.
const SLACK_UNITS: u64 = 2;
const SLACK_FRACTION: u64 = 64;
/// Inodes that users, the cleaner and rebuilds leave free: for stripes in memory, and for metadata.
const INODES_LEFT: [u64; 3] = [16, 10, 4];
/// Keeps sums far from overflow, whatever a filesystem claims.
const MAX_BYTES: u64 = 1 << 54;

/// What scales with a disk: the journal and the reserve. 8 MiB from 1 GiB up.
pub fn unit_bytes(disk_bytes: u64) -> u64 {
    (disk_bytes / 128).clamp(64 << 10, 8 << 20)
}

/// A unit, but growing on up to disks of 5 GiB.
pub fn most_shard_bytes(disk_bytes: u64) -> u64 {
    (disk_bytes / 128).clamp(64 << 10, 40 << 20)
}

/// What two shards take beyond a unit each: those of the stripes in memory, or of the cleaner's.
fn large_shard_bytes(disk_bytes: u64) -> u64 {
    2 * (most_shard_bytes(disk_bytes) - unit_bytes(disk_bytes))
}

/// The shards in memory that the reserve has room for, should others fill the disk. A move may add a unit.
pub fn in_flight_bytes(disk_bytes: u64) -> u64 {
    4 * unit_bytes(disk_bytes) + large_shard_bytes(disk_bytes)
}

pub fn floor_bytes(disk_bytes: u64) -> u64 {
    FLOOR_UNITS * unit_bytes(disk_bytes) + large_shard_bytes(disk_bytes)
}

/// The room for users' shards on a new disk of this size.
pub fn usable_bytes_when_empty(disk_bytes: u64) -> u64 {
    let account = Account { size_bytes: disk_bytes.min(MAX_BYTES), ..Account::default() };
    account.size_bytes.saturating_sub(floor_bytes(disk_bytes) + account.held_back_bytes())
}

/// A disk that is present. Directories on one filesystem each get an equal share of it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Measured {
    pub size_bytes: u64,
    pub free_bytes: u64,
    pub free_inodes: Option<u64>,
    /// Its reserve, and the part of that which shards may have.
    pub held_bytes: u64,
    pub spendable_bytes: u64,
    /// Of the shards that belong on it.
    pub shard_bytes: u64,
    /// Of those, what it is known to lack. If it is `behind`, it may lack more.
    pub owed_bytes: u64,
    pub behind: bool,
    /// Taken from its free space for shards that still count as lacking, or as lying elsewhere.
    pub draft_bytes: u64,
    pub keeper: bool,
}

/// What the pool as a whole asks of its disks.
#[derive(Clone, Copy, Debug)]
pub struct Demands {
    /// What the journals take on a keeper, and what a checkpoint may add to the tree there.
    pub journal_bytes: u64,
    pub tree_growth_bytes: u64,
    pub full_shard_bytes: u64,
}

/// In bytes of shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Account {
    pub size_bytes: u64,
    /// Kept for the metadata.
    pub floor_bytes: u64,
    /// What new stripes may take, with [`Account::held_back_bytes`] in it.
    pub room_bytes: u64,
    /// The same, were inodes no limit.
    pub byte_room: u64,
    /// What the cleaner may take for a moment.
    pub move_bytes: u64,
    /// Restoring parity may dip into the floor, so that a full pool can still be rebuilt.
    pub repair_bytes: u64,
    /// None are left for users.
    pub has_few_inodes: bool,
    /// They limit its room more than its bytes do.
    pub is_short_of_inodes: bool,
    tree_growth_bytes: u64,
}

impl Account {
    pub fn of_present(disk: Measured, demands: Demands) -> Account {
        let size_bytes = disk.size_bytes.min(MAX_BYTES);
        let unit = unit_bytes(size_bytes);
        // What the journals have taken is missing from the free space already.
        let (journal_bytes, tree_growth_bytes) =
            if disk.keeper { (demands.journal_bytes, demands.tree_growth_bytes) } else { (0, 0) };
        let for_commits = floor_bytes(size_bytes).saturating_sub(journal_bytes).max(LAST_UNITS * unit);
        let free = disk.free_bytes.min(MAX_BYTES) + disk.held_bytes;
        let reachable = disk.free_bytes.min(MAX_BYTES) + disk.spendable_bytes;
        let if_whole = if disk.behind { size_bytes.saturating_sub(disk.shard_bytes) } else { u64::MAX };
        let unowed = (free + disk.draft_bytes).saturating_sub(disk.owed_bytes).min(if_whole);
        let [for_users, for_cleaner, for_repairs] = INODES_LEFT.map(|left| {
            disk.free_inodes.map_or(u64::MAX, |free| free.saturating_sub(left).saturating_mul(demands.full_shard_bytes))
        });
        // The cleaner may borrow the room for large shards, which a pool that format 1 filled has never had.
        let unborrowed = for_commits.saturating_sub(large_shard_bytes(size_bytes)).max(LAST_UNITS * unit);
        let move_bytes = unowed.saturating_sub(unborrowed).min(reachable + disk.draft_bytes).min(for_cleaner);
        let byte_room = unowed.saturating_sub(for_commits + tree_growth_bytes);
        Account {
            size_bytes,
            byte_room,
            floor_bytes: for_commits + tree_growth_bytes,
            room_bytes: byte_room.min(move_bytes).min(for_users),
            move_bytes,
            repair_bytes: if for_repairs > 0 { free.saturating_sub(LAST_UNITS * unit).min(reachable) } else { 0 },
            has_few_inodes: for_users == 0,
            is_short_of_inodes: for_users < byte_room,
            tree_growth_bytes,
        }
    }

    /// It must be able to take, when it returns, all that is written meanwhile.
    pub fn of_absent(last: Size, shard_bytes: u64) -> Account {
        let room_bytes = last.capacity_bytes.saturating_sub(shard_bytes);
        let floor_bytes = floor_bytes(last.disk_bytes);
        Account { size_bytes: last.disk_bytes, floor_bytes, room_bytes, move_bytes: room_bytes, ..Account::default() }
    }

    /// For a disk that has just returned. It still holds the shards that were deleted meanwhile, which will go.
    pub fn or_as_when_absent(self, absent: Account) -> Account {
        if self.size_bytes != absent.size_bytes {
            return self;
        }
        let (room_bytes, move_bytes) = (self.room_bytes.max(absent.room_bytes), self.move_bytes.max(absent.move_bytes));
        Account { room_bytes, move_bytes, ..self }
    }

    pub fn cleaner_bytes(&self) -> u64 {
        CLEANER_UNITS * unit_bytes(self.size_bytes) + large_shard_bytes(self.size_bytes)
    }

    /// The part of its room that users never get.
    pub fn held_back_bytes(&self) -> u64 {
        self.cleaner_bytes() + SLACK_UNITS * unit_bytes(self.size_bytes) + self.size_bytes / SLACK_FRACTION
    }

    /// Enough to commit, to make a checkpoint, and to seal the stripes in memory.
    pub fn reserve(&self) -> Target {
        Target { bytes: floor_bytes(self.size_bytes) + self.tree_growth_bytes, unit_bytes: unit_bytes(self.size_bytes) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNIT: u64 = 8 << 20;

    /// Every disk of a small family, in units.
    fn cases() -> impl Iterator<Item = (Measured, Demands)> {
        (0..20 * 3 * 4 * 3 * 4 * 3 * 2).map(|mut number: u64| {
            let mut digit = |base: u64| (number % base, number /= base).0;
            let (free, held) = (digit(20), [0, 2, 7][digit(3) as usize]);
            let disk = Measured {
                size_bytes: 128 * UNIT,
                free_bytes: free * UNIT,
                held_bytes: held * UNIT,
                spendable_bytes: held.saturating_sub(2) * UNIT,
                free_inodes: [None, Some(3), Some(12), Some(20)][digit(4) as usize],
                owed_bytes: digit(3) * 4 * UNIT,
                keeper: digit(2) == 1,
                ..Measured::default()
            };
            let (journal_bytes, tree_growth_bytes) = (digit(4) * 3 * UNIT, digit(3) * 5 * UNIT);
            (disk, Demands { journal_bytes, tree_growth_bytes, full_shard_bytes: UNIT })
        })
    }

    #[test]
    fn nobody_gets_what_is_needed_to_make_room() {
        for (disk, demands) in cases() {
            let Account { room_bytes, move_bytes, repair_bytes, .. } = Account::of_present(disk, demands);
            let (free, case) = (disk.free_bytes + disk.held_bytes, (disk, demands));
            assert!(room_bytes <= move_bytes && move_bytes <= repair_bytes, "{case:?}");
            assert!(repair_bytes <= disk.free_bytes + disk.spendable_bytes, "{case:?}");
            assert!(repair_bytes == 0 || free - repair_bytes >= 2 * UNIT, "{case:?}");
            assert!(move_bytes == 0 || free - move_bytes >= disk.owed_bytes + 2 * UNIT, "{case:?}");
            assert!(room_bytes == 0 || !disk.keeper || free - room_bytes >= demands.tree_growth_bytes + 2 * UNIT);
            assert!(disk.free_inodes.is_none_or(|inodes| move_bytes / UNIT < inodes), "{case:?}");
        }
    }

    #[test]
    fn a_growing_tree_takes_from_users_and_never_from_the_cleaner() {
        for (disk, demands) in cases() {
            let small = Account::of_present(disk, Demands { tree_growth_bytes: 0, ..demands });
            assert_eq!(Account::of_present(disk, demands).move_bytes, small.move_bytes);
        }
    }

    #[test]
    fn a_disk_offers_the_same_while_it_is_absent_or_catching_up() {
        let demands = Demands { journal_bytes: 0, tree_growth_bytes: 0, full_shard_bytes: UNIT };
        let whole =
            Measured { size_bytes: 128 * UNIT, free_bytes: 28 * UNIT, shard_bytes: 100 * UNIT, ..Measured::default() };
        let room = Account::of_present(whole, demands).room_bytes;
        assert_eq!(room, 21 * UNIT);
        let last = Size { disk_bytes: whole.size_bytes, capacity_bytes: whole.shard_bytes + room };
        assert_eq!(Account::of_absent(last, whole.shard_bytes + UNIT).room_bytes, room - UNIT);
        let wiped = Measured { free_bytes: whole.size_bytes, behind: true, ..whole };
        assert_eq!(Account::of_present(wiped, demands).room_bytes, room);
        let stale = Account::of_present(Measured { free_bytes: 0, ..wiped }, demands);
        assert_eq!(stale.or_as_when_absent(Account::of_absent(last, whole.shard_bytes)).room_bytes, room);
    }
}
