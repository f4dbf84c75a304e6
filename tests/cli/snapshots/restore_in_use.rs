//! What a restore does to programs that have files open, or watch folders.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{IoSlice, Write, read_to_string};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::io::{ReadWriteFlags, pwritev2};

use super::restore::changed_since_snapshot;
use crate::common::command::{Run, program};
use crate::common::pool::Pool;
use crate::common::snapshots::follow_advice;
use crate::common::sys;
use crate::common::wait::{poll, seconds};

/// Files with `0123456789` in the snapshot. Those in `short` have since been cut to 4 bytes, and those in `long` have 15.
fn with_resized_files(names: &str) -> Pool {
    changed_since_snapshot(
        &format!("mkdir short long; printf 0123456789 | tee {{short,long}}/{{{names}}}"),
        "truncate -s 4 short/*; printf abcde | tee -a long/*",
    )
}

#[test]
fn every_way_to_append_goes_on_after_the_restored_bytes() {
    let pool = with_resized_files("open,fcntl,flag");
    let logs = ["short", "long"].map(|folder| {
        let path = |name| pool.path(folder).join(name);
        let by_fcntl = sys::open(&path("fcntl"));
        fcntl_setfl(&by_fcntl, OFlags::APPEND).unwrap();
        (sys::open_with(&path("open"), OFlags::APPEND), by_fcntl, sys::open(&path("flag")))
    });
    pool.snapshot("restore", &["one", "/"]).ok();
    for (by_open, by_fcntl, by_flag) in &logs {
        for entry in [b"+x", b"+y"] {
            [by_open, by_fcntl].into_iter().for_each(|mut log| log.write_all(entry).unwrap());
            assert_eq!(pwritev2(by_flag, &[IoSlice::new(entry)], 0, ReadWriteFlags::APPEND), Ok(2));
        }
    }
    for name in ["short/open", "short/fcntl", "short/flag", "long/open", "long/fcntl", "long/flag"] {
        assert_eq!(fs::read_to_string(pool.path(name)).unwrap(), "0123456789+x+y", "{name}");
    }
}

#[test]
fn a_write_at_an_offset_lands_there_even_if_that_was_the_end_before_the_restore() {
    let pool = with_resized_files("end,middle");
    let cases = [
        ("short/end", 4, "0123XY6789"),
        ("short/middle", 1, "0XY3456789"),
        ("long/end", 15, "0123456789\0\0\0\0\0XY"),
        ("long/middle", 9, "012345678XY"),
    ];
    let files = cases.map(|(name, ..)| sys::open(&pool.path(name)));
    pool.snapshot("restore", &["one", "/"]).ok();
    for (file, (name, offset, expected)) in files.iter().zip(cases) {
        file.write_all_at(b"XY", offset).unwrap();
        sys::drop_cache(file);
        assert_eq!(fs::read_to_string(pool.path(name)).unwrap(), expected, "{name}");
    }
}

#[test]
fn a_program_keeps_the_bytes_of_a_file_that_was_deleted_or_replaced_under_it() {
    let pool = changed_since_snapshot("mkdir db; echo old | tee db/{deleted,replaced}", "echo current | tee db/*");
    let names = ["db/deleted", "db/replaced"];
    let files = names.map(|name| sys::open(&pool.path(name)));
    pool.sh("rm db/deleted; echo other > new; mv new db/replaced");
    pool.snapshot("restore", &["one", "/db"]).ok();
    for (file, name) in files.iter().zip(names) {
        file.write_all_at(b"C", 0).unwrap();
        sys::drop_cache(file);
        assert_eq!((read_to_string(file).unwrap().as_str(), file.metadata().unwrap().nlink()), ("Current\n", 0));
        assert_eq!(fs::read_to_string(pool.path(name)).unwrap(), "old\n");
    }
}

#[test]
fn a_reader_of_a_public_file_does_not_get_the_private_bytes_that_it_once_had() {
    let pool = changed_since_snapshot(
        "echo password | tee private public; chmod 600 private; chmod 644 public",
        "echo redacted | tee private public; chmod 644 private",
    );
    let readers = ["private", "public"].map(|name| File::open(pool.path(name)).unwrap());
    pool.snapshot("restore", &["one", "/"]).ok();
    assert_eq!(readers.map(|reader| read_to_string(reader).unwrap()), ["redacted\n", "password\n"]);
    assert_eq!(pool.sh("stat -c %a private; cat private").stdout, "600\npassword\n");
}

