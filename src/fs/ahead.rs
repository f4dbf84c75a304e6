//! Guessing what will be read next.
//!
//! A *stream* is a reader who goes through one file in order; a file may have several. A *trail* is
//! one who goes through small files in the order in which they lie, as they do if they were written
//! together. Each holds a window of runs, which slides along with it.

use std::ops::Range;
use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::{Ino, extents};
use crate::stripe::{Prefetcher, Run, Source, State, StripeId};

const MAX_STREAMS: usize = 64;
const MAX_TRAILS: usize = 8;
/// A stream counts as one once it has come this far, and a trail after this many files.
const LEAST_RUN_BYTES: u64 = 256 << 10;
const LEAST_FILES: u32 = 3;
/// A larger file is worth a seek of its own.
const SMALL_FILE_BYTES: u64 = 32 << 20;
/// How far a trail may jump, even before it has a window.
const NEAR_BYTES: u32 = 512 << 10;
/// A window is this many times what has been read so far.
const GROWTH: u64 = 8;
/// Enough for a reader who is slower than the disks, and for one who keeps them all busy.
const CALM_WINDOW_BYTES: u64 = 16 << 20;
const WIDEST_WINDOW_BYTES: u64 = 96 << 20;
const LONGEST_SLIDE_BYTES: u64 = 4 << 20;
const EXTENTS_AHEAD: usize = 1024;
const STRIPES_AHEAD: usize = 64;
/// Calls of [`ReadAhead::tick`] after which a reader has paused, and after which it has gone.
const PAUSED_AFTER: u64 = 2;
const GONE_AFTER: u64 = 10;

/// What is held for one reader.
#[derive(Default)]
struct Window {
    read_bytes: u64,
    /// What had been read when it last slid.
    slid_at: u64,
    bytes: u64,
    /// It has caught up with a calm window.
    is_eager: bool,
    runs: Vec<Arc<Run>>,
    /// Those from before it last slid, since the kernel's reads arrive a little out of order.
    earlier: Vec<Arc<Run>>,
    last_tick: u64,
    last_read: u64,
}

struct Stream {
    ino: Ino,
    next: u64,
    window: Window,
}

struct Trail {
    /// Where its last read ended, and how much of the stripe's data lay beyond.
    place: (StripeId, u32),
    rest_bytes: u32,
    ino: Ino,
    files: u32,
    window: Window,
}

#[derive(Default)]
struct Readers {
    streams: Vec<Stream>,
    trails: Vec<Trail>,
    ticks: u64,
    reads: u64,
}

impl Window {
    /// Notes a read. Returns how far to look ahead, if it is time to slide.
    fn advance(&mut self, bytes: u64, most_bytes: u64) -> Option<u64> {
        self.read_bytes += bytes;
        if self.read_bytes < self.slid_at + (self.bytes / 4).min(LONGEST_SLIDE_BYTES) {
            return None;
        }
        // Disks that keep up with the reader have fetched the nearer half by now.
        let mut nearer_half = self.runs.iter().take((self.runs.len() / 2).max(2));
        self.is_eager |= self.bytes >= CALM_WINDOW_BYTES && nearer_half.any(|run| !run.is_in());
        let widest = if self.is_eager { WIDEST_WINDOW_BYTES } else { CALM_WINDOW_BYTES };
        self.bytes = (GROWTH * self.read_bytes.max(LEAST_RUN_BYTES)).min(widest).min(most_bytes);
        self.slid_at = self.read_bytes;
        Some(self.bytes)
    }

    fn slide(&mut self, prefetcher: &Prefetcher, sources: &[Source]) {
        self.earlier.clear();
        self.earlier = std::mem::replace(&mut self.runs, prefetcher.hold(sources));
    }

    fn release(&mut self) {
        (self.runs, self.earlier, self.bytes) = Default::default();
    }
}

