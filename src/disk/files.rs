//! The files that plyfs keeps in a backing directory that it knows to be its own.
//!
//! Two labels lie at the top. All else is in one private folder, whose name gives the pool and
//! the disk, so that a disk is still known when both labels are destroyed.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::gauge::Gauge;
use super::label_files::{self, LabelFiles, SLOTS};
use super::lookout::Lookout;
use super::reserve::{Need, Pieces, Reserve, Target};
use super::sectors::Sectors;
use super::{
    Access, BackingDir, BackingFile, Blame, Buffer, Disk, DiskId, Fault, Mode, PoolId, Room, SECTOR_BYTES, Site, Stat,
    Tenure, blame,
};

pub const TREE: &str = "tree";
pub const JOURNALS: [&str; 2] = ["journal-0", "journal-1"];
/// Written and deleted at once, to see whether a disk takes writes.
pub const TRIAL: &str = "trial";
pub(super) const METADATA: [&str; 3] = [TREE, JOURNALS[0], JOURNALS[1]];
pub(super) const LOCK: &str = "lock";

const REMEMBERED_FOLDERS: usize = 8;

/// plyfs's own files on one disk. Only that disk's workers use them.
pub struct DiskFiles {
    dir: Arc<dyn BackingDir>,
    folder: String,
    labels: LabelFiles,
    lookout: Lookout,
    pub gauge: Gauge,
    reserve: Reserve,
    sectors: Arc<Sectors>,
    /// What its copy of the metadata takes, current or not, as of the last probe.
    metadata_bytes: AtomicU64,
    /// A file or folder that this user may not open.
    denied: Mutex<Option<String>>,
    /// Subfolders whose own entries are known to be durable, newest last.
    durable_folders: Mutex<Vec<String>>,
    /// Written, and yet to be flushed. Another descriptor might not hear of an error in between.
    unflushed: Mutex<BTreeMap<String, Arc<dyn BackingFile>>>,
}

/// What was found out about a directory before it became a [`DiskFiles`].
#[derive(Clone, Copy, Default)]
pub struct Known {
    pub next_slot: usize,
    pub room: Room,
    pub reserve: Pieces,
}

pub(super) fn folder_name(pool: PoolId, disk: DiskId) -> String {
    format!("plyfs-{pool}-{disk}")
}

pub fn parse_folder_name(name: &str) -> Option<(PoolId, DiskId)> {
    let (pool, disk) = name.strip_prefix("plyfs-")?.split_once('-')?;
    let ids = (PoolId(u64::from_str_radix(pool, 16).ok()?), DiskId(disk.parse().ok()?));
    (folder_name(ids.0, ids.1) == name).then_some(ids)
}

pub(super) fn tolerate(harmless: ErrorKind, result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == harmless { Ok(()) } else { Err(error) })
}

impl DiskFiles {
    pub fn new(dir: Arc<dyn BackingDir>, pool: PoolId, disk: &Disk, known: Known) -> Arc<DiskFiles> {
        let folder = folder_name(pool, disk.id);
        Arc::new(DiskFiles {
            dir,
            labels: LabelFiles::new(known.next_slot),
            lookout: Lookout::new(disk.host.clone(), &folder),
            gauge: Gauge::new(known.room),
            reserve: Reserve::new(&folder, known.reserve),
            sectors: disk.sectors.clone(),
            metadata_bytes: AtomicU64::new(0),
            denied: Mutex::default(),
            durable_folders: Mutex::default(),
            unflushed: Mutex::default(),
            folder,
        })
    }

    pub fn dir(&self) -> &Arc<dyn BackingDir> {
        &self.dir
    }

    pub fn site(&self) -> &Site {
        self.dir.site()
    }

    pub fn lock(&self, access: Access) -> io::Result<()> {
        // This only keeps older programs out, if it can be had.
        let _ = self.dir.lock(None, access);
        self.dir.lock(Some(&self.path(LOCK)), access)
    }

