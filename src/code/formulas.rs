//! The sizes of the complete design, in closed form.

use super::Amount;
use super::request::Shape;

pub(super) fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// V, the repeats of each layer: lcm(w, …, w + γ − 1) / w.
pub(super) fn repeats(shape: &Shape) -> Amount {
    // The multiple so far is kept as a list of factors, because it can outgrow any integer.
    let mut factors = vec![shape.w];
    for next in shape.w + 1..shape.width() {
        factors.push(factors.iter().fold(next, |rest, &factor| rest / gcd(rest, factor)));
    }
    factors[1..].iter().fold(1.into(), |product: Amount, &factor| product.times(factor))
}

/// How many strands lie on each set of w + γ columns of a group.
fn strands_per_footprint(shape: &Shape) -> Amount {
    repeats(shape).times(gcd(shape.group_columns(), shape.width()))
}

pub(super) fn alpha(shape: &Shape) -> Amount {
    Amount::binomial(shape.group_columns() - 1, shape.width() - 1).times(strands_per_footprint(shape))
}

/// ρ: the rank that any `columns` columns of one group hold.
pub(super) fn rank(shape: &Shape, columns: usize) -> Amount {
    let others = shape.group_columns() - columns;
    let of_strands_meeting = |hits: usize| {
        let outside = Amount::binomial(others, shape.width() - hits);
        Amount::binomial(columns, hits).times(outside).times(hits.min(shape.w))
    };
    let sum = (1..=shape.width()).map(of_strands_meeting).fold(0.into(), Amount::plus);
    sum.times(strands_per_footprint(shape))
}

/// K: the least rank that k columns hold. Rank grows ever more slowly within a group, so the least
/// is held by columns that fill whole groups.
pub(super) fn data_symbols(shape: &Shape) -> Amount {
    let local = shape.group_columns();
    rank(shape, local).times(shape.k / local).plus(rank(shape, shape.k % local))
}

/// The symbols that the outer code adds.
pub(super) fn checks(shape: &Shape) -> f64 {
    rank(shape, shape.group_columns()).times(shape.groups).to_f64() - data_symbols(shape).to_f64()
}

pub(super) fn usable(shape: &Shape) -> f64 {
    data_symbols(shape).to_f64() / alpha(shape).times(shape.n).to_f64()
}
