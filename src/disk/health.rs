//! One disk of an open pool: its files, if it is here, and how it is doing.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::examine::Examined;
use super::flaws::CountedFrames;
use super::label::{ErrorCounts, PagePointer, Size};
use super::queue::{Queue, Ticket};
use super::sectors::Sectors;
use super::{Blame, DiskFiles, DiskId, Domains, Fault, Host, Misses, PoolId, Priority, Smart};
use crate::text::show;

/// A disk whose oldest job is older than this is read only when nothing else will do.
const STALLED_AFTER: Duration = Duration::from_millis(800);

/// The shortest time without I/O after which a drive can be set to stop spinning.
const SHORTEST_STANDBY_TIMER: Duration = Duration::from_secs(5);

/// How long a shortage that a call met is still reported.
const SHORTAGE_MEMORY: Duration = Duration::from_secs(10);
/// How long a disk that could not be given a copy of the metadata is passed over.
const UNFIT_FOR: Duration = Duration::from_secs(60);

const OFFLINE: &str = "it was taken offline";

const UNLISTED: DiskId = DiskId(u16::MAX);

/// Whether a disk takes reads and writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Health {
    Online,
    /// It is stuck in a read, as on a bad sector. Writes go round it until those it had have ended.
    Stuck,
    /// A write failed. It is still read, as a last resort.
    Failing,
    /// It stopped answering, and stays out until every job that it was given has ended.
    Hung,
    #[default]
    Missing,
}

/// One disk of an open pool, present or not: its queue, its health, its counts.
pub struct Disk {
    pub id: DiskId,
    pub(super) host: Arc<dyn Host>,
    pub(super) queue: Queue,
    pub(super) sectors: Arc<Sectors>,
    state: Mutex<State>,
    /// It was away or refused a write, so it may lack shards until a survey says otherwise.
    pub behind: AtomicBool,
    /// Of shards that are being rebuilt or moved onto it, and that no record has there yet.
    pub draft_bytes: AtomicU64,
    /// A read failed: the next probe should test the device itself.
    pub doubted: AtomicBool,
    pub errors: Mutex<ErrorCounts>,
    pub size: Mutex<Size>,
    /// It has rejoined, and its free space says little until it has been surveyed or proved full.
    pub returning: AtomicBool,
    /// Of the shards that it lacks, and that a rebuild is about to write to it.
    pub owed_bytes: AtomicU64,
    pub repair_read_bytes: AtomicU64,
    pub repair_written_bytes: AtomicU64,
}

#[derive(Default)]
struct State {
    health: Health,
    files: Option<Arc<DiskFiles>>,
    reason: String,
    device: Option<String>,
    domains: Domains,
    attachments: u64,
    /// The last job that it was given before it got stuck.
    stuck_at: Ticket,
    /// The root of the tree that it held whole when it came.
    kept_root: Option<PagePointer>,
    unfit_until: Duration,
    error: Option<String>,
    /// The user has asked that it be left alone.
    is_offline: bool,
    /// With the reason if it is [`Smart::Unknown`].
    smart: Option<(Smart, Option<String>)>,
    counted: CountedFrames,
    /// With the time at which it was met.
    shortage: Option<(Fault, Duration)>,
}

impl Disk {
    pub fn new(id: DiskId, host: &Arc<dyn Host>) -> Arc<Disk> {
        let reason = "it has not been found".to_owned();
        Arc::new(Disk {
            id,
            host: host.clone(),
            queue: Queue::new(host.threaded()),
            sectors: Sectors::new(host.clone()),
            state: Mutex::new(State { reason, ..State::default() }),
            behind: AtomicBool::new(false),
            draft_bytes: AtomicU64::new(0),
            doubted: AtomicBool::new(false),
            errors: Mutex::default(),
            size: Mutex::default(),
            returning: AtomicBool::new(false),
            owed_bytes: AtomicU64::new(0),
            repair_read_bytes: AtomicU64::new(0),
            repair_written_bytes: AtomicU64::new(0),
        })
    }

    /// One that is in no pool, so that its workers can look at a path that might hang.
    pub fn unlisted(host: &Arc<dyn Host>) -> Arc<Disk> {
        Disk::new(UNLISTED, host)
    }

    pub fn health(&self) -> Health {
        self.state.lock().health
    }

    pub fn is_online(&self) -> bool {
        self.health() == Health::Online
    }

    pub fn is_behind(&self) -> bool {
        self.behind.load(Relaxed)
    }

    /// Why it is not online.
    pub fn reason(&self) -> Option<String> {
        let state = self.state.lock();
        (state.health != Health::Online).then(|| if state.is_offline { OFFLINE } else { &state.reason }.to_owned())
    }