impl Trail {
    fn leads_to(&self, (stripe, offset): (StripeId, u32)) -> bool {
        let reach = NEAR_BYTES + self.window.bytes as u32 / 2;
        match stripe.0.checked_sub(self.place.0.0) {
            Some(0) => offset.abs_diff(self.place.1) <= reach,
            Some(1..=4) => self.rest_bytes.saturating_add(offset) <= reach,
            _ => false,
        }
    }
}

/// The index of the reader that `matches`, or else of a `new` one in the place of the stalest.
fn find_or_add<T>(
    readers: &mut Vec<T>,
    limit: usize,
    window: fn(&T) -> &Window,
    matches: impl Fn(&T) -> bool,
    new: impl FnOnce() -> T,
) -> usize {
    readers.iter().position(matches).unwrap_or_else(|| {
        // Stray reads must not push out a reader who holds something.
        let rank = |&at: &usize| (!window(&readers[at]).runs.is_empty(), window(&readers[at]).last_read);
        let stalest = (0..readers.len()).min_by_key(rank).filter(|_| readers.len() == limit);
        stalest.into_iter().for_each(|at| drop(readers.swap_remove(at)));
        readers.push(new());
        readers.len() - 1
    })
}

impl Readers {
    fn windows(&mut self) -> impl Iterator<Item = &mut Window> {
        let of_streams = self.streams.iter_mut().map(|stream| &mut stream.window);
        of_streams.chain(self.trails.iter_mut().map(|trail| &mut trail.window))
    }

    fn stream(&mut self, ino: Ino, read: &Range<u64>) -> &mut Stream {
        let slack = |stream: &Stream| 4 * (read.end - read.start).max(stream.window.read_bytes.min(1 << 20));
        let matches = |stream: &Stream| stream.ino == ino && read.start.abs_diff(stream.next) <= slack(stream);
        let new = || Stream { ino, next: 0, window: Window::default() };
        let at = find_or_add(&mut self.streams, MAX_STREAMS, |stream| &stream.window, matches, new);
        let stream = &mut self.streams[at];
        (stream.window.last_tick, stream.window.last_read) = (self.ticks, self.reads);
        stream.next = stream.next.max(read.end);
        stream
    }

    fn trail(&mut self, ino: Ino, place: (StripeId, u32)) -> &mut Trail {
        let new = || Trail { place, rest_bytes: 0, ino, files: 1, window: Window::default() };
        let at = find_or_add(&mut self.trails, MAX_TRAILS, |trail| &trail.window, |trail| trail.leads_to(place), new);
        let trail = &mut self.trails[at];
        (trail.window.last_tick, trail.window.last_read) = (self.ticks, self.reads);
        trail.files = trail.files.saturating_add((std::mem::replace(&mut trail.ino, ino) != ino).into());
        trail
    }
}

/// Follows the readers, and has the [`Prefetcher`] run ahead of them.
#[derive(new)]
pub struct ReadAhead {
    prefetcher: Arc<Prefetcher>,
    #[new(default)]
    readers: Mutex<Readers>,
}

impl ReadAhead {
    /// Takes note of a read of a file of `size` bytes, which the `sources` will serve.
    pub(super) fn follow(&self, state: &State, ino: Ino, size: u64, read: Range<u64>, sources: &[Source]) {
        let (bytes, readers) = (read.end - read.start, &mut *self.readers.lock());
        readers.reads += 1;
        let most_bytes = self.share_out(readers);
        let on_trail = size <= SMALL_FILE_BYTES && self.follow_trail(state, readers, ino, sources, most_bytes);
        if on_trail || bytes == size {
            return;
        }
        let Stream { next, window, .. } = readers.stream(ino, &read);
        if window.read_bytes + bytes < LEAST_RUN_BYTES {
            window.read_bytes += bytes;
        } else if let Some(ahead) = window.advance(bytes, most_bytes) {
            let range = read.start..size.min(*next + ahead);
            let found = extents::overlapping(&state.table, ino, range.clone(), EXTENTS_AHEAD).unwrap_or_default();
            let parts = found.iter().filter_map(|extent| extent.within(range.clone()));
            let mut sources = Vec::new();
            for part in parts.filter(|part| !state.is_unsealed(part.span.stripe)) {
                let _ = state.locate(part.span, &mut sources);
            }
            if found.last().is_some_and(|last| last.end() > range.end) {
                cut_back(&mut sources, ahead);
            }
            window.slide(&self.prefetcher, &sources);
        }
        if read.end == size {
            // Reads that are late still find what they need, and the rest is for others.
            (window.bytes, window.last_tick) = (0, window.last_tick.saturating_sub(PAUSED_AFTER));
        }
    }

