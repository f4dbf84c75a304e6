//! Merging sorted changes into the tree. Touched pages are replaced, never overwritten.
//!
//! The old tree is walked in key order, and what it yields is poured into one pending page a level.
//! An untouched subtree is passed on by its pointer alone.

use std::collections::VecDeque;

use super::key::Key;
use super::node::{Node, ROOM_BYTES, entry_bytes, parse_pointer, pointer_value};
use super::pages::Pages;
use super::record::Change;
use super::writer::PageWriter;
use crate::disk::Fault;
use crate::disk::label::PagePointer;

/// A page that would hold less than this takes in its neighbour.
const SPARSE_BYTES: usize = ROOM_BYTES / 4;

/// Returns the new root, and the changes that belong in pages which are lost.
pub fn merge<'a>(
    pages: &'a Pages,
    writer: &mut PageWriter<'a>,
    root: Option<PagePointer>,
    changes: &[Change<'a>],
) -> Result<(Option<PagePointer>, Vec<Change<'a>>), Fault> {
    if changes.is_empty() && !root.is_some_and(|root| writer.take_move(root)) {
        return Ok((root, Vec::new()));
    }
    let mut merger = Merger { pages, writer, levels: Vec::new(), unplaced: Vec::new() };
    match root {
        Some(root) => merger.rewrite(root, &*pages.load(root)?, changes)?,
        None => merger.add_changes(changes)?,
    }
    let mut height = 0;
    while let Some(level) = merger.levels.get(height) {
        let is_top = merger.levels[height + 1..].iter().all(|above| above.entries.is_empty());
        if is_top && height > 0 && level.entries.len() == 1 {
            return Ok((Some(parse_pointer(&level.entries[0].1, height as u8 - 1)), merger.unplaced));
        }
        merger.flush(height)?;
        height += 1;
    }
    Ok((None, merger.unplaced))
}

/// Splits off the first changes, for as long as their keys are `below` some bound.
fn take_while<'c, 'a>(changes: &mut &'c [Change<'a>], below: impl Fn(&[u8]) -> bool) -> &'c [Change<'a>] {
    let (taken, rest) = changes.split_at(changes.partition_point(|change| below(change.key)));
    *changes = rest;
    taken
}

struct Merger<'a, 'w> {
    pages: &'a Pages,
    writer: &'w mut PageWriter<'a>,
    levels: Vec<Level>,
    unplaced: Vec<Change<'a>>,
}

#[derive(Default)]
struct Level {
    entries: VecDeque<(Key, Vec<u8>)>,
    bytes: usize,
}

impl<'a> Merger<'a, '_> {
    fn rewrite(&mut self, pointer: PagePointer, node: &Node, changes: &[Change<'a>]) -> Result<(), Fault> {
        self.writer.retired.push(pointer);
        if pointer.height == 0 { self.rewrite_leaf(node, changes) } else { self.rewrite_inner(node, changes) }
    }

    fn rewrite_leaf(&mut self, node: &Node, mut changes: &[Change<'a>]) -> Result<(), Fault> {
        for index in 0..node.len() {
            let key = node.key(index);
            let taken = take_while(&mut changes, |other| other <= key);
            self.add_changes(taken)?;
            if taken.last().is_none_or(|change| change.key != key) {
                self.add(0, key, node.value(index))?;
            }
        }
        self.add_changes(changes)
    }

    /// The children that will be read are fetched a window at a time, since key order would seek for each.
    fn rewrite_inner(&mut self, node: &Node, mut changes: &[Change<'a>]) -> Result<(), Fault> {
        let (mut next, window_pages) = (0, self.pages.window_pages());
        while next < node.len() {
            let (mut window, mut touched) = (Vec::new(), Vec::new());
            while next < node.len() && touched.len() < window_pages {
                let (child, end) = (node.child(next), (next + 1 < node.len()).then(|| node.key(next + 1)));
                let taken = take_while(&mut changes, |key| end.is_none_or(|end| key < end));
                touched.extend((!taken.is_empty() || self.writer.wants_moved(child)).then_some(child));
                window.push((node.key(next), child, taken));
                next += 1;
            }
            self.pages.prefetch(touched);
            window.into_iter().try_for_each(|(key, child, taken)| self.descend(key, child, taken))?;
        }
        Ok(())
    }

    fn descend(&mut self, first_key: &[u8], child: PagePointer, changes: &[Change<'a>]) -> Result<(), Fault> {
        if !changes.is_empty() || self.writer.take_move(child) {
            match self.pages.load(child) {
                Err(fault) if self.pages.is_local(fault) => self.unplaced.extend(changes),
                node => return self.rewrite(child, &*node?, changes),
            }
        }
        self.pass_on(first_key, child)
    }

    fn pass_on(&mut self, first_key: &[u8], subtree: PagePointer) -> Result<(), Fault> {
        let height = usize::from(subtree.height);
        for below in 0..=height {
            let sparse = (1..SPARSE_BYTES).contains(&self.level(below).bytes);
            if sparse && let Ok(node) = self.pages.load(subtree) {
                return self.rewrite(subtree, &node, &[]);
            }
            self.flush(below)?;
        }
        self.add(height + 1, first_key, &pointer_value(subtree))
    }

    fn add_changes(&mut self, changes: &[Change]) -> Result<(), Fault> {
        changes.iter().try_for_each(|change| change.value.map_or(Ok(()), |value| self.add(0, change.key, value)))
    }

    fn level(&mut self, height: usize) -> &mut Level {
        if self.levels.len() <= height {
            self.levels.resize_with(height + 1, Level::default);
        }
        &mut self.levels[height]
    }

    fn add(&mut self, height: usize, key: &[u8], value: &[u8]) -> Result<(), Fault> {
        let level = self.level(height);
        level.bytes += entry_bytes(key, value);
        level.entries.push_back((key.into(), value.to_vec()));
        // Half a page stays behind, so that the last page of a run is never nearly empty.
        if level.bytes > ROOM_BYTES * 3 / 2 { self.emit(height, ROOM_BYTES) } else { Ok(()) }
    }

    fn flush(&mut self, height: usize) -> Result<(), Fault> {
        loop {
            match self.level(height).bytes {
                0 => return Ok(()),
                bytes @ ..=ROOM_BYTES => self.emit(height, bytes)?,
                bytes => self.emit(height, bytes / 2)?,
            }
        }
    }

    /// Writes one page from the front of a level, with at most `room` bytes of entries.
    fn emit(&mut self, height: usize, room: usize) -> Result<(), Fault> {
        let level = self.level(height);
        let (mut count, mut bytes) = (0, 0);
        for (key, value) in &level.entries {
            if bytes + entry_bytes(key, value) > room {
                break;
            }
            bytes += entry_bytes(key, value);
            count += 1;
        }
        let node = Node::build(height as u8, level.entries.range(..count).map(|(key, value)| (&key[..], &value[..])));
        level.entries.drain(..count);
        level.bytes -= bytes;
        let first_key = Key::from(node.key(0));
        let pointer = self.writer.store(node)?;
        self.add(height + 1, &first_key, &pointer_value(pointer))
    }
}
