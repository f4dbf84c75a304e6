//! Why a pool refused something. Each message names the cause and the next step.

use std::io;
use std::path::PathBuf;

use crate::code::CodeError;
use crate::disk::choose::Refusal;
use crate::disk::label::{FORMAT_VERSION, MAX_DISKS};
use crate::disk::{Claim, Fault};
use crate::fs::{FsError, SnapshotError};
use crate::text::{quote, show};

/// Why a command on a pool failed, with the next step.
#[derive(Debug, thiserror::Error)]
pub enum PoolError {
    #[error(
        "{} has the only copy of the metadata that is here; bring back another that has one, or if this disk is \
         dying, copy it to a good one with `cp -aT {} NEW_DIR` and use the copy in its place",
        show(.path), quote(&show(.path))
    )]
    OnlyCopy { path: PathBuf },
    #[error(transparent)]
    Code(#[from] CodeError),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Storage(#[from] Fault),
    #[error(transparent)]
    Fs(#[from] FsError),
    #[error(transparent)]
    Snapshot(#[from] SnapshotError),
    #[error("the latest changes are not durable: {0}")]
    NotDurable(Fault),
    #[error("cannot use {}: {source}; name an existing directory that you may read and write", show(.path))]
    Unusable { path: PathBuf, source: io::Error },
    #[error("{} is in use by another plyfs process; unmount its pool first", show(.path))]
    InUse { path: PathBuf },
    #[error("the pool is in use by {0}; unmount it there first")]
    HeldElsewhere(Claim),
    #[error("another machine has written to the pool since it was mounted here; unmount it, and mount it again")]
    WrittenElsewhere,
    #[error("{} and {} are the same directory; name each disk once", show(.0), show(.1))]
    NamedTwice(PathBuf, PathBuf),
    #[error("{} is nested inside {}; give each disk a directory of its own", show(.inner), show(.outer))]
    Nested { inner: PathBuf, outer: PathBuf },
    #[error("{} is not empty: it holds {name}; give an empty directory", show(.path))]
    NotEmpty { path: PathBuf, name: String },
    #[error(
        "{} already holds a disk of a plyfs pool; mount that pool, or empty the directory if its data is not needed",
        show(.path)
    )]
    HoldsPool { path: PathBuf },
    #[error("{} is already a disk of this pool; give a new, empty directory", show(.path))]
    AlreadyMember { path: PathBuf },
    #[error(
        "{} is in a newer format (version {version}; this plyfs knows {FORMAT_VERSION}, without extra features) \
         and was left untouched; upgrade plyfs",
        show(.path)
    )]
    Newer { path: PathBuf, version: u64 },
    #[error("{} is too small: it has {free_bytes} bytes free and needs {needed_bytes}; use a larger disk", show(.path))]
    TooSmall { path: PathBuf, free_bytes: u64, needed_bytes: u64 },
    #[error("a pool has at most {MAX_DISKS} disks at once, and 65,535 in its life; use fewer, or make a second pool")]
    TooManyDisks,
    #[error("the pool's creation did not finish, so it holds no files; empty its directories and create it again")]
    Unfinished,
    #[error("{} is not a disk of this pool; `plyfs status` lists them", show(.path))]
    UnknownDisk { path: PathBuf },
    #[error(
        "the data would not fit: {used_bytes} bytes are stored, and there would be room for {room_bytes}; delete files or add a disk"
    )]
    WouldNotFit { used_bytes: u64, room_bytes: u64 },
    #[error(
        "the disks that would remain are too few for parity {parity} ({cause}); replace the disk, or recode to a lower parity first"
    )]
    TooFewLeft { parity: usize, cause: String },
    #[error("too many disks are out to write the new code; bring them back or replace them, then recode")]
    TooManyOut,
    #[error("data is still stored in too many earlier codes; wait for the recode to finish")]
    TooManyCodes,
    #[error(
        "other files have filled the disks, and the pool needs a little room for its journal; \
         free some on the full disks (`df` shows which), or mount with `--read-only`"
    )]
    NoRoomToRecover,
    #[error("the pool was opened without enough disks to be sure of its state; unmount it, and mount it for writing")]
    OpenedInDoubt,
    #[error(
        "too many of the disks refuse writes; see `dmesg`, then mend them, use `--read-only`, or use `-o force` and replace them"
    )]
    Unwritable,
    #[error("without {} {harm}, so it stays; see `plyfs status` for what to mend first", show(.path))]
    Indispensable { path: PathBuf, harm: &'static str },
    #[error("{} is not back: {reason}; mount it, and it rejoins by itself", show(.path))]
    StillAbsent { path: PathBuf, reason: String },
    #[error("no {0} is running; `plyfs status` shows what is")]
    NotRunning(&'static str),
    #[error("only a scrub, remove, replace or recode can be cancelled; `plyfs pause` halts the other work")]
    NotCancellable,
    #[error("{} is absent or unwell, so it cannot stay; bring it back first, or let the job end", show(.path))]
    CannotStay { path: PathBuf },
    #[error("{} has no room for what its successor now holds; delete files, or let the job end", show(.path))]
    NoRoomToStay { path: PathBuf },
    #[error("the replace is being undone already; once that has ended, `plyfs replace` can start it anew")]
    AlreadyUndoing,
    #[error(
        "a disk is being removed, which may need this recode; cancel the remove first, or name a code with `plyfs recode`"
    )]
    RemoveComesFirst,
    #[error("there is no earlier code that these disks can go back to; name a code with `plyfs recode`")]
    NoEarlierCode,
    #[error(
        "{} is a disk of this pool too, and nothing was erased; naming every disk destroys the whole pool. \
         `plyfs remove` takes one out; to wipe one that has left, delete its `label-*` and `plyfs-*`",
        show(.path)
    )]
    NotAllNamed { path: PathBuf },
    #[error("that disk has left its pool, and nothing was erased; to wipe it, delete its `label-*` and `plyfs-*`")]
    HasLeft,
    #[error("cannot erase all of {}: {source}; delete its `label-*` and `plyfs-*` yourself", show(.path))]
    NotErased { path: PathBuf, source: io::Error },
    #[error("not all could be checked: {0}")]
    Unchecked(String),
    #[error("stale metadata can only be read; add `--read-only`")]
    StaleNeedsReadOnly,
    #[error("cannot start a thread: {0}; raise the limit on processes")]
    NoThread(io::Error),
}
