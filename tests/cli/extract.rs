//! `plyfs extract`

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{CWD, FileType, Mode, OFlags, XattrFlags, makedev, mknodat, setxattr};

use crate::common::command::{Run, plyfs};
use crate::common::data::{check_file, flip_byte, write_file, write_tree};
use crate::common::pool::Pool;
use crate::common::tree::{Tree, files_under};
use crate::common::{MIB, is_root};
use crate::{filled_pool, snapshot};

fn extract(pool: &Pool, to: &Path) -> Command {
    let mut command = plyfs("extract");
    command.args(&pool.disks).arg("--to").arg(to);
    command
}

/// `u::rwx,u:77:r,g::r,m::r,o::-` as the kernel stores it.
fn acl() -> Vec<u8> {
    let entries = [(1, 7, !0), (2, 4, 77), (4, 4, !0), (0x10, 4, !0), (0x20, 0, !0)];
    let words = entries.into_iter().flat_map(|(tag, rights, id): (u32, u32, u32)| [tag | rights << 16, id]);
    [2].into_iter().chain(words).flat_map(u32::to_le_bytes).collect()
}

fn write_oddities(root: &Path) {
    let at = |name: &str| root.join(name);
    let set = |path, name, value: &[u8]| setxattr(at(path), name, value, XattrFlags::empty()).unwrap();
    fs::write(root.join(OsStr::from_bytes(b"\xff\n-\\")), "odd").unwrap();
    fs::write(at(&"n".repeat(255)), "long").unwrap();
    set("large", "user.empty", b"");
    set("large", "system.posix_acl_access", &acl());
    set("src", "user.bytes", b"\0\xff");
    set("src", "system.posix_acl_default", &acl());
    mknodat(CWD, at("fifo"), FileType::Fifo, Mode::RUSR, 0).unwrap();
    mknodat(CWD, at("socket"), FileType::Socket, Mode::RWXU, 0).unwrap();
    fs::hard_link(at("symlink"), at("with space/symlink")).unwrap();
    let old = File::create(at("old")).unwrap();
    old.set_modified(UNIX_EPOCH - Duration::new(86_400, 123_456_789)).unwrap();
    if is_root() {
        let device = makedev(300, 70_000);
        mknodat(CWD, at("device"), FileType::BlockDevice, Mode::empty(), device).unwrap();
        for name in ["symlink", "old", "src"] {
            lchown(at(name), Some(1234), Some(5678)).unwrap();
        }
    }
    for (name, mode) in [("old", 0o6755), ("empty", 0o1500), ("", 0o751)] {
        fs::set_permissions(at(name), Permissions::from_mode(mode)).unwrap();
    }
}

#[test]
fn any_k_disks_give_back_everything_and_are_not_written_to() {
    let mut pool = Pool::mounted(8);
    write_tree(&pool.mnt, 1, 9 * MIB);
    write_oddities(&pool.mnt);
    let (tree, root) = (Tree::read(&pool.mnt), pool.mnt.metadata().unwrap());
    pool.unmount();
    for lost in [[0, 1], [2, 7], [3, 5]] {
        lost.iter().for_each(|&disk| pool.pull(disk));
        let (before, to) = (snapshot(&pool), pool.outside(&format!("new/{lost:?}")));
        extract(&pool, &to).ok().says(&["Saved"]);
        tree.check(&to);
        let top = to.metadata().unwrap();
        assert_eq!((top.mode(), top.mtime_nsec()), (root.mode(), root.mtime_nsec()));
        assert!(snapshot(&pool) == before, "extract wrote to a disk");
        lost.iter().for_each(|&disk| pool.put_back(disk));
    }
}

#[test]
fn holes_stay_holes_and_depth_is_no_obstacle() {
    const DEPTH: usize = 300;
    let name = "d".repeat(100);
    let descend = |root: &Path, make: bool| {
        (0..DEPTH).fold(File::open(root).unwrap(), |above, _| {
            if make {
                rustix::fs::mkdirat(&above, &name, Mode::RWXU).unwrap();
            }
            rustix::fs::openat(&above, &name, OFlags::CLOEXEC, Mode::empty()).unwrap().into()
        })
    };
    let mut pool = Pool::mounted(3);
    let flags = OFlags::CREATE | OFlags::RDWR | OFlags::CLOEXEC;
    let open = |bottom: File| File::from(rustix::fs::openat(bottom, "sparse", flags, Mode::RWXU).unwrap());
    let sparse = open(descend(&pool.mnt, true));
    sparse.write_all_at(b"middle", 1 << 39).unwrap();
    sparse.set_len(1 << 40).unwrap();
    drop(sparse);
    pool.unmount();

    extract(&pool, &pool.outside("out")).ok();
    let (copy, mut bytes) = (open(descend(&pool.outside("out"), false)), [1; 8]);
    copy.read_exact_at(&mut bytes, (1 << 39) - 1).unwrap();
    assert_eq!(&bytes, b"\0middle\0");
    let stat = copy.metadata().unwrap();
    assert!(stat.len() == 1 << 40 && stat.blocks() < 1024, "{stat:?}");
}

