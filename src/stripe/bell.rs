//! Waking threads that wait for something to change.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Bell {
    rings: Mutex<u64>,
    rung: Condvar,
}

/// Taken before looking at the thing waited for, so that no ring is missed in between.
pub struct Listener<'a> {
    bell: &'a Bell,
    heard: u64,
}

impl Bell {
    pub fn ring(&self) {
        *self.rings.lock() += 1;
        self.rung.notify_all();
    }

    pub fn listen(&self) -> Listener<'_> {
        Listener { bell: self, heard: *self.rings.lock() }
    }
}

impl Listener<'_> {
    pub fn wait(self, longest: Duration) {
        let mut rings = self.bell.rings.lock();
        self.bell.rung.wait_while_for(&mut rings, |rings| *rings == self.heard, longest);
    }
}
