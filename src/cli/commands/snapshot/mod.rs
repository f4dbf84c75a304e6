//! `plyfs snapshot`

mod diff;
mod list;
mod mount;
mod place;
mod restore;
mod schedule;
mod versions;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

pub use schedule::describe;

use crate::cli::access::{Mounted, PoolArg};
use crate::cli::output::{self, count, format_size, say};
use crate::cli::{Failure, Outcome, SUCCESS};
use crate::fs::MAX_SNAPSHOTS;
use crate::mount::control::{ControlError, Reply, Request, SnapshotReply, SnapshotRequest};
use crate::text::show;

/// The arguments of a command on several snapshots.
#[derive(clap::Args)]
pub struct Named {
    #[command(flatten)]
    pool: PoolArg,
    #[arg(value_name = "NAME", required = true, num_args = 1..=MAX_SNAPSHOTS)]
    names: Vec<OsString>,
}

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
    #[command(after_help = "Example:\n  plyfs snapshot delete /srv/tank monday tuesday --dry-run")]
    Delete {
        #[command(flatten)]
        named: Named,
        /// Only say what deleting them together would free
        #[arg(long)]
        dry_run: bool,
    },
    /// Keep snapshots from expiring and from being deleted
    #[command(after_help = "Example:\n  plyfs snapshot hold /srv/tank monday")]
    Hold(Named),
    /// End the hold on snapshots
    #[command(after_help = "Example:\n  plyfs snapshot release /srv/tank monday")]
    Release(Named),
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
    /// List the different versions of one file that the snapshots have
    #[command(after_help = "Example:\n  plyfs snapshot versions /srv/tank/letters/draft.txt")]
    Versions {
        /// The file, which may have been deleted
        path: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Bring back a file, a folder or everything, after a snapshot of what is there
    #[command(after_help = "Example:\n  plyfs snapshot restore /srv/tank monday /photos")]
    Restore(restore::Args),
    /// End a restore that cannot finish, and leave its path half restored
    #[command(after_help = "Example:\n  plyfs snapshot abandon /srv/tank")]
    Abandon(PoolArg),
    /// Mount a snapshot read-only with the files' own inode numbers, for a backup
    #[command(after_help = "`umount DIR` ends it.\n\nExample:\n  plyfs snapshot mount /srv/tank monday /mnt/backup")]
    Mount(mount::Args),
    /// Show or change which snapshots the pool takes by itself
    #[command(after_help = "Example:\n  plyfs snapshot schedule /srv/tank --hourly 24 --daily 30")]
    Schedule(schedule::Args),
}

impl Command {
    pub fn run(self) -> Outcome {
        match self {
            Command::Create { pool, name } => create(&pool.path, name)?,
            Command::List { pool, json } => list::run(&Mounted::find(&pool.path)?, json)?,
            Command::Delete { named: Named { pool, mut names }, dry_run } => {
                names.sort();
                names.dedup();
                let these = count(names.len(), "snapshot");
                if let SnapshotReply::WouldFree(bytes) = change(&pool.path, SnapshotRequest::Delete { names, dry_run })?
                {
                    say!("Deleting {these} would free {}.", format_size(bytes));
                }
            }
            Command::Hold(Named { pool, names }) => drop(change(&pool.path, SnapshotRequest::Hold(names))?),
            Command::Release(Named { pool, names }) => drop(change(&pool.path, SnapshotRequest::Release(names))?),
            Command::Diff { pool, name, later, json } => diff::run(&Mounted::find(&pool.path)?, name, later, json)?,
            Command::Versions { path, json } => versions::run(&path, json)?,
            Command::Restore(args) => restore::run(args)?,
            Command::Abandon(pool) => abandon(&pool.path)?,
            Command::Mount(args) => mount::run(args)?,
            Command::Schedule(args) => schedule::run(args)?,
        }
        Ok(SUCCESS)
    }
}

/// What to tell someone who would look for the snapshots in the usual place.
pub fn whereabouts(folder: Option<&str>, point: &Path) -> Option<String> {
    match folder {
        Some(".snapshots") => None,
        Some(other) => Some(format!(".snapshots is yours, so the snapshots are in {}", show(&point.join(other)))),
        None => Some(".snapshots and .plyfs-snapshots are both yours; rename one to see the snapshots there".into()),
    }
}

fn garbled<T>() -> Result<T, Failure> {
    Err(ControlError::Garbled.into())
}

fn ask(pool: &Mounted, request: SnapshotRequest) -> Result<SnapshotReply, Failure> {
    let Reply::Snapshot(reply) = pool.ask(Request::Snapshot(request))? else { return garbled() };
    Ok(reply)
}

/// Asks for something that affects the whole pool, which MNT must therefore name.
fn change(mnt: &Path, request: SnapshotRequest) -> Result<SnapshotReply, Failure> {
    let pool = place::whole_pool(mnt, &request)?;
    ask(&pool, request)
}

fn abandon(mnt: &Path) -> Result<(), Failure> {
    let pool = place::whole_pool(mnt, &SnapshotRequest::Abandon)?;
    let SnapshotReply::Abandoned(restore) = ask(&pool, SnapshotRequest::Abandon)? else { return garbled() };
    let [before, path] = restore.ok_or("no restore is unfinished; `plyfs status` shows what is running")?;
    say!("The restore has ended, and {path} is partly restored. The snapshot {before} has it as it was.");
    Ok(())
}

fn create(mnt: &Path, name: Option<OsString>) -> Result<(), Failure> {
    let request = SnapshotRequest::Create(name);
    let pool = place::whole_pool(mnt, &request)?;
    let SnapshotReply::Taken { name, folder } = ask(&pool, request)? else { return garbled() };
    whereabouts(folder.as_deref(), &pool.point).inspect(|text| output::warn(text));
    say!("{name}");
    Ok(())
}
