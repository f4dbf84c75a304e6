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
    let as_files = as_files(&pool, &path);
    if let Some(folder) = place::subfolder(&pool, &mnt)? {
        let in_folder = || folder.join(Path::new(&path).strip_prefix("/").unwrap_or(path.as_ref()));
        let meant: PathBuf = as_files
            .into_iter()
            .next()
            .filter(|_| Path::new(&path).is_absolute())
            .unwrap_or_else(in_folder)
            .components()
            .collect();
        let readings = vec![place::without_snapshot(&meant).unwrap_or(meant).into()];
        let meant = SnapshotRequest::Restore { name, readings, dry_run };
        return Err(place::refusal(&pool, &mnt, &meant, "to restore that path in the folder"));
    }
    // Within the pool, a path that starts with a dot can only be meant from the working directory.
    let is_from_here = Path::new(&path).starts_with(".") && !as_files.is_empty();
    let readings = (!is_from_here).then(|| path.into()).into_iter().chain(as_files);
    let with_live_file = |reading: PathBuf| {
        let live_file = place::without_snapshot(&reading);
        [reading].into_iter().chain(live_file).map(OsString::from)
    };
    let readings = readings.flat_map(with_live_file).collect();
    let SnapshotReply::Restored(restored) = ask(&pool, SnapshotRequest::Restore { name, readings, dry_run })? else {
        return garbled();
    };
    report(&pool, restored);
    Ok(())
}

/// The paths from the pool's root that PATH means as the name of a file. A second slash at its start rules those out.
fn as_files(pool: &Mounted, path: &OsStr) -> Vec<PathBuf> {
    let found = if path.as_bytes().starts_with(b"//") { Vec::new() } else { place::locate(path.as_ref()) };
    found.into_iter().filter(|(mount, _)| mount.device == pool.device).map(|(_, inside)| inside).collect()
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
    let undone = if as_files(pool, path.as_ref()).is_empty() { path } else { format!("/{path}") };
    say!("For 30 days, `plyfs snapshot restore {} {} {}` undoes this.", pool.word(), quote(&before), quote(&undone));
}
