//! Noticing disks that go away, fail or are emptied. On an idle pool it touches only pinned inodes.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use derive_new::new;
use parking_lot::Mutex;

use super::rejoin::{PATIENCE, why_diverged};
use super::{Absences, Control, Finder, WorkLog};
use crate::disk::examine::{Examined, examine_open};
use crate::disk::{Batch, Blame, Disk, DiskFiles, DiskId, DiskSet, Health, Host, Priority, TREE};
use crate::meta::Meta;
use crate::stripe::shard::Listed;
use crate::stripe::{Allocator, Suspects};

const FIRST_RETRY: Duration = Duration::from_secs(2);
const LAST_RETRY: Duration = Duration::from_secs(600);
/// LVM and btrfs can move a filesystem to other drives while it is mounted.
const TRACE_DOMAINS_EVERY: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Probing {
    probes: Batch<Probe, Probed>,
    /// When each disk that failed may next be tried, and the wait that led there.
    retries: BTreeMap<DiskId, (Duration, Duration)>,
    /// When the disks' failure domains were last looked up.
    traced_at: Duration,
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

/// Probes the disks, and changes their health by what it sees.
#[derive(new)]
pub struct Monitor {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    meta: Arc<Meta>,
    allocator: Arc<Allocator>,
    suspects: Arc<Suspects>,
    control: Arc<Control>,
    absences: Arc<Absences>,
    finder: Arc<Finder>,
    log: Arc<WorkLog>,
    #[new(default)]
    probing: Mutex<Probing>,
}

impl Monitor {
    /// Looks at every disk once, and for those that are missing. It never waits long.
    pub fn watch(&self) {
        let Some(mut probing) = self.probing.try_lock_for(4 * PATIENCE) else {
            return;
        };
        let before = self.absences.disk_states();
        self.disks.judge();
        for disk in self.disks.all() {
            match disk.health() {
                // Only now can none of its old writes land on top of a new one.
                Health::Hung if !disk.is_busy() => disk.detach("it stopped answering".to_owned()),
                Health::Online | Health::Failing => self.start_probe(&mut probing, disk),
                Health::Stuck if disk.is_unstuck() => self.start_probe(&mut probing, disk),
                Health::Stuck | Health::Hung | Health::Missing => {}
            }
        }
        let deadline = Instant::now() + PATIENCE;
        while let Some((probe, result)) = probing.probes.next(deadline.saturating_duration_since(Instant::now())) {
            if probe.disk.attachment() == probe.attachment {
                self.take_probe(&probe.disk, result);
            }
        }
        if self.host.uptime() >= probing.traced_at + TRACE_DOMAINS_EVERY {
            probing.traced_at = self.host.uptime();
            self.trace_domains();
        }
        self.finder.search();
        self.absences.update();
        self.suspect_slow_failures();
        self.allocator.measure();
        if self.absences.disk_states() != before {
            self.control.wake_chores();
            self.control.wake_worker();
        }
    }

    /// It reads only sysfs, so no disk can hold it up.
    fn trace_domains(&self) {
        for disk in self.disks.online() {
            if let Some(domains) = disk.files().and_then(|files| files.dir().current_domains()) {
                disk.note_domains(domains);
            }
        }
    }

    /// A reader goes round a sector that is slow to fail, and is gone by the time that it does.
    fn suspect_slow_failures(&self) {
        for disk in self.disks.all() {
            disk.take_error().into_iter().for_each(|error| self.log.failure(error));
            // A disk that is out or behind counts against the pool already.
            let harm = usize::from(disk.is_online() && !disk.is_behind());
            for file in disk.take_slow_failures() {
                match Listed::parse(file.rsplit('/').next().unwrap_or_default()) {
                    Listed::Shard(name) => self.suspects.note_stripe(name.stripe, harm),
                    _ if *file == *TREE => self.meta.suspect(disk.id),
                    _ => continue,
                }
                self.control.wake_worker();
            }
        }
    }

    fn start_probe(&self, probing: &mut Probing, disk: Arc<Disk>) {
        if probing.probes.pending().any(|probe| probe.disk.id == disk.id) {
            return;
        }
        let retry = match disk.health() {
            _ if self.disks.is_read_only() => false,
            Health::Failing => self.is_time_to_retry(probing, disk.id),
            health => health == Health::Stuck,
        };
        let doubted = disk.doubted.swap(false, Relaxed);
        // All work may be waiting for one disk. Only a trial shows whether the idle ones are as slow.
        let compare = disk.is_online() && self.disks.has_stalled_disk();
        let depth = if retry || compare && !self.disks.is_read_only() {
            Depth::Write
        } else if doubted || compare {
            Depth::Read
        } else {
            Depth::Cache
        };
        let keeper = self.disks.roster(|roster| roster.keepers.contains(&disk.id));
        let tag = Probe { disk: disk.clone(), attachment: disk.attachment() };
        probing.probes.submit(&disk, Priority::Application, tag, move |files| probe(files, depth, keeper, retry));
    }

    /// A disk that keeps failing is tried ever more seldom, unless the pool cannot write without it.
    fn is_time_to_retry(&self, probing: &mut Probing, id: DiskId) -> bool {
        let now = self.host.uptime();
        probing.retries.retain(|_, (due, _)| now < *due + LAST_RETRY);
        let (due, wait) = probing.retries.entry(id).or_insert((now + FIRST_RETRY, FIRST_RETRY));
        if now < *due {
            return self.disks.writable().is_err() || !self.allocator.can_place_all();
        }
        *wait = (*wait * 2).min(LAST_RETRY);
        *due = now + *wait;
        true
    }

    fn take_probe(&self, disk: &Disk, result: io::Result<Probed>) {
        let disks = &self.disks;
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
            return self.finder.admit(disk, found).unwrap_or_else(|reason| disk.detach(reason));
        }
        if self.disks.is_read_only() || !disk.is_online() {
            return;
        }
        if probed.metadata_gone && disks.drop_keeper(disk.id) {
            self.control.wake_chores();
        }
        if let Some(found) = probed.disturbed {
            // Not every filesystem's locks reach across machines, so this may be the pool mounted on another.
            let label = found.pool_disk().and_then(|disk| disk.label.as_ref());
            if label.is_some_and(|label| !disks.roster(|roster| roster.descends_from(label))) {
                return disk.detach(why_diverged(disks));
            }
            disks.relabel();
            self.control.wake_chores();
        }
    }
}
