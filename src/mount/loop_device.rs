//! A block device that holds nothing, for a mount that needs one in name.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use rustix::fs::{MemfdFlags, memfd_create};

// From <linux/loop.h>.
const LOOP_CONFIGURE: libc::Ioctl = 0x4C0A;
const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4C82;
const LO_FLAGS_AUTOCLEAR: u32 = 4;

/// `struct loop_config`, with the fields that stay zero lumped together.
#[repr(C, align(8))]
struct LoopConfig {
    file: u32,
    before_flags: [u8; 56],
    flags: u32,
    after_flags: [u8; 240],
}

const _: () = assert!(size_of::<LoopConfig>() == 304);

/// Another process may take a free device first.
const TRIES: usize = 100;

/// The kernel frees it once neither this nor a mount holds it, however the process ends.
pub struct LoopDevice {
    path: PathBuf,
    _hold: File,
}

impl LoopDevice {
    pub fn empty() -> io::Result<LoopDevice> {
        let open = |path: &Path| File::options().read(true).write(true).open(path);
        let control = open("/dev/loop-control".as_ref())?;
        let backing = memfd_create("plyfs", MemfdFlags::CLOEXEC)?;
        let config = LoopConfig {
            file: backing.as_raw_fd() as u32,
            before_flags: [0; _],
            flags: LO_FLAGS_AUTOCLEAR,
            after_flags: [0; _],
        };
        for _ in 0..TRIES {
            // SAFETY: this request takes no argument.
            let number = checked(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE) })?;
            let path = PathBuf::from(format!("/dev/loop{number}"));
            let device = open(&path)?;
            // SAFETY: this request reads one `loop_config`, whose size and layout `config` has.
            match checked(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE, &raw const config) }) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
                result => return result.map(|_| LoopDevice { path, _hold: device }),
            }
        }
        Err(io::ErrorKind::ResourceBusy.into())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
