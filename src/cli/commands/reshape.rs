//! `plyfs replace`, `add`, `remove` and `recode`: changing the disks or the code of a mounted pool.

use std::path::PathBuf;

use super::create;
use crate::cli::access::{Goal, JobArgs, Mounted, slips};
use crate::cli::output::{format_size, say};
use crate::cli::parse::{CodeArgs, parse_compression};
use crate::cli::{Failure, Outcome, SUCCESS};
use crate::code::CodeRequest;
use crate::mount::control::{Reply, Request};
use crate::pool::status::{DiskStatus, JobKind};
use crate::stripe::Level;
use crate::text::{quote, show};

/// What the four commands share.
#[derive(clap::Args)]
struct Reshaping {
    #[command(flatten)]
    job: JobArgs,
    /// Check, and say what would happen, but change nothing
    #[arg(long)]
    dry_run: bool,
}

impl Reshaping {
    fn pool(&self) -> Result<Mounted, Failure> {
        Mounted::find(&self.job.pool.path)
    }

    fn ask(&self, pool: &Mounted, request: Request) -> Result<Reply, Failure> {
        pool.ask(if self.dry_run { Request::DryRun(Box::new(request)) } else { request })
    }

    fn will(&self) -> &'static str {
        if self.dry_run { "would" } else { "will" }
    }

    /// `way_back` is a command of plyfs, if one undoes the job.
    fn finish(&self, pool: &Mounted, kind: JobKind, goal: Goal, way_back: Option<String>) -> Outcome {
        way_back.inspect(|command| say!("To turn back: `plyfs {command}`"));
        if self.dry_run {
            say!("Nothing was changed.");
        } else {
            self.job.follow(pool, kind, goal)?;
        }
        Ok(SUCCESS)
    }
}

/// The command that keeps a disk after all, if it is at hand. A metadata disk is gone too soon for `cancel`.
fn way_to_keep(pool: &Mounted, disk: &DiskStatus, job: &str) -> Option<String> {
    (!disk.state.is_ill()).then(|| match disk.metadata_only {
        true => format!("add {} --metadata {}", pool.word(), quote(&disk.path)),
        false => format!("cancel {} {job}", pool.word()),
    })
}

/// Put a new disk in the place of a dead or live one
#[derive(clap::Args)]
#[command(after_help = "Example:\n  plyfs replace /srv/tank /mnt/disk3/tank /mnt/new/tank --wait")]
pub struct ReplaceArgs {
    #[command(flatten)]
    how: Reshaping,
    /// The disk that leaves: its path, or its number in `plyfs status`
    old: PathBuf,
    /// An empty directory on the new disk
    new: PathBuf,
}

pub fn replace(ReplaceArgs { how, old, new }: ReplaceArgs) -> Outcome {
    let pool = how.pool()?;
    let (old, dir) = (pool.old_disk(&old)?, pool.new_disk(&new)?);
    how.ask(&pool, Request::Replace { old: old.name.clone(), new: dir.clone() })?;
    slips::warn_of_system_disk(&[new]);
    let (will, new, size) = (how.will(), show(dir.as_ref()), format_size(old.status.shard_bytes));
    // A new disk at the old one's path may have been taken in unasked, under the old number.
    let stays = |disk: &DiskStatus| disk.id == old.status.id && !disk.leaving && !disk.state.is_ill();
    if old.status.path == new && pool.status()?.disks.iter().any(stays) {
        return how.finish(&pool, JobKind::Rebuild, Goal::End, None);
    }
    say!("{new} {will} take the place of {old}.");
    let way_back = way_to_keep(&pool, &old.status, "replace");
    match way_back {
        Some(_) => say!("The old disk's {size} {will} move there, and it {will} then leave the pool."),
        None => say!("The old disk's {size} {will} be rebuilt there. Only with it back can `cancel` undo that."),
    }
    how.finish(&pool, JobKind::Replace, Goal::Without(old.status.id), way_back)
}

