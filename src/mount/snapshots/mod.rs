//! What the daemon does for `plyfs snapshot`.

mod kernel;
mod mounts;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub use kernel::MountedPool;
pub use mounts::{MAX_SNAPSHOT_MOUNTS, Namespace, SnapshotMounts};

use super::MountError;
use super::control::{Reply, ScheduleEdit, SnapshotReply, SnapshotRequest};
use crate::fs::{PoolPath, Schedule};
use crate::pool::Pool;
use crate::pool::snapshots::{RestoreStatus, VersionStatus};
use crate::text::{escape, show};

fn as_bytes(words: &[OsString]) -> Vec<&[u8]> {
    words.iter().map(|word| word.as_bytes()).collect()
}

impl ScheduleEdit {
    fn apply(&self, schedule: &mut Schedule) {
        self.counts.iter().for_each(|&(period, count)| *schedule.count_mut(period) = count);
        schedule.off = self.off;
    }
}

pub fn answer(pool: &Pool, mounted: &MountedPool, request: SnapshotRequest) -> Result<Reply, MountError> {
    let snapshots = pool.snapshots();
    let folder = || Ok::<_, MountError>(snapshots.summary()?.folder.map(String::from));
    let reply = match request {
        SnapshotRequest::Create(name) => {
            let snapshot = snapshots.take(name.as_ref().map(|name| name.as_bytes()))?;
            SnapshotReply::Taken { name: escape(&snapshot.name), folder: folder()? }
        }
        SnapshotRequest::List => SnapshotReply::List(pool.list_snapshots()?),
        SnapshotRequest::Delete { names, dry_run: true } => {
            SnapshotReply::WouldFree(snapshots.preview_delete(&as_bytes(&names))?)
        }
        SnapshotRequest::Delete { names, dry_run: false } => {
            snapshots.delete(&as_bytes(&names)).map(|()| SnapshotReply::Done)?
        }
        SnapshotRequest::Hold(names) => snapshots.set_held(&as_bytes(&names), true).map(|()| SnapshotReply::Done)?,
        SnapshotRequest::Release(names) => {
            snapshots.set_held(&as_bytes(&names), false).map(|()| SnapshotReply::Done)?
        }
        SnapshotRequest::Diff { from, to, place } => {
            let (found, next) = snapshots.diff((from.as_bytes(), to.as_ref().map(|to| to.as_bytes())), place)?;
            SnapshotReply::Differences { found: found.into_iter().map(Into::into).collect(), next }
        }
        SnapshotRequest::Restore { name, readings, dry_run } => {
            let path = snapshots.choose_path(name.as_bytes(), &as_bytes(&readings))?;
            // The kernel would silently detach a mount whose name it is told to forget.
            for (point, place) in mounted.mounts_within() {
                let place = PoolPath::parse(place.as_os_str().as_bytes());
                if place.map_or(Ok(false), |place| snapshots.would_displace(name.as_bytes(), &path, &place))? {
                    return Err(MountError::MountInTheWay { point });
                }
            }
            let (tally, before) = if dry_run {
                (snapshots.preview_restore(name.as_bytes(), &path)?, None)
            } else {
                snapshots.restore(name.as_bytes(), &path).map(|restored| (restored.tally, Some(restored.before)))?
            };
            SnapshotReply::Restored(RestoreStatus::new(&path, tally, before))
        }
        SnapshotRequest::Abandon => SnapshotReply::Abandoned(
            snapshots
                .abandon_restore()?
                .map(|restore| [escape(&restore.before.name), escape(&restore.path.to_bytes())]),
        ),
        SnapshotRequest::ShowSchedule => SnapshotReply::Schedule(snapshots.preview_schedule(|_| ())?.into()),
        SnapshotRequest::Schedule { edit, dry_run } => {
            let edit = |schedule: &mut Schedule| edit.apply(schedule);
            SnapshotReply::Schedule(
                if dry_run { snapshots.preview_schedule(edit) } else { snapshots.edit_schedule(edit) }?.into(),
            )
        }
        SnapshotRequest::Versions(path) => {
            let versions = snapshots.versions(&PoolPath::parse(path.as_bytes())?)?;
            SnapshotReply::Versions {
                found: versions.into_iter().map(VersionStatus::from).collect(),
                folder: folder()?,
            }
        }
        SnapshotRequest::Mount { name, point, namespace } => {
            let _nothing_deleted = snapshots.hold_off();
            mounted.snapshot_mounts.mount(&snapshots.named(name.as_bytes())?, Path::new(&point), namespace)?;
            SnapshotReply::Done
        }
        SnapshotRequest::MountPoints => {
            SnapshotReply::MountPoints(snapshots.mounts().iter().map(|mount| show(&mount.1)).collect())
        }
    };
    Ok(Reply::Snapshot(reply))
}
