//! Noticing disks that go away, fail or are emptied. On an idle pool it touches only cached inodes.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Upkeep;
use super::rejoin::{DIVERGED, Search};
use crate::disk::examine::{Examined, examine_open};
use crate::disk::{Batch, Blame, Disk, DiskFiles, DiskId, Health, Priority};

/// A disk that takes longer answers at a later watch.
pub(super) const PATIENCE: Duration = Duration::from_millis(200);
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LAST_RETRY: Duration = Duration::from_secs(600);

pub struct Monitor {
    probes: Batch<Probe, Probed>,
    /// When each disk that failed may next be tried, and the wait that led there.
    retries: BTreeMap<DiskId, (Duration, Duration)>,
    search: Search,
}

impl Default for Monitor {
    fn default() -> Monitor {
        Monitor { probes: Batch::new(), retries: BTreeMap::new(), search: Search::default() }
    }
}

struct Probe {
    disk: Arc<Disk>,
    attachment: u64,
}

#[derive(Default)]
struct Probed {
    /// What it holds, if someone else has changed its labels.
    disturbed: Option<Examined>,
    metadata_gone: bool,
    /// It failed before, and has now taken a write.
    recovered: Option<Examined>,
}

/// How far a probe goes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Depth {
    Cache,
    Read,
    Write,
}

fn probe(files: &DiskFiles, depth: Depth, keeper: bool, retry: bool) -> io::Result<Probed> {
    files.probe(depth >= Depth::Read)?;
    let examine = || examine_open(files.dir().clone(), None);
    let recovered = depth == Depth::Write && files.try_writing().is_ok() && retry;
    Ok(Probed {
        disturbed: files.labels_disturbed().then(examine).transpose()?,
        metadata_gone: keeper && !files.has_metadata(),
        recovered: recovered.then(examine).transpose()?,
    })
}

impl Upkeep {
    /// Looks at every disk once, and for those that are missing. It never waits long.
    pub fn watch(&self) {
        let Some(mut monitor) = self.monitor.try_lock_for(4 * PATIENCE) else {
            return;
        };
        let before = self.standing();
        self.store.disks.judge();
        for disk in self.store.disks.all() {
            match disk.health() {
                // Only now can none of its old writes land on top of a new one.
                Health::Hung if !disk.is_busy() => disk.detach("it stopped answering".to_owned()),
                Health::Online | Health::Failing => self.start_probe(&mut monitor, disk),
                Health::Stuck if disk.is_unstuck() => self.start_probe(&mut monitor, disk),
                Health::Stuck | Health::Hung | Health::Missing => {}
            }
        }
        let deadline = Instant::now() + PATIENCE;
        while let Some((probe, result)) = monitor.probes.next(deadline.saturating_duration_since(Instant::now())) {
            if probe.disk.attachment() == probe.attachment {
                self.take_probe(&probe.disk, result);
            }
        }
        self.search(&mut monitor.search);
        self.note_absences();
        self.suspect_slow_failures();
        self.store.measure_capacity();
        if self.standing() != before {
            self.store.chores.notify();
            self.wake.notify();
        }
    }

    fn start_probe(&self, monitor: &mut Monitor, disk: Arc<Disk>) {
        if monitor.probes.pending().any(|probe| probe.disk.id == disk.id) {
            return;
        }
        let retry = match disk.health() {
            _ if self.is_read_only() => false,
            Health::Failing => self.is_time_to_retry(monitor, disk.id),
            health => health == Health::Stuck,
        };
        let doubted = disk.doubted.swap(false, Relaxed);
        // All work may be waiting for one disk. Only a trial shows whether the idle ones are as slow.
        let compare = disk.is_online() && self.store.disks.has_laggard();
        let depth = if retry || compare && !self.is_read_only() {
            Depth::Write
        } else if doubted || compare {
            Depth::Read
        } else {
            Depth::Cache
        };
        let keeper = self.store.disks.roster(|roster| roster.keepers.contains(&disk.id));
        let tag = Probe { disk: disk.clone(), attachment: disk.attachment() };
        monitor.probes.submit(&disk, Priority::Application, tag, move |files| probe(files, depth, keeper, retry));
    }

    /// A disk that keeps failing is tried ever more seldom, unless the pool cannot write without it.
    fn is_time_to_retry(&self, monitor: &mut Monitor, id: DiskId) -> bool {
        let now = self.now();
        monitor.retries.retain(|_, (due, _)| now < *due + LAST_RETRY);
        let (due, wait) = monitor.retries.entry(id).or_insert((now + FIRST_RETRY, FIRST_RETRY));
        if now < *due {
            return self.store.disks.writable().is_err();
        }
        *wait = (*wait * 2).min(LAST_RETRY);
        *due = now + *wait;
        true
    }

    fn take_probe(&self, disk: &Disk, result: io::Result<Probed>) {
        let disks = &self.store.disks;
        let probed = match result {
            Ok(probed) => probed,
            // Its queue was full, or it counts as hung already.
            Err(error) if error.raw_os_error().is_none() && error.kind() == ErrorKind::NotConnected => {
                return;
            }
            Err(error) if error.kind() == ErrorKind::TimedOut => return,
            Err(error) if matches!(Blame::of(&error), Blame::Process(_)) => return disk.note_shortage(&error),
            Err(error) => return disk.detach(error.to_string()),
        };
        if let Some(found) =
            probed.recovered.as_ref().filter(|_| matches!(disk.health(), Health::Failing | Health::Stuck))
        {
            return self.admit(disk, found).unwrap_or_else(|reason| disk.detach(reason));
        }
        if self.is_read_only() || !disk.is_online() {
            return;
        }
        if probed.metadata_gone && disks.drop_keeper(disk.id) {
            self.store.chores.notify();
        }
        if let Some(found) = probed.disturbed {
            // Not every filesystem's locks reach across machines, so this may be the pool mounted on another.
            let label = found.pool_disk().and_then(|disk| disk.label.as_ref());
            if label.is_some_and(|label| !disks.roster(|roster| roster.descends_from(label))) {
                return disk.detach(DIVERGED.to_owned());
            }
            disks.relabel();
            self.store.chores.notify();
        }
    }

    fn note_absences(&self) {
        let away: Vec<_> = self.store.disks.all().iter().filter(|d| !d.is_online()).map(|d| d.id).collect();
        let mut since = self.away_since.lock();
        since.retain(|id, _| away.contains(id));
        for id in away {
            since.entry(id).or_insert(self.now());
        }
    }

    /// Whether the disk has been out for so long that its shards should be rebuilt elsewhere.
    pub(super) fn is_overdue(&self, id: DiskId) -> bool {
        let since = self.away_since.lock().get(&id).copied();
        since.is_some_and(|since| self.now().saturating_sub(since) >= self.settings.spare_delay)
    }
}
