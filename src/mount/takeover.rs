//! Getting a mount point and a pool's disks from whatever had them before: a daemon that died, or
//! one that is still finishing. A daemon that is serving keeps them.

use std::fs::OpenOptions;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::MountError;
use super::control::{Client, ControlError, Phase, Request};
use super::last_flush::{Progress, STALL_LIMIT};
use super::point::{self, IfBusy};
use crate::pool::PoolError;
use crate::text::show;

/// A daemon that was signalled just now needs a moment to notice.
const SIGNAL_GRACE: Duration = Duration::from_millis(500);
/// A killed daemon keeps its locks until its last thread is out of the kernel.
const EXIT_GRACE: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(25);

/// Tells for how long a daemon that is making its last writes durable has made no progress.
struct Stall {
    since: Instant,
    progress: Option<Progress>,
}

impl Stall {
    fn new() -> Stall {
        Stall { since: Instant::now(), progress: None }
    }

    /// The I/O of a daemon that still serves does not count, since it would never end.
    fn observe(&mut self, daemon: &mut Client) {
        if daemon.phase != Phase::Serving
            && let Some(now) = daemon.progress()
            && self.progress.replace(now) != Some(now)
        {
            self.since = Instant::now();
        }
    }
}

pub fn check_fuse() -> Result<(), MountError> {
    match OpenOptions::new().read(true).write(true).open("/dev/fuse") {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(MountError::FuseDenied(error)),
        Err(_) => Err(MountError::NoFuse),
    }
}

/// Returns the canonical path of a directory on which no pool is mounted.
pub fn claim_point(path: &Path, tell: &dyn Fn(&str)) -> Result<PathBuf, MountError> {
    let bad_point = |source| MountError::BadPoint { path: path.into(), source };
    let point = point::resolve(path).map_err(bad_point)?;
    let mut stall = Stall::new();
    while let Some(entry) = point::pool_at(&point) {
        let patience = match Client::connect(&entry) {
            Ok(client) if client.phase == Phase::Serving => SIGNAL_GRACE,
            Ok(mut client) => {
                stall.observe(&mut client);
                STALL_LIMIT
            }
            Err(ControlError::Stopped(_)) => {
                point::detach(&point, IfBusy::DetachAnyway)?;
                tell(&format!("cleared the mount at {} that a clean stop had left behind", show(&point)));
                continue;
            }
            Err(_) if point::is_dead(&point) => {
                point::detach(&point, IfBusy::DetachAnyway)?;
                tell(&format!("cleared the dead mount at {}", show(&point)));
                continue;
            }
            Err(_) => SIGNAL_GRACE,
        };
        if stall.since.elapsed() > patience && point::pool_at(&point).is_some() {
            return Err(MountError::PointTaken { point });
        }
        sleep(RETRY_PAUSE);
    }
    if !point.metadata().map_err(bad_point)?.is_dir() {
        return Err(bad_point(ErrorKind::NotADirectory.into()));
    }
    Ok(point)
}

/// A mounted pool holds no lock on a disk that is offline.
pub fn refuse_if_mounted(pool: &str) -> Result<(), MountError> {
    let mut serving = Client::all_of_pool(pool);
    serving.retain(|daemon| daemon.phase == Phase::Serving);
    point_of(&mut serving)?.map_or(Ok(()), |point| Err(MountError::AlreadyMounted { point }))
}

/// Where one of these daemons is mounted.
fn point_of(daemons: &mut [Client]) -> Result<Option<PathBuf>, MountError> {
    let mounts = point::pools()?;
    Ok(daemons.iter_mut().find_map(|daemon| {
        let mount = mounts.iter().find(|mount| mount.device == daemon.device)?;
        // The number was the daemon's own in that table only if the daemon is still attached afterwards.
        let is_attached = daemon.call(&Request::Phase).is_ok() && daemon.phase != Phase::Detached;
        is_attached.then(|| mount.point.clone())
    }))
}

/// Calls `open` until the disks of `pool` are free, or it is plain that they will not be.
pub fn when_disks_are_free<T>(pool: &str, mut open: impl FnMut() -> Result<T, PoolError>) -> Result<T, MountError> {
    let (mut stall, mut last_seen_finishing) = (Stall::new(), Instant::now());
    loop {
        let in_use = match open() {
            Err(error @ PoolError::InUse { .. }) => error,
            result => return Ok(result?),
        };
        let mut daemons = Client::all_of_pool(pool);
        if let Some(finishing) = daemons.iter_mut().find(|daemon| daemon.phase != Phase::Serving) {
            stall.observe(finishing);
            last_seen_finishing = Instant::now();
        }
        let (patience, refusal) = match (point_of(&mut daemons)?, daemons.first()) {
            (Some(point), _) => (SIGNAL_GRACE, MountError::AlreadyMounted { point }),
            (None, Some(daemon)) => (EXIT_GRACE, MountError::StillOpen { pid: daemon.pid }),
            (None, None) => (EXIT_GRACE, in_use.into()),
        };
        // A daemon that is ending waits for its clients to leave.
        drop(daemons);
        if last_seen_finishing.elapsed() > patience || stall.since.elapsed() > STALL_LIMIT {
            return Err(refusal);
        }
        sleep(RETRY_PAUSE);
    }
}
