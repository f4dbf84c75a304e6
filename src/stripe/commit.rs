//! Making the current state durable.
//!
//! The order is what keeps the promises: shards before the record that names them, and that
//! record's successor before the shards are deleted.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use derive_new::new;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::capacity::Capacity;
use super::{Allocator, Sealer, State, StateLock};
use crate::disk::{DiskSet, Fault};
use crate::meta::{Attachment, FEWEST_COPIES, Meta};

/// More new data than this in a stripe is cheaper to seal than to copy to every keeper.
const MOST_JOURNALED_BYTES: u64 = 1 << 20;

/// Appends the changes so far to the journal, for `fsync` and every few seconds.
#[derive(new)]
pub struct Committer {
    disks: Arc<DiskSet>,
    meta: Arc<Meta>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    sealer: Arc<Sealer>,
    #[new(default)]
    turn: Mutex<()>,
    /// Appends share it. A commit takes it alone, to reach a state with no stripe in flight.
    #[new(default)]
    gate: RwLock<()>,
    /// The newest [`State::version`] that a power cut would keep.
    #[new(default)]
    durable_version: AtomicU64,
    #[new(default)]
    failure: Mutex<Option<Fault>>,
}

impl Committer {
    /// Returns once everything so far would survive a power cut and the loss of the parity's disks.
    pub fn commit(&self) -> Result<(), Fault> {
        let wanted = self.state.read().version;
        if self.is_durable(wanted) {
            return Ok(());
        }
        let _turn = self.turn.lock();
        // Whoever had the last turn may have taken this change along.
        if !self.is_durable(wanted) {
            let cut = self.cut(false);
            *self.failure.lock() = cut.err();
            cut?;
        }
        Ok(())
    }

    /// Why changes are not becoming durable, if they are not.
    pub fn failure(&self) -> Option<Fault> {
        let failure = *self.failure.lock();
        failure.filter(|_| self.is_dirty())
    }

    pub(super) fn is_durable(&self, version: u64) -> bool {
        self.durable_version.load(Acquire) >= version
    }

    pub fn is_dirty(&self) -> bool {
        !self.is_durable(self.state.read().version)
    }

    /// No commit takes its cut while this is held.
    pub(super) fn hold_off(&self) -> RwLockReadGuard<'_, ()> {
        self.gate.read()
    }

    /// Commits with every stripe sealed, and freezes the table there.
    pub(super) fn start_checkpoint(&self) -> Result<(), Fault> {
        let _turn = self.turn.lock();
        self.cut(true)
    }

    /// Writes a record that an earlier commit failed to.
    pub(super) fn flush(&self) -> Result<(), Fault> {
        let _turn = self.turn.lock();
        self.meta.flush()
    }

    /// Gives back the journal's room, unless a checkpoint is unfinished.
    pub(super) fn trim_journal(&self) -> Result<(), Fault> {
        let _turn = self.turn.lock();
        if self.state.read().table.frozen().is_some() {
            return Ok(());
        }
        self.meta.flush()?;
        self.meta.trim_journal()
    }

    /// Appends one record with all changes so far. A checkpoint may start there.
    fn cut(&self, checkpoint: bool) -> Result<(), Fault> {
        self.disks.writable()?;
        self.meta.flush()?;
        let most_journaled = MOST_JOURNALED_BYTES.min(self.allocator.capacity().unit_bytes / 2);
        let no_appends = self.gate.write();
        let mut unnotified = Some(self.sealer.signal());
        let mut state = loop {
            let listener = self.sealer.signal().listen();
            let mut state = self.state.write();
            // A checkpoint ends the journal that holds the open stripe, so it seals that too.
            state.close_stripe(|s| checkpoint || u64::from(s.len() - s.journaled) > most_journaled)?;
            if !state.is_sealing(|s| checkpoint || s.journaled < s.len()) {
                break state;
            }
            drop(state);
            // Only once, or the wait below would hear this very signal and spin.
            unnotified.take().inspect(|signal| signal.notify());
            match self.sealer.help_seal(listener) {
                // Deletions and new disks must commit even so, since only they lead out of this.
                Err(fault @ (Fault::NoSpace | Fault::TooFewDisks | Fault::Denied)) if !checkpoint => {
                    self.disks.writable()?;
                    let bytes = self.state.read().unsealed.values().map(|s| u64::from(s.len() - s.journaled)).sum();
                    if bytes > most_journaled {
                        self.make_journal_room(bytes, fault)?;
                    }
                    while self.journal_one_piece()? {}
                    break self.state.write();
                }
                other => other?,
            }
        };
        state.save_totals();
        let State { table, unsealed, version, .. } = &mut *state;
        let fresh = unsealed.iter().filter(|(_, stripe)| stripe.journaled < stripe.len());
        let fresh: Vec<_> = fresh.map(|(id, s)| (id.0, s.journaled, s.data.bytes(s.journaled..s.len()))).collect();
        let attachments = fresh.iter().map(|(id, at, bytes)| Attachment { owner: *id, offset: (*at).into(), bytes });
        self.meta.stage(table, attachments.collect());
        unsealed.values_mut().for_each(|stripe| stripe.journaled = stripe.len());
        if checkpoint {
            self.meta.freeze(table);
        }
        let version = *version;
        drop((state, no_appends));
        self.meta.flush()?;
        self.durable_version.store(version, Release);
        Ok(())
    }

    /// For data that could not be sealed, with this `fault`, and then the record that counts it.
    fn make_journal_room(&self, data_bytes: u64, fault: Fault) -> Result<(), Fault> {
        let Capacity { unit_bytes, stripe_bytes, shard_bytes, .. } = self.allocator.capacity();
        let bytes = data_bytes + unit_bytes / 8;
        // Keepers without room drop out, and all the old files have fewer copies of their metadata.
        // That is worth it only for a commit that frees enough on each disk to have them back.
        let freed_bytes = self.state.read().dropped.data_bytes() / stripe_bytes.div_ceil(shard_bytes.max(1)).max(1);
        let frees_room = freed_bytes >= bytes + unit_bytes;
        let fewest =
            if frees_room { FEWEST_COPIES } else { self.disks.roster(|roster| usize::from(roster.parity) + 1) };
        // Trying in vain would spend the room that checkpoints need.
        if !self.allocator.journals_can_take(bytes, fewest) {
            return Err(fault);
        }
        self.meta.make_journal_room(bytes, fewest.max(FEWEST_COPIES))
    }

    /// Copies a piece of an unsealed stripe to the journal, and says whether any was left to copy.
    fn journal_one_piece(&self) -> Result<bool, Fault> {
        let mut state = self.state.write();
        let Some((id, stripe)) = state.unsealed.iter_mut().find(|(_, s)| s.journaled < s.len()) else {
            return Ok(false);
        };
        let end = stripe.len().min(stripe.journaled + MOST_JOURNALED_BYTES as u32);
        self.meta.stage_ahead(Attachment {
            owner: id.0,
            offset: stripe.journaled.into(),
            bytes: &stripe.data.bytes(stripe.journaled..end),
        });
        stripe.journaled = end;
        drop(state);
        self.meta.flush().map(|()| true)
    }
}
