//! Disks that drop out for a moment. That must cost no survey, and no commit while the tree is copied.

use std::fs;
use std::thread::sleep;

use rustix::fs::{XattrFlags, inotify, setxattr};

use crate::bed::Bed;
use crate::common::data::{bytes, check_file, write_file};
use crate::common::wait::{seconds, wait_until};
use crate::common::{KIB, MIB};
use crate::shim::Shim;

const TREE_BYTES: usize = 12 * MIB;
/// So that a copy takes 48 seconds or more.
const TREE_BYTES_PER_SECOND: usize = 256 * KIB;

fn two_keepers_blink(lose_their_trees: bool) {
    let mut bed = Bed::blank(&[128 * MIB; 8]);
    bed.create(&[]);
    bed.mount();
    bed.fill(MIB);
    // Attributes are the quick way to a large tree.
    for at in 0..TREE_BYTES / (12 * KIB) {
        let path = bed.path(format!("file-{at}"));
        fs::write(&path, "").unwrap();
        setxattr(&path, "user.padding", &bytes(at as u64, 12 * KIB), XattrFlags::empty()).unwrap();
    }
    bed.unmount();
    let shim = Shim::build(&bed);
    shim.slow_down_trees(TREE_BYTES_PER_SECOND);
    shim.mount(&mut bed.pool);
    let keepers = bed.keepers();
    let (steady, blinking) = keepers.split_at(2);

    bed.unplug(blinking);
    for &disk in blinking {
        bed.wait_for_disk(disk, "missing");
        let tree = bed.disk[disk].files().into_iter().find(|file| file.ends_with("tree")).unwrap();
        assert!(tree.metadata().unwrap().len() >= TREE_BYTES as u64);
        if lose_their_trees {
            fs::remove_file(tree).unwrap();
        }
    }
    bed.plug(blinking);
    bed.wait_for("the keepers to be back", seconds(60), |status| {
        blinking.iter().all(|&disk| bed.entry(status, disk)["state"] != "missing")
    });
    if lose_their_trees {
        let trees = || bed.disk.iter().flat_map(|disk| disk.files()).filter(|file| file.ends_with("tree"));
        wait_until("a copy is begun", seconds(60), || trees().count() > steady.len());
    }
    // The first commit is the one that finds the keepers changed.
    write_file(&bed.path("first"), 1, 4 * KIB);
    sleep(seconds(3));
    write_file(&bed.path("precious"), 2, 100 * KIB);
    sleep(seconds(5));
    if lose_their_trees {
        assert_eq!(bed.keepers(), steady, "the copy ended too soon");
    }
    bed.crash();

    bed.mount();
    check_file(&bed.path("first"), 1, 4 * KIB);
    check_file(&bed.path("precious"), 2, 100 * KIB);
    bed.prove_sound_without(steady);
}

#[test]
fn commits_go_on_after_two_keepers_blink() {
    two_keepers_blink(false);
}

#[test]
fn commits_go_on_while_two_keepers_get_a_new_tree() {
    two_keepers_blink(true);
}

#[test]
fn a_blink_has_no_shard_looked_at() {
    let bed = Bed::filled(5, &[]);
    bed.wait_until_whole();
    // Until a poll has found the folders' times old enough to go by.
    sleep(seconds(25));
    let accesses = inotify::init(inotify::CreateFlags::NONBLOCK | inotify::CreateFlags::CLOEXEC).unwrap();
    for disk in &bed.disk {
        // Listing a folder is an access to it.
        inotify::add_watch(&accesses, disk.shards()[0].parent().unwrap(), inotify::WatchFlags::ACCESS).unwrap();
    }
    let was_accessed = || rustix::io::read(&accesses, &mut [0; 4096]).is_ok();
    bed.unplug(&[0]);
    bed.wait_for("its shards to be missed", seconds(60), |status| status["missing_shards"] != 0);
    bed.plug(&[0]);
    bed.wait_until_whole();
    assert!(!was_accessed());
    bed.disk[0].shards();
    assert!(was_accessed(), "a listing would have gone unseen");
}
