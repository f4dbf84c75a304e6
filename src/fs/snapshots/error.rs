//! What can go wrong with snapshots.

use super::{MAX_SNAPSHOTS, SnapshotId};
use crate::disk::Fault;
use crate::fs::FsError;
use crate::text::{escape, quote};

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
    #[error("that snapshot has no {}; give the path from the pool's root, as in /photos", word(.0))]
    NoSuchPath(Vec<u8>),
    #[error("{} is no longer a folder; rename it, or restore it too", word(.0))]
    InTheWay(Vec<u8>),
    #[error("the restore is unfinished: {cause}. Then run it again; the snapshot {} has what was there before", word(.before))]
    Unfinished { cause: FsError, before: Vec<u8> },
    #[error(
        "the restore is unfinished, since the pool is too full even for its metadata; add a disk, or give up undoing it \
         by deleting the snapshot {} and then some files that no snapshot has. Then run it again",
        word(.before)
    )]
    NoRoomToFinish { before: Vec<u8> },
    #[error(transparent)]
    Fs(#[from] FsError),
}

impl From<Fault> for SnapshotError {
    fn from(fault: Fault) -> SnapshotError {
        SnapshotError::Fs(fault.into())
    }
}

fn word(bytes: &[u8]) -> String {
    quote(&escape(bytes))
}
