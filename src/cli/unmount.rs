//! `plyfs unmount`

use super::mounted::PoolArg;
use super::{Outcome, SUCCESS};
use crate::mount::control::{Client, ControlError};
use crate::mount::point::{self, IfBusy};
use crate::text::{quote, show};

pub fn run(pool: PoolArg) -> Outcome {
    let mount = point::find(&pool.path)?;
    let place = quote(&show(&mount.point));
    if point::resolve(&pool.path)? != mount.point {
        return Err(format!("that is inside a pool; to unmount it, run `plyfs unmount {place}`").into());
    }
    // Connect first: once the mount is gone the daemon would not stay to be asked.
    let daemon = match Client::connect(&mount) {
        Err(ControlError::NoDaemon(_)) if point::is_dead(&mount.point) => {
            point::detach(&mount.point, IfBusy::DetachAnyway)?;
            return Err(died(&place).into());
        }
        daemon => daemon?,
    };
    let mut others = point::pools()?.into_iter();
    if let Some(other) = others.find(|other| other.device == mount.device && *other != mount) {
        let other = quote(&show(&other.point));
        return Err(format!("the pool is also mounted at {other}; run `umount {other}` first").into());
    }
    point::detach(&mount.point, IfBusy::Refuse)?;
    daemon.close()?;
    Ok(SUCCESS)
}

pub fn died(place: &str) -> String {
    format!(
        "the daemon of {place} had died; the mount point is now free and the pool can be mounted, \
         but writes of the last 5 seconds before that may be lost unless they were synced"
    )
}
