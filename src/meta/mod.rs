//! An ordered map from keys to values that outlives the data it describes.
//!
//! Changes go to a [`Table`] in memory. A commit appends them to a journal; a checkpoint merges
//! them into a copy-on-write B-tree whose root is in the labels. Tree and journal are mirrored on
//! the *keepers*. Nothing here knows what the keys mean.

mod checkpoint;
mod copies;
mod cursor;
mod descent;
#[cfg(test)]
mod effort;
mod gaps;
mod journal;
mod key;
mod locality;
mod merge;
mod node;
mod pages;
mod prefetch;
mod record;
mod replay;
mod table;
#[cfg(test)]
mod tests;
mod traffic;
mod verify;
mod writer;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

pub use copies::FEWEST_COPIES;
pub use cursor::Direction;
pub use key::{Key, KeyReader, MAX_KEY_BYTES};
pub use node::MAX_VALUE_BYTES;
pub use record::{Attachment, Change, MAX_BODY_BYTES};
#[cfg(test)]
pub use table::Footprint;
pub use table::Table;
pub use verify::Verifier;

use replay::Replayed;

use crate::disk::{DiskId, DiskSet, Fault, JOURNALS, Priority, TREE};

/// The stored side of the map: its journal and tree, on every keeper.
pub struct Meta {
    disks: Arc<DiskSet>,
    pages: Arc<pages::Pages>,
    journal: Mutex<journal::Journal>,
    /// Held by whoever writes to the tree's files.
    space: Mutex<writer::PageSpace>,
    tree_bytes: AtomicU64,
    /// Of those, the bytes in pages that the tree does not use. Zero until a checkpoint has counted.
    unused_tree_bytes: AtomicU64,
    /// A checkpoint would do good even with no changes: see [`Meta::wants_checkpoint`].
    checkpoint_wanted: AtomicBool,
    /// The keepers whose journal lacked a record at the start, until a checkpoint has made that harmless.
    flawed_journals: Mutex<BTreeSet<DiskId>>,
    /// The journal could not be read to its end, so this is an older state than was acknowledged.
    pub is_cut_short: bool,
}

impl Meta {
    /// Reads the last checkpoint's root and replays the journal. Writes nothing.
    pub fn open(
        disks: Arc<DiskSet>,
        cache_bytes: usize,
        attached: &mut dyn FnMut(Attachment) -> Result<(), Fault>,
    ) -> Result<(Meta, Table), Fault> {
        let start = disks.roster(|roster| roster.checkpoint);
        let pages = Arc::new(pages::Pages::new(disks.clone(), cache_bytes));
        if let Some(root) = start.root {
            pages.check_copies(root)?;
        }
        let mut table = Table::new(pages.clone(), start.root);
        let Replayed { tail, last, flawed, is_cut_short } = replay::replay(&disks, start, &mut table, attached)?;
        let shortest = |name| file_lengths(&disks, name).min().unwrap_or(0);
        let meta = Meta {
            is_cut_short,
            flawed_journals: flawed.into(),
            checkpoint_wanted: last.is_some().into(),
            journal: journal::Journal::after_replay(tail, last, JOURNALS.map(shortest), pages.seed()).into(),
            space: Mutex::default(),
            tree_bytes: shortest(TREE).into(),
            unused_tree_bytes: AtomicU64::new(0),
            pages,
            disks,
        };
        Ok((meta, table))
    }

    /// Whether a keeper's copy has shown a bad page since it was last verified.
    pub fn is_suspect(&self, disk: DiskId) -> bool {
        self.pages.is_suspect(disk)
    }

    pub fn suspect(&self, disk: DiskId) {
        self.pages.suspect(disk);
    }

    pub fn has_flawed_journal(&self, disk: DiskId) -> bool {
        self.flawed_journals.lock().contains(&disk)
    }

    /// The journal holds an earlier process's records, or the tree's file is mostly empty.
    pub fn wants_checkpoint(&self) -> bool {
        self.checkpoint_wanted.load(Relaxed)
    }

    pub fn has_lost_pages(&self) -> bool {
        self.pages.has_lost()
    }

    /// What the next checkpoint may add to the tree file, if it copies at most `most_copied` bytes.
    pub fn tree_growth_bytes(&self, most_copied: u64) -> u64 {
        let unused = self.unused_tree_bytes.load(Relaxed);
        let used = self.tree_bytes().saturating_sub(unused);
        used.min(most_copied).saturating_sub(unused)
    }

    /// The length of each keeper's tree file.
    pub fn tree_bytes(&self) -> u64 {
        self.tree_bytes.load(Relaxed)
    }
}

/// The length of a file on each keeper that can tell it.
fn file_lengths(disks: &DiskSet, name: &'static str) -> impl Iterator<Item = u64> {
    let stats = disks.each(&disks.keepers(), Priority::Application, move |files| files.stat(name));
    stats.into_iter().filter_map(|(_, stat)| Some(stat.ok()?.len))
}
