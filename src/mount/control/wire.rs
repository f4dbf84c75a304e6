//! One message a line, bounded in size and in time.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;

const SEND_LIMIT: Duration = Duration::from_secs(10);

/// Who is at the other end, as the kernel says.
pub struct Peer {
    pub uid: u32,
    /// 0 for a process outside this PID namespace, which rustix's `UCred` cannot hold.
    pub pid: i32,
}

impl Peer {
    pub fn of(stream: &UnixStream) -> io::Result<Peer> {
        let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
        let mut size = size_of_val(&peer) as libc::socklen_t;
        let (socket, value) = (stream.as_raw_fd(), (&raw mut peer).cast());
        // SAFETY: `value` points to `size` writable bytes, and any bytes are a valid `ucred`.
        match unsafe { libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, value, &mut size) } {
            0 => Ok(Peer { uid: peer.uid, pid: peer.pid }),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

/// A socket that carries whole messages.
pub struct Wire(BufReader<Timed>);

impl Wire {
    pub fn new(stream: UnixStream) -> Wire {
        Wire(BufReader::new(Timed { stream, deadline: None }))
    }

    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        let timed = self.0.get_mut();
        timed.deadline = Some(Instant::now() + SEND_LIMIT);
        timed.write_all(&line)
    }

    /// Fails with `InvalidData` if the line is too long or not a `T`.
    pub fn receive<T: DeserializeOwned>(&mut self, max_bytes: u64, limit: Option<Duration>) -> io::Result<T> {
        self.0.get_mut().deadline = limit.map(|limit| Instant::now() + limit);
        let mut line = Vec::new();
        self.0.by_ref().take(max_bytes).read_until(b'\n', &mut line)?;
        if line.ends_with(b"\n") {
            serde_json::from_slice(&line).map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
        } else if line.len() as u64 == max_bytes {
            Err(io::Error::new(ErrorKind::InvalidData, format!("it is over {max_bytes} bytes")))
        } else {
            Err(ErrorKind::UnexpectedEof.into())
        }
    }
}

/// A socket's own timeout starts again with every byte, which a peer could send one by one.
struct Timed {
    stream: UnixStream,
    deadline: Option<Instant>,
}

impl Timed {
    fn time_left(&self) -> io::Result<Option<Duration>> {
        match self.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())) {
            Some(Duration::ZERO) => Err(ErrorKind::WouldBlock.into()),
            left => Ok(left),
        }
    }
}

impl Read for Timed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.set_read_timeout(self.time_left()?)?;
        self.stream.read(buffer)
    }
}

impl Write for Timed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.set_write_timeout(self.time_left()?)?;
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
