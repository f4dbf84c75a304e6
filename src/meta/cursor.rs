//! Walking the tree's entries in key order, either way.

use std::sync::Arc;

use super::node::Node;
use super::pages::Pages;
use crate::disk::Fault;
use crate::disk::label::PagePointer;

/// Which way a scan goes through the keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

/// A position among the tree's entries, which moves one way.
pub struct Cursor<'a> {
    pages: &'a Pages,
    direction: Direction,
    /// From the root to the current entry. Empty at the end.
    path: Vec<(Arc<Node>, usize)>,
    lost_pages: LostPages,
    /// It has passed over a page that no disk could supply.
    pub skipped: bool,
}

/// What a walk does at a page that no disk can supply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LostPages {
    Fail,
    Skip,
}

impl<'a> Cursor<'a> {
    /// Starts at `key`, or at the nearest entry in that direction.
    pub fn seek(
        pages: &'a Pages,
        root: Option<PagePointer>,
        key: &[u8],
        direction: Direction,
        lost_pages: LostPages,
    ) -> Result<Cursor<'a>, Fault> {
        let mut cursor = Cursor { pages, direction, path: Vec::new(), lost_pages, skipped: false };
        let mut next = root.map(|root| pages.load(root));
        while let Some(loaded) = next {
            let Some(node) = cursor.unless_skipped(loaded)? else {
                return cursor.advance().map(|()| cursor);
            };
            let index = node.count_up_to(key).saturating_sub(1);
            next = (node.height() > 0).then(|| pages.load_child(&node, index));
            cursor.path.push((node, index));
        }
        let passed = |found: &[u8]| match direction {
            Direction::Forward => found < key,
            Direction::Backward => found > key,
        };
        if cursor.entry().is_some_and(|(found, _)| passed(found)) {
            cursor.advance()?;
        }
        Ok(cursor)
    }

    pub fn entry(&self) -> Option<(&[u8], &[u8])> {
        self.path.last().map(|(leaf, index)| (leaf.key(*index), leaf.value(*index)))
    }

    fn unless_skipped(&mut self, loaded: Result<Arc<Node>, Fault>) -> Result<Option<Arc<Node>>, Fault> {
        match loaded {
            Err(fault) if self.lost_pages == LostPages::Skip && self.pages.is_local(fault) => {
                self.skipped = true;
                Ok(None)
            }
            loaded => loaded.map(Some),
        }
    }

    /// Moves on by one entry in the lowest page that has another. Returns where it was, if it left that page.
    fn step(&mut self) -> Option<(Arc<Node>, usize)> {
        let mut left = None;
        while let Some((node, index)) = self.path.last_mut() {
            let next = if self.direction == Direction::Forward { *index + 1 } else { index.wrapping_sub(1) };
            if next < node.len() {
                *index = next;
                break;
            }
            let finished = self.path.pop();
            left = left.or(finished);
        }
        left
    }

    pub fn advance(&mut self) -> Result<(), Fault> {
        let forward = self.direction == Direction::Forward;
        let left = self.step();
        while let Some((node, index)) = self.path.last().filter(|(node, _)| node.height() > 0) {
            match self.unless_skipped(self.pages.load_child(node, *index))? {
                Some(child) => {
                    let index = if forward { 0 } else { child.len() - 1 };
                    self.path.push((child, index));
                }
                None => drop(self.step()),
            }
        }
        // Pages that overlap could make a scan endless.
        if let (Some((leaf, index)), Some((key, _))) = (&left, self.entry())
            && (key == leaf.key(*index) || (key > leaf.key(*index)) != forward)
        {
            return Err(Fault::Malformed("order of tree pages"));
        }
        Ok(())
    }
}
