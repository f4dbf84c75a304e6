//! One member's place in the running pool: the disk now in it, if any, and how it is doing.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::label::ErrorCounts;
use super::queue::Queue;
use super::{DiskId, Home, Host};

/// A disk whose oldest job is older than this is read only when nothing else will do.
const STALLED_AFTER: Duration = Duration::from_millis(800);

const SCOUT: DiskId = DiskId(u16::MAX);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Online,
    /// A write failed. It is still read, as a last resort.
    Failing,
    /// It stopped answering, and stays out until every job that it was given has ended.
    Hung,
    Missing,
}

pub struct Drive {
    pub id: DiskId,
    pub(super) queue: Queue,
    state: Mutex<State>,
    /// It was away or refused a write, so it may lack shards until a survey says otherwise.
    pub behind: AtomicBool,
    /// A read failed: the next probe should test the device itself.
    pub doubted: AtomicBool,
    pub errors: Mutex<ErrorCounts>,
    pub repair_read_bytes: AtomicU64,
    pub repair_written_bytes: AtomicU64,
}

struct State {
    health: Health,
    home: Option<Arc<Home>>,
    reason: String,
    device: Option<String>,
    attachments: u64,
}

impl Drive {
    pub fn new(id: DiskId, threaded: bool) -> Arc<Drive> {
        let reason = "it has not been found".to_owned();
        Arc::new(Drive {
            id,
            queue: Queue::new(threaded),
            state: Mutex::new(State { health: Health::Missing, home: None, reason, device: None, attachments: 0 }),
            behind: AtomicBool::new(false),
            doubted: AtomicBool::new(false),
            errors: Mutex::default(),
            repair_read_bytes: AtomicU64::new(0),
            repair_written_bytes: AtomicU64::new(0),
        })
    }

    /// A drive of no member, whose workers look at a path that might hang.
    pub fn scout(host: &dyn Host) -> Arc<Drive> {
        Drive::new(SCOUT, host.threaded())
    }

    pub fn health(&self) -> Health {
        self.state.lock().health
    }

    pub fn is_online(&self) -> bool {
        self.health() == Health::Online
    }

    /// Why it is not online.
    pub fn reason(&self) -> Option<String> {
        let state = self.state.lock();
        (state.health != Health::Online).then(|| state.reason.clone())
    }

    pub fn home(&self) -> Option<Arc<Home>> {
        let state = self.state.lock();
        state.home.clone().filter(|_| state.health != Health::Hung)
    }

    /// What it was last seen on, which is what its owner must look for once it has failed.
    pub fn device(&self) -> Option<String> {
        self.state.lock().device.clone()
    }

    /// Changes whenever a disk is put in this place, even the same one again.
    pub fn attachment(&self) -> u64 {
        self.state.lock().attachments
    }

    pub fn is_stalled(&self) -> bool {
        self.queue.stalled_for() > STALLED_AFTER
    }

    /// A job is stuck, and the disk is out of the pool: because of that, or for another reason.
    pub(super) fn is_past_waiting_for(&self) -> bool {
        self.id != SCOUT && matches!(self.health(), Health::Hung | Health::Missing) && self.is_stalled()
    }

    /// Whether a read would do better to go elsewhere.
    pub fn is_shunned(&self) -> bool {
        !self.is_online() || self.is_stalled()
    }

    pub fn is_busy(&self) -> bool {
        self.queue.is_busy()
    }

    pub fn attach(&self, home: Arc<Home>) {
        let mut state = self.state.lock();
        state.health = Health::Online;
        state.attachments += 1;
        state.device = Some(home.site().source.clone());
        let old = state.home.replace(home);
        drop(state);
        drop(old);
    }

    /// Lets go of the directory, so that its filesystem can be unmounted.
    pub fn detach(&self, reason: String) {
        let mut state = self.state.lock();
        state.health = Health::Missing;
        state.reason = reason;
        let old = state.home.take();
        drop(state);
        drop(old);
        self.queue.clear();
        self.behind.store(true, Relaxed);
    }

    /// Frees the directory for the next process, even if a worker is stuck in it.
    pub(super) fn release(&self) {
        let home = self.state.lock().home.clone();
        self.detach("the pool is closed".to_owned());
        if let Some(home) = home {
            home.disk().unlock();
        }
    }

    pub(super) fn give_up(&self) {
        if self.worsen(Health::Hung, "it does not answer".to_owned()) {
            self.queue.clear();
        }
    }

    /// Takes the disk out of writing, unless it is merely full.
    pub fn note_write_error(&self, error: &io::Error) {
        if !is_full(error) {
            return self.fail(error);
        }
        self.behind.store(true, Relaxed);
        if let Some(home) = self.home() {
            home.note_full();
        }
    }

    pub(super) fn fail(&self, error: &io::Error) {
        if self.worsen(Health::Failing, format!("a write failed: {error}")) {
            self.errors.lock().write += 1;
        }
    }

    pub fn note_read_error(&self) {
        self.errors.lock().read += 1;
        self.doubted.store(true, Relaxed);
    }

    pub fn note_checksum_errors(&self, count: usize) {
        self.errors.lock().checksum += count as u64;
    }

    fn worsen(&self, to: Health, reason: String) -> bool {
        let mut state = self.state.lock();
        let worse = state.health == Health::Online || (state.health, to) == (Health::Failing, Health::Hung);
        if worse {
            (state.health, state.reason) = (to, reason);
            self.behind.store(true, Relaxed);
        }
        worse
    }
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
