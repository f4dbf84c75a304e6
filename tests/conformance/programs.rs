//! Real programs, with their default options.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::common::command::{Run, program};
use crate::common::pool::Pool;
use crate::common::tree::Tree;
use crate::common::wait::seconds;
use crate::common::{MIB, data, long_run, require_root};

crate::on_both_pools!(git, sqlite, rsync, cargo, fio);

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

fn git_in(dir: &Path, args: &str) -> Command {
    let mut git = program("git", ["-c", "user.name=test", "-c", "user.email=test@example.com"]);
    git.env("GIT_CONFIG_GLOBAL", "/dev/null").env("GIT_CONFIG_NOSYSTEM", "1");
    git.args(args.split(' ')).current_dir(dir);
    git
}

fn git(pool: &mut Pool) {
    let origin = pool.new_dir("origin");
    git_in(&origin, "init -q").ok();
    for folder in ["src", "tests", "docs"] {
        program("cp", ["-r"]).arg(Path::new(CHECKOUT).join(folder)).arg(&origin).ok();
        git_in(&origin, "add -A").ok();
        git_in(&origin, "commit -qm more").ok();
    }
    let clone = pool.path("clone");
    git_in(&pool.mnt, "clone -q").arg(&origin).arg(&clone).ok();
    data::write_tree(&clone.join("data"), 1, MIB);
    for args in ["add -A", "commit -qm data", "checkout -q HEAD~2", "checkout -q -", "gc -q --prune=now"] {
        git_in(&clone, args).ok();
    }
    pool.remount();
    git_in(&clone, "fsck --full --strict").ok();
    // Plumbing trusts the index's record of inode numbers and times, so these must have held.
    git_in(&clone, "diff-files --quiet").ok();
    assert_eq!(git_in(&clone, "status --porcelain").ok().stdout, "");
    assert_eq!(git_in(&clone, "rev-list --count HEAD").ok().stdout, "4\n");
}

fn sqlite(pool: &mut Pool) {
    let commits = if long_run() { 5000 } else { 300 };
    let limit = seconds(if long_run() { 1200 } else { 170 });
    pool.allow(limit);
    let database = pool.path("test.db");
    let sqlite = |statement: &str| {
        let mut sqlite = program("sqlite3", ["-bail", "-cmd", ".timeout 1200000"]);
        sqlite.arg(&database).arg(statement);
        sqlite
    };
    let schema = "PRAGMA journal_mode = WAL; CREATE TABLE entry (writer, body); \
        CREATE INDEX by_body ON entry (body); CREATE TABLE total (count); INSERT INTO total VALUES (0)";
    assert_eq!(sqlite(schema).ok().stdout, "wal\n");
    let writers = [1, 2].map(|writer| {
        let commit = format!(
            "BEGIN IMMEDIATE; INSERT INTO entry VALUES ({writer}, randomblob(3000)); \
             UPDATE total SET count = count + 1; COMMIT;\n"
        );
        let script = pool.outside(&format!("writer{writer}.sql"));
        fs::write(&script, commit.repeat(commits)).unwrap();
        sqlite(&format!(".read '{}'", script.display())).start()
    });
    for writer in writers {
        writer.finish(limit).ok();
    }
    pool.remount();
    let query = "PRAGMA integrity_check; SELECT count FROM total; SELECT count(*) FROM entry GROUP BY writer";
    assert_eq!(sqlite(query).ok().stdout, format!("ok\n{}\n{commits}\n{commits}\n", 2 * commits));
}

fn rsync(pool: &mut Pool) {
    require_root();
    let source = pool.new_dir("source");
    data::write_tree(&source, 2, 5 * MIB);
    let script = "setfacl -m u:60001:rw,g:60100:r large; setfacl -dm u:60002:rwx src; \
        setfattr -n user.colour -v blue large empty; setfattr -n trusted.note -v 0x00ff file-0; \
        chown 60001:60100 file-8 empty; chown -h 60003 symlink; chmod 6755 file-8; chmod 3770 empty; \
        mkfifo fifo; mknod device b 259 70000; touch -d '1969-07-20 20:17:40.5' file-12";
    program("sh", ["-ec", script]).current_dir(&source).ok();
    let mut rsync = program("rsync", ["-aHAX", "--itemize-changes"]);
    rsync.arg(source.join("")).arg(pool.path("copy"));
    rsync.ok().says(&["large"]);
    pool.remount();
    assert_eq!(rsync.ok().stdout, "");
    assert_eq!(rsync.arg("--checksum").ok().stdout, "");
    // rsync leaves a time alone that is right to the second.
    let copy = Tree::read(&pool.path("copy")).without_times();
    Tree::read(&source).without_times().assert_equals(&copy);
}

fn cargo(pool: &mut Pool) {
    let package = pool.new_dir("mnt/hello/src").with_file_name("");
    for (name, text) in [
        ("Cargo.toml", "[package]\nname = 'hello'\nedition = '2021'\n[workspace]"),
        ("build.rs", "fn main() { println!(\"cargo:rustc-env=BUILT=by a script\") }"),
        ("src/lib.rs", "pub fn answer() -> u32 { 42 }"),
        ("src/main.rs", "fn main() { println!(\"{} {}\", hello::answer(), env!(\"BUILT\")) }"),
    ] {
        fs::write(package.join(name), text).unwrap();
    }
    let mut run = program(env!("CARGO"), ["run", "--offline", "--color=never", "--target-dir=target"]);
    run.current_dir(&package);
    assert_eq!(run.ok().stdout, "42 by a script\n");
    pool.remount();
    let again = run.ok().says(&["42"]);
    assert!(!again.stderr.contains("Compiling"), "{again}");
    fs::write(package.join("src/lib.rs"), "pub fn answer() -> u32 { 43 }").unwrap();
    assert_eq!(run.ok().stdout, "43 by a script\n");
}

fn fio(pool: &mut Pool) {
    let size = if long_run() { "--size=128m" } else { "--size=8m" };
    let jobs = [
        "--name=buffered --rw=randwrite --bsrange=1k-128k --fsync=64",
        "--name=direct --rw=randwrite --bs=16k --direct=1 --ioengine=libaio --iodepth=8",
        "--name=mapped --rw=randwrite --bs=64k --ioengine=mmap",
    ];
    for job in jobs {
        pool.allow(seconds(600));
        let mut fio = program("fio", ["--numjobs=8", "--verify=crc32c", "--verify_fatal=1", size]);
        fio.args(["--verify_state_save=0", "--group_reporting", "--output-format=json"]);
        fio.args(job.split(' ')).current_dir(&pool.mnt);
        let mut verify = |fio: &mut Command| {
            let report = fio.start().finish(seconds(280)).ok().json();
            assert_eq!(report["jobs"][0]["error"], 0);
            assert!(report["jobs"][0]["read"]["io_bytes"].as_u64().unwrap() >= 60 * MIB as u64);
            pool.remount();
        };
        verify(&mut fio);
        verify(fio.arg("--verify_only"));
    }
}
