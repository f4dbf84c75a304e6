//! Sharing the memory for large buffers among those who use it.
//!
//! Each use has a floor that is always its own, and may borrow whatever the others leave above
//! theirs. So nobody ever waits for another use, which may keep its memory while a disk hangs.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

/// Small reads never wait; there are too few threads for them to add up.
const NEGLIGIBLE_BYTES: usize = 256 << 10;

/// What memory is taken for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    /// Stripes on their way to the disks.
    Writing,
    ReadAhead,
    /// Symbols that are read only to compute others, for an application.
    Decoding,
    /// Shards and stripes that upkeep is putting together.
    Upkeep,
    /// What upkeep reads for those. A fetch waits for it, so whoever calls one must hold none.
    UpkeepReads,
}

/// In 24ths of the whole, for each [`Use`].
const FLOORS: [usize; 5] = [3, 2, 1, 1, 1];

type Taken = [usize; FLOORS.len()];

/// The bytes that large buffers may take at once.
pub struct MemoryBudget {
    limit_bytes: usize,
    taken: Mutex<Taken>,
    returned: Condvar,
}

/// A share of the budget, given back when it is dropped.
pub struct Permit {
    budget: Arc<MemoryBudget>,
    used_for: Use,
    bytes: usize,
}

impl MemoryBudget {
    pub fn new(limit_bytes: usize) -> MemoryBudget {
        MemoryBudget { limit_bytes, taken: Mutex::default(), returned: Condvar::new() }
    }

    fn share_given(&self, taken: &Taken, used_for: Use) -> usize {
        let floor = |index: usize| self.limit_bytes / 24 * FLOORS[index];
        let others = (0..FLOORS.len()).filter(|&index| index != used_for as usize);
        let kept: usize = others.map(|index| taken[index].max(floor(index))).sum();
        self.limit_bytes.saturating_sub(kept).max(floor(used_for as usize))
    }

    /// What a use may hold in all, as things stand.
    pub fn share(&self, used_for: Use) -> usize {
        self.share_given(&self.taken.lock(), used_for)
    }

    /// What it may take on top of what it holds.
    pub fn room(&self, used_for: Use) -> usize {
        let taken = self.taken.lock();
        self.share_given(&taken, used_for).saturating_sub(taken[used_for as usize])
    }

    /// What one piece of work should take at most, so that a few fit side by side.
    pub fn portion(&self, used_for: Use) -> usize {
        self.share(used_for).min(self.limit_bytes / 6)
    }

    /// Waits until there is room, or until nothing else is held for that use.
    pub fn take(self: &Arc<Self>, used_for: Use, bytes: usize) -> Permit {
        let mut taken = self.taken.lock();
        self.returned.wait_while(&mut taken, |taken| {
            let held = taken[used_for as usize];
            bytes > NEGLIGIBLE_BYTES && held > 0 && held + bytes > self.share_given(taken, used_for)
        });
        taken[used_for as usize] += bytes;
        Permit { budget: self.clone(), used_for, bytes }
    }

    /// For one who has seen to it that there is room.
    pub fn charge(self: &Arc<Self>, used_for: Use, bytes: usize) -> Permit {
        self.taken.lock()[used_for as usize] += bytes;
        Permit { budget: self.clone(), used_for, bytes }
    }
}

impl Permit {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Never waits.
    pub fn resize(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.bytes, bytes);
        if bytes != before {
            let taken = &mut self.budget.taken.lock()[self.used_for as usize];
            *taken = *taken + bytes - before;
        }
        if bytes < before {
            self.budget.returned.notify_all();
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const USES: [Use; 5] = [Use::Writing, Use::ReadAhead, Use::Decoding, Use::Upkeep, Use::UpkeepReads];

    #[test]
    fn whoever_takes_all_that_it_may_leaves_the_others_their_floors_and_the_sum_in_the_budget() {
        let (budget, mut rng) = (Arc::new(MemoryBudget::new(2400)), fastrand::Rng::with_seed(1));
        let mut permits = Vec::new();
        for _ in 0..2000 {
            let used_for = USES[rng.usize(..USES.len())];
            permits.push(budget.charge(used_for, budget.room(used_for) / rng.usize(1..3)));
            assert!(permits.iter().map(Permit::bytes).sum::<usize>() <= 2400);
            assert!(USES.iter().zip(FLOORS).all(|(&used_for, floor)| budget.share(used_for) >= 100 * floor));
            permits.retain(|_| rng.u8(..4) > 0);
        }
        permits.clear();
        assert_eq!(budget.room(Use::Writing), 1900);
    }
}
