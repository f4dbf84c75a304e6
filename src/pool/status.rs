//! What a pool reports about itself. The field names are the JSON that `status --json` prints.
//!
//! Paths are text here: bytes that are not printable UTF-8 appear as `\xNN` (see `text::escape`).

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use super::history::Entry as HistoryEntry;
use crate::code::Figures;
pub use crate::disk::Tally as ScrubTally;
pub use crate::disk::label::ErrorCounts;
pub use crate::disk::{Calls, Smart, Traffic};
use crate::fs::Schedule;
use crate::stripe::{DiskSpace, Filling, SpaceMap, Tiers};
pub use crate::upkeep::Work;

/// The message of the warning for a pool that has lost its `on_change`.
pub const HOOK_DROPPED: &str = "the pool had an on_change command but has none now, so nobody is told when a disk dies";
/// Ends a [`Topic::Domain`] warning if the disks would allow a better spread.
pub const TOO_CLOSE: &str = "some stripes have yet to be moved apart";

/// The pool at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub pool: String,
    pub state: PoolState,
    /// False when mounted read-only, or while too few disks answer.
    pub writable: bool,
    /// How many more disks may fail without loss, by the worst stripe, the metadata's copies and known bad blocks. Negative past the parity.
    pub can_lose: i32,
    /// The same for whole drives and servers, each of which may hold several disks. Older daemons do not give it.
    pub can_lose_drives: Option<i32>,
    /// What that counts in this pool: `drive`, `server`, or `drive or server`.
    #[serde(default)]
    pub drive_noun: String,
    /// The widest code that new data gets.
    pub code: Figures,
    /// That code, and the narrower ones for the room that only the larger disks have.
    #[serde(default)]
    pub tiers: Vec<Tier>,
    /// `None` without `--spare`.
    #[serde(default)]
    pub spare: Option<Spare>,
    pub disks: Vec<DiskStatus>,
    pub space: Space,
    #[serde(default)]
    pub snapshots: Snapshots,
    /// Shards known to be absent or out of reach.
    pub missing_shards: u64,
    /// Paths from the pool's root of files with bytes that do not decode.
    pub damaged_files: Vec<String>,
    /// The list above is cut short; `plyfs check` gives it whole.
    pub more_damaged_files: bool,
    /// Part of the metadata is unreadable on every copy.
    pub metadata_damaged: bool,
    /// Another machine has the pool now, so this mount is of no further use.
    #[serde(default)]
    pub taken_over: bool,
    /// What else needs the user: each a sentence with the cause and the next step.
    #[serde(default)]
    pub problems: Vec<String>,
    /// What the owner should know, though it does not change the state.
    #[serde(default)]
    pub warnings: Vec<Warning>,
    /// Background work that keeps failing.
    #[serde(default)]
    pub failing_work: Vec<Failure>,
    /// Work that is running or waiting. A job leaves the list once its result is durable.
    pub jobs: Vec<Job>,
    pub paused: bool,
    pub limit_bytes_per_second: Option<u64>,
    /// When the last full scrub ended, in seconds since 1970.
    pub last_scrub: Option<u64>,
    /// What that scrub found, over all disks.
    pub last_scrub_result: Option<ScrubTally>,
    /// The running scrub is paused on its own.
    #[serde(default)]
    pub scrub_paused: bool,
    /// To which scheduled scrubs are kept, as `22:00-06:00`.
    pub scrub_hours: Option<String>,
    /// The running scrub stands still until those hours.
    #[serde(default)]
    pub scrub_waits: bool,
    /// How often each kind of job was cancelled since the mount.
    #[serde(default)]
    pub cancelled: BTreeMap<JobKind, u64>,
}

/// The pool's health in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PoolState {
    /// Every disk is present and no redundancy is known to be missing.
    Healthy,
    /// A disk, a shard or a copy of the metadata is missing or bad, and nothing can be rebuilt now.
    Degraded,
    Rebuilding,
    /// Some bytes do not decode.
    Damaged,
}

