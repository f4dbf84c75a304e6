//! `plyfs extract`

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use crate::cli::access::OfflineArgs;
use crate::cli::output::{self, Progress, count, format_size, say};
use crate::cli::{Failure, Outcome, SUCCESS};
use crate::fs::{Ino, SnapshotError};
use crate::mount::{launch, point};
use crate::pool::Pool;
use crate::pool::extract::{Extracted, News, extract};
use crate::text::{escape, quote, show};

const HELP: &str = "\
Files that no longer decode are listed and left out, and the exit code is then 1.

Example:
  plyfs extract /mnt/disk*/tank --to /srv/rescued";

/// Copy the files out of an unmounted pool, without FUSE and without writing to its disks
#[derive(clap::Args)]
#[command(after_help = HELP)]
pub struct Args {
    #[command(flatten)]
    pool: OfflineArgs,
    /// A new or empty directory, outside every disk
    #[arg(long, value_name = "DEST")]
    to: PathBuf,
    /// Save this snapshot instead of the present files
    #[arg(long, value_name = "NAME")]
    snapshot: Option<OsString>,
}

pub fn run(args: Args) -> Outcome {
    // Each level of the tree holds a descriptor.
    launch::raise_descriptor_limit();
    let offline = args.pool.locate()?;
    let destination = point::resolve_leniently(&args.to)?;
    for disk in &offline.found.paths {
        if destination.starts_with(disk) || disk.starts_with(&destination) {
            let (destination, disk) = (show(&destination), show(disk));
            return Err(
                format!("{destination} overlaps the disk {disk}; extract to a directory outside every disk").into()
            );
        }
    }
    let pool = offline.open(|disks, options| Pool::open(disks, options, Arc::new(drop)))?;
    pool.warnings().iter().for_each(output::warn);

    let (root, status) = (root(&pool, args.snapshot)?, pool.status());
    let total_bytes = status.space.uncompressed_bytes.saturating_sub(status.snapshots.held_bytes);
    let (mut progress, mut done_bytes) = (Progress::new(), 0);
    let extracted = extract(&pool.fs(), root, &destination, &mut |news| match news {
        News::Copied { bytes } => {
            done_bytes += bytes;
            progress.advance("extract", done_bytes, total_bytes.max(done_bytes));
        }
        News::NotSaved { path, cause } => {
            progress.erase();
            say!("not saved: {path}: {cause}");
        }
        News::Incomplete { path, cause } => {
            progress.erase();
            say!("incomplete: {path}: {cause}");
        }
    });
    drop(progress);
    pool.close()?;
    Ok(summarize(extracted?, &show(&args.to)))
}

/// `snapshot list` needs a mount, so a wrong name gets the newest names with it.
fn root(pool: &Pool, snapshot: Option<OsString>) -> Result<Ino, Failure> {
    const MOST_NAMED: usize = 20;
    match snapshot.map(|name| pool.snapshots().named(name.as_bytes())) {
        Some(Err(SnapshotError::Unknown(name))) => {
            let all = pool.snapshots().list()?;
            let names: Vec<_> = all.iter().rev().take(MOST_NAMED).map(|known| quote(&escape(&known.name))).collect();
            let known =
                if all.is_empty() { "it has none".into() } else { format!("its newest are {}", names.join(", ")) };
            Err(format!("the pool has no snapshot named {}; {known}", quote(&escape(&name))).into())
        }
        found => Ok(found.transpose()?.map_or(Ino::ROOT, |snapshot| snapshot.root())),
    }
}

fn summarize(totals: Extracted, destination: &str) -> ExitCode {
    let (files, size) = (count(totals.files, "file"), format_size(totals.bytes));
    say!("Saved {files}, {size}, in {destination}.");
    if totals.owners_changed > 0 {
        let paths = count(totals.owners_changed, "path");
        output::warn(format_args!("the owner or group of {paths} could not be kept; extract as root to keep them"));
    }
    if totals.not_saved + totals.incomplete == 0 {
        return SUCCESS;
    }
    let (not_saved, incomplete) = (count(totals.not_saved, "path"), totals.incomplete);
    output::error(format_args!("{not_saved} not saved and {incomplete} incomplete, as listed"));
    ExitCode::FAILURE
}
