//! Turning references to the new place of their bytes, a bounded number in each transaction.
//!
//! Bytes that are shared stay shared. If they have too many references for one transaction, a
//! stored note holds their new place alive until all have turned, so not even a crash splits them.

use std::sync::Arc;

use derive_new::new;
use serde::{Deserialize, Serialize};

use super::record::StripeRecord;
use super::relocate::Failures;
use super::runs::{self, RunSize};
use super::state::tag;
use super::{Reference, Repoint, Span, StateLock, Stripe, StripeId, Suspects, Txn, Writer};
use crate::disk::Fault;
use crate::meta::{Key, Table};

const REFERENCES_AT_ONCE: usize = if cfg!(test) { 8 } else { 2048 };

/// Two places with the same bytes.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Move {
    pub from: Span,
    pub to: Span,
}

fn note_key() -> Key {
    Key::new(tag::FORWARD)
}

impl Move {
    /// The one that is under way in several transactions.
    fn noted(table: &Table) -> Result<Option<Move>, Fault> {
        let Some(Move { from, to }) = table.get(&note_key(), "move")? else { return Ok(None) };
        let is_sound = from.checked()?.len == to.checked()?.len && from.stripe != to.stripe;
        if is_sound { Ok(Some(Move { from, to })) } else { Err(Fault::Malformed("move")) }
    }

    /// Files may have changed while the bytes were copied, so these are looked up afresh.
    fn references(&self, table: &Table, limit: usize) -> Result<Vec<Reference>, Fault> {
        Reference::starting_in(table, self.from.stripe, self.from.range(), limit)
    }
}

/// Records a new stripe, and has references use it.
#[derive(new)]
pub struct Redirector {
    state: Arc<StateLock>,
    writer: Arc<Writer>,
    suspects: Arc<Suspects>,
    repoint: Repoint,
}

impl Redirector {
    /// If nothing comes to use the stripe, it is deleted.
    pub(super) fn redirect(&self, stripe: Stripe, sizes: &[RunSize], mut moves: &[Move]) -> Result<Failures, Fault> {
        let (layout, compressed) = (Some(stripe.layout.clone()), stripe.compressed);
        let sizes = if compressed.is_some() { sizes } else { &[] };
        let mut record = Some((StripeRecord { code: stripe.code_id, live_bytes: 0, layout, compressed }, sizes));
        let (mut failures, mut singly, mut result) = (Failures::new(), 0_usize, Ok(()));
        while !moves.is_empty() && result.is_ok() {
            let some = if singly > 0 { &moves[..1] } else { moves };
            let step = |txn: &mut Txn| {
                let mut unrecorded = record.clone();
                self.redirect_some(txn, some, &mut unrecorded).map(|count| (count, unrecorded))
            };
            match self.writer.change_some(step) {
                Ok((count, unrecorded)) => {
                    (record, moves) = (unrecorded, &moves[count..]);
                    result = self.finish_interrupted().map(drop);
                }
                // One file's lost page must not keep the others where they are.
                Err(fault) if fault.is_of_one_record() && singly == 0 => singly = REFERENCES_AT_ONCE + 1,
                Err(fault) if fault.is_of_one_record() => {
                    failures.push((moves[0].from.stripe, fault));
                    moves = &moves[1..];
                }
                Err(fault) => result = Err(fault),
            }
            singly = singly.saturating_sub(1);
        }
        if record.is_some() {
            let state = &mut *self.state.write();
            state.dropped.push(state.version, stripe);
        } else if !stripe.layout.unwritten.is_empty() {
            self.suspects.note_bucket(stripe.id);
        }
        result.map(|()| failures)
    }

    /// Returns how many of the moves it has dealt with.
    fn redirect_some(
        &self,
        txn: &mut Txn,
        moves: &[Move],
        unrecorded: &mut Option<(StripeRecord, &[RunSize])>,
    ) -> Result<usize, Fault> {
        let id = moves[0].to.stripe;
        // All that had turned to it has been deleted meanwhile, and the stripe with it.
        if unrecorded.is_none() && txn.record(id)?.is_none() {
            return Ok(moves.len());
        }
        let most = txn.at_once(REFERENCES_AT_ONCE);
        let mut left = most;
        for (index, one) in moves.iter().enumerate() {
            let references = one.references(txn.table, left + 1)?;
            if references.len() > left && left < most {
                return Ok(index);
            } else if let Some((record, sizes)) = unrecorded.take_if(|_| !references.is_empty()) {
                runs::store(txn.table, id, sizes);
                txn.replace_record(id, None, Some(record));
            }
            if references.len() > left {
                txn.claim(one.to)?;
                txn.table.put(note_key(), one);
                return Ok(index + 1);
            }
            left -= references.len();
            self.turn(txn, one, &references, one.to.offset)?;
        }
        Ok(moves.len())
    }

    /// The bytes of the new place that lie before `claimed` have a reference already.
    fn turn(&self, txn: &mut Txn, one: &Move, references: &[Reference], mut claimed: u32) -> Result<(), Fault> {
        for &reference in references {
            let skip = reference.span.offset - one.from.offset;
            let new = one.to.part(skip, reference.span.len.min(one.to.len - skip));
            let shared = claimed.saturating_sub(new.offset).min(new.len);
            if shared > 0 {
                txn.share(new.part(0, shared))?;
            }
            if shared < new.len {
                txn.claim(new.part(shared, new.len - shared))?;
            }
            claimed = claimed.max(new.end());
            (self.repoint)(txn, reference, new)?;
            txn.release(reference.span.part(0, new.len))?;
        }
        Ok(())
    }

    /// Lets go of the stripes that references have left, where that was deferred.
    pub(super) fn settle(&self, stripes: &[StripeId]) -> Result<(), Fault> {
        // One whose records are lost stays, and whoever wanted it empty sees that.
        let settle =
            |&id| self.writer.settle_stripe(id).or_else(|it| if it.is_of_one_record() { Ok(()) } else { Err(it) });
        stripes.iter().try_for_each(settle)
    }

    /// Ends the noted move, and says whether there was one.
    pub(super) fn finish_interrupted(&self) -> Result<bool, Fault> {
        let Some(one) = Move::noted(&self.state.read().table)? else { return Ok(false) };
        let turn_some = |txn: &mut Txn| {
            let count = txn.at_once(REFERENCES_AT_ONCE);
            let references = one.references(txn.table, count)?;
            self.turn(txn, &one, &references, one.to.end()).map(|()| references.is_empty())
        };
        loop {
            match self.writer.change_some(turn_some) {
                Ok(false) => {}
                Err(fault) if !fault.is_of_one_record() => return Err(fault),
                // Those that cannot turn keep the old place.
                Ok(true) | Err(_) => break,
            }
        }
        self.writer.change(|txn| {
            txn.table.delete(note_key());
            txn.release(one.to).map(|()| true)
        })
    }
}
