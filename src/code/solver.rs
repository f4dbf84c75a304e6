//! Solves the outer checks for the symbols that strands cannot supply.

use std::collections::HashMap;

use super::layout::Place;
use crate::gf::{self, Matrix};

/// The outer checks over the bases of all strands, solved for the earliest symbols possible.
pub(super) struct Solver {
    /// The bases, the unreadable symbols first.
    places: Vec<Place>,
    indices: HashMap<Place, usize>,
    unknowns: usize,
    planes: usize,
    /// In reduced row echelon form, with a column for each plane of each of `places`.
    equations: Matrix,
    /// For each column, the equation that is solved for it.
    solved_by: Vec<Option<usize>>,
}

impl Solver {
    /// `restated` has a row for each plane of each of `places`, whose first `unknowns` are unreadable.
    pub fn new(restated: &Matrix, places: Vec<Place>, unknowns: usize, planes: usize) -> Self {
        let mut equations = restated.transposed();
        let mut solved_by = vec![None; equations.columns()];
        for (equation, column) in equations.reduce().into_iter().enumerate() {
            solved_by[column] = Some(equation);
        }
        let indices = places.iter().copied().zip(0..).collect();
        Self { places, indices, unknowns, planes, equations, solved_by }
    }

    pub fn places(&self) -> &[Place] {
        &self.places
    }

    /// Whether the checks give this basis symbol, so that `express` never uses it.
    pub fn replaces(&self, place: Place) -> bool {
        self.solved_by[self.indices[&place] * self.planes].is_some()
    }

    /// Rewrites a sum of multiples of basis symbols without the unreadable ones, if that can be
    /// done. The result has a row for each plane, with a factor for each plane of each of `places`.
    pub fn express(&self, terms: &[(Place, u8)]) -> Option<Vec<Vec<u8>>> {
        let express_plane = |plane: usize| {
            let mut row = vec![0; self.equations.columns()];
            for (place, factor) in terms {
                let column = self.indices[place] * self.planes + plane;
                row[column] ^= factor;
                if let Some(equation) = self.solved_by[column] {
                    gf::mul_add(&mut row, &self.equations[equation], *factor);
                }
            }
            row[..self.unknowns * self.planes].iter().all(|&factor| factor == 0).then_some(row)
        };
        (0..self.planes).map(express_plane).collect()
    }
}
