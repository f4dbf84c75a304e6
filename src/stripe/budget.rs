//! Bounding the memory that decoding takes across all threads.

use parking_lot::{Condvar, Mutex};

use super::Purpose;

/// Small reads never wait; there are too few threads for them to add up.
const NEGLIGIBLE_BYTES: usize = 1 << 20;

/// The bytes that decoding may hold at once.
pub struct MemoryBudget {
    limit_bytes: usize,
    /// By applications, and by upkeep.
    taken_bytes: Mutex<[usize; 2]>,
    returned: Condvar,
}

/// A share of the budget, given back when it is dropped.
pub struct Permit<'a> {
    budget: &'a MemoryBudget,
    purpose: Purpose,
    pub bytes: usize,
}

impl MemoryBudget {
    pub fn new(limit_bytes: usize) -> MemoryBudget {
        MemoryBudget { limit_bytes, taken_bytes: Mutex::default(), returned: Condvar::new() }
    }

    /// Nobody waits for the other purpose alone: upkeep may keep its permits while a disk hangs.
    pub fn take(&self, bytes: usize, purpose: Purpose) -> Permit<'_> {
        let mut taken = self.taken_bytes.lock();
        self.returned.wait_while(&mut taken, |taken| {
            bytes > NEGLIGIBLE_BYTES && taken[purpose as usize] > 0 && taken[0] + taken[1] + bytes > self.limit_bytes
        });
        taken[purpose as usize] += bytes;
        Permit { budget: self, purpose, bytes }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.budget.taken_bytes.lock()[self.purpose as usize] -= self.bytes;
        self.budget.returned.notify_all();
    }
}
