//! All the disks of an open pool, and waiting for them without trusting any one to answer.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::choose::{Refusal, enough_disks};
use super::label::{Role, Roster, RosterEntry};
use super::pace::find_laggards;
use super::quorum::{Presence, Share};
use super::rounds::Rounds;
use super::sectors::STUCK_AFTER;
use super::{
    Access, Batch, Claim, Crowding, Disk, DiskFiles, DiskId, Domains, Fault, Health, Host, Ousted, PoolId, Priority,
};

/// A disk that alone keeps a job this long is taken out.
const LEAST_PATIENCE: Duration = Duration::from_secs(15);
/// The same for one that is stuck in a read: a disk may spend 30 seconds on a bad sector.
const READ_PATIENCE: Duration = Duration::from_secs(40);
/// The same for one that may be spinning up, which takes a large drive up to 30 seconds.
const WAKING_PATIENCE: Duration = Duration::from_secs(45);
/// When the other disks take this long, they are probably spinning up, and an enclosure may start its drives in turn.
const WAKING_LAG: Duration = Duration::from_secs(3);
/// Even when all are slow, waiting ends here.
const MOST_PATIENCE: Duration = Duration::from_secs(120);
const JUDGE_EVERY: Duration = Duration::from_millis(250);
const DELETIONS_AT_ONCE: usize = 64;

/// How far the user has vouched that absent disks will never write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Authority {
    Votes,
    /// No votes are needed.
    Forced,
    /// Nor is any number of disks, since only labels will be written.
    Forgetting,
}

/// The disks of an open pool, and its roster.
pub struct DiskSet {
    pub pool: PoolId,
    read_only: AtomicBool,
    authority: Authority,
    /// The columns of new stripes; zero until that is known.
    width: AtomicUsize,
    disks: RwLock<BTreeMap<DiskId, Arc<Disk>>>,
    /// Held only briefly, never across I/O.
    pub(super) roster: Mutex<Edited>,
    pub(super) rounds: Mutex<Rounds>,
    pub(super) relabel_wanted: AtomicBool,
}

pub(super) struct Edited {
    pub roster: Roster,
    /// Counts edits, so that a round knows whether it wrote the latest.
    pub edits: u64,
    /// The keepers that all the latest labels name. A round that fell short may have left some out.
    pub labelled_keepers: BTreeSet<DiskId>,
}

/// How long a disk may take over one call, given the lag of the other disks.
fn patience(disk: &Disk, least: Duration, usual_lag: Duration) -> Duration {
    let may_be_waking = disk.may_be_waking() || usual_lag >= WAKING_LAG;
    (usual_lag * 3).max(if may_be_waking { WAKING_PATIENCE } else { least })
}

impl DiskSet {
    /// Every disk starts out missing.
    pub fn new(
        host: &Arc<dyn Host>,
        pool: PoolId,
        mut roster: Roster,
        access: Access,
        authority: Authority,
    ) -> DiskSet {
        roster.stamp.life = host.random();
        let disks = roster.entries.iter().map(|entry| {
            let disk = Disk::new(entry.id, host);
            *disk.size.lock() = entry.size;
            disk.behind.store(entry.behind, Relaxed);
            *disk.errors.lock() = entry.errors;
            (entry.id, disk)
        });
        DiskSet {
            disks: RwLock::new(disks.collect()),
            roster: Mutex::new(Edited { labelled_keepers: roster.keepers.clone(), roster, edits: 1 }),
            rounds: Mutex::default(),
            relabel_wanted: AtomicBool::new(false),
            pool,
            read_only: AtomicBool::new(access == Access::ReadOnly),
            authority,
            width: AtomicUsize::new(0),
        }
    }

    pub fn access(&self) -> Access {
        if self.is_read_only() { Access::ReadOnly } else { Access::ReadWrite }
    }

    pub fn is_read_only(&self) -> bool {
        self.read_only.load(Relaxed)
    }

