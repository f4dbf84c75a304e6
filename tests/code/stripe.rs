//! An encoded stripe in memory.

use std::collections::HashMap;
use std::sync::Arc;

use plyfs::code::{BLOCK_BYTES, Code, Plan, Symbol, SymbolSet};

pub struct Stripe<'a> {
    code: &'a Code,
    pub symbols: HashMap<Symbol, Vec<u8>>,
}

impl<'a> Stripe<'a> {
    /// Encodes the data symbols that `data` gives for each index.
    pub fn encode(code: &'a Code, data: impl FnMut(usize) -> Vec<u8>) -> Self {
        let places: Vec<Symbol> = (0..code.data_symbols()).map(|index| code.data_symbol(index)).collect();
        let encoder = code.encoder();
        assert_eq!(encoder.reads(), places);
        let symbols = places.into_iter().zip((0..).map(data)).collect();
        let mut stripe = Self { code, symbols };
        let outputs = stripe.run(&encoder);
        stripe.symbols.extend(encoder.outputs().iter().copied().zip(outputs));
        assert_eq!(stripe.symbols.len(), code.columns() * code.alpha());
        stripe
    }

    pub fn random(code: &'a Code, blocks: usize) -> Self {
        Self::encode(code, |index| {
            let mut bytes = vec![0; blocks * BLOCK_BYTES];
            fastrand::Rng::with_seed(index as u64).fill(&mut bytes);
            bytes
        })
    }

    fn run(&self, plan: &Plan) -> Vec<Vec<u8>> {
        let len = self.symbols[&self.code.data_symbol(0)].len();
        let inputs: Vec<&[u8]> = plan.reads().iter().map(|symbol| &self.symbols[symbol][..]).collect();
        let mut outputs = vec![vec![0xa5; len]; plan.outputs().len()];
        plan.run(&inputs, &mut outputs.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
        outputs
    }

    /// Obtains `wanted` without `unreadable`, checks every byte, and returns the plan that did it.
    pub fn recover(&self, wanted: &[Symbol], unreadable: &SymbolSet) -> Arc<Plan> {
        let context = || format!("{:?} without {unreadable:?}", self.code);
        let plan = self.code.plan(wanted, unreadable).unwrap_or_else(|_| panic!("{}", context()));
        let (lost, readable): (Vec<Symbol>, Vec<Symbol>) =
            wanted.iter().partition(|&&symbol| unreadable.contains(symbol));
        assert_eq!(plan.outputs(), lost);
        assert!(plan.reads().starts_with(&readable));
        assert!(!plan.reads().iter().any(|&symbol| unreadable.contains(symbol)));
        for (symbol, bytes) in lost.iter().zip(self.run(&plan)) {
            assert!(bytes == self.symbols[symbol], "{symbol:?} is wrong: {}", context());
        }
        plan
    }

    /// Regenerates `column` while `absent` are gone too. Returns what each column sent.
    pub fn repair(&self, column: usize, absent: &[usize]) -> Vec<usize> {
        let wanted: Vec<Symbol> = crate::whole_columns(self.code, [column]).iter().collect();
        let unreadable = crate::whole_columns(self.code, [&[column], absent].concat());
        let mut sent = vec![0; self.code.columns()];
        for symbol in self.recover(&wanted, &unreadable).reads() {
            sent[usize::from(symbol.column)] += 1;
        }
        sent
    }
}
