//! Moving live data out of a stripe, and making room for a write that way.

use std::ops::Range;
use std::time::Duration;

use super::extents::{self, Extent};
use super::{Fs, Ino, Result};
use crate::disk::{Buffer, Fault};
use crate::stripe::{Purpose, Reference, Source, Span, Stream, StripeId, Txn};

const REFERENCES_AT_ONCE: usize = 2048;
/// How much of a stripe is read at a time, unless one extent is longer.
const WINDOW_BYTES: u32 = 8 << 20;

/// A range of the old stripe, and where it starts among the bytes being moved.
type Piece = (Range<u32>, u32);

impl Fs {
    /// Copies a stripe's live bytes into new stripes, so that it is dropped. Returns how many it moved.
    /// Bytes that do not decode stay where they are, and so does the stripe.
    pub fn evacuate(&self, stripe: StripeId) -> Result<u64> {
        let _turn = self.moving.lock();
        let (mut moved, mut last) = (0, None);
        loop {
            let state = self.store.state();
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
        if !self.store.await_freed_room(|space| space.for_moves >= total as u64) {
            return Err(Fault::NoSpace.into());
        }
        let loaded = self.store.load(sources, Purpose::Upkeep);
        let mut bytes = Buffer::new(total);
        let (mut pieces, mut len) = (Vec::new(), 0);
        for (range, source) in ranges.iter().zip(sources) {
            if loaded.copy(source, &mut bytes[len..][..range.len()]).is_ok() {
                pieces.push((range.clone(), len as u32));
                len += range.len();
            }
        }
        drop(loaded);
        self.store.append(Stream::Moved, &bytes[..len], |txn, spans| {
            pieces.iter().try_for_each(|piece| retarget(txn, stripe, piece, spans))
        })?;
        Ok(len as u64)
    }

    /// Fails unless users may add this many bytes.
    pub(super) fn check_room(&self, bytes: u64) -> Result<()> {
        self.check_room_held(bytes, 0)
    }

    fn check_room_held(&self, bytes: u64, held: u64) -> Result<()> {
        if self.store.space().admits(bytes, held) {
            return Ok(());
        }
        self.store.disks.writable()?;
        // The kernel tells of a deleted file's end a moment after `rm` returns.
        if self.holds.any_orphan() && self.store.disks.host.threaded() {
            std::thread::sleep(Duration::from_millis(20));
        }
        self.delete_orphans(&|| false)?;
        // Bytes that died in memory count as taken until their stripe is sealed.
        let sealed = self.store.seal_if_wasteful();
        self.store.await_freed_room(|space| space.admits(bytes, held));
        if self.store.space().admits(bytes, held) { Ok(()) } else { Err(sealed.err().unwrap_or(Fault::NoSpace).into()) }
    }

    /// Fails unless this many bytes can be accepted and kept. Cleans first if it must, also for metadata alone.
    pub(super) fn reserve(&self, bytes: u64) -> Result<()> {
        self.reserve_held(bytes, 0)
    }

    /// Like [`Fs::reserve`], where `held` of the bytes were set aside earlier.
    pub(super) fn reserve_held(&self, bytes: u64, held: u64) -> Result<()> {
        const MOST_IDLE_ROUNDS: usize = 8;
        let mut idle_rounds = 0;
        loop {
            let space = self.store.space();
            if space.admits(bytes, held) && space.ready > bytes {
                return Ok(());
            }
            self.check_room_held(bytes, held)?;
            if self.store.space().ready > bytes {
                return Ok(());
            }
            idle_rounds += usize::from(!self.win_space(bytes)?);
            if idle_rounds > MOST_IDLE_ROUNDS {
                return Err(Fault::NoSpace.into());
            }
        }
    }

    /// Renaming works on a full pool, for as long as it leaves the cleaner its room.
    pub(super) fn reserve_for_longer_name(&self) -> Result<()> {
        let space = self.store.space();
        // If others have taken that room already, refusing wins nothing, and the reserve will do.
        if space.ready > 0 || space.for_moves <= space.cleaner_needs / 4 {
            return Ok(());
        }
        self.win_space(0)?;
        if self.store.space().ready > 0 { Ok(()) } else { Err(Fault::NoSpace.into()) }
    }

    /// One round of cleaning for a writer that waits. Returns whether it gained anything.
    fn win_space(&self, wanted: u64) -> Result<bool> {
        const MOST_VICTIMS: usize = 64;
        let _turn = self.cleaning.lock();
        let before = self.store.space();
        if before.ready > wanted {
            return Ok(true);
        }
        // Stripes that are dead already cost nothing to win back.
        self.store.commit()?;
        if self.store.delete_dropped() || self.store.await_freed_room(|space| space.ready > wanted) {
            return Ok(true);
        }
        let dead_before = self.store.state().totals().dead_bytes;
        let mut moved = 0;
        let victims = self.victims(MOST_VICTIMS)?;
        if victims.is_empty() || before.awaits_checkpoint {
            self.store.checkpoint()?;
        }
        for victim in victims {
            match self.evacuate(victim) {
                Err(super::FsError::Storage(Fault::NoSpace)) => break,
                // Its references may be in a lost page, which is no reason to fail this writer.
                Err(super::FsError::Storage(Fault::MetadataUnreadable)) => {}
                bytes => moved += bytes?,
            }
            if self.store.state().stripe(victim)?.is_some() {
                // So that it is known as damaged, and passed over from then on.
                self.store.suspects.note_stripe(victim, 0);
            }
            // Each round ends two stripes early, which wastes their last rows, so rounds are long.
            if moved >= 2 * self.store.full_stripe_bytes() {
                break;
            }
        }
        self.store.commit()?;
        self.store.delete_dropped();
        Ok(self.store.space().ready > before.ready || self.store.state().totals().dead_bytes < dead_before)
    }

    /// The stripes that give most for least: those with dead bytes, or else small ones, which cost an inode each.
    fn victims(&self, limit: usize) -> Result<Vec<StripeId>> {
        let state = self.store.state();
        let is_movable = |id| self.store.is_movable(&state, id);
        let emptiest = state.emptiest(1.0, limit, is_movable)?;
        if !emptiest.is_empty() {
            return Ok(emptiest);
        }
        Ok(Some(state.small_stripes(limit, is_movable)?).filter(|small| small.len() > 2).unwrap_or_default())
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
