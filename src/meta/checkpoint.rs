//! Writing frozen changes into the tree, and announcing the new root in the labels.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::merge::{PageSink, merge};
use super::node::{Node, PAGE_BYTES};
use super::pages::page_offset;
use super::record::Change;
use super::table::Layer;
use super::{Meta, Table};
use crate::disk::label::{Checkpoint, PagePointer};
use crate::disk::{Buffer, Fault, Home, Mode, Priority, TREE, checksum};

/// A tree of 4 TiB. It keeps the map of used pages within 32 MiB.
const MAX_PAGES: u32 = 1 << 28;
const PAGES_AT_ONCE: usize = 256;

/// Changes set aside for a checkpoint.
pub struct Frozen {
    pub(super) changes: Layer,
    /// The tree that they apply to, and where the journal goes on after them.
    pub(super) base: Checkpoint,
}

/// Which pages the current tree uses. It is not stored: the inner pages tell it.
#[derive(Clone, Default)]
pub struct PageSpace {
    known: bool,
    used: Vec<u64>,
}

impl PageSpace {
    /// Returns false if it was so already.
    pub(super) fn mark(&mut self, page: u32, used: bool) -> bool {
        let (word, bit) = (page as usize / 64, 1 << (page % 64));
        if self.used.len() <= word {
            self.used.resize(word + 1, 0);
        }
        let changed = (self.used[word] & bit != 0) != used;
        if changed {
            self.used[word] ^= bit;
        }
        changed
    }

    /// Notes a page that a walk of the tree came to.
    pub(super) fn visit(&mut self, pointer: PagePointer) -> Result<(), Fault> {
        let fresh = pointer.page < MAX_PAGES && self.mark(pointer.page, true);
        if fresh { Ok(()) } else { Err(Fault::Malformed("tree pointer")) }
    }

    fn take_lowest_free(&mut self, from: u32) -> Option<u32> {
        let first = from as usize / 64;
        let full = self.used.iter().skip(first).take_while(|&&word| word == u64::MAX).count();
        let word = self.used.get(first + full).copied().unwrap_or(0);
        let page = ((first + full) * 64) as u32 + word.trailing_ones();
        (page < MAX_PAGES && self.mark(page, true)).then_some(page)
    }

    fn count(&self) -> u32 {
        self.used.iter().map(|word| word.count_ones()).sum()
    }

    fn end(&self) -> u32 {
        let last = self.used.iter().rposition(|&word| word != 0);
        last.map_or(0, |at| at as u32 * 64 + 64 - self.used[at].leading_zeros())
    }
}

struct Writer<'a> {
    meta: &'a Meta,
    space: PageSpace,
    last_page: u32,
    unwritten: Vec<(u32, Arc<Node>)>,
    retired: Vec<PagePointer>,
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
}

impl Writer<'_> {
    fn write_out(&mut self) -> Result<(), Fault> {
        if self.unwritten.is_empty() {
            return Ok(());
        }
        let pages = PageRuns::new(&std::mem::take(&mut self.unwritten));
        self.meta.mirror(Priority::Application, move |home| pages.write(home))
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

    pub(super) fn write(&self, home: &Home) -> std::io::Result<()> {
        let file = home.open(TREE, Mode::Write)?;
        self.0.iter().try_for_each(|(page, bytes)| file.write_at(page_offset(*page), bytes))?;
        file.sync()
    }
}

impl Meta {
    /// Writes the tree with the frozen changes in it, and makes that the pool's state.
    ///
    /// The records up to the freeze must be flushed. `with_table` gives brief access to the table.
    /// After an error, call it again for as long as the table has frozen changes.
    pub fn checkpoint(
        &self,
        frozen: &Frozen,
        with_table: impl FnOnce(&mut dyn FnMut(&mut Table)),
    ) -> Result<(), Fault> {
        let mut space = self.space.lock();
        // Until the last checkpoint's labels have settled, the tree before it is still needed.
        self.fleet.settle()?;
        if !space.known && !frozen.changes.is_empty() {
            let mut found = PageSpace { known: true, used: Vec::new() };
            if let Some(root) = frozen.base.root {
                self.pages.walk(root, &mut |pointer| found.visit(pointer))?;
            }
            *space = found;
        }
        let changes = frozen.changes.iter().map(|(key, entry)| Change { key, value: entry.value.as_deref() });
        let (unwritten, retired) = Default::default();
        let mut writer = Writer { meta: self, space: space.clone(), last_page: 0, unwritten, retired };

        let root = merge(&self.pages, &mut writer, frozen.base.root, &changes.collect::<Vec<_>>())?;
        writer.write_out()?;

        with_table(&mut |table| table.thaw(root));
        *space = writer.space;
        for pointer in writer.retired {
            space.mark(pointer.page, false);
            self.pages.forget(pointer);
        }
        self.promote_apprentices(Checkpoint { root, ..frozen.base });
        self.allow_appends();
        self.fleet.settle()?;
        if !space.known {
            return Ok(());
        }
        let end = page_offset(space.end());
        self.tree_bytes.store(end, Relaxed);
        let unused = page_offset(space.end() - space.count());
        self.unused_tree_bytes.store(unused, Relaxed);
        self.mirror(Priority::Application, move |home| match home.stat(TREE)?.len > end {
            true => home.open(TREE, Mode::Write)?.set_len(end),
            false => Ok(()),
        })
    }
}
