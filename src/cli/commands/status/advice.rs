//! What the user should do next, most urgent first.

use crate::pool::status::{DiskState, DiskStatus, HOOK_DROPPED, Smart, Status, TOO_CLOSE, Topic, Warning, Work};
use crate::size::format_size;
use crate::text::quote;

/// A pool is nearly full when it holds this many times what it can still take.
const NEARLY_FULL_PARTS: u64 = 19;

/// `point` is the mount point as a shell word.
pub fn next_steps(status: &Status, point: &str) -> Vec<String> {
    if status.taken_over {
        return status.problems.clone();
    }
    let is_away = |disk: &&DiskStatus| {
        matches!(disk.state, DiskState::Missing | DiskState::Hung)
            && !disk.leaving
            && !disk.forgotten
            && (status.metadata_damaged || !disk.metadata_only)
    };
    let away: Vec<&str> = status.disks.iter().filter(is_away).map(|disk| &*disk.path).collect();
    let is_damaged = !status.damaged_files.is_empty();

    let mut steps = Vec::new();
    if (is_damaged || status.metadata_damaged) && !away.is_empty() {
        // Replacing a disk or deleting files now would give up data that may yet come back.
        steps.push(format!("bring back {}; the data returns with the disks", away.join(", ")));
        steps.push("if they are gone for good, `plyfs extract` saves every file that still decodes".into());
    } else {
        if status.metadata_damaged {
            steps.push("unmount the pool and save its files with `plyfs extract`".into());
        } else if is_damaged && status.failing_work.iter().all(|failure| failure.work != Work::Survey) {
            steps.push("restore the damaged files from a backup, or delete them".into());
            let folder = format!("/{}/", status.snapshots.folder.as_deref().unwrap_or(".snapshots"));
            if status.snapshots.count > 0 && status.damaged_files.iter().any(|path| path.starts_with(&folder)) {
                steps.push(format!("then delete the snapshots that have them: `plyfs snapshot delete {point} NAME`"));
            }
        }
        steps.extend(status.disks.iter().filter_map(|disk| for_disk(disk, point, status.writable)));
    }
    steps.extend(status.problems.iter().cloned());
    steps.extend(status.jobs.iter().filter_map(|job| job.blocked.clone()));
    steps.dedup();
    steps.extend(status.failing_work.iter().map(ToString::to_string));
    if status.spare.is_some_and(|spare| spare.left > 0 && spare.lacking_bytes > Some(0)) && status.jobs.is_empty() {
        steps.push(format!(
            "the pool is too full to heal a lost disk into spare room; delete files, or run `plyfs add {point} NEW_DIR`"
        ));
    }
    let (space, snapshots) = (status.space, &status.snapshots);
    if snapshots.count > 0 && space.available_bytes < space.used_bytes / NEARLY_FULL_PARTS {
        let list = format!("`plyfs snapshot list {point}`");
        let step = match snapshots.held_bytes {
            0 => format!("to free a file, also delete the snapshots that have it: {list}"),
            held => format!("they hold {} of deleted data, and {list} shows which to delete", format_size(held)),
        };
        steps.push(format!(
            "the pool is nearly full, and `rm` frees nothing that a snapshot has; {step}; or add a disk"
        ));
    }
    if status.paused {
        steps.push(format!("background work is paused; run `plyfs resume {point}`"));
    }
    if let Some(limit) = status.limit_bytes_per_second.filter(|_| !status.paused && !status.jobs.is_empty()) {
        steps.push(format!("a limit holds the work to {}/s; `plyfs limit {point} off` lifts it", format_size(limit)));
    }
    if status.scrub_paused {
        steps.push(format!("the scrub is paused; run `plyfs scrub {point}`"));
    }
    if steps.is_empty() && !status.jobs.is_empty() {
        steps.push("nothing; the work goes on by itself, and the pool can be used meanwhile".into());
    } else if steps.is_empty() && status.missing_shards > 0 {
        steps.push(match status.writable {
            true => format!("run `plyfs scrub {point} --wait` to restore what is missing"),
            false => "mount the pool for writing, so that it can restore what is missing".into(),
        });
    }
    steps
}

