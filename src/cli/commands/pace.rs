//! `plyfs pause`, `resume` and `limit`: how hard background work may use the disks.

use crate::cli::access::{Mounted, PoolArg};
use crate::cli::output::{self, format_size, say};
use crate::cli::parse::parse_size;
use crate::cli::{Outcome, SUCCESS};
use crate::mount::control::Request;

/// Below this, a terabyte takes over three months.
const CRAWL_BYTES_PER_SECOND: u64 = 100_000;

/// The arguments of `limit`.
#[derive(clap::Args)]
pub struct LimitArgs {
    #[command(flatten)]
    pool: PoolArg,
    /// Bytes a second, such as 50M or 1GiB/s, or `off`
    #[arg(value_parser = parse_rate)]
    rate: Rate,
}

#[derive(Clone)]
struct Rate(Option<u64>);

fn parse_rate(text: &str) -> Result<Rate, String> {
    let text = text.trim().to_ascii_lowercase();
    if text == "off" {
        return Ok(Rate(None));
    }
    match parse_size(text.strip_suffix("/s").unwrap_or(&text))? {
        0 => Err("write `off` for no limit, or use `plyfs pause` to stop the work".into()),
        bytes => Ok(Rate(Some(bytes))),
    }
}

pub fn pause(pool: PoolArg) -> Outcome {
    let pool = Mounted::find(&pool.path)?;
    pool.ask(Request::Pause(true))?;
    say!("Background work is paused, rebuilds too, until `plyfs resume {}`.", pool.word());
    Ok(SUCCESS)
}

pub fn resume(pool: PoolArg) -> Outcome {
    Mounted::find(&pool.path)?.ask(Request::Pause(false))?;
    say!("Background work goes on.");
    Ok(SUCCESS)
}

pub fn limit(args: LimitArgs) -> Outcome {
    let Rate(bytes_per_second) = args.rate;
    Mounted::find(&args.pool.path)?.ask(Request::Limit { bytes_per_second })?;
    match bytes_per_second {
        Some(bytes) => say!("Background work is limited to {}/s.", format_size(bytes)),
        None => say!("Background work has no limit."),
    }
    if let Some(bytes @ ..CRAWL_BYTES_PER_SECOND) = bytes_per_second {
        let guess =
            if bytes < 1000 { format!("; the unit is bytes, so did you mean {bytes}M?") } else { String::new() };
        let time = output::format_time(1_000_000_000 / bytes);
        output::warn(format_args!("at that rate a rebuild takes {time} for each GB{guess}"));
    }
    Ok(SUCCESS)
}