/// One disk at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskStatus {
    pub id: u16,
    pub path: String,
    /// What is mounted there, such as `/dev/sdb1`.
    pub device: Option<String>,
    /// The drives or the server that it was last seen on since the mount.
    #[serde(default)]
    pub domains: Vec<String>,
    /// Of the drive that it was last seen on.
    pub model: Option<String>,
    pub serial: Option<String>,
    /// `None` unless `smartctl` has answered since the mount.
    pub smart: Option<Smart>,
    /// Why that answer is `unknown`.
    pub smart_detail: Option<String>,
    /// It reads far more slowly than the others, so its data is decoded from them.
    #[serde(default)]
    pub slow: bool,
    /// It is a metadata disk without room for the metadata to grow, or without room for a copy at all.
    #[serde(default)]
    pub outgrown: bool,
    pub state: DiskState,
    /// Why it is in that state, in words.
    pub detail: Option<String>,
    /// It is being replaced or removed.
    #[serde(default)]
    pub leaving: bool,
    /// It is absent, and was given up with `plyfs forget`.
    #[serde(default)]
    pub forgotten: bool,
    /// It was let go of with `plyfs offline`.
    #[serde(default)]
    pub offline: bool,
    pub group: u8,
    /// Whether it keeps a copy of the metadata.
    pub metadata: bool,
    /// It is a metadata disk, and holds no shards.
    #[serde(default)]
    pub metadata_only: bool,
    pub size_bytes: u64,
    pub free_bytes: u64,
    /// Bytes of the shards that belong on it.
    pub shard_bytes: u64,
    /// Error counts last for the life of the disk.
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    /// Those since the last `plyfs clear`.
    #[serde(default)]
    pub new_errors: ErrorCounts,
    /// Bytes since the mount that repairs and moves read from it, and wrote to it.
    pub repair_read_bytes: u64,
    pub repair_written_bytes: u64,
    /// The running scrub, or else the last one.
    pub scrub: ScrubTally,
}

impl DiskStatus {
    /// ` (MODEL, serial SERIAL)`, or as much of it as is known.
    pub fn sticker(&self) -> String {
        let names = [self.model.clone(), self.serial.as_ref().map(|serial| format!("serial {serial}"))];
        let names: Vec<_> = names.into_iter().flatten().collect();
        if names.is_empty() { String::new() } else { format!(" ({})", names.join(", ")) }
    }
}

/// What one disk has done since it was last found.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskTraffic {
    pub id: u16,
    pub path: String,
    /// The whole device, such as `/dev/sdb`.
    pub node: Option<String>,
    /// `None` while it is out.
    pub traffic: Option<Traffic>,
}

/// Something that the owner should know.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Warning {
    pub topic: Topic,
    /// The id of the disk that it is about.
    pub disk: Option<u16>,
    pub message: String,
}

/// What a [`Warning`] or an alert is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Topic {
    Errors,
    Smart,
    Space,
    Blocked,
    Hook,
    Domain,
    Slow,
    Metadata,
    Version,
    Problem,
    Scrub,
    Test,
}

/// A disk's health in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DiskState {
    Online,
    /// Present, and catching up on shards that it lacks.
    Rebuilding,
    /// Being emptied by `remove` or `replace`.
    Draining,
    /// Present, but without room for shards that belong on it.
    Full,
    /// Reads, but refuses writes.
    Failing,
    Hung,
    Missing,
}

impl DiskState {
    pub fn is_ill(self) -> bool {
        matches!(self, DiskState::Failing | DiskState::Hung | DiskState::Missing)
    }
}

/// In bytes of users' data.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Space {
    pub used_bytes: u64,
    /// What that would be without compression.
    #[serde(default)]
    pub uncompressed_bytes: u64,
    pub available_bytes: u64,
    /// Held back for metadata and the cleaner.
    pub reserve_bytes: u64,
    /// In bytes of the disks: room that no stripe can reach.
    #[serde(default)]
    pub unusable_bytes: u64,
    #[serde(default)]
    pub unusable_cause: UnusableCause,
}

