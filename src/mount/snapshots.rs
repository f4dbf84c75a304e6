//! What the daemon does for `plyfs snapshot`.

use std::os::unix::ffi::OsStrExt;

use super::MountError;
use super::adapter::KernelCache;
use super::connection::{self, WRITE_BACK_LIMIT};
use super::control::{Reply, SnapshotRequest};
use crate::fs::{Schedule, Snapshot};
use crate::mount_table::MountEntry;
use crate::pool::Pool;
use crate::text::escape;

pub fn answer(
    pool: &Pool,
    mount: &MountEntry,
    cache: &KernelCache,
    request: SnapshotRequest,
) -> Result<Reply, MountError> {
    let snapshots = pool.snapshots();
    let taken = |snapshot: Snapshot| {
        Ok(Reply::Taken { name: escape(&snapshot.name), folder: snapshots.summary()?.folder.map(String::from) })
    };
    match request {
        SnapshotRequest::Create(name) => taken(snapshots.take(name.as_ref().map(|name| name.as_bytes()))?),
        SnapshotRequest::List => Ok(Reply::Snapshots(pool.list_snapshots()?)),
        SnapshotRequest::Delete(names) => {
            snapshots.delete(&names.iter().map(|name| name.as_bytes()).collect::<Vec<_>>())?;
            Ok(Reply::done())
        }
        SnapshotRequest::Diff { from, to, place } => {
            let (found, next) = snapshots.diff((from.as_bytes(), to.as_ref().map(|to| to.as_bytes())), place)?;
            Ok(Reply::Differences { found: found.into_iter().map(Into::into).collect(), next })
        }
        SnapshotRequest::Restore { name, path } => {
            // Or they would be missing from what is set aside, and land on the restored bytes.
            if cache.fetch_stores() {
                connection::wait_for_write_back(mount, WRITE_BACK_LIMIT)?;
            }
            taken(cache.across(|tell| snapshots.restore(name.as_bytes(), path.as_bytes(), tell))?)
        }
        SnapshotRequest::Schedule([None, None, None]) => Ok(Reply::Schedule(snapshots.summary()?.schedule)),
        SnapshotRequest::Schedule(counts) => {
            let edit = |Schedule { hourly, daily, monthly }: &mut Schedule| {
                [hourly, daily, monthly].into_iter().zip(counts).for_each(|(old, new)| *old = new.unwrap_or(*old));
            };
            Ok(Reply::Schedule(snapshots.edit_schedule(edit)?))
        }
    }
}
