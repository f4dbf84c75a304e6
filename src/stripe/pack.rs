//! Packing writes into the open stripe.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::budget::Permit;
use super::data::StripeData;
use super::record::{CodeId, MAX_STRIPE_BYTES, MAX_SYMBOL_BLOCKS, StripeRecord};
use super::{Allocator, Limits, MemoryBudget, Span, State, StripeId, Use};
use crate::code::{BLOCK_BYTES, Code};
use crate::disk::{Fault, SECTOR_BYTES};
use crate::meta::Attachment;

/// A stripe whose data is in memory.
pub struct Unsealed {
    pub code: CodeId,
    /// Shared only once the stripe is closed.
    pub data: Arc<StripeData>,
    /// How much of it the journal holds.
    pub journaled: u32,
    pub phase: Phase,
    /// How much of it is likely to be compressed.
    pub promising_bytes: u32,
    /// For the data, and once it is closed for the parity too.
    permit: Permit,
}

/// How far a stripe in memory is on its way to the disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// With the length at which it is full. At most one stripe is open.
    Open(u32),
    Closed,
    Sealing,
}

/// The data bytes that each block of a symbol adds to a stripe.
pub fn row_bytes(code: &Code) -> usize {
    code.data_symbols() * BLOCK_BYTES
}

/// What this much data takes in memory with its parity.
pub fn coded_bytes(code: &Code, data_bytes: usize) -> usize {
    data_bytes.div_ceil(row_bytes(code)) * code.columns() * code.alpha() * BLOCK_BYTES
}

/// The data in a full stripe, given the most that a shard may take, and the stripe with its parity.
pub fn full_stripe_bytes(code: &Code, shard_bytes: u64, memory_bytes: usize) -> usize {
    let by_shard = shard_bytes as usize / (code.alpha() * SECTOR_BYTES);
    let by_format = MAX_STRIPE_BYTES as usize / row_bytes(code);
    let by_memory = memory_bytes / coded_bytes(code, 1);
    by_shard.min(by_format).min(by_memory).clamp(1, MAX_SYMBOL_BLOCKS as usize) * row_bytes(code)
}

impl Unsealed {
    pub fn len(&self) -> u32 {
        self.data.len()
    }

    pub fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open(_))
    }

    /// Compressing takes memory too, and should go on while the next stripe fills. So those bytes count thrice.
    pub fn filled_bytes(&self) -> usize {
        self.len() as usize + 2 * self.promising_bytes as usize
    }

    fn close(&mut self, code: &Code) {
        let coded_bytes = coded_bytes(code, self.len() as usize).max(self.data.memory_bytes());
        self.permit.resize(coded_bytes + self.promising_bytes as usize / 2);
        self.phase = Phase::Closed;
    }
}

pub fn collect_journaled(stripes: &mut BTreeMap<StripeId, StripeData>, piece: Attachment) -> Result<(), Fault> {
    let data = stripes.entry(StripeId(piece.owner)).or_insert_with(|| StripeData::new(64 << 10));
    if piece.offset != u64::from(data.len()) || data.len() as usize + piece.bytes.len() > MAX_STRIPE_BYTES as usize {
        return Err(Fault::Malformed("piece of a stripe in the journal"));
    }
    data.push(piece.bytes);
    Ok(())
}

impl State {
    pub(super) fn unsealed_bytes(&self) -> u64 {
        self.unsealed.values().map(|stripe| u64::from(stripe.len())).sum()
    }

    /// The same, with the bytes that are being moved.
    pub(super) fn pending_bytes(&self) -> u64 {
        self.unsealed_bytes() + self.moving.map_or(0, |(_, bytes)| u64::from(bytes))
    }

