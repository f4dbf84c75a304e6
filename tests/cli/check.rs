//! `plyfs check`

use std::fs;

use crate::common::command::{Ran, Run, plyfs};
use crate::common::data::{flip_byte, write_file};
use crate::common::pool::Pool;
use crate::{filled_pool, snapshot, text};

#[track_caller]
fn check_without_writing(pool: &Pool) -> Ran {
    let before = snapshot(pool);
    let ran = plyfs("check").args(&pool.disks).run();
    assert!(snapshot(pool) == before, "check wrote to a disk");
    ran
}

#[test]
fn it_tells_sound_from_mendable_from_lost() {
    let (mut pool, _) = filled_pool();
    check_without_writing(&pool).ok().says(&["is healthy"]);

    let size = |shard: &std::path::PathBuf| shard.metadata().unwrap().len();
    let shard = pool.shards(0).into_iter().max_by_key(size).unwrap();
    flip_byte(&shard, size(&shard) / 2);
    check_without_writing(&pool).exits(1).says(&["can be mended"]);
    pool.mount();
    pool.command("scrub").arg("--wait").ok();
    pool.unmount();
    check_without_writing(&pool).ok();

    pool.pull(7);
    check_without_writing(&pool).exits(1).says(&["missing", "is degraded"]);

    for shard in (0..3).flat_map(|disk| pool.shards(disk)) {
        fs::remove_file(shard).unwrap();
    }
    let ran = check_without_writing(&pool).exits(2);
    ran.says(&["damaged: /large\n", "plyfs extract"]);
}

#[test]
fn it_refuses_a_mounted_pool_and_takes_a_crashed_one() {
    let mut pool = Pool::mounted(3);
    write_file(&pool.path("file"), 1, 1000).sync_all().unwrap();
    let ran = plyfs("check").args(&pool.disks).run().exits(3);
    ran.fails_with(&["mounted at", text(&pool.mnt)]);
    pool.crash();
    check_without_writing(&pool).ok();
}
