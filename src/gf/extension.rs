//! Extension fields GF(256^m), as polynomials over GF(2^8) modulo an irreducible one.

use super::{Matrix, mul_add};

/// An extension of degree m. An element is its m coefficients, the constant one first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Extension {
    /// The element that y^m reduces to.
    reduction: Vec<u8>,
}

impl Extension {
    /// The polynomials modulo y^m + `reduction`: a field only if that is irreducible.
    pub fn new(reduction: Vec<u8>) -> Self {
        assert!(!reduction.is_empty());
        Self { reduction }
    }

    /// GF(2^8) itself.
    pub fn trivial() -> Self {
        Self::new(vec![0])
    }

    /// A field of the given degree. About one polynomial in `degree` is irreducible.
    pub fn find(degree: usize) -> Self {
        let mut rng = fastrand::Rng::with_seed(degree as u64);
        let mut candidate = Self::new(vec![0; degree]);
        while !candidate.is_field() {
            rng.fill(&mut candidate.reduction);
        }
        candidate
    }

    /// The modulus has a factor whose degree divides i exactly when it shares one with
    /// y^(256^i) − y, which then has no inverse.
    fn is_field(&self) -> bool {
        let mut power = self.monomial(0, 1);
        self.times_y(&mut power);
        (0..self.degree() / 2).all(|_| {
            power = self.frobenius(&power, 8);
            let mut difference = power.clone();
            difference[1] ^= 1;
            self.inverse(&difference).is_some()
        })
    }

    pub fn degree(&self) -> usize {
        self.reduction.len()
    }

    pub fn reduction(&self) -> &[u8] {
        &self.reduction
    }

    /// The element `coefficient` × y^`power`, for a power below the degree.
    pub fn monomial(&self, power: usize, coefficient: u8) -> Vec<u8> {
        let mut element = vec![0; self.degree()];
        element[power] = coefficient;
        element
    }

    pub fn times_y(&self, element: &mut [u8]) {
        element.rotate_right(1);
        let overflow = std::mem::take(&mut element[0]);
        mul_add(element, &self.reduction, overflow);
    }

    /// Multiplication by `element`: row i is `element` × y^i.
    pub fn multiplier(&self, element: &[u8]) -> Matrix {
        let mut multiplier = Matrix::zero(self.degree(), self.degree());
        let mut shifted = element.to_vec();
        for row in 0..self.degree() {
            multiplier[row].copy_from_slice(&shifted);
            self.times_y(&mut shifted);
        }
        multiplier
    }

    /// Adds to `sum` the product of `element` and what `multiplier` was made from.
    pub fn add_product(sum: &mut [u8], multiplier: &Matrix, element: &[u8]) {
        for (power, &coefficient) in element.iter().enumerate() {
            mul_add(sum, &multiplier[power], coefficient);
        }
    }

    pub fn mul(&self, a: &[u8], b: &[u8]) -> Vec<u8> {
        let mut product = vec![0; self.degree()];
        Self::add_product(&mut product, &self.multiplier(a), b);
        product
    }

    /// `element` to the power 2^`squarings`.
    pub fn frobenius(&self, element: &[u8], squarings: usize) -> Vec<u8> {
        (0..squarings).fold(element.to_vec(), |power, _| self.mul(&power, &power))
    }

    pub fn inverse(&self, element: &[u8]) -> Option<Vec<u8>> {
        let (degree, multiplier) = (self.degree(), self.multiplier(element));
        let mut system = Matrix::from_fn(degree, degree + 1, |row, column| match column < degree {
            true => multiplier[column][row],
            false => u8::from(row == 0),
        });
        let solved = system.reduce().into_iter().eq(0..degree);
        solved.then(|| (0..degree).map(|row| system[row][degree]).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn found_extensions_are_fields_of_the_right_size() {
        let mut rng = fastrand::Rng::with_seed(3);
        for degree in [1, 2, 4, 7, 8, 14, 28, 56, 73] {
            let field = Extension::find(degree);
            let element: Vec<u8> = (0..degree).map(|_| rng.u8(1..)).collect();
            let inverse = field.inverse(&element).unwrap();
            assert_eq!(field.mul(&element, &inverse), field.monomial(0, 1));
            assert_eq!(field.frobenius(&element, 8 * degree), element);
            assert_eq!(field.inverse(&vec![0; degree]), None);
        }
    }

    #[test]
    fn a_square_of_an_irreducible_polynomial_is_no_field() {
        let [constant, linear] = Extension::find(2).reduction[..] else { unreachable!() };
        let square = |byte| crate::gf::mul(byte, byte);
        assert!(!Extension::new(vec![square(constant), 0, square(linear), 0]).is_field());
    }
}
