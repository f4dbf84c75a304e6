//! The directory that is extracted into, and why nothing can land outside it.
//!
//! It starts empty, and it and each directory below are private until they are complete. Every
//! path is one new name under an open directory, and a name holds no slash and is not `..`. So no
//! symbolic link, whether from the pool or from another user, is ever on the way.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Mode, OFlags, RenameFlags, renameat_with};
use rustix::io::Errno;

use super::ExtractError;
use super::attributes::{ACCESS_ACL, DEFAULT_ACL};
use crate::fs::Ino;

/// The directory that `extract` writes into.
pub struct Destination {
    top: OwnedFd,
    /// Where files are made, before they get their names.
    scratch: PathBuf,
}

impl Destination {
    /// Also returns a second descriptor of the top directory.
    pub fn claim(path: &Path) -> Result<(Destination, OwnedFd), ExtractError> {
        let bad = |source| ExtractError::BadDestination { path: path.into(), source };
        if !path.exists() {
            fs::create_dir_all(path).map_err(bad)?;
        }
        let top = open_directory(path, OFlags::empty()).map_err(bad)?;
        for entry in fs::read_dir(within(&top, b".")).map_err(bad)? {
            if entry.map_err(bad)?.file_name() != "lost+found" {
                return Err(ExtractError::NotEmpty(path.into()));
            }
        }
        make_private(&top);
        let scratch = format!(".plyfs-extract-{:016x}", fastrand::u64(..));
        let scratch = within(&top, scratch.as_bytes());
        make_directory(&scratch, false).map_err(bad)?;
        let second = top.try_clone().map_err(bad)?;
        Ok((Destination { top, scratch }, second))
    }

    pub fn top(&self) -> PathBuf {
        within(&self.top, b".")
    }

    pub fn draft(&self, ino: Ino) -> PathBuf {
        self.scratch.join(ino.0.to_string())
    }

    /// The inodes whose drafts are still there.
    pub fn drafts(&self) -> io::Result<impl Iterator<Item = Ino> + use<>> {
        Ok(fs::read_dir(&self.scratch)?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok().map(Ino)))
    }

    pub fn clear_scratch(&self) -> io::Result<()> {
        fs::remove_dir_all(&self.scratch)
    }

    pub fn sync(&self) -> io::Result<()> {
        Ok(rustix::fs::syncfs(&self.top)?)
    }
}

pub fn name(bytes: &[u8]) -> &OsStr {
    OsStr::from_bytes(bytes)
}

/// A short path to an entry of an open directory, however deep that lies. Extended attributes of
/// links and devices can be set only by path.
pub fn within(directory: &OwnedFd, entry: &[u8]) -> PathBuf {
    Path::new(&format!("/proc/self/fd/{}", directory.as_raw_fd())).join(name(entry))
}

pub fn make_directory(place: &Path, may_exist: bool) -> io::Result<OwnedFd> {
    match DirBuilder::new().mode(0o700).create(place) {
        Err(error) if may_exist && error.kind() == ErrorKind::AlreadyExists => {}
        made => made?,
    }
    open_directory(place, OFlags::NOFOLLOW)
}

/// Never replaces anything, as it otherwise would where names ignore case.
pub fn publish(draft: &Path, place: &Path) -> io::Result<()> {
    let published = match renameat_with(CWD, draft, CWD, place, RenameFlags::NOREPLACE) {
        // Network filesystems lack the flag.
        Err(Errno::INVAL) if place.symlink_metadata().is_err() => fs::rename(draft, place),
        result => result.map_err(io::Error::from),
    };
    published.inspect_err(|_| drop(fs::remove_file(draft)))
}

fn open_directory(path: &Path, flags: OFlags) -> io::Result<OwnedFd> {
    let flags = flags | OFlags::DIRECTORY | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, Mode::empty())?)
}

/// As far as the filesystem has owners and modes. An ACL here would be inherited by every copy.
fn make_private(directory: &OwnedFd) {
    let _ = rustix::fs::fchown(directory, Some(rustix::process::geteuid()), None);
    for acl in [ACCESS_ACL, DEFAULT_ACL] {
        let _ = rustix::fs::fremovexattr(directory, acl);
    }
    let _ = rustix::fs::fchmod(directory, Mode::RWXU);
}
