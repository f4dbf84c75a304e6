//! Following, pausing and slowing background work.

use std::thread::sleep;

use crate::common::MIB;
use crate::common::command::Run;
use crate::common::data::write_file;
use crate::common::pool::Pool;
use crate::common::wait::{seconds, wait_until};
use crate::filled_pool;
use crate::terminal::on_terminal;

#[test]
fn paused_work_stands_still_until_it_is_resumed() {
    let (mut pool, _) = filled_pool();
    pool.mount();
    pool.command("pause").ok().says(&["plyfs resume"]);
    let mut scrub = pool.command("scrub").arg("--wait").start();
    wait_until("it shows the pause", seconds(30), || scrub.stderr_so_far().contains("scrub (paused): 0 %"));
    sleep(seconds(1));
    assert!(!scrub.has_ended());
    let status = pool.command("status").ok();
    status.says(&["Paused:  scrub, 0 %", "plyfs resume"]);

    pool.command("resume").ok();
    let ran = scrub.finish(seconds(60)).ok();
    let ran = ran.says(&["The scrub is done", "CHECKED", "MENDED", "LOST"]);
    assert!(!ran.stderr.contains('\r'), "a pipe gets plain lines");
}

#[test]
fn limited_work_shows_a_bar_with_the_time_left() {
    let pool = Pool::mounted(3);
    write_file(&pool.path("file"), 1, 40 * MIB);
    pool.sync();
    pool.command("limit").arg("16MiB/s").ok().says(&["16.0 MiB/s"]);
    assert_eq!(pool.status()["limit_bytes_per_second"], 16 << 20);
    let mut scrub = pool.command("scrub");
    scrub.arg("--wait");
    let shown = on_terminal(scrub);
    assert!(shown.contains("\rscrub [#") && shown.contains(" left"), "{shown}");

    pool.command("limit").arg("0").run().fails_with(&["off"]);
    pool.command("limit").arg("fast").run().fails_with(&["not a size"]);
    pool.command("limit").arg("off").ok();
    assert!(pool.status()["limit_bytes_per_second"].is_null());
}

#[test]
fn a_disk_is_named_by_number_and_must_lie_outside_the_mount() {
    let (mut pool, tree) = filled_pool();
    pool.mount();
    let ran = pool.command("add").arg(pool.path("empty")).run();
    ran.fails_with(&["inside the mount point"]);

    let id = pool.status()["disks"][2]["id"].to_string();
    let new = pool.new_dir("new");
    let mut replace = pool.command("replace");
    replace.args([&id, "new/", "--wait"]).current_dir(new.parent().unwrap());
    replace.ok().says(&["The replace is done; the pool is healthy."]);
    let report = pool.command("status").ok().says(&[crate::text(&new)]);
    assert!(!report.stdout.contains("disk2"), "{report}");
    tree.check(&pool.mnt);
}