    /// Marks a blank directory as this disk, or makes sure of one that is marked.
    pub fn claim(&self) -> io::Result<()> {
        label_files::flush(self)?;
        tolerate(ErrorKind::AlreadyExists, self.dir.make_dir(&self.folder))?;
        self.lock(Access::ReadWrite)?;
        self.dir.tenure().map_or(Ok(()), |tenure| tenure.take(&self.folder))?;
        self.dir.sync_dir(".")
    }

    /// Lets another machine have the disk without waiting.
    pub fn give_up_claim(&self) -> io::Result<()> {
        self.dir.tenure().inspect(|tenure| tenure.give_up(&self.folder));
        Ok(())
    }

    /// Deletes all that plyfs put here. The folder goes last, so a crash leaves no stray files.
    pub fn erase(&self) -> io::Result<()> {
        // NFS keeps a name for a deleted file that is still open.
        self.dir.unlock();
        for name in self.list("")? {
            if self.stat(&name)?.is_dir {
                for file in self.list(&name)? {
                    self.remove(&format!("{name}/{file}"))?;
                }
                self.remove_folder(&name)?;
            } else {
                self.remove(&name)?;
            }
        }
        for label in SLOTS {
            tolerate(ErrorKind::NotFound, self.dir.remove(label))?;
        }
        tolerate(ErrorKind::NotFound, self.dir.remove_dir(&self.folder))?;
        self.dir.sync_dir(".")
    }

    pub fn write_label(&self, bytes: &[u8]) -> io::Result<()> {
        self.labels.write(self, bytes)
    }

    pub fn labels_disturbed(&self) -> bool {
        self.labels.are_disturbed(&*self.dir)
    }

    /// Fails if the directory is no longer usable as this disk. Only `deep` touches the device.
    pub fn probe(&self, deep: bool) -> io::Result<()> {
        if !self.dir.in_place() {
            return Err(io::Error::other("it was unmounted, moved or deleted"));
        }
        self.dir.pin(&self.folder).map_err(|error| match error.kind() {
            ErrorKind::NotFound => io::Error::other("its files are gone"),
            _ => error,
        })?;
        self.dir.tenure().map_or(Ok(()), Tenure::confirm)?;
        SLOTS.iter().for_each(|label| drop(self.dir.pin(label)));
        // A filesystem that has shut down still answers `stat`, but not `open`.
        let try_label = |name| {
            let file = self.dir.open(name, Mode::Read)?;
            if deep {
                file.read_at(0, &mut Buffer::new(SECTOR_BYTES))?;
            }
            Ok(())
        };
        tolerate(ErrorKind::NotFound, try_label(SLOTS[0]).or_else(|_| try_label(SLOTS[1])))?;
        if let Some(name) = self.denied() {
            let still = self.dir.open(&self.path(&name), Mode::Read).is_err_and(|error| is_denied(&error));
            self.denied.lock().take_if(|denied| !still && *denied == name);
        }
        self.reserve.look(|name| self.watch(name));
        let sizes = METADATA.iter().filter_map(|name| Some(self.watch(name).ok()?.allocated_bytes.min(1 << 50)));
        self.metadata_bytes.store(sizes.sum(), Relaxed);
        self.measure_room();
        Ok(())
    }

    /// Tries a write that harms nothing. A disk that is merely full passes.
    pub fn try_writing(&self) -> io::Result<()> {
        let trial = self.path(TRIAL);
        let written = self.dir.open(&trial, Mode::Create).and_then(|file| {
            file.write_at(0, &Buffer::padded(trial.as_bytes(), SECTOR_BYTES))?;
            file.sync()
        });
        let removed = tolerate(ErrorKind::NotFound, self.dir.remove(&trial));
        written.or_else(|error| if super::is_full(&error) { Ok(()) } else { Err(error) }).and(removed)
    }

