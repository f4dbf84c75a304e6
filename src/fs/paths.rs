//! From lost bytes back to the paths of the files that they belong to.

use std::collections::BTreeSet;
use std::ops::Range;

use super::directory::{self, Entry};
use super::{Fs, Ino, Result};
use crate::stripe::{Reference, Span, StripeId};

/// How far up the tree is followed. It also ends a walk that goes round in a circle.
pub const MAX_DEPTH: usize = 16_384;
/// Of a file with more hard links than this, only these are named.
const MAX_PATHS: usize = 64;
const REFERENCES_AT_ONCE: usize = 1024;

fn overlaps(span: Span, ranges: &[Range<u32>]) -> bool {
    ranges.iter().any(|range| range.start < span.end() && span.offset < range.end)
}

impl Fs {
    /// The files with bytes in these ranges of a stripe.
    pub fn files_in(&self, stripe: StripeId, ranges: &[Range<u32>]) -> Result<BTreeSet<Ino>> {
        self.owners(stripe, |span| overlaps(span, ranges))
    }

    /// Whether any extent in the stripe is clear of these ranges.
    pub fn holds_any_outside(&self, stripe: StripeId, ranges: &[Range<u32>]) -> Result<bool> {
        Ok(!self.owners(stripe, |span| !overlaps(span, ranges))?.is_empty())
    }

    fn owners(&self, stripe: StripeId, wanted: impl Fn(Span) -> bool) -> Result<BTreeSet<Ino>> {
        let mut files = BTreeSet::new();
        let mut last = None;
        loop {
            let references = Reference::list(&self.state.read().table, stripe, last.as_ref(), REFERENCES_AT_ONCE)?;
            files.extend(references.iter().filter(|r| wanted(r.span)).map(|reference| Ino(reference.owner.object)));
            last = references.last().copied();
            if references.len() < REFERENCES_AT_ONCE {
                return Ok(files);
            }
        }
    }

    /// Each starts with a slash, at the pool's root. A deleted file has none.
    pub fn paths(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let table = &self.state.read().table;
        let path = |mut link: (Ino, u64)| {
            let mut names = Vec::new();
            while names.len() < MAX_DEPTH {
                names.push(Entry::at(table, link.0, link.1)?.name);
                let Some(&above) = directory::links(table, link.0, 1)?.first() else {
                    break;
                };
                link = above;
            }
            Ok(names.iter().rev().flat_map(|name| [b"/", &name[..]]).flatten().copied().collect())
        };
        directory::links(table, ino, MAX_PATHS)?.into_iter().map(path).collect()
    }
}
