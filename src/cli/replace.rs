//! `plyfs replace`

use std::path::PathBuf;

use super::job::WaitArg;
use super::mounted::{Mounted, PoolArg};
use super::{Outcome, SUCCESS};
use crate::mount::control::Request;
use crate::pool::status::JobKind;

/// Put a new disk in the place of a dead or live one
#[derive(clap::Args)]
#[command(after_help = "Example:\n  plyfs replace /srv/tank /mnt/disk3/tank /mnt/new/tank --wait")]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// The disk that leaves: its path, or its number in `plyfs status`
    old: PathBuf,
    /// An empty directory on the new disk
    new: PathBuf,
    #[command(flatten)]
    wait: WaitArg,
}

pub fn run(args: Args) -> Outcome {
    let pool = Mounted::find(&args.pool.path)?;
    pool.ask(Request::Replace { old: pool.old_disk(&args.old)?, new: pool.new_disk(&args.new)? })?;
    args.wait.follow(&pool, JobKind::Replace)?;
    Ok(SUCCESS)
}