#[test]
fn what_was_synced_before_a_crash_comes_out() {
    let mut pool = Pool::mounted(8);
    write_file(&pool.path("large"), 1, 5 * MIB).sync_all().unwrap();
    write_file(&pool.path("small"), 2, 100).sync_all().unwrap();
    pool.crash();
    pool.pull(0);
    pool.pull(4);
    let before = snapshot(&pool);
    extract(&pool, &pool.outside("out")).ok();
    check_file(&pool.outside("out/large"), 1, 5 * MIB);
    check_file(&pool.outside("out/small"), 2, 100);
    assert!(snapshot(&pool) == before, "extract wrote to a disk");
}

#[test]
fn past_the_parity_each_file_is_either_whole_or_listed() {
    let (pool, mut tree) = filled_pool();
    (0..3).for_each(|disk| pool.pull(disk));
    let ran = extract(&pool, &pool.outside("out")).run().exits(1);
    let listed = ran.stdout.lines().filter_map(|line| line.strip_prefix("not saved: /"));
    let listed: BTreeSet<&str> = listed.map(|line| line.split_once(": ").unwrap().0).collect();
    // How many are hit depends on where the columns fell, so they are held against those that do not decode.
    let checked = plyfs("check").args(&pool.disks).run().exits(2);
    let damaged: BTreeSet<_> = checked.stdout.lines().filter_map(|line| line.strip_prefix("damaged: /")).collect();
    assert!(listed.contains("large") && listed == damaged, "{ran}{checked}");
    for path in listed {
        tree.0.remove(Path::new(path)).expect(path);
    }
    tree.check(&pool.outside("out"));
}

#[test]
fn entries_beyond_a_lost_page_of_metadata_are_saved() {
    let mut pool = Pool::mounted(3);
    for number in 0..3000 {
        fs::write(pool.path(format!("file-{number}")), number.to_string()).unwrap();
    }
    pool.unmount();
    for file in pool.disks.iter().flat_map(|disk| files_under(disk)) {
        let bytes = fs::read(&file).unwrap();
        // After its length, as a listing holds it; a key could be in the root page.
        let names = bytes.windows(10).enumerate().filter(|(_, name)| name == b"\x09file-1500");
        names.for_each(|(at, _)| flip_byte(&file, at as u64));
    }
    let ran = extract(&pool, &pool.outside("out")).run().exits(1);
    ran.says(&["incomplete: /: some entries cannot be listed"]);
    let saved = |number| fs::read_to_string(pool.outside(&format!("out/file-{number}"))).ok();
    let saved: Vec<_> = (0..3000).filter_map(|number| Some((number, saved(number)?))).collect();
    assert!(saved.iter().all(|(number, text)| *text == number.to_string()));
    assert!((2000..3000).contains(&saved.len()), "{}", saved.len());
    assert_eq!((saved[0].0, saved[saved.len() - 1].0), (0, 2999));
}

#[test]
fn links_that_point_outside_are_not_followed() {
    let mut pool = Pool::mounted(3);
    let outside = pool.new_dir("outside");
    fs::write(outside.join("file"), "untouched").unwrap();
    symlink(outside.join("file"), pool.path("to-file")).unwrap();
    symlink("../outside", pool.path("to-folder")).unwrap();
    fs::create_dir(pool.path("lost+found")).unwrap();
    fs::write(pool.path("lost+found/file"), "from the pool").unwrap();
    let (tree, before) = (Tree::read(&pool.mnt), Tree::read(&outside));
    pool.unmount();

    // The top of a fresh ext4 filesystem.
    pool.new_dir("out/lost+found");
    extract(&pool, &pool.outside("out")).ok();
    tree.check(&pool.outside("out"));

    symlink(&outside, pool.new_dir("linked").join("lost+found")).unwrap();
    let ran = extract(&pool, &pool.outside("linked")).run().exits(1);
    ran.says(&["not saved: /lost+found"]);
    before.check(&outside);
}

#[test]
fn a_bad_destination_changes_nothing() {
    let (pool, _) = filled_pool();
    pool.wipe(7);
    fs::write(pool.new_dir("used").join("large"), "mine").unwrap();
    symlink(&pool.disks[0], pool.outside("link")).unwrap();
    let everything = Tree::read(pool.mnt.parent().unwrap());
    for (to, cause) in [
        ("used", "not empty"),
        ("used/large", "Not a directory"),
        ("disk0/out", "overlaps the disk"),
        ("disk7", "overlaps the disk"),
        ("link/out", "overlaps the disk"),
        ("absent/../link/out", "overlaps the disk"),
    ] {
        extract(&pool, &pool.outside(to)).run().fails_with(&[cause]);
    }
    everything.check(pool.mnt.parent().unwrap());
}
