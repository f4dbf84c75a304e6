//! A disk's free space as last measured, and the room that it still owes for deleted files.
//!
//! XFS frees a deleted file's blocks a moment later, ZFS within seconds, and btrfs when its
//! transaction ends. A writer that took their word meanwhile would be refused for nothing.
//! btrfs is as late to show what was written, which would let a pool outgrow its reserves.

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
}

impl Gauge {
    pub fn new(room: Room) -> Gauge {
        Gauge(State { room, ..State::default() }.into())
    }

    pub fn room(&self) -> Room {
        let State { room, unshown_bytes, .. } = *self.0.lock();
        Room { free_bytes: room.free_bytes.saturating_sub(unshown_bytes), ..room }
    }

    pub fn measure(&self, dir: &dyn BackingDir) {
        let Ok(room) = dir.room() else { return };
        let mut state = self.0.lock();
        if std::mem::replace(&mut state.room, room).free_bytes != room.free_bytes {
            state.unshown_bytes = 0;
        }
        if room.free_bytes >= state.expected_bytes {
            state.expected_bytes = 0;
        }
    }

    /// Call it before measuring again.
    pub fn note_deleted(&self, bytes: u64) {
        let mut state = self.0.lock();
        // Not all of it, since the journal and others write meanwhile.
        state.expected_bytes = state.expected_bytes.max(state.room.free_bytes).saturating_add(bytes - bytes / 4);
    }

    pub fn note_written(&self, bytes: u64) {
        let mut state = self.0.lock();
        state.expected_bytes = state.expected_bytes.saturating_sub(bytes);
        state.unshown_bytes += if state.room.is_late { bytes } else { 0 };
    }

    pub fn note_full(&self) {
        self.0.lock().room.free_bytes = 0;
    }

    pub fn is_owed_room(&self) -> bool {
        self.0.lock().expected_bytes > 0
    }

    pub fn stop_expecting(&self) {
        self.0.lock().expected_bytes = 0;
    }
}
