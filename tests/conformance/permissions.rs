//! Other users on root's mount. pjdfstest and the model test cover the plain mode bits.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown, symlink};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, FallocateFlags, FileType, Mode, XattrFlags, makedev, mknodat, removexattr, setxattr};
use rustix::io::Errno;

use crate::common::command::{Run, program};
use crate::common::pool::Pool;
use crate::common::sys::{ACCESS_ACL, Mapping, acl, copy_range, errno, open};
use crate::common::tree::xattrs;
use crate::common::user::{COLLEAGUE, OWNER, ROOT, STAFF, STRANGER, User};

crate::on_both_pools!(
    modes_and_acls_decide_who_may_read,
    a_sticky_directory_protects_each_users_names,
    a_setgid_directory_passes_on_its_group,
    changing_a_file_clears_setuid_unless_root_does_it,
    setgid_is_kept_only_for_members_of_the_group,
    changing_a_file_clears_its_capabilities,
    trusted_attributes_are_for_root_alone,
    device_nodes_and_setuid_programs_work,
    only_a_real_change_or_the_right_to_costs_a_file_its_capabilities,
    a_program_whose_name_is_not_text_keeps_its_groups,
);

const CAPABILITIES: &str = "security.capability";

/// Revision 2, permitting CAP_NET_RAW.
fn net_raw() -> Vec<u8> {
    [0x0200_0000u32, 1 << 13, 0, 0, 0].map(u32::to_le_bytes).concat()
}

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().mode() & 0o7777
}

/// Gives it to `OWNER` and `STAFF`.
fn give(path: PathBuf, mode: u32) -> PathBuf {
    chown(&path, Some(OWNER.uid), Some(STAFF)).expect("this test needs root");
    fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
    path
}

fn staff_file(pool: &Pool, mode: u32) -> PathBuf {
    fs::write(pool.path("file"), "contents").unwrap();
    give(pool.path("file"), mode)
}

fn modes_and_acls_decide_who_may_read(pool: &mut Pool) {
    let path = staff_file(pool, 0o640);
    let readers = || [OWNER, COLLEAGUE, STRANGER].map(|user| user.does(|| fs::read(&path).is_ok()));
    let set_acl = |user: User, acl: Vec<u8>| user.does(|| setxattr(&path, ACCESS_ACL, &acl, XattrFlags::empty()));
    assert_eq!(readers(), [true, true, false]);
    assert_eq!(set_acl(COLLEAGUE, acl(0o666, (STRANGER.uid, 4), 4)), Err(Errno::PERM));
    set_acl(OWNER, acl(0o600, (STRANGER.uid, 4), 4)).unwrap();
    assert_eq!(readers(), [true, false, true]);
    pool.remount();
    assert_eq!(readers(), [true, false, true]);
    // The group's bits are the mask.
    OWNER.does(|| fs::set_permissions(&path, Permissions::from_mode(0o600))).unwrap();
    assert_eq!(readers(), [true, false, false]);
}

fn a_sticky_directory_protects_each_users_names(pool: &mut Pool) {
    let dir = give(pool.new_dir("mnt/tmp"), 0o1777);
    let [theirs, mine] = [dir.join("theirs"), dir.join("mine")];
    COLLEAGUE.does(|| File::create(&theirs)).unwrap();
    STRANGER.does(|| {
        File::create(&mine).unwrap();
        assert_eq!(errno(fs::remove_file(&theirs)), Errno::PERM);
        assert_eq!(errno(fs::rename(&theirs, dir.join("taken"))), Errno::PERM);
        assert_eq!(errno(fs::rename(&mine, &theirs)), Errno::PERM);
        fs::remove_file(&mine).unwrap();
    });
    OWNER.does(|| fs::remove_file(&theirs)).unwrap();
}

fn a_setgid_directory_passes_on_its_group(pool: &mut Pool) {
    let dir = give(pool.new_dir("mnt/shared"), 0o2777);
    for (user, keeps_setgid) in [(COLLEAGUE, true), (STRANGER, false)] {
        let [inner, file] = ["dir", "file"].map(|kind| dir.join(format!("{kind}{}", user.uid)));
        user.does(|| {
            fs::create_dir(&inner).unwrap();
            mknodat(CWD, &file, FileType::RegularFile, Mode::from(0o2750), 0).unwrap();
        });
        pool.remount();
        for (path, setgid) in [(inner, true), (file, keeps_setgid)] {
            let stat = path.metadata().unwrap();
            assert_eq!((stat.uid(), stat.gid(), stat.mode() & 0o2000 != 0), (user.uid, STAFF, setgid));
        }
    }
}

