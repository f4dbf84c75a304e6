//! Looking for missing disks, and taking them back: as they left, or emptied.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use derive_new::new;
use parking_lot::Mutex;

use super::{Absences, Mover};
use crate::disk::choose::is_current_keeper;
use crate::disk::examine::{Content, Examined, examine, examine_open};
use crate::disk::label::{Role, Roster};
use crate::disk::{Access, Batch, Blame, Disk, DiskId, DiskSet, Health, Host, Ousted, PoolId, Priority, Site};

/// A disk that takes longer answers at a later watch.
pub const PATIENCE: Duration = Duration::from_millis(200);
const DIVERGED: &str = "it was written separately from the other disks; copy what you need from \
                        that side, then empty its directory";
pub const TAKEN_OVER: &str = "another machine has mounted the pool";

/// What to say of a disk whose label is of another history. Only the side that can go on writing may give it up.
pub fn why_diverged(disks: &DiskSet) -> String {
    if disks.writable().is_ok() { DIVERGED } else { TAKEN_OVER }.to_owned()
}

#[derive(Default)]
struct Search {
    /// A queue for each path, so that one that hangs holds up no other.
    queues: BTreeMap<PathBuf, Arc<Disk>>,
    results: Batch<PathBuf, Found>,
    /// Directories that were empty at the last look. It takes two looks, since a disk that is
    /// being mounted or moved can seem empty for a moment.
    blank: BTreeMap<PathBuf, Site>,
}

enum Found {
    /// Locked, and ready to be attached.
    Listed(DiskId, Examined),
    Diverged(DiskId),
    Other(Examined),
}

/// All that a queue needs to decide on its own thread.
struct Lookup {
    host: Arc<dyn Host>,
    access: Access,
    pool: PoolId,
    roster: Roster,
    missing: BTreeMap<DiskId, Arc<Disk>>,
    /// The empty directory that may be filled, if it is still that.
    refill: Option<Site>,
    /// Enough disks are here to write, so no other machine can have the pool.
    is_writable: bool,
}

impl Lookup {
    fn run(&self, path: &Path) -> io::Result<Found> {
        let found = examine(&*self.host, path)?;
        let site = found.dir.site();
        let id = match &found.content {
            Content::Disk(disk) if disk.pool == self.pool && self.missing.contains_key(&disk.id) => {
                if disk.label.as_ref().is_some_and(|label| !self.roster.descends_from(label)) {
                    return Ok(Found::Diverged(disk.id));
                }
                Some(disk.id)
            }
            Content::Blank if self.refill.as_ref() == Some(site) => {
                let mut entries = self.roster.entries.iter();
                entries.find(|m| self.missing.contains_key(&m.id) && m.may_refill(site)).map(|m| m.id)
            }
            _ => None,
        };
        let Some(id) = id else {
            return Ok(Found::Other(found));
        };
        let locked = examine_open(found.dir, Some(self.access))?;
        if locked.content != found.content {
            return Ok(Found::Other(locked));
        }
        if self.access == Access::ReadWrite {
            if let Some((tenure, folder)) = locked.dir.tenure().zip(locked.folder()) {
                // A machine that is only asking for the disk hears from this that the pool is in use.
                if self.is_writable || tenure.look(&folder).is_ok_and(|claim| claim.is_some_and(|c| !c.is_holding)) {
                    let _ = tenure.evict(&folder);
                }
            }
            locked.files(self.pool, &self.missing[&id]).claim()?;
        }
        Ok(Found::Listed(id, locked))
    }
}

fn is_sought(disk: &Disk) -> bool {
    disk.health() == Health::Missing && !disk.is_offline()
}

/// Looks where missing disks may be, and takes them back.
#[derive(new)]
pub struct Finder {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    absences: Arc<Absences>,
    mover: Arc<Mover>,
    /// Directories that the user named, where a missing disk may yet appear.
    named: Vec<PathBuf>,
    #[new(default)]
    search: Mutex<Search>,
}

