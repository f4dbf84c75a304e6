//! Places in a stripe, and sets of them.

use std::fmt;

/// Symbols are whole blocks of this size: 4 KiB less a checksum.
pub const BLOCK_BYTES: usize = 4088;

/// One place in a stripe: a row of one column's shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Symbol {
    /// The shard, below [`Code::columns`](super::Code::columns).
    pub column: u16,
    /// The place within the shard, below [`Code::alpha`](super::Code::alpha).
    pub row: u16,
}

/// A set of one code's symbols. [`Code::symbol_set`](super::Code::symbol_set) makes an empty one.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct SymbolSet {
    columns: u16,
    rows: u16,
    words: smallvec::SmallVec<[u64; 4]>,
}

impl SymbolSet {
    pub(super) fn new(columns: usize, rows: usize) -> Self {
        let words = smallvec::smallvec![0; (columns * rows).div_ceil(64)];
        Self { columns: columns as u16, rows: rows as u16, words }
    }

    /// The word and the bit of a symbol, if the code has it.
    #[inline]
    fn locate(&self, symbol: Symbol) -> Option<(usize, u64)> {
        let index = usize::from(symbol.column) * usize::from(self.rows) + usize::from(symbol.row);
        (symbol.column < self.columns && symbol.row < self.rows).then_some((index / 64, 1 << (index % 64)))
    }

    /// Adds a symbol.
    ///
    /// # Panics
    /// If the code has no such symbol.
    pub fn insert(&mut self, symbol: Symbol) {
        let (word, bit) = self.locate(symbol).expect("the symbol lies outside the stripe");
        self.words[word] |= bit;
    }

    /// Adds every symbol of a column.
    ///
    /// # Panics
    /// If the code has no such column.
    pub fn insert_column(&mut self, column: usize) {
        let column = u16::try_from(column).unwrap_or(u16::MAX);
        self.extend((0..self.rows).map(|row| Symbol { column, row }));
    }

    /// Whether the symbol is in the set.
    #[inline]
    pub fn contains(&self, symbol: Symbol) -> bool {
        self.locate(symbol).is_some_and(|(word, bit)| self.words[word] & bit != 0)
    }

    /// Whether the set has no symbol.
    pub fn is_empty(&self) -> bool {
        self.words.iter().all(|&word| word == 0)
    }

    /// The symbols in the set, column by column.
    pub fn iter(&self) -> impl Iterator<Item = Symbol> + '_ {
        (0..self.columns)
            .flat_map(|column| (0..self.rows).map(move |row| Symbol { column, row }))
            .filter(|&symbol| self.contains(symbol))
    }
}

impl Extend<Symbol> for SymbolSet {
    fn extend<I: IntoIterator<Item = Symbol>>(&mut self, symbols: I) {
        symbols.into_iter().for_each(|symbol| self.insert(symbol));
    }
}

impl fmt::Debug for SymbolSet {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_set().entries(self.iter().map(|symbol| (symbol.column, symbol.row))).finish()
    }
}
