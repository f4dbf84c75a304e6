//! All the drives of an open pool, and waiting for them without trusting any one to answer.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::label::{Member, Roster};
use super::rounds::Rounds;
use super::{Access, Batch, DiskId, Drive, Fault, Home, Host, PoolId, Priority};

/// A disk that alone keeps a job this long is taken out.
const LEAST_PATIENCE: Duration = Duration::from_secs(15);
/// Even when all are slow, waiting ends here.
const MOST_PATIENCE: Duration = Duration::from_secs(120);
const JUDGE_EVERY: Duration = Duration::from_millis(250);

pub struct Fleet {
    pub host: Arc<dyn Host>,
    pub pool: PoolId,
    read_only: AtomicBool,
    force: bool,
    drives: RwLock<BTreeMap<DiskId, Arc<Drive>>>,
    /// Held only briefly, never across I/O.
    pub(super) roster: Mutex<Edited>,
    pub(super) rounds: Mutex<Rounds>,
    pub(super) relabel_wanted: AtomicBool,
}

pub(super) struct Edited {
    pub roster: Roster,
    /// Counts edits, so that a round knows whether it wrote the latest.
    pub edits: u64,
}

impl Fleet {
    /// Every member starts out missing.
    pub fn new(host: Arc<dyn Host>, pool: PoolId, mut roster: Roster, access: Access, force: bool) -> Fleet {
        roster.stamp.life = host.random();
        let drives = roster.members.iter().map(|member| {
            let drive = Drive::new(member.id, host.threaded());
            drive.behind.store(member.behind, Relaxed);
            *drive.errors.lock() = member.errors;
            (member.id, drive)
        });
        Fleet {
            drives: RwLock::new(drives.collect()),
            roster: Mutex::new(Edited { roster, edits: 1 }),
            rounds: Mutex::default(),
            relabel_wanted: AtomicBool::new(false),
            host,
            pool,
            read_only: AtomicBool::new(access == Access::ReadOnly),
            force,
        }
    }

    pub fn access(&self) -> Access {
        if self.read_only.load(Relaxed) { Access::ReadOnly } else { Access::ReadWrite }
    }

    pub fn set_access(&self, access: Access) {
        self.read_only.store(access == Access::ReadOnly, Relaxed);
    }

    pub fn drive(&self, id: DiskId) -> Option<Arc<Drive>> {
        self.drives.read().get(&id).cloned()
    }

    pub fn drives(&self) -> Vec<Arc<Drive>> {
        self.drives.read().values().cloned().collect()
    }

    pub fn online(&self) -> Vec<Arc<Drive>> {
        self.drives.read().values().filter(|drive| drive.is_online()).cloned().collect()
    }

    pub fn is_online(&self, id: DiskId) -> bool {
        self.drives.read().get(&id).is_some_and(|drive| drive.is_online())
    }

    /// In the order in which the user gave them.
    pub fn members(&self) -> Vec<(Member, Arc<Drive>)> {
        let members = self.roster(|roster| roster.members.clone());
        members.into_iter().filter_map(|m| self.drive(m.id).map(|drive| (m, drive))).collect()
    }

    pub fn keepers(&self) -> Vec<Arc<Drive>> {
        self.roster(|roster| roster.keepers.iter().filter_map(|&id| self.drive(id)).collect())
    }

    pub fn roster<T>(&self, look: impl FnOnce(&Roster) -> T) -> T {
        look(&self.roster.lock().roster)
    }

    /// The change reaches the disks at the next [`Fleet::settle`].
    pub fn edit<T>(&self, change: impl FnOnce(&mut Roster) -> T) -> T {
        let mut edited = self.roster.lock();
        edited.edits += 1;
        change(&mut edited.roster)
    }

    /// Gives a place to a member that the roster is about to list.
    pub fn enlist(&self, id: DiskId, home: Arc<Home>) {
        let drive = Drive::new(id, self.host.threaded());
        drive.attach(home);
        self.drives.write().insert(id, drive);
    }

    /// Forgets a member that the roster no longer lists.
    pub fn discharge(&self, id: DiskId) {
        let drive = self.drives.write().remove(&id);
        drive.inspect(|drive| drive.release());
    }

    pub fn release(&self) {
        self.drives().iter().for_each(|drive| drive.release());
    }