    /// Returns whether the read is on a trail that reads ahead.
    fn follow_trail(
        &self,
        state: &State,
        readers: &mut Readers,
        ino: Ino,
        sources: &[Source],
        most_bytes: u64,
    ) -> bool {
        let Some((stripe, range)) = sources.first().and_then(Source::stored) else { return false };
        let trail = readers.trail(ino, (stripe.id, range.start));
        (trail.place, trail.rest_bytes) = ((stripe.id, range.end), stripe.layout.data_bytes - range.end);
        if trail.files < LEAST_FILES {
            trail.window.read_bytes += range.len() as u64;
            return false;
        }
        if let Some(ahead) = trail.window.advance(range.len() as u64, most_bytes) {
            let (mut sources, mut start, mut left) = (Vec::new(), range.start, ahead as u32);
            for stripe in state.stripes(stripe.id..StripeId::END, STRIPES_AHEAD).unwrap_or_default() {
                let (len, is_cut) =
                    (stripe.layout.data_bytes.saturating_sub(start), stripe.layout.data_bytes > start + left);
                sources.push(Source::Sealed(Arc::new(stripe), start..start + len.min(left)));
                (start, left) = (0, left.saturating_sub(len));
                if is_cut {
                    cut_back(&mut sources, ahead);
                    break;
                }
            }
            trail.window.slide(&self.prefetcher, &sources);
        }
        true
    }

    /// How wide a window may be. If memory is short, those who have paused give theirs up.
    fn share_out(&self, readers: &mut Readers) -> u64 {
        let (now, is_short) = (readers.ticks, (self.prefetcher.room_bytes() as u64) < CALM_WINDOW_BYTES);
        let mut reading = 0;
        for window in readers.windows().filter(|window| !window.runs.is_empty()) {
            if window.bytes > 0 && now < window.last_tick + PAUSED_AFTER {
                reading += 1;
            } else if is_short {
                window.release();
            }
        }
        // The rest is for the runs that a window has begun to leave.
        (self.prefetcher.share_bytes() / reading.max(1) / 4 * 3) as u64
    }

    /// Call it once a second.
    pub fn tick(&self) {
        let mut readers = self.readers.lock();
        readers.ticks += 1;
        let now = readers.ticks;
        readers.streams.retain(|stream| now < stream.window.last_tick + GONE_AFTER);
        readers.trails.retain(|trail| now < trail.window.last_tick + GONE_AFTER);
        self.prefetcher.forget_dropped();
    }
}

/// Ends a window where a stripe or a symbol does, if that costs little of it, so that each is fetched in one go.
fn cut_back(sources: &mut Vec<Source>, window_bytes: u64) {
    let is_alone = sources.len() == 1;
    let Some(Source::Sealed(stripe, range)) = sources.last_mut() else { return };
    let is_short = |bytes: u32| u64::from(bytes) <= window_bytes / 2;
    let boundary = range.end - range.end % stripe.symbol_bytes();
    if is_short(stripe.layout.data_bytes) && !is_alone || is_short(stripe.symbol_bytes()) && boundary <= range.start {
        sources.pop();
    } else if is_short(stripe.symbol_bytes()) {
        range.end = boundary;
    }
}
