//! Listing a directory while it changes.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use rustix::fs::Dir;

use crate::common::pool::Pool;

crate::on_both_pools!(
    names_that_stay_are_listed_once_while_others_come_and_go,
    deleting_each_name_as_it_is_listed_empties_the_directory,
    a_position_holds_across_changes_and_remounts,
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
