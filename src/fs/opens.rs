//! Which files programs have open, and so which snapshots are in use.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use parking_lot::Mutex;

use super::{Fs, Ino, SnapshotId};

/// A snapshot stays in use for this long after its last file is closed, since a backup has nothing open between files.
const LINGER_SECONDS: u64 = 60;

/// The kernel's limit on open files bounds the maps of handles, and the limit on snapshots the last.
#[derive(Default)]
pub struct Opens {
    files: Handles,
    /// Those of the files' handles through which the kernel runs a program.
    programs: Handles,
    snapshots: Mutex<HashMap<SnapshotId, Use>>,
}

/// The number of handles of each live file that has any.
#[derive(Default)]
struct Handles(Mutex<HashMap<Ino, usize>>);

impl Handles {
    fn add(&self, ino: Ino) {
        *self.0.lock().entry(ino).or_default() += 1;
    }

    fn remove(&self, ino: Ino) {
        if let Entry::Occupied(mut handles) = self.0.lock().entry(ino) {
            *handles.get_mut() -= 1;
            if *handles.get() == 0 {
                handles.remove();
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
    pub fn is_running(&self, program: Ino) -> bool {
        self.programs.has(program)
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
            None => self.opens.files.add(ino),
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
        self.opens.programs.add(ino);
    }

    pub fn note_program_ended(&self, ino: Ino) {
        self.opens.programs.remove(ino);
    }

    /// The live files and directories that are open.
    pub fn open_files(&self) -> Vec<Ino> {
        self.opens.files.0.lock().keys().copied().collect()
    }

    pub fn is_open(&self, ino: Ino) -> bool {
        self.opens.files.has(ino)
    }
}
