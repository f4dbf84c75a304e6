//! How a daemon is started, and how it tells its starter that the mount serves.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::{Command, ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Resource, getrlimit, setrlimit};

use super::{MountError, failed_to};

pub const NOTIFY_SOCKET: &str = "NOTIFY_SOCKET";

/// How the daemon was started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Launch {
    /// Logs to standard error, and reports to systemd if that started it.
    Foreground,
    /// Started by [`spawn_background`]; logs to syslog.
    Background,
}

/// Runs `daemon` until it serves. Until then it shares this process's standard error and process
/// group, so its messages show and Ctrl-C stops it. Returns its status if it ended instead.
pub fn spawn_background(mut daemon: Command) -> Result<Option<ExitStatus>, MountError> {
    let mut child = daemon.stdout(Stdio::piped()).spawn().map_err(failed_to("start the daemon"))?;
    let mut ready_pipe = child.stdout.take().expect("standard output is piped");
    match ready_pipe.read_exact(&mut [0]) {
        Ok(()) => Ok(None),
        Err(_) => child.wait().map(Some).map_err(failed_to("wait for the daemon")),
    }
}

/// Closes what the starter leaked, so that a daemon does not hold its locks and pipes for months.
///
/// # Safety
/// Nothing in this process may own a descriptor above standard error.
pub unsafe fn close_inherited_descriptors() {
    // SAFETY: the call takes no pointers, and the caller vouches that no owner is left dangling.
    // Before Linux 5.9 it fails, and the descriptors merely stay open.
    unsafe { libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, 0) };
}

/// Makes room for many open shards.
pub fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    let _ = setrlimit(Resource::Nofile, limit);
}

impl Launch {
    pub(super) fn report_ready(self) -> io::Result<()> {
        if self == Launch::Foreground {
            // A stale variable is no reason to refuse a mount; systemd has its own time limit.
            let _ = notify_systemd("READY=1");
            return Ok(());
        }
        let mut ready_pipe = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let null = File::options().read(true).write(true).open("/dev/null")?;
        rustix::process::setsid()?;
        rustix::stdio::dup2_stdin(&null)?;
        rustix::stdio::dup2_stdout(&null)?;
        rustix::stdio::dup2_stderr(&null)?;
        ready_pipe.write_all(b"\n")
    }

    pub(super) fn report_stopping(self) {
        if self == Launch::Foreground {
            let _ = notify_systemd("STOPPING=1");
        }
    }

    /// Asks systemd to wait at least this long from now before it kills the daemon.
    pub(super) fn extend_timeout(self, time: Duration) {
        if self == Launch::Foreground {
            let _ = notify_systemd(&format!("EXTEND_TIMEOUT_USEC={}", time.as_micros()));
        }
    }
}

fn notify_systemd(message: &str) -> io::Result<()> {
    let Some(name) = std::env::var_os(NOTIFY_SOCKET) else {
        return Ok(());
    };
    let address = match name.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        path => SocketAddr::from_pathname(OsStr::from_bytes(path))?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(Duration::from_secs(10)))?;
    socket.send_to_addr(message.as_bytes(), &address).map(drop)
}
