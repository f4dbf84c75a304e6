//! `plyfs snapshot`

use std::ffi::OsString;
use std::path::Path;

use crate::cli::access::{Mounted, PoolArg};
use crate::cli::output::{self, format_size, say};
use crate::cli::{Failure, Outcome, SUCCESS};
use crate::fs::{Schedule, time_name};
use crate::mount::control::{ControlError, Reply, Request, SnapshotRequest};
use crate::pool::DifferenceStatus;
use crate::text::{json_word, quote, show};

/// So many of the longest names fit in one request.
const NAMES_AT_ONCE: usize = 50;
/// A longer diff is sorted in parts.
const SORTED_AT_ONCE: usize = 200_000;

/// Keep the files as they are now, and get them back later
#[derive(clap::Subcommand)]
pub enum Command {
    /// Take a snapshot of the whole pool, and print its name
    #[command(after_help = "It shows in MNT/.snapshots/NAME.\n\nExample:\n  plyfs snapshot create /srv/tank")]
    Create {
        #[command(flatten)]
        pool: PoolArg,
        /// [default: the time, as in 2026-12-21T03.00.00Z]
        name: Option<OsString>,
    },
    /// List the snapshots, and what deleting each would free
    #[command(after_help = "Example:\n  plyfs snapshot list /srv/tank")]
    List {
        #[command(flatten)]
        pool: PoolArg,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Delete snapshots; their room comes back in the background
    #[command(after_help = "Example:\n  plyfs snapshot delete /srv/tank monday")]
    Delete {
        #[command(flatten)]
        pool: PoolArg,
        #[arg(value_name = "NAME", required = true)]
        names: Vec<OsString>,
    },
    /// List what was added, removed, changed and renamed since a snapshot
    #[command(after_help = "Example:\n  plyfs snapshot diff /srv/tank monday")]
    Diff {
        #[command(flatten)]
        pool: PoolArg,
        name: OsString,
        /// The snapshot to compare with [default: the present]
        later: Option<OsString>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Bring back a file, a folder or everything, after a snapshot of what is there
    #[command(after_help = "Example:\n  plyfs snapshot restore /srv/tank monday /photos")]
    Restore {
        #[command(flatten)]
        pool: PoolArg,
        name: OsString,
        /// From the pool's root; / is everything
        #[arg(id = "restored", value_name = "PATH")]
        path: OsString,
    },
    /// Show or change which snapshots the pool takes by itself
    #[command(after_help = "Example:\n  plyfs snapshot schedule /srv/tank --hourly 24 --daily 30")]
    Schedule {
        #[command(flatten)]
        pool: PoolArg,
        /// Keep one for each of the last N hours with changes
        #[arg(long, value_name = "N")]
        hourly: Option<u32>,
        /// The same for days
        #[arg(long, value_name = "N")]
        daily: Option<u32>,
        /// The same for months
        #[arg(long, value_name = "N")]
        monthly: Option<u32>,
        /// Take no more, and keep those that there are
        #[arg(long, conflicts_with_all = ["hourly", "daily", "monthly"])]
        off: bool,
    },
}

impl Command {
    pub fn run(self) -> Outcome {
        let find = |pool: PoolArg| Mounted::find(&pool.path);
        match self {
            Command::Create { pool, name } => say!("{}", take(&find(pool)?, SnapshotRequest::Create(name))?),
            Command::List { pool, json } => list(&find(pool)?, json)?,
            Command::Delete { pool, names } => {
                let pool = find(pool)?;
                for names in names.chunks(NAMES_AT_ONCE) {
                    ask(&pool, SnapshotRequest::Delete(names.to_vec()))?;
                }
            }
            Command::Diff { pool, name, later, json } => diff(&find(pool)?, name, later, json)?,
            Command::Restore { pool, name, path } => restore(&find(pool)?, name, path)?,
            Command::Schedule { pool, hourly, daily, monthly, off } => {
                let counts = if off { [Some(0); 3] } else { [hourly, daily, monthly] };
                let Reply::Schedule(schedule) = ask(&find(pool)?, SnapshotRequest::Schedule(counts))? else {
                    return Err(ControlError::Garbled.into());
                };
                match describe(schedule) {
                    Some(kept) => say!("The schedule keeps {kept}."),
                    None => say!("The schedule is off."),
                }
            }
        }
        Ok(SUCCESS)
    }
}

/// `24 hourly, 30 daily`, unless it is off.
pub fn describe(Schedule { hourly, daily, monthly }: Schedule) -> Option<String> {
    let kinds = [(hourly, "hourly"), (daily, "daily"), (monthly, "monthly")].into_iter().filter(|kind| kind.0 > 0);
    kinds.map(|(count, kind)| format!("{count} {kind}")).reduce(|all, next| format!("{all}, {next}"))
}

/// What to tell someone who would look for the snapshots in the usual place.
pub fn whereabouts(folder: Option<&str>, point: &Path) -> Option<String> {
    match folder {
        Some(".snapshots") => None,
        Some(other) => Some(format!(".snapshots is yours, so the snapshots are in {}", show(&point.join(other)))),
        None => Some(".snapshots and .plyfs-snapshots are both yours; rename one to see the snapshots there".into()),
    }
}

fn ask(pool: &Mounted, request: SnapshotRequest) -> Result<Reply, Failure> {
    pool.ask(Request::Snapshot(request))
}

/// For a request that takes a snapshot. Returns its name.
fn take(pool: &Mounted, request: SnapshotRequest) -> Result<String, Failure> {
    let Reply::Taken { name, folder } = ask(pool, request)? else { return Err(ControlError::Garbled.into()) };
    whereabouts(folder.as_deref(), &pool.point).inspect(|text| output::warn(text));
    Ok(name)
}

fn restore(pool: &Mounted, name: OsString, path: OsString) -> Result<(), Failure> {
    let before = take(pool, SnapshotRequest::Restore { name, path: path.clone() })?;
    say!("Restored {}.", show(path.as_ref()));
    say!("What was there is in the snapshot {}.", quote(&before));
    Ok(())
}

fn list(pool: &Mounted, json: bool) -> Result<(), Failure> {
    let Reply::Snapshots(all) = ask(pool, SnapshotRequest::List)? else { return Err(ControlError::Garbled.into()) };
    if json {
        return Ok(output::json(&all)?);
    } else if all.is_empty() {
        say!("There are no snapshots; `plyfs snapshot create {}` takes one.", pool.word());
        return Ok(());
    }
    let rows = all.into_iter().map(|snapshot| {
        let created = time_name(snapshot.created)[..16].replace('T', " ").replace('.', ":");
        let by = if snapshot.scheduled { "schedule" } else { "hand" };
        vec![snapshot.name, created, format_size(snapshot.unique_bytes), by.into()]
    });
    output::table_under(&["NAME", "CREATED (UTC)", "FREES", "BY"], rows);
    let together = pool.status()?.snapshots;
    say!("\nDeleting them all would free {}.", format_size(together.held_bytes));
    whereabouts(together.folder.as_deref(), &pool.point).inspect(|text| output::warn(text));
    Ok(())
}

fn diff(pool: &Mounted, from: OsString, to: Option<OsString>, json: bool) -> Result<(), Failure> {
    let (mut place, mut waiting, mut opening) = (None, Vec::new(), '[');
    loop {
        let request = SnapshotRequest::Diff { from: from.clone(), to: to.clone(), place };
        let Reply::Differences { found, next } = ask(pool, request)? else { return Err(ControlError::Garbled.into()) };
        waiting.extend(found);
        if next.is_none() || waiting.len() >= SORTED_AT_ONCE {
            waiting.sort();
            for difference in waiting.drain(..) {
                match json {
                    true => say!("{} {}", std::mem::replace(&mut opening, ','), serde_json::to_string(&difference)?),
                    false => say!("{}", line(&difference)),
                }
            }
        }
        place = next;
        if place.is_none() {
            json.then(|| say!("{}]", if opening == '[' { "[" } else { "" }));
            return Ok(());
        }
    }
}

fn line(DifferenceStatus { path, change, from, directory }: &DifferenceStatus) -> String {
    let slash = if *directory && path != "/" { "/" } else { "" };
    let from = from.as_ref().map(|from| format!("{from}{slash} -> ")).unwrap_or_default();
    format!("{:<8} {from}{path}{slash}", json_word(change))
}
