//! The names of control sockets: `plyfs/POOL/MAJOR:MINOR/NONCE`.

use std::collections::BTreeSet;
use std::fmt;
use std::io;
use std::path::PathBuf;

use rustix::rand::{GetRandomFlags, getrandom};

use crate::mount::socket::DaemonSocket;

/// Only root may enter it.
pub const PRIVATE_DIRECTORY: &str = "/run/plyfs";

/// Where root's daemon of a mount listens too. The file outlives the daemon, until the next one
/// with that device number replaces it.
pub fn private_path((major, minor): (u32, u32)) -> PathBuf {
    format!("{PRIVATE_DIRECTORY}/{major}:{minor}").into()
}

/// The name of one daemon's abstract socket.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub pool: String,
    /// The mount's device number, by which a command finds the daemon of a path. A daemon
    /// keeps its name after an unmount, when the number may belong to another mount.
    pub device: (u32, u32),
    /// Unguessable, so that no other user can take the name first.
    nonce: u64,
}

impl Address {
    pub fn new(pool: &str, device: (u32, u32)) -> io::Result<Address> {
        let mut nonce = [0; 8];
        getrandom(&mut nonce, GetRandomFlags::empty())?;
        Ok(Address { pool: pool.into(), device, nonce: u64::from_ne_bytes(nonce) })
    }

    /// Every such name in this network namespace. Anyone may have made one up.
    pub fn all() -> io::Result<BTreeSet<Address>> {
        let table = std::fs::read("/proc/net/unix")?;
        let table = String::from_utf8_lossy(&table);
        Ok(table.lines().filter_map(|line| Address::parse(line.split_once(" @")?.1)).collect())
    }

    pub fn socket(&self) -> DaemonSocket {
        DaemonSocket::Abstract(self.to_string())
    }

    fn parse(name: &str) -> Option<Address> {
        let (pool, rest) = name.strip_prefix("plyfs/")?.split_once('/')?;
        let (major, rest) = rest.split_once(':')?;
        let (minor, nonce) = rest.split_once('/')?;
        Some(Address {
            pool: pool.into(),
            device: (major.parse().ok()?, minor.parse().ok()?),
            nonce: u64::from_str_radix(nonce, 16).ok()?,
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Address { pool, device: (major, minor), nonce } = self;
        write!(formatter, "plyfs/{pool}/{major}:{minor}/{nonce:x}")
    }
}
