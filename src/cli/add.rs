//! `plyfs add`

use std::path::PathBuf;

use super::job::WaitArg;
use super::mounted::{Mounted, PoolArg};
use super::output::say;
use super::{Outcome, SUCCESS};
use crate::mount::control::Request;
use crate::pool::status::JobKind;
use crate::text::show;

/// Grow the pool by one disk of any size, and spread the data over it
#[derive(clap::Args)]
#[command(after_help = "Example:\n  plyfs add /srv/tank /mnt/new/tank")]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// An empty directory on the new disk
    dir: PathBuf,
    #[command(flatten)]
    wait: WaitArg,
}

pub fn run(args: Args) -> Outcome {
    let pool = Mounted::find(&args.pool.path)?;
    pool.ask(Request::Add { disk: pool.new_disk(&args.dir)? })?;
    say!("Added {}.", show(&args.dir));
    args.wait.follow(&pool, JobKind::Rebalance)?;
    Ok(SUCCESS)
}
