//! A command's end of the control channel.
//!
//! A command finds a daemon by the mount's device number, which the kernel gives to the next mount
//! as soon as it is free. So three steps, in this order, come before the first request:
//!
//! 1. The command connects and is greeted. A daemon listens only after it has mounted.
//! 2. The command reads the mount table again, which must still show the number at the mount point.
//! 3. The command asks for the daemon's phase, which must show that the kernel is still attached.
//!
//! The kernel detaches a daemon before it frees the number, and never attaches it again. So this
//! daemon had the number from step 1 to step 3, and the mount that step 2 saw was its own.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::address::{Address, private_path};
use super::wire::{Peer, Wire};
use super::{Phase, Reply, Request};
use crate::mount::last_flush::Progress;
use crate::mount::program::outdated_daemon;
use crate::mount::settings::FixedOptions;
use crate::mount::socket::DaemonSocket;
use crate::mount::stop_mark;
use crate::mount_table::MountEntry;
use crate::pool::status::Status;
use crate::text::show;

const MAX_REPLY_BYTES: u64 = 64 << 20;
/// For questions that the daemon answers from memory.
const ANSWER_LIMIT: Duration = Duration::from_secs(20);
/// For a greeting that the command can do without.
const OPTIONAL_GREETING_LIMIT: Duration = Duration::from_secs(1);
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
    #[error(
        "the pool was stopped cleanly and all is durable, but {} is a mount that it left behind; unmount that, \
         or restart the container that has it, and mount the pool again",
        show(.0)
    )]
    Stopped(PathBuf),
    #[error(
        "the pool at {} was unmounted, or its daemon has ended, while this command ran; \
         `plyfs status` shows what is mounted now",
        show(.0)
    )]
    MountGone(PathBuf),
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

/// Tells whether the mount table still shows the mount whose daemon is wanted.
type IsListed<'a> = dyn Fn() -> io::Result<bool> + 'a;

/// A connection to a daemon.
pub struct Client {
    wire: Wire,
    /// Leads to the same daemon again.
    pub(in crate::mount) socket: Arc<DaemonSocket>,
    pub pid: i32,
    pub device: (u32, u32),
    /// As the daemon last reported it.
    pub phase: Phase,
}

impl Client {
    /// Connects to the daemon that serves this mount. A command that connects more than once uses
    /// [`ServedMount`](crate::mount::served::ServedMount) instead.
    pub fn connect(mount: &MountEntry) -> Result<Client, ControlError> {
        Client::connect_within(mount, ANSWER_LIMIT)
    }

    /// The same, giving the daemon only so long to answer.
    pub fn connect_within(mount: &MountEntry, limit: Duration) -> Result<Client, ControlError> {
        Client::search(mount, limit, &|| mount.is_still_listed())
    }

    /// Tries each socket that bears the mount's device number. `is_listed` reads the mount table.
    pub(super) fn search(mount: &MountEntry, limit: Duration, is_listed: &IsListed) -> Result<Client, ControlError> {
        let try_socket = |socket| Client::connect_if_serving(&Arc::new(socket), mount, limit, is_listed);
        if let Ok(socket) = DaemonSocket::at_path(&private_path(mount.device))
            && let Some(client) = try_socket(socket)?
        {
            return Ok(client);
        }
        let mut failure = None;
        for _ in 0..SEARCHES {
            for address in Address::all()?.iter().filter(|at| at.device == mount.device) {
                match try_socket(address.socket()) {
                    Ok(Some(client)) => return Ok(client),
                    Ok(None) => {}
                    Err(error) => failure = Some(error),
                }
            }
            if let Some(error) = failure {
                return Err(error);
            }
        }
        // The mark is this mount's only if the mount is still listed afterwards.
        let (point, has_stopped) = (mount.point.clone(), stop_mark::is_set(mount));
        Err(match (is_listed()?, has_stopped) {
            (false, _) => ControlError::MountGone(point),
            (true, true) => ControlError::Stopped(point),
            (true, false) => ControlError::NoDaemon(point),
        })
    }

    /// Connects to the daemon of an earlier connection, provided that it still serves this mount.
    pub(in crate::mount) fn reconnect(socket: &Arc<DaemonSocket>, mount: &MountEntry) -> Result<Client, ControlError> {
        Client::connect_if_serving(socket, mount, ANSWER_LIMIT, &|| mount.is_still_listed())?
            .ok_or_else(|| ControlError::MountGone(mount.point.clone()))
    }

    /// Takes the three steps at the top of this file. Returns `None` if the mount's daemon does not listen there.
    fn connect_if_serving(
        socket: &Arc<DaemonSocket>,
        mount: &MountEntry,
        limit: Duration,
        is_listed: &IsListed,
    ) -> Result<Option<Client>, ControlError> {
        let Some((stream, peer)) = dial(socket).ok().filter(|(_, peer)| Some(peer.uid) == mount.owner()) else {
            return Ok(None);
        };
        let greeted = Client::greet(socket, stream, peer, mount.device, limit);
        // A refusal or a silence may be another pool's too, so this comes before either is reported.
        if !is_listed()? {
            return Err(ControlError::MountGone(mount.point.clone()));
        }
        match greeted.and_then(|mut client| client.call_within(&Request::Phase, Some(limit)).map(|_| client)) {
            // The daemon of an earlier mount that had the same number.
            Ok(Client { phase: Phase::Detached, .. }) | Err(ControlError::Ended) => Ok(None),
            result => result.map(Some),
        }
    }

