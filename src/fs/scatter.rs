//! Files that were written out of order, and putting them in order once they have gone quiet.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use lru::LruCache;
use parking_lot::Mutex;

use super::extents::{self, Extent};
use super::{Ino, Result};
use crate::disk::Host;
use crate::stripe::{Allocator, MAX_PIECES, Owner, Piece, Relocator, State, StateLock};

const FILES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const QUIET_AFTER: Duration = Duration::from_secs(5);
/// A file is judged a window at a time, or a stripe if that is less.
const WINDOW_BYTES: u64 = 8 << 20;
/// With this many breaks, a hard disk seeks three times as long as it reads.
const FEWEST_BREAKS: usize = 16;
const EXTENTS_IN_WINDOW: usize = 8192;
/// The most that is rewritten for each byte that was written, so that a database is not copied over and over.
const REWRITE_FACTOR: u64 = 4;

/// The writes to a file that did not continue an extent.
struct Scatter {
    range: Range<u64>,
    breaks: usize,
    /// What may be rewritten on their account.
    credit_bytes: u64,
    last_write: Duration,
}

/// Remembers which files are scattered. A file that it forgets only reads more slowly.
#[derive(new)]
pub struct Orderer {
    host: Arc<dyn Host>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    relocator: Arc<Relocator>,
    #[new(value = "LruCache::new(FILES).into()")]
    files: Mutex<LruCache<Ino, Scatter>>,
}

impl Orderer {
    pub(super) fn note_write(&self, ino: Ino, range: Range<u64>, is_break: bool) {
        let (now, mut files) = (self.host.uptime(), self.files.lock());
        let new = || Scatter { range: range.clone(), breaks: 0, credit_bytes: 0, last_write: now };
        if let Some(file) = if is_break { Some(files.get_or_insert_mut(ino, new)) } else { files.get_mut(&ino) } {
            file.range = file.range.start.min(range.start)..file.range.end.max(range.end);
            file.breaks += usize::from(is_break);
            file.credit_bytes += REWRITE_FACTOR * (range.end - range.start);
            file.last_write = now;
        }
    }

    fn take_quiet(&self) -> Option<(Ino, Scatter)> {
        let (now, mut files) = (self.host.uptime(), self.files.lock());
        while files.peek_lru()?.1.last_write + QUIET_AFTER <= now {
            if let Some(file) = files.pop_lru().filter(|(_, file)| file.breaks >= FEWEST_BREAKS) {
                return Some(file);
            }
        }
        None
    }

    pub fn has_quiet_file(&self) -> bool {
        self.files.lock().peek_lru().is_some_and(|(_, file)| file.last_write + QUIET_AFTER <= self.host.uptime())
    }

    /// Fills at most one stripe from the quiet files, and returns how many bytes it copied.
    pub fn put_some_in_order(&self) -> Result<u64> {
        let (full, mut room) = (self.allocator.full_stripe_bytes(), u64::from(self.relocator.capacity()));
        let (window_bytes, mut pieces) = (WINDOW_BYTES.min(room), Vec::new());
        // The old places are dead only in part, so this takes room until the cleaner has come by.
        let has_room = self.allocator.space().ready > 2 * full && room > 0;
        while room >= window_bytes && pieces.len() + EXTENTS_IN_WINDOW <= MAX_PIECES {
            let Some((ino, mut file)) = self.take_quiet() else { break };
            file.range.start -= file.range.start % window_bytes.max(1);
            while has_room && !file.range.is_empty() && file.credit_bytes > 0 {
                if room < window_bytes || pieces.len() + EXTENTS_IN_WINDOW > MAX_PIECES {
                    let mut files = self.files.lock();
                    // A file that has been written to meanwhile keeps its place, and gets its rest back.
                    let start = file.range.start;
                    let (end, is_new) = (file.range.end, !files.contains(&ino));
                    let known = &mut files.get_or_insert_mut(ino, || file).range;
                    *known = known.start.min(start)..known.end.max(end);
                    if is_new {
                        files.demote(&ino);
                    }
                    break;
                }
                let found = scattered(&self.state.read(), ino, &mut file.range, window_bytes)?;
                let bytes: u64 = found.iter().map(|piece| u64::from(piece.span.len)).sum();
                if bytes <= file.credit_bytes {
                    (room, file.credit_bytes) = (room - bytes, file.credit_bytes - bytes);
                    pieces.extend(found);
                }
            }
        }
        let (failures, bytes) = self.relocator.rewrite(pieces)?;
        failures.first().map_or(Ok(bytes), |&(_, fault)| Err(fault.into()))
    }
}

/// What should be rewritten of the next window of `rest` that has data. Moves `rest` past it.
fn scattered(state: &State, ino: Ino, rest: &mut Range<u64>, window_bytes: u64) -> Result<Vec<Piece>> {
    let first = extents::overlapping(&state.table, ino, rest.clone(), 1)?.pop();
    let start = first.map_or(rest.end, |first| first.start.max(rest.start));
    let found = extents::overlapping(&state.table, ino, start..start + window_bytes, EXTENTS_IN_WINDOW)?;
    rest.start = found.get(EXTENTS_IN_WINDOW - 1).map_or(start + window_bytes, Extent::end);
    // Whole extents only. One that reaches out of the window is long enough, or comes with the next.
    let inside: Vec<_> = found.iter().filter(|e| e.start >= start && e.end() <= start + window_bytes).collect();
    let mut pieces = Vec::new();
    if inside.windows(2).filter(|pair| pair[0].end() == pair[1].start).count() >= FEWEST_BREAKS {
        for Extent { start, span, .. } in inside {
            // Moving it would leave behind a copy that others share.
            if !state.is_unsealed(span.stripe) && !span.starts_within_another(state.view())? {
                pieces.push(Piece { span: *span, owner: Owner { object: ino.0, position: *start } });
            }
        }
    }
    Ok(pieces)
}
