//! Which path `snapshot restore` takes, what it says, and that it touches nothing else.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::common::command::{Run, plyfs};
use crate::common::pool::Pool;
use crate::common::snapshots::{SideMount, advised_command, follow_advice, listed, names};
use crate::common::tree::Tree;
use crate::text;

/// A pool on which `before` has run, then the snapshot `one` was taken, and then `after` has run.
#[track_caller]
pub fn changed_since_snapshot(before: &str, after: &str) -> Pool {
    let pool = Pool::mounted(3);
    pool.sh(before);
    pool.snapshot("create", &["one"]).ok();
    pool.sh(after);
    pool
}

#[test]
fn a_dry_run_changes_nothing_and_gives_the_counts_of_the_restore() {
    let pool = changed_since_snapshot(
        "mkdir work; for name in work/{edited,lost,same} outside; do echo old > $name; done",
        "echo new | tee work/edited outside; rm work/lost; mkdir work/extra; touch work/extra/{1,2} work/added",
    );
    let tree = Tree::read(&pool.mnt);
    let preview = pool.snapshot("restore", &["one", "/work", "--dry-run"]).ok();
    let preview = preview.says(&["Restoring /work would change 2 files, and remove 3 files and 1 folder."]).stdout;
    let paths: Vec<_> = preview.lines().rev().skip(1).filter_map(|line| line.split_whitespace().nth(1)).collect();
    assert_eq!(paths, ["/work/lost", "/work/extra/2", "/work/extra/1", "/work/extra/", "/work/edited", "/work/added"]);
    tree.check(&pool.mnt);
    assert_eq!(names(&pool), ["one"]);

    let restored = pool.snapshot("restore", &["one", "/work"]).ok();
    restored.says(&["Restored /work: changed 2 files, and removed 3 files and 1 folder."]);
    Tree::read(&pool.path(".snapshots/one/work")).check(&pool.path("work"));
    assert_eq!(pool.sh("cat outside").stdout, "new\n");
    pool.snapshot("restore", &["one", "/work", "--dry-run"]).ok().says(&["change 0 files, and remove 0 files."]);
}

#[test]
fn a_dry_run_names_the_first_hundred_paths_and_counts_all() {
    let pool = changed_since_snapshot("mkdir spool", "touch spool/{1..130}");
    let preview = pool.snapshot("restore", &["one", "/spool", "--dry-run"]).ok();
    let preview = preview.says(&["\nand 30 more\n", "remove 130 files."]).stdout;
    assert_eq!(preview.lines().filter(|line| line.contains("/spool/")).count(), 100);
}

#[test]
fn the_printed_undo_works_as_printed_also_for_a_path_that_did_not_exist() {
    let pool = changed_since_snapshot(
        r#"mkdir -p "Ann's \$HOME" gone/deep; echo old | tee "Ann's \$HOME/list" gone/deep/file lost"#,
        r#"echo new | tee "Ann's \$HOME/"{list,added}; rm -r gone lost"#,
    );
    let tree = Tree::read(&pool.mnt).without_times();
    for path in ["/Ann's $HOME", "/lost", "/gone", "/"] {
        let said = pool.snapshot("restore", &["one", path]).ok().stdout;
        assert_ne!(Tree::read(&pool.mnt).without_times(), tree, "{path}");
        follow_advice(&said);
        tree.assert_equals(&Tree::read(&pool.mnt).without_times());
    }
    let said = pool.snapshot("restore", &["one", "/gone/deep/file"]).ok().stdout;
    assert_eq!(pool.sh("cat gone/deep/file").stdout, "old\n");
    follow_advice(&said);
    assert!(!pool.path("gone/deep/file").exists());
}

#[test]
fn the_path_may_be_full_relative_or_lead_through_the_snapshot() {
    let pool = changed_since_snapshot("mkdir -p home/ann; echo old | tee home/ann/{notes,other}", "rm home/ann/other");
    let (full, completed) = (pool.path("home/ann/notes"), pool.path(".snapshots/one/home/ann/notes"));
    let spellings = [
        ("..", "/home/ann/notes"),
        ("..", "home/ann/notes"),
        ("..", text(&full)),
        ("..", text(&completed)),
        ("..", "mnt/home/ann/notes"),
        ("home", "ann/notes"),
        ("home/ann", "./notes"),
        (".", ".snapshots/one/home/ann/notes"),
    ];
    for (working_dir, path) in spellings {
        fs::remove_file(&full).unwrap();
        let mut restore = plyfs("snapshot");
        restore.args(["restore", text(&pool.mnt), "one", path]).current_dir(pool.path(working_dir));
        restore.ok().says(&["Restored /home/ann/notes: changed 1 file,"]);
        assert_eq!(pool.sh("ls home/ann; cat home/ann/notes").stdout, "notes\nold\n", "{path}");
    }
}

