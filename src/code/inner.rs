//! The inner code: the [w + γ, w] MDS code that every strand is a word of.

use std::collections::HashMap;

use super::pattern::members;
use super::request::Shape;
use crate::gf::{Matrix, inv, mul};

/// The factor of information symbol `position` in parity symbol `parity`.
///
/// The factors form a Cauchy matrix, so any w symbols determine a strand. It is scaled to make the
/// first row and column all ones: the first parity is a plain XOR, and with w = 1 all are copies.
pub(super) fn factor(parity: usize, position: usize) -> u8 {
    let cauchy = |parity: usize, position: usize| inv(parity as u8 ^ (0x80 | position as u8));
    let scale = inv(mul(cauchy(parity, 0), cauchy(0, position)));
    mul(mul(cauchy(parity, position), cauchy(0, 0)), scale)
}

/// Ways to derive γ symbols of a strand from its other w, each worked out once.
pub(super) struct Recipes {
    w: usize,
    width: usize,
    by_derived: HashMap<u32, Matrix>,
}

impl Recipes {
    pub fn new(shape: &Shape) -> Self {
        Self { w: shape.w, width: shape.width(), by_derived: HashMap::new() }
    }

    /// Row i gives the i-th of the γ positions in `derived`, as a factor for each other position.
    pub fn deriving(&mut self, derived: u32) -> &Matrix {
        let (w, width) = (self.w, self.width);
        self.by_derived.entry(derived).or_insert_with(|| {
            let gamma = width - w;
            let check = |parity: usize, position: usize| match position.checked_sub(w) {
                None => factor(parity, position),
                Some(which) => u8::from(which == parity),
            };
            let order: Vec<usize> = members(derived).chain(0..width).collect();
            let mut checks = Matrix::from_fn(gamma, gamma + width, |row, at| check(row, order[at]));
            assert!(checks.reduce().into_iter().eq(0..gamma), "the inner code is MDS");
            Matrix::from_fn(gamma, width, |row, position| checks[row][gamma + position])
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::CodeRequest;
    use crate::code::pattern::subsets;

    #[test]
    fn any_w_symbols_determine_the_widest_strands() {
        for parity in 1..=4 {
            let request = CodeRequest { d: Some(24 - parity), parity: Some(parity), ..Default::default() };
            let mut recipes = Recipes::new(&request.shape(24, false).unwrap());
            for derived in subsets(24, parity) {
                let recipe = recipes.deriving(derived);
                assert!(members(!derived & 0xff_ffff).all(|position| recipe[0][position] != 0));
            }
        }
    }
}
