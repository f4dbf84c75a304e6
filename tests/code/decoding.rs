//! Decoding and repair, on real bytes.

use std::sync::Arc;

use plyfs::code::{BLOCK_BYTES, Code, Symbol, Undecodable};

use crate::oracle::Generator;
use crate::stripe::Stripe;
use crate::{code, column_sets, families, whole_columns};

fn all_symbols(code: &Code) -> Vec<Symbol> {
    whole_columns(code, 0..code.columns()).iter().collect()
}

/// Every compact code of up to 8 columns.
fn small_compact_codes() -> impl Iterator<Item = Code> {
    let mut texts = Vec::new();
    for n in 3..=8usize {
        for k in n.saturating_sub(4).max(1)..n {
            for d in k..n {
                texts.extend((1..=k).map(|w| (n, format!("k={k} d={d} w={w}"))));
            }
        }
    }
    texts.into_iter().map(|(n, text)| code(n, &text))
}

#[test]
fn every_set_of_lost_columns_decodes_from_at_most_k_symbols() {
    for code in small_compact_codes().chain(families()) {
        let stripe = Stripe::random(&code, 1);
        for columns in (1..=code.parity()).flat_map(|lost| column_sets(code.columns(), lost)) {
            let lost = whole_columns(&code, columns);
            let reads = stripe.recover(&lost.iter().collect::<Vec<_>>(), &lost).reads().len();
            assert!(reads <= code.data_symbols(), "{code:?} reads {reads} without {lost:?}");
            let reads = stripe.recover(code.encoder().reads(), &lost).reads().len();
            assert_eq!(reads, code.data_symbols(), "{code:?} without {lost:?}");
        }
    }
}

#[test]
fn wide_codes_decode_a_sample_of_their_losses() {
    let mut rng = fastrand::Rng::with_seed(1);
    for text in ["", "parity=4", "parity=4 d=22 w=9", "parity=4 w=19", "groups=3 parity=3", "outer=gabidulin w=4"] {
        let code = code(24, text);
        let stripe = Stripe::random(&code, 1);
        for _ in 0..20 {
            let lost = whole_columns(&code, rng.choose_multiple(0..24, code.parity()));
            stripe.recover(&all_symbols(&code), &lost);
        }
    }
}

#[test]
fn any_d_helpers_of_its_group_repair_a_column_with_w_alpha_reads() {
    for code in small_compact_codes().chain(families()) {
        let (figures, stripe) = (code.figures(), Stripe::random(&code, 1));
        let local = code.columns() / code.groups();
        for first in (0..code.columns()).step_by(local) {
            for gone in column_sets(local, local - figures.d) {
                let is_absent = |column: &usize| column / local != first / local || gone.contains(&(column % local));
                let absent: Vec<usize> = (0..code.columns()).filter(is_absent).collect();
                for column in &gone {
                    let sent = stripe.repair(first + column, &absent);
                    assert_eq!(sent.iter().sum::<usize>(), figures.w * code.alpha(), "{code:?}");
                }
            }
        }
    }
}

#[test]
fn with_more_than_d_helpers_none_sends_more_than_its_share() {
    for (disks, text) in [(8, "k=6 d=6 w=4"), (8, "k=5 d=5 w=3"), (12, "k=9 d=10 w=6"), (24, "k=20 d=20 w=8")] {
        let code = code(disks, text);
        let stripe = Stripe::random(&code, 1);
        for column in 0..disks {
            let sent = stripe.repair(column, &[]);
            let fair_share = (code.figures().w * code.alpha()).div_ceil(disks - 1);
            assert_eq!(sent.iter().max(), Some(&fair_share), "{code:?} asks for {sent:?}");
        }
    }
}

#[test]
fn exactly_the_determined_symbols_decode_under_any_damage() {
    let mut rng = fastrand::Rng::with_seed(2);
    let (mut rescued_past_a_loss, mut refused) = (0, 0);
    for code in families() {
        let (generator, stripe, all) = (Generator::of(&code), Stripe::random(&code, 1), all_symbols(&code));
        for _ in 0..25 {
            let columns = rng.usize(..=code.parity() + 1);
            let mut unreadable = whole_columns(&code, rng.choose_multiple(0..code.columns(), columns));
            let scattered = rng.usize(..=all.len() / 2);
            unreadable.extend(rng.choose_multiple(all.iter().copied(), scattered));
            let span = generator.span(all.iter().copied().filter(|&symbol| !unreadable.contains(symbol)));
            let (mut determined, beyond): (Vec<Symbol>, Vec<Symbol>) =
                all.iter().partition(|&&symbol| span.determines(symbol));
            assert_eq!(code.undecodable(&unreadable).iter().collect::<Vec<_>>(), beyond, "{code:?}");

            let rescued = stripe.recover(&determined, &unreadable).outputs().len();
            rng.shuffle(&mut determined);
            determined.truncate(rng.usize(1..8));
            stripe.recover(&determined, &unreadable);
            if let Some(&symbol) = rng.choice(&beyond) {
                determined.push(symbol);
                assert_eq!(code.plan(&determined, &unreadable).unwrap_err(), Undecodable);
                refused += 1;
                rescued_past_a_loss += rescued;
            }
        }
    }
    assert!(refused > 100 && rescued_past_a_loss > 100, "the damage was too light to test much");
}

#[test]
fn symbols_that_are_read_anyway_are_not_paid_for_twice() {
    let code = code(8, "k=6 d=6 w=4");
    let stripe = Stripe::random(&code, 1);
    let strand: Vec<Symbol> = (0..4).map(|index| code.data_symbol(index)).collect();
    assert_eq!(stripe.recover(&strand, &code.symbol_set()).reads(), strand);
    let lost = whole_columns(&code, [usize::from(strand[1].column)]);
    assert_eq!(stripe.recover(&strand, &lost).reads().len(), 4);
}

#[test]
fn repeated_and_foreign_symbols_and_repeated_questions() {
    let code = code(8, "");
    let (symbol, lost) = (code.data_symbol(0), whole_columns(&code, [0]));
    let plan = code.plan(&[symbol, symbol], &lost).unwrap();
    assert_eq!(plan.outputs(), [symbol]);
    assert!(Arc::ptr_eq(&plan, &code.plan(&[symbol, symbol], &lost).unwrap()));
    assert!(code.plan(&[], &lost).unwrap().reads().is_empty());
    assert!(code.plan(&[Symbol { column: 0, row: 5 }], &lost).is_err());
    assert!(code.plan(&[Symbol { column: 8, row: 0 }], &lost).is_err());
}

#[test]
fn each_block_is_coded_alone() {
    for code in families() {
        let long = Stripe::random(&code, 5);
        for block in [0, 3, 4] {
            let cut = |symbol: &Symbol| long.symbols[symbol][block * BLOCK_BYTES..][..BLOCK_BYTES].to_vec();
            let short = Stripe::encode(&code, |index| cut(&code.data_symbol(index)));
            assert!(short.symbols.iter().all(|(symbol, bytes)| *bytes == cut(symbol)), "{code:?}");
        }
        long.recover(&all_symbols(&code), &whole_columns(&code, 0..code.parity()));
    }
}

#[test]
fn full_size_stripes_decode_too() {
    // From 8 MiB up, results are written past the caches. An odd count leaves symbols ragged ends.
    let code = code(8, "");
    let stripe = Stripe::random(&code, 101);
    for columns in [0..1, 7..8, 2..4] {
        let lost = whole_columns(&code, columns);
        stripe.recover(&lost.iter().collect::<Vec<_>>(), &lost);
    }
}
