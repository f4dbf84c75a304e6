//! A pool of each format, which every later release must open. Needs no root.
//!
//! If this fails, users' pools would too: mend the code, and leave the stored pools as they are.

#[path = "../common/mod.rs"]
mod common;

mod expected;
mod version_1;
mod version_2;

use std::fs;
use std::path::Path;

use common::command::{Run, plyfs};
use common::pool::Pool;
use common::tree::files_under;

/// Only the bytes are copied, since a checkout may be read-only.
fn copy_of(name: &str, disks: usize) -> Pool {
    let pool = Pool::blank(disks);
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored").join(name);
    for (number, disk) in pool.disks.iter().enumerate() {
        let source = stored.join(format!("disk{number}"));
        for file in files_under(&source) {
            let copy = disk.join(file.strip_prefix(&source).unwrap());
            fs::create_dir_all(copy.parent().unwrap()).unwrap();
            fs::write(copy, fs::read(file).unwrap()).unwrap();
        }
    }
    pool
}

#[track_caller]
fn assert_sound(pool: &Pool) {
    plyfs("check").args(&pool.disks).ok().says(&["healthy"]);
}
