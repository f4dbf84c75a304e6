//! Writing frozen changes into the tree, and announcing the new root in the labels.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::merge::{PageSink, merge};
use super::node::{Node, PAGE_BYTES};
use super::page_space::PageSpace;
use super::pages::page_offset;
use super::record::Change;
use super::table::Layer;
use super::{Meta, Table};
use crate::disk::label::{Checkpoint, PagePointer};
use crate::disk::{Buffer, DiskFiles, Fault, Mode, Need, Priority, TREE, checksum};

const PAGES_AT_ONCE: usize = 256;
/// Leaves that one checkpoint moves only to shorten the file.
const MOST_MOVED: usize = 1024;

/// Changes set aside for a checkpoint.
pub struct Frozen {
    pub(super) changes: Layer,
    pub(super) added_bytes: usize,
    /// An earlier process set them aside, and wrote records after them.
    pub(super) inherited: bool,
    /// The tree that they apply to, and where the journal goes on after them.
    pub(super) base: Checkpoint,
}

struct Writer<'a> {
    meta: &'a Meta,
    space: PageSpace,
    last_page: u32,
    unwritten: Vec<(u32, Arc<Node>)>,
    retired: Vec<PagePointer>,
    /// Pages from here on are moved, changed or not.
    crowded_from: Option<u32>,
    moved: usize,
}

impl PageSink for Writer<'_> {
    fn store(&mut self, node: Node) -> Result<PagePointer, Fault> {
        let page = self.space.take_lowest_free(self.last_page).ok_or(Fault::NoSpace)?;
        self.last_page = page;
        let checksum = checksum(self.meta.pages.seed(), node.bytes());
        let pointer = PagePointer { page, height: node.height(), checksum };
        let node = Arc::new(node);
        self.meta.pages.remember(pointer, node.clone());
        self.unwritten.push((page, node));
        if self.unwritten.len() == PAGES_AT_ONCE {
            self.write_out()?;
        }
        Ok(pointer)
    }

    fn retire(&mut self, pointer: PagePointer) {
        self.retired.push(pointer);
    }

    fn wants_moved(&mut self, pointer: PagePointer) -> bool {
        let Some(from) = self.crowded_from.filter(|_| self.moved < MOST_MOVED) else {
            return false;
        };
        self.moved += usize::from(pointer.height == 0 && pointer.page >= from);
        // Only an inner page tells where its children lie.
        pointer.height > 0 || pointer.page >= from
    }
}

impl Writer<'_> {
    fn write_out(&mut self) -> Result<(), Fault> {
        if self.unwritten.is_empty() {
            return Ok(());
        }
        let pages = PageRuns::new(&std::mem::take(&mut self.unwritten));
        self.meta.mirror(Need::Tree, move |files| pages.write(files))
    }
}

/// Pages to write, with neighbours joined.
pub(super) struct PageRuns(Vec<(u32, Buffer)>);

impl PageRuns {
    pub(super) fn new(pages: &[(u32, Arc<Node>)]) -> PageRuns {
        let runs = pages.chunk_by(|a, b| a.0 + 1 == b.0).map(|run| {
            let mut bytes = Buffer::new(run.len() * PAGE_BYTES);
            for (into, (_, node)) in bytes.chunks_mut(PAGE_BYTES).zip(run) {
                into.copy_from_slice(node.bytes());
            }
            (run[0].0, bytes)
        });
        PageRuns(runs.collect())
    }

    pub(super) fn write(&self, files: &DiskFiles) -> std::io::Result<()> {
        let file = files.open(TREE, Mode::Write)?;
        self.0.iter().try_for_each(|(page, bytes)| file.write_at(page_offset(*page), bytes))?;
        file.sync()
    }
}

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
        let (unwritten, retired) = Default::default();
        let (crowded_from, old_end) = (space.crowded_from(), space.end());
        let mut writer =
            Writer { meta: self, space: space.clone(), last_page: 0, unwritten, retired, crowded_from, moved: 0 };

        let (root, unplaced) = merge(&self.pages, &mut writer, frozen.base.root, &changes)?;
        writer.write_out()?;
        if !unplaced.is_empty() {
            carry_over(&unplaced)?;
        }

        with_table(&mut |table| table.thaw(root));
        *space = writer.space;
        for pointer in writer.retired {
            space.mark(pointer.page, false);
            self.pages.forget(pointer);
        }
        let in_vain =
            crowded_from.is_some() && space.end() >= old_end && (writer.moved < MOST_MOVED || self.has_lost_pages());
        self.checkpoint_wanted.store(frozen.inherited || space.crowded_from().is_some() && !in_vain, Relaxed);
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
        self.mirror(Need::Tree, move |files| {
            if files.stat(TREE)?.len > end && !files.is_tight() {
                files.open(TREE, Mode::Write)?.set_len(end)?;
            }
            files.measure_room();
            Ok(())
        })
    }

    fn find_used_pages(&self, root: Option<PagePointer>) -> Result<PageSpace, Fault> {
        let mut found = PageSpace::all_below(0);
        match root.map_or(Ok(()), |root| self.pages.walk(root, &mut |pointer| found.visit(pointer))) {
            // What lies below a lost page may yet come back with a disk, so none of it is written over.
            Err(fault) if self.pages.is_local(fault) => {
                let lengths =
                    self.disks.each(&self.disks.keepers(), Priority::Application, |files| Ok(files.stat(TREE)?.len));
                let longest = lengths.into_iter().filter_map(|(_, len)| len.ok()).max().ok_or(fault)?;
                Ok(PageSpace::all_below(longest.div_ceil(PAGE_BYTES as u64).try_into().unwrap_or(u32::MAX)))
            }
            walked => walked.map(|()| found),
        }
    }
}
