//! The one way in for changes to files: it waits out a restore, keeps the schedule, and sets aside what snapshots have.

use std::time::Duration;

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::snapshots::{Source, index, versions};
use super::{Fs, FsError, Ino, Result};
use crate::disk::Fault;
use crate::stripe::{Span, Txn};

/// How long a change waits for a restore to be resumed, once the disks that it lacked are back.
const RESUME_PATIENCE: Duration = Duration::from_secs(5);
const RESUME_POLL: Duration = Duration::from_millis(20);

/// Applications' changes pass it side by side. A restore closes it, and if it cannot finish, leaves the cause in it.
#[derive(Default)]
pub struct Gate(RwLock<Option<FsError>>);

pub type ClosedGate<'a> = RwLockWriteGuard<'a, Option<FsError>>;

impl Gate {
    pub fn close(&self) -> ClosedGate<'_> {
        self.0.write()
    }

    /// Why an unfinished restore stands still. `None` while one runs, or if there is none.
    pub fn obstacle(&self) -> Option<FsError> {
        *self.0.try_read()?
    }
}

impl Fs {
    /// No restore begins while the result is held. Behind an unfinished one, a change fails with that restore's cause.
    fn pass_gate(&self) -> Result<RwLockReadGuard<'_, Option<FsError>>> {
        let mut waited = Duration::ZERO;
        loop {
            let passed = self.gate.0.read();
            let Some(obstacle) = *passed else { return Ok(passed) };
            drop(passed);
            self.disks.writable()?;
            let is_gone = matches!(obstacle, FsError::Storage(Fault::TooFewDisks | Fault::ReadOnly));
            if !is_gone || !self.host.threaded() || waited >= RESUME_PATIENCE {
                return Err(obstacle);
            }
            std::thread::sleep(RESUME_POLL);
            waited += RESUME_POLL;
        }
    }

    /// Runs an application's change as one transaction. It may be run again after a failure.
    pub(super) fn change<T>(&self, mut change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        let _no_restore = self.pass_gate()?;
        self.change_ungated(|txn| self.timekeeper.before_change(txn, Source::Call).and_then(|()| change(txn)))
    }

    /// The same for one that yields an inode, which is then held.
    pub(super) fn change_and_hold<T>(&self, mut change: impl FnMut(&mut Txn) -> Result<(Ino, T)>) -> Result<(Ino, T)> {
        let mut held = None;
        let result = self.change(|txn| {
            held.take().inspect(|&ino| self.forget(ino, 1));
            change(txn).inspect(|&(ino, _)| self.holds.hold(*held.insert(ino)))
        });
        result.inspect_err(|_| held.into_iter().for_each(|ino| self.forget(ino, 1)))
    }

    /// Where snapshots have it, even deleting takes room. That must not be the room which deleting them needs, nor
    /// the room that `fallocate` holds.
    pub(super) fn change_ungated<T>(&self, mut change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        let mut attempt = |has_room: bool| {
            self.writer.change_some(|txn| {
                let held_bytes = txn.counts.held_bytes;
                let result = change(txn)?;
                versions::preserve(txn)?;
                let grows = || txn.table.touched().any(|it| it.key.starts_with(&[index::TAG]) && !it.is_deleted());
                let gives_room_back = txn.counts.held_bytes < held_bytes;
                if !has_room && !gives_room_back && grows() { Err(Fault::NoSpace.into()) } else { Ok(result) }
            })
        };
        let has_room = self.has_room_for_history();
        match attempt(has_room) {
            Err(FsError::Storage(Fault::NoSpace)) if !has_room => {
                self.reserve_for_history().and_then(|()| attempt(true))
            }
            result => result,
        }
    }

    /// Like [`Fs::change`], with bytes for which room has been reserved.
    pub(super) fn append<T>(
        &self,
        bytes: &[u8],
        wish: Option<bool>,
        source: Source,
        change: impl FnOnce(&mut Txn, &[Span]) -> Result<T>,
    ) -> Result<T> {
        let is_promising = self.compressor.is_promising(wish, bytes);
        let _no_restore = self.pass_gate()?;
        self.writer.append(bytes, is_promising, |txn, spans| {
            self.timekeeper.before_change(txn, source)?;
            let result = change(txn, spans)?;
            versions::preserve(txn)?;
            Ok(result)
        })
    }
}
