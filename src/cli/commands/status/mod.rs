//! `plyfs status`

pub mod advice;
mod overview;
mod prometheus;
pub mod report;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::process::ExitCode;

use crate::cli::access::Mounted;
use crate::cli::output::{self, say};
use crate::cli::{Outcome, SUCCESS};
use crate::mount::point;
use crate::pool::status::{DiskState, PoolState, Status};
use crate::text::show;

const HELP: &str = "\
Exit code: 0 healthy, 1 degraded or rebuilding, 2 damaged, 3 unknown.
With --prometheus it is 0 whenever metrics were printed.

Examples:
  plyfs status
  plyfs status /srv/tank
  plyfs status /srv/tank --json";

/// Show whether the data is safe, which disk is bad, what is running and what to do next
#[derive(clap::Args)]
#[command(after_help = HELP)]
pub struct Args {
    /// Where the pool is mounted; without it, every mounted pool gets a line
    #[arg(value_name = "MNT")]
    path: Option<PathBuf>,
    /// Exit with 1 for a warning too, such as new errors or low space
    #[arg(long)]
    strict: bool,
    /// Print JSON
    #[arg(long, conflicts_with = "prometheus")]
    json: bool,
    /// Print metrics for node_exporter's textfile collector
    #[arg(long, requires = "path")]
    prometheus: bool,
}

/// What `--json` prints.
#[derive(serde::Serialize)]
struct Advised<'a> {
    #[serde(flatten)]
    status: &'a Status,
    advice: Vec<String>,
}

/// The exit codes of a Nagios plugin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Ok = 0,
    Warning = 1,
    Critical = 2,
    Unknown = 3,
}

impl Verdict {
    pub fn of(status: &Status) -> Verdict {
        let is_well = |state| matches!(state, DiskState::Online | DiskState::Draining);
        if status.state == PoolState::Damaged || status.can_lose < 0 || status.metadata_damaged {
            Verdict::Critical
        } else if status.state == PoolState::Healthy
            && status.disks.iter().all(|disk| is_well(disk.state))
            && status.jobs.iter().all(|job| job.blocked.is_none())
            && status.failing_work.is_empty()
        {
            Verdict::Ok
        } else {
            Verdict::Warning
        }
    }
}

impl From<Verdict> for ExitCode {
    fn from(verdict: Verdict) -> ExitCode {
        ExitCode::from(verdict as u8)
    }
}

impl Args {
    fn verdict(&self, status: &Status) -> Verdict {
        let is_warned = self.strict && !status.warnings.is_empty();
        Verdict::of(status).max(if is_warned { Verdict::Warning } else { Verdict::Ok })
    }
}

pub fn run(args: Args) -> Outcome {
    let Some(path) = &args.path else { return overview::run(&args) };
    let found = Mounted::find(path).and_then(|pool| Ok((pool.status()?, pool)));
    if args.prometheus {
        // After `&& mv`, a failure here would leave the last good metrics in place for ever.
        let (status, point) = match found.inspect_err(|error| output::error(error)) {
            Ok((status, pool)) => (Some(status), pool.point.clone()),
            Err(_) => (None, point::resolve_leniently(path)?),
        };
        say!("{}", prometheus::render(&show(&point), status.as_ref()).trim_end());
        return Ok(SUCCESS);
    }
    let (status, pool) = found?;
    if args.json {
        let advice = advice::all(&status, &pool.word());
        output::json(&Advised { status: &status, advice })?;
    } else {
        report::print(&status, &show(&pool.point));
    }
    Ok(args.verdict(&status).into())
}