    pub fn files(&self) -> Option<Arc<DiskFiles>> {
        let state = self.state.lock();
        state.files.clone().filter(|_| state.health != Health::Hung)
    }

    /// What it was last seen on, which is what its owner must look for once it has failed.
    pub fn device(&self) -> Option<String> {
        self.state.lock().device.clone()
    }

    /// The failure domains that it was last seen in since the mount.
    pub fn domains(&self) -> Domains {
        self.state.lock().domains.clone()
    }

    pub fn note_domains(&self, domains: Domains) {
        self.state.lock().domains = domains;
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
        self.id != UNLISTED && matches!(self.health(), Health::Hung | Health::Missing) && self.is_stalled()
    }

    /// Whether its recent reads were far slower than those of the other disks.
    pub fn is_lagging(&self) -> bool {
        self.sectors.pace.is_lagging()
    }

    /// Whether it lags and is due for a trial read, which the caller must then make.
    pub fn take_trial(&self) -> bool {
        self.is_lagging() && !self.is_stalled() && self.sectors.pace.take_trial(self.host.uptime())
    }

    /// Runs a read for which nobody waits, only so that it is timed.
    pub fn start_trial(&self, read: impl FnOnce(&DiskFiles) + Send + 'static) {
        if let Some(files) = self.files() {
            self.queue.submit(Priority::Background, Box::new(move || read(&files)));
        }
    }

    /// Has it judged by its next reads alone.
    pub fn forget_pace(&self) {
        self.sectors.pace.restart(self.host.uptime());
    }

    /// Whether it had been idle for long enough to fall asleep when it got the job that it is now late with.
    pub(super) fn may_be_waking(&self) -> bool {
        self.host.uptime() >= self.sectors.pace.last_answer() + SHORTEST_STANDBY_TIMER + self.queue.stalled_for()
    }

    /// Whether a read would do better to go elsewhere.
    pub fn is_shunned(&self) -> bool {
        !self.is_online() || self.is_stalled() || self.is_lagging()
    }

    pub fn is_busy(&self) -> bool {
        self.queue.is_busy()
    }

    /// Whether it was stuck, and no write from before can land any more.
    pub fn is_unstuck(&self) -> bool {
        let state = self.state.lock();
        state.health == Health::Stuck && self.queue.is_past(state.stuck_at)
    }

    pub fn attach(&self, pool: PoolId, found: &Examined) {
        let files = found.files(pool, self);
        let label = found.pool_disk().filter(|disk| disk.has_metadata).and_then(|disk| disk.label.as_ref());
        self.owed_bytes.store(0, Relaxed);
        self.forget_pace();
        let mut state = self.state.lock();
        if state.is_offline {
            return;
        }
        state.health = Health::Online;
        state.attachments += 1;
        state.device = Some(files.site().source.clone());
        state.domains = files.site().domains.clone();
        state.kept_root = label.filter(|l| l.roster.keepers.contains(&self.id)).and_then(|l| l.roster.checkpoint.root);
        state.unfit_until = Duration::ZERO;
        let old = state.files.replace(files);
        drop(state);
        drop(old);
    }

    /// Lets go of the directory, so that its filesystem can be unmounted.
    pub fn detach(&self, reason: String) {
        let mut state = self.state.lock();
        state.health = Health::Missing;
        state.reason = reason;
        let old = state.files.take();
        drop(state);
        drop(old);
        self.queue.clear();
        self.behind.store(true, Relaxed);
    }

    /// Lets go of the directory, and takes none until [`Disk::allow_back`].
    pub fn take_offline(&self) {
        self.state.lock().is_offline = true;
        self.detach(OFFLINE.to_owned());
    }

    pub fn allow_back(&self) {
        self.state.lock().is_offline = false;
    }

    pub fn is_offline(&self) -> bool {
        self.state.lock().is_offline
    }

    /// The verdict, and why there is none if it is [`Smart::Unknown`].
    pub fn smart(&self) -> Option<(Smart, Option<String>)> {
        self.state.lock().smart.clone()
    }

    pub fn note_smart(&self, verdict: Smart, reason: Option<String>) {
        let smart = &mut self.state.lock().smart;
        // A failing drive that stops answering has not got better.
        if verdict != Smart::Unknown || !matches!(smart, Some((Smart::Failing, _))) {
            *smart = Some((verdict, reason));
        }
    }

    /// Another drive has taken its place, and is not to blame for the last one.
    pub fn forget_past(&self) {
        *self.errors.lock() = ErrorCounts::default();
        let mut state = self.state.lock();
        (state.smart, state.counted) = Default::default();
    }

    /// Frees the directory for the next process, even if a worker is stuck in it.
    pub(super) fn release(&self) {
        let files = self.state.lock().files.clone();
        self.detach("the pool is closed".to_owned());
        if let Some(files) = files {
            files.dir().unlock();
        }
    }