/// The next steps, and then the warnings.
pub fn all(status: &Status, point: &str) -> Vec<String> {
    let (mut steps, warnings) = (next_steps(status, point), for_warnings(status, point));
    steps.retain(|step| warnings.is_empty() || !step.starts_with("nothing;"));
    steps.extend(warnings);
    steps
}

/// Each warning with what to do about it.
fn for_warnings(status: &Status, point: &str) -> Vec<String> {
    let once = if status.writable { "" } else { " once the pool takes writes" };
    let step = |Warning { topic, disk, message }: &Warning| {
        let disk = status.disks.iter().find(|other| Some(other.id) == *disk);
        let is_hot = disk.is_some_and(|disk| disk.smart == Some(Smart::Hot));
        let step = match (topic, disk.map(|disk| quote(&disk.path))) {
            (Topic::Errors, Some(disk)) => {
                format!("replace it if they keep coming, or acknowledge them with `plyfs clear {point} {disk}`{once}")
            }
            (Topic::Smart, _) if is_hot => "check its cooling".into(),
            (Topic::Slow, Some(disk)) => {
                format!("check its cable and what else uses it, or run `plyfs replace {point} {disk} NEW_DIR`{once}")
            }
            (Topic::Metadata, Some(disk)) => format!(
                "free some space on it, or move to a larger one with `plyfs replace {point} {disk} NEW_DIR`{once}"
            ),
            (Topic::Domain, _) if message.ends_with(TOO_CLOSE) => {
                format!(
                    "that needs free space, so unless a rebalance runs, delete files or run `plyfs add {point} NEW_DIR`"
                )
            }
            (Topic::Domain, _) => {
                format!("move some of them to other drives or servers with `plyfs replace {point} DISK NEW_DIR`{once}")
            }
            (Topic::Version, _) => "unmount the pool and mount it again when that suits you".into(),
            (Topic::Hook, _) if message == HOOK_DROPPED => {
                format!("mount it with `-o on_change=COMMAND`, or go without by running `plyfs clear {point}`{once}")
            }
            (Topic::Smart, Some(disk)) => format!("run `plyfs replace {point} {disk} NEW_DIR`{once}"),
            // No file can be deleted then, and the restore has a step of its own.
            (Topic::Space, _) if status.snapshots.unfinished_restore.is_some() => return Some(message.clone()),
            (Topic::Space, _) => format!("delete files, or run `plyfs add {point} NEW_DIR`"),
            (Topic::Hook, _) => format!("mend the command, and try it with `plyfs alert {point} --test`"),
            // The pause or the limit has a step of its own.
            (Topic::Blocked, _) => return None,
            _ => return Some(message.clone()),
        };
        Some(format!("{message}; {step}"))
    };
    status.warnings.iter().filter_map(step).collect()
}

fn for_disk(disk: &DiskStatus, point: &str, writable: bool) -> Option<String> {
    let path = &disk.path;
    let once = if writable { "" } else { " once the pool takes writes" };
    let replace = format!("`plyfs replace {point} {} NEW_DIR`{once}", quote(path));
    match disk.state {
        _ if disk.offline => {
            Some(format!("{path} is offline; run `plyfs online {point} {}`, or {replace}", quote(path)))
        }
        // Its job goes on without it, or says why not.
        _ if disk.leaving => None,
        DiskState::Missing if disk.metadata_only => Some(format!(
            "{path} held only a copy of the metadata, and the pool is slower without it; reconnect it, run {replace}, \
             or go without it: `plyfs remove {point} {}`",
            quote(path)
        )),
        DiskState::Missing if disk.forgotten => Some(format!("{path} was given up; run {replace}")),
        DiskState::Missing => Some(format!("reconnect {path}, which rejoins by itself, or run {replace}")),
        DiskState::Hung => Some(format!("check the cable and power of {path}, or run {replace}")),
        DiskState::Failing => Some(format!("{path} refuses writes; see `dmesg`, then run {replace}")),
        DiskState::Full => Some(format!("free some space on {path}, or run `plyfs add {point} NEW_DIR`{once}")),
        DiskState::Online | DiskState::Rebuilding | DiskState::Draining => None,
    }
}
