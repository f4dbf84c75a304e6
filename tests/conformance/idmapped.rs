//! A second mount of the pool, on which every user and group id is higher by 100,000.

use std::ffi::CString;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, FallocateFlags, XattrFlags, setxattr};
use rustix::io::Errno;
use rustix::mount::{MoveMountFlags, OpenTreeFlags, move_mount, open_tree};

use crate::common::command::{Run, Running, program};
use crate::common::pool::{Pool, clear_mount};
use crate::common::sys::{ACCESS_ACL, acl, errno, open};
use crate::common::user::{OWNER, STAFF, User};
use crate::common::wait::{seconds, wait_until};

const SHIFT: u32 = 100_000;
const MEMBER: User = User { uid: SHIFT + OWNER.uid, gid: SHIFT + OWNER.gid, groups: &[SHIFT + STAFF] };
const OUTSIDER: User = User { groups: &[], ..MEMBER };

struct Shifted {
    point: PathBuf,
    /// It keeps the user namespace, as a container's first process would.
    container: Running,
}

impl Shifted {
    fn mount(pool: &Pool) -> io::Result<Shifted> {
        let container = program("unshare", ["--user", "sleep", "600"]).start();
        let process = PathBuf::from(format!("/proc/{}", container.id()));
        let is_apart = || fs::read_link(process.join("ns/user")).ok() != fs::read_link("/proc/self/ns/user").ok();
        wait_until("the namespace is there", seconds(30), is_apart);
        for map in ["uid_map", "gid_map"] {
            fs::write(process.join(map), format!("0 {SHIFT} 65536")).unwrap();
        }
        let namespace = File::open(process.join("ns/user")).unwrap();
        let tree =
            open_tree(CWD, &pool.mnt, OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC).unwrap();
        // Linux's `struct mount_attr`.
        let change = [libc::MOUNT_ATTR_IDMAP, 0, 0, namespace.as_raw_fd() as u64];
        let (tree_fd, here, len) = (tree.as_raw_fd(), CString::default(), size_of_val(&change));
        // SAFETY: it only reads the path and the structure, which is as long as stated.
        if unsafe { libc::syscall(libc::SYS_mount_setattr, tree_fd, here.as_ptr(), libc::AT_EMPTY_PATH, &change, len) }
            != 0
        {
            return Err(io::Error::last_os_error());
        }
        let point = pool.new_dir("shifted");
        move_mount(tree, "", CWD, &point, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH).unwrap();
        Ok(Shifted { point, container })
    }

    fn as_its_root(&self, command: &[&str], name: &str) {
        let mut enter = program("nsenter", ["--user", "--target", &self.container.id().to_string()]);
        enter.args(command).arg(self.point.join(name)).ok();
    }
}

impl Drop for Shifted {
    fn drop(&mut self) {
        clear_mount(&self.point);
    }
}

fn kernel_is_at_least(version: [u32; 2]) -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    release.split(['.', '-']).take(2).map(|number| number.trim().parse::<u32>().unwrap()).ge(version)
}

fn described(path: &Path) -> (u32, u32, u32) {
    path.metadata().map(|stat| (stat.uid(), stat.gid(), stat.mode() & 0o7777)).unwrap()
}

fn give(path: &Path, mode: u32) {
    chown(path, Some(OWNER.uid), Some(STAFF)).unwrap();
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[test]
fn ids_are_shifted_and_checked_where_the_kernel_can() {
    let pool = Pool::mounted(3);
    if !kernel_is_at_least([6, 12]) {
        return assert_eq!(errno(Shifted::mount(&pool)), Errno::INVAL);
    }
    let shifted = Shifted::mount(&pool).unwrap();
    let (dir, file) = (pool.new_dir("mnt/dir"), pool.path("dir/file"));
    let (shifted_dir, shifted_file) = (shifted.point.join("dir"), shifted.point.join("dir/file"));
    give(&dir, 0o700);
    assert_eq!(described(&shifted_dir), (MEMBER.uid, SHIFT + STAFF, 0o700));
    assert_eq!(errno(OWNER.does(|| fs::read_dir(&shifted_dir))), Errno::ACCESS);
    MEMBER.does(|| fs::write(&shifted_file, "contents")).unwrap();
    assert_eq!(file.metadata().map(|stat| (stat.uid(), stat.gid())).unwrap(), (OWNER.uid, OWNER.gid));
    MEMBER.does(|| chown(&shifted_file, None, Some(SHIFT + STAFF))).unwrap();
    assert_eq!(file.metadata().unwrap().gid(), STAFF);

    // Older kernels do not tell the mapping, and then only directories keep setgid.
    let knows_mapping = kernel_is_at_least([6, 15]);
    let set_acl =
        |path: &Path| setxattr(path, ACCESS_ACL, &acl(0o770, (SHIFT + 7, 4), 7), XattrFlags::empty()).unwrap();
    type RunAs<'a> = &'a dyn Fn(&str);
    let callers: [(RunAs, bool); 3] = [
        (&|name| MEMBER.does(|| set_acl(&shifted.point.join(name))), true),
        (&|name| OUTSIDER.does(|| set_acl(&shifted.point.join(name))), false),
        (&|name| shifted.as_its_root(&["setfacl", "-m", "u:8:r"], name), true),
    ];
    for (number, (set_acl, may_keep)) in callers.into_iter().enumerate() {
        for name in ["dir", "dir/file"] {
            give(&pool.path(name), 0o2770);
            set_acl(name);
            let keeps = if knows_mapping { may_keep } else { name == "dir" };
            assert_eq!(described(&pool.path(name)).2, if keeps { 0o2770 } else { 0o770 }, "{name}, caller {number}");
        }
    }

    // A container's root is not the machine's.
    give(&file, 0o4770);
    shifted.as_its_root(&["fallocate", "-l", "100"], "dir/file");
    assert_eq!(described(&file).2, 0o770);
    give(&file, 0o4770);
    rustix::fs::fallocate(open(&file), FallocateFlags::empty(), 0, 200).unwrap();
    assert_eq!(described(&file).2, 0o4770);
}
