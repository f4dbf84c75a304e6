//! Writing frozen changes into the tree, and announcing the new root in the labels.

use std::sync::atomic::Ordering::Relaxed;

use super::merge::merge;
use super::node::PAGE_BYTES;
use super::pages::page_offset;
use super::record::Change;
use super::table::{Frozen, Table};
use super::writer::{MOST_MOVED, PageSpace, PageWriter};
use super::{Meta, file_lengths};
use crate::disk::label::{Checkpoint, PagePointer};
use crate::disk::{Fault, Need, TREE};

impl Meta {
    /// Writes the tree with the frozen changes in it, and makes that the pool's state.
    ///
    /// The records up to the freeze must be flushed. `with_table` gives brief access to the table.
    /// `carry_over` must commit anew the changes that belong in pages which are lost.
    /// After an error, call it again for as long as the table has frozen changes.
    pub fn checkpoint(
        &self,
        frozen: &Frozen,
        carry_over: impl FnOnce(&[Change]) -> Result<(), Fault>,
        with_table: impl FnOnce(&mut dyn FnMut(&mut Table)),
    ) -> Result<(), Fault> {
        let mut space = self.space.lock();
        // Until the last checkpoint's labels have settled, the tree before it is still needed.
        self.disks.settle()?;
        if !space.known && !frozen.changes.is_empty() {
            *space = self.find_used_pages(frozen.base.root)?;
        }
        let changes: Vec<_> =
            frozen.changes.iter().map(|(key, entry)| Change { key, value: entry.value.as_deref() }).collect();
        let (compact_from, old_end) = (space.compact_from(), space.end());
        let mut writer = PageWriter::new(self, space.clone());

        let (root, unplaced) = merge(&self.pages, &mut writer, frozen.base.root, &changes)?;
        writer.write_out()?;
        if !unplaced.is_empty() {
            carry_over(&unplaced)?;
        }

        with_table(&mut |table| table.finish_checkpoint(root));
        self.pages.await_unpinned();
        *space = writer.space;
        for pointer in writer.retired {
            space.mark(pointer.page, false);
            self.pages.forget(pointer);
        }
        let in_vain =
            compact_from.is_some() && space.end() >= old_end && (writer.moved < MOST_MOVED || self.has_lost_pages());
        self.checkpoint_wanted.store(frozen.inherited || space.compact_from().is_some() && !in_vain, Relaxed);
        self.finish_copies(Checkpoint { root, ..frozen.base });
        self.disks.settle()?;
        if !frozen.inherited {
            self.flawed_journals.lock().clear();
        }
        if !space.known {
            return Ok(());
        }
        let end = page_offset(space.end());
        self.tree_bytes.store(end, Relaxed);
        let unused = page_offset(space.end() - space.count());
        self.unused_tree_bytes.store(unused, Relaxed);
        self.shorten(Need::Tree, vec![(TREE, end)])
    }

    fn find_used_pages(&self, root: Option<PagePointer>) -> Result<PageSpace, Fault> {
        let mut found = PageSpace::all_below(0);
        match root.map_or(Ok(()), |root| found.mark_tree(&self.pages, root)) {
            // What lies below a lost page may yet come back with a disk, so none of it is written over.
            Err(fault) if self.pages.is_local(fault) => {
                let longest = file_lengths(&self.disks, TREE).max().ok_or(fault)?;
                Ok(PageSpace::all_below(longest.div_ceil(PAGE_BYTES as u64).try_into().unwrap_or(u32::MAX)))
            }
            walked => walked.map(|()| found),
        }
    }
}
