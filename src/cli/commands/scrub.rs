//! `plyfs scrub`

use std::process::ExitCode;

use crate::cli::access::{Goal, JobArgs, Mounted};
use crate::cli::output::{self, format_size, say};
use crate::cli::{Outcome, SUCCESS};
use crate::mount::control::Request;
use crate::pool::status::{DiskStatus, JobKind, PoolState, ScrubTally};
use crate::text::json_word;

/// Read all data back from the disks and mend what is bad
#[derive(clap::Args)]
#[command(after_help = "Example:\n  plyfs scrub /srv/tank --wait")]
pub struct Args {
    #[command(flatten)]
    job: JobArgs,
    /// Halt the running scrub and no other work, until the next `scrub` or `resume`
    #[arg(long, conflicts_with = "wait")]
    pause: bool,
}

pub fn run(args: Args) -> Outcome {
    let pool = Mounted::find(&args.job.pool.path)?;
    if args.pause {
        pool.ask(Request::PauseScrub)?;
        say!("The scrub is paused until `plyfs scrub {}`. Rebuilds go on.", pool.word());
        return Ok(SUCCESS);
    }
    pool.ask(Request::Scrub)?;
    let Some(status) = args.job.follow(&pool, JobKind::Scrub, Goal::End)? else {
        return Ok(SUCCESS);
    };
    print_tallies(&status.disks, "MENDED");
    Ok(if status.state == PoolState::Damaged { ExitCode::FAILURE } else { SUCCESS })
}

/// `decodable` heads the column of bad bytes that the other disks can supply.
pub fn print_tallies(disks: &[DiskStatus], decodable: &str) {
    let row = |disk: &DiskStatus| {
        let ScrubTally { checked_bytes, mended_bytes, lost_bytes } = disk.scrub;
        let [checked, mended, lost] = [checked_bytes, mended_bytes, lost_bytes].map(format_size);
        vec![disk.path.clone(), json_word(disk.state), checked, mended, lost]
    };
    output::table_under(&["DISK", "STATE", "CHECKED", decodable, "LOST"], disks.iter().map(row));
}
