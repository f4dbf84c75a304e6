//! Making the kernel's mount.
//!
//! The kernel passes sync(2) on only to a mount of the type `fuseblk`, which needs a block device
//! and shows under another type and source. So that is for those who ask, with `-o syncfs`.
//! Where it cannot be had, they get a mount on which sync(2) has nothing left to do.

use std::cell::Cell;
use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use fuser::{Config, Filesystem, MountOption, Session, SessionACL};
use rustix::io::Errno;
use rustix::mount::MountFlags;
use rustix::process::{geteuid, getgid, getuid};

use super::loop_device::LoopDevice;
use super::point::{self, IfBusy};
use super::settings::Settings;

const FUSE_THREADS: usize = 16;
const SNAPSHOT_THREADS: usize = 4;
/// Older kernels take the mount, but keep sync(2) from it all the same.
const FIRST_WITH_SYNCFS: (u32, u32) = (6, 18);

/// A mount that is about to be made.
pub struct PendingMount<'a> {
    pub point: &'a Path,
    settings: &'a Settings,
    /// The part of the filesystem's type that follows `fuse.`.
    subtype: &'static str,
    most_threads: usize,
    device: Option<LoopDevice>,
    /// By this process itself, so that fuser will not take it off after a failure.
    is_mounted: Cell<bool>,
}

impl<'a> PendingMount<'a> {
    pub fn prepare(point: &'a Path, settings: &'a Settings, warn: &dyn Fn(&str)) -> PendingMount<'a> {
        let device = settings.syncfs.then(device_for_syncfs).transpose().unwrap_or_else(|cause| {
            warn(&format!(
                "option syncfs: {cause}, so every change is made durable at once, as with -o sync; if that is \
                 too slow, leave the option out and use `plyfs sync`"
            ));
            None
        });
        PendingMount {
            point,
            settings,
            subtype: "plyfs",
            most_threads: FUSE_THREADS,
            device,
            is_mounted: Cell::new(false),
        }
    }

    /// It has a type of its own, so that no command or helper takes it for a pool.
    pub fn of_snapshot(point: &'a Path, settings: &'a Settings) -> PendingMount<'a> {
        let (subtype, most_threads) = (point::SNAPSHOT_SUBTYPE, SNAPSHOT_THREADS);
        PendingMount { point, settings, subtype, most_threads, device: None, is_mounted: Cell::new(false) }
    }

    pub fn config(&self) -> Config {
        let settings = self.settings;
        let mut config = Config::default();
        config.acl = settings.access;
        config.n_threads = Some(settings.pool.threads(self.most_threads));
        config.mount_options = vec![MountOption::FSName(settings.source.clone()), MountOption::NoAtime];
        let flags = [
            (settings.pool.read_only, MountOption::RO),
            (settings.suid, MountOption::Suid),
            (settings.devices, MountOption::Dev),
            (!settings.exec, MountOption::NoExec),
            (self.is_synchronous(), MountOption::Sync),
        ];
        config.mount_options.extend(flags.into_iter().filter_map(|(on, flag)| on.then_some(flag)));
        config.mount_options.extend(self.kernel_options().into_iter().map(MountOption::CUSTOM));
        config
    }

    fn is_synchronous(&self) -> bool {
        self.settings.synchronous || self.settings.syncfs && self.device.is_none()
    }

    fn labels(&self) -> impl Iterator<Item = String> {
        self.settings.context_options(Path::new("/sys/fs/selinux/enforce").exists())
    }

    fn kernel_options(&self) -> Vec<String> {
        [format!("subtype={}", self.subtype), "default_permissions".into()].into_iter().chain(self.labels()).collect()
    }

    pub fn mount<F: Filesystem>(&self, filesystem: F, config: &Config) -> io::Result<Session<F>> {
        if geteuid().is_root() {
            Session::from_fd(filesystem, self.mount_as_root()?.into(), config.acl, config.clone())
        } else {
            Session::new(filesystem, self.point, config)
        }
    }

    /// fuser can make no `fuseblk` mount, and refuses a label with a comma. Returns the connection.
    fn mount_as_root(&self) -> io::Result<File> {
        let fuse = File::options().read(true).write(true).open("/dev/fuse")?;
        let mut options = self.kernel_options();
        options.push(format!("fd={},rootmode={:o}", fuse.as_raw_fd(), libc::S_IFDIR));
        options.push(format!("user_id={},group_id={}", getuid().as_raw(), getgid().as_raw()));
        options.extend((self.settings.access != SessionACL::Owner).then(|| "allow_other".into()));
        let mut flags = self.settings.kernel_flags();
        flags.set(MountFlags::SYNCHRONOUS, self.is_synchronous());
        let (source, fs_type) = match &self.device {
            Some(device) => (device.path.as_path(), "fuseblk"),
            None => (Path::new(&self.settings.source), "fuse"),
        };
        if self.device.is_some() {
            hold_mount_namespace()?;
        }
        match rustix::mount::mount(source, self.point, fs_type, flags, &*CString::new(options.join(","))?) {
            Err(Errno::INVAL) if self.labels().next().is_some() => {
                return Err(io::Error::other("SELinux refuses the labels; `dmesg` says why"));
            }
            Err(Errno::PERM) => {
                return Err(io::Error::other("not permitted; in a container, root needs CAP_SYS_ADMIN"));
            }
            mounted => mounted?,
        }
        self.is_mounted.set(true);
        Ok(fuse)
    }

    /// Takes off a mount that will never be served.
    pub fn abandon(&self) {
        if self.is_mounted.get() && point::pool_at(self.point).is_some() {
            let _ = point::detach(self.point, IfBusy::Abort);
        }
    }
}

/// Taking off a `fuseblk` mount waits for the daemon's answer, and no signal ends that. A killed daemon that is the last
/// in its namespace would take it off before its connection closes, and hang every sync(2) on the machine. With a
/// descriptor on the namespace, exit closes all files in one round of `task_work_run`, and the mounts in the next.
fn hold_mount_namespace() -> io::Result<()> {
    File::open("/proc/thread-self/ns/mnt").map(std::mem::forget)
}

/// The error says why the kernel will not pass sync(2) on.
fn device_for_syncfs() -> Result<LoopDevice, String> {
    if !geteuid().is_root() {
        Err("the kernel passes sync on only to root's mounts".into())
    } else if !passes_syncfs_on(&fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default()) {
        Err("only Linux 6.18 and later pass sync on".into())
    } else {
        LoopDevice::empty().map_err(|error| format!("there is no loop device to be had ({error}; try `modprobe loop`)"))
    }
}

fn passes_syncfs_on(release: &str) -> bool {
    let mut numbers = release.split(|letter: char| !letter.is_ascii_digit()).map_while(|part| part.parse().ok());
    numbers.next().zip(numbers.next()).is_some_and(|version| version >= FIRST_WITH_SYNCFS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_compare_as_numbers() {
        let releases = ["6.1.0-30-amd64", "6.9", "6.12.48+deb13-amd64", "odd", "6.18-rc1", "6.18.2\n", "7.0.1"];
        assert_eq!(releases.map(passes_syncfs_on), [false, false, false, false, true, true, true]);
    }
}
