//! Linux's asynchronous reads and writes, one at a time.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::{LazyLock, Mutex};

use rustix::io::ReadWriteFlags;

const READ: u16 = 0;
const WRITE: u16 = 1;

/// Linux's `struct iocb`, on a little-endian machine.
#[repr(C)]
#[derive(Default)]
struct Request {
    data: u64,
    key: u32,
    flags: u32,
    operation: u16,
    priority: i16,
    descriptor: u32,
    buffer: u64,
    len: u64,
    offset: u64,
    unused: [u64; 2],
}

/// One for the process, since ending one takes the kernel long.
static CONTEXT: LazyLock<Mutex<usize>> = LazyLock::new(|| {
    let mut context = 0usize;
    // SAFETY: it writes one word.
    checked(unsafe { libc::syscall(libc::SYS_io_setup, 1usize, &raw mut context) }).unwrap();
    Mutex::new(context)
});

pub fn write(file: &File, bytes: &[u8], offset: u64, flags: ReadWriteFlags) -> io::Result<usize> {
    let (buffer, len) = (bytes.as_ptr() as u64, bytes.len() as u64);
    complete(file, Request { operation: WRITE, flags: flags.bits(), buffer, len, offset, ..Request::default() })
}

pub fn read(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<usize> {
    let (buffer, len) = (bytes.as_mut_ptr() as u64, bytes.len() as u64);
    complete(file, Request { operation: READ, buffer, len, offset, ..Request::default() })
}

fn complete(file: &File, mut request: Request) -> io::Result<usize> {
    request.descriptor = file.as_raw_fd() as u32;
    let (context, requests, mut event) = (CONTEXT.lock().unwrap(), [&raw mut request], [0i64; 4]);
    // SAFETY: the request and the caller's buffer live until the event below has come.
    checked(unsafe { libc::syscall(libc::SYS_io_submit, *context, 1usize, requests.as_ptr()) })?;
    // SAFETY: it writes one `struct io_event`, which is four such numbers.
    while unsafe { libc::syscall(libc::SYS_io_getevents, *context, 1usize, 1usize, event.as_mut_ptr(), 0usize) } != 1 {}
    usize::try_from(event[2]).map_err(|_| io::Error::from_raw_os_error(-event[2] as i32))
}

fn checked(result: libc::c_long) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
