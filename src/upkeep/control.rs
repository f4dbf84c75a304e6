//! Waking and stopping the background work.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use derive_new::new;
use parking_lot::{Mutex, MutexGuard};

use crate::stripe::Signal;

/// What commands, threads and the parts of upkeep use to steer each other.
#[derive(new)]
pub struct Control {
    pub chores: Arc<Signal>,
    /// Notified when there may be work.
    #[new(default)]
    pub work: Arc<Signal>,
    #[new(default)]
    pub stopped: Arc<Signal>,
    #[new(default)]
    stopping: AtomicBool,
    #[new(default)]
    reshaping: Mutex<()>,
}

impl Control {
    pub fn wake_chores(&self) {
        self.chores.notify();
    }

    pub fn wake_worker(&self) {
        self.work.notify();
    }

    /// While this is set, every step ends as soon as it can.
    pub fn set_stopping(&self, stopping: bool) {
        self.stopping.store(stopping, Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// Held while the disks or the code change.
    pub fn reshaping(&self) -> MutexGuard<'_, ()> {
        self.reshaping.lock()
    }

    pub fn try_reshaping(&self) -> Option<MutexGuard<'_, ()>> {
        self.reshaping.try_lock()
    }
}
