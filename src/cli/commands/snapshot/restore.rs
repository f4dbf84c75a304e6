//! `plyfs snapshot restore`

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{ask, diff, garbled, place};
use crate::cli::Failure;
use crate::cli::access::{Mounted, PoolArg};
use crate::cli::output::{count, say};
use crate::fs::FileCounts;
use crate::mount::control::{SnapshotReply, SnapshotRequest};
use crate::pool::snapshots::RestoreStatus;
use crate::text::quote;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    name: OsString,
    /// From the pool's root, where / is everything, or in full with the mount point
    #[arg(id = "restored", value_name = "PATH")]
    path: OsString,
    /// Only say what would be changed and removed
    #[arg(long)]
    dry_run: bool,
}

pub fn run(Args { pool: PoolArg { path: mnt }, name, path, dry_run }: Args) -> Result<(), Failure> {
    let pool = Mounted::find(&mnt)?;
    let as_file = as_file(&pool, &path);
    if let Some(folder) = place::subfolder(&pool, &mnt)? {
        let in_folder = || folder.join(Path::new(&path).strip_prefix("/").unwrap_or(path.as_ref()));
        let meant: PathBuf =
            as_file.filter(|_| Path::new(&path).is_absolute()).unwrap_or_else(in_folder).components().collect();
        let meant = SnapshotRequest::Restore {
            name,
            readings: vec![place::without_snapshot(&meant).unwrap_or(meant).into()],
            dry_run,
        };
        return Err(place::refusal(&pool, &mnt, &meant, "to restore that path in the folder"));
    }
    let live_file = as_file.as_deref().and_then(place::without_snapshot);
    let readings = [path].into_iter().chain([as_file, live_file].into_iter().flatten().map(Into::into)).collect();
    let SnapshotReply::Restored(restored) = ask(&pool, SnapshotRequest::Restore { name, readings, dry_run })? else {
        return garbled();
    };
    report(&pool, restored);
    Ok(())
}

/// The path from the pool's root, if PATH leads into the pool as any other command would read it.
/// A second slash at its start rules that reading out.
fn as_file(pool: &Mounted, path: &OsStr) -> Option<PathBuf> {
    let (mount, inside) = place::locate(path.as_ref()).filter(|_| !path.as_bytes().starts_with(b"//"))?;
    (mount.device == pool.device).then_some(inside)
}

fn describe(FileCounts { files, folders }: FileCounts) -> String {
    count(files, "file") + &if folders > 0 { format!(" and {}", count(folders, "folder")) } else { String::new() }
}

fn report(pool: &Mounted, RestoreStatus { path, changed, removed, mut examples, before }: RestoreStatus) {
    let unnamed =
        [changed, removed].iter().map(|all| all.files + all.folders).sum::<u64>().saturating_sub(examples.len() as u64);
    let (changed, removed) = (describe(changed), describe(removed));
    let Some(before) = before else {
        examples.sort();
        examples.iter().for_each(|example| say!("{}", diff::line(example)));
        if unnamed > 0 {
            say!("and {unnamed} more");
        }
        return say!("Restoring {path} would change {changed}, and remove {removed}.");
    };
    say!("Restored {path}: changed {changed}, and removed {removed}.");
    say!("What was there is in the snapshot {}.", quote(&before));
    let undone = if as_file(pool, path.as_ref()).is_some() { format!("/{path}") } else { path };
    say!("For 30 days, `plyfs snapshot restore {} {} {}` undoes this.", pool.word(), quote(&before), quote(&undone));
}
