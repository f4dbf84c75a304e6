//! The one way in for changes to files: it sets aside what snapshots have, and waits out a restore.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::{RwLock, RwLockWriteGuard};

use super::snapshots::catalog::Horizon;
use super::snapshots::{forget_restore, index, versions};
use super::{Fs, FsError, Ino, Result};
use crate::disk::Fault;
use crate::stripe::{Span, Txn};

/// Applications' changes pass it side by side. A restore closes it.
#[derive(Default)]
pub struct Gate {
    lock: RwLock<()>,
    /// One has passed since the mount or the last restore, so no restore is on record as unfinished.
    was_passed: AtomicBool,
}

impl Gate {
    pub fn close(&self) -> RwLockWriteGuard<'_, ()> {
        let closed = self.lock.write();
        self.was_passed.store(false, SeqCst);
        closed
    }

    /// `change` must call what it is given in its transaction.
    fn pass<T>(&self, change: impl FnOnce(&dyn Fn(&mut Txn) -> Result<()>) -> Result<T>) -> Result<T> {
        let _open = self.lock.read();
        let is_first = !self.was_passed.load(SeqCst);
        let result = change(&|txn| match Horizon::of(&txn.counts).filter(|_| is_first) {
            Some(_) => Ok(forget_restore(txn.table)?),
            None => Ok(()),
        })?;
        if is_first {
            self.was_passed.store(true, SeqCst);
        }
        Ok(result)
    }
}

impl Fs {
    /// Runs an application's change as one transaction. It may be run again after a failure.
    pub(super) fn change<T>(&self, mut change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        self.gate.pass(|passed| self.change_ungated(|txn| passed(txn).and_then(|()| change(txn))))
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

    /// Where snapshots have it, even deleting takes room. That must not be the room which deleting them needs.
    pub(super) fn change_ungated<T>(&self, mut change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        let mut attempt = |has_room: bool| {
            self.writer.change(|txn| {
                let result = change(txn)?;
                versions::preserve(txn)?;
                let grows = || txn.table.touched().any(|it| it.key.starts_with(&[index::TAG]) && !it.is_deleted());
                if !has_room && grows() { Err(Fault::NoSpace.into()) } else { Ok(result) }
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
        change: impl FnOnce(&mut Txn, &[Span]) -> Result<T>,
    ) -> Result<T> {
        let is_promising = self.compressor.is_promising(wish, bytes);
        self.gate.pass(|passed| {
            self.writer.append(bytes, is_promising, |txn, spans| {
                let result = passed(txn).and_then(|()| change(txn, spans))?;
                versions::preserve(txn)?;
                Ok(result)
            })
        })
    }
}
