//! The work on snapshots that no command asks for. It has a thread of its own, since a restore may take long.

use std::sync::Arc;

use derive_new::new;

use super::{Work, WorkLog};
use crate::disk::Fault;
use crate::fs::{Snapshot, SnapshotError, Snapshots, Tended};
use crate::text::{escape, quote};

/// Resumes a restore, follows the schedule and expires snapshots, and logs what the owner should know of that.
#[derive(new)]
pub struct SnapshotKeeper {
    snapshots: Arc<Snapshots>,
    log: Arc<WorkLog>,
}

impl SnapshotKeeper {
    /// Says whether there may be more to do at once.
    pub fn step(&self) -> bool {
        let tended = self.snapshots.tend().map_err(|error| match error {
            SnapshotError::Fs(error) => error,
            _ => Fault::TooManySnapshots.into(),
        });
        let name = |snapshot: &Snapshot| quote(&escape(&snapshot.name));
        match self.log.check(Work::Snapshot, tended) {
            None | Some(Tended::Nothing) => return false,
            Some(Tended::FinishedRestore(restore)) => self.log.notice(format!("{restore} is now finished")),
            Some(Tended::ExpiredUndo(snapshots)) => {
                snapshots.iter().for_each(|it| self.log.notice(format!("the snapshot {} has expired", name(it))));
            }
            Some(Tended::ExpiredForSpace(snapshot)) => self.log.notice(format!(
                "the pool is short of space, so the snapshot {} was deleted; it had outlived its periods",
                name(&snapshot)
            )),
        }
        true
    }
}
