//! What the metadata says about stripes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::code::{BLOCK_BYTES, Code, Symbol};
use crate::disk::label::MAX_DISKS;
use crate::disk::{DiskId, Fault, SECTOR_BYTES, trailing};

/// A symbol of just under 8 MiB, which takes a hard disk five times as long to read as to find.
pub const MAX_SYMBOL_BLOCKS: u32 = 2048;
pub const MAX_STRIPE_BYTES: u32 = 256 << 20;
/// What a stripe may hold before compression.
pub const MAX_PLAIN_BYTES: u32 = 1 << 31;

/// Counts up, and is never reused once committed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StripeId(pub u64);

/// The number under which a code is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CodeId(pub u32);

/// Some of one stripe's bytes, counted as they were before any compression.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub stripe: StripeId,
    pub offset: u32,
    pub len: u32,
}

/// Who refers to a span. The numbers mean something only to the layer above.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Owner {
    pub object: u64,
    pub position: u64,
}

/// A set of a stripe's columns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Columns(u32);

/// A stripe as it is stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StripeRecord {
    pub code: CodeId,
    /// Bytes that something refers to, each counted once and as it is stored.
    pub live_bytes: u32,
    /// `None` while the stripe's data is in the journal.
    pub layout: Option<Layout>,
    #[serde(deserialize_with = "trailing")]
    pub compressed: Option<Compressed>,
}

/// The sizes before compression of a stripe that has a table of runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Compressed {
    pub plain_bytes: u32,
    pub live_plain_bytes: u32,
    /// Of its dead bytes, those that a move is sure to win. The rest of a run may not have shrunk as its dead part did.
    pub freed_bytes: u32,
}

/// A sealed stripe's size, and where its shards are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub data_bytes: u32,
    pub symbol_blocks: u32,
    /// Random. It is in the shards' names and checksums, so no other attempt's shard passes for one.
    pub salt: u32,
    /// The disk of each column.
    pub disks: Vec<DiskId>,
    /// Columns whose write failed or was skipped. Any file of that name is not to be trusted.
    pub unwritten: Columns,
    /// Sealed so early that it is worth merging with others.
    pub small: bool,
    /// Other disks, each of which keeps room for one of its shards.
    #[serde(deserialize_with = "trailing")]
    pub spares: Vec<DiskId>,
}

/// A sealed stripe, checked against its code.
#[derive(Clone, Debug)]
pub struct Stripe {
    pub id: StripeId,
    pub code_id: CodeId,
    pub code: Arc<Code>,
    pub live_bytes: u32,
    pub layout: Layout,
    pub compressed: Option<Compressed>,
}

/// Sums over all stripe records, stored with each commit.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// The widest for new stripes.
    pub code: CodeId,
    pub next_stripe: StripeId,
    pub live_bytes: u64,
    /// In sealed stripes, and no longer referred to.
    pub dead_bytes: u64,
    /// The size of each disk's shards. Zeros are left out here and below.
    pub disk_bytes: BTreeMap<DiskId, u64>,
    /// Live bytes in each code.
    pub code_bytes: BTreeMap<CodeId, u64>,
    /// The room that each disk keeps as a spare. It has a key of its own, since a value could not hold it too.
    #[serde(skip)]
    pub spare_bytes: BTreeMap<DiskId, u64>,
    /// What the live bytes would take more without compression.
    #[serde(deserialize_with = "trailing")]
    pub saved_bytes: u64,
    /// Of the dead bytes, those that a move may not win.
    #[serde(deserialize_with = "trailing")]
    pub unsure_bytes: u64,
}

/// What transactions change directly, and most of them need to know.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    /// Room set aside for bytes that are yet to be written.
    pub held_bytes: u64,
    /// Live bytes whose references are all [retained](super::Txn::retain).
    #[serde(deserialize_with = "trailing")]
    pub retained_bytes: u64,
    /// It means something only to the layer above.
    #[serde(deserialize_with = "trailing")]
    pub horizon: u64,
    /// The stripes that are listed as having deferred changes to their sharing.
    #[serde(deserialize_with = "trailing")]
    pub unsettled_stripes: u64,
}

