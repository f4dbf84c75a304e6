//! `plyfs upgrade`

use crate::cli::access::{Goal, JobArgs, Mounted};
use crate::cli::{Outcome, SUCCESS};
use crate::mount::control::Request;
use crate::pool::status::JobKind;

/// Rewrite old, small stripes as large ones, which hard disks rebuild faster
#[derive(clap::Args)]
#[command(after_help = "Example:\n  plyfs upgrade /srv/tank --wait")]
pub struct Args {
    #[command(flatten)]
    job: JobArgs,
}

pub fn run(args: Args) -> Outcome {
    let pool = Mounted::find(&args.job.pool.path)?;
    pool.ask(Request::Upgrade)?;
    args.job.follow(&pool, JobKind::Upgrade, Goal::End)?;
    Ok(SUCCESS)
}
