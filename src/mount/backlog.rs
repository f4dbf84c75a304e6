//! A bounded queue in front of something that may stall, such as syslog.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;
use std::{io, mem, thread};

use parking_lot::{Condvar, Mutex};

const DRAIN_LIMIT: Duration = Duration::from_secs(2);

/// A queue with one thread that empties it, which drops items rather than make a sender wait.
pub struct Backlog<T> {
    capacity: usize,
    state: Mutex<State<T>>,
    changed: Condvar,
}

struct State<T> {
    waiting: VecDeque<T>,
    dropped: u64,
    busy: bool,
}

impl<T: Send + 'static> Backlog<T> {
    pub fn new(capacity: usize) -> Arc<Self> {
        let state = State { waiting: VecDeque::new(), dropped: 0, busy: false };
        Arc::new(Backlog { capacity, state: Mutex::new(state), changed: Condvar::new() })
    }

    /// Never waits. When full it drops the oldest item, since the newest describes the present.
    pub fn push(&self, item: T) {
        let mut state = self.state.lock();
        if state.waiting.len() == self.capacity {
            state.waiting.pop_front();
            state.dropped += 1;
        }
        state.waiting.push_back(item);
        self.changed.notify_all();
    }

    /// Starts the thread that gives `handle` each item, and how many were dropped before it.
    pub fn start(self: &Arc<Self>, name: &str, handle: impl Fn(T, u64) + Send + 'static) -> io::Result<()> {
        let backlog = Arc::clone(self);
        let work = move || loop {
            let (item, dropped) = backlog.next();
            handle(item, dropped);
        };
        thread::Builder::new().name(name.into()).spawn::<_, ()>(work).map(drop)
    }

    fn next(&self) -> (T, u64) {
        let mut state = self.state.lock();
        state.busy = false;
        self.changed.notify_all();
        loop {
            if let Some(item) = state.waiting.pop_front() {
                state.busy = true;
                return (item, mem::take(&mut state.dropped));
            }
            self.changed.wait(&mut state);
        }
    }

    /// Waits a short, bounded time for all items to be handled.
    pub fn drain(&self) {
        let unfinished = |state: &mut State<T>| state.busy || !state.waiting.is_empty();
        self.changed.wait_while_for(&mut self.state.lock(), unfinished, DRAIN_LIMIT);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_backlog_keeps_the_newest_and_counts_the_rest() {
        let backlog = Backlog::new(2);
        (1..=5).for_each(|item| backlog.push(item));
        assert_eq!([backlog.next(), backlog.next()], [(4, 3), (5, 0)]);
    }
}
