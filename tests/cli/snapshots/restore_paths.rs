//! Paths that a restore could take for another file than the owner meant.

use super::restore::changed_since_snapshot;
use crate::common::command::{Run, plyfs};

#[test]
fn a_path_that_starts_with_a_dot_is_never_read_from_the_pools_root() {
    let pool = changed_since_snapshot(
        "mkdir docs photos music docs/music; echo old | tee {photos,music,docs/music}/file",
        "echo new | tee {photos,music,docs/music}/file",
    );
    let from_docs =
        |path| plyfs("snapshot").arg("restore").arg(&pool.mnt).args(["one", path]).current_dir(pool.path("docs")).run();
    from_docs("./photos").fails_with(&["has no /docs/photos"]);
    from_docs("./music").ok().says(&["Restored /docs/music:"]);
    assert_eq!(pool.sh("cat {photos,music,docs/music}/file").stdout, "new\nnew\nold\n");
    from_docs("//music").ok().says(&["Restored /music:"]);
}

#[test]
fn a_symbolic_link_is_followed_only_where_that_is_the_one_thing_to_mean() {
    let pool = changed_since_snapshot(
        "mkdir real other; ln -s other link; echo old | tee {real,other}/file",
        "rm -r real; ln -s other real; echo new > other/file",
    );
    let restore = |path: &str| pool.snapshot("restore", &["one", &format!("{}/{path}", pool.mnt.display())]);
    restore("real/file").fails_with(&["//real/file", "//other/file"]);
    restore("link/").fails_with(&["//link", "//other"]);
    assert_eq!(pool.sh("cat other/file").stdout, "new\n");
    let versions = plyfs("snapshot").args(["versions", "--json"]).arg(pool.path("real/file")).ok().json();
    assert_eq!(versions[0]["path"], pool.path(".snapshots/one/real/file").to_str().unwrap());
    restore("link/file").ok().says(&["Restored /other/file:"]);
    assert_eq!(pool.sh("cat other/file").stdout, "old\n");
}
