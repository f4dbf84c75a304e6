//! `plyfs replace`, `add`, `remove` and `recode`: changing the disks or the code of a mounted pool.

use std::path::PathBuf;

use super::create;
use crate::cli::access::{JobArgs, Mounted};
use crate::cli::output::{format_size, say};
use crate::cli::parse::{CodeArgs, parse_compression};
use crate::cli::{Outcome, SUCCESS};
use crate::code::CodeRequest;
use crate::mount::control::{Reply, Request};
use crate::pool::status::JobKind;
use crate::stripe::Level;
use crate::text::show;

/// Put a new disk in the place of a dead or live one
#[derive(clap::Args)]
#[command(after_help = "Example:\n  plyfs replace /srv/tank /mnt/disk3/tank /mnt/new/tank --wait")]
pub struct ReplaceArgs {
    #[command(flatten)]
    job: JobArgs,
    /// The disk that leaves: its path, or its number in `plyfs status`
    old: PathBuf,
    /// An empty directory on the new disk
    new: PathBuf,
}

pub fn replace(args: ReplaceArgs) -> Outcome {
    let pool = Mounted::find(&args.job.pool.path)?;
    pool.ask(Request::Replace { old: pool.old_disk(&args.old)?, new: pool.new_disk(&args.new)? })?;
    args.job.follow(&pool, JobKind::Replace)?;
    Ok(SUCCESS)
}

/// Grow the pool by one disk of any size, and spread the data over it
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  plyfs add /srv/tank /mnt/new/tank\n  plyfs add /srv/tank --metadata /mnt/new/tank"
)]
pub struct AddArgs {
    #[command(flatten)]
    job: JobArgs,
    /// An empty directory on the new disk
    dir: PathBuf,
    /// The disk is an SSD, to hold a copy of the metadata and no data
    #[arg(long)]
    metadata: bool,
}

pub fn add(args: AddArgs) -> Outcome {
    let pool = Mounted::find(&args.job.pool.path)?;
    let disk = pool.new_disk(&args.dir)?;
    pool.ask(if args.metadata { Request::AddForMetadata { disk } } else { Request::Add { disk } })?;
    say!("Added {}.", show(&args.dir));
    args.job.follow(&pool, if args.metadata { JobKind::Rebuild } else { JobKind::Rebalance })?;
    Ok(SUCCESS)
}

/// Move all data off a dead or live disk, and drop it from the pool
#[derive(clap::Args)]
#[command(after_help = "Example:\n  plyfs remove /srv/tank /mnt/disk3/tank --wait")]
pub struct RemoveArgs {
    #[command(flatten)]
    job: JobArgs,
    /// The disk that leaves: its path, or its number in `plyfs status`
    dir: PathBuf,
}

pub fn remove(args: RemoveArgs) -> Outcome {
    let pool = Mounted::find(&args.job.pool.path)?;
    pool.ask(Request::Remove { disk: pool.old_disk(&args.dir)? })?;
    args.job.follow(&pool, JobKind::Remove)?;
    Ok(SUCCESS)
}

/// Change the parity or the code of all data, or compress what is stored
#[derive(clap::Args)]
#[command(after_help = "Example:\n  plyfs recode /srv/tank --parity 3 --wait")]
pub struct RecodeArgs {
    #[command(flatten)]
    job: JobArgs,
    /// Compress what is stored. Alone, it leaves the code as it is
    #[arg(long, value_name = "zstd[:LEVEL]", value_parser = parse_compression)]
    compress: Option<Level>,
    #[command(flatten)]
    code: CodeArgs,
}

pub fn recode(args: RecodeArgs) -> Outcome {
    let pool = Mounted::find(&args.job.pool.path)?;
    let request = args.code.request();
    if (args.compress.is_none() || request != CodeRequest::default())
        && let Reply::Code(code) | Reply::Recoded { code, .. } = pool.ask(Request::Recode(request))?
    {
        create::print_code(&code);
    }
    if let Some(level) = args.compress {
        pool.ask(Request::Compress(level))?;
        let used = format_size(pool.status()?.space.used_bytes);
        say!("All {used} of data will be rewritten, compressed with {level}.");
        say!("New data is compressed only with `-o compress=zstd` or `chattr +c`.");
    }
    args.job.follow(&pool, JobKind::Recode)?;
    Ok(SUCCESS)
}
