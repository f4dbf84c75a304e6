//! Two clients and four servers on one switch. Each is a network namespace, and every link is limited in speed.
//!
//! Nothing here touches the real network. The namespaces have no names, so they end with the last process or
//! mount that uses them. Needs root.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::sync::Arc;
use std::{array, thread};

use rustix::thread::{UnshareFlags, unshare_unsafe};

use super::command::{Run, program};

pub const SERVERS: usize = 4;
const SHAPE: &str = "tbf rate 200mbit burst 128k latency 50ms";
const PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin";

/// A machine with one interface, which is plugged into the switch.
pub struct Host {
    pub address: String,
    namespace: Namespace,
    switch: Arc<Namespace>,
    /// The name of its port on the switch.
    port: String,
}

pub struct Lan {
    pub clients: [Host; 2],
    pub servers: [Host; SERVERS],
}

impl Lan {
    pub fn new() -> Lan {
        super::require_root();
        let switch = Arc::new(Namespace::new());
        switch.shell("ip link add name switch up type bridge").ok();
        Lan {
            clients: array::from_fn(|at| Host::plug_in(&switch, 101 + at)),
            servers: array::from_fn(|at| Host::plug_in(&switch, 1 + at)),
        }
    }
}

impl Host {
    fn plug_in(switch: &Arc<Namespace>, number: usize) -> Host {
        let (namespace, address, port) = (Namespace::new(), format!("10.0.0.{number}"), format!("port{number}"));
        let far_end = format!("peer name lan netns {}", namespace.path());
        let cable = format!("ip link add name {port} master switch up type veth {far_end}");
        switch.shell(&format!("{cable}; tc qdisc add dev {port} root {SHAPE}")).ok();
        let configure = format!("ip address add {address}/24 dev lan; ip link set dev lan up; ip link set dev lo up");
        namespace.shell(&format!("{configure}; tc qdisc add dev lan root {SHAPE}")).ok();
        Host { address, namespace, switch: switch.clone(), port }
    }

    /// A script that has this host's network and the test's files, and stops at its first failure.
    pub fn shell(&self, script: &str) -> Command {
        self.namespace.shell(script)
    }

    /// The switch drops all packets to and from this host. No link goes down and no connection is closed.
    pub fn cut_off(&self) {
        self.switch.shell(&format!("ip link set dev {} nomaster", self.port)).ok();
    }

    pub fn reconnect(&self) {
        self.switch.shell(&format!("ip link set dev {} master switch", self.port)).ok();
    }

    /// What its interface has received so far.
    pub fn received_bytes(&self) -> u64 {
        let links = self.shell("ip -json -statistics link show dev lan").ok().json();
        links[0]["stats64"]["rx"]["bytes"].as_u64().unwrap()
    }
}

/// A network namespace, which this descriptor keeps alive.
struct Namespace(File);

impl Namespace {
    fn new() -> Namespace {
        let unshare = || {
            // SAFETY: the table of descriptors stays shared, which is all that rustix asks.
            unsafe { unshare_unsafe(UnshareFlags::NEWNET) }.unwrap();
            File::open("/proc/thread-self/ns/net").unwrap()
        };
        Namespace(thread::spawn(unshare).join().unwrap())
    }

    fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    fn shell(&self, script: &str) -> Command {
        let mut shell = program("nsenter", [&format!("--net={}", self.path()), "bash", "-euc", script]);
        shell.env("PATH", PATH);
        shell
    }
}
