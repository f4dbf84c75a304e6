//! Arithmetic on whole buffers: the safe entry points, the scalar kernel and the choice of kernel.

use std::sync::LazyLock;

use super::PRODUCTS;

/// Names a kernel to use in place of the fastest one.
const KERNEL_VARIABLE: &str = "PLYFS_KERNEL";

/// Inputs taken in one pass. More would outrun the prefetcher and the first-level cache.
const INPUTS_PER_PASS: usize = 32;

/// One pass of a matrix product: `outputs[r] = Σ matrix[r * stride + i] * inputs[i]`.
pub(super) struct Product<'a, 'b> {
    pub matrix: &'a [u8],
    pub stride: usize,
    pub inputs: &'a [&'a [u8]],
    pub outputs: &'a mut [&'b mut [u8]],
    /// Add to the outputs instead of overwriting them.
    pub accumulate: bool,
}

/// Where a result is best left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Destination {
    Cache,
    /// Past the caches, which saves fetching the bytes that are about to be overwritten.
    Memory,
}

/// The loops for one instruction set.
///
/// To call one, `is_supported` must hold, all buffers must have one length of at least
/// `vector_bytes`, and a product's matrix must have an entry for each output and input.
pub(super) struct Kernel {
    pub name: &'static str,
    pub vector_bytes: usize,
    pub is_supported: fn() -> bool,
    pub product: unsafe fn(Product),
    pub xor: unsafe fn(&[&[u8]], &mut [u8], Destination),
    pub mul_add: unsafe fn(&mut [u8], &[u8], u8),
}

static SCALAR: Kernel = Kernel {
    name: "scalar",
    vector_bytes: 0,
    is_supported: || true,
    product: scalar_product,
    xor: scalar_xor,
    mul_add: scalar_mul_add,
};

fn scalar_product(job: Product) {
    for (row, output) in job.outputs.iter_mut().enumerate() {
        if !job.accumulate {
            output.fill(0);
        }
        for (input, &factor) in job.inputs.iter().zip(&job.matrix[row * job.stride..]) {
            scalar_mul_add(output, input, factor);
        }
    }
}

fn scalar_xor(inputs: &[&[u8]], output: &mut [u8], _: Destination) {
    output.fill(0);
    for input in inputs {
        for (sum, byte) in output.iter_mut().zip(*input) {
            *sum ^= byte;
        }
    }
}

fn scalar_mul_add(output: &mut [u8], input: &[u8], factor: u8) {
    let products = &PRODUCTS[usize::from(factor)];
    for (sum, &byte) in output.iter_mut().zip(input) {
        *sum ^= products[usize::from(byte)];
    }
}

/// The kernels that this processor can run, fastest first.
fn supported() -> Vec<&'static Kernel> {
    let all: &[&'static Kernel] = &[
        #[cfg(target_arch = "x86_64")]
        &super::x86::AVX512_GFNI,
        #[cfg(target_arch = "x86_64")]
        &super::x86::AVX2_GFNI,
        #[cfg(target_arch = "x86_64")]
        &super::x86::AVX2,
        #[cfg(target_arch = "x86_64")]
        &super::x86::SSSE3,
        #[cfg(target_arch = "aarch64")]
        &super::neon::NEON,
        &SCALAR,
    ];
    all.iter().copied().filter(|kernel| (kernel.is_supported)()).collect()
}

/// The chosen kernel, then narrower ones for buffers shorter than its vectors.
static IN_USE: LazyLock<Vec<&'static Kernel>> = LazyLock::new(|| {
    let mut kernels = supported();
    let asked = std::env::var(KERNEL_VARIABLE).unwrap_or_default();
    let first = kernels.iter().position(|kernel| kernel.name == asked);
    kernels.split_off(first.unwrap_or(0))
});

#[inline]
fn kernel_for(len: usize) -> &'static Kernel {
    for kernel in IN_USE.iter() {
        if kernel.vector_bytes <= len {
            return kernel;
        }
    }
    &SCALAR
}

/// The name of the arithmetic kernel in use, such as `avx2`: the fastest that the processor has,
/// unless the environment variable `PLYFS_KERNEL` names another that it has.
pub fn kernel_name() -> &'static str {
    IN_USE[0].name
}