    /// Takes back the stripes that the last commit left in the journal.
    pub(super) fn restore_unsealed(
        &mut self,
        journaled: BTreeMap<StripeId, StripeData>,
        budget: &Arc<MemoryBudget>,
    ) -> Result<(), Fault> {
        for (id, data) in journaled {
            let Some(StripeRecord { code: code_id, layout: None, .. }) = self.record(id)? else {
                continue;
            };
            let (code, len) = (self.code_by_id(code_id)?, data.len());
            let fits = (1..=row_bytes(&code) * MAX_SYMBOL_BLOCKS as usize).contains(&(len as usize));
            if !fits || self.unsealed.len() > 5 * Limits::UNSEALED_STRIPES {
                return Err(Fault::Malformed("stripe in the journal"));
            }
            let (data, permit) = (Arc::new(data), budget.charge(Use::Writing, coded_bytes(&code, len as usize)));
            self.unsealed.insert(
                id,
                Unsealed { code: code_id, data, journaled: len, phase: Phase::Closed, promising_bytes: 0, permit },
            );
        }
        Ok(())
    }

    /// Closes the open stripe, if `wanted` picks it.
    pub(super) fn close_stripe(&mut self, wanted: impl Fn(&Unsealed) -> bool) -> Result<(), Fault> {
        if let Some((id, code)) = self.open_stripe().filter(|(_, s)| wanted(s)).map(|(id, s)| (id, s.code)) {
            let code = self.code_by_id(code)?;
            self.unsealed.entry(id).and_modify(|stripe| stripe.close(&code));
        }
        Ok(())
    }

    /// Whether any stripe that `counts` is closed and not yet on the disks.
    pub(super) fn is_sealing(&self, counts: impl Fn(&Unsealed) -> bool) -> bool {
        self.unsealed.values().any(|stripe| !stripe.is_open() && counts(stripe))
    }

    pub(super) fn open_stripe(&self) -> Option<(StripeId, &Unsealed)> {
        self.unsealed.iter().find(|(_, stripe)| stripe.is_open()).map(|(&id, stripe)| (id, stripe))
    }

    /// Gives out the next stripe's id, with an empty record.
    fn new_stripe(&mut self, code: CodeId) -> Result<StripeId, Fault> {
        let id = self.totals.next_stripe;
        self.transact(|txn| {
            txn.replace_record(id, None, Some(StripeRecord { code, live_bytes: 0, layout: None, compressed: None }));
            Ok::<_, Fault>(())
        })?;
        self.totals.next_stripe.0 += 1;
        Ok(id)
    }

    pub(super) fn pack(
        &mut self,
        mut bytes: &[u8],
        is_promising: bool,
        budget: &Arc<MemoryBudget>,
        allocator: &Allocator,
    ) -> Result<Vec<Span>, Fault> {
        let mut spans = Vec::new();
        while !bytes.is_empty() {
            let open = self.unsealed.iter_mut().find(|(_, stripe)| stripe.is_open());
            let Some((&id, stripe @ &mut Unsealed { phase: Phase::Open(full), .. })) = open else {
                let (code, full) = allocator.next_code(self).map(|(id, code)| (id, allocator.full_bytes_in(&code)))?;
                let (id, data) = (self.new_stripe(code)?, Arc::new(StripeData::new(full)));
                let (phase, permit) = (Phase::Open(full as u32), budget.charge(Use::Writing, 0));
                self.unsealed.insert(id, Unsealed { code, data, journaled: 0, phase, promising_bytes: 0, permit });
                continue;
            };
            let offset = stripe.len();
            let (now, later) = bytes.split_at(bytes.len().min((full - offset) as usize));
            Arc::get_mut(&mut stripe.data).expect("an open stripe's data is not shared").push(now);
            stripe.permit.resize(stripe.data.memory_bytes());
            stripe.promising_bytes += if is_promising { now.len() as u32 } else { 0 };
            spans.push(Span { stripe: id, offset, len: now.len() as u32 });
            if stripe.filled_bytes() >= full as usize {
                // Should it not shrink after all, part of a row would take a whole one's room.
                let (code, len) = (stripe.code, stripe.len());
                let end = len.next_multiple_of(row_bytes(&*self.code_by_id(code)?) as u32).min(full);
                self.unsealed.entry(id).and_modify(|stripe| stripe.phase = Phase::Open(end));
            }
            self.close_stripe(|stripe| stripe.phase == Phase::Open(stripe.len()))?;
            bytes = later;
        }
        Ok(spans)
    }
}
