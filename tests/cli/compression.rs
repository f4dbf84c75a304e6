//! Compression, through real mounts.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use crate::common::command::{Run, plyfs};
use crate::common::data::{self, assert_same};
use crate::common::pool::Pool;
use crate::common::sys::{self, df};
use crate::common::tree::Tree;
use crate::common::{KIB, MIB};

/// Writes a file, and returns the percentage of it that takes room.
fn stored_share(pool: &Pool, name: &str, bytes: &[u8]) -> u64 {
    let before = df(&pool.mnt).used;
    fs::write(pool.path(name), bytes).unwrap();
    pool.sync();
    (df(&pool.mnt).used - before) * 100 / bytes.len() as u64
}

fn add_flag(pool: &Pool, name: &str, flag: IFlags) -> IFlags {
    let file = File::open(pool.path(name)).unwrap();
    ioctl_setflags(&file, ioctl_getflags(&file).unwrap() | flag).unwrap();
    ioctl_getflags(&file).unwrap()
}

const NO_COMPRESS: IFlags = IFlags::from_bits_retain(0x400);

#[test]
fn it_is_off_unless_the_mount_or_an_inherited_flag_asks() {
    let (mut pool, text) = (Pool::mounted(4), data::text(1, 4 * MIB));
    pool.sh("mkdir c m");
    add_flag(&pool, "c", NO_COMPRESS);
    assert_eq!(add_flag(&pool, "c", IFlags::COMPRESSED), IFlags::COMPRESSED, "the newer flag wins");
    add_flag(&pool, "m", NO_COMPRESS);
    pool.sh("mkdir c/deep m/deep");
    let shares = |pool: &Pool, name| {
        ["", "c/deep/", "m/deep/"].map(|dir| stored_share(pool, &format!("{dir}{name}"), &text) / 10)
    };
    assert_eq!(shares(&pool, "first"), [10, 5, 10]);
    pool.unmount();
    pool.mount_command(&["-o", "compress=lzo"]).run().fails_with(&["compress", "write zstd"]);
    pool.mount_with(&["-o", "compress=zstd:1"]);
    assert_eq!(shares(&pool, "second"), [5, 5, 10]);
    assert_eq!(stored_share(&pool, "film", &data::bytes(2, 4 * MIB)), 100);
    assert_eq!(fs::metadata(pool.path("second")).unwrap().blocks() * 512, 4 * MIB as u64, "`du` follows btrfs");
    assert_eq!(pool.status()["space"]["uncompressed_bytes"], 28 * MIB);
    pool.command("status").ok().says(&["28.0 MiB before compression"]);
}

#[test]
fn holes_copies_snapshots_repairs_and_extract_work_and_need_no_option() {
    let mut pool = Pool::blank(6);
    pool.create(&[]);
    pool.mount_with(&["-o", "compress"]);
    let mut text = data::text(1, 6 * MIB);
    fs::write(pool.path("text"), &text).unwrap();
    (0..200).for_each(|at| fs::write(pool.path(at.to_string()), data::text(at, at as usize * 40)).unwrap());
    pool.sync();
    pool.snapshot("create", &["one"]).ok();
    let (file, copy, mut old) =
        (sys::open(&pool.path("text")), File::create(pool.path("copy")).unwrap(), Tree::read(&pool.mnt));
    assert_eq!(sys::copy_range((&file, 77), (&copy, 0), MIB), Ok(MIB));
    pool.sh("fallocate -p -o 200K -l 100K text");
    file.write_all_at(b"patch", 999_999).unwrap();
    let copied = text[77..][..MIB].to_vec();
    text[200 * KIB..300 * KIB].fill(0);
    text[999_999..][..5].copy_from_slice(b"patch");
    assert_eq!(sys::data_ranges(&file), [(0, 200 * KIB as u64), (300 * KIB as u64, 6 * MIB as u64)]);
    drop((file, copy));
    pool.remount();
    pool.wipe(2);
    pool.command("scrub").arg("--wait").ok();
    pool.wait_for_state("healthy");
    pool.unmount();
    [0, 1].into_iter().for_each(|disk| pool.pull(disk));
    plyfs("extract").args(&pool.disks).arg("--to").arg(pool.outside("saved")).ok();
    assert_same(&fs::read(pool.outside("saved/text")).unwrap(), &text, "text");
    assert_same(&fs::read(pool.outside("saved/copy")).unwrap(), &copied, "copy");
    pool.mount();
    old.0.remove(std::path::Path::new("copy"));
    old.check(&pool.path(".snapshots/one"));
}

#[test]
fn recode_compresses_what_is_stored_and_leaves_the_code() {
    let mut pool = Pool::blank(6);
    pool.create(&["--parity", "1"]);
    pool.mount();
    fs::write(pool.path("text"), data::text(1, 8 * MIB)).unwrap();
    let (file, copy) = (File::open(pool.path("text")).unwrap(), File::create(pool.path("copy")).unwrap());
    assert_eq!(sys::copy_range((&file, 0), (&copy, 0), 8 * MIB), Ok(8 * MIB));
    drop((file, copy));
    let (tree, code) = (Tree::read(&pool.mnt), pool.status()["code"].clone());
    pool.command("recode").args(["--compress", "zstd", "--wait"]).ok().says(&["8.0 MiB", "rewritten"]);
    assert_eq!((df(&pool.mnt).used / MIB as u64, &pool.status()["code"]), (4, &code));
    pool.remount();
    tree.check(&pool.mnt);
}
