//! Dense matrices over GF(2^8) and Gaussian elimination.

use std::ops::{Index, IndexMut};

use super::{inv, mul, mul_add};

/// Rows are padded with zeros to a multiple of this, so that row operations use whole vectors.
const ROW_ALIGN: usize = 32;

/// A matrix, indexed by row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Matrix {
    rows: usize,
    columns: usize,
    stride: usize,
    entries: Vec<u8>,
}

impl Matrix {
    pub fn zero(rows: usize, columns: usize) -> Self {
        let stride = columns.next_multiple_of(ROW_ALIGN);
        Self { rows, columns, stride, entries: vec![0; rows * stride] }
    }

    pub fn from_fn(rows: usize, columns: usize, entry: impl Fn(usize, usize) -> u8) -> Self {
        let mut matrix = Self::zero(rows, columns);
        for row in 0..rows {
            for (column, slot) in matrix[row].iter_mut().enumerate() {
                *slot = entry(row, column);
            }
        }
        matrix
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    pub fn transposed(&self) -> Self {
        Self::from_fn(self.columns, self.rows, |row, column| self.entries[column * self.stride + row])
    }

    /// Adds `factor` times a row of `other`, which has as many columns, to row `to`.
    pub fn add_row(&mut self, to: usize, other: &Self, from: usize, factor: u8) {
        let source = &other.entries[from * other.stride..][..other.stride];
        mul_add(&mut self.entries[to * self.stride..][..self.stride], source, factor);
    }

    pub fn rank(mut self) -> usize {
        self.eliminate(false).len()
    }

    /// Brings the matrix to reduced row echelon form and returns the pivot column of each row that
    /// is not zero. Pivots lie as far left as they can.
    pub fn reduce(&mut self) -> Vec<usize> {
        let pivots = self.eliminate(true);
        for (row, &pivot) in pivots.iter().enumerate() {
            let scale = inv(self[row][pivot]);
            let unscaled = self[row].to_vec();
            mul_add(&mut self[row], &unscaled, scale ^ 1);
        }
        pivots
    }

    /// Clears the entries below each pivot, and those above it too if asked.
    fn eliminate(&mut self, above: bool) -> Vec<usize> {
        let stride = self.stride;
        let mut pivots = Vec::with_capacity(self.rows);
        for column in 0..self.columns {
            let rank = pivots.len();
            let Some(found) = (rank..self.rows).find(|&row| self[row][column] != 0) else {
                continue;
            };
            let (before, rest) = self.entries.split_at_mut(rank * stride);
            let (pivot, after) = rest.split_at_mut(stride);
            if found > rank {
                pivot.swap_with_slice(&mut after[(found - rank - 1) * stride..][..stride]);
            }
            let scale = inv(pivot[column]);
            let start = column - column % ROW_ALIGN;
            for rows in [after, if above { before } else { &mut [] }] {
                for row in rows.chunks_exact_mut(stride) {
                    let factor = mul(row[column], scale);
                    mul_add(&mut row[start..], &pivot[start..], factor);
                }
            }
            pivots.push(column);
        }
        pivots
    }
}

impl Index<usize> for Matrix {
    type Output = [u8];

    #[inline]
    fn index(&self, row: usize) -> &[u8] {
        &self.entries[row * self.stride..][..self.columns]
    }
}

impl IndexMut<usize> for Matrix {
    #[inline]
    fn index_mut(&mut self, row: usize) -> &mut [u8] {
        &mut self.entries[row * self.stride..][..self.columns]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reducing_beside_the_identity_inverts() {
        let size = 70;
        let cauchy = |row: usize, column: usize| inv(row as u8 ^ (size + column) as u8);
        let mut both = Matrix::from_fn(size, 2 * size, |row, column| match column < size {
            true => cauchy(row, column),
            false => u8::from(column == size + row),
        });
        assert_eq!(both.reduce(), (0..size).collect::<Vec<_>>());
        let product = Matrix::from_fn(size, size, |row, column| {
            (0..size).fold(0, |sum, i| sum ^ mul(both[row][size + i], cauchy(i, column)))
        });
        assert_eq!(product, Matrix::from_fn(size, size, |row, column| u8::from(row == column)));
    }

    #[test]
    fn dependent_rows_and_empty_columns_give_no_pivot() {
        let rows = [[0, 0, 0, 5], [0, 1, 2, 3], [0, 2, 4, 6]];
        let mut matrix = Matrix::from_fn(3, 4, |row, column| rows[row][column]);
        assert_eq!(matrix.transposed().rank(), 2);
        assert_eq!(matrix.reduce(), [1, 3]);
        assert_eq!([&matrix[0], &matrix[1], &matrix[2]], [[0, 1, 2, 0], [0, 0, 0, 1], [0; 4]]);
    }
}
