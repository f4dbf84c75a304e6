//! Finding the live pieces of stripes that are to be emptied.

use super::relocate::Failures;
use super::{Owner, Reference, Span, StateLock, StripeId};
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

    /// The next pieces, up to `room` bytes, in the order of their places within each stripe.
    pub(super) fn gather(&mut self, state: &StateLock, mut room: u32) -> Result<Vec<Piece>, Fault> {
        let mut pieces = Vec::new();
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

    /// Returns whether it came to the stripe's end.
    fn gather_from(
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
