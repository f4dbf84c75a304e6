//! Running long work at the pace that the user and the applications allow.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::{Absences, Control, Jobs};
use crate::disk::Host;
use crate::fs::Fs;
use crate::stripe::StripeId;

const NAP: Duration = Duration::from_millis(20);
/// Reads and writes a second above which applications count as busy.
const BUSY_CALLS_PER_SECOND: f64 = 32.0;
const ACTIVITY_WINDOW: Duration = Duration::from_millis(250);
/// Applications stay busy this long, since upkeep itself may be what holds them up.
const BUSY_MEMORY: Duration = Duration::from_secs(1);
const IDLE_AFTER: Duration = Duration::from_secs(5);
/// Beside busy applications, upkeep rests this many times as long as it works.
const REST_FACTOR: u32 = 4;
const LONGEST_REST: Duration = Duration::from_secs(10);

/// How one kind of work is run.
#[derive(Clone, Copy)]
pub struct Batching {
    /// Threads, when applications are not busy.
    pub threads: usize,
    /// It stops after this, so that progress is stored and more urgent work is looked for.
    pub longest: Duration,
}

impl Batching {
    pub const fn of(threads: usize) -> Batching {
        Batching { threads, longest: Duration::from_secs(5) }
    }
}

#[derive(Default)]
struct Pace {
    /// The rate limit, and when it next allows a start.
    limited: Option<(u64, Duration)>,
    resting_until: Duration,
    busy_until: Duration,
    last_call: Duration,
    /// When the applications' calls were last counted, and the count.
    counted: (Duration, u64),
    /// A batch has ended without a turn since this was last asked.
    was_held_back: bool,
}

fn time_for(bytes: u64, bytes_per_second: u64) -> Duration {
    Duration::from_secs_f64(bytes as f64 / bytes_per_second.max(1) as f64)
}

/// One walk over all stripes.
#[derive(Default)]
pub struct Pass {
    pub next: StripeId,
    pub progressed: bool,
    /// After a walk that achieved nothing, the next one waits.
    pub resting_until: Duration,
}

/// Runs batches of long work, yielding to applications, the rate limit and `pause`.
#[derive(new)]
pub struct Throttle {
    host: Arc<dyn Host>,
    fs: Arc<Fs>,
    control: Arc<Control>,
    jobs: Arc<Jobs>,
    absences: Arc<Absences>,
    #[new(default)]
    pace: Mutex<Pace>,
}

impl Throttle {
    pub fn applications_are_busy(&self) -> bool {
        let (now, calls) = (self.host.uptime(), self.fs.activity());
        let mut pace = self.pace.lock();
        let window = now.saturating_sub(pace.counted.0);
        if window >= ACTIVITY_WINDOW {
            if calls.saturating_sub(pace.counted.1) as f64 > BUSY_CALLS_PER_SECOND * window.as_secs_f64() {
                pace.busy_until = now + BUSY_MEMORY;
            }
            if calls != pace.counted.1 {
                pace.last_call = now;
            }
            pace.counted = (now, calls);
        }
        now < pace.busy_until
    }

    /// No application has read or written for some seconds.
    pub fn is_idle(&self) -> bool {
        !self.applications_are_busy() && self.host.uptime() >= self.pace.lock().last_call + IDLE_AFTER
    }

    /// Whether work may have to wait for its turn.
    pub fn is_holding_back(&self) -> bool {
        self.limit().is_some() || self.applications_are_busy()
    }

    pub fn is_paused(&self) -> bool {
        self.jobs.record().paused || self.control.is_stopping()
    }

    /// The uptime from which the work done so far lets the next item start.
    pub fn next_start(&self) -> Duration {
        let (busy, limit) = (self.applications_are_busy(), self.limit());
        let pace = self.pace.lock();
        let by_limit = pace.limited.filter(|limited| Some(limited.0) == limit).map(|limited| limited.1);
        by_limit.into_iter().chain(busy.then_some(pace.resting_until)).fold(self.host.uptime(), Duration::max)
    }

    /// In bytes a second.
    pub fn limit(&self) -> Option<u64> {
        self.jobs.record().limit_bytes_per_second
    }

    /// Whether a batch has waited in vain for its turn since the last call.
    pub fn take_held_back(&self) -> bool {
        std::mem::take(&mut self.pace.lock().was_held_back)
    }

    /// Runs `job` on the items in order, until the batch ends or the disks change. Returns how many were run; none is
    /// left half done.
    ///
    /// Each item comes with an estimate of its bytes, which holds back the others while it runs. The rate limit is then
    /// charged with the bytes that `job` returns.
    pub fn run_batch<T: Sync>(&self, batching: Batching, items: &[(T, u64)], job: impl Fn(&T) -> u64 + Sync) -> usize {
        let threaded = self.host.threaded();
        let (end, disk_states) = (self.host.uptime() + batching.longest, self.absences.disk_states());
        let taken = Mutex::new(0);
        let worker = |first: bool| {
            while self.host.uptime() < end && !self.is_paused() && self.absences.disk_states() == disk_states {
                let busy = self.applications_are_busy();
                let mut taken = taken.lock();
                let Some((item, bytes)) = items.get(*taken) else {
                    return;
                };
                let may_start = (first || !busy) && self.take_turn(*bytes, busy);
                *taken += usize::from(may_start);
                drop(taken);
                let started = self.host.uptime();
                if may_start {
                    self.correct_charge(*bytes, job(item));
                    let rest = ((self.host.uptime() - started) * REST_FACTOR).min(LONGEST_REST);
                    self.pace.lock().resting_until = self.host.uptime() + rest;
                } else if threaded {
                    thread::sleep(NAP);
                } else {
                    return;
                }
            }
        };
        thread::scope(|scope| {
            for _ in (1..batching.threads.min(items.len())).filter(|_| threaded) {
                // If no thread can be had, the others do its share.
                let _ = thread::Builder::new().name("upkeep".into()).spawn_scoped(scope, || worker(false));
            }
            worker(true);
        });
        let count = taken.into_inner();
        self.pace.lock().was_held_back |= count == 0 && !items.is_empty() && self.host.uptime() >= end;
        count
    }

    fn correct_charge(&self, estimate: u64, bytes: u64) {
        if let Some((limit, allowed)) = &mut self.pace.lock().limited {
            *allowed = (*allowed + time_for(bytes, *limit)).saturating_sub(time_for(estimate, *limit));
        }
    }

    fn take_turn(&self, bytes: u64, busy: bool) -> bool {
        let (now, limit) = (self.host.uptime(), self.limit());
        let mut pace = self.pace.lock();
        let allowed = pace.limited.filter(|limited| Some(limited.0) == limit).map_or(now, |limited| limited.1);
        if now < allowed || busy && now < pace.resting_until {
            return false;
        }
        // Time lost to a nap is made up for, but an idle spell is not saved up.
        let from = allowed.max(now.saturating_sub(2 * NAP));
        pace.limited = limit.map(|limit| (limit, from + time_for(bytes, limit)));
        true
    }
}