    pub fn set_access(&self, access: Access) {
        self.read_only.store(access == Access::ReadOnly, Relaxed);
    }

    pub fn get(&self, id: DiskId) -> Option<Arc<Disk>> {
        self.disks.read().get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Disk>> {
        self.disks.read().values().cloned().collect()
    }

    pub fn online(&self) -> Vec<Arc<Disk>> {
        self.disks.read().values().filter(|disk| disk.is_online()).cloned().collect()
    }

    /// Those that can at least be read.
    pub fn readable(&self) -> Vec<Arc<Disk>> {
        self.all().into_iter().filter(|disk| disk.files().is_some()).collect()
    }

    pub fn is_online(&self, id: DiskId) -> bool {
        self.disks.read().get(&id).is_some_and(|disk| disk.is_online())
    }

    /// In the order in which the user gave them.
    pub fn listed(&self) -> Vec<(RosterEntry, Arc<Disk>)> {
        let entries = self.roster(|roster| roster.entries.clone());
        entries.into_iter().filter_map(|m| self.get(m.id).map(|disk| (m, disk))).collect()
    }

    pub fn keepers(&self) -> Vec<Arc<Disk>> {
        self.roster(|roster| roster.keepers.iter().filter_map(|&id| self.get(id)).collect())
    }

    pub fn domains(&self) -> BTreeMap<DiskId, Domains> {
        self.all().iter().map(|disk| (disk.id, disk.domains())).collect()
    }

    /// How many of these disks a few failure domains would take.
    pub fn crowding(&self, ids: impl IntoIterator<Item = DiskId>) -> Crowding {
        let domains = |id| self.get(id).map(|disk| disk.domains()).unwrap_or_default();
        Crowding::of(&ids.into_iter().map(domains).collect::<Vec<_>>())
    }

    pub fn is_for_metadata(&self, id: DiskId) -> bool {
        self.roster(|roster| roster.entry(id).is_some_and(|entry| entry.role == Role::Metadata))
    }

    /// Whether no disk is out that the pool would miss. It does as well without a metadata disk.
    pub fn are_all_present(&self) -> bool {
        self.all().iter().all(|disk| disk.is_online() || self.is_for_metadata(disk.id))
    }

    /// Whether some keeper is so full that room which it lets go of may not be had again.
    pub fn has_tight_keeper(&self) -> bool {
        self.keepers().iter().filter_map(|disk| disk.files()).any(|files| files.was_tight())
    }

    /// Whether its copy of the metadata would count as current after a crash.
    pub fn is_labelled_keeper(&self, id: DiskId) -> bool {
        self.roster.lock().labelled_keepers.contains(&id)
    }

    pub fn roster<T>(&self, look: impl FnOnce(&Roster) -> T) -> T {
        look(&self.roster.lock().roster)
    }

    /// The change reaches the disks at the next [`DiskSet::settle`].
    pub fn edit<T>(&self, change: impl FnOnce(&mut Roster) -> T) -> T {
        let mut edited = self.roster.lock();
        edited.edits += 1;
        change(&mut edited.roster)
    }

    /// Gives a place to a disk that the roster is about to list.
    pub fn insert(&self, disk: Arc<Disk>) {
        self.disks.write().insert(disk.id, disk);
    }

    /// Forgets a disk that the roster no longer lists.
    pub fn remove(&self, id: DiskId) {
        let disk = self.disks.write().remove(&id);
        disk.inspect(|disk| disk.release());
    }

    /// Makes sure of each disk before the first write: one may have lost its folder and kept a label.
    ///
    /// Fails if another machine has claimed one of them.
    pub fn claim(&self) -> Result<(), Claim> {
        for (disk, result) in self.each(&self.online(), Priority::Application, DiskFiles::claim) {
            let Err(error) = result else { continue };
            Ousted::rival_in(&error).map_or(Ok(()), Err)?;
            disk.note_write_error(&error);
        }
        Ok(())
    }

    /// Lets another machine have the disks without waiting.
    pub fn give_up_claims(&self) {
        self.each(&self.online(), Priority::Application, DiskFiles::give_up_claim);
    }

    pub fn release(&self) {
        if !self.is_read_only() {
            self.give_up_claims();
        }
        self.all().iter().for_each(|disk| disk.release());
    }

    /// Stops counting on a disk's copy of the metadata. The last copy is never given up.
    pub fn drop_keeper(&self, id: DiskId) -> bool {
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
        let enough =
            self.roster(|roster| self.is_quorum(roster, &usable) && roster.keepers.iter().copied().any(usable));
        if enough { Ok(()) } else { Err(Fault::TooFewDisks) }
    }

    pub(super) fn is_quorum(&self, roster: &Roster, has: Presence) -> bool {
        let share = if self.authority == Authority::Votes { Share::Half } else { Share::Any };
        roster.voters.agree(share, has)
            && (self.authority == Authority::Forgetting || roster.spare_for_writing(self.width(), has) >= 0)
    }

    pub fn could_write_without(&self, id: DiskId) -> bool {
        let others = |other| other != id && self.is_online(other);
        self.roster(|roster| self.is_quorum(roster, &others) && roster.keepers.iter().copied().any(others))
    }

    /// Whether writing goes on only because this disk stands in for one that is out.
    pub fn is_needed_for_writing(&self, id: DiskId) -> bool {
        let spare = |has: Presence| self.roster(|roster| roster.spare_for_writing(self.width(), has));
        spare(&|other| self.is_online(other)) >= 0 && spare(&|other| other != id && self.is_online(other)) < 0
    }

    /// Names the disks that are lacking, if that is why it cannot write.
    pub fn enough_disks(&self) -> Result<(), Refusal> {
        self.roster(|roster| enough_disks(roster, self.width(), &|id| self.is_online(id)))
    }

    /// Names a keeper that can still be read, if none can be written.
    pub fn writable_keeper(&self) -> Result<(), Refusal> {
        let keepers = self.keepers();
        let readable = keepers.iter().filter(|disk| disk.health() == Health::Failing).find_map(|disk| disk.files());
        let readable = readable.filter(|_| keepers.iter().all(|disk| !disk.is_online()));
        readable.map_or(Ok(()), |files| Err(Refusal::KeepersUnwritable(files.site().path.clone())))
    }

    fn width(&self) -> Option<usize> {
        Some(self.width.load(Relaxed)).filter(|&width| width > 0)
    }

    pub fn set_width(&self, columns: usize) {
        self.width.store(columns, Relaxed);
    }

    /// Whether some disk is well on its way to being taken out.
    pub fn has_stalled_disk(&self) -> bool {
        let lags = |disk: &Arc<Disk>| disk.queue.stalled_for() > LEAST_PATIENCE / 3;
        self.online().iter().any(lags)
    }

    /// The lag of the fastest disk that the pool could not do without.
    fn usual_lag(&self) -> Duration {
        let dispensable = self.roster(|roster| roster.spare_for_writing(None, &|id| self.is_online(id)));
        self.lags().get(dispensable.max(0) as usize).copied().unwrap_or_default()
    }

    /// A lag that most disks share, so that a few which have lately met bad sectors do not raise it.
    fn common_lag(&self) -> Duration {
        let lags = self.lags();
        lags.get(lags.len() * 2 / 3).copied().unwrap_or_default()
    }

    /// Of the disks that are online, slowest first. An SSD says nothing of how slow the others may be.
    fn lags(&self) -> Vec<Duration> {
        let alike = self.online().into_iter().filter(|disk| !self.is_for_metadata(disk.id));
        let mut lags: Vec<_> = alike.map(|disk| disk.queue.lag()).collect();
        lags.sort_by(|a, b| b.cmp(a));
        lags
    }

    /// Takes out disks that hang, and marks those that lag. One that is slow like many others does neither.
    pub fn judge(&self) {
        find_laggards(&self.online().iter().map(|disk| &disk.sectors.pace).collect::<Vec<_>>());
        let usual = self.usual_lag();
        for disk in self.all().iter().filter(|disk| disk.files().is_some()) {
            let least = if disk.sectors.explains_delay() { READ_PATIENCE } else { LEAST_PATIENCE };
            if disk.queue.stalled_for() > patience(disk, least, usual).min(MOST_PATIENCE) {
                disk.give_up();
            }
        }
    }

    /// Like [`DiskSet::finish`], for writes that a commit waits for. It goes round a disk that is
    /// stuck in a read, if the pool can do without that disk.
    pub fn finish_commit<Tag, T: Send + 'static>(&self, mut batch: Batch<Tag, T>) -> Vec<(Tag, io::Result<T>)> {
        let mut results = Vec::new();
        while !batch.is_empty() {
            if let Some(result) = self.next_within(&mut batch, JUDGE_EVERY) {
                results.push(result);
                continue;
            }
            for disk in batch.disks().filter(|disk| disk.is_online()) {
                let others = |id| id != disk.id && self.is_online(id);
                let is_dispensable = |roster: &Roster| {
                    self.is_quorum(roster, &others) && roster.keepers.iter().filter(|&&id| others(id)).count() >= 2
                };
                let is_stuck = disk.sectors.reading_for() > patience(disk, STUCK_AFTER, self.common_lag());
                if is_stuck && self.roster(is_dispensable) {
                    disk.go_round();
                }
            }
            let abandoned = batch.abandon(|disk| disk.health() == Health::Stuck);
            results.extend(abandoned.map(|tag| (tag, Err(io::ErrorKind::TimedOut.into()))));
        }
        results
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

    /// Runs one job on each of the disks at once.
    pub fn each<T: Send + 'static>(
        &self,
        disks: &[Arc<Disk>],
        priority: Priority,
        job: impl Fn(&DiskFiles) -> io::Result<T> + Send + Sync + 'static,
    ) -> Vec<(Arc<Disk>, io::Result<T>)> {
        self.finish(self.start_each(disks, priority, job))
    }

