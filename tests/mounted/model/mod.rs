//! Random calls, each held against a model.
//!
//! `PLYFS_SEED=N` replays one seed, and `PLYFS_STEPS=N` sets how many calls a seed makes.

mod one_file;
mod tree;

use std::collections::BTreeSet;
use std::ops::Range;

use crate::common::long_run;

fn number(variable: &str) -> Option<usize> {
    std::env::var(variable).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{variable} is not a number")))
}

fn seeds() -> Range<u64> {
    match number("PLYFS_SEED") {
        Some(seed) => seed as u64..seed as u64 + 1,
        None => 0..if long_run() { 100 } else { 3 },
    }
}

fn steps() -> Option<usize> {
    number("PLYFS_STEPS")
}

/// A run with the usual seeds and steps must have made every kind of call with success.
fn assert_covered(kinds: impl Iterator<Item = String>, succeeded: &BTreeSet<String>) {
    let missed: Vec<_> = kinds.filter(|kind| !succeeded.contains(kind)).collect();
    let is_chosen = steps().or(number("PLYFS_SEED")).is_some();
    assert!(if is_chosen { !succeeded.is_empty() } else { missed.is_empty() }, "these never succeeded: {missed:?}");
}
