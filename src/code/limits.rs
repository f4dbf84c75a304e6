//! The limits on a code that stores files.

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
pub(super) const MAX_PROOF_WORK: f64 = 45e6;

/// Whether an outer code over an extension of this degree is small enough to store and to solve.
pub(super) fn outer_fits(data: usize, checks: usize, degree: usize) -> bool {
    checks * degree <= MAX_EXPANDED_CHECKS
        && data * checks * degree <= MAX_STORED_FACTORS
        && data * checks * degree * degree <= MAX_EXPANDED_FACTORS
}
