//! Snapshots and compression on a full pool, and snapshots for other users.

mod access;
mod bind_mounts;
mod outage;
mod space;

use std::fs::{self, File};
use std::io::{ErrorKind, Write};

use crate::common::command::{Run, program};
use crate::common::data::{self, assert_same};
use crate::common::pool::Pool;
use crate::common::sys::{self, Mapping, df};
use crate::common::user::{COLLEAGUE, OWNER, STRANGER};
use crate::common::wait::{seconds, wait_until};
use crate::common::{KIB, MIB};

fn small_pool(flags: &[&str]) -> Pool {
    let mut pool = Pool::blank_on_tmpfs(&[48 * MIB; 4]);
    pool.create(&[]);
    pool.mount_with(flags);
    pool
}

/// Writes until the pool refuses, and returns what it accepted.
fn fill(pool: &Pool, name: &str, piece: fn(u64, usize) -> Vec<u8>) -> Vec<u8> {
    let (mut file, mut accepted) = (File::create(pool.path(name)).unwrap(), Vec::new());
    loop {
        let bytes = piece(accepted.len() as u64 / 1000, 64 * KIB);
        match file.write(&bytes) {
            Ok(count) => accepted.extend(&bytes[..count]),
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::StorageFull);
                file.sync_all().unwrap();
                return accepted;
            }
        }
    }
}

#[test]
fn status_says_why_rm_freed_nothing_and_deleting_the_snapshot_does() {
    let pool = small_pool(&[]);
    let len = fill(&pool, "film", data::bytes).len();
    pool.snapshot("create", &["full"]).ok();
    fs::remove_file(pool.path("film")).unwrap();
    pool.wait_for("the file is gone", seconds(20), |status| status["snapshots"]["held_bytes"] == len);
    assert!(df(&pool.mnt).available < MIB as u64);
    pool.command("status").run().says(&["`rm` frees nothing", "plyfs snapshot list", "or add a disk"]);
    pool.snapshot("delete", &["full"]).ok();
    assert!(fill(&pool, "next", data::bytes).len() > len / 100 * 98);
}

#[test]
fn a_compressing_pool_takes_more_than_its_size_and_keeps_what_does_not_shrink() {
    let mut pool = small_pool(&["-o", "compress=zstd"]);
    let size = df(&pool.mnt).available as usize;
    assert!(fill(&pool, "text", data::text).len() > size / 10 * 17);
    fs::remove_file(pool.path("text")).unwrap();
    wait_until("the room is back", seconds(20), || df(&pool.mnt).used == 0);
    // A sample takes these for compressible.
    let deceptive = |seed, len| {
        let mut bytes = data::bytes(seed, len);
        bytes.chunks_mut(2048).for_each(|part| part[..8].fill(0));
        bytes
    };
    let accepted = fill(&pool, "film", deceptive);
    assert!(accepted.len() > size / 100 * 95);
    pool.crash();
    pool.mount();
    assert_same(&fs::read(pool.path("film")).unwrap(), &accepted, "film");
}

#[test]
fn a_snapshot_lets_in_whom_it_did_then_and_only_administrators_manage_it() {
    let pool = small_pool(&[]);
    pool.sh(&format!(
        "echo secret > file; chown {} file; chmod 600 file; setfacl -m u:{}:r file",
        OWNER.uid, COLLEAGUE.uid
    ));
    pool.snapshot("create", &["one"]).ok();
    pool.sh("setfacl -b file; chown 0 file; chmod 666 file");
    let reads =
        [OWNER, COLLEAGUE, STRANGER].map(|user| user.does(|| fs::read(pool.path(".snapshots/one/file")).is_ok()));
    assert_eq!(reads, [true, true, false]);
    // The build folder may be closed to others.
    fs::copy(env!("CARGO_BIN_EXE_plyfs"), pool.outside("plyfs")).unwrap();
    for args in [&["create", "two"][..], &["delete", "one"], &["restore", "one", "/"], &["schedule", "--off"]] {
        let mut command = program("setpriv", ["--reuid", &OWNER.uid.to_string()]);
        command.arg(pool.outside("plyfs")).args(["snapshot", args[0]]).arg(&pool.mnt).args(&args[1..]);
        command.run().fails_with(&["permission denied"]);
    }
    pool.sh("rsync -aH file .snapshots/one/file --relative ../copy; test $(stat -c %h ../copy/file) = 1");
    assert_eq!(pool.sh("ls .snapshots").stdout, "one\n");
}

#[test]
fn a_full_pool_takes_stores_into_plain_bytes_that_lie_beside_compressed_ones() {
    let pool = small_pool(&["-o", "compress=zstd"]);
    fs::write(pool.path("text"), data::text(1, 20 * KIB)).unwrap();
    let file = data::write_file(&pool.path("mapped"), 2, MIB);
    fill(&pool, "film", data::bytes);
    let (mapping, stored) = (Mapping::new(&sys::open(&pool.path("mapped")), MIB).unwrap(), data::bytes(3, MIB));
    mapping.write(0, &stored);
    mapping.sync().unwrap();
    drop(mapping);
    sys::drop_cache(&file);
    assert_same(&fs::read(pool.path("mapped")).unwrap(), &stored, "mapped");
}
