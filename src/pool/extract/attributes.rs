//! Giving a copy the owner, extended attributes, mode, times and flags of its original.

use std::fmt::Display;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, lchown};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, IFlags, Timespec, Timestamps, XattrFlags};
use rustix::fs::{ioctl_getflags, ioctl_setflags, lsetxattr, utimensat};
use rustix::io::Errno;

use crate::fs::{Flags, Fs, Ino, Inode, Kind, Time};
use crate::text::escape;

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
const SETUID_AND_SETGID: u32 = 0o6000;

#[derive(Default)]
pub struct Restored {
    pub owner_changed: bool,
    pub failures: Vec<String>,
}

impl Restored {
    fn note<T>(&mut self, what: impl Display, result: Result<T, impl Display>) -> Option<T> {
        result.inspect_err(|error| self.failures.push(format!("{what} not kept: {error}"))).ok()
    }
}

/// The owner comes first, since changing it clears setuid bits and capabilities. The ACL and the
/// mode come late, since they can take away the right to set the others.
pub fn restore(fs: &Fs, ino: Ino, inode: &Inode, place: &Path) -> Restored {
    let mut restored = Restored::default();
    let mut mode = u32::from(inode.permissions);
    if let Err(error) = lchown(place, Some(inode.uid), Some(inode.gid)) {
        // The program would run as someone whom its owner never chose.
        mode &= !SETUID_AND_SETGID;
        if rustix::process::geteuid().is_root() {
            restored.note::<()>("owner", Err(error));
        } else {
            restored.owner_changed = true;
        }
    }

    let names = restored.note("extended attributes", fs.xattr_names(ino));
    let mut names = names.unwrap_or_default();
    names.sort_by_key(|name| name == ACCESS_ACL);
    for name in names {
        let what = format!("attribute {}", escape(&name));
        if let Some(value) = restored.note(&what, fs.xattr(ino, &name)) {
            restored.note(&what, lsetxattr(place, name, &value, XattrFlags::empty()));
        }
    }

    let times = Timestamps { last_access: timespec(inode.accessed), last_modification: timespec(inode.modified) };
    let set_times = utimensat(CWD, place, &times, AtFlags::SYMLINK_NOFOLLOW);
    restored.note("times", set_times);
    // A link has no mode of its own, and setting one would follow it.
    if inode.kind != Kind::Symlink {
        let set_mode = fs::set_permissions(place, Permissions::from_mode(mode));
        restored.note("mode", set_mode);
    }
    restored
}

/// Whether there are flags to restore. Others than files and directories only inherit them.
pub fn has_flags(inode: &Inode) -> bool {
    inode.flags.bits() != 0 && matches!(inode.kind, Kind::File | Kind::Directory)
}

/// They come last of all, when the copy has every name. Those that protect are only root's to set.
pub fn restore_flags(copy: &File, flags: Flags) -> io::Result<()> {
    let (bare, all) = (flags.with_compression_of(Flags::default()), IFlags::from_bits_retain(flags.bits()));
    if bare != flags {
        // Few filesystems know of compression, and the copy is as good without.
        let hints = all - IFlags::from_bits_retain(bare.bits());
        let _ = ioctl_getflags(copy).and_then(|present| ioctl_setflags(copy, present | hints));
    }
    if bare == Flags::default() {
        return Ok(());
    }
    let (present, wanted) = (ioctl_getflags(copy)?, IFlags::from_bits_retain(bare.bits()));
    match ioctl_setflags(copy, present | wanted) {
        Err(Errno::PERM) if flags.protect() => Ok(ioctl_setflags(copy, present | (wanted & IFlags::NODUMP))?),
        result => Ok(result?),
    }
}

fn timespec(time: Time) -> Timespec {
    Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() }
}
