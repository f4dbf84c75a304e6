//! When the journal is merged into the tree, and holding writers back while that is overdue.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::{Mutex, MutexGuard};

use super::{Allocator, Committer, Deleter, Limits, Signal, StateLock};
use crate::disk::{DiskSet, Fault};
use crate::meta::{Change, Meta};

const JOURNAL_UNITS: u64 = 2;
const CARRIED_AT_ONCE: usize = 4096;
/// The backlog at which changes wait.
const OVERDUE: f64 = 1.5;
/// How often a change that waits looks whether another thread has cleared the backlog.
const RECHECK_EVERY: Duration = Duration::from_millis(10);

/// Keeps the journal and the changes in memory short.
#[derive(new)]
pub struct Checkpointer {
    disks: Arc<DiskSet>,
    meta: Arc<Meta>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    deleter: Arc<Deleter>,
    limits: Limits,
    /// Notified when a checkpoint is due.
    due: Arc<Signal>,
    #[new(default)]
    turn: Mutex<()>,
}

impl Checkpointer {
    /// No checkpoint starts while this is held.
    pub(super) fn hold_off(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    /// Seals all stripes and merges the journal into the tree.
    pub fn checkpoint(&self) -> Result<(), Fault> {
        self.checkpoint_if(|| true)
    }

    pub(super) fn checkpoint_if(&self, wanted: impl Fn() -> bool) -> Result<(), Fault> {
        let _alone = self.turn.lock();
        self.merge_frozen()?;
        if !wanted() {
            return Ok(());
        }
        self.committer.start_checkpoint()?;
        self.merge_frozen()
    }

    /// Makes a checkpoint if one is due or unfinished.
    pub fn checkpoint_if_due(&self) -> Result<(), Fault> {
        self.checkpoint_if(|| self.backlog() >= 1.0 || self.meta.wants_checkpoint())
    }

    /// Seals the open stripes if some of their bytes are dead or will shrink, so that those count as free.
    pub fn seal_if_wasteful(&self) -> Result<(), Fault> {
        self.checkpoint_if(|| {
            let state = self.state.read();
            let live = |id| state.record(id).ok().flatten().map_or(0, |record| record.live_bytes);
            state.unsealed.iter().any(|(&id, stripe)| live(id) < stripe.len() || stripe.promising_bytes > 0)
        })
    }

    /// Leaves everything in shards and the tree, and the journal empty.
    pub fn compact(&self) -> Result<(), Fault> {
        self.checkpoint_if(|| self.committer.is_dirty() || self.backlog() > 0.0 || self.meta.wants_checkpoint())?;
        self.deleter.commit_and_delete()?;
        let _alone = self.turn.lock();
        self.committer.trim_journal()
    }

    /// Refuses a change that could not be committed, and holds it back while checkpoints catch up.
    pub(super) fn admit_change(&self) -> Result<(), Fault> {
        self.disks.writable()?;
        let is_record_filling = {
            let state = self.state.read();
            state.table.record_bytes() > state.commit_after
        };
        if is_record_filling {
            self.committer.commit()?;
        }
        match self.backlog() {
            OVERDUE.. => {
                return match self.clear_backlog() {
                    // Without checkpoints, the journal carries on for as long as memory allows.
                    Err(_) if self.state.read().table.recent_bytes() < 2 * self.limits.table_bytes() => {
                        self.committer.commit()
                    }
                    result => result,
                };
            }
            1.0.. => self.due.notify(),
            _ => {}
        }
        Ok(())
    }

    /// Returns once the backlog is frozen. Merging it may take many seeks, and no change need wait for that.
    fn clear_backlog(&self) -> Result<(), Fault> {
        while self.backlog() >= OVERDUE {
            if let Some(_alone) = self.turn.try_lock_for(RECHECK_EVERY).filter(|_| self.backlog() >= OVERDUE) {
                self.merge_frozen()?;
                self.committer.start_checkpoint()?;
                self.due.notify();
                break;
            }
        }
        Ok(())
    }

    pub(super) fn merge_frozen(&self) -> Result<(), Fault> {
        let Some(frozen) = self.state.read().table.frozen() else {
            return Ok(());
        };
        self.committer.flush()?;
        let carry_over = |mut changes: &[Change]| {
            while !changes.is_empty() {
                changes = self.state.write().transact_some(|txn| {
                    let (some, rest) = changes.split_at(txn.at_once(CARRIED_AT_ONCE).min(changes.len()));
                    txn.table.carry_over(some);
                    Ok::<_, Fault>(rest)
                })?;
            }
            self.committer.commit()
        };
        self.meta.checkpoint(&frozen, carry_over, |thaw| thaw(&mut self.state.write().table))?;
        self.allocator.measure();
        Ok(())
    }

    /// How near the changes since the last checkpoint are to needing the next: 1 is due.
    fn backlog(&self) -> f64 {
        let journal_limit = JOURNAL_UNITS * self.allocator.capacity().unit_bytes;
        let table_limit = (self.limits.table_bytes() as u64).min(2 * journal_limit);
        let table = self.state.read().table.recent_bytes() as f64 / table_limit as f64;
        table.max(self.meta.journal_bytes() as f64 / journal_limit as f64)
    }
}
