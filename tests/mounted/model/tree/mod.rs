//! The same random calls go to the mount and to a native directory, which must answer alike.
//! Under root they come from four different users.
//!
//! The native side is `$TMPDIR`, which needs `user.*` attributes, ACLs, `O_TMPFILE` and hole
//! punching, as ext4, XFS, btrfs and recent tmpfs have.

mod calls;
mod side;

use std::collections::{BTreeSet, VecDeque};
use std::fs;
use std::os::unix::fs::PermissionsExt;

use fastrand::Rng;

use super::{assert_covered, seeds, steps};
use crate::common::pool::Pool;
use crate::common::tree::Tree;
use crate::common::wait::seconds;
use calls::CALLS;
use side::Side;

crate::on_both_pools!(random_calls_answer_as_on_a_native_directory);

#[test]
fn random_calls_answer_the_same_with_compression() {
    crate::common::both::run_compressed(random_calls_answer_as_on_a_native_directory);
}

const STEPS: usize = 4000;
const REMOUNTS: usize = 4;
const CALLS_SHOWN: usize = 40;

fn random_calls_answer_as_on_a_native_directory(pool: &mut Pool) {
    let mut succeeded = BTreeSet::new();
    for seed in seeds() {
        pool.allow(seconds(180));
        run(pool, seed, &mut succeeded);
    }
    assert_covered(CALLS.iter().map(|call| call.0.into()), &succeeded);
}

fn run(pool: &mut Pool, seed: u64, succeeded: &mut BTreeSet<String>) {
    let roots = [pool.path("model"), pool.outside("model")];
    for root in &roots {
        fs::create_dir(root).unwrap();
        fs::set_permissions(root, fs::Permissions::from_mode(0o777)).unwrap();
    }
    let mut rng = Rng::with_seed(seed);
    let choices: Vec<_> = CALLS.iter().flat_map(|call| vec![call; call.1]).collect();
    let mut history = VecDeque::new();
    for round in 0..REMOUNTS {
        let mut sides = roots.clone().map(Side::new);
        for _ in 0..steps().unwrap_or(STEPS) / REMOUNTS {
            let ((name, _, call), call_seed) = (*rng.choice(&choices).unwrap(), rng.u64(..));
            let [found, expected] = sides.each_mut().map(|side| side.make(*call, call_seed));
            history.push_back(format!("{name}{} = {expected:?}\n", sides[1].arguments));
            history.drain(..history.len().saturating_sub(CALLS_SHOWN));
            let shown = || history.iter().cloned().collect::<String>();
            assert!(found == expected, "PLYFS_SEED={seed}\n{}but plyfs gave {found:?}", shown());
            if found.is_ok() {
                succeeded.insert(name.to_string());
            }
        }
        drop(sides);
        let before = Tree::read(&roots[0]);
        if round % 2 == 0 {
            pool.remount();
        } else {
            fs::File::open(&pool.mnt).unwrap().sync_all().unwrap();
            pool.crash();
            pool.mount();
        }
        println!("PLYFS_SEED={seed}: comparing the trees after round {round}");
        before.check(&roots[0]);
        Tree::read(&roots[1]).without_times().assert_equals(&before.without_times());
    }
    roots.iter().for_each(|root| fs::remove_dir_all(root).unwrap());
}
