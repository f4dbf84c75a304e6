//! Mounts that are attached nowhere. No mount table lists one, and it ends with the last descriptor that refers to it.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use fuser::{Config, Filesystem, Session, SessionACL};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsconfig_set_string, fsmount, fsopen};
use rustix::process::{getegid, geteuid};

/// Returns the root directory of a new filesystem. Only root may make one.
pub fn mount(fs_type: &str, options: &[(&str, String)]) -> io::Result<OwnedFd> {
    let context = fsopen(fs_type, FsOpenFlags::FSOPEN_CLOEXEC)?;
    options.iter().try_for_each(|(name, value)| fsconfig_set_string(&context, *name, value))?;
    fsconfig_create(&context)?;
    Ok(fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?)
}

/// The same for a FUSE filesystem, whose `init` has been called when this returns.
pub fn mount_fuse<F: Filesystem>(filesystem: F) -> io::Result<(Session<F>, OwnedFd)> {
    let fuse = File::options().read(true).write(true).open("/dev/fuse")?;
    let options = [
        ("fd", fuse.as_raw_fd().to_string()),
        ("rootmode", format!("{:o}", libc::S_IFDIR)),
        ("user_id", geteuid().as_raw().to_string()),
        ("group_id", getegid().as_raw().to_string()),
    ];
    let root = mount("fuse", &options)?;
    Ok((Session::from_fd(filesystem, fuse.into(), SessionACL::All, Config::default())?, root))
}
