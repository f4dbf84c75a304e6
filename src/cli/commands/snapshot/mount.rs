//! `plyfs snapshot mount`

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::{ask, place};
use crate::cli::access::PoolArg;
use crate::cli::{Failure, output};
use crate::mount::MountError;
use crate::mount::control::SnapshotRequest;
use crate::mount::point::{self, IfBusy};
use crate::mount::snapshots::Namespace;
use crate::text::{quote, show};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    name: OsString,
    /// An existing directory
    #[arg(value_name = "DIR")]
    dir: PathBuf,
}

pub fn run(Args { pool, name, dir }: Args) -> Result<(), Failure> {
    let point = free_point(&dir)?;
    let request = SnapshotRequest::Mount { name, point: point.clone().into(), namespace: Namespace::own()? };
    let pool = place::whole_pool(&pool.path, &request)?;
    if pool.point.starts_with(&point) {
        return Err(format!("a mount at {} would hide the pool; name an empty directory as DIR", show(&point)).into());
    }
    for disk in pool.status()?.disks {
        point::check_apart(&point, Path::new(&disk.path))?;
    }
    ask(&pool, request).map(drop)
}

/// Returns the canonical path of a directory on which no snapshot is mounted. It clears one whose daemon has died.
fn free_point(dir: &Path) -> Result<PathBuf, Failure> {
    let bad_point = |source| MountError::BadPoint { path: dir.into(), source };
    let point = point::resolve(dir).map_err(bad_point)?;
    if point::snapshot_at(&point).is_some() {
        if !point::is_dead(&point) {
            return Err(
                format!("a snapshot is mounted at {0} already; `umount {0}` frees it", quote(&show(&point))).into()
            );
        }
        point::detach(&point, IfBusy::DetachAnyway)?;
        output::note(format_args!("cleared the dead mount at {}", show(&point)));
    }
    if point::pool_at(&point).is_some() {
        return Err(MountError::PointTaken { point }.into());
    }
    if point.metadata().map_err(bad_point)?.is_dir() {
        Ok(point)
    } else {
        Err(bad_point(ErrorKind::NotADirectory.into()).into())
    }
}
