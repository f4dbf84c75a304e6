//! A command's end of the control channel.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::address::{Address, private_path};
use super::wire::{Peer, Wire};
use super::{Phase, Reply, Request};
use crate::mount::settings::FixedOptions;
use crate::mount_table::MountEntry;
use crate::pool::status::Status;
use crate::text::show;

const MAX_REPLY_BYTES: u64 = 64 << 20;
/// For questions that the daemon answers from memory.
const ANSWER_LIMIT: Duration = Duration::from_secs(20);
const EXIT_LIMIT: Timespec = Timespec { tv_sec: 5, tv_nsec: 0 };
/// The kernel's list of sockets can skip a line when others close while it is read.
const SEARCHES: usize = 3;

/// Why a request got no answer, or was refused.
#[derive(Debug, thiserror::Error)]
pub enum ControlError {
    #[error(
        "no daemon answers for {}: it has died, or runs in another network namespace; mounting \
         the pool again clears a dead mount point",
        show(.0)
    )]
    NoDaemon(PathBuf),
    #[error("{0}")]
    Refused(String),
    #[error("the daemon did not answer in time; see its log (`umount -f` frees the programs that wait for it)")]
    Silent,
    #[error("the daemon ended without answering; see its log, and mount the pool again")]
    Ended,
    #[error("the daemon's answer makes no sense; if plyfs was upgraded, mount the pool again")]
    Garbled,
    #[error("cannot talk to the daemon: {0}")]
    Io(io::Error),
}

impl From<io::Error> for ControlError {
    fn from(error: io::Error) -> ControlError {
        match error.kind() {
            ErrorKind::WouldBlock => ControlError::Silent,
            ErrorKind::InvalidData => ControlError::Garbled,
            ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => ControlError::Ended,
            _ => ControlError::Io(error),
        }
    }
}

/// A connection to a daemon.
pub struct Client {
    wire: Wire,
    pub pid: i32,
    pub device: (u32, u32),
    /// As the daemon last reported it.
    pub phase: Phase,
}

impl Client {
    /// Connects to the daemon that serves this mount.
    pub fn connect(mount: &MountEntry) -> Result<Client, ControlError> {
        Client::connect_within(mount, ANSWER_LIMIT)
    }

    /// The same, giving the daemon only so long to answer.
    pub fn connect_within(mount: &MountEntry, limit: Duration) -> Result<Client, ControlError> {
        let owner = mount.owner();
        let try_socket = |dialled: io::Result<(UnixStream, Peer)>| {
            let (stream, peer) = dialled.ok().filter(|(_, peer)| Some(peer.uid) == owner)?;
            match Client::greet(stream, peer, mount.device, limit) {
                // The daemon of an earlier mount that had the same number.
                Ok(Client { phase: Phase::Detached, .. }) | Err(ControlError::Ended) => None,
                result => Some(result),
            }
        };
        if let Some(result) = try_socket(dial_privately(mount.device)) {
            return result;
        }
        let mut failure = None;
        for _ in 0..SEARCHES {
            for address in Address::all()?.iter().filter(|at| at.device == mount.device) {
                match try_socket(dial(address)) {
                    Some(Ok(client)) => return Ok(client),
                    Some(Err(error)) => failure = Some(error),
                    None => {}
                }
            }
            if let Some(error) = failure {
                return Err(error);
            }
        }
        Err(ControlError::NoDaemon(mount.point.clone()))
    }

    /// The pool that a mount's daemon names itself after, for those whom it does not answer. Anyone may make that up.
    pub fn claimed_pool(mount: &MountEntry) -> Option<String> {
        let addresses = Address::all().ok()?.into_iter();
        let is_id = |pool: &str| pool.bytes().all(|byte| byte.is_ascii_hexdigit());
        addresses.filter(|address| address.device == mount.device).map(|address| address.pool).find(|pool| is_id(pool))
    }

    /// Those who claim to be daemons of `pool`, mounted or not.
    pub fn all_of_pool(pool: &str) -> Vec<Client> {
        let addresses = Address::all().unwrap_or_default();
        let connect = |address: &Address| {
            let (stream, peer) = match dial(address) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => dial_privately(address.device).ok()?,
                dialled => dialled.ok()?,
            };
            let is_ours = peer.uid == 0 || peer.uid == rustix::process::geteuid().as_raw();
            is_ours.then(|| Client::greet(stream, peer, address.device, ANSWER_LIMIT).ok())?
        };
        addresses.iter().filter(|address| address.pool == pool).filter_map(connect).collect()
    }

    fn greet(stream: UnixStream, peer: Peer, device: (u32, u32), limit: Duration) -> Result<Client, ControlError> {
        let mut wire = Wire::new(stream);
        match receive(&mut wire, Some(limit))? {
            Reply::Phase(phase) => Ok(Client { wire, pid: peer.pid, device, phase }),
            _ => Err(ControlError::Garbled),
        }
    }

    pub fn call(&mut self, request: &Request) -> Result<Reply, ControlError> {
        let is_question = matches!(
            request,
            Request::Phase | Request::Status | Request::FixedOptions | Request::Traffic | Request::History
        );
        self.call_within(request, is_question.then_some(ANSWER_LIMIT))
    }

    fn call_within(&mut self, request: &Request, limit: Option<Duration>) -> Result<Reply, ControlError> {
        self.wire.send(request)?;
        let reply = receive(&mut self.wire, limit)?;
        if let Reply::Phase(phase) = reply {
            self.phase = phase;
        }
        Ok(reply)
    }

    pub fn status(&mut self) -> Result<Status, ControlError> {
        match self.call(&Request::Status)? {
            Reply::Status(status) => Ok(*status),
            _ => Err(ControlError::Garbled),
        }
    }

    pub fn fixed_options(&mut self) -> Result<FixedOptions, ControlError> {
        match self.call(&Request::FixedOptions)? {
            Reply::FixedOptions(options) => Ok(options),
            _ => Err(ControlError::Garbled),
        }
    }

    /// Stops the daemon, and returns once the pool is closed.
    pub fn close(self) -> Result<(), ControlError> {
        self.close_within(None)
    }

    pub fn close_within(mut self, limit: Option<Duration>) -> Result<(), ControlError> {
        let process = Pid::from_raw(self.pid).map(|pid| pidfd_open(pid, PidfdFlags::empty()));
        let result = self.call_within(&Request::Close, limit).map(drop);
        drop(self);
        // The disks are free already. Waiting a little more spares scripts a lingering process.
        if let Some(Ok(process)) = process {
            let _ = poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&EXIT_LIMIT));
        }
        result
    }
}

pub(super) fn dial(address: &Address) -> io::Result<(UnixStream, Peer)> {
    dial_socket(&SocketAddrUnix::new_abstract_name(address.to_string().as_bytes())?)
}

fn dial_privately(device: (u32, u32)) -> io::Result<(UnixStream, Peer)> {
    dial_socket(&SocketAddrUnix::new(private_path(device))?)
}

/// Connects without waiting, as the listener may be a stranger who never accepts.
fn dial_socket(address: &SocketAddrUnix) -> io::Result<(UnixStream, Peer)> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    net::connect(&socket, address)?;
    let stream = UnixStream::from(socket);
    let peer = Peer::of(&stream)?;
    stream.set_nonblocking(false)?;
    Ok((stream, peer))
}

fn receive(wire: &mut Wire, limit: Option<Duration>) -> Result<Reply, ControlError> {
    match wire.receive(MAX_REPLY_BYTES, limit)? {
        Reply::Failed(reason) => Err(ControlError::Refused(reason)),
        reply => Ok(reply),
    }
}
