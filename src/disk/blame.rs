//! Whose fault an error is. Only the disk's own may take it out of the pool.

use std::io::{self, ErrorKind};

use super::Fault;

/// Whose fault a failed call is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    /// No room, in bytes or inodes.
    Full,
    /// The disk is fine, and this process is short of something or not allowed.
    Process(Fault),
    /// One file cannot be opened, replaced or deleted, while others can.
    File,
    Disk,
}

/// Marks an error that came twice from one file, on a disk that took a write in between.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
struct BadFile(io::Error);

pub(super) fn on_file(error: io::Error) -> io::Error {
    io::Error::other(BadFile(error))
}

impl Blame {
    pub fn of(error: &io::Error) -> Blame {
        match error.raw_os_error() {
            Some(libc::EMFILE | libc::ENFILE) => Blame::Process(Fault::NoDescriptors),
            Some(libc::ENOMEM) => Blame::Process(Fault::NoMemory),
            Some(libc::EACCES) => Blame::Process(Fault::Denied),
            _ if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => Blame::Full,
            _ if error.get_ref().is_some_and(|inner| inner.is::<BadFile>()) => Blame::File,
            _ => Blame::Disk,
        }
    }

    /// A shortage that would meet any other disk as well, so that going round this one is no use.
    pub fn shortage(error: &io::Error) -> Option<Fault> {
        Blame::of(error).of_shortage()
    }

    pub fn of_shortage(self) -> Option<Fault> {
        match self {
            Blame::Process(fault @ (Fault::NoDescriptors | Fault::NoMemory)) => Some(fault),
            _ => None,
        }
    }
}

pub fn is_full(error: &io::Error) -> bool {
    Blame::of(error) == Blame::Full
}
