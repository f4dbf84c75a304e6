//! Packing writes into open stripes, in bounded memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::record::{CodeId, MAX_STRIPE_BYTES, MAX_SYMBOL_BLOCKS, StripeRecord};
use super::{Limits, Span, State, StripeId};
use crate::code::{BLOCK_BYTES, Code};
use crate::disk::{Buffer, Fault, SECTOR_BYTES};
use crate::meta::Attachment;

/// Large files that may fill stripes of their own at one time. Others share.
const OWN_STREAMS: usize = 2;

/// Writes of one stream follow each other in a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Shared,
    Own(u64),
    /// Data that outlived its first stripe, which is likely to outlive new data too.
    Moved,
}

/// A stripe whose data is in memory.
pub struct Unsealed {
    pub code: CodeId,
    /// Shared only once the stripe is closed.
    pub data: Arc<Buffer>,
    pub len: u32,
    /// How much of it the journal holds.
    pub journaled: u32,
    pub phase: Phase,
}

/// How far a stripe in memory is on its way to the disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Open(Stream),
    Closed,
    Sealing,
}

/// The data bytes that each block of a symbol adds to a stripe.
pub fn row_bytes(code: &Code) -> usize {
    code.data_symbols() * BLOCK_BYTES
}

/// The data in a full stripe, given the most that a shard and a stripe may take.
pub fn full_stripe_bytes(code: &Code, shard_bytes: u64, stripe_bytes: usize) -> usize {
    let by_shard = shard_bytes as usize / (code.alpha() * SECTOR_BYTES);
    let by_stripe = stripe_bytes.min(MAX_STRIPE_BYTES as usize) / row_bytes(code);
    by_shard.min(by_stripe).clamp(1, MAX_SYMBOL_BLOCKS as usize) * row_bytes(code)
}

impl Unsealed {
    fn open_data(&mut self) -> &mut Buffer {
        Arc::get_mut(&mut self.data).expect("an open stripe's buffer is not shared")
    }

    /// Stops appends, and zeroes what the last symbols have left over.
    fn close(&mut self, code: &Code) {
        let len = self.len as usize;
        self.open_data()[len..len.next_multiple_of(row_bytes(code))].fill(0);
        self.phase = Phase::Closed;
    }
}

pub fn collect_journaled(stripes: &mut BTreeMap<StripeId, Vec<u8>>, piece: Attachment) -> Result<(), Fault> {
    let data = stripes.entry(StripeId(piece.owner)).or_default();
    if piece.offset != data.len() as u64 || data.len() + piece.bytes.len() > MAX_STRIPE_BYTES as usize {
        return Err(Fault::Malformed("piece of a stripe in the journal"));
    }
    data.extend_from_slice(piece.bytes);
    Ok(())
}

impl State {
    /// Takes back the stripes that the last commit left in the journal.
    pub(super) fn restore_unsealed(&mut self, journaled: BTreeMap<StripeId, Vec<u8>>) -> Result<(), Fault> {
        for (id, bytes) in journaled {
            let Some(StripeRecord { code, layout: None, .. }) = self.record(id)? else {
                continue;
            };
            let row = row_bytes(&*self.code_by_id(code)?);
            let fits = (1..=row * MAX_SYMBOL_BLOCKS as usize).contains(&bytes.len());
            if !fits || self.unsealed.len() > 4 * Limits::UNSEALED_STRIPES {
                return Err(Fault::Malformed("stripe in the journal"));
            }
            let (data, len) = (Arc::new(Buffer::padded(&bytes, row)), bytes.len() as u32);
            self.unsealed.insert(id, Unsealed { code, data, len, journaled: len, phase: Phase::Closed });
        }
        Ok(())
    }

    /// Closes the open stripes that `wanted` picks.
    pub(super) fn close_stripes(&mut self, wanted: impl Fn(&Unsealed) -> bool) -> Result<(), Fault> {
        let open = self.unsealed.iter().filter(|(_, s)| matches!(s.phase, Phase::Open(_)) && wanted(s));
        for (id, code) in open.map(|(&id, stripe)| (id, stripe.code)).collect::<Vec<_>>() {
            let code = self.code_by_id(code)?;
            self.unsealed.entry(id).and_modify(|stripe| stripe.close(&code));
        }
        Ok(())
    }

    /// Whether any stripe that `counts` is closed and not yet on the disks.
    pub(super) fn is_sealing(&self, counts: impl Fn(&Unsealed) -> bool) -> bool {
        self.unsealed.values().any(|stripe| !matches!(stripe.phase, Phase::Open(_)) && counts(stripe))
    }

    pub(super) fn open_stripe(&self, stream: Stream) -> Option<(StripeId, usize)> {
        let found = self.unsealed.iter().find(|(_, stripe)| stripe.phase == Phase::Open(stream));
        found.map(|(&id, stripe)| (id, stripe.data.len() - stripe.len as usize))
    }

    /// The stream that a write really joins.
    pub(super) fn admit_stream(&self, stream: Stream) -> Stream {
        let owned = self.unsealed.values().filter(|s| matches!(s.phase, Phase::Open(Stream::Own(_))));
        match stream {
            Stream::Own(_) if self.open_stripe(stream).is_none() && owned.count() >= OWN_STREAMS => Stream::Shared,
            _ => stream,
        }
    }

    pub(super) fn pack(
        &mut self,
        stream: Stream,
        mut bytes: &[u8],
        full_bytes: impl Fn(&Code) -> usize,
    ) -> Result<Vec<Span>, Fault> {
        let mut spans = Vec::new();
        while !bytes.is_empty() {
            let Some((id, room)) = self.open_stripe(stream) else {
                let (id, code) = (self.totals.next_stripe, self.totals.code);
                let data = Arc::new(Buffer::new(full_bytes(&*self.code()?)));
                self.transact(|txn| {
                    txn.replace_record(id, None, Some(StripeRecord { code, live_bytes: 0, layout: None }));
                    Ok::<_, Fault>(())
                })?;
                self.totals.next_stripe.0 += 1;
                self.unsealed.insert(id, Unsealed { code, data, len: 0, journaled: 0, phase: Phase::Open(stream) });
                continue;
            };
            let (now, later) = bytes.split_at(room.min(bytes.len()));
            self.unsealed.entry(id).and_modify(|stripe| {
                let offset = stripe.len;
                stripe.open_data()[offset as usize..][..now.len()].copy_from_slice(now);
                stripe.len += now.len() as u32;
                spans.push(Span { stripe: id, offset, len: now.len() as u32 });
                if now.len() == room {
                    stripe.phase = Phase::Closed;
                }
            });
            bytes = later;
        }
        Ok(spans)
    }
}
