//! Letting go of lost bytes that snapshots keep for a file which has no name in any of them.
//!
//! A snapshot can catch a file between names: deleted and later restored, or made with `O_TMPFILE` and later linked.
//! Nobody can see or delete what is kept of it, so a damaged stripe would stay, and keep a disk from leaving.

use std::collections::BTreeSet;
use std::ops::Range;

use super::old_extents::OldExtent;
use crate::fs::extents::Extent;
use crate::fs::paths::{Holder, REFERENCES_AT_ONCE};
use crate::fs::{Fs, Ino, Inode, Result};
use crate::stripe::{Reference, StripeId, Txn};

impl Fs {
    /// For those with bytes in these ranges of a stripe's data. Says whether there were any.
    pub fn release_nameless(&self, stripe: StripeId, lost: &[Range<u32>]) -> Result<bool> {
        // Snapshots never change, and later ones have none of these bytes. So the answer holds without the lock.
        let mut nameless = BTreeSet::new();
        for holder in self.files_in(stripe, lost)?.into_iter().filter(|holder| holder.live().is_none()) {
            nameless.extend((!self.has_a_name_in_a_snapshot(holder)?).then_some(holder));
        }
        let mut next = Some(None).filter(|_| !nameless.is_empty());
        while let Some(last) = next {
            next = self.writer.change_some(|txn| release_some(txn, stripe, last, &nameless))?.map(Some);
        }
        self.writer.settle(&|| nameless.is_empty())?;
        Ok(!nameless.is_empty())
    }

    fn has_a_name_in_a_snapshot(&self, holder: Holder) -> Result<bool> {
        for file in self.in_snapshots(holder)? {
            if Inode::find(&self.state.read().table, file)?.is_some_and(|inode| inode.links > 0) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Goes on after `last`. Returns the reference that it came to, unless that was all.
fn release_some(
    txn: &mut Txn,
    stripe: StripeId,
    last: Option<Reference>,
    nameless: &BTreeSet<Holder>,
) -> Result<Option<Reference>> {
    let count = txn.at_once(REFERENCES_AT_ONCE);
    let references = Reference::list(txn.table, stripe, last.as_ref(), count)?;
    for &reference in &references {
        let ino = Ino(reference.owner.object);
        if let Some(last) = ino.snapshot()
            && nameless.contains(&Holder::of(txn.table, &txn.counts, reference)?)
        {
            OldExtent { ino: ino.live(), extent: Extent::of_reference(txn.table, reference)?, last }.release(txn)?;
        }
    }
    Ok(references.get(count - 1).copied())
}
