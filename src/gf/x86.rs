//! The x86-64 vectors. SSSE3 and AVX2 look up each nibble's product with a byte shuffle; GFNI
//! applies a factor as a matrix of bits.

use std::arch::x86_64::*;

use super::kernel::Kernel;
use super::shift_and_add_product;
use super::simd::{NIBBLE_PRODUCTS, Vector, simd_kernel, vector_methods};

pub(super) static SSSE3: Kernel = simd_kernel!("ssse3", Ssse3, wide: 2, is_x86_feature_detected: "ssse3");
pub(super) static AVX2: Kernel = simd_kernel!("avx2", Avx2, wide: 2, is_x86_feature_detected: "avx2");
// XOR waits for memory, so neither GFNI nor wider vectors speed it up.
pub(super) static AVX2_GFNI: Kernel =
    Kernel { xor: AVX2.xor, ..simd_kernel!("avx2-gfni", Avx2Gfni, wide: 2, is_x86_feature_detected: "avx2", "gfni") };
pub(super) static AVX512_GFNI: Kernel = Kernel {
    xor: AVX2.xor,
    ..simd_kernel!(
        "avx512-gfni", Avx512Gfni, wide: 4,
        is_x86_feature_detected: "avx2", "avx512f", "avx512bw", "gfni"
    )
};

/// Multiplication by each factor as GFNI wants it: byte 7 − i selects the input bits whose sum is
/// output bit i.
static BIT_MATRICES: [i64; 256] = {
    let mut matrices = [0; 256];
    let mut entry = 0;
    while entry < 256 * 64 {
        let (factor, input, output) = (entry / 64, entry / 8 % 8, entry % 8);
        let bit = shift_and_add_product(factor as u8, 1 << input) >> output & 1;
        matrices[factor] |= (bit as i64) << (8 * (7 - output) + input);
        entry += 1;
    }
    matrices
};

#[derive(Clone, Copy)]
struct Ssse3(__m128i);

impl Vector for Ssse3 {
    const BYTES: usize = 16;
    type Operand = [__m128i; 2];
    type Factor = [__m128i; 2];

    vector_methods! {
        fn zero() -> Self { Self(_mm_setzero_si128()) }
        fn load(from: *const u8) -> Self { Self(from.cast::<__m128i>().read_unaligned()) }
        fn store(self, to: *mut u8) { _mm_storeu_si128(to.cast(), self.0) }
        fn stream(self, to: *mut u8) { _mm_stream_si128(to.cast(), self.0) }
        fn fence() { _mm_sfence() }
        fn xor(self, other: Self) -> Self { Self(_mm_xor_si128(self.0, other.0)) }
        fn operand(self) -> Self::Operand {
            let nibble = _mm_set1_epi8(0x0f);
            [_mm_and_si128(self.0, nibble), _mm_and_si128(_mm_srli_epi64::<4>(self.0), nibble)]
        }
        fn factor(factor: u8) -> Self::Factor {
            std::mem::transmute::<[u8; 32], Self::Factor>(NIBBLE_PRODUCTS[factor as usize])
        }
        fn times(operand: Self::Operand, factor: Self::Factor) -> Self {
            let low = _mm_shuffle_epi8(factor[0], operand[0]);
            Self(_mm_xor_si128(low, _mm_shuffle_epi8(factor[1], operand[1])))
        }
    }
}

#[derive(Clone, Copy)]
struct Avx2(__m256i);

impl Vector for Avx2 {
    const BYTES: usize = 32;
    type Operand = [__m256i; 2];
    type Factor = [__m256i; 2];

    vector_methods! {
        fn zero() -> Self { Self(_mm256_setzero_si256()) }
        fn load(from: *const u8) -> Self { Self(_mm256_loadu_si256(from.cast())) }
        fn store(self, to: *mut u8) { _mm256_storeu_si256(to.cast(), self.0) }
        fn stream(self, to: *mut u8) { _mm256_stream_si256(to.cast(), self.0) }
        fn fence() { _mm_sfence() }
        fn xor(self, other: Self) -> Self { Self(_mm256_xor_si256(self.0, other.0)) }
        fn operand(self) -> Self::Operand {
            let (nibble, high) = (_mm256_set1_epi8(0x0f), _mm256_srli_epi64::<4>(self.0));
            [_mm256_and_si256(self.0, nibble), _mm256_and_si256(high, nibble)]
        }
        fn factor(factor: u8) -> Self::Factor {
            let [low, high] = Ssse3::factor(factor);
            [_mm256_broadcastsi128_si256(low), _mm256_broadcastsi128_si256(high)]
        }
        fn times(operand: Self::Operand, factor: Self::Factor) -> Self {
            let low = _mm256_shuffle_epi8(factor[0], operand[0]);
            Self(_mm256_xor_si256(low, _mm256_shuffle_epi8(factor[1], operand[1])))
        }
    }
}

#[derive(Clone, Copy)]
struct Avx2Gfni(Avx2);

impl Vector for Avx2Gfni {
    const BYTES: usize = 32;
    type Operand = __m256i;
    type Factor = __m256i;

    vector_methods! {
        fn zero() -> Self { Self(Avx2::zero()) }
        fn load(from: *const u8) -> Self { Self(Avx2::load(from)) }
        fn store(self, to: *mut u8) { self.0.store(to) }
        fn xor(self, other: Self) -> Self { Self(self.0.xor(other.0)) }
        fn operand(self) -> __m256i { self.0.0 }
        fn factor(factor: u8) -> __m256i { _mm256_set1_epi64x(BIT_MATRICES[factor as usize]) }
        fn times(operand: __m256i, factor: __m256i) -> Self {
            Self(Avx2(_mm256_gf2p8affine_epi64_epi8::<0>(operand, factor)))
        }
    }
}

#[derive(Clone, Copy)]
struct Avx512Gfni(__m512i);

impl Vector for Avx512Gfni {
    const BYTES: usize = 64;
    type Operand = __m512i;
    type Factor = __m512i;

    vector_methods! {
        fn zero() -> Self { Self(_mm512_setzero_si512()) }
        fn load(from: *const u8) -> Self { Self(_mm512_loadu_si512(from.cast())) }
        fn store(self, to: *mut u8) { _mm512_storeu_si512(to.cast(), self.0) }
        fn xor(self, other: Self) -> Self { Self(_mm512_xor_si512(self.0, other.0)) }
        fn operand(self) -> __m512i { self.0 }
        fn factor(factor: u8) -> __m512i { _mm512_set1_epi64(BIT_MATRICES[factor as usize]) }
        fn times(operand: __m512i, factor: __m512i) -> Self {
            Self(_mm512_gf2p8affine_epi64_epi8::<0>(operand, factor))
        }
    }
}
