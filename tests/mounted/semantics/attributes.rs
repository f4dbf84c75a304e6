//! Times, extended attributes and ACLs.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, XattrFlags};
use rustix::fs::{getxattr, listxattr, removexattr, setxattr, utimensat};
use rustix::io::Errno;

use crate::common::pool::Pool;
use crate::common::sys::{ACCESS_ACL, DEFAULT_ACL, acl, open};
use crate::common::tree::xattrs;
use crate::common::{KIB, data};

crate::on_both_pools!(
    times_keep_nanoseconds_before_1970_and_after_2038,
    changes_move_the_right_times,
    xattrs_keep_any_value_up_to_the_limits,
    an_acl_and_the_mode_follow_each_other,
    a_default_acl_is_inherited_in_place_of_the_umask,
);

fn times_keep_nanoseconds_before_1970_and_after_2038(pool: &mut Pool) {
    let times = [
        (0, 0),
        (-1, 999_999_999),
        (-1, 1),
        (-2_000_000_000, 123_456_789),
        (1 << 31, 1),
        (15_000_000_000, 987_654_321),
        (-(1 << 60), 5),
        (1 << 60, 5),
    ];
    let path = |pool: &Pool, at: usize| pool.path(at.to_string());
    for (at, (tv_sec, tv_nsec)) in times.into_iter().enumerate() {
        File::create(path(pool, at)).unwrap();
        let stamps = Timestamps {
            last_access: Timespec { tv_sec: tv_sec - 1, tv_nsec },
            last_modification: Timespec { tv_sec, tv_nsec },
        };
        utimensat(CWD, path(pool, at), &stamps, AtFlags::empty()).unwrap();
    }
    for _ in 0..2 {
        for (at, (seconds, nanos)) in times.into_iter().enumerate() {
            let stat = path(pool, at).metadata().unwrap();
            assert_eq!((stat.mtime(), stat.mtime_nsec()), (seconds, nanos));
            assert_eq!((stat.atime(), stat.atime_nsec()), (seconds - 1, nanos));
        }
        pool.remount();
    }
}

fn changes_move_the_right_times(pool: &mut Pool) {
    let path = pool.path("file");
    let times = || {
        let stat = path.metadata().unwrap();
        let changed = Duration::new(stat.ctime() as u64, stat.ctime_nsec() as u32);
        let [accessed, modified, born] = [stat.accessed(), stat.modified(), stat.created()];
        [accessed.unwrap(), modified.unwrap(), SystemTime::UNIX_EPOCH + changed, born.unwrap()]
    };
    // Which of atime, mtime, ctime and the birth time move.
    let moved_by = |change: &dyn Fn()| {
        let before = times();
        std::thread::sleep(Duration::from_millis(15));
        change();
        let after = times();
        [0, 1, 2, 3].map(|at| after[at] > before[at])
    };
    let file = open(&path);
    let (contents, inode) = ([false, true, true, false], [false, false, true, false]);
    assert_eq!(moved_by(&|| file.write_all_at(b"data", 0).unwrap()), contents);
    assert_eq!(moved_by(&|| file.write_all_at(b"over", 0).unwrap()), contents);
    assert_eq!(moved_by(&|| file.set_len(2).unwrap()), contents);
    assert_eq!(moved_by(&|| chmod(&path, 0o600)), inode);
    assert_eq!(moved_by(&|| set(&path, "user.a", b"")), inode);
    assert_eq!(moved_by(&|| fs::hard_link(&path, pool.path("link")).unwrap()), inode);
    assert_eq!(moved_by(&|| fs::remove_file(pool.path("link")).unwrap()), inode);
    assert_eq!(moved_by(&|| file.sync_all().unwrap()), [false; 4]);
    assert_eq!(moved_by(&|| drop(fs::read(&path).unwrap())), [false; 4]);
    file.write_all_at(b"last", 0).unwrap();
    let before = times();
    drop(file);
    pool.remount();
    assert_eq!(times(), before);
}

#[track_caller]
fn set(path: &Path, name: &str, value: &[u8]) {
    setxattr(path, name, value, XattrFlags::empty()).unwrap();
}

fn get(path: &Path, name: &str) -> Option<Vec<u8>> {
    xattrs(path).unwrap().remove(name.as_bytes())
}

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().mode() & 0o7777
}

