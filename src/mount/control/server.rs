//! The daemon's end of the control channel.

use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::address::{Address, PRIVATE_DIRECTORY, private_path};
use super::wire::{Peer, Wire};
use super::{Reply, Request};

pub const MAX_CLIENTS: usize = 32;
/// Room for the longest names of as many snapshots as a pool can have.
pub const MAX_REQUEST_BYTES: u64 = 12 << 20;
/// How long a client may take to send its next request.
const REQUEST_LIMIT: Duration = Duration::from_secs(10);

/// What answers the requests that a [`Server`] receives.
type Handler = dyn Fn(Request) -> Reply + Send + Sync;

/// The listening sockets, which stay open for as long as the process lives.
pub struct Server {
    /// Each connection holds a clone, so the count of references tells how many there are.
    seats: Arc<()>,
    handler: Arc<Handler>,
}

impl Server {
    pub fn start(pool: &str, device: (u32, u32), handler: Arc<Handler>) -> io::Result<Arc<Server>> {
        let name = Address::new(pool, device)?.to_string();
        let server = Arc::new(Server { seats: Arc::default(), handler });
        server.listen(UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?)?;
        Ok(server)
    }

    /// Opens the private socket, if this is root's daemon.
    pub fn listen_for_root(self: &Arc<Self>, device: (u32, u32)) -> io::Result<()> {
        if !rustix::process::geteuid().is_root() {
            return Ok(());
        }
        let path = private_path(device);
        // The mount holds its device number, so whoever made this file has no more use for it.
        let _ = fs::remove_file(&path);
        let made = DirBuilder::new().recursive(true).mode(0o700).create(PRIVATE_DIRECTORY);
        let explain = |error| io::Error::other(format!("cannot listen in {PRIVATE_DIRECTORY}: {error}"));
        self.listen(made.and_then(|()| UnixListener::bind(&path)).map_err(explain)?)
    }

    fn listen(self: &Arc<Self>, listener: UnixListener) -> io::Result<()> {
        let server = Arc::clone(self);
        let accept = move || {
            for stream in listener.incoming() {
                if stream.and_then(|stream| server.admit(stream)).is_err() {
                    // Out of descriptors or threads; that client can try again.
                    thread::sleep(Duration::from_millis(100));
                }
            }
        };
        thread::Builder::new().name("control".into()).spawn(accept).map(drop)
    }

    /// Lets connected clients collect their answers before the process ends.
    pub fn wait_for_clients(&self) {
        let deadline = Instant::now() + REQUEST_LIMIT;
        while self.clients() > 0 && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(2));
        }
    }

    fn clients(&self) -> usize {
        Arc::strong_count(&self.seats).saturating_sub(1)
    }

    fn admit(&self, stream: UnixStream) -> io::Result<()> {
        let (user, owner) = (Peer::of(&stream)?.uid, rustix::process::geteuid().as_raw());
        let mut wire = Wire::new(stream);
        let refusal = if user != owner && user != 0 {
            format!("permission denied: only root and the user who mounted this pool (uid {owner}) may administer it")
        } else if self.clients() >= MAX_CLIENTS {
            format!("{MAX_CLIENTS} commands are already talking to this pool; try again later")
        } else {
            let (seat, handler) = (Arc::clone(&self.seats), Arc::clone(&self.handler));
            let serve = move || {
                let _ = converse(&mut wire, &*handler);
                drop(seat);
            };
            return thread::Builder::new().name("control-client".into()).spawn(serve).map(drop);
        };
        // A first short line fits the socket's buffer, so a stranger cannot hold up this thread.
        let _ = wire.send(&Reply::Failed(refusal));
        Ok(())
    }
}

fn converse(wire: &mut Wire, handler: &Handler) -> io::Result<()> {
    let mut request = Request::Phase;
    loop {
        wire.send(&handler(request))?;
        request = match wire.receive(MAX_REQUEST_BYTES, Some(REQUEST_LIMIT)) {
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                return wire.send(&Reply::Failed(format!(
                    "the daemon does not understand this request: {error}; if plyfs was \
                     upgraded, mount the pool again"
                )));
            }
            result => result?,
        };
    }
}
