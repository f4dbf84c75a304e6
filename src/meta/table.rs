//! The map as it is now: recent changes in memory, laid over the last checkpoint's tree.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cursor::{Cursor, Direction, LostPages};
use super::descent::{Descent, find_leaf};
use super::gaps::{Gaps, Streak};
use super::journal::Tail;
use super::key::{Key, MAX_KEY_BYTES};
use super::node::MAX_VALUE_BYTES;
use super::pages::Pages;
use super::record::Change;
use crate::disk::label::{Checkpoint, PagePointer};
use crate::disk::{Fault, decode, encode};

/// What an entry costs in memory beyond its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 120;
/// And in a record or a page.
const STORED_OVERHEAD_BYTES: usize = 5;
const BLOB_CHUNK_BYTES: usize = 2 << 10;

/// Changes in memory, which hide the same keys in older layers and in the tree.
pub type Layer = BTreeMap<Key, Entry>;

/// A key's latest change in one layer.
pub struct Entry {
    /// `None` hides the key in the layers below.
    pub value: Option<Box<[u8]>>,
    /// Listed in `Table::unjournaled`.
    listed: bool,
    /// The number of the transaction that made it.
    transaction: u64,
}

/// The size of a transaction: the distinct keys that it changes, and their bytes with the old and the new values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Footprint {
    pub keys: usize,
    pub bytes: usize,
}

impl Footprint {
    /// No larger transaction is kept. That bounds its memory, and how long others wait for it.
    pub const LIMIT: Footprint = Footprint { keys: 1 << 16, bytes: 32 << 20 };
}

/// Changes set aside for a checkpoint.
pub struct Frozen {
    pub(super) changes: Layer,
    added_bytes: usize,
    /// An earlier process set them aside, and wrote records after them.
    pub(super) inherited: bool,
    /// The tree that they apply to, and where the journal goes on after them.
    pub(super) base: Checkpoint,
}

#[derive(Clone, Copy, Default)]
struct Sizes {
    /// What the recent changes take in memory.
    recent_bytes: usize,
    /// Of those, the bytes of keys and values that may be new to the tree.
    added_bytes: usize,
    /// At least what the unjournaled changes take in a record.
    record_bytes: usize,
}

/// The map that callers read and change, one transaction at a time.
pub struct Table {
    pages: Arc<Pages>,
    root: Option<PagePointer>,
    /// Changes that a checkpoint is merging into the tree.
    frozen: Option<Arc<Frozen>>,
    recent: Layer,
    unjournaled: Vec<Key>,
    sizes: Sizes,
    /// As they were before the open transaction.
    kept_sizes: Sizes,
    /// What the open transaction replaced, once for each key.
    undo: Vec<(Key, Option<Entry>)>,
    transaction: u64,
    transaction_bytes: usize,
    pub(crate) limit: Footprint,
    gaps: Gaps,
    #[cfg(test)]
    pub effort: super::effort::Effort,
}

/// A key that the open transaction has changed.
pub struct Touched<'a> {
    table: &'a Table,
    pub key: &'a Key,
    replaced: Option<&'a Entry>,
}

impl Touched<'_> {
    pub fn value_before(&self) -> Result<Option<Box<[u8]>>, Fault> {
        match self.replaced {
            Some(entry) => Ok(entry.value.clone()),
            None => self.table.find(self.table.layers().skip(1), self.key, |value| Ok(value.into())),
        }
    }

    pub fn is_deleted(&self) -> bool {
        self.table.recent.get(self.key).is_some_and(|entry| entry.value.is_none())
    }
}

impl Table {
    pub(super) fn new(pages: Arc<Pages>, root: Option<PagePointer>) -> Table {
        Table {
            pages,
            root,
            frozen: None,
            recent: Layer::new(),
            unjournaled: Vec::new(),
            sizes: Sizes::default(),
            kept_sizes: Sizes::default(),
            undo: Vec::new(),
            transaction: 0,
            transaction_bytes: 0,
            limit: Footprint::LIMIT,
            gaps: Gaps::default(),
            #[cfg(test)]
            effort: Default::default(),
        }
    }

    /// Fails once the open transaction is past its limit. So does every read from then on, which ends any loop in it.
    pub fn check_footprint(&self) -> Result<(), Fault> {
        let fits = self.undo.len() <= self.limit.keys && self.transaction_bytes <= self.limit.bytes;
        if fits { Ok(()) } else { Err(Fault::TooLarge) }
    }

