//! A disk's free space as last measured, and the room that it still owes for deleted files.
//!
//! XFS frees a deleted file's blocks a moment later, ZFS within seconds, and btrfs when its
//! transaction ends. A writer that took their word meanwhile would be refused for nothing.
//! btrfs is as late to show what was written, which would let a pool outgrow its reserves.

use std::io;
use std::time::Duration;

use parking_lot::Mutex;

use super::{BackingDir, Room};

/// One disk's free space.
#[derive(Default)]
pub struct Gauge(Mutex<State>);

#[derive(Default)]
struct State {
    room: Room,
    /// The free bytes that should show once deletions have taken effect.
    expected_bytes: u64,
    /// Written since a filesystem that [is late](Room::is_late) last showed a change.
    unshown_bytes: u64,
    /// It has refused a write since it was last measured.
    is_full: bool,
}

impl State {
    fn shown_bytes(&self) -> u64 {
        if self.is_full { 0 } else { self.room.free_bytes }
    }

    fn forget_unshown(&mut self, bytes: u64) {
        self.unshown_bytes = self.unshown_bytes.saturating_sub(bytes);
    }
}

impl Gauge {
    pub fn new(room: Room) -> Gauge {
        Gauge(State { room, ..State::default() }.into())
    }

    pub fn room(&self) -> Room {
        let state = self.0.lock();
        Room { free_bytes: state.shown_bytes().saturating_sub(state.unshown_bytes), ..state.room }
    }

    pub fn measure(&self, dir: &dyn BackingDir) {
        let Ok(room) = dir.room() else { return };
        let mut state = self.0.lock();
        state.is_full = false;
        if std::mem::replace(&mut state.room, room).free_bytes != room.free_bytes {
            state.unshown_bytes = 0;
        }
        if room.free_bytes >= state.expected_bytes {
            state.expected_bytes = 0;
        }
    }

    /// Has the filesystem show what was written and deleted, and measures. Returns how long it may still take.
    pub fn reclaim(&self, dir: &dyn BackingDir) -> io::Result<Duration> {
        let before = self.0.lock().unshown_bytes;
        let patience = dir.reclaim()?;
        self.0.lock().forget_unshown(before);
        self.measure(dir);
        Ok(patience)
    }

    /// Call it before measuring again.
    pub fn note_deleted(&self, bytes: u64) {
        let mut state = self.0.lock();
        // Not all of it, since the journal and others write meanwhile.
        state.expected_bytes = state.expected_bytes.max(state.shown_bytes()).saturating_add(bytes - bytes / 4);
        // What is written and deleted within one transaction never shows.
        state.forget_unshown(bytes);
    }

    pub fn note_written(&self, bytes: u64) {
        let mut state = self.0.lock();
        state.expected_bytes = state.expected_bytes.saturating_sub(bytes);
        state.unshown_bytes += if state.room.is_late { bytes } else { 0 };
    }

    pub fn note_full(&self) {
        self.0.lock().is_full = true;
    }

    pub fn is_owed_room(&self) -> bool {
        self.0.lock().expected_bytes > 0
    }

    /// Whether [`Gauge::room`] is less than the filesystem says, on a guess.
    pub fn is_guessing(&self) -> bool {
        self.0.lock().unshown_bytes > 0
    }

    pub fn stop_expecting(&self) {
        self.0.lock().expected_bytes = 0;
    }
}
