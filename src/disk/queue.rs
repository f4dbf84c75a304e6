//! One disk's bounded queue and its workers.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

const WORKERS: usize = 5;
/// How many workers each priority may take. Upkeep never takes them all.
const SHARES: [usize; 3] = [WORKERS, 2, 1];
const MAX_WAITING: usize = 256;
/// How long a slow job counts towards [`Queue::lag`] after it ends.
const LAG_MEMORY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    Application,
    Background,
    /// A repair's reads. One at a time saves seeks, and gets the first stripe written sooner.
    RepairRead,
}

/// Called exactly once, or dropped unrun when the queue is full, cleared or closed.
pub type Job = Box<dyn FnOnce() + Send>;

pub struct Queue {
    /// `None` runs each job at once on the caller's thread.
    shared: Option<Arc<Shared>>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    wake: Condvar,
}

#[derive(Default)]
struct State {
    /// By priority.
    lanes: [VecDeque<Job>; 3],
    /// Each worker's job: when it began, and its lane.
    running: [Option<(Instant, usize)>; WORKERS],
    workers: usize,
    idle_workers: usize,
    /// The slowest recent job: when it ended, and how long it took.
    slowest: Option<(Instant, Duration)>,
    closed: bool,
}

impl State {
    fn waiting(&self) -> usize {
        self.lanes.iter().map(VecDeque::len).sum()
    }

    fn next(&mut self) -> Option<(Job, usize)> {
        let running = self.running;
        let has_share = |&lane: &usize| running.iter().flatten().filter(|job| job.1 == lane).count() < SHARES[lane];
        (0..SHARES.len()).filter(has_share).find_map(|lane| Some((self.lanes[lane].pop_front()?, lane)))
    }

    fn recent_slowest(&self) -> Duration {
        self.slowest.filter(|job| job.0.elapsed() < LAG_MEMORY).map_or(Duration::ZERO, |job| job.1)
    }
}

impl Queue {
    pub fn new(threaded: bool) -> Queue {
        Queue { shared: threaded.then(Arc::default) }
    }

    pub fn submit(&self, priority: Priority, job: Job) {
        let Some(shared) = &self.shared else {
            return job();
        };
        let mut state = shared.state.lock();
        if state.waiting() >= MAX_WAITING {
            return;
        }
        state.lanes[priority as usize].push_back(job);
        if state.idle_workers < state.waiting() && state.workers < WORKERS {
            let (shared, slot) = (shared.clone(), state.workers);
            let spawned = thread::Builder::new().name("disk".into()).spawn(move || shared.work(slot));
            match spawned {
                Ok(_) => state.workers += 1,
                Err(_) if state.workers == 0 => state.lanes = Default::default(),
                Err(_) => {}
            }
        }
        drop(state);
        shared.wake.notify_one();
    }

    /// How long the oldest running job has run.
    pub fn stalled_for(&self) -> Duration {
        self.inspect(|state| state.running.iter().flatten().map(|job| job.0.elapsed()).max()).unwrap_or_default()
    }

    /// How slow the disk is or has lately been.
    pub fn lag(&self) -> Duration {
        self.stalled_for().max(self.inspect(|state| state.recent_slowest()))
    }

    pub fn is_busy(&self) -> bool {
        self.inspect(|state| state.waiting() > 0 || state.running.iter().any(Option::is_some))
    }

    /// Drops the jobs that have not started.
    pub fn clear(&self) {
        let dropped = self.inspect(|state| std::mem::take(&mut state.lanes));
        drop(dropped);
    }

    fn inspect<T: Default>(&self, look: impl FnOnce(&mut State) -> T) -> T {
        self.shared.as_ref().map(|shared| look(&mut shared.state.lock())).unwrap_or_default()
    }
}

impl Shared {
    fn work(&self, slot: usize) {
        let mut state = self.state.lock();
        while !state.closed {
            let Some((job, lane)) = state.next() else {
                state.idle_workers += 1;
                self.wake.wait(&mut state);
                state.idle_workers -= 1;
                continue;
            };
            let started = Instant::now();
            state.running[slot] = Some((started, lane));
            MutexGuard::unlocked(&mut state, job);
            state.running[slot] = None;
            let took = started.elapsed();
            if took > state.recent_slowest() {
                state.slowest = Some((started + took, took));
            }
        }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.clear();
        self.inspect(|state| state.closed = true);
        if let Some(shared) = &self.shared {
            shared.wake.notify_all();
        }
    }
}
