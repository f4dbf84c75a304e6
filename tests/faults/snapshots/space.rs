//! Snapshots and restores on a pool that is full, and the space that `fallocate` has promised.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt, lchown, symlink};

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::small_pool;
use crate::common::clock::Clock;
use crate::common::data::{self, check_file, write_file};
use crate::common::pool::Pool;
use crate::common::snapshots::{names, wait_for_names};
use crate::common::sys::{self, Mapping, df};
use crate::common::tree::Tree;
use crate::common::wait::{seconds, wait_until};
use crate::common::{KIB, MIB};

const IMAGE_BYTES: usize = 12 * MIB;

/// Appends to the file `ballast` until the pool takes no more, even after a sync.
fn fill_up(pool: &Pool) {
    let mut ballast = File::options().append(true).create(true).open(pool.path("ballast")).unwrap();
    loop {
        let before = ballast.metadata().unwrap().len();
        for piece in [256 * KIB, 4 * KIB].map(|len| data::bytes(before, len)) {
            let refusal = std::iter::repeat_with(|| ballast.write_all(&piece)).find_map(Result::err).unwrap();
            assert_eq!(refusal.kind(), ErrorKind::StorageFull);
        }
        pool.sync();
        if ballast.metadata().unwrap().len() == before {
            return;
        }
    }
}

fn allocate(pool: &Pool, name: &str) -> rustix::io::Result<()> {
    fallocate(sys::open(&pool.path(name)), FallocateFlags::empty(), 0, IMAGE_BYTES as u64)
}

/// Writes every byte of an image, which must work however full the pool is.
#[track_caller]
fn overwrite(pool: &Pool, name: &str) {
    let file = sys::open(&pool.path(name));
    file.write_all_at(&data::bytes(9, IMAGE_BYTES), 0).unwrap();
    sys::drop_cache(&file);
    assert!(fs::read(pool.path(name)).unwrap() == data::bytes(9, IMAGE_BYTES), "{name} has other bytes");
}

#[test]
fn a_full_pool_deletes_the_snapshots_that_have_outlived_their_periods_and_no_others() {
    let mut pool = Pool::blank_on_tmpfs(&[48 * MIB; 4]);
    let clock = Clock::start(&mut pool, "UTC", "2052-03-01T09:00Z");
    pool.snapshot("create", &["mine"]).ok();
    pool.snapshot("schedule", &["--daily", "2"]).ok();
    fill_up(&pool);
    let ballast_bytes = pool.path("ballast").metadata().unwrap().len();
    clock.set("2052-03-02T09:00Z");
    fs::remove_file(pool.path("ballast")).unwrap();
    pool.wait_for("the file is gone", seconds(20), |status| status["snapshots"]["held_bytes"] == ballast_bytes);
    let (full, empty) = ("2052-03-02T00.00.00Z", "2052-03-03T00.00.00Z");
    clock.set("2052-03-03T23:59:59Z");
    wait_for_names(&pool, &["mine", full, empty]);
    assert!(df(&pool.mnt).available < MIB as u64);

    clock.set("2052-03-09T09:00Z");
    wait_for_names(&pool, &["mine", empty]);
    wait_until("the log names it", seconds(20), || pool.log().contains(&format!("the snapshot {full} was deleted")));
    wait_until("the space is back", seconds(30), || df(&pool.mnt).available > ballast_bytes / 10 * 9);
    write_file(&pool.path("next"), 1, IMAGE_BYTES).sync_all().unwrap();
}

#[test]
fn fallocate_holds_space_for_bytes_that_a_snapshot_shares_or_else_refuses() {
    let mut pool = small_pool(&[]);
    for name in ["early", "late"] {
        write_file(&pool.path(name), 1, IMAGE_BYTES);
    }
    pool.snapshot("create", &["one"]).ok();
    allocate(&pool, "early").unwrap();
    fill_up(&pool);
    assert_eq!(allocate(&pool, "late"), Err(Errno::NOSPC));
    let (mapping, stored) =
        (Mapping::new(&sys::open(&pool.path("early")), IMAGE_BYTES).unwrap(), data::bytes(2, IMAGE_BYTES));
    mapping.write(0, &stored);
    mapping.sync().unwrap();
    drop(mapping);
    pool.remount();
    data::assert_same(&fs::read(pool.path("early")).unwrap(), &stored, "early");
    check_file(&pool.path(".snapshots/one/early"), 1, IMAGE_BYTES);
}

