//! Snapshots and the bind mounts through which containers see a pool's folders.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::common::clock::Clock;
use crate::common::command::{Run, plyfs};
use crate::common::pool::Pool;
use crate::common::snapshots::{SideMount, advised_command, follow_advice, names, wait_for_names};
use crate::common::tree::Tree;

#[test]
fn a_bind_mount_of_a_folder_is_refused_as_the_pool_and_one_of_the_root_is_not() {
    let pool = Pool::mounted(3);
    pool.sh("mkdir -p apps/wiki/data data; echo old | tee {apps/wiki,.}/data/page");
    pool.snapshot("create", &["one"]).ok();
    pool.sh("echo new | tee {apps/wiki,.}/data/page");
    let (volume, backup) = (SideMount::of_folder(&pool, "apps/wiki", "volume"), SideMount::empty(&pool, "backup"));
    let tree = Tree::read(&pool.mnt);
    let refusal = |verb: &str, args: &[&str]| {
        plyfs("snapshot").args([verb, volume.text()]).args(args).run().fails_with(&["is a folder"]).stderr
    };
    let commands: [(_, &[_]); 6] = [
        ("create", &["two"]),
        ("delete", &["one"]),
        ("hold", &["one"]),
        ("release", &["one"]),
        ("mount", &["one", backup.text()]),
        ("schedule", &["--daily", "3"]),
    ];
    for (verb, args) in commands {
        let meant = format!("plyfs snapshot {verb} {} {}", pool.mnt.display(), args.join(" "));
        assert_eq!(advised_command(&refusal(verb, args)), meant);
    }
    let advice = refusal("restore", &["one", "/data"]);
    tree.check(&pool.mnt);
    assert_eq!(names(&pool), ["one"]);
    follow_advice(&advice);
    assert_eq!(pool.sh("cat ../volume/data/page data/page").stdout, "old\nnew\n");

    pool.sh("echo new > ../volume/data/page");
    pool.snapshot("restore", &["one", &format!("{}/data/page", volume.text())]).ok();
    assert_eq!(pool.sh("cat ../volume/data/page data/page").stdout, "old\nnew\n");
    let whole = SideMount::of_folder(&pool, "", "whole");
    plyfs("snapshot").args(["restore", whole.text(), "one", "/data"]).ok();
    assert_eq!(pool.sh("cat ../whole/data/page").stdout, "old\n");
}

#[test]
fn bind_mounts_follow_their_folders_when_a_restore_swaps_them_back() {
    let pool = Pool::mounted(3);
    pool.sh("mkdir -p app/{blue,green}/static; echo blue > app/blue/static/name; echo green > app/green/static/name");
    pool.snapshot("create", &["one"]).ok();
    pool.sh("cd app; mv blue spare; mv green blue; mv spare green; echo edited | tee */static/name");
    let mounts = [("blue", "app/green"), ("green", "app/blue")]
        .map(|(colour, folder)| (colour, SideMount::of_folder(&pool, folder, colour)));
    pool.snapshot("restore", &["one", "/app"]).ok();
    for (colour, mount) in &mounts {
        let folder = pool.path("app").join(colour);
        assert_eq!(fs::read_to_string(mount.point.join("static/name")).unwrap(), format!("{colour}\n"));
        assert_eq!(mount.point.metadata().unwrap().ino(), folder.metadata().unwrap().ino());
        fs::write(mount.point.join("upload"), colour).unwrap();
        assert_eq!(fs::read_to_string(folder.join("upload")).unwrap(), *colour);
    }
}

#[test]
fn a_snapshot_with_a_bind_mount_expires_only_after_that_has_ended() {
    let mut pool = Pool::blank(3);
    let clock = Clock::start(&mut pool, "UTC", "2051-07-01T09:00Z");
    pool.snapshot("schedule", &["--daily", "2"]).ok();
    let change_on = |day: u32| {
        clock.set(&format!("2051-07-0{day}T10:00Z"));
        pool.sh(&format!("mkdir -p site; echo {day} > site/day"));
    };
    (1..=2).for_each(change_on);
    let days = [2, 4, 5].map(|day| format!("2051-07-0{day}T00.00.00Z"));
    let mount = SideMount::of_folder(&pool, format!(".snapshots/{}/site", days[0]), "preview");
    (3..=5).for_each(change_on);
    // The younger snapshot of the 3rd has expired meanwhile.
    wait_for_names(&pool, &days.each_ref().map(String::as_str));
    assert_eq!(fs::read_to_string(mount.point.join("day")).unwrap(), "1\n");
    mount.unmount();
    clock.run_until("it has expired", || names(&pool) == days[1..]);
}

#[test]
fn a_restore_refuses_to_take_away_a_folder_that_is_a_mount_point() {
    let pool = Pool::mounted(3);
    pool.sh("mkdir -p app/cache store; echo old > app/page; echo kept > store/file");
    pool.snapshot("create", &["one"]).ok();
    pool.sh("mkdir -p app/new/uploads; echo new > app/page");
    let [cache, uploads] = ["app/cache", "app/new/uploads"].map(|point| SideMount { point: pool.path(point) });
    [&cache, &uploads].iter().for_each(|mount| rustix::mount::mount_bind(pool.path("store"), &mount.point).unwrap());
    let refusal = pool.snapshot("restore", &["one", "/app"]).fails_with(&["nothing was changed"]).stderr;
    assert_eq!(advised_command(&refusal), format!("umount {}", uploads.text()));
    assert_eq!(pool.sh("cat app/page app/new/uploads/file").stdout, "new\nkept\n");
    uploads.unmount();
    pool.snapshot("restore", &["one", "/app"]).ok();
    assert_eq!(pool.sh("cat app/page app/cache/file; ls app").stdout, "old\nkept\ncache\npage\n");
}
