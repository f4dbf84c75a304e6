//! `plyfs snapshot`, and the folder that shows them.

mod expiry;
mod listing;
mod mount;
mod restore;
mod restore_in_use;
mod restore_paths;
mod schedule;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::mpsc::TryRecvError;

use rustix::fs::{OFlags, XattrFlags};
use rustix::io::Errno;
use serde_json::json;

use crate::common::MIB;
use crate::common::command::{Run, plyfs};
use crate::common::data::{self, write_file, write_tree};
use crate::common::pool::Pool;
use crate::common::snapshots::names;
use crate::common::sys::{self, Mapping, df, errno};
use crate::common::tree::Tree;
use crate::common::wait::{seconds, wait_until};

/// A mounted pool with a tree in it, and the snapshot `one` of that.
fn with_snapshot() -> (Pool, Tree) {
    let pool = Pool::mounted(5);
    write_tree(&pool.mnt, 1, 3 * MIB);
    let acl = sys::acl(0o640, (1234, 6), 6);
    rustix::fs::setxattr(pool.path("large"), sys::ACCESS_ACL, &acl, XattrFlags::empty()).unwrap();
    assert_eq!(pool.snapshot("create", &["one"]).ok().stdout, "one\n");
    let tree = Tree::read(&pool.mnt);
    (pool, tree)
}

