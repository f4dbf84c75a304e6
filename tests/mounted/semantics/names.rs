//! Links, special files, renaming, and what a name may be.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, FileTypeExt, MetadataExt, symlink};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use rustix::fs::{CWD, FileType, Mode, RenameFlags, mknodat, renameat_with};
use rustix::io::Errno;

use crate::common::data;
use crate::common::pool::Pool;
use crate::common::sys::{errno, open};
use crate::common::tree::Tree;

crate::on_both_pools!(
    hard_links_share_one_inode,
    symlinks_keep_any_target,
    fifos_and_sockets_carry_data,
    rename_obeys_noreplace_and_exchange,
    rename_can_leave_a_whiteout,
    a_name_being_replaced_never_lacks_a_whole_file,
    names_are_any_bytes_up_to_255,
    inode_numbers_hold_across_remounts_and_are_not_reused,
);

fn hard_links_share_one_inode(pool: &mut Pool) {
    let (first, second) = (pool.path("first"), pool.path("dir/second"));
    fs::create_dir(pool.path("dir")).unwrap();
    fs::write(&first, "old").unwrap();
    fs::hard_link(&first, &second).unwrap();
    assert_eq!(first.metadata().unwrap().nlink(), 2);
    fs::write(&second, "newer").unwrap();
    assert_eq!(fs::read(&first).unwrap(), b"newer");
    assert_eq!(errno(fs::hard_link(pool.path("dir"), pool.path("x"))), Errno::PERM);
    pool.remount();
    assert_eq!(first.metadata().unwrap().ino(), second.metadata().unwrap().ino());
    fs::remove_file(&first).unwrap();
    assert_eq!(second.metadata().unwrap().nlink(), 1);
    pool.remount();
    assert_eq!(fs::read(&second).unwrap(), b"newer");
    assert_eq!(pool.mnt.metadata().unwrap().nlink(), 3);
}

fn symlinks_keep_any_target(pool: &mut Pool) {
    let targets = [b"a".to_vec(), b"/no/such//\xff\n/../".to_vec(), vec![b'x'; 4095]];
    for (at, target) in targets.iter().enumerate() {
        symlink(OsStr::from_bytes(target), pool.path(at.to_string())).unwrap();
    }
    assert_eq!(errno(symlink("x".repeat(4096), pool.path("long"))), Errno::NAMETOOLONG);
    pool.remount();
    for (at, target) in targets.iter().enumerate() {
        let link = pool.path(at.to_string());
        assert_eq!(link.read_link().unwrap().as_os_str().as_bytes(), target);
        let stat = link.symlink_metadata().unwrap();
        assert_eq!((stat.len(), stat.mode()), (target.len() as u64, libc::S_IFLNK | 0o777));
    }
}

fn fifos_and_sockets_carry_data(pool: &mut Pool) {
    mknodat(CWD, pool.path("fifo"), FileType::Fifo, Mode::from(0o600), 0).unwrap();
    let mut word = [0; 4];
    {
        let listener = UnixListener::bind(pool.path("socket")).unwrap();
        UnixStream::connect(pool.path("socket")).unwrap().write_all(b"ping").unwrap();
        listener.accept().unwrap().0.read_exact(&mut word).unwrap();
        assert_eq!(&word, b"ping");
    }
    pool.remount();
    assert!(pool.path("socket").metadata().unwrap().file_type().is_socket());
    assert!(pool.path("fifo").metadata().unwrap().file_type().is_fifo());
    let mut writer = open(&pool.path("fifo"));
    writer.write_all(b"pong").unwrap();
    File::open(pool.path("fifo")).unwrap().read_exact(&mut word).unwrap();
    assert_eq!(&word, b"pong");
}

