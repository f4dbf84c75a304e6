//! `plyfs remove`

use std::path::PathBuf;

use super::job::WaitArg;
use super::mounted::{Mounted, PoolArg};
use super::{Outcome, SUCCESS};
use crate::mount::control::Request;
use crate::pool::status::JobKind;

/// Move all data off a dead or live disk, and drop it from the pool
#[derive(clap::Args)]
#[command(after_help = "Example:\n  plyfs remove /srv/tank /mnt/disk3/tank --wait")]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// The disk that leaves: its path, or its number in `plyfs status`
    dir: PathBuf,
    #[command(flatten)]
    wait: WaitArg,
}

pub fn run(args: Args) -> Outcome {
    let pool = Mounted::find(&args.pool.path)?;
    pool.ask(Request::Remove { disk: pool.old_disk(&args.dir)? })?;
    args.wait.follow(&pool, JobKind::Remove)?;
    Ok(SUCCESS)
}