impl Finder {
    pub fn search(&self) {
        let search = &mut *self.search.lock();
        let disks = &self.disks;
        let entries = disks.listed();
        let absent = || entries.iter().filter(|(_, disk)| is_sought(disk) && !disk.is_busy());
        let missing: BTreeMap<_, _> = absent().map(|(entry, disk)| (entry.id, disk.clone())).collect();
        let recorded = absent().filter(|(entry, _)| entry.path_trusted).map(|(entry, _)| entry.path());
        let mut paths: BTreeSet<&Path> = recorded.chain(self.named.iter().map(PathBuf::as_path)).collect();
        let is_taken = |path: &Path| entries.iter().any(|(m, disk)| m.path() == path && !is_sought(disk));
        paths.retain(|path| !missing.is_empty() && !is_taken(path));
        search.queues.retain(|path, queue| paths.contains(path.as_path()) || queue.is_busy());
        search.blank.retain(|path, _| paths.contains(path.as_path()));

        for path in paths.into_iter().map(Path::to_path_buf) {
            if search.results.pending().any(|pending| *pending == path) {
                continue;
            }
            let lookup = Lookup {
                host: self.host.clone(),
                access: disks.access(),
                pool: disks.pool,
                roster: disks.roster(Roster::clone),
                missing: missing.clone(),
                // With too many disks gone there is nothing to fill it from, and it may be a mistake.
                refill: search.blank.remove(&path).filter(|_| disks.writable().is_ok()),
                is_writable: disks.writable().is_ok(),
            };
            let queue = search.queues.entry(path.clone()).or_insert_with(|| Disk::unlisted(&self.host));
            search.results.submit_bare(queue, Priority::Application, path.clone(), move || lookup.run(&path));
        }
        let deadline = Instant::now() + PATIENCE;
        while let Some((path, outcome)) = search.results.next(deadline.saturating_duration_since(Instant::now())) {
            let recorded_here = || absent().filter(|(entry, _)| entry.path() == path).map(|(_, disk)| disk);
            let disk = |id| disks.get(id).filter(|disk| is_sought(disk));
            match outcome {
                Ok(Found::Listed(id, found)) => {
                    disk(id).inspect(|disk| self.admit(disk, &found).unwrap_or_else(|why| disk.detach(why)));
                }
                Ok(Found::Diverged(id)) => drop(disk(id).inspect(|disk| disk.detach(why_diverged(disks)))),
                Ok(Found::Other(found)) => {
                    let site = found.dir.site();
                    let blank = found.content == Content::Blank;
                    let emptied = blank && absent().any(|(entry, _)| entry.may_refill(site));
                    let reason = if emptied { "its directory is empty".to_owned() } else { found.mismatch() };
                    recorded_here().for_each(|disk| disk.detach(reason.clone()));
                    search.blank.extend(blank.then(|| (path.clone(), site.clone())));
                }
                Err(error) if Ousted::rival_in(&error).is_some() => {
                    recorded_here().for_each(|disk| disk.detach(TAKEN_OVER.to_owned()))
                }
                Err(error) if Blame::shortage(&error).is_some() => {
                    recorded_here().for_each(|disk| disk.note_shortage(&error))
                }
                Err(error) => {
                    recorded_here().for_each(|disk| disk.detach(format!("its directory cannot be read: {error}")))
                }
            }
        }
    }

    /// Puts a disk back in its place, or says why not.
    pub fn admit(&self, disk: &Disk, found: &Examined) -> Result<(), String> {
        let disks = &self.disks;
        let seen = found.pool_disk();
        let unfit =
            |roster: &Roster| roster.keepers.contains(&disk.id) && !seen.is_some_and(|d| is_current_keeper(roster, d));
        if disks.roster(unfit) && !disks.drop_keeper(disk.id) {
            return Err("its metadata is stale or gone, and no disk with a current copy is present".to_owned());
        }
        self.absences.note_return(disk.id, found);
        let was_vacated = disks.edit(|roster| {
            // Its label may hold a round that no other disk got. Ours must rank above that.
            let epoch = seen.and_then(|seen| seen.label.as_ref()).map_or(0, |label| label.roster.stamp.epoch);
            roster.stamp.epoch = roster.stamp.epoch.max(epoch);
            roster.entry_mut(disk.id).is_some_and(|entry| {
                if found.content == Content::Blank {
                    disk.forget_past();
                    (entry.errors, entry.notes.cleared) = Default::default();
                }
                let vacated = entry.role == Role::Vacated;
                entry.seen_at(found.dir.site());
                vacated
            })
        });
        disk.behind.store(true, Relaxed);
        disk.returning.store(true, Relaxed);
        disk.attach(disks.pool, found);
        if was_vacated {
            self.mover.request();
        }
        Ok(())
    }
}
