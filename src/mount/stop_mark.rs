//! Telling a daemon that stopped cleanly from one that died.
//!
//! A bind mount, a container's mount or an open file outlives the daemon, and then looks the same in both cases. So a
//! daemon that has made all durable leaves a mark on the kernel's connection: it sets the congestion threshold, which
//! no longer matters, to a value that no serving daemon has. Unlike a file, that mark is the same in every namespace,
//! ends with the last mount, and cannot be taken for that of a later mount with the same device number.

use std::fs::File;
use std::io::{self, Write};

use rustix::fs::OFlags;

use super::connection::open_control;
use crate::mount_table::MountEntry;

const CONTROL: &str = "congestion_threshold";
const MARK: &str = "0\n";

/// The daemon's means to leave the mark. It is made early, because `umount -f` may later hide whose connection it is.
pub struct StopMark(File);

impl StopMark {
    /// `is_attached` tells whether the kernel is still attached to this daemon. An ordinary user needs `fusectl`
    /// mounted.
    pub fn prepare(mount: &MountEntry, is_attached: impl FnOnce() -> bool) -> Option<StopMark> {
        open_control(mount, CONTROL, OFlags::WRONLY).ok().filter(|_| is_attached()).map(StopMark)
    }

    /// Call it only once all is durable.
    pub fn set(&self) {
        // Without the mark, commands assume the worse.
        let _ = (&self.0).write_all(MARK.as_bytes());
    }
}

/// Whether the daemon of this mount made all durable before it ended.
pub fn is_set(mount: &MountEntry) -> bool {
    open_control(mount, CONTROL, OFlags::RDONLY).and_then(io::read_to_string).is_ok_and(|value| value == MARK)
}
