//! The daemon's end of the control channel.

use std::io::{self, ErrorKind};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::address::Address;
use super::wire::{Peer, Wire};
use super::{Reply, Request};

pub const MAX_CLIENTS: usize = 32;
/// Room for two paths of the greatest length.
pub const MAX_REQUEST_BYTES: u64 = 64 << 10;
/// How long a client may take to send its next request.
const REQUEST_LIMIT: Duration = Duration::from_secs(10);

pub trait Handler: Send + Sync + 'static {
    fn handle(&self, request: Request) -> Reply;
}

/// Listens for as long as the process lives.
pub struct Server {
    /// Each connection holds a clone, so the count of references tells how many there are.
    seats: Arc<()>,
}

impl Server {
    pub fn start(pool: &str, device: (u32, u32), handler: Arc<dyn Handler>) -> io::Result<Server> {
        let name = Address::new(pool, device)?.to_string();
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        let seats = Arc::new(());
        let server = Server { seats: Arc::clone(&seats) };
        thread::Builder::new().name("control".into()).spawn(move || {
            for stream in listener.incoming() {
                if stream.and_then(|stream| admit(stream, &seats, &handler)).is_err() {
                    // Out of descriptors or threads; that client can try again.
                    thread::sleep(Duration::from_millis(100));
                }
            }
        })?;
        Ok(server)
    }

    /// Lets connected clients collect their answers before the process ends.
    pub fn wait_for_clients(&self) {
        let deadline = Instant::now() + REQUEST_LIMIT;
        while clients(&self.seats) > 0 && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(2));
        }
    }
}

/// The `Server` and its listening thread hold the other two references.
fn clients(seats: &Arc<()>) -> usize {
    Arc::strong_count(seats).saturating_sub(2)
}

fn admit(stream: UnixStream, seats: &Arc<()>, handler: &Arc<dyn Handler>) -> io::Result<()> {
    let (user, owner) = (Peer::of(&stream)?.uid, rustix::process::geteuid().as_raw());
    let mut wire = Wire::new(stream);
    let refusal = if user != owner && user != 0 {
        format!(
            "permission denied: only root and the user who mounted this pool (uid {owner}) \
             may administer it"
        )
    } else if clients(seats) >= MAX_CLIENTS {
        format!("{MAX_CLIENTS} commands are already talking to this pool; try again later")
    } else {
        let (seat, handler) = (Arc::clone(seats), Arc::clone(handler));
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

fn converse(wire: &mut Wire, handler: &dyn Handler) -> io::Result<()> {
    let mut request = Request::Phase;
    loop {
        wire.send(&handler.handle(request))?;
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
