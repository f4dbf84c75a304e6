//! The one way in for changes: each is admitted, and then runs as a transaction.

use std::sync::Arc;

use derive_new::new;

use super::pack::{Phase, full_stripe_bytes};
use super::space::Capacity;
use super::{Allocator, Checkpointer, Committer, Limits, Sealer, Span, StateLock, Stream, Txn};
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
        stream: Stream,
        bytes: &[u8],
        change: impl FnOnce(&mut Txn, &[Span]) -> Result<T, E>,
    ) -> Result<T, E> {
        self.checkpointer.admit_change()?;
        let _no_commit = self.committer.hold_off();
        let Capacity { unit_bytes: shard_bytes, can_place, .. } = self.allocator.capacity();
        if !can_place {
            return Err(Fault::TooFewDisks.into());
        }
        loop {
            let listener = self.sealer.signal().listen();
            let mut state = self.state.write_if_open()?;
            let stream = state.admit_stream(stream);
            let fits = state.open_stripe(stream).is_some_and(|(_, room)| room >= bytes.len());
            if !fits && state.unsealed.len() >= Limits::UNSEALED_STRIPES && state.is_sealing(|_| true) {
                drop(state);
                self.sealer.help_seal(listener)?;
                continue;
            }
            let spans =
                state.pack(stream, bytes, |code| full_stripe_bytes(code, shard_bytes, self.limits.stripe_bytes()))?;
            let result = state.transact(|txn| change(txn, &spans));
            let filled = spans.first().is_some_and(|span| state.unsealed[&span.stripe].phase == Phase::Closed);
            drop(state);
            if filled {
                self.sealer.signal().notify();
            }
            return result;
        }
    }

    /// Makes `code` the code of new stripes.
    pub fn set_code(&self, code: Code) -> Result<(), Fault> {
        self.checkpointer.admit_change()?;
        let mut state = self.state.write();
        state.close_stripes(|_| true)?;
        state.adopt_code(code)?;
        drop(state);
        self.allocator.measure();
        Ok(())
    }
}