    /// Runs a call that changes what a name stands for. If it fails, finds out whether only that name is bad.
    pub(super) fn on_name<T>(&self, call: impl Fn() -> io::Result<T>) -> io::Result<T> {
        let is_puzzling = |error: &io::Error| {
            let plain = [ErrorKind::NotFound, ErrorKind::AlreadyExists, ErrorKind::TimedOut];
            Blame::of(error) == Blame::Disk && !plain.contains(&error.kind())
        };
        match call() {
            Err(error) if is_puzzling(&error) => match self.try_writing() {
                Ok(()) => call().map_err(|error| if is_puzzling(&error) { blame::on_file(error) } else { error }),
                Err(trial) if Blame::shortage(&trial).is_some() => Err(trial),
                Err(_) => Err(error),
            },
            result => result,
        }
    }

    /// A file in the folder that this user may not open, if one was met and still is so.
    pub fn denied(&self) -> Option<String> {
        self.denied.lock().clone()
    }

    fn note_denial<T>(&self, name: &str, result: io::Result<T>) -> io::Result<T> {
        if result.as_ref().is_err_and(is_denied) {
            self.denied.lock().get_or_insert_with(|| name.to_owned());
        }
        result
    }

    /// As last measured.
    pub fn room(&self) -> Room {
        self.gauge.room()
    }

    pub fn measure_room(&self) {
        self.gauge.measure(&*self.dir);
    }

    /// Whether it is so full that room which is let go of may not be had again. It measures anew.
    pub fn is_tight(&self) -> bool {
        self.measure_room();
        self.was_tight()
    }

    pub fn was_tight(&self) -> bool {
        let room = self.room();
        room.free_bytes < (room.size_bytes / 128).min(8 << 20)
    }

    pub fn reserve(&self) -> Pieces {
        self.reserve.pieces()
    }

    pub fn tend_reserve(&self, target: Target) -> io::Result<()> {
        let held_bytes = self.reserve().bytes_for(Need::Commit);
        let tended = self.reserve.tend(&*self.dir, target);
        self.gauge.note_written(self.reserve().bytes_for(Need::Commit).saturating_sub(held_bytes));
        self.lookout.expect_new_names();
        self.gauge.stop_expecting();
        self.measure_room();
        tended
    }

    /// Runs a write that may be repeated, and gives it room from the reserve if it finds none.
    pub fn with_room<T>(&self, need: Need, write: impl Fn() -> io::Result<T>) -> io::Result<T> {
        self.reserve.spend_on(&*self.dir, need, write)
    }

    /// From the top of the directory.
    pub fn path(&self, name: &str) -> String {
        if name.is_empty() { self.folder.clone() } else { [&self.folder, name].join("/") }
    }

    pub fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn BackingFile>> {
        let open = || self.dir.open(&self.path(name), mode);
        let file = self.note_denial(name, if mode == Mode::Read { open() } else { self.on_name(open) })?;
        if mode == Mode::Create {
            self.sectors.forget(name);
        }
        Ok(self.sectors.watch(name, file))
    }

    /// Creates a file in a subfolder whose own name is durable. The caller syncs the subfolder.
    pub fn create_in(&self, folder: &str, name: &str) -> io::Result<Box<dyn BackingFile>> {
        let file = self.create_with_folder(folder, name)?;
        self.sync_name_of(folder).map(|()| file)
    }