fn rename_obeys_noreplace_and_exchange(pool: &mut Pool) {
    fs::create_dir_all(pool.path("left/dir/inner")).unwrap();
    fs::create_dir(pool.path("right")).unwrap();
    fs::write(pool.path("right/file"), "file").unwrap();
    let rename = |from, to, flags| renameat_with(CWD, pool.path(from), CWD, pool.path(to), flags);
    assert_eq!(rename("right/file", "left", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("right/file", "absent", RenameFlags::EXCHANGE), Err(Errno::NOENT));
    assert_eq!(rename("left", "left/dir/x", RenameFlags::empty()), Err(Errno::INVAL));
    assert_eq!(rename("right", "left", RenameFlags::empty()), Err(Errno::NOTEMPTY));
    rename("right/file", "right/moved", RenameFlags::NOREPLACE).unwrap();
    rename("left/dir", "right/moved", RenameFlags::EXCHANGE).unwrap();
    for _ in 0..2 {
        assert_eq!(fs::read(pool.path("left/dir")).unwrap(), b"file");
        assert!(pool.path("right/moved/inner").is_dir());
        let links = ["left", "right"].map(|dir| pool.path(dir).metadata().unwrap().nlink());
        assert_eq!(links, [2, 3]);
        pool.remount();
    }
}

fn rename_can_leave_a_whiteout(pool: &mut Pool) {
    let (old, new) = (pool.path("old"), pool.path("new"));
    fs::write(&old, "file").unwrap();
    renameat_with(CWD, &old, CWD, &new, RenameFlags::WHITEOUT).unwrap();
    for _ in 0..2 {
        assert_eq!(fs::read(&new).unwrap(), b"file");
        let left = old.metadata().unwrap();
        assert_eq!((left.mode(), left.rdev()), (libc::S_IFCHR, 0));
        pool.remount();
    }
}

fn a_name_being_replaced_never_lacks_a_whole_file(pool: &mut Pool) {
    let (name, draft, done) = (pool.path("name"), pool.path("draft"), AtomicBool::new(false));
    fs::write(&name, [0; 9000]).unwrap();
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for version in 1..=200 {
                fs::write(&draft, [version; 9000]).unwrap();
                fs::rename(&draft, &name).unwrap();
            }
        });
        while !done.swap(writer.is_finished(), Ordering::Relaxed) {
            let found = fs::read(&name).unwrap();
            data::assert_same(&found, &[found[0]; 9000], "one version");
        }
    });
    assert_eq!(fs::read(&name).unwrap(), [200; 9000]);
}

fn names_are_any_bytes_up_to_255(pool: &mut Pool) {
    let allowed = || (1..=255u8).filter(|&byte| byte != b'/');
    let mut names: Vec<Vec<u8>> = allowed().filter(|&byte| byte != b'.').map(|b| vec![b]).collect();
    names.extend([allowed().collect(), vec![0xff; 255], vec![0xff; 254], b"...".to_vec()]);
    // One letter, composed and decomposed.
    names.extend(["\u{e9}", "e\u{301}"].map(|name| name.as_bytes().to_vec()));
    for name in &names {
        fs::write(pool.path(OsStr::from_bytes(name)), name).unwrap();
    }
    let too_long = pool.path("n".repeat(256));
    assert_eq!(errno(File::create(&too_long)), Errno::NAMETOOLONG);
    assert_eq!(errno(too_long.metadata()), Errno::NAMETOOLONG);
    assert_eq!(errno(fs::rename(pool.path("a"), &too_long)), Errno::NAMETOOLONG);
    assert_eq!(rustix::fs::statvfs(&pool.mnt).unwrap().f_namemax, 255);
    pool.remount();
    assert_eq!(Tree::read(&pool.mnt).0.len(), names.len());
    for name in &names {
        assert_eq!(&fs::read(pool.path(OsStr::from_bytes(name))).unwrap(), name);
    }
}

fn inode_numbers_hold_across_remounts_and_are_not_reused(pool: &mut Pool) {
    let numbers = |pool: &Pool| -> Vec<_> {
        let entries = fs::read_dir(&pool.mnt).unwrap().map(Result::unwrap);
        let number = |entry: fs::DirEntry| {
            assert_eq!(entry.ino(), entry.metadata().unwrap().ino());
            (entry.file_name(), entry.ino())
        };
        entries.map(number).collect()
    };
    data::write_tree(&pool.mnt, 1, 0);
    let before = numbers(pool);
    let deleted = open(&pool.path("deleted")).metadata().unwrap().ino();
    fs::remove_file(pool.path("deleted")).unwrap();
    pool.disks.reverse();
    pool.remount();
    assert_eq!(numbers(pool), before);
    assert!(open(&pool.path("new")).metadata().unwrap().ino() > deleted);
}
