//! Making a mount of the type `fuseblk` that shows the pool's own source, and not its loop device.
//!
//! The mount table repeats the path by which mount(2) was given the device. `df` shows that path, and `mount -a` knows
//! a line of fstab as mounted by it. So the device gets a node at the wanted path in a hidden tmpfs, in which one
//! short-lived thread makes the kernel look it up.

use std::ffi::CStr;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::{Component, Path, PathBuf};
use std::{io, thread};

use rustix::fs::{FileType, Mode, mkdirat, mknodat, stat};
use rustix::mount::{MountFlags, mount};
use rustix::process::{chroot, fchdir};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use super::hidden_mount;
use super::loop_device::LoopDevice;

/// A source that cannot be a path, such as one with a name of over 255 bytes, gives way to the device's own path.
pub fn mount_block_device(
    device: &LoopDevice,
    source: &str,
    point: &Path,
    flags: MountFlags,
    options: &CStr,
) -> io::Result<()> {
    hold_mount_namespace()?;
    // The path of a device node cannot end in a slash, and mount(8) ignores that slash when it compares sources.
    let source = Path::new(source.trim_end_matches('/'));
    let under_source = || {
        let tree = tree_with_node(device, source)?;
        let target = look_up_in(&tree, source, point)?;
        io::Result::Ok(mount(source, target, "fuseblk", flags, options))
    };
    let tried = thread::scope(|scope| scope.spawn(under_source).join().expect("a panic ends the daemon"));
    Ok(tried.unwrap_or_else(|_| mount(&device.path, point, "fuseblk", flags, options))?)
}

/// Returns the root of a hidden tmpfs that has a node for `device` at `path`.
fn tree_with_node(device: &LoopDevice, path: &Path) -> io::Result<OwnedFd> {
    let tree = hidden_mount::mount("tmpfs", &[])?;
    let mut place = PathBuf::new();
    for part in path.components() {
        match part {
            Component::Normal(name) if place.as_os_str().is_empty() => place.push(name),
            Component::Normal(name) => {
                mkdirat(&tree, &place, Mode::RWXU)?;
                place.push(name);
            }
            Component::RootDir | Component::CurDir => {}
            Component::ParentDir | Component::Prefix(_) => return Err(io::ErrorKind::InvalidInput.into()),
        }
    }
    mknodat(&tree, &place, FileType::BlockDevice, Mode::RUSR | Mode::WUSR, device.number)?;
    Ok(tree)
}

/// Makes the calling thread find `source` in `tree`, and returns the path by which it then reaches `point`.
fn look_up_in<'a>(tree: &OwnedFd, source: &Path, point: &'a Path) -> io::Result<&'a Path> {
    // SAFETY: only the root, the working directory and the umask become this thread's own. Descriptors stay shared.
    unsafe { unshare_unsafe(UnshareFlags::FS) }?;
    let target = if source.is_absolute() {
        let beneath = File::open(point)?;
        fchdir(tree)?;
        chroot(".")?;
        fchdir(beneath)?;
        Path::new(".")
    } else {
        fchdir(tree)?;
        point
    };
    stat(source)?;
    Ok(target)
}

/// Taking off a `fuseblk` mount waits for the daemon's answer, and no signal ends that. A killed daemon that is the
/// last in its namespace would take it off before its connection closes, and hang every sync(2) on the machine. With a
/// descriptor on the namespace, exit closes all files in one round of `task_work_run`, and the mounts in the next.
fn hold_mount_namespace() -> io::Result<()> {
    File::open("/proc/thread-self/ns/mnt").map(std::mem::forget)
}
