//! Patterns: which sets of columns carry a stripe's layers.
//!
//! A set of columns is a bit mask.

use super::formulas::{self, gcd};
use super::request::Shape;

/// The compact design adds layers while it is this far below the complete design's capacity.
const WORTHWHILE_GAP: f64 = 0.02;
/// Further layers are kept only if they gain this much.
const WORTHWHILE_GAIN: f64 = 0.01;
/// Further layers may not cut a shard into more symbols than this.
const MAX_LAYERED_ALPHA: usize = 16;
const MAX_COMPACT_LAYERS: usize = 3;

/// Every set of `size` of `columns` columns, in ascending order.
pub(super) fn subsets(columns: usize, size: usize) -> impl Iterator<Item = u32> {
    let next = |&set: &u32| {
        let carried = set + (set & set.wrapping_neg());
        (set != 0).then(|| carried | (set ^ carried) >> 2 >> set.trailing_zeros())
    };
    std::iter::successors(Some((1 << size) - 1), next).take_while(move |set| set >> columns == 0)
}

/// The members of a set, in ascending order.
pub(super) fn members(mut set: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        lowest
    })
}

pub(super) fn set_of(members: impl Iterator<Item = usize>) -> u32 {
    members.fold(0, |set, member| set | 1 << member)
}

#[inline]
fn shifted(set: u32, by: usize, columns: usize) -> u32 {
    (set << by | set >> (columns - by)) & ((1 << columns) - 1)
}

/// How many different sets the cyclic shifts of `set` make.
pub(super) fn period(set: u32, columns: usize) -> usize {
    (1..columns).find(|&by| shifted(set, by, columns) == set).unwrap_or(columns)
}

/// The least set of each class under cyclic shift.
pub(super) fn orbits(columns: usize, size: usize) -> impl Iterator<Item = u32> {
    // The least one holds column 0 and, unless it holds them all, not the last column.
    let free = if size == columns { columns - 1 } else { columns - 2 };
    subsets(free, size - 1).map(|rest| rest << 1 | 1).filter(move |&set| {
        let mut by = 1;
        while by < columns && shifted(set, by, columns) >= set {
            by += 1;
        }
        by == columns
    })
}

/// The paper's layers: each pattern ω × V times, where ω is in proportion to its period.
pub(super) fn complete(shape: &Shape) -> Vec<u32> {
    let (columns, width) = (shape.group_columns(), shape.width());
    let repeats = formulas::repeats(shape).to_f64() as usize;
    let omega = |pattern| period(pattern, columns) * gcd(columns, width) / columns;
    orbits(columns, width).flat_map(|pattern| std::iter::repeat_n(pattern, omega(pattern) * repeats)).collect()
}

/// The one to three layers that need the fewest outer checks.
pub(super) fn compact(shape: &Shape) -> Vec<u32> {
    let (columns, width) = (shape.group_columns(), shape.width());
    // A group that is lost whole costs the same under any pattern.
    let lost = shape.parity() % columns;
    if lost <= shape.gamma() {
        // No pattern needs checks. One that suits two losses spreads repairs most evenly.
        return vec![Search::new(columns, width, 1, 2).add_layer().0];
    }
    let mut search = Search::new(columns, width, shape.gamma(), lost);
    let whole_groups_left = shape.groups - shape.parity() / columns;
    let (mut layers, mut kept, mut kept_usable) = (Vec::new(), 0, 0.0);
    loop {
        let (pattern, checks) = search.add_layer();
        layers.push(pattern);
        let data = layers.len() * columns * shape.w * whole_groups_left - checks;
        let usable = data as f64 / (layers.len() * width * shape.n) as f64;
        if usable >= kept_usable + WORTHWHILE_GAIN {
            (kept, kept_usable) = (layers.len(), usable);
        }
        if formulas::usable(shape) - kept_usable < WORTHWHILE_GAP
            || layers.len() == MAX_COMPACT_LAYERS
            || (layers.len() + 1) * width > MAX_LAYERED_ALPHA
        {
            layers.truncate(kept);
            return layers;
        }
    }
}

/// Picks layers one by one, each the best of all patterns given those before it.
struct Search {
    columns: usize,
    width: usize,
    gamma: usize,
    /// The sets of lost columns up to shift, each with its shortfall in the layers so far.
    losses: Vec<(u32, usize)>,
}

impl Search {
    fn new(columns: usize, width: usize, gamma: usize, lost: usize) -> Self {
        let losses = orbits(columns, lost).map(|loss| (loss, 0)).collect();
        Self { columns, width, gamma, losses }
    }

    /// The symbols of a layer that its strands cannot restore alone.
    fn shortfall(&self, pattern: u32, mut loss: u32) -> usize {
        // Bit s of `hit[i]` says that the strand on shift s has lost more than i symbols.
        let mut hit = [0u32; super::limits::MAX_PARITY];
        while loss != 0 {
            let column = loss.trailing_zeros() as usize;
            let strands = shifted(pattern, self.columns - column, self.columns);
            hit = [hit[0] | strands, hit[1] | hit[0] & strands, hit[2] | hit[1] & strands, hit[3] | hit[2] & strands];
            loss &= loss - 1;
        }
        hit[self.gamma..].iter().map(|strands| strands.count_ones() as usize).sum()
    }

    /// Adds the best layer, and returns its pattern and the worst shortfall of all layers so far.
    fn add_layer(&mut self) -> (u32, usize) {
        let mut best = (0, usize::MAX);
        'patterns: for pattern in orbits(self.columns, self.width) {
            let mut worst = 0;
            for index in 0..self.losses.len() {
                let (loss, before) = self.losses[index];
                worst = worst.max(before + self.shortfall(pattern, loss));
                if worst >= best.1 {
                    // A loss that sinks one pattern tends to sink the next, so it moves forward.
                    self.losses.swap(index, index / 2);
                    continue 'patterns;
                }
            }
            best = (pattern, worst);
        }
        for index in 0..self.losses.len() {
            self.losses[index].1 += self.shortfall(best.0, self.losses[index].0);
        }
        best
    }
}
