//! Linear algebra that shares nothing with the product, on the generator matrix that its encoder
//! really applies.

use std::collections::HashMap;
use std::sync::LazyLock;

use plyfs::code::{BLOCK_BYTES, Code, Symbol};

use crate::stripe::Stripe;

/// `PRODUCTS[a][b]` is a × b in GF(2^8).
pub static PRODUCTS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let product = |a: u16, b: u16| {
        let long = (0..8).fold(0, |sum, bit| sum ^ ((a << bit) * (b >> bit & 1)));
        (0..8).rev().fold(long, |rest, bit| rest ^ ((0x11d << bit) * (rest >> (bit + 8) & 1))) as u8
    };
    (0..256).map(|a| (0..256).map(|b| product(a, b)).collect()).collect()
});

pub fn add_multiple(sum: &mut [u8], factor: u8, vector: &[u8]) {
    if factor != 0 {
        let products = &PRODUCTS[usize::from(factor)];
        sum.iter_mut().zip(vector).for_each(|(sum, &byte)| *sum ^= products[usize::from(byte)]);
    }
}

/// Each plane of each symbol, as a sum of multiples of the data's planes.
pub struct Generator {
    planes: usize,
    vectors: HashMap<Symbol, Vec<Vec<u8>>>,
}

impl Generator {
    /// Encodes every unit vector at once, each at its own offset within the planes.
    pub fn of(code: &Code) -> Self {
        let planes = usize::from(code.to_bytes()[8]);
        let (plane_bytes, dimension) = (BLOCK_BYTES / planes, code.data_symbols() * planes);
        let offset =
            |plane: usize, unit: usize| unit / plane_bytes * BLOCK_BYTES + plane * plane_bytes + unit % plane_bytes;
        let stripe = Stripe::encode(code, |index| {
            let mut bytes = vec![0; dimension.div_ceil(plane_bytes) * BLOCK_BYTES];
            (0..planes).for_each(|plane| bytes[offset(plane, index * planes + plane)] = 1);
            bytes
        });
        let vectors_of = |bytes: &[u8]| {
            let vector = |plane| (0..dimension).map(|unit| bytes[offset(plane, unit)]).collect();
            (0..planes).map(vector).collect()
        };
        let vectors = stripe.symbols.iter().map(|(&symbol, bytes)| (symbol, vectors_of(bytes)));
        Self { planes, vectors: vectors.collect() }
    }

    pub fn span(&self, symbols: impl IntoIterator<Item = Symbol>) -> Span<'_> {
        let mut span = Span { generator: self, basis: Vec::new() };
        for vector in symbols.into_iter().flat_map(|symbol| &self.vectors[&symbol]) {
            let rest = span.remainder(vector);
            if let Some(pivot) = rest.iter().position(|&byte| byte != 0) {
                let inverse = PRODUCTS[usize::from(rest[pivot])].iter().position(|&product| product == 1);
                let mut scaled = vec![0; rest.len()];
                add_multiple(&mut scaled, inverse.unwrap() as u8, &rest);
                span.basis.push((pivot, scaled));
            }
        }
        span
    }
}

/// All that some symbols determine.
pub struct Span<'a> {
    generator: &'a Generator,
    basis: Vec<(usize, Vec<u8>)>,
}

impl Span<'_> {
    fn remainder(&self, vector: &[u8]) -> Vec<u8> {
        let mut rest = vector.to_vec();
        for (pivot, known) in &self.basis {
            let factor = rest[*pivot];
            add_multiple(&mut rest, factor, known);
        }
        rest
    }

    /// In symbols.
    pub fn rank(&self) -> usize {
        self.basis.len() / self.generator.planes
    }

    pub fn determines(&self, symbol: Symbol) -> bool {
        let mut vectors = self.generator.vectors[&symbol].iter();
        vectors.all(|vector| self.remainder(vector).iter().all(|&byte| byte == 0))
    }
}
