//! `plyfs cancel`

use crate::cli::access::{Mounted, PoolArg};
use crate::cli::commands::create::code_name;
use crate::cli::output::say;
use crate::cli::{Failure, Outcome, SUCCESS};
use crate::mount::control::Request;
use crate::pool::status::{JobKind, Status};
use crate::text::json_word;

/// Stop a scrub, or undo a remove, replace or recode that has not ended
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  plyfs cancel /srv/tank\n  plyfs cancel /srv/tank remove")]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Needed only if several are running
    kind: Option<Kind>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    Scrub,
    Remove,
    Replace,
    Recode,
}

fn only_job(status: &Status) -> Result<JobKind, Failure> {
    let is_running = |kind: &JobKind| status.jobs.iter().any(|job| job.kind == *kind);
    // A removal may bring a recode with it.
    let reshaping = [JobKind::Remove, JobKind::Recode].into_iter().find(is_running);
    let running: Vec<_> = reshaping.into_iter().chain([JobKind::Replace, JobKind::Scrub]).filter(is_running).collect();
    match running[..] {
        [] => Err("no scrub, remove, replace or recode is running; `plyfs pause` halts the other work".into()),
        [kind] => Ok(kind),
        _ => {
            let names: Vec<_> = running.iter().map(json_word).collect();
            Err(format!("several jobs are running; name one of {}", names.join(", ")).into())
        }
    }
}

pub fn run(args: Args) -> Outcome {
    let pool = Mounted::find(&args.pool.path)?;
    let before = pool.status()?;
    let kind = match args.kind {
        None => only_job(&before)?,
        Some(Kind::Scrub) => JobKind::Scrub,
        Some(Kind::Remove) => JobKind::Remove,
        Some(Kind::Replace) => JobKind::Replace,
        Some(Kind::Recode) => JobKind::Recode,
    };
    pool.ask(Request::Cancel(kind))?;
    say!("The {} is cancelled.", json_word(kind));
    let after = pool.status()?;
    for disk in &after.disks {
        match before.disks.iter().find(|old| old.id == disk.id).map(|old| (old.leaving, disk.leaving)) {
            Some((true, false)) => say!("{} stays in the pool, and is filled again.", disk.path),
            Some((false, true)) => say!("{} is being emptied, and then leaves the pool.", disk.path),
            _ => {}
        }
    }
    if after.code != before.code {
        say!("The code is now {}, of parity {}.", code_name(&after.code), after.code.parity());
    }
    Ok(SUCCESS)
}
