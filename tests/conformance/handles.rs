//! File handles, which an NFS server gives to its clients and expects to outlast a remount.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::io::Errno;

use crate::common::pool::Pool;
use crate::common::sys::errno;

crate::on_both_pools!(
    handles_hold_across_remounts,
    handles_of_folders_in_snapshots_hold_until_the_snapshot_is_deleted,
    a_handle_never_leads_to_another_file,
    the_root_outlives_being_found_as_a_parent,
);

/// Linux's `struct file_handle`, with room for the largest.
#[repr(C)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    fn of(path: &Path) -> Handle {
        let path = CString::new(path.as_os_str().as_bytes()).unwrap();
        let (mut handle, mut mount_id) = (Handle { len: 128, kind: 0, bytes: [0; 128] }, 0);
        let into = (&raw mut handle).cast();
        // SAFETY: the pointers are to live values, and the handle has the room that it states.
        let result = unsafe { libc::name_to_handle_at(libc::AT_FDCWD, path.as_ptr(), into, &mut mount_id, 0) };
        assert_eq!(result, 0, "{}", io::Error::last_os_error());
        handle
    }

    fn open(&mut self, pool: &Pool) -> io::Result<File> {
        crate::common::require_root();
        let (mount, handle) = (File::open(&pool.mnt)?, (&raw mut *self).cast());
        // SAFETY: the kernel filled in the handle, and the descriptor is open.
        match unsafe { libc::open_by_handle_at(mount.as_raw_fd(), handle, libc::O_CLOEXEC) } {
            -1 => Err(io::Error::last_os_error()),
            // SAFETY: the descriptor is new, so nothing else owns it.
            fd => Ok(unsafe { File::from_raw_fd(fd) }),
        }
    }
}

fn handles_hold_across_remounts(pool: &mut Pool) {
    fs::write(pool.new_dir("mnt/a/b/c").join("file"), "by handle").unwrap();
    let [mut file, mut dir] = ["a/b/c/file", "a/b/c"].map(|name| Handle::of(&pool.path(name)));
    fs::rename(pool.path("a/b"), pool.new_dir("mnt/x/y")).unwrap();
    pool.remount();
    assert_eq!(io::read_to_string(file.open(pool).unwrap()).unwrap(), "by handle");
    // The kernel finds a directory's path by asking for each parent in turn.
    let dir = dir.open(pool).unwrap();
    let path = fs::read_link(format!("/proc/self/fd/{}", dir.as_raw_fd())).unwrap();
    assert_eq!(path, pool.path("x/y/c"));
}

fn handles_of_folders_in_snapshots_hold_until_the_snapshot_is_deleted(pool: &mut Pool) {
    fs::write(pool.new_dir("mnt/music/live/1998").join("encore"), "by handle").unwrap();
    pool.snapshot("create", &["one"]).ok();
    let folders = [".snapshots/one/music/live/1998", ".snapshots/one", ".snapshots"].map(|name| pool.path(name));
    let mut handles = folders.each_ref().map(|folder| Handle::of(folder));
    let mut file = Handle::of(&folders[0].join("encore"));
    pool.sh("mv music/live concerts; rm -r concerts/1998");
    for (handle, folder) in handles.iter_mut().zip(&folders) {
        // Each handle must work while the kernel knows none of the folders above it.
        pool.remount();
        let opened = handle.open(pool).unwrap();
        assert_eq!(&fs::read_link(format!("/proc/self/fd/{}", opened.as_raw_fd())).unwrap(), folder);
    }
    assert_eq!(io::read_to_string(file.open(pool).unwrap()).unwrap(), "by handle");
    pool.snapshot("delete", &["one"]).ok();
    pool.snapshot("create", &["one"]).ok();
    pool.remount();
    assert_eq!([errno(handles[0].open(pool)), errno(handles[1].open(pool)), errno(file.open(pool))], [Errno::STALE; 3]);
}

/// Some kernels then give the root up, unless its generation is 0.
fn the_root_outlives_being_found_as_a_parent(pool: &mut Pool) {
    let [mut root, mut dir] = [pool.mnt.clone(), pool.new_dir("mnt/dir")].map(|path| Handle::of(&path));
    pool.remount();
    let dir = dir.open(pool).unwrap();
    assert_eq!(fs::read_link(format!("/proc/self/fd/{}", dir.as_raw_fd())).unwrap(), pool.path("dir"));
    assert_eq!(root.open(pool).unwrap().metadata().unwrap().ino(), 1);
    fs::write(pool.path("file"), "the root still works").unwrap();
}

fn a_handle_never_leads_to_another_file(pool: &mut Pool) {
    let new_file = |pool: &Pool, name: &str| {
        fs::write(pool.path(name), name).unwrap();
        Handle::of(&pool.path(name))
    };
    let mut deleted = new_file(pool, "deleted");
    fs::remove_file(pool.path("deleted")).unwrap();
    pool.sync();
    // If the crash undoes this file, the next one gets its inode number.
    let mut unsynced = new_file(pool, "unsynced");
    pool.crash();
    pool.mount();
    new_file(pool, "later");
    assert_eq!(errno(deleted.open(pool)), Errno::STALE);
    match pool.path("unsynced").exists() {
        true => assert_ne!(io::read_to_string(unsynced.open(pool).unwrap()).unwrap(), "later"),
        false => assert_eq!(errno(unsynced.open(pool)), Errno::STALE),
    }
}
