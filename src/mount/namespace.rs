//! Entering the mount namespace that `mount -N` or `umount -N` names.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::MountError;

/// `namespace` is a process id or a namespace's file. The process must have only one thread, and
/// its working directory becomes the new root.
pub fn enter(namespace: &Path) -> Result<(), MountError> {
    let path = match namespace.to_str().and_then(|text| text.parse::<u32>().ok()) {
        Some(process) => format!("/proc/{process}/ns/mnt").into(),
        None => namespace.to_owned(),
    };
    let enter = || -> io::Result<()> {
        move_into_link_name_space(File::open(&path)?.as_fd(), Some(LinkNameSpaceType::Mount))?;
        let blind = |_| io::Error::other("its /proc does not show this process");
        File::open("/proc/self/mountinfo").map(drop).map_err(blind)
    };
    enter().map_err(|source| MountError::BadNamespace { path: namespace.into(), source })
}
