//! Reading spans: from memory, from what was read ahead, or from the disks.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use derive_new::new;

use super::decompress::{RunCache, decompress};
use super::fetch::Wanted;
use super::runs::Part;
use super::shard::Blocks;
use super::{Columns, Fetcher, Prefetcher, Purpose, Span, State, Stripe, StripeId};
use crate::code::{BLOCK_BYTES, Symbol};
use crate::disk::{Buffer, Fault};

/// Where bytes can be had once the state is no longer locked.
#[derive(Clone)]
pub enum Source {
    Zeros(usize),
    Memory(Arc<Buffer>),
    Sealed(Arc<Stripe>, Range<u32>),
    Compressed(Arc<Stripe>, Part),
}

/// Verified bytes.
pub enum Bytes {
    Memory(Arc<Buffer>),
    Blocks(Arc<Blocks>, Range<usize>),
}

/// Runs by the stripe and the offset in its data where they start.
pub(super) type Segments = BTreeMap<(StripeId, u32), Arc<Blocks>>;

impl std::ops::Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Bytes::Memory(buffer) => buffer,
            Bytes::Blocks(run, range) => run.get(range.clone()).expect("checked when it was cut"),
        }
    }
}

impl Source {
    /// What has to be fetched for it.
    pub fn stored(&self) -> Option<(&Arc<Stripe>, Range<u32>)> {
        match self {
            Source::Sealed(stripe, stored) | Source::Compressed(stripe, Part { stored, .. }) => {
                Some((stripe, stored.clone()))
            }
            Source::Zeros(_) | Source::Memory(_) => None,
        }
    }

    fn len(&self) -> usize {
        match self {
            Source::Zeros(len) => *len,
            Source::Memory(buffer) => buffer.len(),
            Source::Sealed(_, range) => range.len(),
            Source::Compressed(_, part) => part.wanted.len(),
        }
    }
}

impl State {
    /// Adds those of a span to the `sources`.
    pub fn locate(&self, span: Span, sources: &mut Vec<Source>) -> Result<(), Fault> {
        if let Some(stripe) = self.unsealed.get(&span.stripe) {
            let len = Some(span.len).filter(|_| span.end() <= stripe.len());
            let mut bytes = Buffer::new(len.ok_or(Fault::Malformed("extent beyond its stripe"))? as usize);
            stripe.data.copy(span.offset, &mut bytes);
            sources.push(Source::Memory(Arc::new(bytes)));
            return Ok(());
        }
        let stripe = match sources.iter().rev().take(2).find_map(Source::stored) {
            Some((stripe, _)) if stripe.id == span.stripe => stripe.clone(),
            _ => Arc::new(self.stripe(span.stripe)?.ok_or(Fault::Malformed("reference to a stripe"))?),
        };
        sources.extend(stripe.parts(&self.table, span.range())?.into_iter().map(|part| match part.is_compressed() {
            true => Source::Compressed(stripe.clone(), part),
            false => Source::Sealed(stripe.clone(), part.stored),
        }));
        Ok(())
    }
}

/// Reading all of such a symbol costs less than asking for its end apart.
const SMALL_SYMBOL_BYTES: u32 = 1 << 20;

/// The same blocks of some consecutive data symbols.
pub(super) struct Patch {
    pub symbols: Range<u32>,
    pub blocks: Range<u32>,
}

impl Patch {
    /// Patches that together cover a range of the stripe's data.
    pub fn covering(stripe: &Stripe, range: Range<u32>) -> Vec<Patch> {
        let (size, block) = (stripe.symbol_bytes(), BLOCK_BYTES as u32);
        let symbols = range.start / size..range.end.div_ceil(size);
        if range.len() >= size as usize && size <= SMALL_SYMBOL_BYTES {
            return vec![Patch { symbols, blocks: 0..stripe.layout.symbol_blocks }];
        }
        let part = |symbol: u32| {
            let (start, end) = (range.start.saturating_sub(symbol * size), (range.end - symbol * size).min(size));
            Patch { symbols: symbol..symbol + 1, blocks: start / block..end.div_ceil(block) }
        };
        let mut patches: Vec<_> = symbols.map(part).collect();
        patches.dedup_by(|next, patch| (next.blocks == patch.blocks).then(|| patch.symbols.end += 1).is_some());
        patches
    }

    /// Where each symbol's run starts in the stripe's data.
    pub fn starts(&self, stripe: &Stripe) -> impl Iterator<Item = u32> + use<> {
        let (size, skip) = (stripe.symbol_bytes(), self.blocks.start * BLOCK_BYTES as u32);
        self.symbols.clone().map(move |symbol| symbol * size + skip)
    }

    pub fn fetch(&self, fetcher: &Fetcher, stripe: &Stripe, purpose: Purpose) -> Vec<Blocks> {
        let wanted: Vec<Symbol> = self.symbols.clone().map(|index| stripe.code.data_symbol(index as usize)).collect();
        fetcher.fetch(&Wanted {
            stripe,
            symbols: &wanted,
            blocks: self.blocks.clone(),
            absent: Columns::default(),
            purpose,
        })
    }
}

/// The sealed sources' ranges, stripe by stripe, joined across gaps of up to `gap` bytes.
pub(super) fn coalesce(sources: &[Source], gap: u32) -> Vec<(&Arc<Stripe>, Range<u32>)> {
    let mut ranges: Vec<_> = sources.iter().filter_map(Source::stored).collect();
    ranges.sort_by_key(|(stripe, range)| (stripe.id, range.start));
    ranges.dedup_by(|(stripe, next), (earlier, range)| {
        let joins = stripe.id == earlier.id && next.start <= range.end.saturating_add(gap);
        if joins {
            range.end = range.end.max(next.end);
        }
        joins
    });
    ranges
}

