//! Keeping two processes from using one backing directory.
//!
//! The lock that counts is on a file in the private folder: no stranger can open that, and NFS and
//! CIFS pass it on to the server. The directory is locked too, which covers it while it is blank,
//! and which is all that programs of format 1 look at. Where locks do not reach, [`super::Tenure`] takes over.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;

use parking_lot::Mutex;
use rustix::fs::{FlockOperation, OFlags, flock, fstat};
use rustix::io::Errno;

use super::Access;

/// The locks that keep other processes off one disk.
#[derive(Default)]
pub struct Lock {
    file: Mutex<Option<OwnedFd>>,
}

fn try_lock(file: impl AsFd, access: Access) -> Result<(), Errno> {
    match access {
        Access::ReadOnly => flock(file, FlockOperation::NonBlockingLockShared),
        Access::ReadWrite => flock(file, FlockOperation::NonBlockingLockExclusive),
    }
}

impl Lock {
    /// Whoever can read a directory can lock it, so only those who could be using the pool count.
    pub fn take_directory(&self, directory: &File, access: Access) -> io::Result<()> {
        match try_lock(directory, access) {
            Err(Errno::WOULDBLOCK) if !is_held_by_strangers(directory) => Err(ErrorKind::WouldBlock.into()),
            // Some network filesystems cannot lock a directory at all.
            _ => Ok(()),
        }
    }

    /// `open` opens the lock file with the given flags.
    pub fn take_file(&self, open: impl Fn(OFlags) -> Result<OwnedFd, Errno>, access: Access) -> io::Result<()> {
        let create = if access == Access::ReadWrite { OFlags::CREATE } else { OFlags::empty() };
        // A file open for writing would keep its filesystem from being remounted read-only.
        let locked = open(OFlags::RDONLY | create).and_then(|file| match self.hold(file, access) {
            // NFS wants it even so.
            Err(Errno::BADF) => self.hold(open(OFlags::RDWR)?, access),
            other => other,
        });
        match locked {
            Err(errno @ (Errno::WOULDBLOCK | Errno::MFILE | Errno::NFILE)) => Err(errno.into()),
            Err(Errno::NOLCK | Errno::OPNOTSUPP | Errno::NOSYS) => Err(ErrorKind::Unsupported.into()),
            // A disk that is full or damaged must still be readable. The other disks hold the lock.
            _ => Ok(()),
        }
    }

    fn hold(&self, file: OwnedFd, access: Access) -> Result<(), Errno> {
        let identity = |file: &OwnedFd| fstat(file).ok().map(|stat| (stat.st_dev, stat.st_ino));
        // Taken out, since the calls below may hang, and `release` must not.
        let held = self.file.lock().take();
        let (file, was_held) = match held {
            Some(held) if identity(&held) == identity(&file) => (held, true),
            _ => (file, false),
        };
        let locked = try_lock(&file, access);
        if locked.is_ok() || was_held && locked != Err(Errno::BADF) {
            *self.file.lock() = Some(file);
        }
        locked
    }

    /// Closing the descriptors unlocks too; this is for when a hung worker keeps them open.
    pub fn release(&self, directory: &File) {
        let _ = flock(directory, FlockOperation::Unlock);
        let file = self.file.lock().take();
        drop(file);
    }
}

/// Whether all who hold a lock on the directory are users who cannot write to it.
fn is_held_by_strangers(directory: &File) -> bool {
    let (Ok(directory), Ok(locks)) = (directory.metadata(), std::fs::read_to_string("/proc/locks")) else {
        return false;
    };
    let insiders = [0, directory.uid(), rustix::process::geteuid().as_raw()];
    // A holder in another container is not listed, and may be a daemon. One that has ended is none.
    let mut holders = holders(&locks, directory.ino()).peekable();
    holders.peek().is_some() && holders.filter_map(user_of).all(|uid| !insiders.contains(&uid))
}

/// The processes with an `flock` on an inode of that number, from the text of `/proc/locks`.
fn holders(locks: &str, inode: u64) -> impl Iterator<Item = &str> {
    locks.lines().filter_map(move |line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "FLOCK", _, _, pid, file, ..] if file.rsplit(':').next()?.parse() == Ok(inode) => Some(pid),
        _ => None,
    })
}

fn user_of(pid: &str) -> Option<u32> {
    let status = std::fs::read(format!("/proc/{pid}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    status.lines().find_map(|line| line.strip_prefix("Uid:"))?.split_whitespace().next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_those_who_hold_an_flock_on_the_inode_are_holders() {
        let locks = "1: FLOCK  ADVISORY  READ 71 fe:00:12 0 EOF\n1: -> FLOCK  ADVISORY  WRITE 72 fe:00:12 0 EOF\n\
                     2: POSIX  ADVISORY  WRITE 73 fe:00:12 0 EOF\n3: FLOCK  ADVISORY  WRITE 74 fe:00:112 0 EOF\n";
        assert_eq!(super::holders(locks, 12).collect::<Vec<_>>(), ["71"]);
    }
}
