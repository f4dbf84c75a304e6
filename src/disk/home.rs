//! The files that plyfs keeps in a backing directory that it knows to be its own.
//!
//! Two labels lie at the top. All else is in one private folder, whose name gives the pool and
//! the disk, so that a disk is still known when both labels are destroyed.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Access, Buffer, Disk, DiskFile, DiskId, Mode, PoolId, Room, SECTOR_BYTES, Site, Stat};

pub const LABELS: [&str; 2] = ["label-0", "label-1"];
pub const TREE: &str = "tree";
pub const JOURNALS: [&str; 2] = ["journal-0", "journal-1"];
const LOCK: &str = "lock";

const REMEMBERED_FOLDERS: usize = 8;

pub struct Home {
    disk: Arc<dyn Disk>,
    folder: String,
    labels: Mutex<Labels>,
    room: Mutex<Room>,
    /// Subfolders whose own entries are known to be durable, newest last.
    durable_folders: Mutex<Vec<String>>,
}

struct Labels {
    /// The older or damaged one: a write torn there leaves the other standing.
    next_slot: usize,
    /// How each looked when last written.
    written: [Option<Stat>; 2],
}

fn folder_name(pool: PoolId, disk: DiskId) -> String {
    format!("plyfs-{pool}-{disk}")
}

pub fn parse_folder_name(name: &str) -> Option<(PoolId, DiskId)> {
    let (pool, disk) = name.strip_prefix("plyfs-")?.split_once('-')?;
    let ids = (PoolId(u64::from_str_radix(pool, 16).ok()?), DiskId(disk.parse().ok()?));
    (folder_name(ids.0, ids.1) == name).then_some(ids)
}

fn tolerate(harmless: ErrorKind, result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == harmless { Ok(()) } else { Err(error) })
}

impl Home {
    pub fn new(disk: Arc<dyn Disk>, pool: PoolId, id: DiskId, next_slot: usize, room: Room) -> Arc<Home> {
        Arc::new(Home {
            disk,
            folder: folder_name(pool, id),
            labels: Mutex::new(Labels { next_slot, written: [None; 2] }),
            room: Mutex::new(room),
            durable_folders: Mutex::default(),
        })
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.disk
    }

    pub fn site(&self) -> &Site {
        self.disk.site()
    }

    pub fn lock(&self, access: Access) -> io::Result<()> {
        // This only keeps older programs out, if it can be had.
        let _ = self.disk.lock(None, access);
        self.disk.lock(Some(&self.path(LOCK)), access)
    }

    /// Marks a blank directory as this disk, or makes sure of one that is marked.
    pub fn claim(&self) -> io::Result<()> {
        // A killed process may have left the newer label unflushed, and we overwrite the older.
        for label in LABELS {
            let flushed = self.disk.open(label, Mode::Write).and_then(|file| file.sync());
            tolerate(ErrorKind::NotFound, flushed)?;
        }
        tolerate(ErrorKind::AlreadyExists, self.disk.make_dir(&self.folder))?;
        self.lock(Access::ReadWrite)?;
        self.disk.sync_dir(".")
    }

    /// Deletes all that plyfs put here. The folder goes last, so a crash leaves no stray files.
    pub fn erase(&self) -> io::Result<()> {
        // NFS keeps a name for a deleted file that is still open.
        self.disk.unlock();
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
        for label in LABELS {
            tolerate(ErrorKind::NotFound, self.disk.remove(label))?;
        }
        self.disk.remove_dir(&self.folder)?;
        self.disk.sync_dir(".")
    }

    pub fn write_label(&self, bytes: &[u8]) -> io::Result<()> {
        // A directory that was emptied or unmounted meanwhile must not pass for a current disk.
        self.stat("")?;
        let slot = self.labels.lock().next_slot;
        self.labels.lock().written[slot] = None;
        // In place where possible, which works on a full disk too.
        let (file, created) = match self.disk.open(LABELS[slot], Mode::Write) {
            Err(error) if error.kind() == ErrorKind::NotFound => (self.disk.open(LABELS[slot], Mode::Create)?, true),
            other => (other?, false),
        };
        file.write_at(0, bytes)?;
        file.sync()?;
        if created {
            self.disk.sync_dir(".")?;
        }
        drop(file);
        let written = self.disk.stat(LABELS[slot]).ok();
        let mut labels = self.labels.lock();
        labels.written[slot] = written;
        labels.next_slot = 1 - slot;
        Ok(())
    }

