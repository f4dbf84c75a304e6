//! Arguments that are absurdly large, or that would never end, get a quick answer in words.

use std::fs;
use std::os::unix::fs::symlink;

use crate::common::command::{Run, plyfs, program};
use crate::common::pool::Pool;

#[test]
fn a_budget_beyond_the_machine_is_cut_down_and_not_taken_at_once() {
    let mut pool = Pool::blank(3);
    pool.create(&[]);
    for budget in ["memory=100T", "memory=16000000T"] {
        pool.mount_with(&["-o", budget]);
        assert!(pool.log().contains(&format!("{budget} is more than this machine has")), "{}", pool.log());
        let status = fs::read_to_string(format!("/proc/{}/status", pool.daemon_id())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        assert!(peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() < 128 << 10, "{peak}");
        pool.unmount();
    }
}

#[test]
fn a_fifo_is_no_pool_file_and_a_glob_over_a_loop_of_links_is_refused() {
    let pool = Pool::blank(3);
    let (fifo, maze) = (pool.outside("pool.conf"), pool.outside("maze"));
    program("mkfifo", [&fifo]).ok();
    plyfs("mount").arg("--config").arg(&fifo).run().fails_with(&["not a regular file"]);
    fs::create_dir(&maze).unwrap();
    ["a", "b", "c"].iter().for_each(|name| symlink(".", maze.join(name)).unwrap());
    plyfs("mount").arg(maze.join("*/".repeat(30))).arg(&pool.mnt).run().fails_with(&["matches over 4096 paths"]);
}

#[test]
fn a_path_of_80_kilobytes_is_refused_and_the_daemon_goes_on() {
    let (pool, path) = (Pool::mounted(3), "/long".repeat(16_000));
    for words in [&["add"][..], &["replace", "0"], &["remove"], &["offline"], &["online"], &["clear"]] {
        let ran = pool.command(words[0]).args(&words[1..]).arg(&path).run();
        let told = ran.stderr.replace(&path, "PATH");
        assert!(!ran.status.success() && told.contains("PATH") && !told.contains("daemon"), "{words:?}: {told}");
    }
    pool.command("status").ok();
}
