//! `plyfs alert`

use crate::cli::access::{Mounted, PoolArg};
use crate::cli::output::say;
use crate::cli::{Outcome, SUCCESS};
use crate::mount::control::Request;

/// Send a test alert to the log and to the on_change command
#[derive(clap::Args)]
#[command(after_help = "Example:\n  plyfs alert /srv/tank --test")]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Have the daemon run the command, and wait for it
    #[arg(long, required = true)]
    test: bool,
}

pub fn run(args: Args) -> Outcome {
    Mounted::find(&args.pool.path)?.ask(Request::TestAlert)?;
    say!("on_change has run without an error. See that its message has arrived.");
    Ok(SUCCESS)
}
