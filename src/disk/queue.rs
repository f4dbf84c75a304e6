//! One disk's bounded queue and its workers.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::clock;

const WORKERS: usize = 6;
/// How many workers each priority may take. The lower ones never take them all.
const SHARES: [usize; 5] = [WORKERS, 1, 2, 1, 1];
const MAX_WAITING: usize = 256;
/// How long a slow job counts towards [`Queue::lag`] after it ends.
const LAG_MEMORY: Duration = Duration::from_secs(60);

/// Whose job goes first on a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    Application,
    /// With its turn. These run one at a time and by their turns, which is mostly the order on the disk.
    ReadAhead(u64),
    Background,
    /// The reads of repairs and scrubs. One at a time saves seeks, and gets the first stripe written sooner.
    RepairRead,
    /// One at a time too, but beside the reads, since a disk behind a link can do both at once.
    RepairWrite,
}

impl Priority {
    fn lane_and_turn(self) -> (usize, u64) {
        match self {
            Priority::Application => (0, 0),
            Priority::ReadAhead(turn) => (1, turn),
            Priority::Background => (2, 0),
            Priority::RepairRead => (3, 0),
            Priority::RepairWrite => (4, 0),
        }
    }
}

/// Called exactly once, or dropped unrun when the queue is full, cleared or closed.
pub type Job = Box<dyn FnOnce() + Send>;

/// A job's place in the order of submission.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

thread_local! {
    /// On a worker, its queue and slot.
    static WORKER: OnceCell<(Arc<Shared>, usize)> = const { OnceCell::new() };
}

/// Tells, from within a long job, that the disk has answered.
pub fn note_progress() {
    WORKER.with(|worker| worker.get().into_iter().for_each(|(shared, slot)| shared.state.lock().lap(*slot)));
}

/// One disk's waiting jobs, and the threads that run them.
pub struct Queue {
    /// `None` runs each job at once on the caller's thread.
    shared: Option<Arc<Shared>>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    wake: Condvar,
}

#[derive(Clone, Copy)]
struct Running {
    ticket: Ticket,
    lane: usize,
    /// When it began, or last made progress.
    since: Duration,
}

#[derive(Default)]
struct State {
    /// By priority, and in each by turn.
    lanes: [VecDeque<(Ticket, Job, u64)>; SHARES.len()],
    running: [Option<Running>; WORKERS],
    last_ticket: Ticket,
    workers: usize,
    idle_workers: usize,
    /// The slowest recent job: when it ended, and how long it took.
    slowest: Option<(Duration, Duration)>,
    closed: bool,
}

impl State {
    fn waiting(&self) -> usize {
        self.lanes.iter().map(VecDeque::len).sum()
    }

    fn next(&mut self) -> Option<((Ticket, Job, u64), usize)> {
        let running = self.running;
        let has_share = |&lane: &usize| running.iter().flatten().filter(|job| job.lane == lane).count() < SHARES[lane];
        (0..SHARES.len()).filter(has_share).find_map(|lane| Some((self.lanes[lane].pop_front()?, lane)))
    }

    fn recent_slowest(&self) -> Duration {
        self.slowest.filter(|job| clock::now() < job.0 + LAG_MEMORY).map_or(Duration::ZERO, |job| job.1)
    }

    /// Counts the time since a worker's job last made progress.
    fn lap(&mut self, slot: usize) {
        let Some(job) = &mut self.running[slot] else { return };
        let now = clock::now();
        let took = now - std::mem::replace(&mut job.since, now);
        if took > self.recent_slowest() {
            self.slowest = Some((now, took));
        }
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
        state.last_ticket.0 += 1;
        let (ticket, (lane, turn)) = (state.last_ticket, priority.lane_and_turn());
        let place = state.lanes[lane].partition_point(|waiting| waiting.2 <= turn);
        state.lanes[lane].insert(place, (ticket, job, turn));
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

    /// The longest that a running job has gone without progress.
    pub fn stalled_for(&self) -> Duration {
        self.inspect(|state| state.running.iter().flatten().map(|job| clock::now() - job.since).max())
            .unwrap_or_default()
    }

    /// How slow the disk is or has lately been.
    pub fn lag(&self) -> Duration {
        self.stalled_for().max(self.inspect(|state| state.recent_slowest()))
    }

    pub fn is_busy(&self) -> bool {
        self.inspect(|state| state.waiting() > 0 || state.running.iter().any(Option::is_some))
    }

    pub fn last_ticket(&self) -> Ticket {
        self.inspect(|state| state.last_ticket)
    }

    /// Whether every job up to that one has ended or was dropped.
    pub fn is_past(&self, ticket: Ticket) -> bool {
        !self.inspect(|state| {
            let waiting = state.lanes.iter().flatten().map(|waiting| waiting.0);
            waiting.chain(state.running.iter().flatten().map(|job| job.ticket)).any(|other| other <= ticket)
        })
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
    fn work(self: Arc<Self>, slot: usize) {
        WORKER.with(|worker| drop(worker.set((self.clone(), slot))));
        let mut state = self.state.lock();
        while !state.closed {
            let Some(((ticket, job, _), lane)) = state.next() else {
                state.idle_workers += 1;
                self.wake.wait(&mut state);
                state.idle_workers -= 1;
                continue;
            };
            state.running[slot] = Some(Running { ticket, lane, since: clock::now() });
            MutexGuard::unlocked(&mut state, job);
            state.lap(slot);
            state.running[slot] = None;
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
