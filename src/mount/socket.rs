//! A handle on one daemon's listening socket, which can never lead to another daemon.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;

use rustix::fs::{Mode, OFlags, open};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

/// Where one daemon listens. Connections are refused once that daemon has ended.
pub enum DaemonSocket {
    /// An abstract name. It ends in a random number, so no later daemon has the same one.
    Abstract(String),
    /// A socket file. It is held open, because a later daemon puts its own file at the same path.
    File(OwnedFd),
}

impl DaemonSocket {
    /// The socket that is at `path` now.
    pub fn at_path(path: &Path) -> io::Result<DaemonSocket> {
        Ok(DaemonSocket::File(open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?))
    }

    /// Connects without waiting, as the listener may be a stranger who never accepts.
    pub fn connect(&self) -> io::Result<UnixStream> {
        let address = match self {
            DaemonSocket::Abstract(name) => SocketAddrUnix::new_abstract_name(name.as_bytes())?,
            DaemonSocket::File(file) => SocketAddrUnix::new(format!("/proc/self/fd/{}", file.as_raw_fd()))?,
        };
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
        net::connect(&socket, &address)?;
        let stream = UnixStream::from(socket);
        stream.set_nonblocking(false)?;
        Ok(stream)
    }
}
