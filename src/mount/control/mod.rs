//! The channel between commands and the daemon: lines of JSON over an abstract Unix socket.
//!
//! It never goes through the mount, so it works while that is stuck. An abstract socket vanishes
//! with its process but has no permissions, so each end checks who the other is. The daemon speaks
//! first, with its [`Phase`] or a refusal; after that each request gets one reply.
//!
//! Anyone can fill the queue of an abstract socket, so root's daemon has a second, private one.

mod address;
mod client;
mod server;
mod snapshot;
#[cfg(test)]
mod tests;
mod wire;
mod words;

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

pub use client::{Client, ControlError};
pub use server::Server;
pub use snapshot::{ScheduleEdit, SnapshotReply, SnapshotRequest};

use crate::code::{CodeRequest, Figures};
use crate::mount::settings::FixedOptions;
use crate::pool::status::{DiskTraffic, HistoryEntry, JobKind, Status};
use crate::stripe::Level;

/// What a command asks. Paths are absolute, and `OsString`s since serde refuses a `PathBuf` that is not UTF-8.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Phase,
    Status,
    Sync,
    /// Stops the daemon. The reply comes once the pool is closed.
    Close,
    FixedOptions,
    /// The pool's half of a remount.
    ReadOnly(bool),
    Scrub,
    Upgrade,
    Replace {
        old: OsString,
        new: OsString,
    },
    Add {
        disk: OsString,
    },
    AddForMetadata {
        disk: OsString,
    },
    Remove {
        disk: OsString,
    },
    Recode(CodeRequest),
    /// What is stored.
    Compress(Level),
    /// What is written from now on: the pool's half of a remount.
    SetCompression(Option<Level>),
    Snapshot(SnapshotRequest),
    /// Only checks a change of disks or code, or a `Compress`.
    DryRun(Box<Request>),
    Cancel(JobKind),
    Clear {
        disk: Option<OsString>,
    },
    Offline {
        disk: OsString,
    },
    Online {
        disk: OsString,
    },
    History,
    Traffic,
    TestAlert,
    PauseScrub,
    Pause(bool),
    Limit {
        bytes_per_second: Option<u64>,
    },
}

/// What the daemon answers.
#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Phase(Phase),
    Status(Box<Status>),
    /// An older daemon's answer to a recode.
    Code(Figures),
    Recoded {
        code: Figures,
        warnings: Vec<String>,
    },
    FixedOptions(FixedOptions),
    History(Vec<HistoryEntry>),
    Traffic(Vec<DiskTraffic>),
    Snapshot(SnapshotReply),
    Done {
        warnings: Vec<String>,
    },
    Failed(String),
}

impl Reply {
    pub fn done() -> Reply {
        Reply::Done { warnings: Vec::new() }
    }
}

/// How near a daemon is to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    Serving,
    /// Told to stop, while the kernel still has the mount.
    Stopping,
    /// The kernel has let go, and may have given the device number to another mount.
    Detached,
}
