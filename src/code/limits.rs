//! The limits on a code that stores files.

use super::request::Shape;
use super::{Amount, Outer, gabidulin};

pub(super) const MIN_COLUMNS: usize = 3;
pub(super) const MAX_COLUMNS: usize = 24;
pub(super) const MAX_PARITY: usize = 4;
/// Figures go as far as strands over GF(2^8) could.
pub(super) const MAX_PLANNED_COLUMNS: usize = 255;
pub(super) const MAX_ALPHA: usize = 1024;
/// Even the smallest stripe takes a block for each data symbol.
pub(super) const MAX_DATA_SYMBOLS: usize = 4096;
/// Keeps the stored form, with its strands, under 1 MiB.
const MAX_STORED_FACTORS: usize = 768 << 10;
/// Bounds the memory that the checks take once written out over GF(2^8), and the time to solve them.
const MAX_EXPANDED_FACTORS: usize = 8 << 20;
const MAX_EXPANDED_CHECKS: usize = 1024;
/// Sets of lost columns times the square of the checks: about twice the row operations in a proof.
const MAX_PROOF_WORK: f64 = 45e6;

/// The limit, if any, that a code of these sizes passes. `checks` counts outer checks.
pub(super) fn exceeded(shape: &Shape, alpha: Amount, data: Amount, checks: f64) -> Option<String> {
    if shape.n > MAX_COLUMNS {
        return Some(format!("it has {} columns where the limit is {MAX_COLUMNS}", shape.n));
    }
    if shape.parity() > MAX_PARITY {
        return Some(format!("its parity is {} where the limit is {MAX_PARITY}", shape.parity()));
    }
    if alpha.to_f64() > MAX_ALPHA as f64 {
        return Some(format!("the limit is {MAX_ALPHA}"));
    }
    if data.to_f64() > MAX_DATA_SYMBOLS as f64 {
        return Some(format!("it has {data} data symbols where the limit is {MAX_DATA_SYMBOLS}"));
    }
    let (data, checks) = (data.to_f64() as usize, checks as usize);
    let losses = Amount::binomial(shape.n, shape.parity()).to_f64();
    let fits = match shape.outer {
        _ if checks == 0 => true,
        Outer::Matrix => outer_fits(data, checks, 1) && losses * (checks * checks) as f64 <= MAX_PROOF_WORK,
        Outer::Gabidulin => {
            gabidulin::degree(shape, data + checks).is_some_and(|degree| outer_fits(data, checks, degree))
        }
    };
    (!fits).then(|| format!("its {} outer code of {checks} checks on {data} symbols is too big", shape.outer))
}

/// Whether an outer code over an extension of this degree is small enough to store and to solve.
pub(super) fn outer_fits(data: usize, checks: usize, degree: usize) -> bool {
    checks * degree <= MAX_EXPANDED_CHECKS
        && data * checks * degree <= MAX_STORED_FACTORS
        && data * checks * degree * degree <= MAX_EXPANDED_FACTORS
}