#[test]
fn nor_does_a_reader_who_opened_it_before_it_or_its_folder_was_closed_again() {
    let pool = changed_since_snapshot(
        "mkdir -m 700 folder vault; echo password | tee file folder/file vault/moved own; chmod 600 file own",
        "chmod 755 folder; chmod 644 file; mv vault/moved .; echo redacted | tee file folder/file moved own",
    );
    let readers = ["file", "folder/file", "moved", "own"].map(|name| File::open(pool.path(name)).unwrap());
    pool.sh("chmod 600 file; chmod 700 folder; mv moved vault");
    pool.snapshot("restore", &["one", "/"]).ok();
    let read = readers.map(|reader| read_to_string(reader).unwrap());
    assert_eq!(read, ["redacted\n", "redacted\n", "redacted\n", "password\n"]);
    assert_eq!(pool.sh("cat file folder/file vault/moved").stdout, "password\n".repeat(3));
}

#[test]
fn a_program_that_is_running_keeps_its_bytes() {
    let pool = changed_since_snapshot("cp /bin/true program", "cp /bin/sleep program");
    let running = program(pool.path("program"), ["300"]).start();
    pool.snapshot("restore", &["one", "/program"]).ok();
    pool.sh(&format!("cmp /proc/{}/exe /bin/sleep; cmp program /bin/true", running.id()));
}

/// Watches paths in a pool with inotify.
struct Watcher {
    queue: OwnedFd,
    watched: Vec<(i32, &'static str)>,
}

impl Watcher {
    fn new(pool: &Pool, paths: &[&'static str], events: WatchFlags) -> Watcher {
        let queue = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
        let watch = |&path: &&'static str| (inotify::add_watch(&queue, pool.path(path), events).unwrap(), path);
        let watched = paths.iter().map(watch).collect();
        Watcher { queue, watched }
    }

    /// These paths must get an event, and no other may have got one by then.
    #[track_caller]
    fn hears_of(&self, expected: &[&'static str]) {
        let (expected, mut heard) = (BTreeSet::from_iter(expected.iter().copied()), BTreeSet::new());
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&self.queue, &mut buffer);
        poll(seconds(10), || {
            while let Ok(event) = events.next() {
                heard.extend(self.watched.iter().filter(|watch| watch.0 == event.wd()).map(|watch| watch.1));
            }
            heard.is_superset(&expected).then_some(())
        });
        assert_eq!(heard, expected);
    }
}

#[test]
fn watchers_hear_of_each_folder_in_which_something_changed_and_of_open_files() {
    let pool = changed_since_snapshot(
        "mkdir -p {edited,lost,added,mode,same}/in; echo old | tee {edited,lost,mode,same}/in/file open",
        "echo new | tee {edited,added}/in/file open; rm lost/in/file; chmod 400 mode/in/file",
    );
    let _reader = File::open(pool.path("open")).unwrap();
    let changed = ["edited/in", "lost/in", "added/in", "mode/in", "open"];
    let watcher = Watcher::new(&pool, &[&changed[..], &["same", "same/in"]].concat(), WatchFlags::MODIFY);
    pool.snapshot("restore", &["one", "/"]).ok();
    watcher.hears_of(&changed);
}

#[test]
fn the_parent_of_a_restored_file_or_of_a_removed_folder_hears_of_it() {
    let pool =
        changed_since_snapshot("mkdir -p etc srv/site; echo old > etc/hosts", "echo new > etc/hosts; rmdir srv/site");
    let watcher = Watcher::new(&pool, &["etc", "srv"], WatchFlags::MODIFY);
    pool.snapshot("restore", &["one", "/etc/hosts"]).ok();
    watcher.hears_of(&["etc"]);
    let said = pool.snapshot("restore", &["one", "/srv/site"]).ok().stdout;
    watcher.hears_of(&["srv"]);
    follow_advice(&said);
    watcher.hears_of(&["srv"]);
}

#[test]
fn the_watcher_of_a_folder_that_a_restore_removes_hears_of_it() {
    let pool = changed_since_snapshot("mkdir inbox", "mkdir -p inbox/new/deeper; touch inbox/new/{,deeper/}letter");
    let folders = ["inbox", "inbox/new", "inbox/new/deeper"];
    let watcher = Watcher::new(&pool, &folders, WatchFlags::MODIFY | WatchFlags::DELETE | WatchFlags::DELETE_SELF);
    pool.snapshot("restore", &["one", "/inbox"]).ok();
    watcher.hears_of(&folders);
}