fn xattrs_keep_any_value_up_to_the_limits(pool: &mut Pool) {
    let path = pool.path("file");
    File::create(&path).unwrap();
    let longest_name = format!("user.{}", "n".repeat(250));
    let values = [
        ("user.empty", Vec::new()),
        ("user.e", vec![0, 255, 0]),
        ("user.largest", data::bytes(1, 64 * KIB)),
        (&longest_name, vec![1]),
    ];
    set(&path, "user.e", &[7; 5000]);
    values.iter().for_each(|(name, value)| set(&path, name, value));
    let try_set = |name: &str, len, flags| setxattr(&path, name, &vec![0; len], flags).unwrap_err();
    assert_eq!(try_set("user.e", 1, XattrFlags::CREATE), Errno::EXIST);
    assert_eq!(try_set("user.absent", 1, XattrFlags::REPLACE), Errno::NODATA);
    assert_eq!(try_set("user.big", 64 * KIB + 1, XattrFlags::empty()), Errno::TOOBIG);
    assert_eq!(try_set(&format!("{longest_name}n"), 1, XattrFlags::empty()), Errno::RANGE);
    assert_eq!(try_set("other.name", 1, XattrFlags::empty()), Errno::NOTSUP);
    let c_path = std::ffi::CString::new(path.to_str().unwrap()).unwrap();
    // SAFETY: both strings are terminated, and with a size of zero nothing is written.
    let size = unsafe { libc::getxattr(c_path.as_ptr(), c"user.e".as_ptr(), std::ptr::null_mut(), 0) };
    assert_eq!(size, 3);
    assert_eq!(getxattr(&path, "user.e", &mut [0u8; 2]), Err(Errno::RANGE));
    assert_eq!(listxattr(&path, &mut [0u8; 2]), Err(Errno::RANGE));
    set(&path, "user.gone", b"soon");
    removexattr(&path, "user.gone").unwrap();
    assert_eq!(removexattr(&path, "user.gone"), Err(Errno::NODATA));
    // Each of these takes 256 bytes of the 64 KiB that a list of names may have.
    let add = |n| setxattr(&pool.mnt, format!("user.{n:0>250}"), b"", XattrFlags::empty());
    (0..256).for_each(|n| add(n).unwrap());
    assert_eq!(add(256), Err(Errno::NOSPC));
    pool.remount();
    assert_eq!(xattrs(&pool.mnt).unwrap().len(), 256);
    assert!(xattrs(&path).unwrap() == values.map(|(name, value)| (name.into(), value)).into());
}

const SOMEONE: (u32, u16) = (12_345, 0o7);

fn an_acl_and_the_mode_follow_each_other(pool: &mut Pool) {
    let path = pool.path("file");
    File::create(&path).unwrap();
    set(&path, ACCESS_ACL, &acl(0o640, SOMEONE, 0o6));
    assert_eq!(mode(&path), 0o660);
    chmod(&path, 0o711);
    for _ in 0..2 {
        assert_eq!(get(&path, ACCESS_ACL), Some(acl(0o741, SOMEONE, 0o1)));
        pool.remount();
    }
    let default = acl(0o777, SOMEONE, 0o7);
    assert_eq!(setxattr(&path, DEFAULT_ACL, &default, XattrFlags::empty()), Err(Errno::ACCESS));
    assert_eq!(setxattr(&path, ACCESS_ACL, &default[..12], XattrFlags::empty()), Err(Errno::INVAL));
    removexattr(&path, ACCESS_ACL).unwrap();
    assert_eq!((get(&path, ACCESS_ACL), mode(&path)), (None, 0o711));
}

fn a_default_acl_is_inherited_in_place_of_the_umask(pool: &mut Pool) {
    use crate::common::command::{Run, program};
    let default = acl(0o751, SOMEONE, 0o7);
    fs::create_dir(pool.path("shared")).unwrap();
    set(&pool.path("shared"), DEFAULT_ACL, &default);
    let script = "umask 077; mkdir plain shared/dir; : >plain/file; : >shared/dir/file; mkfifo shared/fifo";
    program("sh", ["-ec", script]).current_dir(&pool.mnt).ok();
    for _ in 0..2 {
        assert_eq!([mode(&pool.path("plain")), mode(&pool.path("plain/file"))], [0o700, 0o600]);
        let dir = pool.path("shared/dir");
        assert_eq!(mode(&dir), 0o771);
        assert_eq!(get(&dir, DEFAULT_ACL).as_ref(), Some(&default));
        assert_eq!(get(&dir, ACCESS_ACL).as_ref(), Some(&default));
        for file in [dir.join("file"), pool.path("shared/fifo")] {
            assert_eq!(mode(&file), 0o660);
            assert_eq!(get(&file, ACCESS_ACL), Some(acl(0o650, SOMEONE, 0o6)));
            assert_eq!(get(&file, DEFAULT_ACL), None);
        }
        pool.remount();
    }
}
