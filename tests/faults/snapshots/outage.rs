//! A restore during which too many disks drop out.

use std::fs::{self, File};

use rustix::process::Signal;

use crate::common::command::{Run, plyfs};
use crate::common::pool::Pool;
use crate::common::sys::errno;
use crate::common::user::STRANGER;
use crate::common::wait::{seconds, wait_until};

const FILES: usize = 15_000;
const LOST_DISKS: [usize; 3] = [0, 2, 4];

fn count(pool: &Pool, folder: &str) -> usize {
    fs::read_dir(pool.path(folder)).unwrap().map(Result::unwrap).count()
}

/// Moves the files away, starts to restore them, and pulls the disks as soon as that has begun.
/// It says whether the restore is unfinished. If it was quicker than the outage, the disks are put back.
fn interrupt_a_restore(pool: &mut Pool, attempt: usize) -> bool {
    pool.sh(&format!("chmod 700 project; mv project/sources moved-{attempt}; echo secret > project/key"));
    pool.sync();
    let snapshots = count(pool, ".snapshots");
    let mut restore = plyfs("snapshot").arg("restore").arg(&pool.mnt).args(["one", "/project"]).start();
    wait_until("the restore has begun", seconds(60), || count(pool, ".snapshots") > snapshots || restore.has_ended());
    pool.signal(Signal::STOP);
    LOST_DISKS.into_iter().for_each(|disk| pool.pull(disk));
    pool.signal(Signal::CONT);
    pool.wait_for("the outage is noticed", seconds(60), |status| status["writable"] == false);
    let is_unfinished = restore.finish(seconds(90)).stderr.contains("is unfinished");
    if !is_unfinished {
        LOST_DISKS.into_iter().for_each(|disk| pool.put_back(disk));
        pool.wait_for_state("healthy");
    }
    is_unfinished
}

#[test]
fn an_interrupted_restore_shows_in_status_hides_its_half_and_goes_on_by_itself() {
    let mut pool = Pool::mounted(5);
    let sources = pool.new_dir("mnt/project/sources");
    (0..FILES).for_each(|number| drop(File::create(sources.join(number.to_string())).unwrap()));
    pool.sh("chmod 755 project project/sources");
    pool.snapshot("create", &["one"]).ok();
    assert!((0..5).any(|attempt| interrupt_a_restore(&mut pool, attempt)), "no outage came in the middle of a restore");

    let restore = &pool.status()["snapshots"]["unfinished_restore"];
    assert_eq!([&restore["snapshot"], &restore["path"]], ["one", "/project"]);
    assert!(restore["blocked"].as_str().unwrap().contains("disks"), "{restore}");
    pool.command("status").run().says(&["Blocked:", "restore of /project from the snapshot one, unfinished"]);
    assert_eq!(pool.sh("stat -c %a project; ls project").stdout, "700\nkey\n");
    assert_eq!(errno(STRANGER.does(|| File::open(pool.path("project/key")))), rustix::io::Errno::ACCESS);
    assert!(fs::create_dir(pool.path("new")).is_err());

    LOST_DISKS.into_iter().for_each(|disk| pool.put_back(disk));
    wait_until("the restore has finished", seconds(90), || {
        assert!(STRANGER.does(|| File::open(pool.path("project/key"))).is_err(), "neither state shows the key");
        pool.log().contains("the restore of /project from the snapshot one is now finished")
    });
    assert!(pool.status()["snapshots"]["unfinished_restore"].is_null());
    assert_eq!(pool.sh("mkdir new; stat -c %a project; ls project").stdout, "755\nsources\n");
    pool.crash();
    pool.mount();
    assert_eq!(count(&pool, "project/sources"), FILES);
}
