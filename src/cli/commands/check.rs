//! `plyfs check`

use std::cell::RefCell;

use super::scrub;
use super::status::{Verdict, report};
use crate::cli::Outcome;
use crate::cli::access::OfflineArgs;
use crate::cli::output::{Progress, count, format_size, say, warn};
use crate::pool;

const HELP: &str = "\
Exit code: 0 all is sound, 1 something is bad but all data decodes,
2 data is lost, 3 unknown.

Example:
  plyfs check /mnt/disk*/tank";

/// Verify all data of an unmounted pool, writing nothing
#[derive(clap::Args)]
#[command(after_help = HELP)]
pub struct Args {
    #[command(flatten)]
    pool: OfflineArgs,
}

pub fn run(args: Args) -> Outcome {
    let progress = RefCell::new(Progress::new());
    let mut damaged_files = 0;
    let mut advance = |done, total| progress.borrow_mut().advance("check", done, total);
    let mut damaged = |path: &str| {
        progress.borrow().erase();
        say!("damaged: {path}");
        damaged_files += 1;
    };
    let offline = args.pool.locate()?;
    let status = offline.open(|disks, options| pool::check(disks, options, &mut advance, &mut damaged))?;
    drop(progress);

    scrub::print_tallies(&status.disks, "MENDABLE");
    say!();
    report::print_headline("", "The pool", &status);
    if damaged_files > 0 {
        say!("{} cannot be read in full; `plyfs extract` saves the others.", count(damaged_files, "file"));
    }
    if status.metadata_damaged {
        say!("Part of the metadata cannot be read, so some files cannot even be named.");
    }
    status.problems.iter().for_each(warn);
    let mendable: u64 = status.disks.iter().map(|disk| disk.scrub.mended_bytes).sum();
    if mendable > 0 {
        say!("{} is bad but can be mended: mount the pool and run `plyfs scrub`.", format_size(mendable));
        return Ok(Verdict::of(&status).max(Verdict::Warning).into());
    }
    Ok(Verdict::of(&status).into())
}