impl StripeId {
    /// Beyond every stripe.
    pub const END: StripeId = StripeId(1 << 60);
}

impl Span {
    pub fn checked(self) -> Result<Span, Fault> {
        let end = self.offset.checked_add(self.len);
        let sound = self.len > 0 && end.is_some_and(|end| end <= MAX_PLAIN_BYTES);
        if sound { Ok(self) } else { Err(Fault::Malformed("extent")) }
    }

    pub fn end(&self) -> u32 {
        self.offset + self.len
    }

    pub fn range(&self) -> Range<u32> {
        self.offset..self.end()
    }

    /// The `len` bytes that start `skip` bytes in.
    pub fn part(&self, skip: u32, len: u32) -> Span {
        Span { stripe: self.stripe, offset: self.offset + skip, len }
    }
}

impl Columns {
    pub fn contains(self, column: usize) -> bool {
        self.0 >> column & 1 == 1
    }

    pub fn set(&mut self, column: usize, is_in: bool) {
        self.0 = self.0 & !(1 << column) | u32::from(is_in) << column;
    }

    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..32).filter(move |&column| self.contains(column))
    }
}

impl Layout {
    pub fn fits(&self, code: &Code) -> bool {
        let room = || code.data_symbols() as u64 * u64::from(self.symbol_blocks) * BLOCK_BYTES as u64;
        let first_symbol_beyond = (code.data_symbols() * BLOCK_BYTES) as u64;
        self.disks.len() == code.columns()
            && self.spares.len() < MAX_DISKS
            && self.unwritten.0 >> code.columns() == 0
            && (1..=MAX_SYMBOL_BLOCKS).contains(&self.symbol_blocks)
            && (1..=MAX_STRIPE_BYTES).contains(&self.data_bytes)
            && room().checked_sub(self.data_bytes.into()).is_some_and(|pad| pad < first_symbol_beyond)
    }

    /// Notes that a column is whole on that disk, which is then a spare no more.
    pub fn put(&mut self, column: usize, disk: DiskId) {
        self.disks[column] = disk;
        self.unwritten.set(column, false);
        self.spares.retain(|&spare| spare != disk);
    }

    pub fn shard_bytes(&self, code: &Code) -> u64 {
        (code.alpha() * SECTOR_BYTES) as u64 * u64::from(self.symbol_blocks)
    }
}

impl Stripe {
    pub fn symbol_bytes(&self) -> u32 {
        self.layout.symbol_blocks * BLOCK_BYTES as u32
    }

    pub fn shard_bytes(&self) -> u64 {
        self.layout.shard_bytes(&self.code)
    }

    /// Each column with its disk.
    pub fn columns(&self) -> impl Iterator<Item = (usize, DiskId)> {
        self.layout.disks.iter().copied().enumerate()
    }

    pub fn symbols_of(&self, column: usize) -> impl Iterator<Item = Symbol> + use<> {
        (0..self.code.alpha() as u16).map(move |row| Symbol { column: column as u16, row })
    }

    /// The end of the last symbol that ends within a range of the data, or else the range's own.
    pub fn symbol_boundary(&self, range: Range<u32>) -> u32 {
        Some(range.end - range.end % self.symbol_bytes()).filter(|&end| end > range.start).unwrap_or(range.end)
    }

    /// Cuts a symbol's blocks into equal ranges, each of which fits in memory for this many symbols.
    pub fn slices(&self, symbols: usize, memory_bytes: usize) -> impl Iterator<Item = Range<u32>> + use<> {
        let blocks = self.layout.symbol_blocks;
        let most = (memory_bytes / SECTOR_BYTES / symbols.max(1)).clamp(1, blocks as usize) as u32;
        let step = blocks.div_ceil(blocks.div_ceil(most));
        (0..blocks).step_by(step as usize).map(move |first| first..blocks.min(first + step))
    }

    /// How many more columns it could lose, with these gone.
    pub fn margin(&self, lacking: Columns) -> i32 {
        self.code.parity() as i32 - lacking.count() as i32
    }
}
