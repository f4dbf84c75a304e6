//! Listing a directory while it changes.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{CWD, Dir, RenameFlags, renameat_with};

use crate::common::pool::Pool;

crate::on_both_pools!(
    names_that_stay_are_listed_once_while_others_come_and_go,
    deleting_each_name_as_it_is_listed_empties_the_directory,
    a_position_holds_across_changes_and_remounts,
    a_listing_ends_whatever_is_done_for_each_name,
    each_listing_has_all_that_was_there_when_it_began,
    a_moved_directory_lists_its_new_parent,
);

/// Enough for many requests to the daemon.
const NAMES: usize = 600;

fn name(kind: &str, number: usize) -> String {
    format!("{kind}-{number:0>200}")
}

fn fill(pool: &Pool, kinds: &[&str]) {
    for number in 0..NAMES {
        for kind in kinds {
            File::create(pool.path(name(kind, number))).unwrap();
        }
    }
}

fn names_that_stay_are_listed_once_while_others_come_and_go(pool: &mut Pool) {
    fill(pool, &["stays", "goes"]);
    let mut seen = BTreeMap::<String, usize>::new();
    for (step, entry) in fs::read_dir(&pool.mnt).unwrap().enumerate() {
        *seen.entry(entry.unwrap().file_name().into_string().unwrap()).or_default() += 1;
        if step < NAMES {
            let scattered = step * 7 % NAMES;
            fs::remove_file(pool.path(name("goes", scattered))).unwrap();
            File::create(pool.path(name("comes", step))).unwrap();
            // A name stays even if its file is replaced.
            if step % 3 == 0 {
                let replaced = pool.path(name("stays", scattered));
                fs::rename(pool.path(name("comes", step)), replaced).unwrap();
            }
        }
    }
    assert!(seen.values().all(|&times| times == 1));
    assert!((0..NAMES).all(|number| seen.contains_key(&name("stays", number))));
    assert_eq!(fs::read_dir(&pool.mnt).unwrap().count(), NAMES + NAMES * 2 / 3);
}

fn deleting_each_name_as_it_is_listed_empties_the_directory(pool: &mut Pool) {
    fill(pool, &["file"]);
    // Once beforehand, so that the kernel may have the listing cached.
    assert_eq!(fs::read_dir(&pool.mnt).unwrap().count(), NAMES);
    let entries = fs::read_dir(&pool.mnt).unwrap();
    assert_eq!(entries.map(|entry| fs::remove_file(entry.unwrap().path()).unwrap()).count(), NAMES);
    assert_eq!(fs::read_dir(&pool.mnt).unwrap().count(), 0);
}

fn a_position_holds_across_changes_and_remounts(pool: &mut Pool) {
    let list_from = |pool: &Pool, dir: &str, position: i64| -> Vec<(String, u64, i64)> {
        let mut dir = Dir::new(File::open(pool.path(dir)).unwrap()).unwrap();
        dir.seek(position).unwrap();
        let entries = dir.map(Result::unwrap);
        entries.map(|e| (e.file_name().to_str().unwrap().into(), e.ino(), e.offset())).collect()
    };
    fill(pool, &["file"]);
    fs::create_dir(pool.path("dir")).unwrap();
    let all = list_from(pool, "", 0);
    assert_eq!(all.len(), NAMES + 3);
    for (name, ..) in all[..300].iter().filter(|(name, ..)| name.starts_with("file")).step_by(2) {
        fs::remove_file(pool.path(name)).unwrap();
    }
    pool.remount();
    assert_eq!(list_from(pool, "", all[299].2), all[300..]);
    let dots: BTreeMap<_, _> = list_from(pool, "dir", 0).into_iter().map(|e| (e.0, e.1)).collect();
    let inode = |path| pool.path(path).metadata().unwrap().ino();
    assert_eq!(dots, [(".".into(), inode("dir")), ("..".into(), inode(""))].into());
}

fn a_listing_ends_whatever_is_done_for_each_name(pool: &mut Pool) {
    type Change<'a> = &'a dyn Fn(&Path, &Path) -> io::Result<()>;
    let elsewhere = pool.path("elsewhere");
    let changes: [Change; 5] = [
        &|old, new| fs::rename(old, new),
        &|old, new| fs::hard_link(old, new).and_then(|()| fs::remove_file(old)),
        &|old, new| fs::rename(old, &elsewhere).and_then(|()| fs::rename(&elsewhere, new)),
        &|old, new| fs::copy(old, new).map(drop),
        &|old, _| fs::remove_file(old).and_then(|()| File::create(old)).map(drop),
    ];
    for (number, change) in changes.into_iter().enumerate() {
        let dir = pool.new_dir(&format!("mnt/{number}"));
        let files: Vec<_> = (0..NAMES / 2).map(|number| dir.join(name("file", number))).collect();
        files.iter().for_each(|path| drop(File::create(path).unwrap()));
        let mut seen = Vec::new();
        for entry in fs::read_dir(&dir).unwrap().take(2 * files.len()) {
            seen.push(entry.unwrap().path());
            change(&seen[seen.len() - 1], &dir.join(name("new", seen.len()))).unwrap();
        }
        assert!(seen == files, "change {number}: {} names of {}", seen.len(), files.len());
    }
}

fn names_in(dir: &mut Dir) -> Vec<String> {
    dir.map(|entry| entry.unwrap().file_name().to_str().unwrap().into()).collect()
}

fn each_listing_has_all_that_was_there_when_it_began(pool: &mut Pool) {
    fill(pool, &["file"]);
    let [mut first, mut second] = [(); 2].map(|()| Dir::new(File::open(&pool.mnt).unwrap()).unwrap());
    first.next();
    File::create(pool.path("late")).unwrap();
    second.next();
    // Neither a new name nor a new file under the old name takes an entry out of them.
    fs::rename(pool.path(name("file", NAMES - 1)), pool.path("renamed")).unwrap();
    assert_eq!(names_in(&mut first)[NAMES..], ["renamed"]);
    assert_eq!(names_in(&mut second)[NAMES..], ["renamed", "late"]);
    first.rewind();
    assert_eq!(names_in(&mut first)[NAMES + 1..], ["renamed", "late"]);
}

fn a_moved_directory_lists_its_new_parent(pool: &mut Pool) {
    let parent_of = |path: &str| {
        let mut entries = Dir::new(File::open(pool.path(path)).unwrap()).unwrap().map(Result::unwrap);
        let parent = entries.find(|entry| entry.file_name() == c"..").unwrap().ino();
        // To the end, where the kernel would take its cache for whole.
        entries.for_each(drop);
        parent
    };
    let [a, b] = ["mnt/a/one", "mnt/b/two"].map(|dir| pool.new_dir(dir).join("..").metadata().unwrap().ino());
    assert_eq!([parent_of("a/one"), parent_of("b/two")], [a, b]);
    renameat_with(CWD, pool.path("a/one"), CWD, pool.path("b/two"), RenameFlags::EXCHANGE).unwrap();
    assert_eq!([parent_of("a/one"), parent_of("b/two")], [a, b]);
    fs::rename(pool.path("a/one"), pool.path("b/one")).unwrap();
    assert_eq!(parent_of("b/one"), b);
}
