//! An ordered map from keys to values that outlives the data it describes.
//!
//! Changes go to a [`Table`] in memory. A commit appends them to a journal; a checkpoint merges
//! them into a copy-on-write B-tree whose root is in the labels. Tree and journal are mirrored on
//! the *keepers*. Nothing here knows what the keys mean.

mod checkpoint;
mod copies;
mod cursor;
mod journal;
mod key;
mod merge;
mod node;
mod pages;
mod record;
mod replay;
mod table;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

pub use cursor::Direction;
pub use key::Key;
pub use record::Attachment;
pub use table::Table;

use crate::disk::{Fault, Fleet, Priority, TREE};

pub struct Meta {
    fleet: Arc<Fleet>,
    pages: Arc<pages::Pages>,
    journal: Mutex<journal::Journal>,
    /// Held by whoever writes to the tree's files.
    space: Mutex<checkpoint::PageSpace>,
    tree_bytes: AtomicU64,
}

impl Meta {
    /// Reads the last checkpoint's root and replays the journal. Writes nothing.
    ///
    /// Before any commit, the caller must make a checkpoint: the journal's tail may be on one keeper only.
    pub fn open(
        fleet: Arc<Fleet>,
        cache_bytes: usize,
        attached: &mut dyn FnMut(Attachment) -> Result<(), Fault>,
    ) -> Result<(Meta, Table), Fault> {
        let start = fleet.roster(|roster| roster.checkpoint);
        let pages = Arc::new(pages::Pages::new(fleet.clone(), cache_bytes));
        if let Some(root) = start.root {
            pages.check_copies(root)?;
        }
        let mut table = Table::new(pages.clone(), start.root);
        let tail = replay::replay(&fleet, start, &mut |body| {
            let body = record::Body::parse(body)?;
            body.changes.iter().for_each(|change| table.restore(change));
            body.attachments.into_iter().try_for_each(&mut *attached)
        })?;
        let journal = Mutex::new(journal::Journal::after_replay(tail));
        let lengths = fleet.each(&fleet.keepers(), Priority::Application, |home| {
            Ok(home.stat(TREE)?.len)
        });
        let tree_bytes = lengths
            .into_iter()
            .filter_map(|(_, len)| len.ok())
            .min()
            .unwrap_or(0)
            .into();
        Ok((
            Meta {
                fleet,
                pages,
                journal,
                space: Mutex::default(),
                tree_bytes,
            },
            table,
        ))
    }

    /// The length of each keeper's tree file.
    pub fn tree_bytes(&self) -> u64 {
        self.tree_bytes.load(Relaxed)
    }
}
