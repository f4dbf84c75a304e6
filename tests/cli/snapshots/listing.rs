//! `snapshot versions`, and what deleting several snapshots would free.

use std::fs;

use serde_json::json;

use crate::common::MIB;
use crate::common::command::{Run, plyfs};
use crate::common::data::write_file;
use crate::common::pool::Pool;
use crate::common::snapshots::{listed, names};
use crate::common::sys::df;
use crate::common::wait::{seconds, wait_until};

#[test]
fn versions_lists_each_different_version_once_and_says_where_to_read_it() {
    let pool = Pool::mounted(3);
    let steps = [
        ("empty", "mkdir letters"),
        ("first", "printf one > letters/draft; touch -d @1000 letters/draft"),
        ("same", "touch letters/other"),
        ("saved", "printf second > new; touch -d @2000 new; mv new letters/draft"),
    ];
    for (name, script) in steps {
        pool.sh(script);
        pool.snapshot("create", &[name]).ok();
    }
    let versions = |args: &[&str]| plyfs("snapshot").arg("versions").args(args).current_dir(&pool.mnt).run();
    let version = |snapshots: &[&str], current: bool, size_bytes: u64, modified: u64| {
        let folder = snapshots.last().map_or(pool.mnt.clone(), |name| pool.path(".snapshots").join(name));
        json!({
            "snapshot": snapshots.last(), "snapshots": snapshots, "path": folder.join("letters/draft"),
            "current": current, "directory": false, "size_bytes": size_bytes, "modified": modified,
        })
    };
    let oldest = version(&["first", "same"], false, 3, 1000);
    let full = pool.path("letters/draft");
    for path in [full.to_str().unwrap(), "letters/draft", ".snapshots/first/letters/draft"] {
        assert_eq!(versions(&[path, "--json"]).ok().json(), json!([oldest, version(&["saved"], true, 6, 2000)]));
    }
    versions(&["letters/draft"]).ok().says(&["same", "1 older", "saved", "the live file", "snapshot restore"]);

    let replaced = version(&["saved"], false, 6, 2000);
    pool.sh("printf ' try' >> letters/draft; touch -d @3000 letters/draft");
    let expected = json!([oldest, replaced, version(&[], true, 10, 3000)]);
    assert_eq!(versions(&["letters/draft", "--json"]).ok().json(), expected);
    pool.sh("rm -r letters");
    assert_eq!(versions(&["letters/draft", "--json"]).ok().json(), json!([oldest, replaced]));
    assert_eq!(fs::read_to_string(oldest["path"].as_str().unwrap()).unwrap(), "one");

    versions(&["letters"]).fails_with(&["is a folder", "snapshot diff"]);
    versions(&["letters/typo"]).fails_with(&["/letters/typo", "check the path"]);
}

#[test]
fn a_dry_run_of_delete_counts_the_bytes_that_only_the_named_snapshots_share() {
    let pool = Pool::mounted(3);
    write_file(&pool.path("live"), 1, MIB);
    write_file(&pool.path("early"), 2, 2 * MIB);
    pool.snapshot("create", &["a"]).ok();
    write_file(&pool.path("late"), 3, 3 * MIB);
    pool.snapshot("create", &["b"]).ok();
    fs::remove_file(pool.path("early")).unwrap();
    pool.wait_for("the first file is gone", seconds(20), |status| status["snapshots"]["held_bytes"] == 2 * MIB);
    pool.snapshot("create", &["c"]).ok();
    fs::remove_file(pool.path("late")).unwrap();
    pool.wait_for("both files are gone", seconds(20), |status| status["snapshots"]["held_bytes"] == 5 * MIB);

    assert_eq!(["a", "b", "c"].map(|name| listed(&pool, name)["unique_bytes"].clone()), [0; 3]);
    pool.snapshot("list", &[]).ok().says(&["all would free 5.0 MiB", "share 5.0 MiB", "--dry-run"]);
    for (chosen, freed) in
        [("b", "0 B"), ("a c", "0 B"), ("a b", "2.0 MiB"), ("c b c", "3.0 MiB"), ("a b c", "5.0 MiB")]
    {
        let args: Vec<_> = chosen.split(' ').chain(["--dry-run"]).collect();
        pool.snapshot("delete", &args).ok().says(&[&format!("would free {freed}.")]);
    }
    assert_eq!(names(&pool), ["a", "b", "c"]);
    pool.snapshot("delete", &["b", "c"]).ok();
    wait_until("those 3 MiB are free", seconds(20), || df(&pool.mnt).used == 3 * MIB as u64);
}