/// Grow the pool by one disk of any size, and spread the data over it
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  plyfs add /srv/tank /mnt/new/tank\n  plyfs add /srv/tank --metadata /mnt/new/tank"
)]
pub struct AddArgs {
    #[command(flatten)]
    how: Reshaping,
    /// An empty directory on the new disk
    dir: PathBuf,
    /// The disk is an SSD, to hold a copy of the metadata and no data
    #[arg(long)]
    metadata: bool,
}

pub fn add(AddArgs { how, dir, metadata }: AddArgs) -> Outcome {
    let pool = how.pool()?;
    let disk = pool.new_disk(&dir)?;
    let way_back = format!("remove {} {}", pool.word(), quote(&show(disk.as_ref())));
    how.ask(&pool, if metadata { Request::AddForMetadata { disk } } else { Request::Add { disk } })?;
    slips::warn_of_system_disk(std::slice::from_ref(&dir));
    say!("{} {}.", if how.dry_run { "This would add" } else { "Added" }, show(&dir));
    let (gets, kind) = match metadata {
        true => ("a copy of the metadata", JobKind::Rebuild),
        false => ("its share of the data", JobKind::Rebalance),
    };
    say!("It {} get {gets}.", how.will());
    how.finish(&pool, kind, Goal::End, Some(way_back))
}

/// Move all data off a dead or live disk, and drop it from the pool
#[derive(clap::Args)]
#[command(after_help = "Example:\n  plyfs remove /srv/tank /mnt/disk3/tank --wait")]
pub struct RemoveArgs {
    #[command(flatten)]
    how: Reshaping,
    /// The disk that leaves: its path, or its number in `plyfs status`
    dir: PathBuf,
}

pub fn remove(RemoveArgs { how, dir }: RemoveArgs) -> Outcome {
    let pool = how.pool()?;
    let old = pool.old_disk(&dir)?;
    how.ask(&pool, Request::Remove { disk: old.name.clone() })?;
    let (will, size) = (how.will(), format_size(old.status.shard_bytes));
    say!("This {will} remove {old}.");
    let way_back = way_to_keep(&pool, &old.status, "remove");
    match way_back {
        Some(_) => say!("Its {size} {will} move to the other disks, and it {will} then leave the pool."),
        None => say!("Its {size} {will} be rebuilt on the others. Only with it back can `cancel` undo that."),
    }
    how.finish(&pool, JobKind::Remove, Goal::Without(old.status.id), way_back)
}

/// Change the parity or the code of all data, or compress what is stored
#[derive(clap::Args)]
#[command(after_help = "Example:\n  plyfs recode /srv/tank --parity 3 --wait")]
pub struct RecodeArgs {
    #[command(flatten)]
    how: Reshaping,
    /// Compress what is stored. Alone, it leaves the code as it is
    #[arg(long, value_name = "zstd[:LEVEL]", value_parser = parse_compression)]
    compress: Option<Level>,
    #[command(flatten)]
    code: CodeArgs,
}

pub fn recode(RecodeArgs { how, code, compress }: RecodeArgs) -> Outcome {
    let (pool, request) = (how.pool()?, code.request());
    let (before, will) = (pool.status()?, how.will());
    let (size, mut goal, mut way_back) = (format_size(before.space.used_bytes), Goal::End, None);
    if (compress.is_none() || request != CodeRequest::default())
        && let Reply::Code(code) | Reply::Recoded { code, .. } = how.ask(&pool, Request::Recode(request))?
    {
        if code != before.code {
            say!("Up to {size} in {} {will} be rewritten in:", create::code_name(&before.code));
            way_back = Some(format!("cancel {} recode", pool.word()));
        }
        create::print_code(&code);
        goal = Goal::Parity(code.parity());
    }
    if let Some(level) = compress {
        how.ask(&pool, Request::Compress(level))?;
        say!("All {size} of data {will} be rewritten, compressed with {level}.");
        say!("New data is compressed only with `-o compress=zstd` or `chattr +c`.");
        say!("`plyfs cancel` stops that, and leaves compressed what is by then.");
    }
    how.finish(&pool, JobKind::Recode, goal, way_back)
}
