//! The vector loops, written once for every instruction set.
//!
//! Every `unsafe fn` here has the contract of [`Kernel`](super::kernel::Kernel). All are inlined
//! into the entry points that `simd_kernel!` makes, which enable the instructions.

// Indexed loops over fixed arrays stay in registers even in barely optimised builds.
#![allow(clippy::needless_range_loop)]

use std::ops::Range;

use super::kernel::{Destination, Product};
use super::shift_and_add_product;

const CACHE_LINE_BYTES: usize = 64;

/// For each factor, its products with the 16 low nibbles and then with the 16 high nibbles.
pub(super) static NIBBLE_PRODUCTS: [[u8; 32]; 256] = {
    let mut tables = [[0; 32]; 256];
    let mut entry = 0;
    while entry < 256 * 16 {
        let (factor, nibble) = (entry / 16, entry % 16);
        tables[factor][nibble] = shift_and_add_product(factor as u8, nibble as u8);
        tables[factor][16 + nibble] = shift_and_add_product(factor as u8, (nibble as u8) << 4);
        entry += 1;
    }
    tables
};

/// A vector of field elements.
///
/// Every method needs its instruction set; `load`, `store` and `stream` also need `BYTES` valid bytes.
pub(super) trait Vector: Copy {
    const BYTES: usize;
    /// A vector made ready to be multiplied by several factors.
    type Operand: Copy;
    /// A factor made ready to multiply several vectors.
    type Factor: Copy;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn operand(self) -> Self::Operand;
    unsafe fn factor(factor: u8) -> Self::Factor;
    unsafe fn times(operand: Self::Operand, factor: Self::Factor) -> Self;

    /// Stores past the caches, where that can be done. `to` must be aligned to `BYTES`, and `fence`
    /// must come before any other use of those bytes.
    #[inline(always)]
    unsafe fn stream(self, to: *mut u8) {
        // SAFETY: `store` asks for less than this does.
        unsafe { self.store(to) }
    }

    #[inline(always)]
    unsafe fn fence() {}
}

/// Computes `WIDE` vectors of `ROWS` outputs from offset `at`, reading each input once.
#[inline(always)]
unsafe fn product_tile<V: Vector, const ROWS: usize, const WIDE: usize>(
    job: &Product,
    rows: [*const u8; ROWS],
    outputs: [*mut u8; ROWS],
    at: usize,
) {
    // SAFETY: the caller keeps `at + WIDE * V::BYTES` within the buffers, and each of `rows`
    // points at a factor for every input.
    unsafe {
        let mut sums = [[V::zero(); WIDE]; ROWS];
        if job.accumulate {
            for row in 0..ROWS {
                for lane in 0..WIDE {
                    sums[row][lane] = V::load(outputs[row].add(at + lane * V::BYTES));
                }
            }
        }
        for (column, input) in job.inputs.iter().enumerate() {
            let from = input.as_ptr().add(at);
            let mut operands = [V::load(from).operand(); WIDE];
            for lane in 1..WIDE {
                operands[lane] = V::load(from.add(lane * V::BYTES)).operand();
            }
            for row in 0..ROWS {
                let factor = V::factor(*rows[row].add(column));
                for lane in 0..WIDE {
                    sums[row][lane] = sums[row][lane].xor(V::times(operands[lane], factor));
                }
            }
        }
        for row in 0..ROWS {
            for lane in 0..WIDE {
                sums[row][lane].store(outputs[row].add(at + lane * V::BYTES));
            }
        }
    }
}

/// Computes the outputs `first..first + ROWS`.
#[inline(always)]
unsafe fn product_rows<V: Vector, const ROWS: usize, const WIDE: usize>(job: &mut Product, first: usize) {
    let len = job.outputs[first].len();
    let rows = std::array::from_fn(|row| job.matrix[(first + row) * job.stride..].as_ptr());
    let outputs: [_; ROWS] = std::array::from_fn(|row| job.outputs[first + row].as_mut_ptr());
    let mut at = 0;
    // SAFETY: every tile ends at or before `len`, which is at least one vector.
    unsafe {
        while at + WIDE * V::BYTES <= len {
            product_tile::<V, ROWS, WIDE>(job, rows, outputs, at);
            at += WIDE * V::BYTES;
        }
        while at + V::BYTES <= len {
            product_tile::<V, ROWS, 1>(job, rows, outputs, at);
            at += V::BYTES;
        }
        if at < len {
            // The last vector overlaps the one before it. Accumulating would add to the shared
            // bytes twice, so the finished vector is put back afterwards.
            let mut finished = [V::zero(); ROWS];
            for row in 0..ROWS {
                finished[row] = V::load(outputs[row].add(at - V::BYTES));
            }
            product_tile::<V, ROWS, 1>(job, rows, outputs, len - V::BYTES);
            for row in 0..ROWS {
                finished[row].store(outputs[row].add(at - V::BYTES));
            }
        }
    }
}

#[inline(always)]
pub(super) unsafe fn product<V: Vector, const WIDE: usize>(mut job: Product) {
    for first in (0..job.outputs.len()).step_by(4) {
        // SAFETY: the caller's contract is passed on, for rows that exist.
        unsafe {
            match job.outputs.len() - first {
                1 => product_rows::<V, 1, WIDE>(&mut job, first),
                2 => product_rows::<V, 2, WIDE>(&mut job, first),
                3 => product_rows::<V, 3, WIDE>(&mut job, first),
                _ => product_rows::<V, 4, WIDE>(&mut job, first),
            }
        }
    }
}

