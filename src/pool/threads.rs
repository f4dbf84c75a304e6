//! The threads of a mounted pool. Each repeats one step until the pool closes.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;

use super::PoolError;
use super::events::Announcer;
use super::history::History;
use crate::disk::buffer;
use crate::fs::ReadAhead;
use crate::stripe::{Signal, Store};
use crate::upkeep::{Control, Upkeep, Work};

const TICK: Duration = Duration::from_secs(1);
/// With the time that a commit takes, this keeps the promise of five seconds.
const COMMIT_EVERY: Duration = Duration::from_secs(2);
/// One stripe is encoded while another is written.
const SEALERS: usize = 2;
/// Each waits for one disk most of the time, and a disk should have its next request ready.
const PREFETCHERS: usize = 24;

/// What one thread does: a step that says whether there may be more to do at once, and when to repeat it otherwise.
struct Routine {
    name: &'static str,
    step: Box<dyn Fn() -> bool + Send + Sync>,
    signal: Arc<Signal>,
    pause: Duration,
}

/// Starts and stops the routines.
pub struct Threads {
    control: Arc<Control>,
    routines: Vec<Arc<Routine>>,
    running: Mutex<Vec<JoinHandle<()>>>,
}

/// A step with its own handles on the named parts.
macro_rules! step {
    ($($part:ident),* => $body:expr) => {{
        $(let $part = $part.clone();)*
        Box::new(move || $body)
    }};
}

impl Threads {
    pub fn new(
        store: &Store,
        ahead: &Arc<ReadAhead>,
        upkeep: &Upkeep,
        announcer: &Arc<Announcer>,
        history: &Arc<History>,
    ) -> Threads {
        let (Store { sealer, committer, prefetcher, .. }, Upkeep { control, log, chores, snapshots, scheduler, .. }) =
            (store, upkeep);
        let monitor = step!(announcer, ahead => {
            announcer.watch();
            ahead.tick();
            buffer::release_unused();
            false
        });
        let commit = step!(committer, control, log => {
            let was_dirty = committer.is_dirty();
            if log.check(Work::Commit, committer.commit()).is_some() && was_dirty {
                control.wake_chores();
            }
            false
        });
        let tend_history = step!(history, log => {
            if let Err(fault) = history.tend() {
                log.item_failed(Work::History, fault.into());
            }
            false
        });
        let work = step!(scheduler, announcer => scheduler.step().then(|| announcer.announce_changes()).is_some());
        let seal = step!(sealer, log => log.check(Work::Seal, sealer.seal_next()) == Some(true));
        let prefetch = step!(prefetcher => prefetcher.fetch_next());

        let mut routines = Vec::new();
        let mut add = |name, copies, signal: &Arc<Signal>, pause, step| {
            let routine = Arc::new(Routine { name, step, signal: signal.clone(), pause });
            routines.extend(std::iter::repeat_n(routine, copies));
        };
        add("monitor", 1, &control.stopped, TICK, monitor);
        add("commit", 1, &control.stopped, COMMIT_EVERY, commit);
        add("history", 1, &control.stopped, TICK, tend_history);
        add("chores", 1, &control.chores, TICK, step!(chores => chores.step()));
        add("snapshots", 1, &control.stopped, TICK, step!(snapshots => snapshots.step()));
        add("upkeep", 1, &control.work, TICK, work);
        add("seal", SEALERS, sealer.signal(), TICK, seal);
        add("prefetch", store.limits.threads(PREFETCHERS), prefetcher.signal(), Duration::from_secs(3600), prefetch);
        Threads { control: control.clone(), routines, running: Mutex::default() }
    }

    pub fn start(&self) -> Result<(), PoolError> {
        for routine in self.routines.iter().cloned() {
            let (control, builder) = (self.control.clone(), thread::Builder::new().name(routine.name.into()));
            let repeat = move || {
                loop {
                    let waiter = routine.signal.listen();
                    if control.is_stopping() {
                        return;
                    } else if !(routine.step)() {
                        waiter.wait(routine.pause);
                    }
                }
            };
            self.running.lock().push(builder.spawn(repeat).map_err(PoolError::NoThread)?);
        }
        Ok(())
    }

    /// Returns whether any was running.
    pub fn stop(&self) -> bool {
        self.control.set_stopping(true);
        self.routines.iter().for_each(|routine| routine.signal.notify());
        let threads = std::mem::take(&mut *self.running.lock());
        // A panic has been reported by its hook already.
        threads.into_iter().map(JoinHandle::join).count() > 0
    }
}
