//! Waiting for a condition, and the time limit of a test.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

pub const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// The first value that `probe` gives within `limit`.
pub fn poll<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        let is_last_try = start.elapsed() >= limit;
        let value = probe();
        if value.is_some() || is_last_try {
            return value;
        }
        let pause = start.elapsed() / 8;
        thread::sleep(pause.clamp(Duration::from_millis(1), Duration::from_millis(100)));
    }
}

#[track_caller]
pub fn wait_until(what: &str, limit: Duration, mut holds: impl FnMut() -> bool) {
    let held = poll(limit, || holds().then_some(()));
    assert!(held.is_some(), "waited {limit:?} in vain until {what}");
}

/// Calls `alarm` on another thread, unless it is dropped within the limit.
pub struct Watchdog(mpsc::Sender<Duration>);

impl Watchdog {
    pub fn new(mut limit: Duration, alarm: impl FnOnce() + Send + 'static) -> Watchdog {
        let (sender, receiver) = mpsc::channel();
        thread::spawn(move || {
            loop {
                match receiver.recv_timeout(limit) {
                    Ok(new_limit) => limit = new_limit,
                    Err(RecvTimeoutError::Timeout) => return alarm(),
                    Err(RecvTimeoutError::Disconnected) => return,
                }
            }
        });
        Watchdog(sender)
    }

    pub fn restart(&self, limit: Duration) {
        let _ = self.0.send(limit);
    }
}