#[test]
fn the_history_of_changes_on_a_full_pool_leaves_allocated_space_alone() {
    let pool = small_pool(&[]);
    let links: Vec<_> = (0..12_000).map(|number| pool.path(format!("link-{number}"))).collect();
    links.iter().for_each(|link| symlink("x".repeat(200), link).unwrap());
    allocate(&pool, "image").unwrap();
    pool.snapshot("create", &["one"]).ok();
    fill_up(&pool);
    let changes = links.iter().flat_map(|link| [lchown(link, Some(7), None), fs::remove_file(link)]);
    for refusal in changes.filter_map(Result::err) {
        assert_eq!(refusal.kind(), ErrorKind::StorageFull);
    }
    overwrite(&pool, "image");
}

#[test]
fn a_restore_keeps_allocated_space_and_gives_back_what_was_written_or_deleted() {
    let pool = small_pool(&[]);
    let images = ["vm/untouched", "vm/written", "vm/deleted"];
    fs::create_dir(pool.path("vm")).unwrap();
    images.iter().for_each(|name| allocate(&pool, name).unwrap());
    pool.snapshot("create", &["one"]).ok();
    sys::open(&pool.path("vm/written")).write_all_at(&data::bytes(1, 5 * MIB), MIB as u64).unwrap();
    pool.sh("chmod 600 vm/untouched; rm vm/deleted");
    pool.snapshot("restore", &["one", "/vm"]).ok();
    assert_eq!(images.map(|name| pool.path(name).metadata().unwrap().blocks() * 512), [IMAGE_BYTES as u64; 3]);
    fill_up(&pool);
    images.iter().for_each(|name| overwrite(&pool, name));
}

/// On the full pool the restore of `/data` must change nothing, and it must work once there is space.
#[track_caller]
fn assert_refused_until_there_is_space(pool: &Pool, cause: &str) {
    fill_up(pool);
    let tree = Tree::read(&pool.path("data"));
    for args in [&["one", "/data", "--dry-run"][..], &["one", "/data"]] {
        pool.snapshot("restore", args).fails_with(&["would not fit", "nothing was changed", cause]);
    }
    tree.check(&pool.path("data"));
    assert_eq!(names(pool), ["one"]);
    assert!(pool.status()["snapshots"]["unfinished_restore"].is_null());

    fs::remove_file(pool.path("ballast")).unwrap();
    wait_until("the space is back", seconds(30), || df(&pool.mnt).available > 2 * IMAGE_BYTES as u64);
    pool.snapshot("restore", &["one", "/data"]).ok();
    Tree::read(&pool.path(".snapshots/one/data")).check(&pool.path("data"));
}

#[test]
fn a_restore_is_refused_if_the_allocated_space_of_its_files_would_not_fit() {
    let pool = small_pool(&[]);
    fs::create_dir(pool.path("data")).unwrap();
    allocate(&pool, "data/image").unwrap();
    pool.snapshot("create", &["one"]).ok();
    pool.sh("truncate -s 0 data/image; rm data/image; echo new > data/added");
    assert_refused_until_there_is_space(&pool, "fallocate");
}

#[test]
fn a_restore_is_refused_if_its_metadata_would_not_fit() {
    let pool = small_pool(&[]);
    let folder = pool.new_dir("mnt/data/links");
    for number in 0..6000 {
        symlink("x".repeat(200), folder.join(format!("{number:0200}"))).unwrap();
    }
    pool.snapshot("create", &["one"]).ok();
    pool.sh("mv data/links elsewhere; echo new > data/added");
    assert_refused_until_there_is_space(&pool, "metadata");
}
