//! `plyfs clear`, `offline` and `online`: looking after one disk.

use std::path::PathBuf;

use crate::cli::access::{Mounted, PoolArg};
use crate::cli::output::{self, count, say};
use crate::cli::{Outcome, SUCCESS};
use crate::mount::control::Request;
use crate::pool::status::{DiskStatus, HOOK_DROPPED};
use crate::text::quote;

/// Acknowledge the disks' errors, so that only new ones are reported
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  plyfs clear /srv/tank\n  plyfs clear /srv/tank /mnt/disk3/tank")]
pub struct ClearArgs {
    #[command(flatten)]
    pool: PoolArg,
    /// Only this disk: its path, or its number in `plyfs status`
    disk: Option<PathBuf>,
}

pub fn clear(args: ClearArgs) -> Outcome {
    let pool = Mounted::find(&args.pool.path)?;
    let named = args.disk.map(|name| pool.old_disk(&name)).transpose()?;
    let status = pool.status()?;
    let drops_hook = named.is_none() && status.warnings.iter().any(|warning| warning.message == HOOK_DROPPED);
    let mut disks = named.as_ref().map_or(status.disks, |old| vec![old.status.clone()]);
    pool.ask(Request::Clear { disk: named.map(|old| old.name) })?;
    if drops_hook {
        say!("The pool no longer expects an on_change command.");
    }
    disks.retain(|disk| disk.new_errors.total() > 0);
    if disks.is_empty() {
        say!("There were no new errors.");
    }
    for DiskStatus { path, new_errors, .. } in disks {
        say!("Acknowledged {} of {path}.", count(new_errors.total(), "error"));
    }
    Ok(SUCCESS)
}

/// The arguments of `offline` and `online`.
#[derive(clap::Args)]
pub struct DiskArgs {
    #[command(flatten)]
    pool: PoolArg,
    /// Its path, or its number in `plyfs status`
    disk: PathBuf,
}

pub fn offline(args: DiskArgs) -> Outcome {
    let pool = Mounted::find(&args.pool.path)?;
    let disk = pool.old_disk(&args.disk)?;
    pool.ask(Request::Offline { disk: disk.name.clone() })?;
    say!("The pool has let go of {disk}, which can now be unmounted.");
    say!("To turn back: `plyfs online {} {}`", pool.word(), quote(&disk.status.path));
    let status = pool.status()?;
    if status.can_lose < 1 {
        output::warn("one more failed disk would lose data");
    } else if status.can_lose_drives == Some(0) && !status.is_on_one_filesystem() {
        output::warn(format_args!("one failed {} could now lose data", status.drive_noun));
    }
    Ok(SUCCESS)
}

pub fn online(args: DiskArgs) -> Outcome {
    let pool = Mounted::find(&args.pool.path)?;
    let disk = pool.old_disk(&args.disk)?;
    pool.ask(Request::Online { disk: disk.name })?;
    say!("{} is in the pool, and catches up on what it has missed.", disk.status.path);
    Ok(SUCCESS)
}
