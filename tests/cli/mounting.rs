//! What `create`, `mount` and `unmount` take, say and refuse.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;

use rustix::process::Signal;

use crate::common::command::{PLYFS, Run, plyfs, program};
use crate::common::pool::Pool;
use crate::common::wait::{seconds, wait_until};
use crate::{snapshot, text};

#[test]
fn create_says_what_the_code_gives_and_a_command_that_works() {
    let mut pool = Pool::blank(6);
    let odd_names = [&b"it's $HOME"[..], b"\xff\n:*"].map(OsStr::from_bytes);
    for name in odd_names {
        pool.disks.push(pool.mnt.with_file_name(name));
        fs::create_dir(pool.mnt.with_file_name(name)).unwrap();
    }
    let created = pool.create(&[]).says(&[
        "of usable space",
        "(n, k, d, w) = (8, 6, 7, 4)",
        "any 2 disks may fail",
        "reads 4 bytes for each byte it restores (Reed-Solomon: 6)",
    ]);
    assert!(created.stderr.contains("warning:"), "they share a device");

    let next = created.stdout.split_once("Next: plyfs").unwrap().1;
    let line = format!("\"$0\"{}", next.replace("MOUNT_POINT", text(&pool.mnt)));
    program("bash", ["-c", &line, PLYFS]).ok();
    pool.command("status").ok();
    pool.command("unmount").ok();
}

#[test]
fn a_bad_mount_point_or_option_changes_nothing() {
    let pool = Pool::blank(3);
    pool.create(&[]);
    fs::write(pool.outside("file"), "").unwrap();
    fs::create_dir(pool.disks[0].join("inner")).unwrap();
    symlink(pool.disks[0].join("inner"), pool.outside("link")).unwrap();
    let before = snapshot(&pool);

    for (point, cause) in [
        (pool.outside("absent"), "name an existing directory"),
        (pool.outside("file"), "not a directory"),
        (pool.disks[0].clone(), "both a disk and the mount point"),
        (pool.outside("link"), "is inside the disk"),
        (pool.mnt.join(".."), "is inside the mount point"),
    ] {
        let ran = plyfs("mount").args(&pool.disks).arg(point).run();
        ran.fails_with(&[cause]);
    }
    // A disk that is not named, but that the pool would find by itself.
    let mut unnamed = plyfs("mount");
    unnamed.args(&pool.disks[1..]).arg(pool.outside("link"));
    unnamed.run().fails_with(&["is inside the disk"]);

    pool.command("mount").run().fails_with(&["name the disks"]);
    let ran = pool.mount_command(&["-o", "nofial"]).run();
    ran.fails_with(&["nofial", "--help"]);
    assert!(!pool.is_mounted());
    assert_eq!(snapshot(&pool), before);
}

#[test]
fn a_second_mount_is_refused_and_the_first_goes_on() {
    let (mut pool, other) = (Pool::mounted(3), Pool::blank(3));
    other.create(&[]);
    for flags in [&[][..], &["--read-only"]] {
        let ran = plyfs("mount").args(flags).args(&pool.disks).arg(&other.mnt).run();
        ran.fails_with(&["already mounted at", text(&pool.mnt)]);
    }
    let ran = plyfs("mount").args(&other.disks).arg(&pool.mnt).run();
    ran.fails_with(&["already mounted at", "plyfs unmount"]);
    assert!(!other.is_mounted());
    fs::write(pool.path("file"), "still here").unwrap();
    pool.unmount();
}

#[test]
fn commands_on_a_plain_directory_say_so() {
    let pool = Pool::blank(0);
    for verb in ["sync", "unmount", "status", "scrub", "pause", "resume"] {
        let ran = pool.command(verb).run();
        ran.fails_with(&["is not in a mounted pool", "findmnt"]);
    }
}

#[test]
fn a_busy_pool_stays_mounted() {
    let mut pool = Pool::mounted(3);
    fs::create_dir(pool.path("inner")).unwrap();
    let inside = plyfs("unmount").arg(pool.path("inner")).run();
    inside.fails_with(&["inside a pool"]);
    let open = File::create(pool.path("open")).unwrap();
    pool.command("unmount").run().fails_with(&["is busy"]);
    open.sync_all().unwrap();
    drop(open);
    pool.unmount();
}

#[test]
fn disks_may_be_relative_globs_and_lists() {
    let pool = Pool::blank(3);
    let run = |words: &[&str]| {
        let mut command = plyfs(words[0]);
        command.args(&words[1..]);
        command.current_dir(pool.mnt.parent().unwrap()).ok()
    };
    run(&["create", "disk0/", "./disk1", "mnt/../disk2"]);
    for disks in ["disk*", "disk2/:disk0:disk1", "disk1"] {
        run(&["mount", disks, text(&pool.mnt)]);
        assert_eq!(run(&["status", "mnt/", "--json"]).json()["state"], "healthy");
        run(&["unmount", "mnt/"]);
    }
}

#[test]
fn a_pool_file_is_read_as_windows_saves_it() {
    let mut pool = Pool::blank(3);
    pool.create(&[]);
    let file = pool.outside("my tank.conf");
    let lines = "\u{feff}# tank\r\n\r\nmount = mnt/\r\ndisk = disk* # all\r\noptions = ro\r\n";
    fs::write(&file, lines).unwrap();
    let mut mount = plyfs("mount");
    mount.args(["--foreground", "--config"]).arg(&file);
    pool.mount_by(mount);
    assert_eq!(pool.status()["writable"], false);
    pool.unmount();

    fs::write(&file, lines.replace("disk =", "disc =")).unwrap();
    let ran = plyfs("mount").arg("--config").arg(&file).run();
    ran.fails_with(&["my tank.conf: line 4", "disc"]);
}

#[test]
fn mount_waits_for_a_late_disk_but_not_for_ever() {
    let pool = Pool::blank(3);
    pool.create(&[]);
    pool.pull(1);
    let mount = pool.mount_command(&["-o", "wait=100s"]).start();
    wait_until("mount says that it waits", seconds(30), || mount.stderr_so_far().contains(text(&pool.disks[1])));
    assert!(!pool.is_mounted());
    pool.put_back(1);
    mount.finish(seconds(60)).ok();
    assert_eq!(pool.state(), "healthy");
    pool.command("unmount").ok();

    pool.pull(1);
    let mounted = pool.mount_command(&["-o", "wait=1s"]).ok();
    let warning = mounted.stderr.split_once("warning:").unwrap().1;
    assert!(warning.contains(text(&pool.disks[1])), "{mounted}");
    assert_eq!(pool.state(), "degraded");
}

#[test]
fn a_glob_gets_past_a_hung_disk() {
    let mut pool = Pool::blank(0);
    let mut host = Pool::blank(3);
    host.mnt = pool.new_dir("bay0");
    host.create(&[]);
    host.mount();
    pool.disks = (0..3).map(|bay| pool.new_dir(&format!("bay{bay}/tank"))).collect();
    pool.create(&[]);
    // So that the kernel has nothing cached to answer with.
    host.remount();
    host.signal(Signal::STOP);

    plyfs("mount").arg(pool.outside("bay*/tank")).arg(&pool.mnt).ok();
    fs::write(pool.path("file"), "written").unwrap();
    assert_eq!(pool.state(), "degraded");
    pool.command("unmount").ok();
}
