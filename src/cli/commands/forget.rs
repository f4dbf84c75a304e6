//! `plyfs forget`

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use crate::cli::access::slips;
use crate::cli::output::{self, say};
use crate::cli::parse::{DiskList, is_disk_number};
use crate::cli::{Outcome, SUCCESS};
use crate::mount::{point, takeover};
use crate::pool::{Forgotten, Pool};
use crate::text::{quote, show};

const HELP: &str = "\
This is the last resort, for a pool that has too few disks left to be mounted
for writing. While it can be, use `plyfs replace` or `plyfs remove`. No data is
changed or deleted.

Example:
  plyfs forget /mnt/disk*/tank --disk /mnt/disk3/tank";

/// Tell an unmounted pool that a disk will never return, so that it can be written again
#[derive(clap::Args)]
#[command(after_help = HELP)]
pub struct Args {
    /// The pool's disks in any order (paths, globs or a:b:c)
    #[arg(value_name = "DIR", required = true)]
    disks: Vec<PathBuf>,
    /// The disk that is gone: its path, or its number in `plyfs status`
    #[arg(long)]
    disk: PathBuf,
    /// Do not ask
    #[arg(long)]
    yes: bool,
}

pub fn run(args: Args) -> Outcome {
    if !args.yes && !io::stdin().is_terminal() {
        return Err("there is no terminal to ask on; add `--yes` if the disk will never be written again".into());
    }
    let disks = DiskList::from_arguments(&args.disks)?.expand()?;
    let disk = if is_disk_number(&args.disk) { args.disk } else { point::resolve_leniently(&args.disk)? };
    let mut name = String::new();
    let mut confirm = |forgotten: &Forgotten| {
        name = show(&forgotten.path);
        if forgotten.is_present {
            output::warn(format_args!("{name} is present; if it takes writes, the next mount counts on it again"));
        }
        args.yes || ask(&name)
    };
    let found = Pool::peek(&disks).map_err(|error| slips::explain(&disks, error))?;
    if !takeover::when_disks_are_free(&found.pool, || Pool::forget(&disks, &disk, &mut confirm))? {
        say!("Nothing was changed.");
        return Ok(ExitCode::FAILURE);
    }
    say!("The pool no longer waits for {name}.");
    say!("Next: mount it, which says if another disk must be given up first.");
    say!("Then run `plyfs replace MNT {} NEW_DIR`.", quote(&name));
    Ok(SUCCESS)
}

fn ask(name: &str) -> bool {
    say!("The pool will go on without {name}. If that disk has been written since");
    say!("it was parted from these, or ever is, the two sides can never be joined again.");
    output::confirm("Forget it?")
}