#[test]
fn a_path_that_could_mean_two_is_refused_with_both() {
    let pool = changed_since_snapshot(
        r#"mkdir -p tax home/tax ".$PWD/tax"; echo old | tee {.,home,".$PWD"}/tax/form"#,
        r#"echo new | tee {.,home,".$PWD"}/tax/form"#,
    );
    let (tree, full) = (Tree::read(&pool.mnt), pool.path("tax"));
    let restore = |path: &str| {
        plyfs("snapshot").args(["restore", text(&pool.mnt), "one", path]).current_dir(pool.path("home")).run()
    };
    restore("tax").fails_with(&["could mean /tax or /home/tax"]);
    restore(text(&full)).fails_with(&[&format!("could mean {} or /tax", text(&full))]);
    tree.check(&pool.mnt);
    assert_eq!(names(&pool), ["one"]);
    restore(text(&pool.path("home/tax"))).ok();
    assert_eq!(pool.sh("cat tax/form home/tax/form").stdout, "new\nold\n");
}

#[test]
fn every_command_that_changes_something_refuses_a_folder_and_gives_one_that_works() {
    let pool =
        changed_since_snapshot("mkdir -p 'my site/css' css; touch 'my site/css/old'", "touch {.,'my site'}/css/new");
    let (folder, backup) = (pool.path("my site"), SideMount::empty(&pool, "backup"));
    let state = || {
        let shown = [pool.snapshot("list", &["--json"]), pool.snapshot("schedule", &[])].map(|ran| ran.ok().stdout);
        (shown, Tree::read(&pool.mnt))
    };
    let refused_and_followed = |verb: &str, args: &[&str]| {
        let before = state();
        let refusal = plyfs("snapshot").arg(verb).arg(&folder).args(args).run().fails_with(&["is a folder"]).stderr;
        assert_eq!(state(), before, "{verb}");
        assert!(advised_command(&refusal).starts_with(&format!("plyfs snapshot {verb} {} ", text(&pool.mnt))));
        follow_advice(&refusal)
    };
    refused_and_followed("create", &["it's two"]);
    refused_and_followed("hold", &["it's two"]);
    assert_eq!(listed(&pool, "it's two")["held"], true);
    refused_and_followed("release", &["it's two"]);
    refused_and_followed("delete", &["it's two"]);
    assert_eq!(names(&pool), ["one"]);
    refused_and_followed("mount", &["one", backup.text()]);
    assert!(backup.point.join("my site/css/old").exists());
    refused_and_followed("restore", &["one", "css", "--dry-run"]).says(&["Restoring /my site/css would"]);
    refused_and_followed("restore", &["one", "/"]).says(&["Restored /my site:"]);
    assert_eq!(pool.sh("ls css; ls 'my site/css'").stdout, "new\nold\n");
    refused_and_followed("schedule", &["--yearly", "2", "--monthly", "3"]).says(&["keeps 3 monthly, 2 yearly"]);
    refused_and_followed("schedule", &["--off"]).says(&["is off"]);
    refused_and_followed("schedule", &["--on"]).says(&["The schedule keeps"]);
    plyfs("snapshot").arg("list").arg(&folder).ok().says(&["one"]);
}

#[test]
fn what_has_left_the_path_comes_back_as_a_copy_and_what_stayed_keeps_its_inode() {
    let pool = changed_since_snapshot(
        "mkdir -p album/trip archive; echo old | tee album/{stays,moves,linked,trip/photo}
         ln album/trip/{photo,twin}; stat -c %i album/stays > stays.inode",
        "mv album/{moves,trip} archive; ln album/linked archive; echo new > album/stays",
    );
    let archive = Tree::read(&pool.path("archive"));
    pool.snapshot("restore", &["one", "/album"]).ok();
    Tree::read(&pool.path(".snapshots/one/album")).check(&pool.path("album"));
    pool.sh("stat -c %i album/stays | cmp - stays.inode");
    let links = ["album/moves", "album/linked", "album/trip/photo", "archive/linked", "archive/trip/photo"]
        .map(|name| pool.path(name).metadata().unwrap().nlink());
    assert_eq!(links, [1, 1, 2, 1, 2]);
    pool.sh("echo edited | tee album/{moves,linked,trip/photo}; chmod 600 album/moves");
    archive.check(&pool.path("archive"));
}

#[test]
fn a_file_in_the_place_of_a_folder_above_the_path_is_left_alone() {
    let pool = changed_since_snapshot("mkdir logs; echo old > logs/june", "rm -r logs; echo mine > logs");
    pool.snapshot("restore", &["one", "/logs/june"]).fails_with(&["/logs is no longer a folder"]);
    assert_eq!((pool.sh("cat logs").stdout, names(&pool)), ("mine\n".into(), vec!["one".to_owned()]));
}
