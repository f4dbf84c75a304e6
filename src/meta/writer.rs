//! Writing pages into the unused places of the tree's file.

use std::sync::Arc;

use super::Meta;
use super::node::{Node, PAGE_BYTES};
use super::pages::{Pages, page_offset};
use crate::disk::label::PagePointer;
use crate::disk::{Buffer, DiskFiles, Fault, Mode, Need, TREE, checksum};

const PAGES_AT_ONCE: usize = 256;
/// Leaves that one checkpoint moves only to shorten the file.
pub const MOST_MOVED: usize = 1024;
/// A tree of 4 TiB. It keeps the map of used pages within 32 MiB.
const MAX_PAGES: u32 = 1 << 28;

/// Which pages of the tree's file are in use. It is not stored: the inner pages tell it.
#[derive(Clone, Default)]
pub struct PageSpace {
    pub known: bool,
    used: Vec<u64>,
}

impl PageSpace {
    /// For a tree that cannot be walked: any page before `end` may be in use.
    pub fn all_below(end: u32) -> PageSpace {
        let mut space = PageSpace { known: true, used: Vec::new() };
        (0..end.min(MAX_PAGES)).for_each(|page| _ = space.mark(page, true));
        space
    }

    /// If most of the file is unused, the page from which all others should move down.
    pub fn compact_from(&self) -> Option<u32> {
        // A checkpoint may copy every page, so as many unused as used ones are no waste.
        let count = self.count();
        (self.end() > 2 * count + count / 2 + 4).then_some(count + count / 2)
    }

    /// Returns false if it was so already.
    pub fn mark(&mut self, page: u32, used: bool) -> bool {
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

    /// Marks every page from `root` down as used, reading none of the leaves.
    pub fn mark_tree(&mut self, pages: &Pages, root: PagePointer) -> Result<(), Fault> {
        if root.page >= MAX_PAGES || !self.mark(root.page, true) {
            return Err(Fault::Malformed("tree pointer"));
        }
        if root.height > 0 {
            let children: Vec<_> = pages.load(root)?.children().collect();
            for window in children.chunks(pages.window_pages()) {
                if root.height > 1 {
                    pages.prefetch(window.to_vec());
                }
                window.iter().try_for_each(|&child| self.mark_tree(pages, child))?;
            }
        }
        Ok(())
    }

    fn take_lowest_free(&mut self, from: u32) -> Option<u32> {
        let first = from as usize / 64;
        let full = self.used.iter().skip(first).take_while(|&&word| word == u64::MAX).count();
        let word = self.used.get(first + full).copied().unwrap_or(0);
        let page = ((first + full) * 64) as u32 + word.trailing_ones();
        (page < MAX_PAGES && self.mark(page, true)).then_some(page)
    }

    pub fn count(&self) -> u32 {
        self.used.iter().map(|word| word.count_ones()).sum()
    }

    pub fn end(&self) -> u32 {
        let last = self.used.iter().rposition(|&word| word != 0);
        last.map_or(0, |at| at as u32 * 64 + 64 - self.used[at].leading_zeros())
    }
}

/// Writes the new pages of one checkpoint to the keepers, and lists those that they replace.
pub struct PageWriter<'a> {
    meta: &'a Meta,
    pub space: PageSpace,
    last_page: u32,
    unwritten: Vec<(u32, Arc<Node>)>,
    pub retired: Vec<PagePointer>,
    /// Pages from here on are moved, changed or not.
    compact_from: Option<u32>,
    pub moved: usize,
}

impl<'a> PageWriter<'a> {
    pub fn new(meta: &'a Meta, space: PageSpace) -> Self {
        let compact_from = space.compact_from();
        PageWriter { meta, space, last_page: 0, unwritten: Vec::new(), retired: Vec::new(), compact_from, moved: 0 }
    }

    pub fn store(&mut self, node: Node) -> Result<PagePointer, Fault> {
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

    /// Whether to write a page anew though nothing in it changes.
    pub fn wants_moved(&self, pointer: PagePointer) -> bool {
        // Only an inner page tells where its children lie.
        self.moved < MOST_MOVED && self.compact_from.is_some_and(|from| pointer.height > 0 || pointer.page >= from)
    }

    /// Like [`PageWriter::wants_moved`], and counts the page as moved.
    pub fn take_move(&mut self, pointer: PagePointer) -> bool {
        let is_wanted = self.wants_moved(pointer);
        self.moved += usize::from(is_wanted && pointer.height == 0);
        is_wanted
    }

    pub fn write_out(&mut self) -> Result<(), Fault> {
        if self.unwritten.is_empty() {
            return Ok(());
        }
        let pages = PageRuns::new(&std::mem::take(&mut self.unwritten));
        self.meta.mirror(Need::Tree, move |files| pages.write(files))
    }
}

/// Pages to write, with neighbours joined.
pub struct PageRuns(Vec<(u32, Buffer)>);

impl PageRuns {
    pub fn new(pages: &[(u32, Arc<Node>)]) -> PageRuns {
        let runs = pages.chunk_by(|a, b| a.0 + 1 == b.0).map(|run| {
            let mut bytes = Buffer::new(run.len() * PAGE_BYTES);
            for (into, (_, node)) in bytes.chunks_mut(PAGE_BYTES).zip(run) {
                into.copy_from_slice(node.bytes());
            }
            (run[0].0, bytes)
        });
        PageRuns(runs.collect())
    }

    pub fn write(&self, files: &DiskFiles) -> std::io::Result<()> {
        let file = files.open(TREE, Mode::Write)?;
        self.0.iter().try_for_each(|(page, bytes)| file.write_at(page_offset(*page), bytes))?;
        file.sync()
    }
}
