//! Moving live data out of a stripe.

use std::ops::Range;
use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::extents::{self, Extent};
use super::{Ino, Result};
use crate::disk::{Buffer, Fault};
use crate::stripe::{Allocator, Purpose, Reader, Reference, Source, Span, StateLock, Stream, StripeId, Txn, Writer};

const REFERENCES_AT_ONCE: usize = 2048;
/// How much of a stripe is read at a time, unless one extent is longer.
const WINDOW_BYTES: u32 = 8 << 20;

/// A range of the old stripe, and where it starts among the bytes being moved.
type Piece = (Range<u32>, u32);

/// Copies live data to new stripes, and points the files there.
#[derive(new)]
pub struct Relocator {
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    reader: Arc<Reader>,
    writer: Arc<Writer>,
    #[new(default)]
    turn: Mutex<()>,
}

impl Relocator {
    /// Copies a stripe's live bytes into new stripes, so that it is dropped. Returns how many it moved.
    /// Bytes that do not decode stay where they are, and so does the stripe.
    pub fn evacuate(&self, stripe: StripeId) -> Result<u64> {
        let _turn = self.turn.lock();
        let (mut moved, mut last) = (0, None);
        loop {
            let state = self.state.read();
            let mut references = Reference::list(&state.table, stripe, last.as_ref(), REFERENCES_AT_ONCE)?;
            let Some(first) = references.first().map(|first| first.span.offset) else {
                return Ok(moved);
            };
            // Shared bytes are copied once, so references that overlap go together.
            let mut ranges: Vec<Range<u32>> = Vec::new();
            let taken = references.iter().take_while(|Reference { span, .. }| {
                match ranges.last_mut() {
                    Some(range) if span.offset < range.end => range.end = range.end.max(span.end()),
                    Some(_) if span.end() - first > WINDOW_BYTES => return false,
                    _ => ranges.push(span.range()),
                }
                true
            });
            references.truncate(taken.count());
            last = references.last().copied();
            let mut sources: Vec<Source> = Vec::new();
            for range in &ranges {
                sources
                    .push(state.locate(Span { stripe, offset: range.start, len: range.len() as u32 }, sources.last())?);
            }
            drop(state);
            moved += self.move_ranges(stripe, &ranges, &sources)?;
        }
    }

    fn move_ranges(&self, stripe: StripeId, ranges: &[Range<u32>], sources: &[Source]) -> Result<u64> {
        let total: usize = ranges.iter().map(|range| range.len()).sum();
        if !self.allocator.await_freed_room(|space| space.for_moves >= total as u64) {
            return Err(Fault::NoSpace.into());
        }
        let loaded = self.reader.load(sources, Purpose::Upkeep);
        let mut bytes = Buffer::new(total);
        let (mut pieces, mut len) = (Vec::new(), 0);
        for (range, source) in ranges.iter().zip(sources) {
            if loaded.copy(source, &mut bytes[len..][..range.len()]).is_ok() {
                pieces.push((range.clone(), len as u32));
                len += range.len();
            }
        }
        drop(loaded);
        self.writer.append(Stream::Moved, &bytes[..len], |txn, spans| {
            pieces.iter().try_for_each(|piece| retarget(txn, stripe, piece, spans))
        })?;
        Ok(len as u64)
    }
}

/// Points the extents that now lie within one moved range at its new place.
fn retarget(txn: &mut Txn, stripe: StripeId, (range, position): &Piece, spans: &[Span]) -> Result<()> {
    // Files may have changed while the bytes were read, so the references are looked up afresh.
    let references = Reference::starting_in(txn.table, stripe, range.clone(), 2 * REFERENCES_AT_ONCE)?;
    let mut claimed = range.start;
    for Reference { span, owner } in references.into_iter().filter(|r| r.span.end() <= range.end) {
        let (ino, old) = (Ino(owner.object), Extent { start: owner.position, span });
        if extents::last_before(txn.table, ino, old.start + 1, 1)? != [old] {
            return Err(Fault::Malformed("reference to a file").into());
        }
        let moved = |from: u32, to: u32| cut(spans, position + (from - range.start)..position + (to - range.start));
        let fresh_from = claimed.clamp(span.offset, span.end());
        moved(span.offset, fresh_from).try_for_each(|part| txn.share(part))?;
        moved(fresh_from, span.end()).try_for_each(|part| txn.claim(part))?;
        claimed = claimed.max(span.end());
        old.delete(txn, ino);
        let mut start = old.start;
        for part in moved(span.offset, span.end()) {
            Extent { start, span: part }.put_joined(txn, ino)?;
            start += u64::from(part.len);
        }
        txn.release(span)?;
    }
    Ok(())
}

/// The parts of `spans` that hold a range of the bytes appended to them.
fn cut(spans: &[Span], range: Range<u32>) -> impl Iterator<Item = Span> {
    let mut at = 0;
    spans.iter().filter_map(move |span| {
        let (start, end) = (range.start.max(at), range.end.min(at + span.len));
        let part = (start < end).then(|| span.part(start - at, end - start));
        at += span.len;
        part
    })
}
