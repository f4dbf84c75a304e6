//! A stripe with its parity, in memory.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::data::StripeData;
use crate::code::{BLOCK_BYTES, Code, Symbol};
use crate::disk::Buffer;

/// All symbols together are encoded about this much at a time.
const SLICE_BYTES: usize = 10 << 20;

enum Origin {
    Data(u32),
    Check(usize),
}

/// Every block of every symbol of a stripe.
pub struct Encoded {
    data: Arc<StripeData>,
    symbol_blocks: u32,
    origins: BTreeMap<Symbol, Origin>,
    slice_blocks: u32,
    /// Each has the same blocks of all the checks, one check after another.
    slices: Vec<Buffer>,
}

impl Encoded {
    pub fn new(code: &Code, data: Arc<StripeData>, symbol_blocks: u32) -> Encoded {
        let plan = code.encoder();
        let (data_symbols, checks) = (plan.reads().len() as u32, plan.outputs().len());
        let slice_blocks = (SLICE_BYTES / BLOCK_BYTES / (code.columns() * code.alpha())).max(1) as u32;
        let encode = |first: u32| {
            let len = slice_blocks.min(symbol_blocks - first) * BLOCK_BYTES as u32;
            let start = |index: u32| (index * symbol_blocks + first) * BLOCK_BYTES as u32;
            let inputs: Vec<_> = (0..data_symbols).map(|index| data.bytes(start(index)..start(index) + len)).collect();
            let inputs: Vec<&[u8]> = inputs.iter().map(|input| &input[..]).collect();
            let mut slice = Buffer::new(checks * len as usize);
            plan.run(&inputs, &mut slice.chunks_mut(len as usize).collect::<Vec<_>>());
            slice
        };
        let slices = (0..symbol_blocks).step_by(slice_blocks as usize).map(encode).collect();
        let of_data = plan.reads().iter().copied().zip((0..).map(Origin::Data));
        let origins = of_data.chain(plan.outputs().iter().copied().zip((0..).map(Origin::Check))).collect();
        Encoded { data, symbol_blocks, origins, slice_blocks, slices }
    }

    /// The block that a frame of a shard holds.
    pub fn block(&self, column: usize, frame: u32) -> Cow<'_, [u8]> {
        let (row, block) = (frame / self.symbol_blocks, frame % self.symbol_blocks);
        match self.origins[&Symbol { column: column as u16, row: row as u16 }] {
            Origin::Data(index) => {
                let start = (index * self.symbol_blocks + block) * BLOCK_BYTES as u32;
                self.data.bytes(start..start + BLOCK_BYTES as u32)
            }
            Origin::Check(index) => {
                let within = block % self.slice_blocks;
                let blocks = self.slice_blocks.min(self.symbol_blocks - (block - within));
                let at = (index * blocks as usize + within as usize) * BLOCK_BYTES;
                Cow::Borrowed(&self.slices[(block / self.slice_blocks) as usize][at..][..BLOCK_BYTES])
            }
        }
    }
}
