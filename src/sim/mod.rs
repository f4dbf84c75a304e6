//! The real filesystem over simulated disks, held against a model.
//!
//! A seed decides everything: the pool, the calls, the faults, and the I/O at which power is cut.
//!
//! ```text
//! PLYFS_SEED=17 cargo test --lib sim::crash -- --nocapture      replay one seed, with its story
//! PLYFS_CRASHES=300000 cargo test --release --lib sim::crash    soak
//! ```

mod access;
mod admin;
mod afflict;
mod ahead;
mod alerts;
mod blanks;
mod calendar;
mod calls;
mod cases;
mod compressed;
mod domains;
mod expiry;
mod failing_work;
mod fixture;
mod fuzz;
mod growth;
mod hardship;
mod honest;
mod image;
mod leaks;
mod looks;
mod mishaps;
mod mixes;
mod model;
mod moves;
mod nameless;
mod outages;
mod owner;
mod paging;
mod pasts;
mod permissions;
mod races;
mod rebuilds;
mod reserves;
mod restore_faults;
mod restore_limits;
mod restore_outcome;
mod restores;
mod retention;
mod retention_promises;
mod run;
mod seeds;
mod shares;
mod snapshots;
mod trees;
mod upgrade;
mod world;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use world::World;

const CRASHES: u64 = 4000;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// `None` if the work panics or hangs. With one thread, whatever waits is waiting for itself.
fn within_time<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (done, result) = std::sync::mpsc::channel();
    std::thread::spawn(move || done.send(work()).is_ok());
    result.recv_timeout(std::time::Duration::from_secs(200)).ok()
}

#[test]
fn crashes_and_faults_break_no_promise() {
    if let Some(seed) = setting("PLYFS_SEED") {
        println!("{:?}", run::run(seed, true));
        return;
    }
    let wanted = setting("PLYFS_CRASHES").unwrap_or(CRASHES);
    let seeds = AtomicU64::new(setting("PLYFS_FIRST_SEED").unwrap_or(0));
    let total = parking_lot::Mutex::new(run::Counts::default());
    let failed = parking_lot::Mutex::new(Vec::new());
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while total.lock().power_cuts < wanted && failed.lock().len() < 5 {
                    let seed = seeds.fetch_add(1, Relaxed);
                    match within_time(move || run::run(seed, false)) {
                        Some(counts) => total.lock().add(&counts),
                        None => failed.lock().push(seed),
                    }
                }
            });
        }
    });
    let (total, failed) = (total.into_inner(), failed.into_inner());
    println!("{total:?}");
    assert!(failed.is_empty(), "replay with PLYFS_SEED set to one of {failed:?}");
    for phase in ["call", "recovery", "checkpoint", "upkeep", "healing", "admin", "hardship"] {
        assert!(total.cuts_during.contains_key(phase), "power was never cut during {phase}");
    }
    for event in [
        "honest",
        "honest check",
        "cured",
        "replacement died",
        "forgot",
        "all filled",
        "no leak",
        "starved",
        "snapshot",
        "restore",
        "half restored",
        "snapshot deleted",
        "compress",
        "cancel",
        "blanks",
    ] {
        assert!(total.events.contains_key(event), "it never came to this: {event}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run::run(1 << 40, false), run::run(1 << 40, false));
}
