//! The server against hostile input, and the client against reused device numbers. Each test starts
//! its own server and talks to no other.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use super::address::Address;
use super::server::{MAX_CLIENTS, MAX_REQUEST_BYTES};
use super::wire::Wire;
use super::*;
use crate::mount::socket::DaemonSocket;
use crate::mount_table::MountEntry;

const LIMIT: Duration = Duration::from_secs(20);

fn echo(request: Request) -> Reply {
    match request {
        Request::Phase => Reply::Phase(Phase::Serving),
        request => Reply::Done { warnings: vec![format!("{request:?}")] },
    }
}

struct Fixture {
    server: Arc<Server>,
    address: Address,
}

impl Fixture {
    fn start(case: u32) -> Fixture {
        Fixture::start_with(case, "test", echo)
    }

    /// No real mount has a major number this large.
    fn start_with(case: u32, pool: &str, handler: impl Fn(Request) -> Reply + Send + Sync + 'static) -> Fixture {
        let device = (1_000_000 + case, std::process::id());
        let server = Server::start(pool, device, Arc::new(handler)).unwrap();
        let find = || Address::all().unwrap().into_iter().find(|at| at.device == device && at.pool == pool);
        Fixture { server, address: (0..10).find_map(|_| find()).unwrap() }
    }

    /// An entry with the server's device number, which the real mount table does not have.
    fn mount_of(&self, owner: u32) -> MountEntry {
        MountEntry {
            root: "/".into(),
            point: "/pool".into(),
            source: "plyfs".into(),
            fs_type: "fuse.plyfs".into(),
            device: self.address.device,
            options: format!("rw,user_id={owner}"),
        }
    }

    fn mount(&self) -> MountEntry {
        self.mount_of(rustix::process::geteuid().as_raw())
    }

    fn connect_expecting(&self, owner: u32) -> Result<Client, ControlError> {
        Client::search(&self.mount_of(owner), LIMIT, &|| Ok(true))
    }

    fn connect(&self) -> Result<Client, ControlError> {
        self.connect_expecting(rustix::process::geteuid().as_raw())
    }

    /// Sends raw bytes, and returns the replies after the greeting.
    fn exchange(&self, bytes: &[u8]) -> Vec<Reply> {
        let mut stream = self.address.socket().connect().unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        // The server may hang up half way.
        let _ = stream.write_all(bytes).and_then(|()| stream.shutdown(Shutdown::Write));
        let lines = BufReader::new(stream).lines().map_while(|line| match line {
            Err(error) if error.kind() == ErrorKind::ConnectionReset => None,
            line => Some(line.expect("the server hangs up")),
        });
        lines.skip(1).map(|line| serde_json::from_str(&line).unwrap()).collect()
    }
}

#[test]
fn paths_of_any_bytes_arrive_unchanged() {
    let longest = OsString::from_vec(vec![0xff; 4096]);
    let request = Request::Replace { old: longest.clone(), new: longest };
    let reply = Fixture::start(0).connect().unwrap().call(&request).unwrap();
    assert!(matches!(reply, Reply::Done { warnings } if warnings == [format!("{request:?}")]));
}

#[test]
fn a_listener_that_is_not_the_mounts_owner_is_ignored() {
    let someone_else = rustix::process::geteuid().as_raw() + 1;
    let result = Fixture::start(1).connect_expecting(someone_else);
    assert!(matches!(result, Err(ControlError::NoDaemon(_))));
}

#[test]
fn a_daemon_that_has_the_number_of_a_vanished_mount_is_sent_nothing() {
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&calls);
    let fixture = Fixture::start_with(5, "test", move |request| {
        counted.fetch_add(1, Ordering::SeqCst);
        echo(request)
    });
    assert!(matches!(Client::connect(&fixture.mount()), Err(ControlError::MountGone(_))));
    fixture.server.wait_for_clients();
    assert_eq!(calls.load(Ordering::SeqCst), 1, "the handler was called for more than the greeting");
}

#[test]
fn a_daemon_that_loses_the_number_after_its_greeting_is_passed_over() {
    let is_detached = Arc::new(AtomicBool::new(false));
    let seen = Arc::clone(&is_detached);
    let phase = move |_| Reply::Phase(if seen.load(Ordering::SeqCst) { Phase::Detached } else { Phase::Serving });
    // Sockets are tried in the order of their names.
    let (_earlier, later) = (Fixture::start_with(6, "a", phase), Fixture::start_with(6, "b", echo));
    // The number passes from one daemon to the other just before the table is read.
    let is_listed = || {
        is_detached.store(true, Ordering::SeqCst);
        Ok(true)
    };
    let mut client = Client::search(&later.mount(), LIMIT, &is_listed).unwrap();
    assert!(matches!(client.call(&Request::Scrub), Ok(Reply::Done { .. })));
}

