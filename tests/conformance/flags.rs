//! `chattr`. Each test runs on ext4 as well, which shows that it expects the right thing.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use rustix::fs::{AtFlags, CWD, FallocateFlags, IFlags, OFlags, RenameFlags, Timespec, Timestamps, XattrFlags};
use rustix::fs::{fallocate, fcntl_setfl, ioctl_getflags, ioctl_setflags, renameat_with, setxattr, utimensat};
use rustix::io::Errno;

use crate::common::command::{Run, plyfs, program};
use crate::common::pool::{Pool, clear_mount};
use crate::common::sys::{ACCESS_ACL, Mapping, acl, copy_range, errno, open, open_as, open_with, tmpfile};
use crate::common::tree::Tree;
use crate::common::user::{OWNER, STRANGER};
use crate::common::wait::{seconds, wait_until};
use crate::common::{MIB, require_root};

const KEPT: IFlags = IFlags::IMMUTABLE.union(IFlags::APPEND).union(IFlags::NODUMP);

macro_rules! on_ext4_too {
    ($($test:ident),+ $(,)?) => {
        mod on_plyfs {
            $(#[test] fn $test() { super::$test(&super::Pool::mounted(3).mnt) })+
        }
        mod on_ext4 {
            $(#[test] fn $test() { super::$test(&super::Ext4::new(&super::Pool::blank(0)).0) })+
        }
    };
}

on_ext4_too!(
    an_immutable_file_takes_no_change,
    an_append_only_file_only_grows,
    descriptors_from_before_are_bound,
    directories_protect_their_names,
    only_root_protects_and_only_the_owner_marks,
    new_files_inherit_no_dump_alone,
    stores_from_before_are_kept,
    a_mapping_does_not_keep_a_refused_write,
);

/// Its loop device goes with the mount, and so do files that could not be deleted.
struct Ext4(PathBuf);

impl Ext4 {
    fn new(scratch: &Pool) -> Ext4 {
        require_root();
        let (image, mounted) = (scratch.outside("ext4.img"), Ext4(scratch.new_dir("ext4")));
        File::create(&image).unwrap().set_len(32 * MIB as u64).unwrap();
        program("mkfs.ext4", ["-qF", "-b4096"]).arg(&image).ok();
        program("mount", ["-o", "loop"]).arg(image).arg(&mounted.0).ok();
        mounted
    }
}

impl Drop for Ext4 {
    fn drop(&mut self) {
        clear_mount(&self.0);
    }
}

fn flags(path: &Path) -> IFlags {
    ioctl_getflags(File::open(path).unwrap()).unwrap() & KEPT
}

fn try_set(path: &Path, flags: IFlags) -> rustix::io::Result<()> {
    let file = File::open(path).unwrap();
    ioctl_setflags(&file, ioctl_getflags(&file)?.difference(KEPT) | flags)
}

#[track_caller]
fn set(path: &Path, flags: IFlags) {
    try_set(path, flags).unwrap();
}

fn file_with(root: &Path, name: &str, flags: IFlags) -> PathBuf {
    let path = root.join(name);
    fs::write(&path, "contents").unwrap();
    setxattr(&path, "user.old", b"value", XattrFlags::empty()).unwrap();
    set(&path, flags);
    path
}

fn touch(path: &Path) -> rustix::io::Result<()> {
    let now = Timespec { tv_sec: 0, tv_nsec: libc::UTIME_NOW };
    utimensat(CWD, path, &Timestamps { last_access: now, last_modification: now }, AtFlags::empty())
}

type Change = (&'static str, fn(&Path) -> io::Result<()>);

/// What neither flag allows, on a file or a directory that has a sibling `other` of its kind.
const ALTERATIONS: [Change; 10] = [
    ("chmod", |path| fs::set_permissions(path, Permissions::from_mode(0o700))),
    ("chown", |path| chown(path, Some(OWNER.uid), None)),
    ("set a time", |path| File::open(path)?.set_modified(UNIX_EPOCH)),
    ("setxattr", |path| Ok(setxattr(path, "user.new", b"", XattrFlags::empty())?)),
    ("removexattr", |path| Ok(rustix::fs::removexattr(path, "user.old")?)),
    ("setfacl", |path| Ok(setxattr(path, ACCESS_ACL, &acl(0o777, (7, 7), 7), XattrFlags::empty())?)),
    ("remove", |path| if path.is_dir() { fs::remove_dir(path) } else { fs::remove_file(path) }),
    ("rename", |path| fs::rename(path, path.with_file_name("new"))),
    ("replace", |path| fs::rename(path.with_file_name("other"), path)),
    ("exchange", |path| Ok(renameat_with(CWD, path.with_file_name("other"), CWD, path, RenameFlags::EXCHANGE)?)),
];

const FILE_ALTERATIONS: [Change; 6] = [
    ("open to write", |path| Ok(open_as(path, OFlags::WRONLY).map(drop)?)),
    ("open to read and write", |path| Ok(open_as(path, OFlags::RDWR | OFlags::CREATE).map(drop)?)),
    ("truncate while appending", |path| Ok(open_as(path, OFlags::WRONLY | OFlags::APPEND | OFlags::TRUNC).map(drop)?)),
    ("truncate while reading", |path| Ok(open_as(path, OFlags::RDONLY | OFlags::TRUNC).map(drop)?)),
    ("link", |path| fs::hard_link(path, path.with_file_name("new"))),
    ("create over it", |path| File::create(path).map(drop)),
];

#[track_caller]
fn refuses(root: &Path, path: &Path, changes: &[Change]) {
    let before = Tree::read(root);
    for (name, change) in changes {
        assert_eq!(change(path).map_err(|error| error.raw_os_error()), Err(Some(libc::EPERM)), "{name}");
    }
    before.check(root);
}

fn an_immutable_file_takes_no_change(root: &Path) {
    let (path, _) = (file_with(root, "file", IFlags::IMMUTABLE), file_with(root, "other", IFlags::empty()));
    refuses(root, &path, &[&ALTERATIONS[..], &FILE_ALTERATIONS].concat());
    assert_eq!(errno(open_as(&path, OFlags::WRONLY | OFlags::APPEND)), Errno::PERM);
    assert_eq!(touch(&path), Err(Errno::PERM));
    assert_eq!(try_set(&path, IFlags::IMMUTABLE | IFlags::NODUMP), Err(Errno::PERM));
    set(&path, IFlags::IMMUTABLE);
    let listed = program("lsattr", ["-l"]).arg(&path).ok().says(&["Immutable"]);
    assert!(!listed.stdout.contains("Append_Only"));
    program("chattr", ["-i"]).arg(&path).ok();
    fs::write(&path, "changed").unwrap();
    fs::remove_file(path).unwrap();
}

fn an_append_only_file_only_grows(root: &Path) {
    let (path, _) = (file_with(root, "file", IFlags::APPEND), file_with(root, "other", IFlags::empty()));
    refuses(root, &path, &[&ALTERATIONS[..], &FILE_ALTERATIONS].concat());
    touch(&path).unwrap();
    let (mut file, keep) = (open_with(&path, OFlags::APPEND), FallocateFlags::KEEP_SIZE);
    file.write_all(b" and").unwrap();
    file.write_all_at(b" more", 0).unwrap();
    assert_eq!(errno(file.set_len(3)), Errno::PERM);
    assert_eq!(errno(file.set_len(300)), Errno::PERM);
    for mode in [FallocateFlags::PUNCH_HOLE | keep, FallocateFlags::ZERO_RANGE] {
        assert_eq!(fallocate(&file, mode, 0, 5), Err(Errno::PERM));
    }
    fallocate(&file, keep, 0, 5000).unwrap();
    // Each of these fails at one step or the other.
    let unbound = || fcntl_setfl(&file, OFlags::empty()).map_err(io::Error::from);
    assert_eq!(errno(unbound().and_then(|()| file.write_at(b"over", 0))), Errno::PERM);
    let copy = || Ok(copy_range((&open(&root.join("other")), 1), (&file, 0), 4)?);
    assert_eq!(errno(unbound().and_then(|()| copy())), Errno::PERM);
    let store = Mapping::new(&file, 4).and_then(|mapping| {
        mapping.write(0, b"over");
        mapping.sync()
    });
    assert!(store.is_err());
    assert_eq!(fs::read_to_string(path).unwrap(), "contents and more");
}

fn descriptors_from_before_are_bound(root: &Path) {
    let (path, source) = (root.join("file"), File::open(file_with(root, "source", IFlags::empty())).unwrap());
    let files = [File::create(&path).unwrap(), open(&path), open_with(&path, OFlags::DIRECT)];
    files[0].write_all_at(&[1; 4096], 0).unwrap();
    set(&path, IFlags::IMMUTABLE);
    for file in &files {
        assert_eq!(errno(file.write_at(&[2; 4096], 0)), Errno::PERM);
        assert_eq!(errno(file.set_len(0)), Errno::PERM);
        assert_eq!(fallocate(file, FallocateFlags::empty(), 0, 9000), Err(Errno::PERM));
        assert_eq!(copy_range((&source, 0), (file, 0), 4), Err(Errno::PERM));
        assert_eq!(fs::read(&path).unwrap(), [1; 4096]);
    }
    // But `+a` is checked when a file is opened.
    set(&path, IFlags::APPEND);
    files[1].write_all_at(&[3; 4096], 0).unwrap();
    assert_eq!(errno(files[1].set_len(0)), Errno::PERM);
    assert_eq!(fs::read(&path).unwrap(), [3; 4096]);
}

fn a_mapping_does_not_keep_a_refused_write(root: &Path) {
    let path = file_with(root, "file", IFlags::empty());
    let older = open(&path);
    let mapping = Mapping::new(&older, 8).unwrap();
    let shows_the_file = || mapping.read(0, 8) == b"contents";
    assert!(shows_the_file());
    set(&path, IFlags::IMMUTABLE);
    assert!(shows_the_file());
    assert_eq!(errno(older.write_at(b"over", 0)), Errno::PERM);
    wait_until("the mapping shows the immutable file", seconds(10), shows_the_file);
    set(&path, IFlags::APPEND);
    let appender = open_as(&path, OFlags::WRONLY | OFlags::APPEND).unwrap();
    assert!(shows_the_file());
    let unbound = fcntl_setfl(&appender, OFlags::empty()).map_err(io::Error::from);
    assert_eq!(errno(unbound.and_then(|()| appender.write_at(b"over", 0))), Errno::PERM);
    wait_until("the mapping shows the append-only file", seconds(10), shows_the_file);
}

const ADDITIONS: [Change; 6] = [
    ("create", |dir| File::create(dir.join("created")).map(drop)),
    ("mkdir", |dir| fs::create_dir(dir.join("made"))),
    ("symlink", |dir| symlink("target", dir.join("symlink"))),
    ("link", |dir| fs::hard_link(dir.with_file_name("outside"), dir.join("linked"))),
    ("tmpfile", |dir| Ok(tmpfile(dir).map(drop)?)),
    ("move in", |dir| fs::rename(dir.with_file_name("mover"), dir.join("moved"))),
];

const REMOVALS: [Change; 5] = [
    ("unlink", |dir| fs::remove_file(dir.join("file"))),
    ("rmdir", |dir| fs::remove_dir(dir.join("inner"))),
    ("rename within", |dir| fs::rename(dir.join("file"), dir.join("new"))),
    ("move out", |dir| fs::rename(dir.join("file"), dir.with_file_name("new"))),
    ("replace within", |dir| fs::rename(dir.with_file_name("outside"), dir.join("file"))),
];

fn directories_protect_their_names(root: &Path) {
    let dir = root.join("dir");
    for made in [dir.join("inner"), root.join("other")] {
        fs::create_dir_all(made).unwrap();
    }
    setxattr(&dir, "user.old", b"value", XattrFlags::empty()).unwrap();
    let [file, ..] = ["dir/file", "outside", "mover"].map(|name| file_with(root, name, IFlags::empty()));
    set(&dir, IFlags::IMMUTABLE);
    refuses(root, &dir, &[&ALTERATIONS[..], &ADDITIONS, &REMOVALS].concat());
    fs::write(file, "what is in it may still change").unwrap();
    set(&dir, IFlags::APPEND);
    refuses(root, &dir, &[&ALTERATIONS[..], &REMOVALS].concat());
    ADDITIONS.iter().for_each(|(name, add)| add(&dir).expect(name));
}

fn only_root_protects_and_only_the_owner_marks(root: &Path) {
    let path = file_with(root, "file", IFlags::empty());
    chown(&path, Some(OWNER.uid), None).unwrap();
    assert_eq!(STRANGER.does(|| try_set(&path, IFlags::NODUMP)), Err(Errno::PERM));
    OWNER.does(|| set(&path, IFlags::NODUMP));
    for flag in [IFlags::IMMUTABLE, IFlags::APPEND] {
        assert_eq!(OWNER.does(|| try_set(&path, flag)), Err(Errno::PERM));
        set(&path, flag);
        assert_eq!(OWNER.does(|| try_set(&path, IFlags::empty())), Err(Errno::PERM));
        // The kernel passes the number for 32-bit programs on without a check.
        let (file, none) = (File::open(&path).unwrap(), 0u32);
        // SAFETY: the descriptor is open, and this request reads one `u32`.
        let set32 = || unsafe { libc::ioctl(file.as_raw_fd(), libc::FS_IOC32_SETFLAGS, &none) };
        assert_eq!(OWNER.does(set32), -1);
        assert_eq!(STRANGER.does(|| flags(&path)), flag);
        set(&path, IFlags::empty());
    }
}

fn new_files_inherit_no_dump_alone(root: &Path) {
    let (dir, old) = (root.join("dir"), file_with(root, "old", IFlags::empty()));
    fs::create_dir(&dir).unwrap();
    set(&dir, IFlags::NODUMP | IFlags::APPEND);
    fs::create_dir(dir.join("inner")).unwrap();
    File::create(dir.join("inner/file")).unwrap();
    fs::rename(old, dir.join("old")).unwrap();
    let found = ["inner", "inner/file", "old"].map(|name| flags(&dir.join(name)));
    assert_eq!(found, [IFlags::NODUMP, IFlags::NODUMP, IFlags::empty()]);
}

fn stores_from_before_are_kept(root: &Path) {
    let path = root.join("file");
    let file = open(&path);
    file.set_len(MIB as u64).unwrap();
    for round in 1..=10 {
        let mapping = Mapping::new(&file, MIB).unwrap();
        mapping.write(0, &vec![round; MIB]);
        let _mapping = (round % 2 == 0).then_some(mapping);
        set(&path, IFlags::IMMUTABLE);
        file.sync_all().unwrap();
        assert!(fs::read(&path).unwrap() == vec![round; MIB], "round {round}");
        set(&path, IFlags::empty());
    }
}

/// On ext4 such a store is a `SIGBUS`, which a FUSE daemon cannot cause.
#[test]
fn a_store_into_an_immutable_file_is_dropped() {
    let mut pool = Pool::mounted(3);
    let path = file_with(&pool.mnt, "file", IFlags::empty());
    let mapping = Mapping::new(&open(&path), 8).unwrap();
    set(&path, IFlags::IMMUTABLE);
    mapping.write(0, b"first");
    assert!(mapping.sync().is_err());
    wait_until("the mapping shows the file again", seconds(10), || mapping.read(0, 8) == b"contents");
    mapping.write(0, b"second");
    assert_eq!(fs::read(&path).unwrap(), b"contents");
    mapping.write(0, b"third");
    set(&path, IFlags::empty());
    drop(mapping);
    pool.remount();
    assert_eq!(fs::read(&path).unwrap(), b"contents");
}

#[test]
fn setting_flags_moves_the_change_time_and_others_are_refused() {
    let pool = Pool::mounted(3);
    let path = file_with(&pool.mnt, "file", IFlags::empty());
    let changed = || path.metadata().map(|stat| (stat.ctime(), stat.ctime_nsec())).unwrap();
    let before = changed();
    set(&path, IFlags::NODUMP);
    assert!(changed() > before);
    assert_eq!(try_set(&path, IFlags::SECURE_REMOVAL), Err(Errno::NOTSUP));
    program("chattr", ["-p", "7"]).arg(&path).run().fails_with(&["not supported"]);
    assert_eq!(flags(&path), IFlags::NODUMP);
}

#[test]
fn flags_outlast_a_crash_and_are_extracted() {
    let mut pool = Pool::mounted(3);
    let all = [
        ("dir/plain", IFlags::empty()),
        ("dir/immutable", IFlags::IMMUTABLE),
        ("dir/linked", IFlags::IMMUTABLE | IFlags::NODUMP),
        ("log", IFlags::APPEND),
        ("dir", IFlags::IMMUTABLE | IFlags::NODUMP),
        ("", IFlags::APPEND),
    ];
    pool.new_dir("mnt/dir");
    all[..4].iter().for_each(|(name, _)| drop(file_with(&pool.mnt, name, IFlags::empty())));
    fs::hard_link(pool.path("dir/linked"), pool.path("link")).unwrap();
    all.iter().for_each(|(name, flags)| set(&pool.path(name), *flags));
    pool.sync();
    pool.crash();
    pool.mount();
    let tree = Tree::read(&pool.mnt);
    let check = |root: &Path| all.iter().for_each(|(name, kept)| assert_eq!(flags(&root.join(name)), *kept, "{name}"));
    check(&pool.mnt);
    assert_eq!(errno(fs::remove_file(pool.path("log"))), Errno::PERM);
    pool.unmount();
    let ext4 = Ext4::new(&pool);
    plyfs("extract").args(&pool.disks).arg("--to").arg(ext4.0.join("copy")).ok();
    tree.check(&ext4.0.join("copy"));
    check(&ext4.0.join("copy"));
}
