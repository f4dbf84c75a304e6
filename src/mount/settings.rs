//! What `-o` decides.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use fuser::SessionACL;
use rustix::mount::MountFlags;

use crate::mount_table::MountEntry;
use crate::pool::Options;
use crate::text::escape;

/// The options that give SELinux labels to a mount.
pub const CONTEXTS: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];

/// How a pool is to be opened and mounted.
#[derive(Clone)]
pub struct Settings {
    pub pool: Options,
    /// Shown as the mount's source. `mount -a` knows an fstab line as mounted by it.
    pub source: String,
    pub access: SessionACL,
    pub suid: bool,
    pub devices: bool,
    pub exec: bool,
    pub synchronous: bool,
    pub syncfs: Syncfs,
    /// By the names in [`CONTEXTS`].
    pub contexts: BTreeMap<String, String>,
    pub on_change: Option<OsString>,
}

/// How far the daemon goes so that sync(2) and syncfs(2) make the pool durable.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Syncfs {
    /// The default: as far as the kernel allows without slowing writes.
    Auto,
    /// `-o syncfs`: if the kernel passes neither call on, every change is made durable at once.
    Required,
    /// `-o nosyncfs`: the daemon ignores both calls, and so can never hold them up.
    Off,
}

/// The values of the options that hold for the life of a daemon, by name.
pub type FixedOptions = BTreeMap<String, String>;

impl Settings {
    /// For the mount of one of the pool's snapshots. It keeps who may use the mount, and its labels.
    pub fn for_snapshot(&self, name: &[u8]) -> Settings {
        // Other characters would need escaping among the options of fusermount3.
        let plain = |&byte: &u8| if byte.is_ascii_alphanumeric() || b".-".contains(&byte) { byte as char } else { '_' };
        Settings {
            pool: Options { read_only: true, ..self.pool.clone() },
            source: format!("plyfs@{}", name.iter().map(plain).collect::<String>()),
            suid: false,
            devices: false,
            synchronous: false,
            syncfs: Syncfs::Off,
            ..self.clone()
        }
    }

    pub fn kernel_flags(&self) -> MountFlags {
        let mut flags = MountFlags::NOATIME;
        flags.set(MountFlags::RDONLY, self.pool.read_only);
        flags.set(MountFlags::NOSUID, !self.suid);
        flags.set(MountFlags::NODEV, !self.devices);
        flags.set(MountFlags::NOEXEC, !self.exec);
        flags.set(MountFlags::SYNCHRONOUS, self.synchronous);
        flags
    }

    /// Takes over the flags that a mount has now.
    pub fn copy_flags(&mut self, mount: &MountEntry) {
        let flags = mount.flags();
        self.pool.read_only = flags.contains(MountFlags::RDONLY);
        self.suid = !flags.contains(MountFlags::NOSUID);
        self.devices = !flags.contains(MountFlags::NODEV);
        self.exec = !flags.contains(MountFlags::NOEXEC);
        self.synchronous = flags.contains(MountFlags::SYNCHRONOUS);
    }

    /// The labels as the kernel takes them. Without SELinux it would refuse them, so there are
    /// none then, as with mount(8).
    pub fn context_options(&self, has_selinux: bool) -> impl Iterator<Item = String> {
        self.contexts.iter().filter(move |_| has_selinux).map(|(name, label)| format!("{name}=\"{label}\""))
    }

    pub fn fixed(&self) -> FixedOptions {
        let Options { force, accept_stale, memory_bytes, spare_delay, scrub_interval, scrub_hours, .. } = &self.pool;
        let values = [
            ("accept_stale", accept_stale.to_string()),
            // The kernel lists it for `allow_root` too, and mount(8) repeats that list.
            ("allow_other", (self.access != SessionACL::Owner).to_string()),
            ("allow_root", (self.access == SessionACL::RootAndOwner).to_string()),
            ("force", force.to_string()),
            ("fsname", self.source.clone()),
            ("memory", memory_bytes.to_string()),
            ("nosyncfs", (self.syncfs == Syncfs::Off).to_string()),
            ("on_change", escape(self.on_change.as_deref().unwrap_or_default().as_bytes())),
            ("scrub_hours", format!("{scrub_hours:?}")),
            ("scrub_interval", format!("{scrub_interval:?}")),
            ("spare_delay", format!("{spare_delay:?}")),
            ("syncfs", (self.syncfs == Syncfs::Required).to_string()),
        ];
        values.into_iter().map(|(name, value)| (name.into(), value)).chain(self.contexts.clone()).collect()
    }
}
