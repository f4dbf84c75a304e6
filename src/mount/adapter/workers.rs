//! Keeping one worker hot.
//!
//! The kernel gives each request to the worker that has waited longest, whose caches are cold and
//! whose processor may be asleep. Waking it costs more than most requests do. So only one worker
//! listens at a time, and polls for a moment before it sleeps. The rest wait here, and step in
//! when that one is taken up with something slow, or several programs are calling.

use std::cell::OnceCell;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fuser::Request;
use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// A program that makes one call after another makes the next within this.
const POLL_FOR: Duration = Duration::from_micros(100);
/// The longest that a request waits behind one that was not expected to be slow.
const STEP_IN_AFTER: Duration = Duration::from_millis(2);

/// For this many requests after a change of caller, each is served with another worker listening.
const CROWD_MEMORY: u64 = 8;
/// A yield this long went to other work, so for so many requests it is better to sleep.
const OUSTED_AFTER: Duration = Duration::from_micros(500);
const OUSTED_MEMORY: u64 = 32;
const SMALL_READ_BYTES: u32 = 64 << 10;

/// Decides which FUSE worker listens for the next request.
#[derive(Default)]
pub struct Workers {
    /// The kernel's end of the mount. Without it, no worker polls.
    pub device: OnceLock<OwnedFd>,
    state: Mutex<State>,
    /// For the one waiting worker that keeps an eye on the others.
    lookout: Condvar,
    bench: Condvar,
}

#[derive(Default)]
struct State {
    /// Workers that have gone back to the kernel for a request.
    listening: usize,
    /// Counts requests, so that the lookout can tell a stuck worker from a busy one.
    started: u64,
    /// The thread that made the last request.
    caller: u32,
    crowded_until: u64,
    no_polling_until: u64,
    lookout: Lookout,

    ended: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Lookout {
    #[default]
    Nobody,
    Awake,
    /// Nothing has happened for a while, and the next request must wake it.
    Dozing,
    Called,
}

/// Held while a request is served. Dropping it may wait until this worker is needed again.
pub struct Turn<'a>(&'a Workers);

/// A worker ends only when the mount has, and then the others must get to see that too.
struct Membership(Arc<Workers>);

thread_local!(static MEMBERSHIP: OnceCell<Membership> = const { OnceCell::new() });

impl Drop for Membership {
    fn drop(&mut self) {
        self.0.state.lock().ended = true;
        self.0.lookout.notify_all();
        self.0.bench.notify_all();
    }
}

impl Workers {
    pub fn begin(self: &Arc<Self>, request: &Request) -> Turn<'_> {
        self.begin_with(request.pid(), false)
    }

    /// A large read is the kernel's read-ahead, and more of that may follow at once.
    pub fn begin_read(self: &Arc<Self>, request: &Request, len: u32) -> Turn<'_> {
        let is_large = len > SMALL_READ_BYTES;
        if is_large {
            // The processors have work, and a worker that sleeps gets one sooner than one that yields.
            let state = &mut *self.state.lock();
            state.no_polling_until = state.started + CROWD_MEMORY;
        }
        self.begin_with(request.pid(), is_large || self.has_request())
    }

    fn begin_with(self: &Arc<Self>, caller: u32, more_coming: bool) -> Turn<'_> {
        let mut state = self.state.lock();
        // A worker is counted as listening only once it has been seen here.
        MEMBERSHIP.with(|membership| match membership.get() {
            Some(_) => state.listening -= 1,
            None => drop(membership.set(Membership(self.clone()))),
        });
        state.started += 1;
        // The kernel's own requests have no caller.
        if caller != 0 && std::mem::replace(&mut state.caller, caller) != caller {
            state.crowded_until = state.started + CROWD_MEMORY;
        }
        let needs_help = state.listening == 0 && (more_coming || state.started < state.crowded_until);
        state.lookout = match state.lookout {
            Lookout::Awake | Lookout::Dozing if needs_help => Lookout::Called,
            Lookout::Dozing => Lookout::Awake,
            _ => return Turn(self),
        };
        self.lookout.notify_one();
        Turn(self)
    }

    pub fn is_attached(&self) -> bool {
        self.device.get().is_some_and(crate::mount::connection::is_attached)
    }

    fn has_request(&self) -> bool {
        let ready = |device| poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) != Ok(0);
        self.device.get().is_none_or(ready)
    }

    fn poll_briefly(&self) {
        let end = Instant::now() + POLL_FOR;
        while !self.has_request() && Instant::now() < end {
            std::thread::yield_now();
        }
        if end.elapsed() > OUSTED_AFTER {
            let state = &mut *self.state.lock();
            state.no_polling_until = state.started + OUSTED_MEMORY;
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let workers = self.0;
        let mut state = workers.state.lock();
        if state.listening == 0 {
            state.listening = 1;
            if state.started >= state.no_polling_until {
                drop(state);
                workers.poll_briefly();
            }
            return;
        }
        workers.bench.wait_while(&mut state, |state| state.lookout != Lookout::Nobody && !state.ended);
        state.lookout = Lookout::Awake;
        while !state.ended && state.lookout != Lookout::Called {
            let started = state.started;
            workers.lookout.wait_for(&mut state, STEP_IN_AFTER);
            match (state.started == started && state.lookout == Lookout::Awake, state.listening) {
                (true, 0) => break,
                (true, _) => {
                    state.lookout = Lookout::Dozing;
                    workers.lookout.wait_while(&mut state, |state| state.lookout == Lookout::Dozing && !state.ended);
                }
                (false, _) => {}
            }
        }
        state.lookout = Lookout::Nobody;
        state.listening += 1;
        workers.bench.notify_one();
    }
}
