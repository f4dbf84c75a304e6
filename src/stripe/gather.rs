//! Finding the live pieces of stripes that are to be emptied.

use super::record::MAX_PLAIN_BYTES;
use super::relocate::Failures;
use super::{Owner, Reference, Span, StateLock, Stripe, StripeId};
use crate::disk::Fault;

const REFERENCES_AT_ONCE: usize = 2048;
/// In one new stripe. From half of that on, neighbours go as one piece.
pub const MAX_PIECES: usize = 1 << 16;
const MOST_NEIGHBOURS: usize = 256;

/// Bytes that move together: shared ones are copied once, so references that overlap are one piece.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub span: Span,
    /// Of its first reference. The new stripe is in this order.
    pub owner: Owner,
}

/// What a new stripe can still take: on the disks, in memory, and before compression.
pub(super) struct Room {
    pub stored: u32,
    memory: u32,
    plain: u32,
}

impl Room {
    pub fn new(stored: u32, memory: u32) -> Room {
        Room { stored, memory, plain: MAX_PLAIN_BYTES }
    }

    fn least(&self) -> u32 {
        self.stored.min(self.memory).min(self.plain)
    }

    fn take(&mut self, stored: u32, memory: u32, plain: u32) -> Option<()> {
        let (stored, memory) = (self.stored.checked_sub(stored)?, self.memory.checked_sub(memory)?);
        *self = Room { stored, memory, plain: self.plain.checked_sub(plain)? };
        Some(())
    }
}

/// How far the emptying of some stripes has come.
pub struct Evacuation {
    stripes: Vec<StripeId>,
    /// The index of the current stripe, and an offset in it.
    pub(super) place: (usize, u32),
    pub failures: Failures,
}

impl Evacuation {
    pub fn of(stripes: Vec<StripeId>) -> Evacuation {
        Evacuation { stripes, place: (0, 0), failures: Failures::new() }
    }

    pub fn current(&self) -> Option<StripeId> {
        self.stripes.get(self.place.0).copied()
    }

    /// The stripes that it is through with, whether or not they are empty now.
    pub fn passed(&self) -> &[StripeId] {
        &self.stripes[..self.place.0]
    }

    /// The next pieces that fit, and at least a byte, in the order of their places within each stripe.
    pub(super) fn gather(&mut self, state: &StateLock, room: Room) -> Result<Vec<Piece>, Fault> {
        let (mut pieces, mut room) = (Vec::new(), Room { stored: room.stored.max(1), ..room });
        while let Some(stripe) = self.current() {
            match self.gather_from(state, stripe, &mut pieces, &mut room) {
                Ok(false) => break,
                Ok(true) => {}
                Err(fault) if fault.is_of_one_record() => self.failures.push((stripe, fault)),
                Err(fault) => return Err(fault),
            }
            self.place = (self.place.0 + 1, 0);
        }
        Ok(pieces)
    }

    /// Returns whether it came to the stripe's end, as do the next two.
    fn gather_from(
        &mut self,
        state: &StateLock,
        id: StripeId,
        pieces: &mut Vec<Piece>,
        room: &mut Room,
    ) -> Result<bool, Fault> {
        let compressed = state.read().stripe(id)?.filter(|stripe| stripe.compressed.is_some());
        let Some(stripe) = compressed else {
            let mut left = room.least();
            let ended = self.list(state, id, pieces, &mut left);
            let taken = room.least() - left;
            room.take(taken, taken, taken);
            return ended;
        };
        let first = pieces.len();
        let ended = self.list(state, id, pieces, &mut { u32::MAX });
        let listed = pieces.split_off(first);
        Ok(self.fit_runs(state, &stripe, listed, pieces, room)? && ended?)
    }

    /// Joins pieces and cuts them off so that runs which are all live stay whole, and so stay compressed.
    fn fit_runs(
        &mut self,
        state: &StateLock,
        stripe: &Stripe,
        mut listed: Vec<Piece>,
        pieces: &mut Vec<Piece>,
        room: &mut Room,
    ) -> Result<bool, Fault> {
        let parts = |span: Span| stripe.parts(&state.read().table, span.range());
        listed.dedup_by(|Piece { span: next, .. }, Piece { span, .. }| {
            let is_inside_run = || parts(next.part(0, 1)).is_ok_and(|parts| parts[0].wanted.start > 0);
            (span.end() == next.offset && is_inside_run()).then(|| span.len += next.len).is_some()
        });
        let mut last_run = None;
        for piece in listed {
            let mut taken = 0;
            for part in parts(piece.span)? {
                // What is compressed anew is in memory twice, and then takes no more than its whole run did.
                let (len, memory) = (part.wanted.len() as u32, part.moved_bytes() << u8::from(!part.is_whole()));
                let is_counted = last_run.replace(part.stored.start) == Some(part.stored.start);
                if room.take(if is_counted { 0 } else { part.stored.len() as u32 }, memory, len).is_none() {
                    let waits = part.is_compressed() && (taken > 0 || !pieces.is_empty());
                    taken += if waits { 0 } else { len.min(room.least()) };
                    pieces.extend((taken > 0).then(|| Piece { span: piece.span.part(0, taken), ..piece }));
                    self.place.1 = piece.span.offset + taken;
                    return Ok(false);
                }
                taken += len;
            }
            pieces.push(piece);
        }
        Ok(true)
    }

    fn list(
        &mut self,
        state: &StateLock,
        stripe: StripeId,
        pieces: &mut Vec<Piece>,
        room: &mut u32,
    ) -> Result<bool, Fault> {
        let mut references =
            Reference::starting_in(&state.read().table, stripe, self.place.1..u32::MAX, REFERENCES_AT_ONCE)?;
        let mut neighbours = 0;
        while let Some(&last) = references.last() {
            for &Reference { span, owner } in &references {
                let is_crowded = pieces.len() >= MAX_PIECES / 2 && neighbours < MOST_NEIGHBOURS;
                let joins = |piece: &Piece| {
                    piece.span.stripe == stripe && span.offset < piece.span.end() + u32::from(is_crowded)
                };
                neighbours += 1;
                if !pieces.last().is_some_and(joins) {
                    if *room == 0 || pieces.len() == MAX_PIECES {
                        return Ok(false);
                    }
                    pieces.push(Piece { span: span.part(0, 0), owner });
                    neighbours = 0;
                }
                let piece = &mut pieces.last_mut().expect("it has one").span;
                let more = span.end().saturating_sub(piece.end()).min(*room);
                (piece.len, *room) = (piece.len + more, *room - more);
                // What is cut off its references becomes references that start here.
                self.place.1 = piece.end();
                if piece.end() < span.end() {
                    return Ok(false);
                }
            }
            references = Reference::list(&state.read().table, stripe, Some(&last), REFERENCES_AT_ONCE)?;
        }
        Ok(true)
    }
}