    fn create_with_folder(&self, folder: &str, name: &str) -> io::Result<Box<dyn BackingFile>> {
        let path = format!("{folder}/{name}");
        match self.open(&path, Mode::Create) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            other => return other,
        }
        // Before it appears, so that nobody who finds it takes it for durable.
        self.durable_folders.lock().retain(|known| known != folder);
        tolerate(ErrorKind::AlreadyExists, self.on_name(|| self.dir.make_dir(&self.path(folder))))?;
        self.open(&path, Mode::Create)
    }

    /// Makes the name of a subfolder durable, unless it is known to be. The caller must have a file in it.
    pub fn sync_name_of(&self, folder: &str) -> io::Result<()> {
        if self.durable_folders.lock().iter().any(|known| known == folder) {
            return Ok(());
        }
        self.sync_folder("")?;
        let mut known = self.durable_folders.lock();
        if known.len() == REMEMBERED_FOLDERS {
            known.remove(0);
        }
        known.push(folder.to_owned());
        Ok(())
    }

    /// Makes nothing durable, not even the subfolder's name. The file stays open until it is flushed or removed.
    pub fn create_unflushed(&self, folder: &str, name: &str) -> io::Result<Arc<dyn BackingFile>> {
        let file = Arc::<dyn BackingFile>::from(self.create_with_folder(folder, name)?);
        let _earlier = self.unflushed.lock().insert(format!("{folder}/{name}"), file.clone());
        Ok(file)
    }

    pub fn unflushed(&self, name: &str) -> io::Result<Arc<dyn BackingFile>> {
        self.unflushed.lock().get(name).cloned().ok_or(ErrorKind::NotFound.into())
    }

    pub fn flush(&self, name: &str) -> io::Result<()> {
        let file = self.unflushed.lock().remove(name);
        file.ok_or(ErrorKind::NotFound)?.sync()
    }

    pub fn stat(&self, name: &str) -> io::Result<Stat> {
        self.dir.stat(&self.path(name))
    }

    /// Like `stat`, for a name at the top of the folder that is polled. Only the first call may read the disk.
    pub fn watch(&self, name: &str) -> io::Result<Stat> {
        self.lookout.stat(&*self.dir, name)
    }

    /// A folder that does not exist is empty.
    pub fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        match self.note_denial(folder, self.dir.list(&self.path(folder))) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            other => other,
        }
    }

    /// Succeeds if the file is gone already.
    pub fn remove(&self, name: &str) -> io::Result<()> {
        let unflushed = self.unflushed.lock().remove(name);
        drop(unflushed);
        self.sectors.forget(name);
        tolerate(ErrorKind::NotFound, self.on_name(|| self.dir.remove(&self.path(name))))
    }

    /// Deletes all that it can. A file that will not go is no reason to keep the others.
    pub fn remove_all(&self, names: &[String]) -> io::Result<()> {
        self.measure_room();
        let removed = names.iter().try_for_each(|name| {
            super::note_progress();
            let bytes = self.stat(name).map_or(0, |stat| stat.allocated_bytes);
            match self.remove(name) {
                Err(error) if Blame::of(&error) == Blame::File => Ok(()),
                removed => removed.map(|()| self.gauge.note_deleted(bytes)),
            }
        });
        self.measure_room();
        removed
    }

    pub fn remove_folder(&self, name: &str) -> io::Result<()> {
        tolerate(ErrorKind::NotFound, self.dir.remove_dir(&self.path(name)))
    }

    pub fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.on_name(|| self.dir.rename(&self.path(from), &self.path(to)))?;
        self.sectors.forget(to);
        Ok(())
    }

    pub fn sync_folder(&self, name: &str) -> io::Result<()> {
        if name.is_empty() {
            self.lookout.expect_new_names();
        }
        self.dir.sync_dir(&self.path(name))
    }

    /// Readies the files for a copy of the metadata, and says whether they were all there.
    /// What they hold stays: it keeps their room, and much of it may still be good.
    pub fn prepare_metadata(&self) -> io::Result<bool> {
        let mut lacking = Vec::new();
        for name in METADATA {
            match self.open(name, Mode::Write) {
                Ok(_) => continue,
                Err(error) if Blame::shortage(&error).is_some() => return Err(error),
                Err(_) => self.remove(name)?,
            }
            lacking.push(name);
        }
        self.with_room(Need::Tree, || {
            let made: Vec<_> = lacking.iter().map(|name| self.open(name, Mode::Create)).collect::<io::Result<_>>()?;
            // In this order ext4 commits its journal once for all.
            self.sync_folder("")?;
            made.iter().try_for_each(|file| file.sync())
        })?;
        Ok(lacking.is_empty())
    }

    pub fn remove_metadata(&self) -> io::Result<()> {
        self.remove_all(&METADATA.map(String::from))
    }

    pub fn metadata_bytes(&self) -> u64 {
        self.metadata_bytes.load(Relaxed)
    }

    pub fn has_metadata(&self) -> bool {
        METADATA.iter().all(|name| self.stat(name).is_ok())
    }
}

fn is_denied(error: &io::Error) -> bool {
    Blame::of(error) == Blame::Process(Fault::Denied)
}
