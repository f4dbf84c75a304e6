//! A block device that holds nothing, for a mount that needs one in name.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use linux_raw_sys::loop_device::{LO_FLAGS_AUTOCLEAR, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, loop_config};
use rustix::fs::{Dev, FileType, MemfdFlags, Mode, OFlags, fstat, makedev, memfd_create, mknodat, openat};

use super::hidden_mount;

/// Another process may take a free device first.
const TRIES: usize = 100;

/// An empty loop device. The kernel frees it once neither this nor a mount holds it, however the process ends.
pub struct LoopDevice {
    pub path: PathBuf,
    pub number: Dev,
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
            let device = match open(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => open_without_node(number)?,
                opened => opened?,
            };
            // SAFETY: this request reads one `loop_config`, which `config` is.
            match checked(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &raw const config) }) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
                Err(error) => return Err(error),
                Ok(_) => return Ok(LoopDevice { path, number: fstat(&device)?.st_rdev, _hold: device }),
            }
        }
        Err(io::ErrorKind::ResourceBusy.into())
    }
}

/// A container's `/dev` has no nodes for the loop devices that the kernel has added since the container started.
fn open_without_node(index: libc::c_int) -> io::Result<File> {
    let numbers = fs::read_to_string(format!("/sys/block/loop{index}/dev"))?;
    let parse = |(major, minor): (&str, &str)| Some(makedev(major.parse().ok()?, minor.parse().ok()?));
    let number = numbers.trim_end().split_once(':').and_then(parse).ok_or(io::ErrorKind::InvalidData)?;
    let tree = hidden_mount::mount("tmpfs", &[])?;
    mknodat(&tree, "loop", FileType::BlockDevice, Mode::RUSR | Mode::WUSR, number)?;
    Ok(openat(&tree, "loop", OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())?.into())
}

fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
