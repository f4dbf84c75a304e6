//! What the owner should know although the pool's state does not show it. Pure: it does no I/O.

use super::status::{DiskStatus, JobKind, PoolState, Smart, Space, Status, TOO_CLOSE, Topic, Warning};
use crate::size::format_size;
use crate::text::count;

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

/// `sharing` is the sentence of [`sharing`], if nothing else limits the drives that may fail.
pub fn list(status: &Status, sharing: Option<&str>) -> Vec<Warning> {
    let staying = status.disks.iter().filter(|disk| !disk.leaving);
    let of_disks = staying.flat_map(|disk| [errors(disk), smart(disk), slow(disk), outgrown(disk)]);
    // A layout that survives some drives is a choice, such as two disks in each of four servers.
    let message = sharing.filter(|_| status.can_lose_drives == Some(0));
    let domain = message.map(|message| Warning { topic: Topic::Domain, disk: None, message: message.into() });
    of_disks.chain([domain, space(status), held_rebuild(status)]).flatten().collect()
}

/// Says which disks fail together, if fewer drives may fail than disks. `at_best` drives may if all is spread well.
pub fn sharing(status: &Status, at_best: usize) -> Option<String> {
    let clause = Some(status.drives_clause()).filter(|clause| !clause.is_empty() && !status.is_on_one_filesystem())?;
    let is_avoidable = status.can_lose_drives < Some(at_best as i32);
    // If no drive may fail, it helps only to move disks off the drives that hold more than may.
    let is_overloaded = status.can_lose_drives == Some(0) && !is_avoidable;
    let overloaded = if is_overloaded { status.sharing_beyond(status.can_lose as usize) } else { Vec::new() };
    let mut sentences = if overloaded.is_empty() { status.sharing() } else { overloaded };
    sentences.first()?;
    sentences.extend(is_avoidable.then(|| TOO_CLOSE.to_owned()));
    Some(format!("{} may fail{clause}: {}", count(status.can_lose, "disk"), sentences.join("; ")))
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
    match disk.smart? {
        Smart::Failing => about(disk, Topic::Smart, "is about to fail, says SMART"),
        Smart::Hot => about(disk, Topic::Smart, "is outside its range of temperature, says SMART"),
        Smart::Passed | Smart::Unknown => None,
    }
}

fn slow(disk: &DiskStatus) -> Option<Warning> {
    about(disk, Topic::Slow, "is far slower than the others, so reads go round it").filter(|_| disk.slow)
}

fn outgrown(disk: &DiskStatus) -> Option<Warning> {
    let what = "has too little room for the metadata, so listings fall back to the other disks";
    about(disk, Topic::Metadata, what).filter(|_| disk.outgrown)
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
