//! `plyfs destroy`

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use crate::cli::access::slips;
use crate::cli::output::{self, count, say};
use crate::cli::parse::DiskList;
use crate::cli::{Outcome, SUCCESS};
use crate::mount::takeover;
use crate::pool::{Doomed, Pool};
use crate::text::show;

const HELP: &str = "\
It deletes the pool's labels and its folder in each directory, and nothing else.
The bytes are not overwritten.

Example:
  plyfs destroy /mnt/disk*/tank";

/// Erase an unmounted pool with all its files, for good
#[derive(clap::Args)]
#[command(after_help = HELP)]
pub struct Args {
    /// All the pool's disks that are present (paths, globs or a:b:c)
    #[arg(value_name = "DIR", required = true)]
    disks: Vec<PathBuf>,
    /// Do not ask
    #[arg(long)]
    yes: bool,
}

pub fn run(args: Args) -> Outcome {
    let disks = DiskList::from_arguments(&args.disks)?.expand()?;
    let found = Pool::peek(&disks).map_err(|error| slips::explain(&disks, error))?;
    if !args.yes && !io::stdin().is_terminal() {
        return Err("there is no terminal to ask on; add `--yes` to erase the pool with all its files".into());
    }
    takeover::refuse_if_mounted(&found.pool)?;
    let mut erased = Doomed::default();
    let mut confirm = |doomed: &Doomed| {
        erased.clone_from(doomed);
        doomed.warnings.iter().for_each(output::warn);
        args.yes || ask(doomed)
    };
    if !takeover::when_disks_are_free(&found.pool, || Pool::destroy(&disks, &mut confirm))? {
        say!("Nothing was changed.");
        return Ok(ExitCode::FAILURE);
    }
    say!("Pool {} is erased from {}.", erased.pool, count(erased.present.len(), "disk"));
    erased.absent.iter().for_each(|disk| output::warn(format_args!("{} is absent, and keeps its files", show(disk))));
    Ok(SUCCESS)
}

fn ask(doomed: &Doomed) -> bool {
    say!("This erases pool {} with all its files, for good, from:", doomed.pool);
    doomed.present.iter().for_each(|disk| output::verbatim(format_args!("  {}", show(disk))));
    output::confirm("Destroy it?")
}
