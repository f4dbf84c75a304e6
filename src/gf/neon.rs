//! The AArch64 vector, which looks up each nibble's product in a table.

use std::arch::aarch64::*;

use super::kernel::Kernel;
use super::simd::{NIBBLE_PRODUCTS, Vector, simd_kernel, vector_methods};

pub(super) static NEON: Kernel = simd_kernel!("neon", Neon, wide: 4, is_aarch64_feature_detected: "neon");

#[derive(Clone, Copy)]
struct Neon(uint8x16_t);

impl Vector for Neon {
    const BYTES: usize = 16;
    type Operand = [uint8x16_t; 2];
    type Factor = [uint8x16_t; 2];

    vector_methods! {
        fn zero() -> Self { Self(vdupq_n_u8(0)) }
        fn load(from: *const u8) -> Self { Self(vld1q_u8(from)) }
        fn store(self, to: *mut u8) { vst1q_u8(to, self.0) }
        fn xor(self, other: Self) -> Self { Self(veorq_u8(self.0, other.0)) }
        fn operand(self) -> Self::Operand {
            [vandq_u8(self.0, vdupq_n_u8(0x0f)), vshrq_n_u8::<4>(self.0)]
        }
        fn factor(factor: u8) -> Self::Factor {
            let tables = NIBBLE_PRODUCTS[factor as usize].as_ptr();
            [vld1q_u8(tables), vld1q_u8(tables.add(16))]
        }
        fn times(operand: Self::Operand, factor: Self::Factor) -> Self {
            Self(veorq_u8(vqtbl1q_u8(factor[0], operand[0]), vqtbl1q_u8(factor[1], operand[1])))
        }
    }
}
