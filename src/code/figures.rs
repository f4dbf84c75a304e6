//! What a code gives and costs.

use serde::{Deserialize, Serialize};

use super::request::Shape;
use super::{Amount, Design, Outer};

/// A code's parameters and what follows from them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Figures {
    /// Columns in a stripe.
    pub n: usize,
    /// Any k columns give back the data.
    pub k: usize,
    /// Any d other columns of its group regenerate a lost one.
    pub d: usize,
    /// Information symbols in a strand.
    pub w: usize,
    /// Groups of columns; 1 without locality.
    pub groups: usize,
    /// Which patterns a stripe is made of.
    pub design: Design,
    /// Where the checks across strands come from.
    pub outer: Outer,
    /// α: symbols in a shard.
    pub alpha: Amount,
    /// β: symbols that a helper sends in a repair. In the compact design it is an average.
    pub beta: Amount,
    /// K: data symbols in a stripe.
    #[serde(rename = "K")]
    pub data_symbols: Amount,
    /// The fraction of a stripe that is data.
    pub usable: f64,
    /// Symbols read for each symbol of one lost column. Reed-Solomon reads k.
    pub repair_reads: f64,
}

impl Figures {
    pub(super) fn new(shape: &Shape, alpha: Amount, data_symbols: Amount) -> Self {
        let &Shape { n, k, d, w, groups, design, outer } = shape;
        let (beta, usable) = (alpha.times(w).over(d), data_symbols.to_f64() / alpha.times(n).to_f64());
        Self { n, k, d, w, groups, design, outer, alpha, beta, data_symbols, usable, repair_reads: w as f64 }
    }

    /// Columns that may be lost.
    pub fn parity(&self) -> usize {
        self.n.saturating_sub(self.k)
    }

    /// `(n, k, d, w) = (8, 6, 7, 4)`
    pub(crate) fn parameters(&self) -> String {
        format!("(n, k, d, w) = ({}, {}, {}, {})", self.n, self.k, self.d, self.w)
    }
}
