//! `plyfs snapshot schedule`

use super::{ask, change, garbled};
use crate::cli::Failure;
use crate::cli::access::{Mounted, PoolArg};
use crate::cli::output::{count, say};
use crate::fs::{Period, Schedule};
use crate::local_time;
use crate::mount::control::{ScheduleEdit, SnapshotReply, SnapshotRequest};
use crate::pool::snapshots::ScheduleStatus;
use crate::text::json_word;

const COUNTS: [&str; 5] = ["hourly", "daily", "weekly", "monthly", "yearly"];

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Keep the state at the end of each of the last N hours with changes
    #[arg(long, value_name = "N")]
    hourly: Option<u32>,
    /// The same for days, which end at local midnight
    #[arg(long, value_name = "N")]
    daily: Option<u32>,
    /// The same for weeks, which end with Sunday
    #[arg(long, value_name = "N")]
    weekly: Option<u32>,
    /// The same for months
    #[arg(long, value_name = "N")]
    monthly: Option<u32>,
    /// The same for years
    #[arg(long, value_name = "N")]
    yearly: Option<u32>,
    /// Take and expire no more, and remember the counts
    #[arg(long, conflicts_with_all = COUNTS)]
    off: bool,
    /// Go on with the remembered counts; giving a count does so too
    #[arg(long, conflicts_with = "off")]
    on: bool,
    /// Only say what the change would expire
    #[arg(long)]
    dry_run: bool,
}

pub fn run(Args { pool, hourly, daily, weekly, monthly, yearly, off, on, dry_run }: Args) -> Result<(), Failure> {
    let given = Period::ALL.into_iter().zip([hourly, daily, weekly, monthly, yearly]);
    let counts: Vec<_> = given.filter_map(|(period, count)| Some((period, count?))).collect();
    let is_change = off || on || !counts.is_empty();
    let reply = match is_change {
        true => change(&pool.path, SnapshotRequest::Schedule { edit: ScheduleEdit { counts, off }, dry_run })?,
        false => ask(&Mounted::find(&pool.path)?, SnapshotRequest::ShowSchedule)?,
    };
    let SnapshotReply::Schedule(ScheduleStatus { schedule, expiring, expiring_at }) = reply else { return garbled() };
    let [is, keeps, expires] =
        if dry_run && is_change { ["would be", "would keep", "would expire"] } else { ["is", "keeps", "expires"] };
    match describe(schedule) {
        Some(kept) if schedule.off => say!("The schedule {is} off; with `--on` it keeps {kept} again."),
        Some(kept) => say!("The schedule {keeps} {kept}."),
        None => say!("The schedule {is} off; a count such as `--daily 30` turns it on."),
    }
    if !expiring.is_empty() {
        let (at, these) = (local_time::format(expiring_at), count(expiring.len(), "snapshot"));
        say!("At {at} local time it {expires} {these}, unless you hold them or raise a count first:");
        expiring.iter().for_each(|name| say!("  {name}"));
    }
    Ok(())
}

/// `24 hourly, 30 daily`, unless it has no counts.
pub fn describe(schedule: Schedule) -> Option<String> {
    let kinds = schedule.periods().map(|(period, count)| format!("{count} {}", json_word(period)));
    kinds.reduce(|all, next| format!("{all}, {next}"))
}
