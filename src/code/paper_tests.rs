//! Holds the complete design against the paper, also where it is too large to mount.

use super::blueprint::outer_code;
use super::formulas::{self, gcd};
use super::layout::Layout;
use super::request::Shape;
use super::{Amount, Code, CodeRequest, Design, Symbol, pattern, search};

fn complete(n: usize, k: usize, d: usize, w: usize) -> Shape {
    let (k, d, w, design) = (Some(k), Some(d), Some(w), Some(Design::Complete));
    CodeRequest { k, d, w, design, ..Default::default() }.shape(n, false).unwrap()
}

#[test]
fn built_codes_and_formulas_match_every_row_of_the_table() {
    let rows: Vec<&str> = include_str!("../../tests/code/complete.tsv").lines().skip(1).collect();
    assert_eq!(rows.len(), 195);
    for row in rows {
        let numbers: Vec<usize> = row.split('\t').map(|number| number.parse().unwrap()).collect();
        let [n, k, d, w, patterns, l, v, alpha, beta, inner, data] = numbers[..] else {
            panic!("bad row {row}");
        };
        let shape = complete(n, k, d, w);
        let by_formula = [formulas::repeats(&shape), formulas::alpha(&shape), formulas::data_symbols(&shape)];
        assert_eq!(by_formula, [v, alpha, data].map(Amount::from), "{row}");

        let layers = pattern::complete(&shape);
        assert_eq!(pattern::orbits(n, shape.width()).count(), patterns, "{row}");
        assert_eq!(layers.len(), l * v, "{row}");
        let layout = Layout::thread(shape, &layers);
        assert_eq!(layout.information_symbols(), inner, "{row}");
        let room = inner - search::checks_needed(&layout);
        let code = outer_code(&layout, room).map(|checks| Code::new((layout, checks))).unwrap();
        assert_eq!((code.alpha(), code.data_symbols()), (alpha, data), "{row}");
        assert_eq!(code.figures().beta, beta.into(), "{row}");

        let mut absent = code.symbol_set();
        (d..n).for_each(|column| absent.insert_column(column));
        let wanted: Vec<Symbol> = absent.iter().take(alpha).collect();
        let mut sent = vec![0; d];
        for symbol in code.plan(&wanted, &absent).unwrap().reads() {
            sent[usize::from(symbol.column)] += 1;
        }
        assert_eq!(sent, vec![beta; d], "{row}");
    }
}

fn moebius(number: usize) -> i64 {
    let proper_divisors = (1..number).filter(|&divisor| number.is_multiple_of(divisor));
    if number == 1 { 1 } else { -proper_divisors.map(moebius).sum::<i64>() }
}

#[test]
fn orbits_of_each_size_are_as_many_as_the_moebius_formula_says() {
    for (n, width) in (2..=18).flat_map(|n| (1..=n).map(move |width| (n, width))).chain([(24, 12)]) {
        let g = n / gcd(n, width);
        let mut counted = vec![0; n + 1];
        pattern::orbits(n, width).for_each(|orbit| counted[pattern::period(orbit, n)] += 1);
        let mut expected = vec![0; n + 1];
        for r in (1..=n).filter(|r| n.is_multiple_of(g * r)) {
            let term = |s: usize| moebius(s) * Amount::binomial(g * r / s, width * g * r / (n * s)).to_f64() as i64;
            let sum: i64 = (1..=r).filter(|&s| r.is_multiple_of(s)).map(term).sum();
            expected[g * r] = sum / (g * r) as i64;
        }
        assert_eq!(counted, expected, "n = {n}, w + γ = {width}");
    }
}

#[test]
fn symbol_i_of_a_strand_lies_in_row_i_of_its_shifted_pattern() {
    // The layer that the paper draws: five of six columns, all but the second.
    let layout = Layout::thread(complete(6, 5, 5, 4), &[0b111101]);
    let places = |strand| layout.strand(strand).iter().map(|s| (s.row, s.column)).collect::<Vec<_>>();
    assert_eq!(places(0), [(0, 0), (1, 2), (2, 3), (3, 4), (4, 5)]);
    assert_eq!(places(1), [(0, 1), (1, 3), (2, 4), (3, 5), (4, 0)]);
}

#[test]
fn formulas_for_groups_match_the_count_over_every_loss() {
    for (n, groups, d, w) in [(8, 2, 3, 2), (9, 3, 2, 1), (10, 2, 3, 2), (12, 4, 2, 2), (8, 4, 1, 1)] {
        for parity in (n / groups - d)..=4 {
            let shape = Shape { groups, d, ..complete(n, n - parity, n - 1, w) };
            let layout = Layout::thread(shape, &pattern::complete(&shape));
            assert_eq!(formulas::alpha(&shape), layout.alpha.into());
            assert_eq!(formulas::checks(&shape), search::least_checks(&layout) as f64, "{shape:?}");
        }
    }
}
