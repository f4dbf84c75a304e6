//! The file in which a writer says that it has a disk, for the machines that its lock does not reach.

use std::sync::LazyLock;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::domain::is_network_filesystem;
use super::{SECTOR_BYTES, checksum, encode, u64_at};
use crate::mount_table::MountEntry;
use crate::text::escape;

/// A claim counts as abandoned when its holder has not answered for this long. By then sshfs, which keeps attributes and
/// listings for 20 seconds, has also forgotten what it saw while the holder was alive.
pub const SILENCE: Duration = Duration::from_secs(22);

const MAGIC: &[u8; 8] = b"plyfs\0CL";
/// The magic and the checksum.
const HEADER_BYTES: usize = 16;
const MAX_HOST_NAME_BYTES: usize = 64;

/// Tells this process from every other, on any machine.
static TOKEN: LazyLock<u64> = LazyLock::new(|| fastrand::u64(..));

/// Who meets a lock that is taken through some mount. Two processes exclude each other only if this is the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockReach {
    /// The machine to which the drive is attached.
    Local,
    NfsClients,
    SmbClients,
    /// Those who go through this very mount, which is known by the boot and its device number.
    Mount(u64),
    /// The filesystem refuses locks.
    Nobody,
}

/// Who has a disk, or asks for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    token: u64,
    #[serde(with = "serde_bytes")]
    host_name: Vec<u8>,
    process: u32,
    reach: LockReach,
    /// False while the process only asks whether the last holder is alive.
    pub is_holding: bool,
    /// Counts the renewals of a holder that renews its claim unasked.
    pub heartbeat: Option<u64>,
}

impl LockReach {
    pub fn of(mount: &MountEntry) -> LockReach {
        let has = |names: &[&str]| mount.options.split(',').any(|option| names.contains(&option));
        let may_be_shared = |kind: &str| {
            is_network_filesystem(kind)
                || kind.starts_with("fuse.")
                || ["fuse", "9p", "virtiofs", "vboxsf", "gfs2", "ocfs2", "lustre"].contains(&kind)
        };
        match &*mount.fs_type {
            "nfs" | "nfs4" if !has(&["nolock", "local_lock=all", "local_lock=flock"]) => LockReach::NfsClients,
            "cifs" | "smb3" if !has(&["nobrl"]) => LockReach::SmbClients,
            kind if may_be_shared(kind) => match std::fs::read("/proc/sys/kernel/random/boot_id") {
                Ok(boot) => LockReach::Mount(checksum(rustix::fs::makedev(mount.device.0, mount.device.1), &boot)),
                Err(_) => LockReach::Nobody,
            },
            _ => LockReach::Local,
        }
    }
}

impl Claim {
    /// A claim of this process.
    pub(super) fn new(reach: LockReach, is_holding: bool, heartbeat: Option<u64>) -> Claim {
        let host_name = rustix::system::uname().nodename().to_bytes().to_vec();
        Claim { token: *TOKEN, host_name, process: std::process::id(), reach, is_holding, heartbeat }
    }

    /// Stands for a file that holds no claim, as when another machine has made it and is about to write it.
    fn unreadable() -> Claim {
        let reach = LockReach::Local;
        Claim { token: 0, host_name: Vec::new(), process: 0, reach, is_holding: true, heartbeat: None }
    }

    pub fn is_own(&self) -> bool {
        self.token == *TOKEN
    }

    pub fn has_name(&self) -> bool {
        !self.host_name.is_empty()
    }

    /// Whether its process may be alive, although this process has the disk's lock with the given reach.
    pub(super) fn is_rival(&self, reach: LockReach) -> bool {
        // A process that died while it asked may have written over the claim of a live holder.
        !self.is_own() && (self.reach != reach || reach == LockReach::Nobody || !self.is_holding)
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut body = encode(self);
        body.resize(SECTOR_BYTES - HEADER_BYTES, 0);
        [MAGIC, &checksum(0, &body).to_le_bytes()[..], &body].concat()
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Claim {
        let is_sound = |body: &&[u8]| bytes.starts_with(MAGIC) && u64_at(bytes, MAGIC.len()) == checksum(0, body);
        let claim = bytes.get(HEADER_BYTES..).filter(is_sound).and_then(|body| postcard::from_bytes(body).ok());
        claim.filter(|claim: &Claim| claim.host_name.len() <= MAX_HOST_NAME_BYTES).unwrap_or_else(Claim::unreadable)
    }
}

impl std::fmt::Display for Claim {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.has_name() {
            true => write!(f, "the machine {} (process {})", escape(&self.host_name), self.process),
            false => f.write_str("another machine"),
        }
    }
}

#[cfg(test)]
impl Claim {
    pub(super) fn of_stranger(reach: LockReach, is_holding: bool) -> Claim {
        Claim { token: !*TOKEN, host_name: b"other\n".to_vec(), process: 7, reach, is_holding, heartbeat: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_reads_back_and_a_damaged_one_names_nobody() {
        let claim = Claim::of_stranger(LockReach::Mount(5), true);
        let mut bytes = claim.to_bytes();
        assert_eq!(Claim::from_bytes(&bytes).to_string(), r"the machine other\x0a (process 7)");
        bytes[20] ^= 1;
        assert_eq!([&bytes[..], &bytes[..9], &[]].map(Claim::from_bytes), [(); 3].map(|()| Claim::unreadable()));
    }

    #[test]
    fn only_a_lock_of_the_same_reach_proves_a_holder_dead() {
        use LockReach::*;
        let is_rival = |(theirs, ours)| Claim::of_stranger(theirs, true).is_rival(ours);
        assert_eq!([(Local, Local), (NfsClients, NfsClients), (Mount(1), Mount(1))].map(is_rival), [false; 3]);
        let apart = [(Local, NfsClients), (Mount(1), Local), (Mount(1), Mount(2)), (Nobody, Nobody)];
        assert_eq!(apart.map(is_rival), [true; 4]);
    }
}
