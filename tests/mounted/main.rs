//! A pool as its user meets it, through real mounts. Runs as root, or with `fusermount3`.

#[path = "../common/mod.rs"]
mod common;

mod bad_input;
mod life_cycle;
mod lost_disks;
mod model;
mod repair;
mod semantics;

use common::pool::Pool;
use common::tree::Tree;
use common::{MIB, data};

/// An unmounted pool of eight disks that holds a small tree, and that tree.
fn filled_pool(large_mib: usize) -> (Pool, Tree) {
    let mut pool = Pool::mounted(8);
    let source = pool.new_dir("source");
    data::write_tree(&source, 1, large_mib * MIB + 321);
    copy_in(&pool, &source);
    pool.unmount();
    (pool, Tree::read(&source))
}

fn copy_in(pool: &Pool, source: &std::path::Path) {
    use common::command::{Run, program};
    program("cp", ["-a"]).arg(source.join(".")).arg(&pool.mnt).ok();
}

/// Reads the unmounted pool without some disks. Read-only, so that they come back unchanged.
#[track_caller]
fn check_without(pool: &mut Pool, disks: &[usize], tree: &Tree) {
    disks.iter().for_each(|&disk| pool.pull(disk));
    pool.mount_with(&["--read-only"]);
    assert_eq!(pool.state(), "degraded", "without {disks:?}");
    tree.check(&pool.mnt);
    pool.unmount();
    disks.iter().for_each(|&disk| pool.put_back(disk));
}

fn pairs_of(disks: impl IntoIterator<Item = usize>) -> Vec<[usize; 2]> {
    let disks: Vec<usize> = disks.into_iter().collect();
    let all = disks.iter().flat_map(|&a| disks.iter().map(move |&b| [a, b]));
    all.filter(|[a, b]| a < b).collect()
}
