//! The threads of a mounted pool. Each repeats one step until the pool closes.

use std::thread;
use std::time::Duration;

use super::{Parts, Pool, PoolError};
use crate::disk::buffer;
use crate::stripe::Signal;

const TICK: Duration = Duration::from_secs(1);
/// With the time that a commit takes, this keeps the promise of five seconds.
const COMMIT_EVERY: Duration = Duration::from_secs(2);
/// One stripe is encoded while another is written.
const SEALERS: usize = 2;
const PREFETCHERS: usize = 6;

struct Routine {
    name: &'static str,
    copies: usize,
    /// Returns whether there may be more to do at once.
    step: fn(&Parts) -> bool,
    signal: fn(&Parts) -> &Signal,
    pause: Duration,
}

const ROUTINES: [Routine; 6] = [
    Routine { name: "monitor", copies: 1, step: monitor, signal: |parts| &parts.upkeep.stopped, pause: TICK },
    Routine { name: "commit", copies: 1, step: commit, signal: |parts| &parts.upkeep.stopped, pause: COMMIT_EVERY },
    Routine { name: "chores", copies: 1, step: chores, signal: |parts| &parts.store.chores, pause: TICK },
    Routine { name: "upkeep", copies: 1, step: work, signal: |parts| &parts.upkeep.wake, pause: TICK },
    Routine {
        name: "seal",
        copies: SEALERS,
        step: |parts| parts.store.seal_next() == Ok(true),
        signal: |parts| &parts.store.sealing,
        pause: TICK,
    },
    Routine {
        name: "prefetch",
        copies: PREFETCHERS,
        step: |parts| parts.store.read_next_ahead(),
        signal: |parts| parts.store.read_ahead_bell(),
        pause: Duration::from_secs(3600),
    },
];

fn monitor(parts: &Parts) -> bool {
    parts.watch();
    parts.store.expire_read_ahead();
    buffer::release_unused();
    false
}

// These steps' failures show in the disks' health, and in the next `fsync`. They are tried again.

fn commit(parts: &Parts) -> bool {
    if parts.store.is_dirty() && parts.store.commit().is_ok() {
        parts.store.chores.notify();
    }
    false
}

fn chores(parts: &Parts) -> bool {
    parts.upkeep.chores() == Ok(true)
}

fn work(parts: &Parts) -> bool {
    let worked = parts.upkeep.work();
    if worked {
        parts.announce_changes();
    }
    worked
}

impl Pool {
    pub fn start_threads(&self) -> Result<(), PoolError> {
        for routine in ROUTINES.iter().flat_map(|routine| std::iter::repeat_n(routine, routine.copies)) {
            let parts = self.parts.clone();
            let repeat = move || {
                loop {
                    let listener = (routine.signal)(&parts).listen();
                    if parts.upkeep.is_stopping() {
                        return;
                    } else if !(routine.step)(&parts) {
                        listener.wait(routine.pause);
                    }
                }
            };
            let spawned = thread::Builder::new().name(routine.name.into()).spawn(repeat);
            self.threads.lock().push(spawned.map_err(PoolError::NoThread)?);
        }
        Ok(())
    }

    pub(super) fn stop_threads(&self) {
        self.parts.upkeep.stop();
        ROUTINES.iter().for_each(|routine| (routine.signal)(&self.parts).notify());
        for thread in std::mem::take(&mut *self.threads.lock()) {
            // A panic has been reported by its hook already.
            let _ = thread.join();
        }
    }
}
