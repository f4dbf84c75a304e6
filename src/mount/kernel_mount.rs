//! Making the kernel's mount.

use std::cell::{Cell, Ref, RefCell};
use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use fuser::{Config, Filesystem, MountOption, Session, SessionACL};
use rustix::io::Errno;
use rustix::mount::MountFlags;
use rustix::process::{geteuid, getgid, getuid};

use super::point::{self, IfBusy};
use super::settings::{Settings, Syncfs};
use super::sync::{self, Obstacle, Route};

const FUSE_THREADS: usize = 16;
const SNAPSHOT_THREADS: usize = 4;

/// A mount that is about to be made.
pub struct PendingMount<'a> {
    pub point: &'a Path,
    settings: &'a Settings,
    /// The part of the filesystem's type that follows `fuse.`.
    subtype: &'static str,
    most_threads: usize,
    /// It changes if the kernel refuses the mount that it calls for.
    sync_route: RefCell<Route>,
    /// By this process itself, so that fuser will not take it off after a failure.
    is_mounted: Cell<bool>,
}

impl<'a> PendingMount<'a> {
    pub fn prepare(point: &'a Path, settings: &'a Settings, warn: &dyn Fn(&str)) -> PendingMount<'a> {
        PendingMount {
            point,
            settings,
            subtype: "plyfs",
            most_threads: FUSE_THREADS,
            sync_route: RefCell::new(Route::choose(settings, warn)),
            is_mounted: Cell::new(false),
        }
    }

    /// It has a type of its own, so that no command or helper takes it for a pool.
    pub fn of_snapshot(point: &'a Path, settings: &'a Settings) -> PendingMount<'a> {
        let (subtype, most_threads) = (point::SNAPSHOT_SUBTYPE, SNAPSHOT_THREADS);
        PendingMount {
            point,
            settings,
            subtype,
            most_threads,
            sync_route: RefCell::new(Route::Unwanted),
            is_mounted: Cell::new(false),
        }
    }

    pub fn sync_route(&self) -> Ref<'_, Route> {
        self.sync_route.borrow()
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
        self.settings.synchronous || matches!(*self.sync_route(), Route::Synchronous)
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
        let options = CString::new(options.join(","))?;
        if !self.mount_as_fuseblk(flags, &options)? {
            self.mount_as_fuse(flags, &options)?;
        }
        self.is_mounted.set(true);
        Ok(fuse)
    }

    /// Returns whether it has mounted. A security policy may allow the type `fuse` only, which by default will do.
    fn mount_as_fuseblk(&self, flags: MountFlags, options: &CStr) -> io::Result<bool> {
        let route = &mut *self.sync_route.borrow_mut();
        let Route::BlockDevice(device) = route else { return Ok(false) };
        match sync::mount_block_device(device, &self.settings.source, self.point, flags, options) {
            Err(error) if self.settings.syncfs == Syncfs::Auto => {
                *route = Route::Indirect(Obstacle::Refused(error));
                Ok(false)
            }
            mounted => mounted.map(|()| true).map_err(|error| self.explain(error)),
        }
    }

    fn mount_as_fuse(&self, flags: MountFlags, options: &CStr) -> io::Result<()> {
        rustix::mount::mount(&self.settings.source, self.point, "fuse", flags, options)
            .map_err(|error| self.explain(error.into()))
    }

    fn explain(&self, refusal: io::Error) -> io::Error {
        match Errno::from_io_error(&refusal) {
            Some(Errno::INVAL) if self.labels().next().is_some() => {
                io::Error::other("SELinux refuses the labels; `dmesg` says why")
            }
            Some(Errno::PERM) => io::Error::other("not permitted; in a container, root needs CAP_SYS_ADMIN"),
            _ => refusal,
        }
    }

    /// Takes off a mount that will never be served.
    pub fn abandon(&self) {
        if self.is_mounted.get() && point::pool_at(self.point).is_some() {
            let _ = point::detach(self.point, IfBusy::Abort);
        }
    }
}