    /// Whether a label was deleted or changed since we wrote it. Needs no I/O while cached.
    pub fn labels_disturbed(&self) -> bool {
        (0..LABELS.len()).any(|slot| {
            let before = self.labels.lock().written[slot];
            let now = self.disk.stat(LABELS[slot]).ok();
            before.is_some() && now != before && self.labels.lock().written[slot] == before
        })
    }

    /// Fails if the directory is no longer usable as this disk. Only `deep` touches the device.
    pub fn probe(&self, deep: bool) -> io::Result<()> {
        if !self.disk.in_place() {
            return Err(io::Error::other("it was unmounted, moved or deleted"));
        }
        self.stat("").map_err(|error| match error.kind() {
            ErrorKind::NotFound => io::Error::other("its files are gone"),
            _ => error,
        })?;
        // A filesystem that has shut down still answers `stat`, but not `open`.
        let try_label = |name| {
            let file = self.disk.open(name, Mode::Read)?;
            if deep {
                file.read_at(0, &mut Buffer::new(SECTOR_BYTES))?;
            }
            Ok(())
        };
        tolerate(ErrorKind::NotFound, try_label(LABELS[0]).or_else(|_| try_label(LABELS[1])))?;
        self.measure_room();
        Ok(())
    }

    /// Tries a write that harms nothing. A disk that is merely full passes.
    pub fn takes_writes(&self) -> bool {
        const TRIAL: &str = "trial";
        let written = self.open(TRIAL, Mode::Create).and_then(|file| {
            file.write_at(0, &Buffer::padded(TRIAL.as_bytes(), SECTOR_BYTES))?;
            file.sync()
        });
        self.remove(TRIAL).is_ok() && written.err().is_none_or(|error| super::is_full(&error))
    }

    /// As last measured.
    pub fn room(&self) -> Room {
        *self.room.lock()
    }

    pub fn measure_room(&self) {
        if let Ok(room) = self.disk.room() {
            *self.room.lock() = room;
        }
    }

    pub(super) fn note_full(&self) {
        self.room.lock().free_bytes = 0;
    }

    fn path(&self, name: &str) -> String {
        if name.is_empty() { self.folder.clone() } else { [&self.folder, name].join("/") }
    }

    pub fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn DiskFile>> {
        self.disk.open(&self.path(name), mode)
    }

    /// Creates a file in a subfolder, first making that durable. The caller syncs the subfolder.
    pub fn create_in(&self, folder: &str, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let path = format!("{folder}/{name}");
        if self.durable_folders.lock().iter().any(|known| known == folder) {
            match self.open(&path, Mode::Create) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                other => return other,
            }
            self.durable_folders.lock().retain(|known| known != folder);
        }
        tolerate(ErrorKind::AlreadyExists, self.disk.make_dir(&self.path(folder)))?;
        self.sync_folder("")?;
        let mut known = self.durable_folders.lock();
        if known.len() == REMEMBERED_FOLDERS {
            known.remove(0);
        }
        known.push(folder.to_owned());
        drop(known);
        self.open(&path, Mode::Create)
    }

    pub fn stat(&self, name: &str) -> io::Result<Stat> {
        self.disk.stat(&self.path(name))
    }

    /// A folder that does not exist is empty.
    pub fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        match self.disk.list(&self.path(folder)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            other => other,
        }
    }

    /// Succeeds if the file is gone already.
    pub fn remove(&self, name: &str) -> io::Result<()> {
        tolerate(ErrorKind::NotFound, self.disk.remove(&self.path(name)))
    }

    pub fn remove_folder(&self, name: &str) -> io::Result<()> {
        tolerate(ErrorKind::NotFound, self.disk.remove_dir(&self.path(name)))
    }

    pub fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.disk.rename(&self.path(from), &self.path(to))
    }

    pub fn sync_folder(&self, name: &str) -> io::Result<()> {
        self.disk.sync_dir(&self.path(name))
    }

    /// Starts an empty copy of the metadata.
    pub fn reset_metadata(&self) -> io::Result<()> {
        for name in [TREE, JOURNALS[0], JOURNALS[1]] {
            self.open(name, Mode::Create)?.sync()?;
        }
        self.sync_folder("")
    }

    pub fn remove_metadata(&self) -> io::Result<()> {
        [TREE, JOURNALS[0], JOURNALS[1]].iter().try_for_each(|name| self.remove(name))
    }

    pub fn has_metadata(&self) -> bool {
        [TREE, JOURNALS[0], JOURNALS[1]].iter().all(|name| self.stat(name).is_ok())
    }
}
