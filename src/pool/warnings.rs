//! What the owner should know although the pool's state does not show it. Pure: it does no I/O.

use super::status::{DiskStatus, JobKind, PoolState, Smart, Space, Status, Topic, Warning};
use crate::size::format_size;

const LOW_PERCENT: u64 = 5;
/// A limit is worth an alarm if a rebuild would take longer than this.
const LONGEST_REBUILD_SECONDS: u64 = 30 * 24 * 3600;

/// How near the pool is to being full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fill {
    #[default]
    Roomy,
    /// Not low, but too near to call a shortage over.
    Ample,
    Low,
    Full,
}

impl Fill {
    pub fn of(space: &Space) -> Fill {
        let (free, size) = (space.available_bytes, space.used_bytes.saturating_add(space.available_bytes));
        match () {
            () if free <= size / 200 => Fill::Full,
            () if free < size / 100 * LOW_PERCENT => Fill::Low,
            () if free < size / 100 * 2 * LOW_PERCENT => Fill::Ample,
            () => Fill::Roomy,
        }
    }
}

pub fn list(status: &Status) -> Vec<Warning> {
    let of_disks = status.disks.iter().filter(|disk| !disk.leaving).flat_map(|disk| [errors(disk), smart(disk)]);
    of_disks.chain([space(status), held_rebuild(status)]).flatten().collect()
}

fn about(disk: &DiskStatus, topic: Topic, what: &str) -> Option<Warning> {
    Some(Warning { topic, disk: Some(disk.id), message: format!("disk {}{} {what}", disk.path, disk.sticker()) })
}

fn errors(disk: &DiskStatus) -> Option<Warning> {
    let errors = disk.new_errors;
    let counts = [(errors.read, "read"), (errors.write, "write"), (errors.checksum, "checksum")];
    let counts: Vec<_> = counts.iter().filter(|(count, _)| *count > 0).map(|(n, kind)| format!("{n} {kind}")).collect();
    counts.first().and_then(|_| about(disk, Topic::Errors, &format!("has new errors: {}", counts.join(", "))))
}

fn smart(disk: &DiskStatus) -> Option<Warning> {
    about(disk, Topic::Smart, "is about to fail, says SMART").filter(|_| disk.smart == Some(Smart::Failing))
}

fn space(status: &Status) -> Option<Warning> {
    let how = match Fill::of(&status.space) {
        // No room shows while the disks are away, whatever they hold.
        _ if !status.writable || status.state == PoolState::Damaged => return None,
        Fill::Roomy | Fill::Ample => return None,
        Fill::Low => "nearly full",
        Fill::Full => "full",
    };
    let message = format!("the pool is {how}: {} is available", format_size(status.space.available_bytes));
    Some(Warning { topic: Topic::Space, disk: None, message })
}

fn held_rebuild(status: &Status) -> Option<Warning> {
    let restores = |kind| matches!(kind, JobKind::Rebuild | JobKind::Replace | JobKind::Remove);
    let job = status.jobs.iter().find(|job| restores(job.kind) && status.missing_shards > 0)?;
    let left_bytes = job.total_bytes.saturating_sub(job.done_bytes);
    let message = match status.limit_bytes_per_second {
        _ if status.paused => "the pool lacks redundancy, and its rebuild is paused".to_owned(),
        Some(limit) if left_bytes / limit.max(1) > LONGEST_REBUILD_SECONDS || limit < 1000 => {
            format!("the pool lacks redundancy, and a limit holds its rebuild to {}/s", format_size(limit))
        }
        _ => return None,
    };
    Some(Warning { topic: Topic::Blocked, disk: None, message })
}
