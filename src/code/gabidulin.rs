//! The paper's outer code, in systematic form.
//!
//! The information symbols are the values of one linearized polynomial f, of q-degree below K, at
//! points that are independent over GF(q), the field of the inner code. Since f is linear over
//! GF(q), each strand's parities are values of f too, and any values at K independent points
//! determine f. So every loss that leaves rank K decodes, with nothing to search for.

use super::BLOCK_BYTES;
use super::checks::Checks;
use super::request::Shape;
use crate::gf::Extension;

/// Past this, planes are shorter than a vector and a byte costs thousands of multiplications.
pub(super) const MAX_DEGREE: usize = 73;

/// log2 of q. XOR and repetition are binary codes, and then a byte holds eight independent points.
fn subfield_bits(shape: &Shape) -> usize {
    if shape.gamma() == 1 || shape.w == 1 { 1 } else { 8 }
}

/// The least degree over GF(2^8) that has enough independent points and cuts a block evenly.
pub(super) fn degree(shape: &Shape, information_symbols: usize) -> Option<usize> {
    let least = (information_symbols * subfield_bits(shape)).div_ceil(8);
    (least..=MAX_DEGREE).find(|&degree| BLOCK_BYTES.is_multiple_of(degree))
}

/// The checks that give f at the last `count` points from f at the first `data_symbols`.
pub(super) fn checks(shape: &Shape, data_symbols: usize, count: usize) -> Option<Checks> {
    let points = data_symbols + count;
    let field = Extension::find(degree(shape, points)?);
    let newton = newton_basis(&field, subfield_bits(shape), data_symbols, points)?;
    let planes = field.degree();

    // The polynomial that is 1 at data point i and 0 at the others is the i-th of Newton's, less
    // those of the later data points, each weighted by what Newton's is there.
    let mut factors: Vec<Vec<u8>> = newton.iter().map(|values| values[values.len() - count..].concat()).collect();
    for later in (0..data_symbols).rev() {
        let finished = factors[later].chunks_exact(planes);
        let multipliers: Vec<_> = finished.map(|factor| field.multiplier(factor)).collect();
        for symbol in 0..later {
            for (sum, multiplier) in factors[symbol].chunks_exact_mut(planes).zip(&multipliers) {
                Extension::add_product(sum, multiplier, &newton[symbol][later - symbol]);
            }
        }
    }
    let mut checks = Checks::new(field, data_symbols, count);
    for (symbol, factors) in factors.iter().enumerate() {
        checks.set_factors(symbol, factors);
    }
    Some(checks)
}

/// Evaluation point `index`: a single bit of a single coordinate.
fn point(field: &Extension, subfield_bits: usize, index: usize) -> Vec<u8> {
    let bit = index * subfield_bits;
    field.monomial(bit / 8, 1 << (bit % 8))
}

/// For each i below `size`, the values from point i on of the linearized polynomial of q-degree i
/// that is 0 at the points before i and 1 at point i.
fn newton_basis(field: &Extension, subfield_bits: usize, size: usize, points: usize) -> Option<Vec<Vec<Vec<u8>>>> {
    let mut values: Vec<_> = (0..points).map(|index| point(field, subfield_bits, index)).collect();
    let mut basis = Vec::with_capacity(size);
    for _ in 0..size {
        let scale = field.multiplier(&field.inverse(&values[0])?);
        for value in &mut values {
            let unscaled = std::mem::replace(value, vec![0; field.degree()]);
            Extension::add_product(value, &scale, &unscaled);
        }
        // g^q − g vanishes wherever g is 0 or 1, so at one more point than g does.
        let step = |value: &Vec<u8>| {
            let power = field.frobenius(value, subfield_bits);
            power.iter().zip(value).map(|(a, b)| a ^ b).collect()
        };
        let next = values[1..].iter().map(step).collect();
        basis.push(std::mem::replace(&mut values, next));
    }
    Some(basis)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::CodeRequest;

    #[test]
    fn the_checks_extend_the_values_of_any_linearized_polynomial() {
        let mut rng = fastrand::Rng::with_seed(5);
        for (d, data_symbols, count, degree) in [(7, 29, 3, 4), (6, 10, 4, 14)] {
            let request = CodeRequest { d: Some(d), parity: Some(3), ..Default::default() };
            let shape = request.shape(8, false).unwrap();
            let checks = checks(&shape, data_symbols, count).unwrap();
            let (field, bits) = (checks.field(), subfield_bits(&shape));
            assert_eq!(field.degree(), degree);

            let mut element = || (0..degree).map(|_| rng.u8(..)).collect::<Vec<u8>>();
            let coefficients: Vec<_> = (0..data_symbols).map(|_| element()).collect();
            let value = |index: usize| {
                let (mut sum, mut power) = (vec![0; degree], point(field, bits, index));
                for coefficient in &coefficients {
                    Extension::add_product(&mut sum, &field.multiplier(coefficient), &power);
                    power = field.frobenius(&power, bits);
                }
                sum
            };
            for check in 0..count {
                let mut sum = vec![0; degree];
                for symbol in 0..data_symbols {
                    let factor = &checks.factors(symbol)[check * degree..][..degree];
                    Extension::add_product(&mut sum, &field.multiplier(factor), &value(symbol));
                }
                assert_eq!(sum, value(data_symbols + check));
            }
        }
    }
}
