//! A small disk that is quick to fill. Needs root.

use std::ffi::CString;
use std::path::{Path, PathBuf};

use rustix::mount::{MountFlags, mount};

use super::pool::clear_mount;

/// Unmounted when dropped.
pub struct Tmpfs(PathBuf);

impl Tmpfs {
    #[track_caller]
    pub fn mount(point: &Path, size_bytes: usize) -> Tmpfs {
        super::require_root();
        let options = CString::new(format!("size={size_bytes},mode=755,nr_inodes=1m")).unwrap();
        mount("tmpfs", point, "tmpfs", MountFlags::empty(), &*options).unwrap();
        Tmpfs(point.into())
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        clear_mount(&self.0);
    }
}
