//! From lost bytes back to the paths of the files that they belong to.

use std::collections::BTreeSet;
use std::ops::Range;

use super::directory::{self, Entry};
use super::extents::Extent;
use super::snapshots::{catalog, folder};
use super::{Fs, Ino, Inode, MAX_SNAPSHOTS, Result, SnapshotId};
use crate::meta::Table;
use crate::stripe::{Counts, Reference, Span, StripeId};

/// How far up the tree is followed. It also ends a walk that goes round in a circle.
pub const MAX_DEPTH: usize = 16_384;
/// Of a file with more hard links than this, only these are named.
const MAX_PATHS: usize = 64;
pub(super) const REFERENCES_AT_ONCE: usize = 1024;

fn overlaps(span: Span, ranges: &[Range<u32>]) -> bool {
    ranges.iter().any(|range| range.start < span.end() && span.offset < range.end)
}

/// A file that has some bytes, now or in snapshots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder {
    /// As seen in the last snapshot that has them, unless it still has them.
    ino: Ino,
    /// The last snapshot that is too old to have them.
    born: SnapshotId,
}

impl Holder {
    pub(super) fn of(table: &Table, counts: &Counts, reference: Reference) -> Result<Holder> {
        let extent = (counts.horizon != 0).then(|| Extent::of_reference(table, reference)).transpose()?;
        Ok(Holder { ino: Ino(reference.owner.object), born: extent.map_or(SnapshotId::END, |extent| extent.born) })
    }

    pub fn live(&self) -> Option<Ino> {
        self.ino.snapshot().is_none().then_some(self.ino)
    }
}

/// From the root that `dir` is under, with a slash first.
pub(super) fn path(table: &Table, mut dir: Ino, name: &[u8]) -> Result<Vec<u8>> {
    let mut names = vec![name.to_vec()];
    while let Some((above, cookie)) = directory::links(table, dir, 1)?.pop().filter(|_| names.len() < MAX_DEPTH) {
        names.push(Entry::at(table, above, cookie)?.name);
        dir = above;
    }
    Ok(names.iter().rev().flat_map(|name| [b"/", &name[..]]).flatten().copied().collect())
}

impl Fs {
    /// The files with bytes in these ranges of a stripe's data.
    pub fn files_in(&self, stripe: StripeId, ranges: &[Range<u32>]) -> Result<BTreeSet<Holder>> {
        let ranges = self.state.read().plain_ranges(stripe, ranges)?;
        self.holders(stripe, |span| overlaps(span, &ranges))
    }

    /// Whether any extent in the stripe is clear of these ranges.
    pub fn holds_any_outside(&self, stripe: StripeId, ranges: &[Range<u32>]) -> Result<bool> {
        let ranges = self.state.read().plain_ranges(stripe, ranges)?;
        Ok(!self.holders(stripe, |span| !overlaps(span, &ranges))?.is_empty())
    }

    fn holders(&self, stripe: StripeId, wanted: impl Fn(Span) -> bool) -> Result<BTreeSet<Holder>> {
        let mut files = BTreeSet::new();
        let mut last = None;
        loop {
            let state = self.state.read();
            let references = Reference::list(&state.table, stripe, last.as_ref(), REFERENCES_AT_ONCE)?;
            for &reference in references.iter().filter(|reference| wanted(reference.span)) {
                files.insert(Holder::of(&state.table, &state.counts, reference)?);
            }
            last = references.last().copied();
            if references.len() < REFERENCES_AT_ONCE {
                return Ok(files);
            }
        }
    }

    /// The file as each snapshot that has the bytes sees it.
    pub fn in_snapshots(&self, Holder { ino, born }: Holder) -> Result<Vec<Ino>> {
        let range = born.next()..ino.snapshot().map_or(SnapshotId::END, SnapshotId::next);
        let ids =
            if range.is_empty() { Vec::new() } else { catalog::ids(&self.state.read().table, range, MAX_SNAPSHOTS)? };
        Ok(ids.into_iter().map(|id| ino.seen_in(Some(id))).collect())
    }

    /// Each starts with a slash, at the pool's root. A deleted file has none.
    pub fn paths(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let (table, seen) = (&self.state.read().table, self.seen(ino));
        let root = match ino.snapshot() {
            Some(_) if Inode::find(table, ino)?.is_none() => return Ok(Vec::new()),
            Some(id) => folder::path(table, id)?.unwrap_or_default(),
            None => Vec::new(),
        };
        let whole =
            |(dir, cookie)| Ok([root.clone(), path(table, dir, &Entry::at(table, dir, cookie)?.name)?].concat());
        directory::links(table, seen, MAX_PATHS)?.into_iter().map(whole).collect()
    }
}