    pub fn start_each<T: Send + 'static>(
        &self,
        disks: &[Arc<Disk>],
        priority: Priority,
        job: impl Fn(&DiskFiles) -> io::Result<T> + Send + Sync + 'static,
    ) -> Batch<Arc<Disk>, T> {
        let job = Arc::new(job);
        let mut batch = Batch::new();
        for disk in disks {
            let job = job.clone();
            batch.submit(disk, priority, disk.clone(), move |files| job(files));
        }
        if priority == Priority::Application {
            batch.hurry();
        }
        batch
    }

    /// Deletes files that no durable state needs. A survey finds those on disks that are away.
    pub fn delete_files(&self, files: impl Iterator<Item = (DiskId, String)>) {
        let mut by_disk: BTreeMap<DiskId, Vec<String>> = BTreeMap::new();
        files.for_each(|(disk, path)| by_disk.entry(disk).or_default().push(path));
        while !by_disk.is_empty() {
            let mut batch = Batch::new();
            for (disk, paths) in &mut by_disk {
                let now = paths.split_off(paths.len().saturating_sub(DELETIONS_AT_ONCE));
                let Some(disk) = self.get(*disk).filter(|disk| disk.is_online()) else {
                    continue;
                };
                batch.submit(&disk, Priority::Application, disk.clone(), move |files| files.remove_all(&now));
            }
            by_disk.retain(|_, paths| !paths.is_empty());
            for (disk, result) in self.finish(batch) {
                result.unwrap_or_else(|error| disk.note_write_error(&error));
            }
        }
    }

    pub fn run<T: Send + 'static>(
        &self,
        disk: &Arc<Disk>,
        priority: Priority,
        job: impl FnOnce(&DiskFiles) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let mut batch = Batch::new();
        batch.submit(disk, priority, (), job);
        self.finish(batch).pop().map_or(Err(io::ErrorKind::NotConnected.into()), |job| job.1)
    }
}
