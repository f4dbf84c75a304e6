//! Reading a file.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::data::read_file;
use super::extents::{self, Extent};
use super::{Fs, Ino, Result};
use crate::disk::Fault;
use crate::stripe::{Bytes, Source, State};

/// The most that one call reads.
pub const MAX_READ_BYTES: u32 = 16 << 20;

/// The `parts` must lie within the range.
pub(super) fn sources(state: &State, parts: &[Extent], range: Range<u64>) -> Result<Vec<Source>> {
    let mut sources = Vec::new();
    let mut at = range.start;
    for extent in parts {
        sources.extend((extent.start > at).then(|| Source::Zeros((extent.start - at) as usize)));
        state.locate(extent.span, &mut sources)?;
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
            let (state, ino) = (self.state.read(), self.seen(ino));
            if self.ending.load(SeqCst) {
                return Err(Fault::Closed.into());
            }
            let size = read_file(&state.table, ino)?.size;
            let range = offset.min(size)..offset.saturating_add(len.min(MAX_READ_BYTES).into()).min(size);
            let parts = extents::parts_in(&state.table, ino, range.clone(), usize::MAX)?;
            let sources = sources(&state, &parts, range.clone())?;
            // Shards may be moved and deleted during a read. Only a second failure in the same place is a loss.
            let places = |sources: &[Source]| -> Vec<_> {
                let sealed = sources.iter().filter_map(Source::stored);
                sealed.map(|(stripe, _)| (stripe.id, stripe.layout.clone())).collect()
            };
            if failed.as_ref().is_some_and(|failed| *failed == places(&sources)) {
                break;
            }
            if failed.is_none() && !range.is_empty() {
                self.ahead.follow(&state, ino, size, range, &sources);
            }
            drop(state);
            match self.reader.read(&sources) {
                Err(Fault::DataLost) => failed = Some(places(&sources)),
                result => return Ok(result?),
            }
        }
        Err(Fault::DataLost.into())
    }
}
