//! Runs a property over many seeds, and checks that they reached the cases which it is about.

use std::collections::BTreeSet;
use std::fmt::Display;

use super::{setting, within_time};

const MOST_FAILURES: usize = 5;

/// The names of the cases that a seed has reached.
pub type Reached = BTreeSet<&'static str>;

/// Runs `default` seeds, or as many as the environment variable says, or only `PLYFS_SEED`.
pub fn check_seeds(variable: &str, default: u64, wanted: &[&str], property: fn(u64) -> Reached) {
    let replayed = setting("PLYFS_SEED");
    let (mut reached, mut failed) = (Reached::new(), Vec::new());
    for seed in replayed.map_or(0..setting(variable).unwrap_or(default), |seed| seed..seed + 1) {
        match within_time(move || property(seed)) {
            Some(cases) => reached.extend(cases),
            None => failed.push(seed),
        }
        if failed.len() == MOST_FAILURES {
            break;
        }
    }
    assert!(failed.is_empty(), "replay with PLYFS_SEED set to one of {failed:?}");
    let missed: Vec<_> = wanted.iter().filter(|case| !reached.contains(**case)).collect();
    assert!(replayed.is_some() || missed.is_empty(), "no seed reached these cases: {missed:?}");
}

/// Prints one step of a seed that is being replayed.
pub fn tell(step: impl Display) {
    if setting("PLYFS_SEED").is_some() {
        println!("{step}");
    }
}
