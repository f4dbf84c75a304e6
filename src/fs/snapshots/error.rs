//! What can go wrong with snapshots.

use std::path::PathBuf;

use super::restore::MOST_LINKED_COPIES;
use super::{MAX_SNAPSHOTS, SnapshotId, Unfinished};
use crate::disk::Fault;
use crate::fs::FsError;
use crate::size::format_size;
use crate::text::{escape, quote, show};

/// Why something could not be done with snapshots, and the next step.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SnapshotError {
    #[error("a snapshot's name cannot {0}; choose another")]
    BadName(&'static str),
    #[error("there is a snapshot named {} already; choose another name, or delete it", word(.0))]
    Taken(Vec<u8>),
    #[error("there is no snapshot named {}; `plyfs snapshot list` shows them", word(.0))]
    Unknown(Vec<u8>),
    #[error("a pool has at most {MAX_SNAPSHOTS} snapshots at once; delete some first")]
    TooMany,
    #[error("this pool has taken all the {} snapshots that it can in its life; copy it to a new pool", SnapshotId::END.0 - 1)]
    NoMoreIds,
    #[error("that schedule could come to over {MAX_SNAPSHOTS} snapshots, the most that a pool has; keep fewer")]
    LongSchedule,
    #[error("the path cannot {0}; give it from the pool's root, or / for everything")]
    BadPath(&'static str),
    #[error("that snapshot has no {}; name a path that it has, from the pool's root as in /photos", word(.0))]
    NoSuchPath(Vec<u8>),
    #[error("{} is no longer a folder; rename it, or restore it too", word(.0))]
    InTheWay(Vec<u8>),
    #[error(
        "that path could mean {one} or {other} in the pool; to choose, give it with a second slash, as /{one} or /{other}",
        one = word(.0), other = word(.1)
    )]
    AmbiguousPath(Vec<u8>, Vec<u8>),
    #[error("the snapshot {} is held, so nothing was deleted; `plyfs snapshot release` ends the hold", word(.0))]
    Held(Vec<u8>),
    #[error("the snapshot {} is mounted, so nothing was deleted; run `umount {}`, and end any program or container that still has that mount", word(.0), quote(&show(.1)))]
    Mounted(Vec<u8>, PathBuf),
    #[error("an unfinished restore needs the snapshot {}, so nothing was deleted; `plyfs status` says what that waits for", word(.0))]
    NeededByRestore(Vec<u8>),
    #[error(
        "the restore would not fit, so nothing was changed: the pool needs {} more for {}; delete other snapshots, or \
         files that no snapshot has, or add a disk, or copy what you need out of the snapshot",
        format_size(*.lacking_bytes), purpose(*.held_bytes)
    )]
    WouldNotFit { lacking_bytes: u64, held_bytes: u64 },
    #[error(
        "the restore would have to copy over {MOST_LINKED_COPIES} files that have hard links, so nothing was changed; move \
         back what has left that path, or restore its folders one by one"
    )]
    TooManyLinks,
    #[error("{restore} is unfinished, so all files read as before it and cannot be changed: {}", obstacle(*.cause))]
    Unfinished { restore: String, cause: FsError },
    #[error("the files are restored, but that is not yet durable: {0}")]
    NotDurable(FsError),
    #[error("the kernel is still handing stores into mapped files over to the pool; try again")]
    StoresPending,
    #[error(transparent)]
    Fs(#[from] FsError),
}

impl SnapshotError {
    pub fn unfinished(restore: &Unfinished, cause: FsError) -> SnapshotError {
        SnapshotError::Unfinished { restore: restore.to_string(), cause }
    }
}

impl From<Fault> for SnapshotError {
    fn from(fault: Fault) -> SnapshotError {
        SnapshotError::Fs(fault.into())
    }
}

fn purpose(held_bytes: u64) -> String {
    match held_bytes {
        0 => "its metadata".into(),
        bytes => format!("its metadata and for the {} that the files had from `fallocate`", format_size(bytes)),
    }
}

/// The usual advice for a full pool is to delete files, which an unfinished restore does not allow.
fn obstacle(cause: FsError) -> String {
    match cause {
        FsError::Storage(Fault::NoSpace) => {
            "the disks are full; it goes on by itself once you remove what other programs have put on them, delete \
             other snapshots, or add a disk; `plyfs snapshot abandon MNT` ends it half done"
                .into()
        }
        FsError::Storage(Fault::ReadOnly) => {
            "the pool is read-only; it goes on by itself once you mount it for writing".into()
        }
        FsError::Storage(fault) if fault.is_of_one_record() => {
            format!("{fault}; `plyfs snapshot abandon MNT` ends it half done")
        }
        cause => cause.to_string(),
    }
}

pub(super) fn word(bytes: &[u8]) -> String {
    quote(&escape(bytes))
}