/// Sets `outputs` to `matrix` (row by row, a row for each output) times `inputs`.
pub(crate) fn multiply(matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    let Some(len) = outputs.first().map(|output| output.len()) else {
        return;
    };
    assert_eq!(matrix.len(), inputs.len() * outputs.len());
    assert!(inputs.iter().all(|input| input.len() == len));
    assert!(outputs.iter().all(|output| output.len() == len));
    if inputs.is_empty() {
        outputs.iter_mut().for_each(|output| output.fill(0));
    }
    for (pass, batch) in inputs.chunks(INPUTS_PER_PASS).enumerate() {
        let job = Product {
            matrix: &matrix[pass * INPUTS_PER_PASS..],
            stride: inputs.len(),
            inputs: batch,
            outputs,
            accumulate: pass > 0,
        };
        // SAFETY: `kernel_for` gives a supported kernel that fits `len`; sizes are asserted above.
        unsafe { (kernel_for(len).product)(job) }
    }
}

/// Sets `output` to the sum of `inputs`.
pub(crate) fn xor(inputs: &[&[u8]], output: &mut [u8], destination: Destination) {
    assert!(inputs.iter().all(|input| input.len() == output.len()));
    // SAFETY: `kernel_for` gives a supported kernel that fits the length, which all buffers share.
    unsafe { (kernel_for(output.len()).xor)(inputs, output, destination) }
}

/// Adds `factor` times `input` to `output`.
#[inline]
pub(crate) fn mul_add(output: &mut [u8], input: &[u8], factor: u8) {
    assert_eq!(output.len(), input.len());
    if factor != 0 {
        // SAFETY: `kernel_for` gives a supported kernel that fits the length, which both share.
        unsafe { (kernel_for(output.len()).mul_add)(output, input, factor) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gf::mul;

    fn random_bytes(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        rng.fill(&mut bytes);
        bytes
    }

    /// Runs all three loops of `kernel` on the middles of seeded buffers. Returns the whole
    /// buffers, so that a write outside the middles shows.
    fn exercise(kernel: &Kernel, len: usize, seed: u64) -> Vec<Vec<u8>> {
        assert!((kernel.is_supported)() && kernel.vector_bytes <= len);
        let rng = &mut fastrand::Rng::with_seed(seed);
        let (rows, columns) = (rng.usize(1..=9), rng.usize(1..=9));
        let stride = columns + rng.usize(..3);
        let matrix = random_bytes(rng, rows * stride);
        let mut buffers: Vec<_> = (0..columns + rows + 3).map(|_| random_bytes(rng, len + 128)).collect();
        let mut middles: Vec<_> = buffers.iter_mut().map(|buffer| &mut buffer[rng.usize(..64)..][..len]).collect();
        let (inputs, outputs) = middles.split_at_mut(columns);
        let inputs: &[&[u8]] = &inputs.iter().map(|input| &**input).collect::<Vec<_>>();
        let (matrix, accumulate) = (&matrix, rng.bool());
        // SAFETY: support and length are asserted above, and the matrix has `rows` full rows.
        unsafe {
            (kernel.xor)(inputs, outputs[0], Destination::Cache);
            (kernel.xor)(inputs, outputs[1], Destination::Memory);
            (kernel.mul_add)(outputs[2], inputs[0], seed as u8);
            let outputs = &mut outputs[3..];
            (kernel.product)(Product { matrix, stride, inputs, outputs, accumulate });
        }
        buffers
    }

    #[test]
    fn every_kernel_matches_the_scalar_one_at_odd_lengths_and_alignments() {
        let kernels = supported();
        if cfg!(any(target_arch = "x86_64", target_arch = "aarch64")) {
            assert!(kernels.len() > 1, "no SIMD kernel was found");
        }
        for kernel in kernels {
            for len in (kernel.vector_bytes..600).chain([1022, 4088, 4097]) {
                let seed = len as u64;
                let same = exercise(kernel, len, seed) == exercise(&SCALAR, len, seed);
                assert!(same, "{} differs at length {len}", kernel.name);
            }
        }
    }

    #[test]
    fn multiply_follows_the_definition_for_any_number_of_inputs() {
        let rng = &mut fastrand::Rng::with_seed(1);
        for (columns, len) in [(0, 70), (1, 0), (3, 7), (32, 56), (33, 73), (100, 321)] {
            let matrix = random_bytes(rng, 2 * columns);
            let inputs: Vec<_> = (0..columns).map(|_| random_bytes(rng, len)).collect();
            let mut outputs = [random_bytes(rng, len), random_bytes(rng, len)];
            let views: Vec<_> = inputs.iter().map(Vec::as_slice).collect();
            multiply(&matrix, &views, &mut outputs.each_mut().map(Vec::as_mut_slice));
            for (row, output) in outputs.iter().enumerate() {
                let term = |i: usize, at: usize| mul(matrix[row * columns + i], inputs[i][at]);
                let sum = |at| (0..columns).fold(0, |sum, i| sum ^ term(i, at));
                assert_eq!(*output, (0..len).map(sum).collect::<Vec<_>>());
            }
        }
    }
}
