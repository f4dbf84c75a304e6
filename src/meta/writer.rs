//! Which pages of the tree's file are in use.

use crate::disk::Fault;
use crate::disk::label::PagePointer;

/// A tree of 4 TiB. It keeps the map of used pages within 32 MiB.
const MAX_PAGES: u32 = 1 << 28;

/// It is not stored: the inner pages tell it.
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
    pub fn crowded_from(&self) -> Option<u32> {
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

    /// Notes a page that a walk of the tree came to.
    pub fn visit(&mut self, pointer: PagePointer) -> Result<(), Fault> {
        let fresh = pointer.page < MAX_PAGES && self.mark(pointer.page, true);
        if fresh { Ok(()) } else { Err(Fault::Malformed("tree pointer")) }
    }

    pub fn take_lowest_free(&mut self, from: u32) -> Option<u32> {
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
