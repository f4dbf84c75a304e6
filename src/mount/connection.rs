//! The kernel's queue of requests to a daemon, seen from outside.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags, open, openat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};
use rustix::process::{Signal, set_parent_process_death_signal};

use super::MountError;
use crate::mount_table::MountEntry;

/// How long the kernel gets to hand over cached writes.
pub const WRITE_BACK_LIMIT: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(10);

/// Whether the kernel still has the mount of this descriptor of `/dev/fuse`.
pub fn is_attached(fuse: &OwnedFd) -> bool {
    let mut watched = [PollFd::new(fuse, PollFlags::empty())];
    let _ = poll(&mut watched, Some(&Timespec::default()));
    !watched[0].revents().contains(PollFlags::ERR)
}

/// Opens a control file of whichever connection has the mount's device number now, which may be a
/// later mount's. The file stays tied to that connection, and does nothing once that has ended. So
/// whoever writes to it first opens it, and then checks whose number it is.
pub(super) fn open_control(mount: &MountEntry, name: &str, access: OFlags) -> io::Result<File> {
    let (major, minor) = mount.device;
    let path = format!("{}/{name}", u64::from(major) << 20 | u64::from(minor));
    let flags = access | OFlags::CLOEXEC;
    let file = open(format!("/sys/fs/fuse/connections/{path}"), flags, Mode::empty())
        .or_else(|usual| openat(own_controls().map_err(|_| usual)?, &path, flags, Mode::empty()));
    Ok(file?.into())
}

/// Where the system has not mounted `fusectl`, root can have a mount that nobody else sees.
fn own_controls() -> rustix::io::Result<OwnedFd> {
    let context = fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&context)?;
    fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())
}

/// Fails every request, now and from now on. The mount's owner may do this too.
/// It does nothing if the mount has left the table.
pub fn abort(mount: &MountEntry) -> io::Result<()> {
    let control = open_control(mount, "abort", OFlags::WRONLY);
    if mount.is_still_listed()? { control?.write_all(b"1") } else { Ok(()) }
}

/// Runs `unmount`, and aborts the connection if that has not returned after `limit`.
///
/// The last unmount of a `fuseblk` mount waits for the daemon's answer. No signal ends that wait, and `umount -f` no
/// longer finds the mount. A daemon that runs again later sees the connection's end, and makes all durable.
pub fn abort_if_slower_than<T>(mount: &MountEntry, limit: Duration, unmount: impl FnOnce() -> T) -> T {
    let control =
        open_control(mount, "abort", OFlags::WRONLY).ok().filter(|_| mount.is_still_listed().unwrap_or(false));
    let (running, returned) = mpsc::sync_channel::<()>(0);
    thread::spawn(move || {
        if returned.recv_timeout(limit) == Err(RecvTimeoutError::Timeout) {
            let _ = control.map(|mut control| control.write_all(b"1"));
        }
    });
    let result = unmount();
    drop(running);
    result
}

/// Starts a guard process that does the same when the calling thread ends, so call it on the main one.
///
/// The kernel does that itself once all threads have gone. But one that is evicting pages waits
/// for their write-back, which no signal ends and nobody is left to answer. The dead daemon would
/// keep the disks, and every caller would hang. Only another process can break that circle.
///
/// `is_attached` tells whether the kernel is still attached to this daemon. If not, no guard is needed.
pub fn abort_when_daemon_dies(mount: &MountEntry, is_attached: impl FnOnce() -> bool) -> io::Result<()> {
    let control = open_control(mount, "abort", OFlags::WRONLY)?;
    if !is_attached() {
        return Ok(());
    }
    // It waits for a signal, since the stuck thread keeps all pipes open too.
    let script = "trap 'echo 1; exit' USR1; read -r nothing";
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", script, "plyfs-guard"]).env_clear().process_group(0);
    shell.stdin(Stdio::piped()).stdout(control).stderr(Stdio::null());
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { shell.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::USR1))?)) };
    // Its input must stay open for as long as this process lives.
    shell.spawn().map(std::mem::forget)
}

/// Waits until the daemon has the stores of every mapping that has ended.
///
/// Before Linux 6.16, munmap(2) and syncfs(2) return once they have queued copies of the pages.
/// An unmount would throw those away, and a pool that is read-only by then would refuse them.
pub fn wait_for_write_back(mount: &MountEntry, limit: Duration) -> Result<(), MountError> {
    let deadline = Instant::now() + limit;
    // This reads another mount's count only after this mount has ended, when no stores are left to lose.
    let waiting = || open_control(mount, "waiting", OFlags::RDONLY).and_then(io::read_to_string);
    let is_idle = || waiting().is_ok_and(|count| count == "0\n");
    while !is_idle() && any_mount_has_copies_queued() {
        if Instant::now() > deadline {
            return Err(MountError::StillWritingBack { point: mount.point.clone() });
        }
        thread::sleep(PAUSE);
    }
    Ok(())
}

fn any_mount_has_copies_queued() -> bool {
    // Makes the count exact, for root; otherwise it may lag by a second.
    let _ = fs::read("/proc/sys/vm/stat_refresh");
    let counts = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    counts.lines().any(|line| line.strip_prefix("WritebackTmp:").is_some_and(|size| size.trim() != "0 kB"))
}
