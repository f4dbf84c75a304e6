//! The one way in for changes: each is admitted, and then runs as a transaction.

use std::sync::Arc;

use derive_new::new;

use super::pack::{Phase, Unsealed, coded_bytes, full_stripe_bytes};
use super::space::Capacity;
use super::{Allocator, Checkpointer, Committer, Limits, MemoryBudget, Sealer, Span, State, StateLock, Txn, Use};
use crate::code::Code;
use crate::disk::Fault;

/// Runs transactions, and packs the bytes that come with them.
#[derive(new)]
pub struct Writer {
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    sealer: Arc<Sealer>,
    committer: Arc<Committer>,
    checkpointer: Arc<Checkpointer>,
    budget: Arc<MemoryBudget>,
    limits: Limits,
}

impl Writer {
    /// Runs one transaction: all of it happens, or on an error none.
    pub fn change<T, E: From<Fault>>(&self, change: impl FnOnce(&mut Txn) -> Result<T, E>) -> Result<T, E> {
        self.checkpointer.admit_change()?;
        self.state.write_if_open()?.transact(change)
    }

    /// Stores `bytes`, and in the same step runs a transaction that claims the spans they went to.
    pub fn append<T, E: From<Fault>>(
        &self,
        bytes: &[u8],
        change: impl FnOnce(&mut Txn, &[Span]) -> Result<T, E>,
    ) -> Result<T, E> {
        self.checkpointer.admit_change()?;
        let _no_commit = self.committer.hold_off();
        let Capacity { most_shard_bytes, in_flight_bytes, can_place, .. } = self.allocator.capacity();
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
            let full_bytes = |code: &Code| full_stripe_bytes(code, most_shard_bytes, self.limits.coded_stripe_bytes());
            let spans = state.pack(bytes, &self.budget, full_bytes)?;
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
        let (code, share) = (state.code()?, self.budget.share(Use::Writing));
        let (len, full) = match state.open_stripe() {
            Some((_, stripe @ &Unsealed { phase: Phase::Open(full), .. })) => (stripe.len() as usize, full as usize),
            _ => (0, 0),
        };
        // Others have borrowed memory, so it ends before it is full.
        if len > 0 && coded_bytes(&code, (len + bytes).min(full)) > share.max(coded_bytes(&code, 1)) {
            state.close_stripe(|_| true)?;
            self.sealer.signal().notify();
            return Ok(true);
        }
        let moving = state.moving.map_or(0, |(_, bytes)| u64::from(bytes));
        let is_crowded = len + bytes > full && state.unsealed.len() >= Limits::UNSEALED_STRIPES
            || state.unsealed_bytes() + moving + bytes as u64 > in_flight_bytes;
        Ok(state.is_sealing(|_| true) && (is_crowded || self.budget.room(Use::Writing) < bytes))
    }

    /// Makes `code` the code of new stripes.
    pub fn set_code(&self, code: Code) -> Result<(), Fault> {
        self.checkpointer.admit_change()?;
        let mut state = self.state.write();
        state.close_stripe(|_| true)?;
        state.adopt_code(code)?;
        drop(state);
        self.allocator.measure();
        Ok(())
    }
}