#[test]
fn a_socket_file_that_was_replaced_does_not_lead_to_its_successor() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    let first = UnixListener::bind(&path).unwrap();
    let socket = DaemonSocket::at_path(&path).unwrap();
    std::fs::remove_file(&path).unwrap();
    let second = UnixListener::bind(&path).unwrap();
    let _stream = socket.connect().unwrap();
    let was_reached = |listener: UnixListener| listener.set_nonblocking(true).and_then(|()| listener.accept()).is_ok();
    assert_eq!([first, second].map(was_reached), [true, false]);
}

#[test]
fn mangled_requests_get_an_answer_and_harm_nothing() {
    let fixture = Fixture::start(2);
    let samples = [
        Request::Status,
        Request::Pause(true),
        Request::Limit { bytes_per_second: Some(u64::MAX) },
        Request::Replace { old: "/a".into(), new: "/b".into() },
        Request::Recode(CodeRequest::default()),
    ];
    let (mut understood, mut refused) = (0, 0);
    for seed in 0..2000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut bytes = serde_json::to_vec(random.choice(&samples).unwrap()).unwrap();
        for _ in 0..random.usize(..4) {
            let at = random.usize(..bytes.len());
            match random.u8(..4) {
                0 => bytes[at] = random.u8(..),
                1 => bytes.truncate(at + 1),
                2 => bytes.insert(at, *random.choice(b"[]{}\",:-9e\\\n").unwrap()),
                _ => drop(bytes.splice(at..at, vec![bytes[at]; random.usize(..30_000)])),
            }
        }
        bytes.push(b'\n');
        match fixture.exchange(&bytes).first() {
            Some(Reply::Failed(_)) => refused += 1,
            Some(_) => understood += 1,
            None => panic!("seed {seed} got no answer"),
        }
    }
    assert!(understood > 400 && refused > 1000, "{understood} understood, {refused} refused");
    assert_eq!(fixture.connect().unwrap().phase, Phase::Serving);
}

#[test]
fn an_endless_request_is_cut_off() {
    let replies = Fixture::start(3).exchange(&vec![b' '; 2 * MAX_REQUEST_BYTES as usize]);
    assert!(matches!(&replies[..], [Reply::Failed(why)] if why.contains("over 12582912 bytes")));
}

#[test]
fn clients_are_bounded_and_idle_ones_are_dropped() {
    let fixture = Fixture::start(4);
    let idle: Vec<_> = (0..MAX_CLIENTS).map(|_| fixture.address.socket().connect().unwrap()).collect();
    let refusal = fixture.connect().err().unwrap().to_string();
    assert!(refusal.contains("try again later"), "{refusal}");

    for mut stream in idle {
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.read_to_end(&mut Vec::new()).expect("the server hangs up");
    }
    fixture.server.wait_for_clients();
    assert!(fixture.connect().is_ok());
}

#[test]
fn a_trickle_of_bytes_does_not_extend_the_time_limit() {
    let (mut sender, receiver) = UnixStream::pair().unwrap();
    std::thread::spawn(move || {
        while sender.write_all(b" ").is_ok() {
            std::thread::sleep(Duration::from_millis(5));
        }
    });
    let result = Wire::new(receiver).receive::<Request>(1000, Some(Duration::from_millis(100)));
    assert_eq!(result.unwrap_err().kind(), ErrorKind::WouldBlock);
}

/// A daemon whose last flush ends once its progress has been asked for three times. Each answer counts `step` more
/// bytes.
fn flushing_daemon(case: u32, step: u64) -> Fixture {
    let (asked, changed) = (parking_lot::Mutex::new(0), parking_lot::Condvar::new());
    Fixture::start_with(case, "test", move |request| {
        let mut asked = asked.lock();
        match request {
            Request::Traffic => {
                *asked += 1;
                changed.notify_all();
                let mut traffic = crate::disk::Traffic::default();
                traffic.writes.bytes = *asked * step;
                Reply::Traffic(vec![DiskTraffic { id: 0, path: String::new(), node: None, traffic: Some(traffic) }])
            }
            Request::Close => {
                changed.wait_while_for(&mut asked, |asked| *asked < 3, LIMIT);
                Reply::done()
            }
            request => echo(request),
        }
    })
}

#[test]
fn the_limit_on_a_close_holds_only_while_the_daemon_makes_no_progress() {
    let close = |case, step| {
        let mut client = flushing_daemon(case, step).connect().unwrap();
        // The daemon is this very process, whose end is not to be waited for.
        client.pid = 0;
        client.close_within(Some(Duration::from_millis(100)))
    };
    assert!(close(90, 4096).is_ok());
    assert!(matches!(close(91, 0), Err(ControlError::Silent)));
}
