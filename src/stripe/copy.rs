//! Reading pieces into the data of a new stripe. Only a run that is wanted in part is decompressed.

use std::ops::Range;
use std::sync::Arc;

use super::compress::{Compressor, Form, Stretch};
use super::data::StripeData;
use super::decompress::decompress;
use super::read::Loaded;
use super::runs::Part;
use super::{Piece, Purpose, Reader, Source, StateLock, Stripe};
use crate::disk::Fault;

/// A piece, and where it is stored.
pub struct Located {
    piece: Piece,
    stripe: Arc<Stripe>,
    parts: Vec<Part>,
}

/// A piece that has been read.
pub struct Copied {
    pub piece: Piece,
    /// In the new data.
    pub place: Range<u32>,
    pub stretches: Vec<Stretch>,
}

impl Located {
    /// Leaves out the pieces whose stripe is gone or cannot be looked up.
    pub fn all(state: &StateLock, pieces: &[Piece]) -> Vec<Located> {
        let mut located = Vec::new();
        for pieces in pieces.chunk_by(|a, b| a.span.stripe == b.span.stripe) {
            let Ok(Some(stripe)) = state.read().stripe(pieces[0].span.stripe).map(|s| s.map(Arc::new)) else {
                continue;
            };
            for &piece in pieces {
                let parts = stripe.parts(&state.read().table, piece.span.range());
                located.extend(parts.map(|parts| Located { piece, stripe: stripe.clone(), parts }));
            }
        }
        located
    }

    /// What the runs that the pieces have all or part of take now. They must come in the order of their places.
    pub fn stored_bytes(all: &[Located]) -> u64 {
        let runs = all.iter().flat_map(|one| one.parts.iter().map(|part| (one.stripe.id, part.stored.clone())));
        let mut runs: Vec<_> = runs.collect();
        runs.dedup();
        runs.iter().map(|(_, stored)| stored.len() as u64).sum()
    }

    pub fn moved_bytes(&self) -> usize {
        self.parts.iter().map(|part| part.moved_bytes() as usize).sum()
    }
}

/// Goes through one stripe's data in order, with a window of it in memory.
struct Sweep<'a> {
    reader: &'a Reader,
    stripe: &'a Arc<Stripe>,
    /// All that will be asked for.
    wanted: Vec<Range<u32>>,
    window_bytes: u32,
    loaded: Option<(Range<u32>, Loaded)>,
    /// The last run that was decompressed, and where it is stored.
    run: Option<(Range<u32>, Vec<u8>)>,
}

impl Sweep<'_> {
    fn visit(&mut self, mut rest: Range<u32>, mut visit: impl FnMut(&[u8])) -> Result<(), Fault> {
        while !rest.is_empty() {
            let kept = self.loaded.take().filter(|(window, _)| window.contains(&rest.start));
            let (window, loaded) = kept.unwrap_or_else(|| self.load(rest.clone()));
            let part = rest.start..rest.end.min(window.end);
            self.loaded.insert((window, loaded)).1.visit(self.stripe.id, part.clone(), &mut visit)?;
            rest.start = part.end;
        }
        Ok(())
    }

    fn load(&self, next: Range<u32>) -> (Range<u32>, Loaded) {
        let most = self.stripe.symbol_boundary(next.start..next.start + self.window_bytes);
        let inside = &self.wanted[..self.wanted.partition_point(|range| range.start < most)];
        let window = next.start..inside.last().map_or(0, |last| last.end).max(next.end).min(most);
        (window.clone(), self.reader.load(&[Source::Sealed(self.stripe.clone(), window)], Purpose::Upkeep))
    }

    fn copy(&mut self, part: &Part, data: &mut StripeData) -> Result<(), Fault> {
        if part.is_whole() {
            return self.visit(part.stored.clone(), |bytes| data.push(bytes));
        }
        let is_known = |(stored, run): &(_, Vec<u8>)| *stored == part.stored && run.len() == part.plain_bytes as usize;
        let run = match self.run.take().filter(is_known) {
            Some((_, run)) => run,
            None => {
                let (mut frame, mut run) = (Vec::new(), vec![0; part.plain_bytes as usize]);
                self.visit(part.stored.clone(), |bytes| frame.extend_from_slice(bytes))?;
                decompress(&frame, &mut run).map(|()| run)?
            }
        };
        data.push(&run[part.wanted.start as usize..part.wanted.end as usize]);
        self.run = Some((part.stored.clone(), run));
        Ok(())
    }
}

/// Adds the pieces that decode to the `data`. They must come in the order of their places.
pub fn read(
    reader: &Reader,
    compressor: &Compressor,
    pieces: &[Located],
    window_bytes: u32,
    data: &mut StripeData,
) -> Vec<Copied> {
    let mut copied = Vec::new();
    for pieces in pieces.chunk_by(|a, b| a.stripe.id == b.stripe.id) {
        let wanted = pieces.iter().flat_map(|piece| &piece.parts).map(|part| part.stored.clone()).collect();
        let mut sweep = Sweep { reader, stripe: &pieces[0].stripe, wanted, window_bytes, loaded: None, run: None };
        for Located { piece, parts, .. } in pieces {
            let (start, mut position) = (data.len(), piece.owner.position);
            if parts.iter().try_for_each(|part| sweep.copy(part, data)).is_err() {
                data.truncate(start);
                continue;
            }
            let stretch = |part: &Part| {
                let form = match (part.is_compressed(), part.is_whole()) {
                    (false, _) => compressor.form_when_moved(piece.owner.object, position),
                    (true, true) => Form::Frame(part.plain_bytes),
                    (true, false) => Form::ToRecompress(position),
                };
                position += part.wanted.len() as u64;
                (part.moved_bytes(), form)
            };
            let stretches = parts.iter().map(stretch).collect();
            copied.push(Copied { piece: *piece, place: start..data.len(), stretches });
        }
    }
    copied
}