    pub(super) fn give_up(&self) {
        if self.worsen(Health::Hung, "it does not answer".to_owned()) {
            self.queue.clear();
        }
    }

    pub(super) fn go_round(&self) {
        if self.worsen(Health::Stuck, "a read is taking long, as on a bad sector; writes go round it".to_owned()) {
            self.state.lock().stuck_at = self.queue.last_ticket();
        }
    }

    /// Takes the disk out of writing, if it is to blame.
    pub fn note_write_error(&self, error: &io::Error) {
        match Blame::of(error) {
            Blame::Disk => self.fail(error),
            Blame::File => {
                self.errors.lock().write += 1;
                self.keep_error("a write", error);
            }
            Blame::Process(_) => self.note_shortage(error),
            Blame::Full => {
                self.behind.store(true, Relaxed);
                self.returning.store(false, Relaxed);
                self.files().inspect(|files| files.gauge.note_full());
            }
        }
    }

    pub fn note_shortage(&self, error: &io::Error) {
        if let Some(fault) = Blame::shortage(error) {
            let now = self.host.uptime();
            self.state.lock().shortage = Some((fault, now));
        }
    }

    /// What this process has lately lacked when it used the disk.
    pub fn shortage(&self) -> Option<Fault> {
        let (fault, when) = self.state.lock().shortage?;
        (self.host.uptime() < when + SHORTAGE_MEMORY).then_some(fault)
    }

    /// Whether its copy of the tree with this root is whole, though it is no keeper.
    pub fn has_kept(&self, root: Option<PagePointer>) -> bool {
        root.is_some() && self.state.lock().kept_root == root
    }

    pub fn forget_kept_tree(&self) {
        self.state.lock().kept_root = None;
    }

    /// Has other disks asked to keep the metadata, for a while.
    pub fn note_unfit_to_keep(&self) {
        let until = self.host.uptime() + UNFIT_FOR;
        let mut state = self.state.lock();
        (state.unfit_until, state.kept_root) = (until, None);
    }

    pub fn is_fit_to_keep(&self) -> bool {
        let until = self.state.lock().unfit_until;
        self.host.uptime() >= until
    }

    /// Lets reads into a file's bad sectors again.
    pub fn forget_bad_sectors(&self, file: &str) {
        self.sectors.forget(file);
    }

    /// The files in which reads have failed slowly since the last call. Each counts as an error.
    pub fn take_slow_failures(&self) -> Vec<Arc<str>> {
        let files = self.sectors.take_failures();
        files.iter().for_each(|_| self.count_read_error());
        files
    }

    pub fn fail(&self, error: &io::Error) {
        if self.worsen(Health::Failing, format!("a write failed: {error}")) {
            self.errors.lock().write += 1;
        }
    }

    pub fn note_read_error(&self, error: &io::Error) {
        match Blame::of(error) {
            Blame::Process(_) => self.note_shortage(error),
            _ if matches!(error.kind(), io::ErrorKind::TimedOut | io::ErrorKind::NotConnected) => {}
            _ => {
                self.count_read_error();
                self.keep_error("a read", error);
            }
        }
    }

    fn keep_error(&self, call: &str, error: &io::Error) {
        if let Some(files) = self.files() {
            self.state.lock().error = Some(format!("{call} failed on disk {}: {error}", show(&files.site().path)));
        }
    }

    /// The latest error that did not change its health, if there is a new one.
    pub fn take_error(&self) -> Option<String> {
        self.state.lock().error.take()
    }

    pub fn note_misses(&self, misses: &Misses) {
        if misses.errors > 0 {
            self.count_read_error();
        }
    }

    fn count_read_error(&self) {
        self.errors.lock().read += 1;
        self.doubted.store(true, Relaxed);
    }

    /// Counts the bad frames that one read met in its shard of a stripe, unless they have been counted.
    pub fn note_bad_frames(&self, stripe: u64, frames: impl Iterator<Item = u32>, misses: &Misses) {
        let new = self.state.lock().counted.note(stripe, frames);
        match misses.any() {
            true if new > 0 => self.note_misses(misses),
            true => _ = self.doubted.fetch_or(misses.errors > 0, Relaxed),
            false => self.errors.lock().checksum += new as u64,
        }
    }

    /// The shard is whole again, so a bad frame in it would be a new error.
    pub fn forget_bad_frames(&self, stripe: u64) {
        self.state.lock().counted.forget(stripe);
    }

    fn worsen(&self, to: Health, reason: String) -> bool {
        let mut state = self.state.lock();
        let worse = state.health == Health::Online
            || to == Health::Hung && matches!(state.health, Health::Stuck | Health::Failing);
        if worse {
            (state.health, state.reason) = (to, reason);
            self.behind.store(true, Relaxed);
        }
        worse
    }
}
