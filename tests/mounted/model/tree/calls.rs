//! The calls of the model test. They leave out what Linux's own filesystems disagree on.

use std::fmt::Debug;
use std::fs::{self, File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, CWD, FallocateFlags, FileType, Mode, OFlags, RenameFlags};
use rustix::fs::{Timespec, Timestamps, XattrFlags};
use rustix::io::Errno;
use twox_hash::XxHash3_64;

use super::side::{Answer, Side};
use crate::common::sys::{self, ACCESS_ACL, DEFAULT_ACL, Mapping};
use crate::common::user::{OWNER, ROOT, STAFF, STRANGER};
use crate::common::{is_root, tree};

/// A name, a weight and the call.
pub type Call = (&'static str, usize, fn(&mut Side) -> Answer);

pub const CALLS: &[Call] = &[
    ("open", 14, open),
    ("close", 1, |side| side.keep(None)),
    ("tmpfile", 2, tmpfile),
    ("link_open_file", 2, |side| show(sys::link_open_file(&*side.file()?, &side.path()))),
    ("write", 16, write),
    ("read", 10, read),
    ("ftruncate", 3, |side| show(side.file()?.set_len(side.offset()))),
    ("fallocate", 4, fallocate),
    ("copy_file_range", 6, copy_file_range),
    ("mmap", 4, write_mapped),
    ("drop_cache", 2, drop_cache),
    ("mkdir", 8, |side| show(rustix::fs::mkdir(side.path(), Mode::from(side.mode())))),
    ("mkfifo", 1, mkfifo),
    ("symlink", 2, |side| show(symlink(side.relative_path(), side.path()))),
    ("link", 4, |side| show(fs::hard_link(side.path(), side.path()))),
    ("unlink", 8, |side| show(fs::remove_file(side.path()))),
    ("rmdir", 4, |side| show(fs::remove_dir(side.path()))),
    ("rename", 10, rename),
    ("readlink", 3, |side| show(side.path().read_link())),
    ("readdir", 4, readdir),
    ("lstat", 10, |side| Ok(describe(&side.path().symlink_metadata()?))),
    ("fstat", 8, |side| Ok(describe(&side.file()?.metadata()?))),
    ("chmod", 3, |side| show(fs::set_permissions(side.path(), Permissions::from_mode(side.mode())))),
    ("chown", 2, chown),
    ("utimensat", 6, utimensat),
    ("futimens", 4, |side| show(side.file()?.set_modified(long_ago(side.amount())))),
    ("setxattr", 4, setxattr),
    ("setfacl", 2, setfacl),
    ("removexattr", 3, |side| show(rustix::fs::removexattr(side.path(), side.pick(&XATTRS)))),
    ("getxattrs", 4, |side| show(tree::xattrs(&side.path()))),
];

const XATTRS: [&str; 4] = ["user.a", "user.ab", ACCESS_ACL, DEFAULT_ACL];
/// Times before this one were set by a call; later ones come from the clock.
const CLOCK_SECONDS: i64 = 1_500_000_000;

fn show(result: Result<impl Debug, impl Into<io::Error>>) -> Answer {
    result.map(|value| format!("{value:?}")).map_err(Into::into)
}

fn long_ago(seconds: usize) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::new(seconds as u64, 7)
}

fn describe(stat: &Metadata) -> String {
    let size_and_links = (!stat.is_dir()).then(|| (stat.len(), stat.nlink()));
    let mtime = (stat.mtime() < CLOCK_SECONDS).then(|| (stat.mtime(), stat.mtime_nsec()));
    format!("{:o} {}:{} {size_and_links:?} {mtime:?}", stat.mode(), stat.uid(), stat.gid())
}

fn open(side: &mut Side) -> Answer {
    let path = side.path();
    let (none, create) = (OFlags::empty(), OFlags::CREATE);
    let flags = side.pick(&[OFlags::RDWR, OFlags::RDWR, OFlags::RDWR, OFlags::RDONLY, OFlags::WRONLY])
        | side.pick(&[none, create, create, create | OFlags::EXCL, create | OFlags::TRUNC])
        | side.pick(&[none, none, none, none, OFlags::APPEND, OFlags::NOFOLLOW]);
    let mode = Mode::from(side.mode());
    let file = File::from(rustix::fs::open(path, flags | OFlags::NONBLOCK | OFlags::CLOEXEC, mode)?);
    // A FIFO's state would depend on the children of other tests, which inherit it for a moment.
    if file.metadata()?.is_file() { side.keep(Some(file)) } else { Ok("not a file".into()) }
}

fn tmpfile(side: &mut Side) -> Answer {
    let file = sys::tmpfile(side.path().parent().unwrap())?;
    side.keep(Some(file))
}

fn write(side: &mut Side) -> Answer {
    let (file, offset, len) = (side.file()?, side.offset(), side.amount());
    show(file.write_at(&side.bytes(len), offset))
}

