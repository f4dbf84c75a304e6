//! What the owner does to one disk: acknowledging its errors, letting go of it, taking it back.

use std::path::Path;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use derive_new::new;

use super::PoolError;
use super::report::Reporter;
use super::reshape::find_entry;
use super::status::{DiskTraffic, Smart};
use crate::disk::label::RosterEntry;
use crate::disk::{Disk, DiskId, DiskSet};
use crate::stripe::{Allocator, Committer, Keepers, StateLock};
use crate::text::show;
use crate::upkeep::{Control, Monitor, Surveyor};

/// How long a command waits for a disk to be let go of, or to be found.
const PATIENCE: Duration = Duration::from_secs(10);
const POLL_PAUSE: Duration = Duration::from_millis(50);

/// Takes the commands on single disks.
#[derive(new)]
pub struct DiskCare {
    disks: Arc<DiskSet>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    keepers: Arc<Keepers>,
    control: Arc<Control>,
    monitor: Arc<Monitor>,
    surveyor: Arc<Surveyor>,
    reporter: Arc<Reporter>,
}

fn wait_until(mut holds: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        if Instant::now() > deadline {
            return false;
        }
        sleep(POLL_PAUSE);
    }
    true
}

impl DiskCare {
    fn find(&self, name: &Path) -> Result<(RosterEntry, Arc<Disk>), PoolError> {
        let entry = self.disks.roster(|roster| find_entry(roster, name))?;
        let disk = self.disks.get(entry.id).ok_or(PoolError::UnknownDisk { path: name.into() })?;
        Ok((entry, disk))
    }

    /// The path of the disk with this path or number.
    pub fn path_of(&self, name: &Path) -> String {
        self.find(name).map_or_else(|_| show(name), |(entry, _)| show(entry.path()))
    }

    /// Of one disk, or of all. The counts over their lives stay. A disk that was slow is timed anew.
    pub fn clear_errors(&self, name: Option<&Path>) -> Result<(), PoolError> {
        let disks = name.map_or(Ok(self.disks.all()), |name| self.find(name).map(|(_, disk)| vec![disk]))?;
        self.disks.writable()?;
        for disk in disks {
            disk.forget_pace();
            let errors = *disk.errors.lock();
            self.disks.edit(|roster| roster.entry_mut(disk.id).map(|entry| entry.notes.cleared = errors));
        }
        Ok(self.disks.settle()?)
    }

    /// Returns warnings.
    pub fn take_offline(&self, name: &Path) -> Result<Vec<String>, PoolError> {
        let _alone = self.control.reshaping();
        let (entry, disk) = self.find(name)?;
        if self.disks.writable().is_ok() {
            self.committer.commit()?;
        }
        self.monitor.watch();
        self.surveyor.await_survey(PATIENCE);
        if let Some(harm) = disk.files().and_then(|_| self.harm_without(&disk)) {
            return Err(PoolError::Indispensable { path: entry.path().into(), harm });
        }
        let directory = disk.files().map(|files| Arc::downgrade(files.dir()));
        disk.take_offline();
        self.monitor.watch();
        let is_free = wait_until(|| !disk.is_busy() && directory.as_ref().is_none_or(|held| held.strong_count() == 0));
        let busy = "a call on the disk has not ended yet, so it may not unmount at once";
        Ok(Vec::from_iter((!is_free).then(|| busy.to_owned())))
    }

    fn harm_without(&self, disk: &Disk) -> Option<&'static str> {
        let (all, mut others) = (self.allocator.map(), self.allocator.map());
        others.0.retain(|other| other.id() != disk.id);
        let holds_shards = all.get(disk.id).is_some_and(|space| space.shard_bytes > 0);
        let is_last_copy = self.keepers.good().into_iter().all(|id| id == disk.id);
        if is_last_copy || holds_shards && self.reporter.status(1).can_lose < 1 {
            return Some("some data could not be read");
        }
        let places = self.state.read().codes_to_place().all(|code| others.can_place(&code) || !all.can_place(&code));
        let stops = self.disks.writable().is_ok() && !(places && self.disks.could_write_without(disk.id));
        stops.then_some("the pool would take no writes")
    }

    pub fn bring_online(&self, name: &Path) -> Result<(), PoolError> {
        let (entry, disk) = self.find(name)?;
        disk.allow_back();
        let is_back = wait_until(|| {
            self.monitor.watch();
            disk.files().is_some()
        });
        let absent = || PoolError::StillAbsent { path: entry.path().into(), reason: disk.reason().unwrap_or_default() };
        is_back.then_some(()).ok_or_else(absent)
    }

    pub fn traffic(&self) -> Vec<DiskTraffic> {
        let of = |(entry, disk): (RosterEntry, Arc<Disk>)| {
            let files = disk.files();
            DiskTraffic {
                id: entry.id.0,
                path: show(entry.path()),
                node: files.as_ref().and_then(|files| files.site().node.clone()),
                traffic: files.map(|files| files.dir().traffic()),
            }
        };
        self.disks.listed().into_iter().map(of).collect()
    }

    /// `reason` says why the verdict is [`Smart::Unknown`].
    pub fn note_smart(&self, id: u16, verdict: Smart, reason: Option<String>) {
        self.disks.get(DiskId(id)).inspect(|disk| disk.note_smart(verdict, reason));
    }
}