/// A gap that costs less to read through than to skip.
pub(super) const SMALL_GAP_BYTES: u32 = 32 << 10;

/// What was fetched for some sources.
pub struct Loaded(Segments);

/// Gets the bytes that [`Source`]s stand for.
#[derive(new)]
pub struct Reader {
    fetcher: Arc<Fetcher>,
    prefetcher: Arc<Prefetcher>,
    runs: Arc<RunCache>,
}

impl Reader {
    /// The bytes of all the sources, one after another.
    pub fn read(&self, sources: &[Source]) -> Result<Bytes, Fault> {
        let sources = &*self.with_cached_runs(sources);
        let loaded = self.load(sources, Purpose::Application);
        match sources {
            [Source::Memory(buffer)] => return Ok(Bytes::Memory(buffer.clone())),
            [Source::Sealed(stripe, range)] => {
                let (run, part) = loaded.at(stripe.id, range.clone())?;
                if part.len() == range.len() {
                    return Ok(Bytes::Blocks(run.clone(), part));
                }
            }
            _ => {}
        }
        let total = sources.iter().map(Source::len).sum();
        let mut buffer = Buffer::new(total);
        let mut at = 0;
        for source in sources {
            self.copy(&loaded, source, &mut buffer[at..][..source.len()])?;
            at += source.len();
        }
        Ok(Bytes::Memory(Arc::new(buffer)))
    }

    /// So that a run which is at hand is not fetched again.
    fn with_cached_runs<'a>(&self, sources: &'a [Source]) -> Cow<'a, [Source]> {
        let mut known = Cow::Borrowed(sources);
        for (index, source) in sources.iter().enumerate() {
            if let Source::Compressed(stripe, part) = source
                && let Some(run) = self.runs.get(stripe.id, part)
            {
                let mut bytes = Buffer::new(source.len());
                bytes.copy_from_slice(&run[part.wanted.start as usize..][..source.len()]);
                known.to_mut()[index] = Source::Memory(Arc::new(bytes));
            }
        }
        known
    }

    fn copy(&self, loaded: &Loaded, source: &Source, into: &mut [u8]) -> Result<(), Fault> {
        let mut done = 0;
        match source {
            Source::Zeros(_) => into.fill(0),
            Source::Memory(buffer) => into.copy_from_slice(buffer),
            Source::Sealed(stripe, range) => loaded.visit(stripe.id, range.clone(), |run| {
                into[done..][..run.len()].copy_from_slice(run);
                done += run.len();
            })?,
            Source::Compressed(stripe, part) if part.is_whole() => {
                decompress(&loaded.bytes(stripe.id, part.stored.clone())?, into)?
            }
            Source::Compressed(stripe, part) => {
                let add = || self.runs.add(stripe.id, part, &loaded.bytes(stripe.id, part.stored.clone())?);
                let run = self.runs.get(stripe.id, part).map_or_else(add, Ok)?;
                into.copy_from_slice(&run[part.wanted.start as usize..][..source.len()]);
            }
        }
        Ok(())
    }

    /// Fetches what the sources need. Whether a source is whole shows when it is copied.
    pub fn load(&self, sources: &[Source], purpose: Purpose) -> Loaded {
        let mut segments = Segments::new();
        for (stripe, mut range) in coalesce(sources, SMALL_GAP_BYTES) {
            while purpose == Purpose::Application
                && !range.is_empty()
                && let Some((start, run)) = self.prefetcher.take(stripe.id, range.start)
            {
                range.start = start + run.len() as u32;
                segments.insert((stripe.id, start), run);
            }
            if range.is_empty() {
                continue;
            }
            for patch in Patch::covering(stripe, range) {
                for (start, run) in patch.starts(stripe).zip(patch.fetch(&self.fetcher, stripe, purpose)) {
                    let longer = segments.get(&(stripe.id, start)).is_none_or(|known| known.len() <= run.len());
                    if longer {
                        segments.insert((stripe.id, start), Arc::new(run));
                    }
                }
            }
        }
        Loaded(segments)
    }
}

impl Loaded {
    /// The run that holds the start of the range, and as much of the range as it holds.
    fn at(&self, stripe: StripeId, range: Range<u32>) -> Result<(&Arc<Blocks>, Range<usize>), Fault> {
        let mut earlier = self.0.range((stripe, 0)..=(stripe, range.start)).rev();
        let found = earlier.find(|((_, start), run)| ((range.start - start) as usize) < run.len());
        let ((_, start), run) = found.ok_or(Fault::DataLost)?;
        let part = (range.start - start) as usize..run.len().min((range.end - start) as usize);
        run.get(part.clone())?;
        Ok((run, part))
    }

    /// Passes on a range of a stripe's data, run by run.
    pub fn visit(&self, stripe: StripeId, mut range: Range<u32>, mut visit: impl FnMut(&[u8])) -> Result<(), Fault> {
        while !range.is_empty() {
            let (run, part) = self.at(stripe, range.clone())?;
            range.start += part.len() as u32;
            visit(run.get(part)?);
        }
        Ok(())
    }

    fn bytes(&self, stripe: StripeId, range: Range<u32>) -> Result<Cow<'_, [u8]>, Fault> {
        let (run, part) = self.at(stripe, range.clone())?;
        if part.len() == range.len() {
            return run.get(part).map(Cow::Borrowed);
        }
        let mut bytes = Vec::with_capacity(range.len());
        self.visit(stripe, range, |run| bytes.extend_from_slice(run))?;
        Ok(Cow::Owned(bytes))
    }
}
