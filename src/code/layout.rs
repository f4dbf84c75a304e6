//! Where each strand's symbols lie in a stripe.

use super::pattern::members;
use super::request::Shape;
use super::{Design, Symbol, SymbolSet};

/// A symbol's place in the code: `position` counts along the strand, information symbols first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Place {
    pub strand: usize,
    pub position: usize,
}

/// Strands that cover a stripe exactly once, each on different columns of one group.
#[derive(Debug)]
pub(super) struct Layout {
    pub shape: Shape,
    pub alpha: usize,
    /// Strand after strand.
    symbols: Vec<Symbol>,
    /// For each symbol, column after column, its index in `symbols`.
    indices: Vec<u32>,
    /// The set of columns under each strand.
    footprints: Vec<u32>,
}

impl Layout {
    /// Threads each pattern through its cyclic shifts: symbol i of a strand goes in the layer's
    /// row i. Groups take turns, so that neighbouring data is spread over them.
    pub fn thread(shape: Shape, layers: &[u32]) -> Self {
        let (local, width) = (shape.group_columns(), shape.width());
        // All shifts of a pattern that fills its group are alike, so one strand in one row will do.
        let plain = shape.design == Design::Compact && width == local;
        let (shifts, rows) = if plain { (1, 1) } else { (local, width) };
        let mut symbols = Vec::new();
        for (layer, &pattern) in layers.iter().enumerate() {
            for shift in 0..shifts {
                for group in 0..shape.groups {
                    symbols.extend(members(pattern).enumerate().map(|(position, column)| Symbol {
                        column: (group * local + (column + shift) % local) as u16,
                        row: (layer * rows + position % rows) as u16,
                    }));
                }
            }
        }
        Self::new(shape, layers.len() * rows, symbols).expect("layers tile the stripe")
    }

    /// Takes the strands' symbols, unless they break the rule above.
    pub fn new(shape: Shape, alpha: usize, symbols: Vec<Symbol>) -> Option<Self> {
        let (local, width) = (shape.group_columns(), shape.width());
        if symbols.len() != shape.n * alpha || !symbols.len().is_multiple_of(width) {
            return None;
        }
        let mut indices = vec![u32::MAX; symbols.len()];
        let mut footprints = vec![0; symbols.len() / width];
        for (index, symbol) in symbols.iter().enumerate() {
            let (column, row) = (usize::from(symbol.column), usize::from(symbol.row));
            let group = usize::from(symbols[index - index % width].column) / local;
            if column >= shape.n || row >= alpha || column / local != group {
                return None;
            }
            let (slot, footprint) = (&mut indices[column * alpha + row], &mut footprints[index / width]);
            if *slot != u32::MAX || *footprint >> column & 1 == 1 {
                return None;
            }
            *slot = index as u32;
            *footprint |= 1 << column;
        }
        Some(Self { shape, alpha, symbols, indices, footprints })
    }

    pub fn symbols(&self) -> &[Symbol] {
        &self.symbols
    }

    pub fn strands(&self) -> usize {
        self.footprints.len()
    }

    pub fn strand(&self, strand: usize) -> &[Symbol] {
        let width = self.shape.width();
        &self.symbols[strand * width..][..width]
    }

    pub fn footprint(&self, strand: usize) -> u32 {
        self.footprints[strand]
    }

    /// The information symbols of all strands: data symbols and outer checks.
    pub fn information_symbols(&self) -> usize {
        self.strands() * self.shape.w
    }

    /// The index of a place among the information symbols, unless it holds a strand's parity.
    pub fn information_index(&self, place: Place) -> Option<usize> {
        (place.position < self.shape.w).then_some(place.strand * self.shape.w + place.position)
    }

    pub fn information_place(&self, index: usize) -> Place {
        Place { strand: index / self.shape.w, position: index % self.shape.w }
    }

    pub fn symbol(&self, place: Place) -> Symbol {
        self.strand(place.strand)[place.position]
    }

    pub fn place(&self, symbol: Symbol) -> Option<Place> {
        let (column, row) = (usize::from(symbol.column), usize::from(symbol.row));
        (column < self.shape.n && row < self.alpha).then(|| {
            let (index, width) = (self.indices[column * self.alpha + row] as usize, self.shape.width());
            Place { strand: index / width, position: index % width }
        })
    }

    /// The set of a strand's positions whose symbols pass `test`.
    pub fn positions(&self, strand: usize, test: impl Fn(Symbol) -> bool) -> u32 {
        self.strand(strand).iter().rev().fold(0, |set, &symbol| set << 1 | u32::from(test(symbol)))
    }

    /// The strands that lose more than γ symbols with the columns `loss`, and how many each loses.
    pub fn overloaded(&self, loss: u32) -> impl Iterator<Item = (usize, usize)> {
        let gamma = self.shape.gamma();
        let hits = self.footprints.iter().map(move |columns| (columns & loss).count_ones() as usize);
        hits.enumerate().filter(move |&(_, hits)| hits > gamma)
    }

    /// The rank that the columns `loss` take from the strands, and that outer checks must supply.
    pub fn shortfall(&self, loss: u32) -> usize {
        let gamma = self.shape.gamma();
        self.overloaded(loss).map(|(_, hits)| hits - gamma).sum()
    }

    pub fn symbol_set(&self) -> SymbolSet {
        SymbolSet::new(self.shape.n, self.alpha)
    }
}
