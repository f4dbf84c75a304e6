//! `plyfs iostat`

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::cli::access::{Mounted, PoolArg};
use crate::cli::output::{self, format_size, say};
use crate::cli::parse::parse_time;
use crate::cli::{Failure, Outcome, SUCCESS};
use crate::mount::control::{ControlError, Reply, Request};
use crate::pool::status::{Calls, DiskTraffic, Traffic};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

const HELP: &str = "\
Each MS is the mean time of one call, in milliseconds.

Examples:
  plyfs iostat /srv/tank
  plyfs iostat /srv/tank 5";

/// Show how much each disk reads and writes, and how long it takes
#[derive(clap::Args)]
#[command(after_help = HELP)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Show rates this often until Ctrl-C, in place of the sums since the mount
    #[arg(value_parser = parse_interval)]
    seconds: Option<Duration>,
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    Some(parse_time(text)?).filter(|time| *time >= SHORTEST_INTERVAL).ok_or("the least is 0.1 seconds".into())
}

fn measure(pool: &Mounted) -> Result<(Vec<DiskTraffic>, Instant), Failure> {
    match pool.ask(Request::Traffic)? {
        Reply::Traffic(disks) => Ok((disks, Instant::now())),
        _ => Err(ControlError::Garbled.into()),
    }
}

pub fn run(args: Args) -> Outcome {
    let pool = Mounted::find(&args.pool.path)?;
    let (mut before, mut then) = measure(&pool)?;
    let Some(interval) = args.seconds else {
        print(&before, &[], None);
        return Ok(SUCCESS);
    };
    while !output::is_unread() {
        sleep(interval);
        let (disks, now) = measure(&pool)?;
        print(&disks, &before, Some(now - then));
        say!();
        (before, then) = (disks, now);
    }
    Ok(SUCCESS)
}

fn print(disks: &[DiskTraffic], before: &[DiskTraffic], span: Option<Duration>) {
    let heads = match span {
        Some(_) => ["DISK", "READ/s", "CALLS", "MS", "WRITTEN/s", "CALLS", "MS", "FLUSHES", "MS"],
        None => ["DISK", "READ", "CALLS", "MS", "WRITTEN", "CALLS", "MS", "FLUSHES", "MS"],
    };
    let rate = |amount: u64| span.map_or(amount, |span| (amount as f64 / span.as_secs_f64()).round() as u64);
    let cells = |calls: Calls| {
        let mean = calls.microseconds.checked_div(calls.count).map(|mean| format!("{:.1}", mean as f64 / 1000.0));
        [format_size(rate(calls.bytes)), rate(calls.count).to_string(), mean.unwrap_or("-".into())]
    };
    let row = |disk: &DiskTraffic| {
        let earlier = before.iter().find(|old| old.id == disk.id).and_then(|old| old.traffic).unwrap_or_default();
        let mut row = vec![disk.path.clone()];
        match disk.traffic.map(|traffic| traffic.since(earlier)) {
            Some(Traffic { reads, writes, flushes }) => {
                row.extend(cells(reads).into_iter().chain(cells(writes)).chain(cells(flushes).into_iter().skip(1)))
            }
            None => row.resize(heads.len(), "-".into()),
        }
        row
    };
    output::table_under(&heads, disks.iter().map(row));
}
