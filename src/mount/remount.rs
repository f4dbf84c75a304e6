//! Changing the flags of a mount. The kernel does not tell the daemon, so this does.

use rustix::io::Errno;
use rustix::mount::{MountFlags, mount_remount};

use super::control::{ControlError, Request};
use super::served::ServedMount;
use super::{MountError, failed_to};
use crate::mount_table::MountEntry;

/// The pool is writable whenever the kernel lets programs write, so that no write is caught
/// between the two. If the second step fails, the first is undone.
pub fn apply(mount: &ServedMount, flags: MountFlags) -> Result<(), MountError> {
    let before = mount.flags();
    let kept = MountFlags::NOSYMFOLLOW | MountFlags::SYNCHRONOUS;
    let flags = (flags - kept) | (before & kept);
    if flags.contains(MountFlags::RDONLY) {
        // The kernel is told by path, so make sure that the path still leads to this pool.
        mount.connect()?;
        tell_kernel(mount, flags)?;
        tell_daemon(mount, true).inspect_err(|error| {
            if !matches!(error, MountError::Control(ControlError::MountGone(_))) {
                let _ = tell_kernel(mount, before);
            }
        })
    } else {
        tell_daemon(mount, false)?;
        tell_kernel(mount, flags).inspect_err(|_| drop(tell_daemon(mount, mount.is_read_only())))
    }
}

fn tell_kernel(mount: &MountEntry, flags: MountFlags) -> Result<(), MountError> {
    mount_remount(&mount.point, flags, "").map_err(|error| match error {
        Errno::BUSY => MountError::OpenForWriting { point: mount.point.clone() },
        error => failed_to("remount")(error),
    })
}

fn tell_daemon(mount: &ServedMount, read_only: bool) -> Result<(), MountError> {
    mount.connect()?.call(&Request::ReadOnly(read_only))?;
    Ok(())
}
