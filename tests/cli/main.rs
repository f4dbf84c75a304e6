//! The commands and the daemon as a user meets them. None of this needs root.

#[path = "../common/mod.rs"]
mod common;

mod check;
mod compression;
mod control;
mod daemon;
mod demo;
mod excess;
mod extract;
mod jobs;
mod mounting;
mod operations;
mod operations_hooks;
mod operations_slips;
mod output;
mod reminders;
mod reused_numbers;
mod snapshots;
mod status;
mod terminal;

use std::path::Path;

use common::MIB;
use common::data::write_tree;
use common::pool::Pool;
use common::tree::Tree;

/// An unmounted pool of eight disks, and the files in it.
fn filled_pool() -> (Pool, Tree) {
    let mut pool = Pool::mounted(8);
    write_tree(&pool.mnt, 1, 6 * MIB);
    let tree = Tree::read(&pool.mnt);
    pool.unmount();
    (pool, tree)
}

/// Every byte, mode and time on the disks.
fn snapshot(pool: &Pool) -> Vec<Tree> {
    let present = pool.disks.iter().filter(|disk| disk.exists());
    present.map(|disk| Tree::read(disk)).collect()
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}
