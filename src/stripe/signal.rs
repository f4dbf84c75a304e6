//! Waking threads that wait for something to change.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Wakes the threads that wait for it.
#[derive(Default)]
pub struct Signal {
    count: Mutex<u64>,
    changed: Condvar,
}

/// Taken before looking at the thing waited for, so that no signal is missed in between.
pub struct Waiter<'a> {
    signal: &'a Signal,
    seen: u64,
}

impl Signal {
    pub fn notify(&self) {
        *self.count.lock() += 1;
        self.changed.notify_all();
    }

    pub fn listen(&self) -> Waiter<'_> {
        Waiter { signal: self, seen: *self.count.lock() }
    }
}

impl Waiter<'_> {
    pub fn wait(self, longest: Duration) {
        let mut count = self.signal.count.lock();
        self.signal.changed.wait_while_for(&mut count, |count| *count == self.seen, longest);
    }
}
