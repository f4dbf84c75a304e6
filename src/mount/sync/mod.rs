//! Making sync(2) and syncfs(2) reach the daemon.
//!
//! The kernel keeps both from an ordinary FUSE daemon, which could otherwise stall every `sync` on the machine. This
//! module chooses the best way that the running kernel offers, which is a [`Route`].

mod block_mount;
pub mod command;
mod hidden_mount;
mod init_flag;
mod loop_device;
pub mod sentinel;

use std::{fs, io};

use rustix::process::geteuid;

pub use block_mount::mount_block_device;
pub use init_flag::FUSE_HAS_SYNCFS;
use loop_device::LoopDevice;

use super::settings::{Settings, Syncfs};

/// Older kernels take a `fuseblk` mount, but keep sync(2) from it all the same.
const FIRST_WITH_FUSEBLK_SYNCFS: (u32, u32) = (6, 18);

/// How the daemon learns of a sync.
pub enum Route {
    /// The daemon sets [`FUSE_HAS_SYNCFS`] in its reply to the kernel's first request. The type stays `fuse.plyfs`.
    InitFlag,
    /// The mount has the type `fuseblk.plyfs`, which needs a block device.
    BlockDevice(LoopDevice),
    /// The kernel passes nothing on, so the daemon relies on the [`sentinel`] and on recognising the [`command`].
    Indirect(Obstacle),
    /// The kernel passes nothing on and the user insists, so every change is made durable at once.
    Synchronous,
    /// The user has turned it off, or a sync would find nothing to do.
    Unwanted,
}

/// Why the kernel will not pass a sync on.
#[derive(Debug, thiserror::Error)]
pub enum Obstacle {
    #[error("the kernel passes sync on only to root's mounts")]
    NotRoot,
    #[error("only Linux 6.18 and later pass sync on")]
    OldKernel,
    #[error("there is no loop device to be had ({0}; try `modprobe loop`)")]
    NoLoopDevice(io::Error),
    #[error("the kernel refuses a mount of the type fuseblk ({0})")]
    Refused(io::Error),
}

impl Route {
    pub fn choose(settings: &Settings, warn: &dyn Fn(&str)) -> Route {
        if settings.syncfs == Syncfs::Off {
            return Route::Unwanted;
        }
        Route::through_kernel().unwrap_or_else(|obstacle| match settings.syncfs {
            Syncfs::Required => {
                warn(&format!(
                    "option syncfs: {obstacle}, so every change is made durable at once, as with -o sync; if that \
                     is too slow, leave the option out and use `plyfs sync`"
                ));
                Route::Synchronous
            }
            _ => Route::Indirect(obstacle),
        })
    }

    fn through_kernel() -> Result<Route, Obstacle> {
        if !geteuid().is_root() {
            Err(Obstacle::NotRoot)
        } else if init_flag::is_offered() {
            Ok(Route::InitFlag)
        } else if !has_fuseblk_syncfs(&fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default()) {
            Err(Obstacle::OldKernel)
        } else {
            LoopDevice::empty().map(Route::BlockDevice).map_err(Obstacle::NoLoopDevice)
        }
    }
}

fn has_fuseblk_syncfs(release: &str) -> bool {
    let mut numbers = release.split(|letter: char| !letter.is_ascii_digit()).map_while(|part| part.parse().ok());
    numbers.next().zip(numbers.next()).is_some_and(|version| version >= FIRST_WITH_FUSEBLK_SYNCFS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_compare_as_numbers() {
        let releases = ["6.1.0-30-amd64", "6.9", "6.12.48+deb13-amd64", "odd", "6.18-rc1", "6.18.2\n", "7.0.1"];
        assert_eq!(releases.map(has_fuseblk_syncfs), [false, false, false, false, true, true, true]);
    }
}
