//! Arithmetic in GF(2^8), on single bytes, on matrices and on whole buffers.
//!
//! The field is GF(2)[x] modulo x^8 + x^4 + x^3 + x^2 + 1. That choice is part of the on-disk
//! format.

mod extension;
mod kernel;
mod matrix;
#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod simd;
#[cfg(target_arch = "x86_64")]
mod x86;

pub(crate) use extension::Extension;
pub use kernel::kernel_name;
pub(crate) use kernel::{Destination, mul_add, multiply, xor};
pub(crate) use matrix::Matrix;

/// What x^8 reduces to.
const REDUCTION: u8 = 0x1d;

const fn shift_and_add_product(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        product ^= a * (b & 1);
        a = (a << 1) ^ (REDUCTION * (a >> 7));
        b >>= 1;
    }
    product
}

/// `POWERS[i]` is x^i, and x generates the field.
const POWERS: [u8; 255] = {
    let mut powers = [1; 255];
    let mut i = 1;
    while i < 255 {
        powers[i] = shift_and_add_product(powers[i - 1], 2);
        i += 1;
    }
    powers
};

static PRODUCTS: [[u8; 256]; 256] = {
    let mut products = [[0; 256]; 256];
    let mut pair = 0;
    while pair < 255 * 255 {
        let (i, j) = (pair / 255, pair % 255);
        products[POWERS[i] as usize][POWERS[j] as usize] = POWERS[(i + j) % 255];
        pair += 1;
    }
    products
};

static INVERSES: [u8; 256] = {
    let mut inverses = [0; 256];
    let mut i = 0;
    while i < 255 {
        inverses[POWERS[i] as usize] = POWERS[(255 - i) % 255];
        i += 1;
    }
    inverses
};

#[inline]
pub(crate) fn mul(a: u8, b: u8) -> u8 {
    PRODUCTS[usize::from(a)][usize::from(b)]
}

/// The inverse of a byte other than zero.
#[inline]
pub(crate) fn inv(a: u8) -> u8 {
    debug_assert_ne!(a, 0, "zero has no inverse");
    INVERSES[usize::from(a)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_agree_with_long_multiplication() {
        assert_eq!(mul(0x80, 2), 0x1d);
        for a in 0..=255 {
            for b in 0..=255 {
                assert_eq!(mul(a, b), shift_and_add_product(a, b));
            }
            assert!(a == 0 || mul(a, inv(a)) == 1);
        }
    }
}
