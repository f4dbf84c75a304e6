//! The status for people: the answer first, then the details, then the next step.

use std::time::{SystemTime, UNIX_EPOCH};

use super::{Verdict, advice};
use crate::cli::access::job;
use crate::cli::commands::create::{code_name, narrower_widths, unusable};
use crate::cli::commands::snapshot;
use crate::cli::output::{self, BAD, GOOD, WORRYING, count, format_size, format_time, say};
use crate::pool::snapshots::UnfinishedRestore;
use crate::pool::status::{DiskState, DiskStatus, JobKind, ScrubTally, Smart, Snapshots, Spare, Status};
use crate::text::{json_word, quote};

const MAX_LISTED_FILES: usize = 100;

pub fn print(status: &Status, point: &str) {
    print_headline("", point, status);
    say!();
    output::table(&summary(status));
    say!();
    print_disks(&status.disks);
    if !status.damaged_files.is_empty() {
        say!("\nFiles with parts that cannot be read:");
        for path in status.damaged_files.iter().take(MAX_LISTED_FILES) {
            say!("  {path}");
        }
        if status.more_damaged_files || status.damaged_files.len() > MAX_LISTED_FILES {
            say!("  and more; `plyfs check` lists them all once the pool is unmounted");
        }
    }
    say!();
    let steps = advice::all(status, &quote(point));
    if steps.is_empty() {
        say!("Nothing needs doing.");
    }
    for step in steps {
        say!("Next: {step}");
    }
}

pub fn print_headline(indent: &str, subject: &str, status: &Status) {
    format!("{subject} is {}", headline(status)).lines().for_each(|line| say!("{indent}{line}"));
}

/// `healthy: all data is safe, and any 2 disks may fail.`
pub fn headline(status: &Status) -> String {
    let verdict = Verdict::of(status);
    let (drives, is_trial) = (status.drives_clause(), status.is_on_one_filesystem());
    let clause = if is_trial { "" } else { &drives };
    let (style, safety) = match (verdict, status.can_lose) {
        _ if status.taken_over => (BAD, "this mount has lost the pool to another machine".into()),
        (Verdict::Critical, _) => (BAD, "some data cannot be read".into()),
        (_, 0) => (BAD, "all data is readable, but one more failed disk would lose some".into()),
        (Verdict::Ok, disks) if status.can_lose_drives == Some(0) && !is_trial => {
            (WORRYING, format!("all data is readable, and any {} may fail{clause}", count(disks, "disk")))
        }
        (Verdict::Ok, disks) => (GOOD, format!("all data is safe, and any {} may fail{clause}", count(disks, "disk"))),
        (_, disks) => (WORRYING, format!("all data is readable, and {} may fail{clause}", count(disks, "more disk"))),
    };
    let mut headline = format!("{style}{}{style:#}: {safety}.", json_word(status.state));
    if is_trial && !drives.is_empty() {
        headline += &format!("\nAll its disks lie on one filesystem, so no whole {} may fail.", status.drive_noun);
    }
    headline
}

fn summary(status: &Status) -> Vec<Vec<String>> {
    let (space, code) = (status.space, &status.code);
    let (used, available) = (format_size(space.used_bytes), format_size(space.available_bytes));
    let read_only = if status.writable { "" } else { "; takes no writes" };
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    let last_scrub = status.last_scrub.map_or("none has finished yet".into(), |then| {
        let result = status.last_scrub_result.map(describe_scrub).unwrap_or_default();
        format!("last finished {} ago{result}", format_time(now.saturating_sub(then)))
    });

    let mut rows = Vec::new();
    let mut row = |label: &str, text: String| rows.push(vec![label.to_owned(), text]);
    row("Space:", format!("{used} used, {available} available{read_only}"));
    if space.uncompressed_bytes > space.used_bytes {
        row("", format!("{} before compression, {used} after", format_size(space.uncompressed_bytes)));
    }
    unusable(&space).into_iter().for_each(|text| row("", text));
    let narrower = narrower_widths(&status.tiers).map(|widths| format!(", narrowing to {widths}"));
    row("Code:", code_name(code) + &narrower.unwrap_or_default());
    let (parity, usable) = (count(code.parity(), "disk"), 100.0 * code.usable);
    row("", format!("each stripe is on {} disks, survives losing {parity}, and is {usable:.0} % data", code.n));
    for (at, sentence) in status.sharing().into_iter().filter(|_| !status.is_on_one_filesystem()).enumerate() {
        row(if at == 0 { "Shared:" } else { "" }, sentence);
    }
    row("Spare:", status.spare.map_or("none, so a lost disk waits for a new one".into(), describe_spare));
    describe_snapshots(&status.snapshots).into_iter().for_each(|text| row("Snapshots:", text));
    if let Some(kept) = snapshot::describe(status.snapshots.schedule) {
        row("Schedule:", if status.snapshots.schedule.off { "off".into() } else { format!("keeps {kept}") });
    }
    if let Some(UnfinishedRestore { snapshot, path, blocked }) = &status.snapshots.unfinished_restore {
        let label = if blocked.is_some() { "Blocked:" } else { "Running:" };
        row(label, format!("restore of {path} from the snapshot {snapshot}, unfinished"));
    }
    row("Scrub:", last_scrub);
    status.scrub_hours.iter().for_each(|hours| row("", format!("scheduled ones run only {hours}")));
    if let Some(limit) = status.limit_bytes_per_second {
        row("Limit:", format!("{}/s for background work", format_size(limit)));
    }
    for job in &status.jobs {
        let is_scrub = job.kind == JobKind::Scrub;
        let label = match (&job.blocked, status.paused || is_scrub && status.scrub_paused) {
            (Some(_), _) => "Blocked:",
            (None, true) => "Paused:",
            (None, false) if is_scrub && status.scrub_waits || job.waiting.is_some() => "Waiting:",
            (None, false) => "Running:",
        };
        row(label, format!("{}, {}", json_word(job.kind), job::amount(job).describe()));
        job.waiting.iter().filter(|_| job.blocked.is_none()).for_each(|reason| row("", reason.clone()));
    }
    rows
}

