//! `plyfs history`

use crate::cli::access::{Mounted, PoolArg};
use crate::cli::output;
use crate::cli::{Outcome, SUCCESS};
use crate::local_time;
use crate::mount::control::{ControlError, Reply, Request};

/// Show the commands that the pool was given, and the changes in its health
#[derive(clap::Args)]
#[command(after_help = "The pool keeps the last 1,000.\n\nExample:\n  plyfs history /srv/tank")]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Outcome {
    let Reply::History(entries) = Mounted::find(&args.pool.path)?.ask(Request::History)? else {
        return Err(ControlError::Garbled.into());
    };
    if args.json {
        output::json(&entries)?;
    } else {
        let rows = entries
            .into_iter()
            .map(|entry| vec![format!("{}  {}", local_time::format(entry.time), entry.kind), entry.message]);
        output::table(&rows.collect::<Vec<_>>());
    }
    Ok(SUCCESS)
}