fn wreck(pool: &Pool) {
    pool.sh("rm -r src/deep 'with space'; mv src lib; echo new > new; chmod 600 large; ln -sf other symlink
        echo locked | dd of=large bs=1 seek=70000 conv=notrunc; truncate -s 5 file-4");
}

#[test]
fn a_snapshot_outlives_changes_a_crash_and_two_disks_and_can_be_extracted() {
    let (mut pool, tree) = with_snapshot();
    pool.crash();
    pool.mount();
    wreck(&pool);
    tree.check(&pool.path(".snapshots/one"));
    pool.command("recode").args(["-w", "3", "--wait"]).ok();
    pool.unmount();
    [0, 3].into_iter().for_each(|disk| pool.pull(disk));
    let extract = |name, to| plyfs("extract").args(&pool.disks).args(["--snapshot", name, "--to"]).arg(to).run();
    extract("two", pool.outside("none")).fails_with(&["no snapshot named two", "one"]);
    extract("one", pool.outside("saved")).ok();
    tree.check(&pool.outside("saved"));
    pool.mount_with(&["--read-only"]);
    tree.check(&pool.path(".snapshots/one"));
    pool.snapshot("delete", &["one"]).fails_with(&["read-only"]);
}

#[test]
fn nothing_changes_a_snapshot() {
    let (pool, tree) = with_snapshot();
    let (root, file) = (pool.path(".snapshots/one"), pool.path(".snapshots/one/large"));
    let refusals = [
        errno(sys::open_as(&file, OFlags::WRONLY)),
        errno(sys::open_as(&file, OFlags::RDONLY | OFlags::TRUNC)),
        errno(File::create(root.join("new"))),
        errno(fs::create_dir(pool.path(".snapshots/two"))),
        errno(fs::remove_file(&file)),
        errno(fs::remove_dir(root.join("empty"))),
        errno(fs::remove_dir(&root)),
        errno(fs::remove_dir(pool.path(".snapshots"))),
        errno(fs::rename(&file, pool.path("out"))),
        errno(fs::rename(pool.path("large"), &file)),
        errno(fs::rename(pool.path("empty"), pool.path(".snapshots"))),
        errno(fs::hard_link(pool.path("large"), root.join("link"))),
        errno(rustix::fs::chmod(&file, 0o777.into())),
        errno(rustix::fs::setxattr(&file, "user.x", b"x", XattrFlags::empty())),
        errno(rustix::fs::removexattr(&file, sys::ACCESS_ACL)),
        errno(rustix::fs::ioctl_setflags(File::open(&file).unwrap(), rustix::fs::IFlags::NODUMP)),
    ];
    assert_eq!(refusals, [Errno::ROFS; 16]);
    assert_eq!(errno(fs::hard_link(&file, pool.path("link"))), Errno::XDEV);
    tree.check(&root);
}

#[test]
fn tools_neither_wander_in_nor_take_a_file_for_its_older_self() {
    let (pool, _) = with_snapshot();
    assert_eq!(pool.sh("ls -a | grep -c snapshots || true; find . -name large").stdout, "0\n./large\n");
    pool.sh("echo x | dd of=file-4 conv=notrunc; ! diff -q file-4 .snapshots/one/file-4 || exit 1
        tar cf ../both.tar file-4 .snapshots/one/file-4; mkdir ../out; tar xf ../both.tar -C ../out
        cmp file-4 ../out/file-4; cmp .snapshots/one/file-4 ../out/.snapshots/one/file-4
        cp -a .snapshots/one/file-4 file-4; cmp .snapshots/one/file-4 file-4");
    let ino = |path| fs::metadata(pool.path(path)).unwrap().ino();
    assert_eq!(ino(".snapshots/one/file-4"), ino(".snapshots/one/src/hard-link"));
    assert_eq!([ino(".snapshots/one/.."), ino(".snapshots/..")], [ino(".snapshots"), ino(".")]);
    let (old, copy) =
        (File::open(pool.path(".snapshots/one/large")).unwrap(), File::create(pool.path("copy")).unwrap());
    let before = df(&pool.mnt).used;
    assert_eq!(sys::copy_range((&old, 0), (&copy, 0), 3 * MIB), Ok(3 * MIB));
    assert_eq!(df(&pool.mnt).used, before, "a copy back shares its bytes");
}

#[test]
fn a_real_entry_keeps_its_name() {
    let pool = Pool::mounted(3);
    pool.sh("mkdir .snapshots; echo mine > .snapshots/file");
    assert!(pool.snapshot("create", &["one"]).ok().stderr.contains(".plyfs-snapshots"));
    assert_eq!(
        pool.sh("ls -A; cat .snapshots/* .plyfs-snapshots/one/.snapshots/file").stdout,
        ".snapshots\nmine\nmine\n"
    );
    assert_eq!(pool.sh("rm -r .snapshots; ls .snapshots; test ! -e .plyfs-snapshots").stdout, "one\n");
}

#[test]
fn restore_brings_back_a_file_a_folder_and_everything_without_copying() {
    let (pool, tree) = with_snapshot();
    wreck(&pool);
    let wrecked = Tree::read(&pool.mnt);
    pool.snapshot("create", &["later"]).ok();
    let used = df(&pool.mnt).used;
    pool.snapshot("restore", &["one", "src/deep/er/file-2"]).ok().says(&["before-restore-"]);
    pool.snapshot("restore", &["one", "/with space/"]).ok();
    pool.sh("diff -r 'with space' '.snapshots/one/with space'; cmp {.,.snapshots/one}/src/deep/er/file-2; test -e new");
    pool.snapshot("restore", &["one", "/"]).ok();
    tree.check(&pool.mnt);
    assert_eq!((df(&pool.mnt).used, pool.snapshot("diff", &["one"]).ok().stdout), (used, String::new()));
    let all = names(&pool);
    assert_eq!((all.len(), &*all[1]), (5, "later"));
    pool.snapshot("restore", &[&all[2], "/"]).ok();
    wrecked.check(&pool.mnt);
    pool.snapshot("restore", &["one", ""]).fails_with(&["empty", "/ for everything"]);
    pool.snapshot("restore", &["one", "src/../large"]).fails_with(&[".."]);
    pool.snapshot("restore", &["one", "/new"]).fails_with(&["has no /new", "pool's root"]);
    assert_eq!(names(&pool).len(), 6);
}

#[test]
fn open_files_mappings_and_folders_see_what_was_restored() {
    let pool = Pool::mounted(3);
    pool.sh("mkdir gone; echo kept > gone/file; echo first > log; head -c 8192 /dev/zero > mapped");
    pool.snapshot("create", &["one"]).ok();
    let (gone, mapped) = (File::open(pool.path("gone")).unwrap(), sys::open(&pool.path("mapped")));
    let mut log = File::options().append(true).open(pool.path("log")).unwrap();
    let mapping = Mapping::new(&mapped, 8192).unwrap();
    mapping.write(5000, b"stored");
    log.write_all(b"second\n").unwrap();
    pool.sh("rm -r gone; test ! -e gone; echo x > new; cat log new");
    pool.snapshot("restore", &["one", "/"]).ok();
    assert_eq!(mapping.read(5000, 6), [0; 6]);
    (0..2).for_each(|_| log.write_all(b"third\n").unwrap());
    drop((mapping, log));
    let shown = pool.sh("cat gone/file; touch gone/more; test ! -e new; tr -d '\\0' < .snapshots/before*/mapped");
    assert_eq!(shown.stdout, "kept\nstored");
    wait_until("the appends show", seconds(10), || fs::read(pool.path("log")).unwrap() == b"first\nthird\nthird\n");
    let mut byte = [1];
    mapped.read_exact_at(&mut byte, 5000).unwrap();
    assert_eq!((byte, gone.metadata().is_ok_and(|gone| gone.nlink() > 0)), ([0], false));
}

#[test]
fn diff_says_what_was_added_removed_changed_and_renamed() {
    let pool = Pool::mounted(3);
    pool.sh("mkdir dir; for name in dir/a b c same; do echo old > $name; done");
    pool.snapshot("create", &["one"]).ok();
    pool.sh("mv dir moved; rm b; touch -r c ../time; echo new > c; touch -r ../time c; touch $'odd\\n\\xff'");
    let expected = "removed  /b\nchanged  /c\nrenamed  /dir/ -> /moved/\nadded    /odd\\x0a\\xff\n";
    assert_eq!(pool.snapshot("diff", &["one"]).ok().stdout, expected);
    pool.snapshot("create", &["two"]).ok();
    pool.sh("rm same");
    assert_eq!(pool.snapshot("diff", &["one", "two"]).ok().stdout, expected);
    let renamed = json!({"path": "/dir", "change": "renamed", "from": "/moved", "directory": true});
    assert_eq!(pool.snapshot("diff", &["two", "one", "--json"]).ok().json()[2], renamed);
    assert_eq!(pool.snapshot("diff", &["two", "two", "--json"]).ok().json(), json!([]));
}

#[test]
fn list_and_status_say_what_snapshots_hold_and_deleting_frees_it() {
    let pool = Pool::mounted(3);
    write_file(&pool.path("both"), 1, 2 * MIB);
    pool.snapshot("create", &["one"]).ok();
    write_file(&pool.path("second"), 2, MIB);
    pool.snapshot("create", &["two"]).ok();
    let old = File::open(pool.path(".snapshots/two/second")).unwrap();
    pool.sh("rm both second");
    pool.wait_for("the files are gone", seconds(20), |status| status["snapshots"]["held_bytes"] == 3 * MIB);
    let list = pool.snapshot("list", &["--json"]).ok().json();
    assert_eq!([&list[0]["unique_bytes"], &list[1]["unique_bytes"]], [0, MIB]);
    pool.command("status").ok().says(&["2 in .snapshots", "3.0 MiB that `rm` did not free"]);
    pool.snapshot("delete", &["two", "typo"]).fails_with(&["no snapshot named typo"]);
    pool.snapshot("delete", &["two"]).ok();
    wait_until("its room is free", seconds(20), || df(&pool.mnt).used == 2 * MIB as u64);
    assert_eq!(errno(old.read_at(&mut [0], 0)), Errno::STALE);
    assert_eq!(pool.sh("test ! -e .snapshots/two; ls .snapshots").stdout, "one\n");
    data::check_file(&pool.path(".snapshots/one/both"), 1, 2 * MIB);
}

#[test]
fn bad_names_are_refused_with_the_cause() {
    let pool = Pool::mounted(3);
    let (longest, default) = ("n".repeat(255), pool.snapshot("create", &[]).ok().stdout);
    assert!(default.len() == 21 && default.ends_with("Z\n") && !default.contains(':'), "{default}");
    pool.snapshot("create", &[&longest]).ok();
    let too_long = "n".repeat(256);
    for (name, cause) in [("", "empty"), (".", ". or .."), ("..", ". or .."), ("a/b", "slash"), (&too_long, "255")] {
        pool.snapshot("create", &[name]).exits(1).fails_with(&[cause]);
    }
    pool.snapshot("create", &[&longest]).fails_with(&["already"]);
    plyfs("snapshot").arg("create").arg(&pool.mnt).arg(OsStr::from_bytes(b"\x1b[2J\xff")).ok();
    assert_eq!(names(&pool), [default.trim(), &longest, "\\x1b[2J\\xff"]);
}

#[test]
fn the_schedule_is_kept_in_the_pool_and_run_by_the_daemon() {
    let mut pool = Pool::mounted(3);
    pool.snapshot("schedule", &["--daily", "7"]).ok();
    pool.wait_for("it takes the first", seconds(20), |status| status["snapshots"]["count"] == 1);
    pool.remount();
    pool.snapshot("schedule", &["--monthly", "2"]).ok().says(&["keeps 7 daily, 2 monthly"]);
    pool.snapshot("schedule", &["--hourly", "10000"]).fails_with(&["10000", "keep fewer"]);
    pool.command("status").ok().says(&["keeps 7 daily, 2 monthly"]);
    pool.snapshot("schedule", &["--off"]).ok();
    pool.snapshot("schedule", &[]).ok().says(&["off"]);
    assert_eq!(pool.snapshot("list", &["--json"]).ok().json()[0]["scheduled"], true);
}

#[test]
fn appends_and_renames_that_cross_a_restore_land_on_what_was_restored() {
    let pool = Pool::mounted(3);
    pool.sh("mkdir x many; seq 5000 > log; echo old > x/f; cd many; seq 1500 | xargs touch");
    pool.snapshot("create", &["one"]).ok();
    let logged = fs::read(pool.path("log")).unwrap();
    for _ in 0..4 {
        pool.sh("rm -r many x/*; : > log; echo new > x/f");
        let mut log = File::options().append(true).open(pool.path("log")).unwrap();
        let mut restore = plyfs("snapshot").arg("restore").arg(&pool.mnt).args(["one", "/"]).start();
        std::thread::scope(|scope| {
            let (names, mut ended) = ([pool.path("x/f"), pool.path("x/g")], false);
            let (stop, stopped) = std::sync::mpsc::channel::<()>();
            scope.spawn(move || {
                while stopped.try_recv() == Err(TryRecvError::Empty) {
                    let _ = fs::rename(&names[0], &names[1]).or_else(|_| fs::rename(&names[1], &names[0]));
                }
            });
            while !std::mem::replace(&mut ended, restore.has_ended()) {
                log.write_all(b"+").unwrap();
            }
            drop(stop);
        });
        restore.finish(seconds(60)).ok();
        drop(log);
        assert_eq!(pool.sh("cat x/*").stdout, "old\n");
        let is_right =
            |found: Vec<u8>| found.strip_prefix(&*logged).is_some_and(|rest| rest.iter().all(|&it| it == b'+'));
        wait_until("the log has its lines and then the appends", seconds(10), || {
            is_right(fs::read(pool.path("log")).unwrap())
        });
    }
}

#[test]
fn a_restore_refuses_no_open_and_forgets_no_name_that_it_left_alone() {
    let pool = Pool::mounted(3);
    pool.sh("mkdir -p many aside/a; echo old > many/log; cd many; seq 3000 | xargs touch");
    pool.snapshot("create", &["one"]).ok();
    pool.sh("cd many; rm *");
    // The shell's directory would count as deleted, were its name forgotten.
    let script = format!(
        "cd aside/a; top={}; plyfs={}; $plyfs snapshot restore $top one /many >&2 &
         until [ $(ls $top/.snapshots | wc -l) = 2 ]; do :; done
         echo new >> $top/many/log & appender=$!
         mv $top/aside/a $top/aside/b; wait $appender; wait; readlink /proc/self/cwd | sed 's,.*/,,'
         cat $top/many/log",
        pool.mnt.display(),
        env!("CARGO_BIN_EXE_plyfs")
    );
    assert_eq!(pool.sh(&script).stdout, "b\nold\nnew\n");
}
