//! The one way in for changes: each is admitted, and then runs as a transaction.

use std::sync::Arc;

use derive_new::new;

use super::capacity::Capacity;
use super::pack::{Phase, Unsealed, coded_bytes};
use super::{
    Allocator, Checkpointer, Committer, Limits, MemoryBudget, Sealer, Span, State, StateLock, StripeId, Tiers, Txn, Use,
};
use crate::code::Code;
use crate::disk::{DiskId, Fault};

/// Runs transactions, and packs the bytes that come with them.
#[derive(new)]
pub struct Writer {
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    sealer: Arc<Sealer>,
    committer: Arc<Committer>,
    checkpointer: Arc<Checkpointer>,
    budget: Arc<MemoryBudget>,
}

impl Writer {
    /// Runs one transaction: all of it happens, or on an error none.
    pub fn change<T, E: From<Fault>>(&self, change: impl FnOnce(&mut Txn) -> Result<T, E>) -> Result<T, E> {
        self.checkpointer.admit_change()?;
        self.state.write_if_open()?.transact(change)
    }

    /// The same for a change that asks [`Txn::at_once`] how much to do. It is run again with less until it fits.
    pub fn change_some<T, E: From<Fault>>(&self, change: impl FnMut(&mut Txn) -> Result<T, E>) -> Result<T, E> {
        self.checkpointer.admit_change()?;
        self.state.write_if_open()?.transact_some(change)
    }

    /// Applies all deferred changes to sharing, unless `stop` says so first. Only then are released bytes free.
    pub fn settle(&self, stop: &dyn Fn() -> bool) -> Result<(), Fault> {
        let next = |from| self.state.read().view().next_unsettled(from);
        let mut stripe = next(StripeId(0))?;
        while let Some(id) = stripe.filter(|_| !stop()) {
            match self.change_some(|txn| txn.settle_some(id)) {
                Ok(false) => {}
                Err(fault) if !fault.is_of_one_record() => return Err(fault),
                // One stripe's lost page must not keep the others' room.
                Ok(true) | Err(_) => stripe = next(StripeId(id.0 + 1))?,
            }
        }
        Ok(())
    }

    /// The same for one stripe.
    pub(super) fn settle_stripe(&self, id: StripeId) -> Result<(), Fault> {
        let is_unsettled = self.state.read().view().is_unsettled(id)?;
        while is_unsettled && !self.change_some(|txn| txn.settle_some(id))? {}
        Ok(())
    }

    /// Stores `bytes`, and in the same step runs a transaction that claims the spans they went to.
    /// They are compressed only if they are [promising](super::Compressor::is_promising).
    pub fn append<T, E: From<Fault>>(
        &self,
        bytes: &[u8],
        is_promising: bool,
        change: impl FnOnce(&mut Txn, &[Span]) -> Result<T, E>,
    ) -> Result<T, E> {
        self.checkpointer.admit_change()?;
        let _no_commit = self.committer.hold_off();
        let Capacity { in_flight_bytes, can_place, .. } = self.allocator.capacity();
        if !can_place {
            return Err(Fault::TooFewDisks.into());
        }
        loop {
            let listener = self.sealer.signal().listen();
            let mut state = self.state.write_if_open()?;
            if self.must_wait(&mut state, bytes.len(), in_flight_bytes)? {
                drop(state);
                self.sealer.help_seal(listener)?;
                continue;
            }
            let spans = state.pack(bytes, is_promising, &self.budget, &self.allocator)?;
            let result = state.transact(|txn| change(txn, &spans));
            let filled = spans.first().is_some_and(|span| !state.unsealed[&span.stripe].is_open());
            drop(state);
            if filled {
                self.sealer.signal().notify();
            }
            return result;
        }
    }

    /// Whether some stripe must be sealed before these bytes fit in memory, and in the disks' reserves.
    fn must_wait(&self, state: &mut State, bytes: usize, in_flight_bytes: u64) -> Result<bool, Fault> {
        let (code, len, full) = match state.open_stripe() {
            Some((_, stripe @ &Unsealed { phase: Phase::Open(full), code, .. })) => {
                (code, stripe.filled_bytes(), full as usize)
            }
            _ => (state.totals.code, 0, 0),
        };
        let (code, share) = (state.code_by_id(code)?, self.budget.share(Use::Writing));
        // Others have borrowed memory, so it ends before it is full.
        if len > 0 && coded_bytes(&code, (len + bytes).min(full)) > share.max(coded_bytes(&code, 1)) {
            state.close_stripe(|_| true)?;
            self.sealer.signal().notify();
            return Ok(true);
        }
        let is_crowded = len + bytes > full && state.unsealed.len() >= Limits::UNSEALED_STRIPES
            || state.pending_bytes() + bytes as u64 > in_flight_bytes;
        Ok(state.is_sealing(|_| true) && (is_crowded || self.budget.room(Use::Writing) < bytes))
    }

    /// Makes these the codes of new stripes. Data in an earlier code is to be rewritten, unless `keeps` picks that.
    pub fn set_tiers(&self, tiers: &Tiers, keeps: impl Fn(&Code) -> bool) -> Result<(), Fault> {
        self.checkpointer.admit_change()?;
        let mut state = self.state.write_if_open()?;
        state.close_stripe(|_| true)?;
        state.adopt_tiers(tiers, keeps)?;
        drop(state);
        self.allocator.measure();
        Ok(())
    }

    /// Names other spares for each of the stripes that is still there.
    pub fn set_spares(&self, changes: Vec<(StripeId, Vec<DiskId>)>) -> Result<(), Fault> {
        self.change(|txn| {
            for (id, spares) in changes {
                if txn.record(id)?.is_some() {
                    txn.edit_record(id, |record| _ = record.layout.as_mut().map(|layout| layout.spares = spares))?;
                }
            }
            Ok::<_, Fault>(())
        })?;
        self.allocator.measure();
        Ok(())
    }
}
