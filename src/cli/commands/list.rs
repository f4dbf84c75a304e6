//! `plyfs list`

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Serialize;

use crate::cli::access::{Mounted, search};
use crate::cli::output::{self, say};
use crate::cli::parse::DiskList;
use crate::cli::{Outcome, SUCCESS};
use crate::mount::control::Client;
use crate::mount::point;
use crate::pool::Pool;
use crate::pool::status::{DiskState, PoolState, Status};
use crate::text::{json_word, quote, show};

/// List the pools on this machine's mounted disks, whether they are mounted or not
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  plyfs list\n  plyfs list /mnt --json")]
pub struct Args {
    /// Look only in these directories, and up to two levels below them
    #[arg(value_name = "DIR")]
    dirs: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The field names are those of `list --json`.
#[derive(Default, Serialize)]
struct Listed {
    /// `None` for a mount whose daemon has died, since only the daemon knew which pool it served.
    pool: Option<String>,
    mount_point: Option<String>,
    /// Only a daemon knows it.
    state: Option<PoolState>,
    disks: Vec<String>,
    missing: Vec<String>,
    /// Why its daemon could not be asked, or its labels could not be read.
    problem: Option<String>,
}

impl Listed {
    fn mounted(pool: &Mounted, status: Status) -> Listed {
        let paths = |missing| {
            let disks = status.disks.iter().filter(|disk| (disk.state == DiskState::Missing) == missing);
            disks.map(|disk| disk.path.clone()).collect()
        };
        let (disks, missing, mount_point) = (paths(false), paths(true), Some(show(&pool.point)));
        Listed { pool: Some(status.pool), mount_point, state: Some(status.state), disks, missing, problem: None }
    }

    fn unmounted(pool: String, dirs: &[PathBuf]) -> Listed {
        let pool = Some(pool);
        let shown = |paths: &[PathBuf]| paths.iter().map(|path| show(path)).collect();
        match Pool::peek(dirs) {
            Ok(found) => {
                Listed { pool, disks: shown(&found.present), missing: shown(&found.missing), ..Listed::default() }
            }
            Err(error) => Listed { pool, disks: shown(dirs), problem: Some(error.to_string()), ..Listed::default() },
        }
    }

    fn print(&self) {
        let name = self.pool.as_ref().map_or("An unknown pool".to_owned(), |id| format!("Pool {id}"));
        match (&self.mount_point, self.state) {
            (Some(point), Some(state)) => say!("{name} is mounted at {point}, and is {}.", json_word(state)),
            (Some(point), None) => say!("{name} is mounted at {point}."),
            (None, _) => say!("{name} is not mounted."),
        }
        self.disks.iter().for_each(|disk| output::verbatim(format_args!("  {}", quote(disk))));
        self.missing.iter().for_each(|disk| output::verbatim(format_args!("  {} is missing", quote(disk))));
        self.problem.iter().for_each(output::warn);
    }
}

pub fn run(args: Args) -> Outcome {
    let mut starts = Vec::new();
    for dir in DiskList::from_arguments(&args.dirs)?.expand()? {
        starts.push(point::resolve(&dir).map_err(|error| format!("cannot look in {}: {error}", show(&dir)))?);
    }
    let search = if starts.is_empty() { search::everywhere() } else { search::below(&starts) };
    search.silent.iter().for_each(|path| output::warn(format_args!("{} does not answer", show(path))));
    let mut seen: BTreeMap<String, Vec<PathBuf>> = BTreeMap::new();
    search.found.into_iter().for_each(|disk| seen.entry(disk.pool).or_default().push(disk.path));

    let mut pools = Vec::new();
    for mounted in Mounted::all()? {
        let listed = match mounted.status() {
            Ok(status) => Listed::mounted(&mounted, status),
            Err(error) => {
                let pool = Client::claimed_pool(&mounted);
                if pool.is_none() && !mounted.is_still_listed()? {
                    continue;
                }
                let found = pool.as_ref().and_then(|pool| seen.get(pool));
                let disks = found.into_iter().flatten().map(|path| show(path)).collect();
                let (mount_point, problem) = (Some(show(&mounted.point)), Some(error.to_string()));
                Listed { pool, mount_point, disks, problem, ..Listed::default() }
            }
        };
        if listed.pool.as_ref().and_then(|pool| seen.remove(pool)).is_some() || starts.is_empty() {
            pools.push(listed);
        }
    }
    pools.extend(seen.into_iter().map(|(pool, dirs)| Listed::unmounted(pool, &once_each(dirs))));
    if args.json {
        output::json(&pools)?;
    } else if pools.is_empty() {
        say!("No pool was found. Are its disks mounted? `plyfs list DIR` looks deeper.");
    } else {
        pools.iter().for_each(Listed::print);
    }
    Ok(SUCCESS)
}

/// A bind mount shows one directory under two paths.
fn once_each(mut dirs: Vec<PathBuf>) -> Vec<PathBuf> {
    let mut known = std::collections::BTreeSet::new();
    dirs.retain(|dir| rustix::fs::stat(dir).is_ok_and(|stat| known.insert((stat.st_dev, stat.st_ino))));
    dirs
}
