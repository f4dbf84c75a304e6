//! A block device that holds nothing, for a mount that needs one in name.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use linux_raw_sys::loop_device::{LO_FLAGS_AUTOCLEAR, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, loop_config};
use rustix::fs::{MemfdFlags, memfd_create};

/// Another process may take a free device first.
const TRIES: usize = 100;

/// An empty loop device. The kernel frees it once neither this nor a mount holds it, however the process ends.
pub struct LoopDevice {
    pub path: PathBuf,
    _hold: File,
}

impl LoopDevice {
    pub fn empty() -> io::Result<LoopDevice> {
        let open = |path: &Path| File::options().read(true).write(true).open(path);
        let control = open("/dev/loop-control".as_ref())?;
        let backing = memfd_create("plyfs", MemfdFlags::CLOEXEC)?;
        // SAFETY: it holds only integers, so all zeroes are valid.
        let mut config: loop_config = unsafe { std::mem::zeroed() };
        config.fd = backing.as_raw_fd() as u32;
        config.info.lo_flags = LO_FLAGS_AUTOCLEAR as u32;
        for _ in 0..TRIES {
            // SAFETY: this request takes no argument.
            let number = checked(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) })?;
            let path = PathBuf::from(format!("/dev/loop{number}"));
            let device = open(&path)?;
            // SAFETY: this request reads one `loop_config`, which `config` is.
            match checked(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &raw const config) }) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
                result => return result.map(|_| LoopDevice { path, _hold: device }),
            }
        }
        Err(io::ErrorKind::ResourceBusy.into())
    }
}

fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
