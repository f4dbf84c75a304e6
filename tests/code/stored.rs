//! The stored form: that it means what `docs/format.md` says.

use plyfs::code::{BLOCK_BYTES, Code, CodeError, Symbol};

use crate::oracle::add_multiple;
use crate::stripe::Stripe;
use crate::{code, families};

/// Adds `factor` × `block` to `sum` in the extension field that `reduction` defines.
fn add_extension_multiple(sum: &mut [u8], factor: &[u8], block: &[u8], reduction: &[u8]) {
    let plane_bytes = BLOCK_BYTES / reduction.len();
    let mut block = block.to_vec();
    for &coefficient in factor {
        add_multiple(sum, coefficient, &block);
        let top = block.split_off(BLOCK_BYTES - plane_bytes);
        block.splice(..0, vec![0; plane_bytes]);
        for (plane, &coefficient) in block.chunks_mut(plane_bytes).zip(reduction) {
            add_multiple(plane, coefficient, &top);
        }
    }
}

/// Checks every equation of a stripe, knowing only the documented layout of `bytes`.
pub fn verify_as_documented(bytes: &[u8], stripe: &Stripe) {
    let [n, _, d, w, groups, m] = std::array::from_fn(|field| usize::from(bytes[3 + field]));
    let [alpha, data] = [9, 11].map(|at| usize::from(u16::from_le_bytes([bytes[at], bytes[at + 1]])));
    let gamma = n / groups - d;
    let (places, rest) = bytes[13..].split_at(3 * n * alpha);
    let (inner, rest) = rest.split_at(gamma * w);
    let (reduction, outer) = rest.split_at(m);
    let symbol = |place: &[u8]| Symbol { column: place[0].into(), row: u16::from_le_bytes([place[1], place[2]]) };
    let symbols: Vec<&[u8]> = places.chunks(3).map(|place| &stripe.symbols[&symbol(place)][..]).collect();

    let mut information = Vec::new();
    for strand in symbols.chunks(w + gamma) {
        for (factors, parity) in inner.chunks(w).zip(&strand[w..]) {
            let mut sum = vec![0; BLOCK_BYTES];
            factors.iter().zip(strand).for_each(|(&factor, block)| add_multiple(&mut sum, factor, block));
            assert!(sum == *parity);
        }
        information.extend(&strand[..w]);
    }
    let (data, checks): (&[&[u8]], _) = information.split_at(data);
    assert_eq!(outer.len(), data.len() * checks.len() * m);
    for (check, stored) in checks.iter().enumerate() {
        let mut sum = vec![0; BLOCK_BYTES];
        for (index, block) in data.iter().enumerate() {
            let factor = &outer[(index * checks.len() + check) * m..][..m];
            add_extension_multiple(&mut sum, factor, block, reduction);
        }
        assert!(sum == *stored);
    }
}

#[test]
fn stripes_obey_the_documented_equations() {
    for code in families() {
        verify_as_documented(&code.to_bytes(), &Stripe::random(&code, 1));
    }
}

#[test]
fn a_code_stored_in_version_1_keeps_its_meaning() {
    // (6, 4, 4, 4) Reed-Solomon, whose second parity pins the inner code.
    let mut bytes = vec![1, 0, 0, 6, 4, 4, 4, 1, 1, 1, 0, 4, 0];
    bytes.extend((0..6).flat_map(|column| [column, 0, 0]));
    bytes.extend([1, 1, 1, 1, 1, 89, 5, 230, 0]);
    let stored = Code::from_bytes(&bytes).unwrap();
    verify_as_documented(&bytes, &Stripe::random(&stored, 1));
    assert_eq!(code(6, "k=4 d=4 w=4").to_bytes(), bytes);
}

#[test]
fn bytes_of_the_wrong_length_or_version_are_refused() {
    let bytes = code(8, "outer=gabidulin").to_bytes();
    let refused = |bytes: &[u8]| matches!(Code::from_bytes(bytes), Err(CodeError::Malformed(_)));
    assert!((0..bytes.len()).all(|len| refused(&bytes[..len])));
    assert!(refused(&[&bytes[..], &[0]].concat()));
    assert!(refused(&[&[2], &bytes[1..]].concat()));
}
