//! Learning whether the kernel offers `FUSE_HAS_SYNCFS`.
//!
//! The kernel names its flags only after a mount has been made, and the pool's mount has to choose its type before
//! that. So a hidden mount asks first. A version number would miss backports, and root in a container is not offered
//! it.

use std::io;
use std::sync::mpsc::{SyncSender, sync_channel};

use fuser::{Filesystem, InitFlags, KernelConfig, Request};

use super::hidden_mount;

/// From `include/uapi/linux/fuse.h`. fuser has no name for it, but passes unknown flags both ways.
pub const FUSE_HAS_SYNCFS: InitFlags = InitFlags::from_bits_retain(1 << 43);

/// A filesystem that only reports the flags that the kernel offers it.
struct Probe(SyncSender<InitFlags>);

impl Filesystem for Probe {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.0.try_send(config.capabilities()).map_err(io::Error::other)
    }
}

pub fn is_offered() -> bool {
    let (sender, offered) = sync_channel(1);
    hidden_mount::mount_fuse(Probe(sender)).is_ok()
        && offered.try_recv().is_ok_and(|flags| flags.contains(FUSE_HAS_SYNCFS))
}