    /// Stops counting on a disk's copy of the metadata. The last copy is never given up.
    pub fn dismiss_keeper(&self, id: DiskId) -> bool {
        self.edit(|roster| {
            roster.keepers.iter().any(|&other| other != id && self.is_online(other)) && roster.keepers.remove(&id)
        })
    }

    /// Whether a change could be made durable now.
    pub fn writable(&self) -> Result<(), Fault> {
        if self.access() == Access::ReadOnly {
            return Err(Fault::ReadOnly);
        }
        let usable = |id| self.is_online(id);
        let enough = self.roster(|roster| self.is_quorum(roster, usable) && roster.keepers.iter().copied().any(usable));
        if enough { Ok(()) } else { Err(Fault::TooFewDisks) }
    }

    /// Half is enough to go on, since opening the pool elsewhere takes more than half.
    pub(super) fn is_quorum(&self, roster: &Roster, has: impl Fn(DiskId) -> bool) -> bool {
        let total = roster.voters().count();
        let present = roster.voters().filter(|&id| has(id)).count();
        present + usize::from(roster.parity) >= total && (self.force || 2 * present >= total)
    }

    /// Whether some disk is well on its way to being taken out.
    pub fn has_laggard(&self) -> bool {
        let lags = |drive: &Arc<Drive>| drive.queue.stalled_for() > LEAST_PATIENCE / 3;
        self.online().iter().any(lags)
    }

    /// Takes out disks that hang. One that is slow like many others is not hung: patience grows
    /// with the lag of the fastest disk that the pool could not do without.
    pub fn judge(&self) {
        let drives: Vec<_> = self.drives().into_iter().filter(|d| d.home().is_some()).collect();
        let online: BTreeSet<_> = drives.iter().filter(|d| d.is_online()).map(|d| d.id).collect();
        let dispensable = self.roster(|roster| {
            let absent = roster.voters().filter(|id| !online.contains(id)).count();
            usize::from(roster.parity).saturating_sub(absent)
        });
        let mut lags: Vec<_> = drives.iter().filter(|d| d.is_online()).map(|d| d.queue.lag()).collect();
        lags.sort_by(|a, b| b.cmp(a));
        let usual = lags.get(dispensable).copied().unwrap_or_default();
        let patience = (usual * 3).clamp(LEAST_PATIENCE, MOST_PATIENCE);
        drives.iter().filter(|d| d.queue.stalled_for() > patience).for_each(|d| d.give_up());
    }

    /// The batch's next result, or `None` if it has no job left or `patience` runs out.
    pub fn next_within<Tag, T: Send + 'static>(
        &self,
        batch: &mut Batch<Tag, T>,
        patience: Duration,
    ) -> Option<(Tag, io::Result<T>)> {
        let mut waited = Duration::ZERO;
        while !batch.is_empty() && waited < patience {
            if let Some(result) = batch.next(JUDGE_EVERY) {
                return Some(result);
            }
            self.judge();
            waited += JUDGE_EVERY;
        }
        None
    }

    /// Waits until each job has ended, or its disk counts as hung.
    pub fn finish<Tag, T: Send + 'static>(&self, mut batch: Batch<Tag, T>) -> Vec<(Tag, io::Result<T>)> {
        std::iter::from_fn(|| self.next_within(&mut batch, Duration::MAX)).collect()
    }

    /// Runs one job on each of the drives at once.
    pub fn each<T: Send + 'static>(
        &self,
        drives: &[Arc<Drive>],
        priority: Priority,
        job: impl Fn(&Home) -> io::Result<T> + Send + Sync + 'static,
    ) -> Vec<(Arc<Drive>, io::Result<T>)> {
        let job = Arc::new(job);
        let mut batch = Batch::new();
        for drive in drives {
            let job = job.clone();
            batch.submit(drive, priority, drive.clone(), move |home| job(home));
        }
        if priority == Priority::Application {
            batch.hurry();
        }
        self.finish(batch)
    }

    pub fn run<T: Send + 'static>(
        &self,
        drive: &Arc<Drive>,
        priority: Priority,
        job: impl FnOnce(&Home) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let mut batch = Batch::new();
        batch.submit(drive, priority, (), job);
        self.finish(batch).pop().map_or(Err(io::ErrorKind::NotConnected.into()), |job| job.1)
    }
}