fn read(side: &mut Side) -> Answer {
    let (file, offset, mut bytes) = (side.file()?, side.offset(), vec![0; side.amount()]);
    let count = file.read_at(&mut bytes, offset)?;
    Ok(format!("{count} bytes, hash {:x}", XxHash3_64::oneshot(&bytes)))
}

/// After a call whose effect on the time and on setuid varies between filesystems.
fn level(file: &File) -> Answer {
    let reset = || {
        file.set_permissions(Permissions::from_mode(file.metadata()?.mode() & 0o777))?;
        show(file.set_modified(SystemTime::now()))
    };
    if is_root() { ROOT.does(reset) } else { reset() }
}

fn fallocate(side: &mut Side) -> Answer {
    let keep = FallocateFlags::KEEP_SIZE;
    let punch = keep | FallocateFlags::PUNCH_HOLE;
    let (file, mode) = (side.file()?, side.pick(&[FallocateFlags::empty(), keep, punch, punch]));
    rustix::fs::fallocate(&file, mode, side.offset(), side.amount() as u64)?;
    level(&file)
}

fn copy_file_range(side: &mut Side) -> Answer {
    let (source, target) = (side.file()?, side.file()?);
    show(sys::copy_range((&source, side.offset()), (&target, side.offset()), side.amount()))
}

fn write_mapped(side: &mut Side) -> Answer {
    let file = side.file()?;
    let size = file.metadata()?.len() as usize;
    let mapping = Mapping::new(&file, size)?;
    let offset = side.amount() % size;
    let len = side.amount().min(size - offset);
    let before = XxHash3_64::oneshot(&mapping.read(offset, len));
    mapping.write(offset, &side.bytes(len));
    drop(mapping);
    level(&file)?;
    Ok(format!("hash {before:x}"))
}

fn drop_cache(side: &mut Side) -> Answer {
    show(rustix::fs::fadvise(side.file()?, 0, None, rustix::fs::Advice::DontNeed))
}

fn mkfifo(side: &mut Side) -> Answer {
    show(rustix::fs::mknodat(CWD, side.path(), FileType::Fifo, Mode::from(side.mode()), 0))
}

fn rename(side: &mut Side) -> Answer {
    let plain = RenameFlags::empty();
    let flags = side.pick(&[plain, plain, RenameFlags::NOREPLACE, RenameFlags::EXCHANGE]);
    match rustix::fs::renameat_with(CWD, side.path(), CWD, side.path(), flags) {
        // POSIX allows either for a directory in the way.
        Err(Errno::EXIST) if flags == plain => Err(Errno::NOTEMPTY.into()),
        result => show(result),
    }
}

fn readdir(side: &mut Side) -> Answer {
    let mut entries = Vec::new();
    for entry in fs::read_dir(side.path().parent().unwrap())? {
        let entry = entry?;
        let kind = entry.file_type()?;
        entries.push((entry.file_name(), kind.is_dir(), kind.is_file(), kind.is_symlink()));
    }
    entries.sort();
    Ok(format!("{entries:?}"))
}

fn chown(side: &mut Side) -> Answer {
    let (own_uid, own_gid) = (rustix::process::geteuid(), rustix::process::getegid());
    let uid = side.pick(&[None, Some(own_uid.as_raw()), Some(OWNER.uid)]);
    let gid = side.pick(&[None, Some(own_gid.as_raw()), Some(STAFF), Some(4_000_000_000)]);
    // FUSE cannot refuse a stranger's `chown(-1, -1)` of a setuid file; see docs/semantics.md.
    let uid = uid.or(gid.is_none().then_some(own_uid.as_raw()));
    show(lchown(side.path(), uid, gid))
}

fn utimensat(side: &mut Side) -> Answer {
    let time = side.draw(|rng| Timespec {
        tv_sec: rng.i64(-CLOCK_SECONDS..CLOCK_SECONDS),
        tv_nsec: [rng.i64(0..1_000_000_000), libc::UTIME_NOW, libc::UTIME_OMIT][rng.usize(..5).saturating_sub(2)],
    });
    let last_access = Timespec { tv_sec: 1, tv_nsec: 2 };
    let times = Timestamps { last_access, last_modification: time };
    show(rustix::fs::utimensat(CWD, side.path(), &times, AtFlags::SYMLINK_NOFOLLOW))
}

fn setxattr(side: &mut Side) -> Answer {
    let (path, name, len) = (side.path(), side.pick(&XATTRS[..2]), side.pick(&[0, 1, 30, 900]));
    let flags = side.pick(&[XattrFlags::empty(), XattrFlags::CREATE, XattrFlags::REPLACE]);
    show(rustix::fs::setxattr(path, name, &side.bytes(len), flags))
}

fn setfacl(side: &mut Side) -> Answer {
    let (path, name, mode) = (side.path(), side.pick(&XATTRS[2..]), side.mode() as u16);
    let (bits, mask) = side.draw(|rng| (rng.u16(..8), rng.u16(..8)));
    let acl = sys::acl(mode, (STRANGER.uid, bits), mask);
    show(rustix::fs::setxattr(path, name, &acl, XattrFlags::empty()))
}
