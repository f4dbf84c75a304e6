//! `plyfs unmount`

use std::time::Duration;

use crate::cli::access::{Mounted, PoolArg};
use crate::cli::{Outcome, SUCCESS, output};
use crate::mount::MountError;
use crate::mount::connection::{self, WRITE_BACK_LIMIT};
use crate::mount::control::{Client, ControlError, Reply, Request, SnapshotReply, SnapshotRequest};
use crate::mount::point::{self, IfBusy};
use crate::mount::served::ServedMount;
use crate::text::{quote, show};

pub fn run(pool: PoolArg) -> Outcome {
    let found = Mounted::find(&pool.path)?;
    let (mount, place) = (found.served(), found.word());
    if point::resolve(&pool.path)? != mount.point {
        return Err(format!("that is inside a pool; to unmount it, run `plyfs unmount {place}`").into());
    }
    // Connect first: once the mount is gone the daemon would not stay to be asked.
    let daemon = match mount.connect() {
        Err(ControlError::Stopped(_)) => {
            point::detach(&mount.point, IfBusy::DetachAnyway)?;
            output::note(format_args!("the pool had stopped cleanly and all is durable; {place} is now free"));
            return Ok(SUCCESS);
        }
        Err(ControlError::NoDaemon(_)) if point::is_dead(&mount.point) => {
            point::detach(&mount.point, IfBusy::DetachAnyway)?;
            return Err(died(&place).into());
        }
        // The kernel does not let even root see whether another user's mount is dead.
        Err(ControlError::NoDaemon(_)) if rustix::process::geteuid().is_root() && mount.owner() != Some(0) => {
            point::detach(&mount.point, IfBusy::Refuse)?;
            return Err(
                format!("no daemon answered for another user's mount at {place}; the mount point is now free").into()
            );
        }
        daemon => daemon?,
    };
    if let Some(other) = point::pools()?.iter().find(|&other| other.device == mount.device && *other != **mount) {
        let other = quote(&show(&other.point));
        return Err(format!("the pool is also mounted at {other}; run `umount {other}` first").into());
    }
    if let Ok(Reply::Snapshot(SnapshotReply::MountPoints(points))) =
        found.ask(Request::Snapshot(SnapshotRequest::MountPoints))
        && let Some(point) = points.first()
    {
        let advice =
            format!("run `umount {}`, and end any program or container that still has that mount", quote(point));
        return Err(format!("a snapshot of the pool is mounted; {advice}").into());
    }
    let daemon = let_stores_arrive(mount, daemon)?;
    point::detach(&mount.point, IfBusy::Refuse)?;
    daemon.close()?;
    Ok(SUCCESS)
}

/// Waits for the stores that an unmount would throw away, and returns a connection that is fresh.
pub fn let_stores_arrive(mount: &ServedMount, daemon: Client) -> Result<Client, MountError> {
    if connection::wait_for_write_back(mount, Duration::ZERO).is_ok() {
        return Ok(daemon);
    }
    // The daemon drops a connection that idles.
    drop(daemon);
    connection::wait_for_write_back(mount, WRITE_BACK_LIMIT)?;
    Ok(mount.connect()?)
}

pub fn died(place: &str) -> String {
    format!(
        "the daemon of {place} had died; the mount point is now free and the pool can be mounted, \
         but writes of the last 5 seconds before that may be lost unless they were synced"
    )
}