fn describe_snapshots(&Snapshots { count, held_bytes, freeing, ref folder, .. }: &Snapshots) -> Option<String> {
    let place = folder.as_ref().filter(|_| count > 0).map(|folder| format!(" in {folder}")).unwrap_or_default();
    let freeing_some = if freeing { ", some being freed" } else { " that `rm` did not free" };
    let held =
        if held_bytes > 0 { format!(", holding {}{freeing_some}", format_size(held_bytes)) } else { String::new() };
    (count > 0 || freeing).then(|| format!("{count}{place}{held}"))
}

fn describe_scrub(ScrubTally { checked_bytes, mended_bytes, lost_bytes }: ScrubTally) -> String {
    let [checked, mended, lost] = [checked_bytes, mended_bytes, lost_bytes].map(format_size);
    match (mended_bytes, lost_bytes) {
        (0, 0) => format!("; all {checked} was sound"),
        _ => format!("; of {checked}, {mended} mended and {lost} lost"),
    }
}

fn describe_spare(Spare { disks, left, lacking_bytes }: Spare) -> String {
    let room = format!("room to heal {}", count(left, "disk"));
    match lacking_bytes {
        _ if left == 0 => format!("in use, all {}", count(disks, "disk")),
        None => format!("{room} is being checked"),
        Some(0) => format!("{room} is kept"),
        Some(bytes) => format!("{room} is not kept for {} of the data", format_size(bytes)),
    }
}

fn print_disks(disks: &[DiskStatus]) {
    output::table_under(&["ID", "DISK", "STATE", "DEVICE", "SIZE", "FREE", "ERRORS"], disks.iter().map(disk_row));
    print_drives(disks);
    for disk in disks {
        let (read, write, checksum) = (disk.read_errors, disk.write_errors, disk.checksum_errors);
        if (read, write, checksum) != (0, 0, 0) {
            say!("Disk {}: errors in its life: {read} read, {write} write, {checksum} checksum", disk.id);
        }
        if let Some(detail) = &disk.detail {
            say!("Disk {}: {detail}", disk.id);
        }
        if let Some(detail) = &disk.smart_detail {
            say!("Disk {}: SMART cannot be read: {detail}", disk.id);
        }
    }
}

/// What is on each drive's sticker, to find it by.
fn print_drives(disks: &[DiskStatus]) {
    let row = |disk: &DiskStatus| {
        let style = match disk.smart {
            Some(Smart::Failing) => BAD,
            Some(Smart::Hot | Smart::Unknown) => WORRYING,
            Some(Smart::Passed) | None => GOOD,
        };
        let smart = disk.smart.map(|verdict| format!("{style}{}{style:#}", json_word(verdict)));
        let cells = [Some(disk.id.to_string()), disk.model.clone(), disk.serial.clone(), smart];
        cells[1..].iter().any(Option::is_some).then(|| cells.map(|cell| cell.unwrap_or("-".into())).to_vec())
    };
    let rows: Vec<_> = disks.iter().filter_map(row).collect();
    if !rows.is_empty() {
        say!();
        output::table_under(&["ID", "MODEL", "SERIAL", "SMART"], rows);
    }
}

fn disk_row(disk: &DiskStatus) -> Vec<String> {
    let style = match disk.state {
        DiskState::Online => GOOD,
        DiskState::Rebuilding | DiskState::Draining | DiskState::Full => WORRYING,
        DiskState::Failing | DiskState::Hung | DiskState::Missing => BAD,
    };
    let size = |bytes| {
        if disk.state == DiskState::Missing { "-".into() } else { format_size(bytes) }
    };
    let errors = match disk.new_errors.total() {
        0 => "0".into(),
        new => format!("{WORRYING}{new} new{WORRYING:#}"),
    };
    vec![
        disk.id.to_string(),
        if disk.metadata_only { format!("{} (metadata)", disk.path) } else { disk.path.clone() },
        format!("{style}{}{style:#}", json_word(disk.state)),
        disk.device.clone().unwrap_or("-".into()),
        size(disk.size_bytes),
        size(disk.free_bytes),
        errors,
    ]
}