    /// Comes before each look at a key.
    fn admit_read(&self) -> Result<(), Fault> {
        #[cfg(test)]
        self.effort.note_read();
        self.check_footprint()
    }

    /// Memory taken by changes since the last checkpoint began.
    pub fn recent_bytes(&self) -> usize {
        self.sizes.recent_bytes
    }

    /// How much the tree may grow by changes that are not in it yet.
    pub fn growth_bytes(&self) -> usize {
        self.sizes.added_bytes + self.frozen.as_ref().map_or(0, |frozen| frozen.added_bytes)
    }

    /// At least what the changes that are not in the journal yet will take there.
    pub fn record_bytes(&self) -> usize {
        self.sizes.record_bytes
    }

    pub fn frozen(&self) -> Option<Arc<Frozen>> {
        self.frozen.clone()
    }

    fn layers(&self) -> impl Iterator<Item = &Layer> {
        [&self.recent].into_iter().chain(self.frozen.as_ref().map(|frozen| &frozen.changes))
    }

    /// Decodes the key's value; `what` names it in an error.
    pub fn get<T: DeserializeOwned>(&self, key: &Key, what: &'static str) -> Result<Option<T>, Fault> {
        self.find(self.layers(), key, |value| decode(value, what))
    }

    fn find<'a, T>(
        &self,
        mut layers: impl Iterator<Item = &'a Layer>,
        key: &Key,
        parse: impl FnOnce(&[u8]) -> Result<T, Fault>,
    ) -> Result<Option<T>, Fault> {
        self.admit_read()?;
        if let Some(entry) = layers.find_map(|layer| layer.get(key)) {
            return entry.value.as_deref().map(parse).transpose();
        }
        let Some(leaf) = self.root.map_or(Ok(None), |root| find_leaf(&self.pages, root, key))? else {
            return Ok(None);
        };
        let index = leaf.count_up_to(key).checked_sub(1).filter(|&index| leaf.key(index) == &key[..]);
        index.map(|index| parse(leaf.value(index))).transpose()
    }

    /// Each key that the open transaction has changed, once.
    pub fn touched(&self) -> impl Iterator<Item = Touched<'_>> {
        self.undo.iter().map(|(key, replaced)| Touched { table: self, key, replaced: replaced.as_ref() })
    }

    /// The reads that [`Table::get`] would wait for, if any.
    pub fn descent(&self, key: &Key) -> Option<Descent> {
        let root = self.root.filter(|_| self.layers().all(|layer| !layer.contains_key(key)))?;
        Descent::plan(&self.pages, root, key)
    }

    /// Visits the entries that start with `prefix`, from `from` inclusive, until `visit` returns false.
    pub fn scan(
        &self,
        prefix: &Key,
        from: &Key,
        direction: Direction,
        visit: impl FnMut(&[u8], &[u8]) -> Result<bool, Fault>,
    ) -> Result<(), Fault> {
        self.walk(prefix, from, direction, LostPages::Fail, visit).map(drop)
    }

    /// Like a forward [`Table::scan`] that passes over lost pages. Returns whether it met none.
    pub fn scan_readable(
        &self,
        prefix: &Key,
        from: &Key,
        visit: impl FnMut(&[u8], &[u8]) -> Result<bool, Fault>,
    ) -> Result<bool, Fault> {
        self.walk(prefix, from, Direction::Forward, LostPages::Skip, visit)
    }

    fn walk(
        &self,
        prefix: &Key,
        from: &Key,
        direction: Direction,
        lost_pages: LostPages,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool, Fault>,
    ) -> Result<bool, Fault> {
        let forward = direction == Direction::Forward;
        let seek = |from: &Key| {
            let start = Bound::Included(&from[..]);
            let bounds = if forward { (start, Bound::Unbounded) } else { (Bound::Unbounded, start) };
            let layers = self.layers().map(|layer| {
                let mut range = layer.range::<[u8], _>(bounds);
                std::iter::from_fn(move || if forward { range.next() } else { range.next_back() }).peekable()
            });
            let layers: Vec<_> = layers.collect();
            Cursor::seek(&self.pages, self.root, from, direction, lost_pages).map(|tree| (layers, tree))
        };
        let ((mut layers, mut tree), mut deleted) = (seek(from)?, Streak::default());
        loop {
            self.admit_read()?;
            // The nearest key wins, and of equal keys the newest layer's.
            let nearer = |a: &[u8], b: &[u8]| if forward { a < b } else { a > b };
            let mut best: Option<(&[u8], Option<&[u8]>)> = None;
            let heads = layers.iter_mut().filter_map(|layer| layer.peek().copied());
            let heads = heads.map(|(key, entry)| (&key[..], entry.value.as_deref()));
            for head in heads.chain(tree.entry().map(|(key, value)| (key, Some(value)))) {
                best = best.filter(|best| !nearer(head.0, best.0)).or(Some(head));
            }
            let Some((key, value)) = best.filter(|best| best.0.starts_with(prefix)) else {
                self.gaps.end(&mut deleted, !tree.skipped);
                return Ok(!tree.skipped);
            };
            if let Some(value) = value {
                self.gaps.end(&mut deleted, !tree.skipped);
                if !visit(key, value)? {
                    return Ok(!tree.skipped);
                }
            } else if let Some(end) = self.gaps.pass(&mut deleted, key, direction)
                && end.starts_with(prefix)
                && !tree.skipped
            {
                (layers, tree) = seek(&end)?;
                continue;
            }
            for layer in &mut layers {
                layer.next_if(|head| &head.0[..] == key);
            }
            if tree.entry().is_some_and(|head| head.0 == key) {
                tree.advance()?;
            }
        }
    }

    /// Up to `limit` of the entries that start with `prefix`, from `from` on, each passed through `parse`.
    pub fn collect<T>(
        &self,
        prefix: &Key,
        from: &Key,
        limit: usize,
        mut parse: impl FnMut(&[u8], &[u8]) -> Result<T, Fault>,
    ) -> Result<Vec<T>, Fault> {
        let mut found = Vec::new();
        self.scan(prefix, from, Direction::Forward, |key, value| {
            found.push(parse(key, value)?);
            Ok(found.len() < limit)
        })?;
        Ok(found)
    }

    pub fn keys(&self, prefix: &Key, limit: usize) -> Result<Vec<Key>, Fault> {
        self.collect(prefix, prefix, limit, |key, _| Ok(key.into()))
    }

    /// The last entry that starts with `prefix` and is at most `to`, passed through `parse`.
    pub fn last<T>(
        &self,
        prefix: &Key,
        to: &Key,
        mut parse: impl FnMut(&[u8], &[u8]) -> Result<T, Fault>,
    ) -> Result<Option<T>, Fault> {
        let mut found = None;
        self.scan(prefix, to, Direction::Backward, |key, value| {
            found = Some(parse(key, value)?);
            Ok(false)
        })?;
        Ok(found)
    }

    pub fn put<T: Serialize>(&mut self, key: Key, value: &T) {
        self.set(key, Some(encode(value).into()));
    }

    pub fn delete(&mut self, key: Key) {
        self.set(key, None);
    }

    pub(crate) fn set(&mut self, key: Key, value: Option<Box<[u8]>>) {
        let value_bytes = value.as_ref().map_or(0, |value| value.len());
        assert!(key.len() <= MAX_KEY_BYTES && value_bytes <= MAX_VALUE_BYTES, "entry too large");
        let is_deletion = value.is_none();
        if !is_deletion {
            self.gaps.fill(&key);
        }
        let old = self.recent.insert(key.clone(), Entry { value, listed: true, transaction: self.transaction });
        let was_listed = old.as_ref().is_some_and(|old| old.listed);
        let old_bytes = old.as_ref().and_then(|old| old.value.as_ref()).map(|old| old.len());
        let (whole, growth) =
            (STORED_OVERHEAD_BYTES + key.len() + value_bytes, value_bytes.saturating_sub(old_bytes.unwrap_or(0)));
        self.sizes.recent_bytes += if old.is_some() { growth } else { ENTRY_OVERHEAD_BYTES + key.len() + value_bytes };
        self.sizes.added_bytes += if old_bytes.is_none() && !is_deletion { whole } else { growth };
        self.sizes.record_bytes += if was_listed { growth } else { whole };
        if !was_listed {
            self.unjournaled.push(key.clone());
        }
        if old.as_ref().is_some_and(|old| old.transaction == self.transaction) {
            self.transaction_bytes += growth;
        } else {
            self.transaction_bytes += whole + old_bytes.unwrap_or(0);
            self.undo.push((key, old));
        }
    }

    /// Stores a value of any size as numbered chunks below `prefix`, in place of any that was there.
    pub fn put_blob(&mut self, prefix: &Key, bytes: &[u8]) -> Result<(), Fault> {
        self.delete_blob(prefix)?;
        for (index, chunk) in bytes.chunks(BLOB_CHUNK_BYTES).enumerate() {
            self.set(prefix.clone().number(index as u64), Some(chunk.into()));
        }
        Ok(())
    }

    pub fn delete_blob(&mut self, prefix: &Key) -> Result<(), Fault> {
        const MOST_CHUNKS: usize = 1024;
        self.keys(prefix, MOST_CHUNKS)?.into_iter().for_each(|key| self.delete(key));
        Ok(())
    }

    /// A blob that was never stored is empty.
    pub fn blob(&self, prefix: &Key, max_bytes: usize) -> Result<Vec<u8>, Fault> {
        let mut bytes = Vec::new();
        self.scan(prefix, prefix, Direction::Forward, |_, chunk| {
            bytes.extend_from_slice(chunk);
            if bytes.len() > max_bytes { Err(Fault::Malformed("length")) } else { Ok(true) }
        })?;
        Ok(bytes)
    }

    /// Ends the open transaction, and says whether it changed anything.
    pub fn keep(&mut self) -> bool {
        let changed = !self.undo.is_empty();
        self.end_transaction().for_each(drop);
        self.kept_sizes = self.sizes;
        changed
    }

    /// Returns what it replaced.
    fn end_transaction(&mut self) -> impl DoubleEndedIterator<Item = (Key, Option<Entry>)> + use<> {
        #[cfg(test)]
        self.effort.note_transaction(Footprint { keys: self.undo.len(), bytes: self.transaction_bytes });
        (self.transaction, self.transaction_bytes) = (self.transaction + 1, 0);
        std::mem::take(&mut self.undo).into_iter()
    }

    pub fn roll_back(&mut self) {
        self.sizes = self.kept_sizes;
        for (key, old) in self.end_transaction().rev() {
            self.gaps.fill(&key);
            if !old.as_ref().is_some_and(|old| old.listed) {
                self.unjournaled.pop();
            }
            match old {
                Some(entry) => self.recent.insert(key, entry),
                None => self.recent.remove(&key),
            };
        }
    }

    /// Applies a change that is in the journal already.
    pub(super) fn restore(&mut self, change: &Change) {
        self.set(change.key.into(), change.value.map(Into::into));
        self.take_unjournaled(|_| ());
    }

    /// Takes back frozen changes that the tree could not take in, unless there are newer ones.
    pub fn carry_over(&mut self, changes: &[Change]) {
        for change in changes {
            if !self.recent.contains_key(change.key) {
                self.set(change.key.into(), change.value.map(Into::into));
            }
        }
    }

    /// Hands over the latest value of each key changed since the last call.
    pub(super) fn take_unjournaled<T>(&mut self, encode: impl FnOnce(Vec<Change>) -> T) -> T {
        let keys = std::mem::take(&mut self.unjournaled);
        self.sizes.record_bytes = 0;
        self.keep();
        for key in &keys {
            self.recent.get_mut(key).into_iter().for_each(|entry| entry.listed = false);
        }
        let entries = keys.iter().filter_map(|key| self.recent.get_key_value(key));
        encode(entries.map(|(key, entry)| Change { key, value: entry.value.as_deref() }).collect())
    }

    /// Sets the recent changes aside for a checkpoint, after which the journal goes on at `next`.
    pub(super) fn freeze(&mut self, next: Tail, inherited: bool) {
        assert!(self.frozen.is_none(), "the last checkpoint has not ended");
        let Tail { second_file, sequence, chain, .. } = next;
        let base = Checkpoint { root: self.root, second_journal: second_file, sequence, chain };
        let (changes, added_bytes) = (std::mem::take(&mut self.recent), std::mem::take(&mut self.sizes.added_bytes));
        self.frozen = Some(Arc::new(Frozen { changes, added_bytes, inherited, base }));
        self.sizes.recent_bytes = 0;
        self.keep();
    }

    /// Switches to the tree that holds the frozen changes.
    pub(super) fn finish_checkpoint(&mut self, root: Option<PagePointer>) {
        (self.root, self.frozen, self.gaps) = (root, None, Gaps::default());
    }
}
