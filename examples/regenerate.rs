//! Encodes one stripe, then loses one column and two, and regenerates them.
//!
//! Run it with `cargo run --example regenerate`.

use std::collections::HashMap;
use std::error::Error;

use plyfs::code::{BLOCK_BYTES, Code, CodeRequest, Plan, Symbol};

type Stripe = HashMap<Symbol, Vec<u8>>;

/// Runs a plan on the symbols that it asks for, and adds its outputs to the stripe.
fn carry_out(plan: &Plan, stripe: &mut Stripe) {
    let inputs: Vec<&[u8]> = plan.reads().iter().map(|symbol| &stripe[symbol][..]).collect();
    let mut results = vec![vec![0; BLOCK_BYTES]; plan.outputs().len()];
    let mut outputs: Vec<&mut [u8]> = results.iter_mut().map(Vec::as_mut_slice).collect();
    plan.run(&inputs, &mut outputs);
    stripe.extend(plan.outputs().iter().copied().zip(results));
}

fn main() -> Result<(), Box<dyn Error>> {
    let code = Code::choose(&CodeRequest::default(), 8)?;
    let figures = code.figures();
    println!(
        "(n, k, d, w) = ({}, {}, {}, {}): {:.1} % of each stripe is data",
        figures.n,
        figures.k,
        figures.d,
        figures.w,
        100.0 * figures.usable
    );

    let mut stripe: Stripe =
        (0..code.data_symbols()).map(|index| (code.data_symbol(index), vec![index as u8; BLOCK_BYTES])).collect();
    carry_out(&code.encoder(), &mut stripe);

    for columns in [&[3][..], &[3, 4]] {
        let mut lost = code.symbol_set();
        columns.iter().for_each(|&column| lost.insert_column(column));
        let mut damaged = stripe.clone();
        damaged.retain(|&symbol, _| !lost.contains(symbol));

        let repair = code.plan(&lost.iter().collect::<Vec<_>>(), &lost)?;
        carry_out(&repair, &mut damaged);
        assert!(damaged == stripe);
        let (rebuilt, read) = (repair.outputs().len(), repair.reads().len());
        println!("lost columns {columns:?}: regenerated {rebuilt} symbols from {read}");
    }
    Ok(())
}
