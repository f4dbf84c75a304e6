//! Telling a walk of the tree from random lookups, by the pages that were not in the cache.

use std::collections::VecDeque;
use std::ops::Range;

use super::node::Node;
use crate::disk::label::PagePointer;

/// So few that random lookups seldom land near them.
const LONE_READS: usize = 8;
const MAX_READS: usize = 32;
const NEAR_PAGES: u32 = 8;
/// One lookup alone may read two pages that are near each other: a name's, and its inode's.
const WALK_PAGES: usize = 3;
const GROWTH: usize = 8;

/// The places in the tree's file of the latest reads.
#[derive(Default)]
pub struct Locality(VecDeque<Range<u32>>);

impl Locality {
    /// What to read in one request for a child that is not cached: that page, and in a walk
    /// those of its siblings that adjoin it in the file, `most_pages` in all.
    pub fn choose(&mut self, parent: &Node, index: usize, most_pages: usize, other_readers: usize) -> Vec<PagePointer> {
        // Others' reads come between those of one walk, so with each of them it looks further back.
        let latest = self.0.iter().rev().take(LONE_READS + other_readers * WALK_PAGES);
        let page = parent.child(index).page;
        let is_near = |read: &&Range<u32>| {
            (read.start.saturating_sub(NEAR_PAGES)..read.end.saturating_add(NEAR_PAGES)).contains(&page)
        };
        let width = match latest.filter(is_near).map(Range::len).sum() {
            ..WALK_PAGES => 1,
            near_pages => most_pages.min(near_pages * GROWTH),
        };
        let follows = |&at: &usize| parent.child(at - 1).page.checked_add(1) == Some(parent.child(at).page);
        // Walks mostly go forward, but come back for what they have passed over.
        let before = (1..=index).rev().take(width / 4).take_while(follows).count();
        let after = (index + 1..parent.len()).take(width - 1 - before).take_while(follows).count();
        if self.0.len() == MAX_READS {
            self.0.pop_front();
        }
        self.0.push_back(page - before as u32..page.saturating_add(after as u32 + 1));
        (index - before..=index + after).map(|at| parent.child(at)).collect()
    }
}