type Change = (&'static str, fn(&Path));

const CHANGES: [Change; 6] = [
    ("write", |path| open(path).write_all_at(b"x", 0).unwrap()),
    ("direct write", |path| {
        let file = crate::common::sys::open_with(path, rustix::fs::OFlags::DIRECT);
        file.write_all_at(b"x", 0).unwrap();
    }),
    ("ftruncate", |path| open(path).set_len(1).unwrap()),
    ("O_TRUNC", |path| drop(File::create(path).unwrap())),
    ("fallocate", |path| rustix::fs::fallocate(open(path), FallocateFlags::empty(), 0, 99).unwrap()),
    ("copy_file_range", |path| assert_eq!(copy_range((&open(path), 0), (&open(path), 4), 2), Ok(2))),
];

fn changing_a_file_clears_setuid_unless_root_does_it(pool: &mut Pool) {
    for (name, change) in CHANGES {
        for (user, after) in [(OWNER, 0o777), (STRANGER, 0o777), (ROOT, 0o6777)] {
            let path = staff_file(pool, 0o6777);
            user.does(|| change(&path));
            assert_eq!(mode(&path), after, "{name} by {user:?}");
        }
    }
    let path = staff_file(pool, 0o6777);
    // Whether or not this fails, a stranger must not be able to disarm a program.
    let _ = STRANGER.does(|| chown(&path, None, None));
    assert_eq!(mode(&path), 0o6777);
    chown(&path, Some(0), None).unwrap();
    assert_eq!(mode(&path), 0o777);
    let dir = give(pool.new_dir("mnt/dir"), 0o6777);
    chown(&dir, Some(0), None).unwrap();
    assert_eq!(mode(&dir), 0o6777);
}

fn setgid_is_kept_only_for_members_of_the_group(pool: &mut Pool) {
    // Without the group's execute bit, a member's change leaves it.
    for (name, change) in CHANGES {
        for (user, after) in [(COLLEAGUE, 0o2666), (STRANGER, 0o666)] {
            let path = staff_file(pool, 0o2666);
            user.does(|| change(&path));
            assert_eq!(mode(&path), after, "{name} by {user:?}");
        }
    }
    let outsider = User { groups: &[], ..OWNER };
    for (user, after) in [(OWNER, 0o2770), (outsider, 0o770), (ROOT, 0o2770)] {
        let path = staff_file(pool, 0o2770);
        let acl = acl(0o770, (STRANGER.uid, 4), 7);
        user.does(|| setxattr(&path, ACCESS_ACL, &acl, XattrFlags::empty())).unwrap();
        assert_eq!(mode(&path), after, "an ACL by {user:?}");
    }
}

fn changing_a_file_clears_its_capabilities(pool: &mut Pool) {
    let regroup: Change = ("chown", |path| chown(path, None, Some(OWNER.gid)).unwrap());
    let empty_chown: Change = ("chown(-1, -1)", |path| chown(path, None, None).unwrap());
    for (name, change) in CHANGES.into_iter().chain([regroup, empty_chown]) {
        for user in [ROOT, OWNER] {
            let path = staff_file(pool, 0o777);
            setxattr(&path, CAPABILITIES, &net_raw(), XattrFlags::empty()).unwrap();
            assert_eq!(xattrs(&path).unwrap().len(), 1);
            user.does(|| change(&path));
            assert_eq!(xattrs(&path).unwrap().len(), 0, "{name} by {user:?}");
        }
    }
}

fn trusted_attributes_are_for_root_alone(pool: &mut Pool) {
    let path = staff_file(pool, 0o666);
    let set = |name: &str| setxattr(&path, name, b"value", XattrFlags::empty());
    set("trusted.secret").unwrap();
    OWNER.does(|| {
        assert_eq!(set("trusted.mine"), Err(Errno::PERM));
        set("user.mine").unwrap();
        assert_eq!(xattrs(&path).unwrap().into_keys().collect::<Vec<_>>(), [b"user.mine"]);
    });
    assert_eq!(xattrs(&path).unwrap().len(), 2);
}

fn device_nodes_and_setuid_programs_work(pool: &mut Pool) {
    let make = |name, kind, device| mknodat(CWD, pool.path(name), kind, Mode::from(0o600), device);
    let (zero, largest) = (makedev(1, 5), makedev(4095, (1 << 20) - 1));
    make("zero", FileType::CharacterDevice, zero).unwrap();
    make("block", FileType::BlockDevice, largest).unwrap();
    program("cp", ["/usr/bin/id"]).arg(&pool.mnt).ok();
    give(pool.path("id"), 0o4755);
    pool.remount();
    assert_eq!(pool.path("block").metadata().unwrap().rdev(), largest);
    let mut bytes = [1; 4];
    File::open(pool.path("zero")).unwrap().read_exact(&mut bytes).unwrap();
    assert_eq!(bytes, [0; 4]);
    let ran = program(pool.path("id"), ["-u"]).uid(STRANGER.uid).gid(STRANGER.gid).ok();
    assert_eq!(ran.stdout.trim(), OWNER.uid.to_string());
}

fn only_a_real_change_or_the_right_to_costs_a_file_its_capabilities(pool: &mut Pool) {
    let path = staff_file(pool, 0o4755);
    let mapping = Mapping::new(&open(&path), 8).unwrap();
    mapping.write(0, b"stored");
    setxattr(&path, CAPABILITIES, &net_raw(), XattrFlags::empty()).unwrap();
    mapping.sync().unwrap();
    let _ = STRANGER.does(|| chown(&path, None, None));
    assert_eq!((xattrs(&path).unwrap().len(), mode(&path)), (1, 0o4755));
    removexattr(&path, CAPABILITIES).unwrap();
    assert_eq!(xattrs(&path).unwrap().len(), 0);
    // Whether the owner may is the kernel's to say, and Debian's 6.1 says yes.
    setxattr(&path, CAPABILITIES, &net_raw(), XattrFlags::empty()).unwrap();
    let removed = OWNER.does(|| removexattr(&path, CAPABILITIES));
    assert_eq!(xattrs(&path).unwrap().is_empty(), removed.is_ok());
}

fn a_program_whose_name_is_not_text_keeps_its_groups(pool: &mut Pool) {
    let path = staff_file(pool, 0o2770);
    let set_acl = || {
        rustix::thread::set_name(c"cut short \xd0").unwrap();
        OWNER.does(|| setxattr(&path, ACCESS_ACL, &acl(0o770, (STRANGER.uid, 4), 7), XattrFlags::empty())).unwrap();
    };
    std::thread::scope(|scope| drop(scope.spawn(set_acl)));
    assert_eq!(mode(&path), 0o2770);
}

#[test]
fn allow_root_keeps_others_out_whatever_the_kernel_has_cached() {
    let mut pool = Pool::blank(3);
    pool.create(&[]);
    pool.mount_with(&["-o", "allow_root"]);
    // From an open directory below the top, so that only what lies there can turn them away.
    let dir = File::open(give(pool.new_dir("mnt/dir"), 0o777)).unwrap();
    let path = |name: &str| PathBuf::from(format!("/proc/self/fd/{}/{name}", dir.as_raw_fd()));
    fs::write(path("file"), "secret").unwrap();
    give(path("file"), 0o666);
    symlink("file", path("link")).unwrap();
    let calls: [(&str, &dyn Fn() -> io::Result<()>); 7] = [
        ("read", &|| fs::read(path("file")).map(drop)),
        ("write", &|| File::options().write(true).open(path("file"))?.write_all_at(b"s", 0)),
        ("list", &|| fs::read_dir(path(""))?.try_for_each(|entry| entry.map(drop))),
        ("stat", &|| path("file").metadata().map(drop)),
        ("readlink", &|| path("link").read_link().map(drop)),
        ("miss", &|| path("absent").try_exists().map(drop)),
        ("list attributes", &|| xattrs(&path("file")).map(drop)),
    ];
    for (name, call) in calls {
        (0..2).for_each(|_| call().expect(name));
        assert_eq!(OWNER.does(call).map_err(|error| error.raw_os_error()), Err(Some(libc::EACCES)), "{name}");
    }
}