/// The sums of `WIDE` vectors of the inputs, from offset `at`.
#[inline(always)]
unsafe fn xor_tile<V: Vector, const WIDE: usize>(inputs: &[&[u8]], at: usize) -> [V; WIDE] {
    // SAFETY: the caller keeps `at + WIDE * V::BYTES` within the buffers.
    unsafe {
        let mut sums = [V::zero(); WIDE];
        for input in inputs {
            for lane in 0..WIDE {
                sums[lane] = sums[lane].xor(V::load(input.as_ptr().add(at + lane * V::BYTES)));
            }
        }
        sums
    }
}

/// Sums the bytes `range` vector by vector. Near the end of the buffers the last vector moves back
/// over the one before it, which does no harm since each only overwrites.
#[inline(always)]
unsafe fn xor_edge<V: Vector>(inputs: &[&[u8]], output: &mut [u8], range: Range<usize>) {
    for at in range.step_by(V::BYTES) {
        let at = at.min(output.len() - V::BYTES);
        // SAFETY: the vector ends within the buffers, which hold at least one.
        unsafe { xor_tile::<V, 1>(inputs, at)[0].store(output.as_mut_ptr().add(at)) }
    }
}

#[inline(always)]
pub(super) unsafe fn xor<V: Vector>(inputs: &[&[u8]], output: &mut [u8], destination: Destination) {
    const WIDE: usize = 4;
    // Stores that straddle or only part fill a cache line are slow, so the middle is whole lines.
    let len = output.len();
    let start = len.min(output.as_ptr().addr().wrapping_neg() % CACHE_LINE_BYTES);
    let end = len - (len - start) % (WIDE * V::BYTES);
    // SAFETY: the caller's contract is passed on. The tiles fill `start..end`, which lies within
    // the buffers and starts on a cache line, so each vector is aligned. The fence comes before
    // anything else touches the streamed bytes.
    unsafe {
        xor_edge::<V>(inputs, output, 0..start);
        xor_edge::<V>(inputs, output, end..len);
        let mut at = start;
        while at < end {
            let sums = xor_tile::<V, WIDE>(inputs, at);
            for lane in 0..WIDE {
                let to = output.as_mut_ptr().add(at + lane * V::BYTES);
                match destination {
                    Destination::Cache => sums[lane].store(to),
                    Destination::Memory => sums[lane].stream(to),
                }
            }
            at += WIDE * V::BYTES;
        }
        if matches!(destination, Destination::Memory) {
            V::fence();
        }
    }
}

#[inline(always)]
pub(super) unsafe fn mul_add<V: Vector>(output: &mut [u8], input: &[u8], factor: u8) {
    let last = output.len() - V::BYTES;
    let (output, input) = (output.as_mut_ptr(), input.as_ptr());
    // SAFETY: no vector starts after `last`, where the final whole one starts.
    unsafe {
        let factor = V::factor(factor);
        // The last vector may overlap the one before it, so it is read before anything is written.
        let end = V::load(output.add(last)).xor(V::times(V::load(input.add(last)).operand(), factor));
        let mut at = 0;
        while at < last {
            let term = V::times(V::load(input.add(at)).operand(), factor);
            V::load(output.add(at)).xor(term).store(output.add(at));
            at += V::BYTES;
        }
        end.store(output.add(last));
    }
}

/// Makes the `Kernel` for a vector type. `wide` is how many vectors of each output a product keeps
/// in registers.
macro_rules! simd_kernel {
    ($name:literal, $vector:ty, wide: $wide:literal, $detected:ident: $($feature:tt),+) => {{
        use $crate::gf::kernel::{Destination, Kernel, Product};
        use $crate::gf::simd::{self, Vector};

        $(#[target_feature(enable = $feature)])+
        unsafe fn product(job: Product) {
            // SAFETY: the caller keeps the contract of `Kernel`.
            unsafe { simd::product::<$vector, $wide>(job) }
        }

        $(#[target_feature(enable = $feature)])+
        unsafe fn xor(inputs: &[&[u8]], output: &mut [u8], destination: Destination) {
            // SAFETY: the caller keeps the contract of `Kernel`.
            unsafe { simd::xor::<$vector>(inputs, output, destination) }
        }

        $(#[target_feature(enable = $feature)])+
        unsafe fn mul_add(output: &mut [u8], input: &[u8], factor: u8) {
            // SAFETY: the caller keeps the contract of `Kernel`.
            unsafe { simd::mul_add::<$vector>(output, input, factor) }
        }

        Kernel {
            name: $name,
            vector_bytes: <$vector as Vector>::BYTES,
            is_supported: || $(std::arch::$detected!($feature))&&+,
            product,
            xor,
            mul_add,
        }
    }};
}
pub(super) use simd_kernel;

/// Writes the methods of [`Vector`] from one expression each.
macro_rules! vector_methods {
    ($(fn $method:ident($($parameters:tt)*) $(-> $result:ty)? $body:block)+) => {$(
        #[inline(always)]
        #[allow(unused_unsafe)]
        unsafe fn $method($($parameters)*) $(-> $result)? {
            // SAFETY: the contract of `Vector` gives the instructions and the bytes pointed at.
            unsafe { $body }
        }
    )+};
}
pub(super) use vector_methods;
