//! The outer code: linear checks across the information symbols of all strands.
//!
//! The last information symbols are the checks' own, each a sum of multiples of the data symbols
//! before them. Factors lie in an extension of GF(2^8) of degree m, which is 1 but for Gabidulin
//! codes. A block is then m planes, one for each coordinate, and everything here is written out
//! plane by plane over GF(2^8), so that no other part needs to know of the extension.

use super::inner::Recipes;
use super::layout::{Layout, Place};
use super::pattern::{members, set_of};
use crate::gf::{Extension, Matrix};

/// An outer code: each data symbol's factor in each check.
#[derive(Debug)]
pub(super) struct Checks {
    field: Extension,
    data_symbols: usize,
    /// A row for each plane of each information symbol: what it adds to each plane of each check.
    terms: Matrix,
}

impl Checks {
    /// Checks whose factors are all zero, until `set_factors` gives them.
    pub fn new(field: Extension, data_symbols: usize, count: usize) -> Self {
        let planes = field.degree();
        let mut terms = Matrix::zero((data_symbols + count) * planes, count * planes);
        for own in 0..count * planes {
            terms[data_symbols * planes + own][own] = 1;
        }
        Self { field, data_symbols, terms }
    }

    pub fn field(&self) -> &Extension {
        &self.field
    }

    pub fn planes(&self) -> usize {
        self.field.degree()
    }

    pub fn count(&self) -> usize {
        self.terms.columns() / self.planes()
    }

    pub fn data_symbols(&self) -> usize {
        self.data_symbols
    }

    /// A data symbol's factor in each check, one field element after another.
    pub fn factors(&self, data_symbol: usize) -> &[u8] {
        &self.terms[data_symbol * self.planes()]
    }

    pub fn set_factors(&mut self, data_symbol: usize, factors: &[u8]) {
        let planes = self.planes();
        let mut shifted = factors.to_vec();
        for plane in 0..planes {
            if plane > 0 {
                shifted.chunks_exact_mut(planes).for_each(|factor| self.field.times_y(factor));
            }
            self.terms[data_symbol * planes + plane].copy_from_slice(&shifted);
        }
    }

    /// The checks, restated over other symbols than the information symbols.
    ///
    /// Each of `free` is a place and the γ positions of its strand that are derived from the rest.
    /// The result has a row for each plane of each place: what it adds to the checks, both by
    /// itself and through the derived symbols.
    pub fn restate(&self, layout: &Layout, recipes: &mut Recipes, free: &[(Place, u32)]) -> Matrix {
        let planes = self.planes();
        let mut restated = Matrix::zero(free.len() * planes, self.terms.columns());
        for (index, &(place, derived)) in free.iter().enumerate() {
            let mut add = |position: usize, factor: u8| {
                if let Some(symbol) = layout.information_index(Place { position, ..place }) {
                    for plane in 0..planes {
                        let (to, from) = (index * planes + plane, symbol * planes + plane);
                        restated.add_row(to, &self.terms, from, factor);
                    }
                }
            };
            add(place.position, 1);
            let recipe = recipes.deriving(derived);
            for (row, position) in members(derived).enumerate() {
                add(position, recipe[row][place.position]);
            }
        }
        restated
    }

    /// Whether the whole stripe decodes without the columns `loss`.
    pub fn survives(&self, layout: &Layout, recipes: &mut Recipes, loss: u32) -> bool {
        let gamma = layout.shape.gamma();
        let mut unknown = Vec::new();
        for (strand, _) in layout.overloaded(loss) {
            let lost = layout.positions(strand, |symbol| loss >> symbol.column & 1 == 1);
            let derived = set_of(members(lost).take(gamma));
            let places = members(lost & !derived).map(|position| Place { strand, position });
            unknown.extend(places.map(|place| (place, derived)));
        }
        let system = self.restate(layout, recipes, &unknown);
        system.rows() == system.rank()
    }
}
