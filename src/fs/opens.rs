//! Which files programs have open, and so which snapshots are in use.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use parking_lot::Mutex;

use super::{Fs, Ino, Inode, SnapshotId};

/// A snapshot stays in use for this long after its last file is closed, since a backup has nothing open between files.
const LINGER_SECONDS: u64 = 60;
const MOST_RESTRICTIONS: usize = 1 << 14;

/// The kernel's limit on open files bounds the maps of handles, and the limit on snapshots bounds their map.
#[derive(Default)]
pub struct Opens {
    files: Handles,
    /// Those of the files' handles through which the kernel runs a program.
    programs: Handles,
    /// Those of the files' handles that allow writing.
    writers: Handles,
    snapshots: Mutex<HashMap<SnapshotId, Use>>,
    restrictions: Mutex<Restrictions>,
}

/// The inodes whose access may have been made narrower. A file that was open by then may be open to someone who has
/// no access any more. Restrictions are numbered, and the number stands for the time.
#[derive(Default)]
struct Restrictions {
    latest: u64,
    by_inode: HashMap<Ino, u64>,
    /// Those up to this one were forgotten, and may have been of any inode.
    forgotten: u64,
}

/// The live files that have handles.
#[derive(Default)]
struct Handles(Mutex<HashMap<Ino, Opened>>);

struct Opened {
    handles: usize,
    /// The latest restriction when the file was first opened.
    since: u64,
}

impl Handles {
    fn add(&self, ino: Ino, since: u64) {
        self.0.lock().entry(ino).or_insert(Opened { handles: 0, since }).handles += 1;
    }

    fn remove(&self, ino: Ino) {
        if let Entry::Occupied(mut file) = self.0.lock().entry(ino) {
            file.get_mut().handles -= 1;
            if file.get().handles == 0 {
                file.remove();
            }
        }
    }

    fn has(&self, ino: Ino) -> bool {
        self.0.lock().contains_key(&ino)
    }
}

#[derive(Default)]
struct Use {
    handles: usize,
    /// In seconds since 1970.
    last: u64,
}

impl Opens {
    /// Call it when an inode gets another owner, mode, ACL or place, unless that can only let more users in.
    pub fn note_restricted(&self, ino: Ino, inode: &Inode) {
        if !inode.is_directory() && !self.files.has(ino) {
            return;
        }
        let restrictions = &mut *self.restrictions.lock();
        if restrictions.by_inode.len() >= MOST_RESTRICTIONS {
            restrictions.by_inode.clear();
            restrictions.forgotten = restrictions.latest;
        }
        restrictions.latest += 1;
        restrictions.by_inode.insert(ino, restrictions.latest);
    }

    /// Whether any of the inodes, which are an open file and the directories above it, was restricted since it was opened.
    pub fn was_restricted(&self, file: Ino, mut inodes: impl Iterator<Item = Ino>) -> bool {
        let Some(since) = self.files.0.lock().get(&file).map(|file| file.since) else { return false };
        let Restrictions { by_inode, forgotten, .. } = &*self.restrictions.lock();
        *forgotten > since || inodes.any(|ino| by_inode.get(&ino).is_some_and(|&restriction| restriction > since))
    }

    pub fn is_running(&self, program: Ino) -> bool {
        self.programs.has(program)
    }

    pub fn is_open_for_writing(&self, file: Ino) -> bool {
        self.writers.has(file)
    }

    pub fn is_in_use(&self, id: SnapshotId, now: u64) -> bool {
        self.snapshots.lock().get(&id).is_some_and(|it| it.handles > 0 || it.last.abs_diff(now) < LINGER_SECONDS)
    }

    pub fn note_use(&self, id: SnapshotId, now: u64) {
        self.snapshots.lock().entry(id).or_default().last = now;
    }

    pub fn forget_snapshot(&self, id: SnapshotId) {
        self.snapshots.lock().remove(&id);
    }
}

impl Fs {
    /// Counts a new handle of a file or a directory, until [`Fs::note_closed`].
    pub fn note_opened(&self, ino: Ino) {
        // A restore's transaction then sees either the handle, or no sign of it until its change is made.
        let _no_change = self.state.read();
        match ino.snapshot() {
            Some(id) => self.opens.snapshots.lock().entry(id).or_default().handles += 1,
            None => {
                let since = self.opens.restrictions.lock().latest;
                self.opens.files.add(ino, since);
            }
        }
    }

    pub fn note_closed(&self, ino: Ino) {
        if let Some(id) = ino.snapshot() {
            if let Some(used) = self.opens.snapshots.lock().get_mut(&id) {
                *used = Use { handles: used.handles.saturating_sub(1), last: self.timekeeper.now() };
            }
        } else {
            self.opens.files.remove(ino);
        }
    }

    /// Says that a counted handle is that of a running program, until [`Fs::note_program_ended`].
    pub fn note_program_started(&self, ino: Ino) {
        self.opens.programs.add(ino, 0);
    }

    pub fn note_program_ended(&self, ino: Ino) {
        self.opens.programs.remove(ino);
    }

    /// Says that a handle allows writing, until [`Fs::note_writer_closed`]. Call it before the handle is counted.
    pub fn note_writer_opened(&self, ino: Ino) {
        self.opens.writers.add(ino, 0);
    }

    pub fn note_writer_closed(&self, ino: Ino) {
        self.opens.writers.remove(ino);
    }

    /// The live files and directories that are open.
    pub fn open_files(&self) -> Vec<Ino> {
        self.opens.files.0.lock().keys().copied().collect()
    }

    pub fn is_open(&self, ino: Ino) -> bool {
        self.opens.files.has(ino)
    }
}
