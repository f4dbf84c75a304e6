//! The daemon's life: how it ends, how the next one takes over, and whom it tells.

use std::fs::{self, File};
use std::io::Write;

use rustix::process::{Signal, kill_process};

use crate::common::MIB;
use crate::common::command::{Run, plyfs, program};
use crate::common::data::{check_file, write_file};
use crate::common::pool::{Pool, daemons_of};
use crate::common::wait::{seconds, wait_until};
use crate::text;

fn signal_daemon(pool: &Pool, signal: Signal) {
    let [daemon] = daemons_of(&pool.mnt)[..] else {
        panic!("not exactly one daemon");
    };
    kill_process(daemon, signal).unwrap();
}

/// A pool with a daemon in the background.
fn background_pool() -> Pool {
    let pool = Pool::blank(4);
    pool.create(&[]);
    pool.mount_command(&[]).ok();
    pool
}

#[test]
fn closed_files_survive_a_sudden_stop_and_an_immediate_mount() {
    let pool = background_pool();
    let stops = [None, Some(Signal::TERM), Some(Signal::INT), None, Some(Signal::TERM)];
    for (round, stop) in stops.into_iter().enumerate() {
        wait_until("the last daemon is gone", seconds(30), || daemons_of(&pool.mnt).len() == 1);
        write_file(&pool.path(round.to_string()), round as u64, 9 * MIB);
        match stop {
            Some(signal) => signal_daemon(&pool, signal),
            // It is busy while a child of another test has yet to close our descriptors.
            None => wait_until("it is unmounted", seconds(10), || {
                program("fusermount3", ["-u", text(&pool.mnt)]).run().status.success()
            }),
        }
        pool.mount_command(&[]).ok();
        for file in 0..=round {
            check_file(&pool.path(file.to_string()), file as u64, 9 * MIB);
        }
    }
}

#[test]
fn sigterm_ends_a_busy_mount_and_keeps_what_was_written() {
    let mut pool = Pool::mounted(3);
    let mut open = File::create(pool.path("open")).unwrap();
    open.write_all(b"not yet closed").unwrap();
    pool.signal(Signal::TERM);
    pool.wait_for_exit().ok();
    assert!(!pool.is_mounted());
    assert!(open.sync_all().is_err());
    pool.mount();
    assert_eq!(fs::read(pool.path("open")).unwrap(), b"not yet closed");
}

#[test]
fn the_next_mount_clears_a_dead_mount_point() {
    let pool = background_pool();
    for round in 0..3 {
        wait_until("the last daemon is gone", seconds(30), || daemons_of(&pool.mnt).len() == 1);
        write_file(&pool.path("synced"), round, MIB);
        pool.sync();
        signal_daemon(&pool, Signal::KILL);
        let mounted = pool.mount_command(&[]).ok();
        assert!(mounted.stderr.contains("cleared the dead mount"), "{mounted}");
        check_file(&pool.path("synced"), round, MIB);
    }
}

#[test]
fn a_dead_daemon_is_reported_and_its_mount_point_freed() {
    let mut pool = Pool::mounted(3);
    pool.crash();
    pool.command("status").run().exits(3).fails_with(&["has died"]);
    pool.command("sync").run().fails_with(&["has died"]);
    let metrics = pool.command("status").arg("--prometheus").ok();
    metrics.says(&[&format!("plyfs_up{{mount={:?}}} 0", pool.mnt)]);
    pool.command("unmount").run().fails_with(&["had died"]);
    assert!(!pool.is_mounted());
}

#[test]
fn unmount_returns_with_the_daemon_gone_and_the_disks_free() {
    let pool = background_pool();
    pool.command("unmount").ok();
    assert_eq!(daemons_of(&pool.mnt), []);
    plyfs("check").args(&pool.disks).ok();
}

#[test]
fn each_change_is_logged_once_and_reaches_the_command_as_plain_text() {
    let mut pool = Pool::blank(3);
    pool.disks.push(pool.new_dir("$(false); `x`"));
    pool.create(&[]);
    let (disk, heard) = (text(&pool.disks[3]).to_owned(), pool.outside("heard"));
    let facts = "$PLYFS_EVENT/$PLYFS_OLD_STATE/$PLYFS_STATE/$PLYFS_DISK/$PLYFS_MOUNT";
    let hook = format!(r#"on_change=echo "{facts}|$PLYFS_MESSAGE" >>{}"#, text(&heard));
    pool.mount_with(&["-o", &hook]);
    let heard = || fs::read_to_string(&heard).unwrap_or_default();

    pool.pull(3);
    // An idle pool leaves its disks alone, and so may not notice.
    write_file(&pool.path("file"), 1, MIB).sync_all().unwrap();
    pool.wait_for_state("degraded");
    wait_until("the command has heard", seconds(30), || heard().contains("/degraded/"));
    pool.put_back(3);
    pool.wait_for_state("healthy");
    wait_until("the command has heard", seconds(30), || heard().contains("/healthy//"));
    pool.unmount();

    let (heard, log, mnt) = (heard(), pool.log(), text(&pool.mnt));
    for facts in [
        format!("disk/online/missing/{disk}/{mnt}|"),
        format!("pool/healthy/degraded//{mnt}|"),
        format!("/online/{disk}/{mnt}|"),
    ] {
        assert_eq!(heard.matches(&facts).count(), 1, "{facts}\n{heard}");
    }
    for (facts, message) in heard.lines().map(|line| line.split_once('|').unwrap()) {
        assert_eq!(log.matches(&format!(": {message}\n")).count(), 1, "{message}\n{log}");
        assert!(facts.starts_with("pool") || message.contains(&disk), "{message}");
    }
}

#[test]
fn priorities_are_logged_only_to_the_stream_that_the_journal_names() {
    let mut pool = Pool::blank(3);
    pool.create(&[]);
    for (stream, start) in [("8:1", "plyfs: "), ("", "plyfs: "), ("$(stat -Lc %d:%i /proc/$$/fd/2)", "<6>")] {
        let daemon = pool.mount_command(&["--foreground"]);
        let mut named = program("sh", ["-ec", &format!("JOURNAL_STREAM={stream} exec \"$@\""), "sh"]);
        named.arg(daemon.get_program()).args(daemon.get_args());
        pool.mount_by(named);
        pool.unmount();
        let last = format!("{start}{}: unmounted; all is durable", text(&pool.mnt));
        assert_eq!(pool.log().lines().last(), Some(&*last), "JOURNAL_STREAM={stream}");
    }
}

#[test]
fn a_command_that_never_ends_stalls_nothing() {
    let mut pool = Pool::blank(3);
    pool.create(&[]);
    pool.pull(0);
    // It ends only with the test's directory.
    let flag = pool.outside("running");
    let hook = format!("on_change=F={}; touch $F; while [ -e $F ]; do sleep 1; done", text(&flag));
    pool.mount_with(&["-o", &hook]);
    wait_until("the command runs", seconds(30), || flag.exists());
    write_file(&pool.path("file"), 1, MIB).sync_all().unwrap();
    pool.put_back(0);
    pool.wait_for_state("healthy");
    pool.unmount();
    assert!(!pool.log().contains("killed after"), "the pool waited for it");
}
