//! What a pool reports about its snapshots. The field names are the JSON that `plyfs snapshot` and `status` print.

use serde::{Deserialize, Serialize};

use super::{Pool, PoolError};
use crate::disk::Access;
use crate::fs::{
    Difference, Fate, FileCounts, FileVersion, Origin, Period, PoolPath, Rescheduled, Schedule, Snapshot,
    SnapshotError, Snapshots, Standing, Tally,
};
use crate::text::{escape, show};

/// One snapshot. Times are in seconds since 1970.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotStatus {
    pub name: String,
    pub created: u64,
    /// The data that deleting it, and no other, would free.
    pub unique_bytes: u64,
    /// The schedule took it, and will delete it.
    pub scheduled: bool,
    pub origin: Origin,
    /// The kinds of period for which the schedule keeps it.
    pub kept_for: Vec<Period>,
    /// When it is deleted unless it is in use then, if that is settled.
    pub expires: Option<u64>,
    pub held: bool,
    pub mounted_at: Vec<String>,
}

/// One path that differs between two times.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DifferenceStatus {
    pub path: String,
    pub change: Fate,
    /// The path before a rename.
    pub from: Option<String>,
    pub directory: bool,
}

/// What a restore has changed, or would change.
#[derive(Debug, Serialize, Deserialize)]
pub struct RestoreStatus {
    /// From the pool's root.
    pub path: String,
    pub changed: FileCounts,
    pub removed: FileCounts,
    /// The first of those.
    pub examples: Vec<DifferenceStatus>,
    /// The snapshot of what was there before. A dry run takes none.
    pub before: Option<String>,
}

/// A restore that has begun and not finished.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UnfinishedRestore {
    pub snapshot: String,
    pub path: String,
    /// Why it stands still, and the next step. `None` while it runs.
    pub blocked: Option<String>,
}

/// The schedule, and what its latest change expires.
#[derive(Debug, Serialize, Deserialize)]
pub struct ScheduleStatus {
    pub schedule: Schedule,
    pub expiring: Vec<String>,
    pub expiring_at: u64,
}

/// One version of a file.
#[derive(Debug, Serialize, Deserialize)]
pub struct VersionStatus {
    /// The snapshots that have it, oldest first.
    pub snapshots: Vec<String>,
    /// The live file is this version.
    pub current: bool,
    pub directory: bool,
    pub size_bytes: u64,
    /// In seconds since 1970.
    pub modified: i64,
}

fn names(snapshots: &[Snapshot]) -> Vec<String> {
    snapshots.iter().map(|snapshot| escape(&snapshot.name)).collect()
}

impl From<Difference> for DifferenceStatus {
    fn from(Difference { path, fate, from, is_directory }: Difference) -> DifferenceStatus {
        DifferenceStatus {
            path: escape(&path),
            change: fate,
            from: from.as_deref().map(escape),
            directory: is_directory,
        }
    }
}

impl RestoreStatus {
    pub fn new(path: &PoolPath, tally: Tally, before: Option<Snapshot>) -> RestoreStatus {
        RestoreStatus {
            path: escape(&path.to_bytes()),
            changed: tally.changed,
            removed: tally.removed,
            examples: tally.examples.into_iter().map(Into::into).collect(),
            before: before.map(|before| escape(&before.name)),
        }
    }
}

impl UnfinishedRestore {
    pub(super) fn of(snapshots: &Snapshots) -> Option<UnfinishedRestore> {
        let restore = snapshots.unfinished_restore()?;
        let blocked = snapshots.restore_obstacle().map(|cause| SnapshotError::unfinished(&restore, cause).to_string());
        Some(UnfinishedRestore {
            snapshot: escape(&restore.snapshot.name),
            path: escape(&restore.path.to_bytes()),
            blocked,
        })
    }
}

impl From<Rescheduled> for ScheduleStatus {
    fn from(Rescheduled { schedule, expiring, expiring_at }: Rescheduled) -> ScheduleStatus {
        ScheduleStatus { schedule, expiring: names(&expiring), expiring_at }
    }
}

impl From<FileVersion> for VersionStatus {
    fn from(FileVersion { inode, snapshots, is_current, .. }: FileVersion) -> VersionStatus {
        VersionStatus {
            snapshots: names(&snapshots),
            current: is_current,
            directory: inode.is_directory(),
            size_bytes: if inode.is_directory() { 0 } else { inode.size },
            modified: inode.modified.seconds,
        }
    }
}

impl Pool {
    /// Oldest first.
    pub fn list_snapshots(&self) -> Result<Vec<SnapshotStatus>, PoolError> {
        self.snapshots.settle_deletions();
        let mounts = self.snapshots.mounts();
        let status = |Standing { snapshot, is_held, kept_for, expires }| {
            Ok(SnapshotStatus {
                name: escape(&snapshot.name),
                created: snapshot.created,
                unique_bytes: self.snapshots.unique_bytes(&snapshot)?,
                scheduled: snapshot.is_scheduled,
                origin: snapshot.origin(),
                kept_for,
                expires,
                held: is_held,
                mounted_at: mounts.iter().filter(|mount| mount.0 == snapshot.id).map(|mount| show(&mount.1)).collect(),
            })
        };
        self.snapshots.standings()?.into_iter().map(status).collect()
    }

    /// Finishes a restore that a crash cut short, or else hides it. Returns a warning if there was one.
    pub(super) fn finish_restore(&self, access: Access) -> Option<String> {
        let restore = match self.snapshots.load_unfinished_restore() {
            Ok(found) => found?,
            Err(error) => return Some(format!("cannot tell whether a restore was cut short: {error}")),
        };
        Some(match (access == Access::ReadWrite).then(|| self.snapshots.finish_restore()) {
            None => format!("{restore} was cut short; all files read as before it, until a writable mount finishes it"),
            Some(Ok(())) => format!("{restore} was cut short, and is now finished"),
            Some(Err(error)) => error.to_string(),
        })
    }
}
