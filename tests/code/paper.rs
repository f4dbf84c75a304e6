//! What the paper claims, held against built codes. Its table is tested in `src/code/paper_tests.rs`,
//! since many rows are too large for the public API to build.

use plyfs::code::{Code, Figures, Symbol};

use crate::oracle::Generator;
use crate::stripe::Stripe;
use crate::{code, column_sets, request, whole_columns};

fn complete(n: usize, k: usize, d: usize, w: usize) -> Code {
    code(n, &format!("design=complete k={k} d={d} w={w}"))
}

fn binomial(all: usize, chosen: usize) -> usize {
    column_sets(all, chosen).len()
}

/// α, β and K as a stripe shows them: rows, the most that a helper sends, and the rank of k columns.
fn measured(code: &Code) -> (usize, usize, usize) {
    let Figures { n, k, d, .. } = code.figures();
    let sent = Stripe::random(code, 1).repair(d, &(d..n).collect::<Vec<_>>());
    let rank = Generator::of(code).span(whole_columns(code, 0..k).iter()).rank();
    (code.alpha(), sent.into_iter().max().unwrap(), rank)
}

#[test]
fn any_d_helpers_each_send_exactly_beta() {
    for (n, k, d, w, beta) in
        [(4, 3, 3, 1, 2), (5, 2, 2, 1, 12), (6, 3, 4, 2, 30), (7, 4, 4, 2, 45), (7, 5, 5, 3, 36), (8, 6, 7, 4, 20)]
    {
        let code = complete(n, k, d, w);
        let stripe = Stripe::random(&code, 1);
        for absent in column_sets(n, n - d) {
            let expected: Vec<usize> = (0..n).map(|column| if absent.contains(&column) { 0 } else { beta }).collect();
            for &column in &absent {
                assert_eq!(stripe.repair(column, &absent), expected, "{code:?}");
            }
        }
    }
}

#[test]
fn columns_repaired_together_share_their_reads() {
    // 70 strands, of which 20 avoid both lost columns. Apart, each repair would read 30 symbols.
    let code = complete(7, 5, 5, 1);
    let lost = whole_columns(&code, [2, 5]);
    let plan = Stripe::random(&code, 1).recover(&lost.iter().collect::<Vec<_>>(), &lost);
    assert_eq!((plan.outputs().len(), plan.reads().len()), (60, 50));
}

#[test]
fn rank_accumulates_as_the_paper_says() {
    // The last number is V × gcd(n, w + γ).
    for (n, d, w, copies) in [(5, 4, 2, 1), (6, 5, 2, 3), (6, 4, 3, 4), (6, 4, 2, 6), (7, 6, 3, 1), (5, 2, 1, 6)] {
        let (code, width) = (complete(n, d, d, w), w + n - d);
        let generator = Generator::of(&code);
        for s in 1..=n {
            let term = |p: usize| binomial(s, p) * binomial(n - s, width - p) * p.min(w);
            let rho = copies * (1..=width).map(term).sum::<usize>();
            for columns in column_sets(n, s) {
                assert_eq!(generator.span(whole_columns(&code, columns).iter()).rank(), rho, "{code:?}");
            }
        }
    }
}

#[test]
fn two_interior_points_meet_the_cut_set_bound() {
    for (n, w, expected) in [(4, 2, (3, 2, 8)), (8, 6, (7, 6, 48))] {
        let d = n - 1;
        let (alpha, beta, data) = measured(&complete(n, d, d, w));
        assert_eq!((alpha, beta, data), expected);
        assert_eq!(data, (0..d).map(|i| alpha.min((d - i) * beta)).sum::<usize>());
        assert!(beta < alpha && alpha < d * beta, "neither the MSR point nor the MBR point");
    }
}

#[test]
fn canonical_codes_beat_space_sharing_exactly_between_gamma_and_k() {
    for (n, k) in [(4, 3), (5, 4), (6, 5), (7, 6), (5, 3), (6, 4), (7, 5)] {
        for w in 1..=k {
            let (alpha, beta, data) = measured(&complete(n, k, k, w));
            // Space sharing needs dβ = 2K − kα when d = k.
            assert_eq!(k * beta + k * alpha < 2 * data, n - k < w && w < k, "n={n} k={k} w={w}");
        }
    }
}

#[test]
fn at_the_minimum_bandwidth_point_repair_is_a_copy() {
    for (n, k) in [(5, 3), (7, 4), (8, 6), (8, 7)] {
        let (code, d) = (complete(n, k, n - 1, 1), n - 1);
        let (alpha, beta, data) = measured(&code);
        assert_eq!((alpha, data), (d * beta, (d * k - binomial(k, 2)) * beta));

        let (stripe, lost) = (Stripe::random(&code, 1), whole_columns(&code, [1]));
        for symbol in lost.iter() {
            let &[twin]: &[Symbol] = stripe.recover(&[symbol], &lost).reads() else {
                panic!("a copy takes one read");
            };
            assert!(stripe.symbols[&twin] == stripe.symbols[&symbol]);
        }
    }
}

#[test]
fn gabidulin_gives_the_papers_k_on_every_loss() {
    for (n, k, d, w, data) in
        [(5, 3, 4, 2, 17), (6, 4, 5, 3, 78), (7, 4, 6, 2, 56), (5, 2, 3, 2, 24), (6, 3, 4, 1, 114)]
    {
        let code = code(n, &format!("design=complete outer=gabidulin k={k} d={d} w={w}"));
        assert_eq!(code.data_symbols(), data);
        let stripe = Stripe::random(&code, 1);
        for columns in column_sets(n, n - k) {
            stripe.recover(code.encoder().reads(), &whole_columns(&code, columns));
        }
    }
}

#[test]
fn figures_for_61_columns_are_exact() {
    let exact = |text: &str| {
        let figures = Figures::of(&request(text), 61).unwrap();
        [figures.alpha, figures.beta, figures.data_symbols].map(|amount| amount.exact().unwrap())
    };
    assert_eq!(exact("k=60 d=60 w=59"), [60, 59, 3599]);
    assert_eq!(exact("k=55 d=60 w=5"), [5_461_512, 455_126, 271_393_485]);
    assert_eq!(
        exact("k=58 d=58 w=31"),
        [92_933_071_190_968_525_440, 49_671_124_257_241_798_080, 5_168_718_753_591_808_282_560]
    );
    // Past 2^128 the counts are rounded, but the fraction stays right.
    let huge = Figures::of(&request("k=200 d=200 w=100"), 255).unwrap();
    assert!(huge.alpha.exact().is_none() && (huge.usable - 100.0 / 155.0).abs() < 1e-12);
}
