//! `plyfs extract`

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use crate::cli::access::OfflineArgs;
use crate::cli::output::{self, Progress, count, format_size, say};
use crate::cli::{Outcome, SUCCESS};
use crate::mount::{launch, point};
use crate::pool::Pool;
use crate::pool::extract::{Extracted, News, extract};
use crate::text::show;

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

    let total_bytes = pool.status().space.used_bytes;
    let (mut progress, mut done_bytes) = (Progress::new(), 0);
    let extracted = extract(&pool.fs(), &destination, &mut |news| match news {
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

fn summarize(totals: Extracted, destination: &str) -> ExitCode {
    let (files, size) = (count(totals.files, "file"), format_size(totals.bytes));
    say!("Saved {files}, {size}, in {destination}.");
    if totals.owners_changed > 0 {
        output::warn(format_args!(
            "the owner or group of {} could not be kept; extract as root to keep them",
            count(totals.owners_changed, "path")
        ));
    }
    if totals.not_saved + totals.incomplete == 0 {
        return SUCCESS;
    }
    output::error(format_args!(
        "{} not saved and {} incomplete, as listed",
        count(totals.not_saved, "path"),
        totals.incomplete
    ));
    ExitCode::FAILURE
}
