//! Which files programs have open, and so which snapshots are in use.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use parking_lot::Mutex;

use super::{Fs, Ino, SnapshotId};

/// A snapshot stays in use for this long after its last file is closed, since a backup has nothing open between files.
const LINGER_SECONDS: u64 = 60;

/// The kernel's limit on open files bounds one map, and the limit on snapshots the other.
#[derive(Default)]
pub struct Opens {
    /// The number of handles of each live file that has any.
    files: Mutex<HashMap<Ino, usize>>,
    snapshots: Mutex<HashMap<SnapshotId, Use>>,
}

#[derive(Default)]
struct Use {
    handles: usize,
    /// In seconds since 1970.
    last: u64,
}

impl Opens {
    pub fn is_open(&self, file: Ino) -> bool {
        self.files.lock().contains_key(&file)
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
            None => *self.opens.files.lock().entry(ino).or_default() += 1,
        }
    }

    pub fn note_closed(&self, ino: Ino) {
        if let Some(id) = ino.snapshot() {
            if let Some(used) = self.opens.snapshots.lock().get_mut(&id) {
                *used = Use { handles: used.handles.saturating_sub(1), last: self.timekeeper.now() };
            }
        } else if let Entry::Occupied(mut handles) = self.opens.files.lock().entry(ino) {
            *handles.get_mut() -= 1;
            if *handles.get() == 0 {
                handles.remove();
            }
        }
    }

    /// The live files and directories that are open.
    pub fn open_files(&self) -> Vec<Ino> {
        self.opens.files.lock().keys().copied().collect()
    }

    pub fn is_open(&self, ino: Ino) -> bool {
        self.opens.is_open(ino)
    }
}