/// The main reason why some of the disks' room is out of reach.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UnusableCause {
    /// Too few disks are as large as the largest.
    #[default]
    Sizes,
    /// The disks are alike, but other files take room on some.
    OtherFiles,
    /// It lies on a drive or a server that holds too many of the disks.
    SharedDrives,
}

impl Space {
    pub(super) fn new(space: crate::stripe::Space, map: &SpaceMap, tiers: &Tiers) -> Space {
        let mut apart = SpaceMap(map.0.clone());
        apart.0.iter_mut().enumerate().for_each(|(at, disk)| disk.cluster = at);
        // The metadata takes room only on some disks, and that makes none of the others larger.
        let unusable_bytes = map.fill(tiers, DiskSpace::steady_bytes).unusable_bytes;
        let is_most = |room: fn(&DiskSpace) -> u64| apart.fill(tiers, room).unusable_bytes >= unusable_bytes / 2;
        let unusable_cause = match () {
            () if is_most(|disk| disk.account.size_bytes) => UnusableCause::Sizes,
            () if is_most(DiskSpace::steady_bytes) => UnusableCause::OtherFiles,
            () => UnusableCause::SharedDrives,
        };
        Space {
            used_bytes: space.used,
            uncompressed_bytes: space.used.saturating_add(space.saved),
            available_bytes: space.available,
            reserve_bytes: space.reserve,
            unusable_bytes,
            unusable_cause,
        }
    }
}

/// All snapshots together.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Snapshots {
    pub count: u32,
    /// Of the used bytes, those that no live file has.
    pub held_bytes: u64,
    /// Deleted ones are still giving back their room.
    pub freeing: bool,
    /// The folder in the root that shows them. `None` before the first, or if real entries have all its names.
    pub folder: Option<String>,
    pub schedule: Schedule,
    pub unfinished_restore: Option<super::snapshots::UnfinishedRestore>,
}

/// One of the codes for new stripes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tier {
    pub code: Figures,
    /// What it holds of a pool that is filled from empty.
    pub usable_bytes: u64,
}

impl Tier {
    pub(super) fn list(tiers: &Tiers, when_empty: &Filling) -> Vec<Tier> {
        let pairs = tiers.codes.iter().zip(&when_empty.data_bytes);
        pairs.map(|(code, &usable_bytes)| Tier { code: code.figures(), usable_bytes }).collect()
    }
}

/// The room that is kept to heal into.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Spare {
    /// As asked for.
    pub disks: usize,
    /// Less the disks that are missing.
    pub left: usize,
    /// Data for which the room is not kept, since the pool is too full. `None` while it is counted.
    pub lacking_bytes: Option<u64>,
}

/// A kind of background work that keeps failing.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{work} keeps failing: {cause}")]
pub struct Failure {
    pub work: Work,
    /// With the next step.
    pub cause: String,
}

/// Long work, and how far it has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub kind: JobKind,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
    /// Why it cannot go on until the user acts, with the next step.
    pub blocked: Option<String>,
    /// Why it has stood still for a while, if it will go on by itself.
    #[serde(default)]
    pub waiting: Option<String>,
}

/// The kinds of long work that a user can follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobKind {
    Rebuild,
    Replace,
    Remove,
    Recode,
    /// Follows `add`.
    Rebalance,
    Scrub,
    Upgrade,
}

/// One change in health, reported once.
#[derive(Clone, Debug)]
pub struct Event {
    pub change: Change,
    /// A whole sentence that names the disk, if one is concerned.
    pub message: String,
}

/// What an [`Event`] is about.
#[derive(Clone, Debug)]
pub enum Change {
    Disk {
        path: String,
        from: DiskState,
        to: DiskState,
    },
    Pool {
        from: PoolState,
        to: PoolState,
    },
    /// News for the owner that is no change of state.
    Alert {
        topic: Topic,
        /// Of the disk that it is about.
        path: Option<String>,
        is_trouble: bool,
    },
    /// Worth only a log line, as a mended block is.
    Notice,
    /// Background work failed, or a call on a disk did.
    Failure,
}