    /// The pool that a mount's daemon names itself after, for those whom it does not answer. Anyone may make that up.
    /// Returns `None` if several pools claim the mount's device number and none can be ruled out.
    pub fn claimed_pool(mount: &MountEntry) -> Option<String> {
        let is_ruled_out = |address: &Address| {
            let socket = Arc::new(address.socket());
            dial(&socket).is_ok_and(|(stream, peer)| {
                Some(peer.uid) != mount.owner()
                    || Client::greet(&socket, stream, peer, mount.device, OPTIONAL_GREETING_LIMIT)
                        .is_ok_and(|client| client.phase == Phase::Detached)
            })
        };
        let is_id = |pool: &str| pool.bytes().all(|byte| byte.is_ascii_hexdigit());
        let mut addresses = Address::all().ok()?;
        addresses.retain(|address| address.device == mount.device && is_id(&address.pool) && !is_ruled_out(address));
        let mut pools: BTreeSet<String> = addresses.into_iter().map(|address| address.pool).collect();
        pools.pop_first().filter(|_| pools.is_empty() && mount.is_still_listed().unwrap_or(false))
    }

    /// Those who claim to be daemons of `pool`, mounted or not.
    pub fn all_of_pool(pool: &str) -> Vec<Client> {
        let connect = |socket: DaemonSocket, device| {
            let (stream, peer) = dial(&socket)?;
            let is_ours = peer.uid == 0 || peer.uid == rustix::process::geteuid().as_raw();
            let greet = || Client::greet(&Arc::new(socket), stream, peer, device, ANSWER_LIMIT).ok();
            io::Result::Ok(is_ours.then(greet).flatten())
        };
        let reach = |address: &Address| match connect(address.socket(), address.device) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let socket = DaemonSocket::at_path(&private_path(address.device)).ok()?;
                let mut client = connect(socket, address.device).ok()??;
                // The private socket is named by the device number alone, so it may be another pool's.
                // A daemon that is finishing gives no status, and callers only wait for it.
                let may_be_ours =
                    client.phase != Phase::Serving || client.status().is_ok_and(|status| status.pool == pool);
                may_be_ours.then_some(client)
            }
            connected => connected.ok()?,
        };
        Address::all().unwrap_or_default().iter().filter(|address| address.pool == pool).filter_map(reach).collect()
    }

    fn greet(
        socket: &Arc<DaemonSocket>,
        stream: UnixStream,
        peer: Peer,
        device: (u32, u32),
        limit: Duration,
    ) -> Result<Client, ControlError> {
        let mut wire = Wire::new(stream);
        match receive(&mut wire, Some(limit))? {
            Reply::Phase(phase) => Ok(Client { wire, socket: Arc::clone(socket), pid: peer.pid, device, phase }),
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
            Reply::Status(mut status) => {
                // A daemon that does not count drives does not know to report its own age either.
                status.warnings.extend(status.can_lose_drives.is_none().then(outdated_daemon));
                Ok(*status)
            }
            _ => Err(ControlError::Garbled),
        }
    }

    pub fn fixed_options(&mut self) -> Result<FixedOptions, ControlError> {
        match self.call(&Request::FixedOptions)? {
            Reply::FixedOptions(options) => Ok(options),
            _ => Err(ControlError::Garbled),
        }
    }

    /// How far the daemon has got with its I/O, if it answers.
    pub fn progress(&mut self) -> Option<Progress> {
        match self.call(&Request::Traffic) {
            Ok(Reply::Traffic(disks)) => Some(Progress::of(&disks)),
            _ => None,
        }
    }

    /// The same over a second connection, for while this one waits for a reply.
    fn progress_meanwhile(&self) -> Option<Progress> {
        let (stream, peer) = dial(&self.socket).ok()?;
        Client::greet(&self.socket, stream, peer, self.device, OPTIONAL_GREETING_LIMIT).ok()?.progress()
    }

    /// Stops the daemon, and returns once the pool is closed.
    pub fn close(self) -> Result<(), ControlError> {
        self.close_within(None)
    }

    /// The same, but fails with [`ControlError::Silent`] after a whole `limit` in which the daemon made no progress.
    pub fn close_within(mut self, limit: Option<Duration>) -> Result<(), ControlError> {
        let process = Pid::from_raw(self.pid).map(|pid| pidfd_open(pid, PidfdFlags::empty()));
        let mut progress = limit.and_then(|_| self.progress_meanwhile());
        let mut result = self.call_within(&Request::Close, limit).map(drop);
        while matches!(result, Err(ControlError::Silent))
            && let Some(now) = self.progress_meanwhile()
            && progress.replace(now) != Some(now)
        {
            result = receive(&mut self.wire, limit).map(drop);
        }
        drop(self);
        // The disks are free already. Waiting a little more spares scripts a lingering process.
        if let Some(Ok(process)) = process {
            let _ = poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&EXIT_LIMIT));
        }
        result
    }
}

fn dial(socket: &DaemonSocket) -> io::Result<(UnixStream, Peer)> {
    let stream = socket.connect()?;
    let peer = Peer::of(&stream)?;
    Ok((stream, peer))
}

fn receive(wire: &mut Wire, limit: Option<Duration>) -> Result<Reply, ControlError> {
    match wire.receive(MAX_REPLY_BYTES, limit)? {
        Reply::Failed(reason) => Err(ControlError::Refused(reason)),
        reply => Ok(reply),
    }
}
