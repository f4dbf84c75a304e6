//! Reading a file, and guessing what will be read next.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use lru::LruCache;

use super::data::load_file;
use super::extents::{self, Extent};
use super::{Fs, Ino, Result};
use crate::disk::Fault;
use crate::stripe::{Bytes, Source, State};

/// The most that one call reads.
pub const MAX_READ_BYTES: u32 = 16 << 20;
const READERS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// A reader counts as sequential once it has come this far.
const LEAST_RUN_BYTES: u64 = 256 << 10;
const EXTENTS_AHEAD: usize = 1024;

/// Where each recently read file is being read.
pub struct Readers {
    files: LruCache<Ino, Position>,
    reads: u64,
}

#[derive(Default)]
struct Position {
    next: u64,
    run_bytes: u64,
    /// Read-ahead has been started up to here.
    fetched: u64,
    last_read: u64,
}

impl Default for Readers {
    fn default() -> Readers {
        Readers { files: LruCache::new(READERS), reads: 0 }
    }
}

impl Readers {
    /// Notes a read, and returns what to read ahead. All sequential readers share `budget_bytes`.
    fn advance(&mut self, ino: Ino, read: Range<u64>, budget_bytes: u64) -> Option<Range<u64>> {
        self.reads += 1;
        let reader = self.files.get_or_insert_mut(ino, Position::default);
        let len = read.end - read.start;
        // The kernel's own read-ahead arrives a little out of order.
        if read.start.abs_diff(reader.next) > 4 * len.max(reader.run_bytes.min(1 << 20)) {
            *reader = Position::default();
        }
        reader.run_bytes += len;
        reader.next = reader.next.max(read.end);
        reader.last_read = self.reads;
        let (next, run_bytes, fetched) = (reader.next, reader.run_bytes, reader.fetched.max(read.start));
        if run_bytes < LEAST_RUN_BYTES {
            return None;
        }
        let recent = self.files.iter().take_while(|(_, other)| other.last_read + 256 > self.reads);
        let sequential = recent.filter(|(_, other)| other.run_bytes >= LEAST_RUN_BYTES).count().max(1);
        let window = (8 * run_bytes).min(budget_bytes / sequential as u64);
        (fetched < next + window / 2).then_some(fetched..next + window)
    }
}

pub(super) fn sources(state: &State, extents: &[Extent], range: Range<u64>) -> Result<Vec<Source>> {
    let mut sources = Vec::new();
    let mut at = range.start;
    for extent in extents.iter().filter_map(|extent| extent.within(range.clone())) {
        let source = state.locate(extent.span, sources.last())?;
        sources.extend((extent.start > at).then(|| Source::Zeros((extent.start - at) as usize)));
        sources.push(source);
        at = extent.end();
    }
    sources.extend((range.end > at).then(|| Source::Zeros((range.end - at) as usize)));
    Ok(sources)
}

impl Fs {
    /// The bytes from `offset` on, short only at the end of the file or at [`MAX_READ_BYTES`].
    pub fn read(&self, ino: Ino, offset: u64, len: u32) -> Result<Bytes> {
        const MOST_ATTEMPTS: usize = 8;
        self.activity.fetch_add(1, Relaxed);
        let mut failed = None;
        for _ in 0..MOST_ATTEMPTS {
            let state = self.state.read();
            if self.ending.load(SeqCst) {
                return Err(Fault::Closed.into());
            }
            let size = load_file(&state.table, ino)?.size;
            let range = offset.min(size)..offset.saturating_add(len.min(MAX_READ_BYTES).into()).min(size);
            let found = extents::overlapping(&state.table, ino, range.clone(), usize::MAX)?;
            let sources = sources(&state, &found, range.clone())?;
            // Shards may be moved and deleted during a read. Only a second failure in the same place is a loss.
            let places = |sources: &[Source]| -> Vec<_> {
                let sealed = sources.iter().filter_map(|source| source.stripe());
                sealed.map(|stripe| (stripe.id, stripe.layout.clone())).collect()
            };
            if failed.as_ref().is_some_and(|failed| *failed == places(&sources)) {
                break;
            }
            let ahead = if failed.is_none() { self.plan_read_ahead(&state, ino, range, size) } else { Vec::new() };
            drop(state);
            self.prefetcher.start(&ahead);
            match self.reader.read(&sources) {
                Err(Fault::DataLost) => failed = Some(places(&sources)),
                result => return Ok(result?),
            }
        }
        Err(Fault::DataLost.into())
    }

    fn plan_read_ahead(&self, state: &State, ino: Ino, read: Range<u64>, size: u64) -> Vec<Source> {
        let stripe_bytes = self.allocator.full_stripe_bytes();
        let budget = self.prefetcher.limit_bytes() as u64 * 2 / 3;
        let mut readers = self.readers.lock();
        let Some(mut range) = readers.advance(ino, read, budget).filter(|range| range.start < size) else {
            return Vec::new();
        };
        let found = extents::overlapping(&state.table, ino, range.clone(), EXTENTS_AHEAD).unwrap_or_default();
        if let Some(last) = found.last() {
            // Whole extents where the window allows, since decoding part of a stripe may read all of it.
            let whole = range.end - range.start >= stripe_bytes.min(budget / 2) || found.len() == EXTENTS_AHEAD;
            range.end = match whole {
                true if last.end() > range.end && last.start > range.start => last.start,
                true => last.end(),
                false => range.end,
            };
        }
        readers.files.peek_mut(&ino).into_iter().for_each(|reader| reader.fetched = range.end);
        drop(readers);
        let sealed: Vec<_> = found.into_iter().filter(|extent| !state.is_unsealed(extent.span.stripe)).collect();
        sources(state, &sealed, range).unwrap_or_default()
    }
}
