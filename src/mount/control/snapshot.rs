//! The requests of `plyfs snapshot`, and their replies.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use crate::fs::{DiffPlace, Period};
use crate::mount::snapshots::Namespace;
use crate::pool::snapshots::{DifferenceStatus, RestoreStatus, ScheduleStatus, SnapshotStatus, VersionStatus};
use crate::text::{json_word, quote, show};

/// What `plyfs snapshot` asks.
#[derive(Debug, Serialize, Deserialize)]
pub enum SnapshotRequest {
    Create(Option<OsString>),
    List,
    Delete {
        names: Vec<OsString>,
        dry_run: bool,
    },
    Hold(Vec<OsString>),
    Release(Vec<OsString>),
    Diff {
        from: OsString,
        to: Option<OsString>,
        place: Option<DiffPlace>,
    },
    Restore {
        name: OsString,
        /// The paths from the pool's root that PATH may stand for. The history shows the first.
        readings: Vec<OsString>,
        dry_run: bool,
    },
    Abandon,
    ShowSchedule,
    Schedule {
        edit: ScheduleEdit,
        dry_run: bool,
    },
    /// Of a path from the pool's root.
    Versions(OsString),
    Mount {
        name: OsString,
        point: OsString,
        namespace: Namespace,
    },
    MountPoints,
}

/// A change of the schedule.
#[derive(Debug, Serialize, Deserialize)]
pub struct ScheduleEdit {
    /// The counts that are left out stay as they are.
    pub counts: Vec<(Period, u32)>,
    pub off: bool,
}

/// What the daemon answers. `folder` is the one that shows the snapshots.
#[derive(Debug, Serialize, Deserialize)]
pub enum SnapshotReply {
    Done,
    Taken {
        name: String,
        folder: Option<String>,
    },
    List(Vec<SnapshotStatus>),
    /// In bytes.
    WouldFree(u64),
    Differences {
        found: Vec<DifferenceStatus>,
        next: Option<DiffPlace>,
    },
    Restored(RestoreStatus),
    /// The snapshot from before the restore, and its path, if one was unfinished.
    Abandoned(Option<[String; 2]>),
    Schedule(ScheduleStatus),
    Versions {
        found: Vec<VersionStatus>,
        folder: Option<String>,
    },
    MountPoints(Vec<String>),
}

impl SnapshotRequest {
    /// The verb of its command, and the shell words that follow MNT, each after a space. `None` for a mere question.
    pub fn command(&self) -> Option<(&'static str, String)> {
        fn words<'a>(all: impl IntoIterator<Item = &'a OsString>) -> String {
            let words: String = all.into_iter().map(|word| format!(" {}", quote(&show(word.as_ref())))).collect();
            if words.contains(" -") || words.contains(" '-") { format!(" --{words}") } else { words }
        }
        let (verb, arguments) = match self {
            SnapshotRequest::Create(name) => ("create", words(name)),
            SnapshotRequest::Delete { names, .. } => ("delete", words(names)),
            SnapshotRequest::Hold(names) => ("hold", words(names)),
            SnapshotRequest::Release(names) => ("release", words(names)),
            SnapshotRequest::Restore { name, readings, .. } => {
                ("restore", words([name].into_iter().chain(readings.first())))
            }
            SnapshotRequest::Abandon => ("abandon", String::new()),
            SnapshotRequest::Mount { name, point, .. } => ("mount", words([name, point])),
            SnapshotRequest::Schedule { edit: ScheduleEdit { counts, off }, .. } => {
                let flags = counts.iter().map(|(period, count)| format!(" --{} {count}", json_word(period)));
                (
                    "schedule",
                    flags.reduce(|all, flag| all + &flag).unwrap_or(if *off { " --off" } else { " --on" }.into()),
                )
            }
            _ => return None,
        };
        Some((verb, if self.is_dry_run() { format!(" --dry-run{arguments}") } else { arguments }))
    }

    pub fn is_dry_run(&self) -> bool {
        use SnapshotRequest::{Delete, Restore, Schedule};
        matches!(self, Delete { dry_run: true, .. } | Restore { dry_run: true, .. } | Schedule { dry_run: true, .. })
    }
}
