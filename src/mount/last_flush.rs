//! Giving a pool's last flush as much time as it needs, for as long as it makes progress.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::time::Duration;
use std::{io, thread};

use super::launch::Launch;
use crate::pool::Pool;
use crate::pool::status::DiskTraffic;

/// A flush that has made no progress for this long is stuck. The service's `TimeoutStopSec` is the same.
pub const STALL_LIMIT: Duration = Duration::from_secs(180);
const LOOK_EVERY: Duration = Duration::from_secs(1);

/// A measure of the I/O that a pool's disks have completed. It changes for as long as a flush makes progress.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Progress(u64);

impl Progress {
    pub fn of(disks: &[DiskTraffic]) -> Progress {
        let counts = disks.iter().filter_map(|disk| disk.traffic);
        Progress(counts.map(|traffic| traffic.reads.bytes + traffic.writes.bytes + traffic.flushes.count).sum())
    }
}

/// Until it is dropped, each sign of progress has systemd wait another [`STALL_LIMIT`] before it kills the daemon.
pub struct TimeoutExtender {
    _ends_the_thread: SyncSender<()>,
}

impl TimeoutExtender {
    pub fn start(pool: Arc<Pool>, launch: Launch) -> io::Result<TimeoutExtender> {
        let (_ends_the_thread, end) = mpsc::sync_channel(0);
        let watch = move || {
            let measure = || Progress::of(&pool.care().traffic());
            let mut last = measure();
            while end.recv_timeout(LOOK_EVERY) == Err(RecvTimeoutError::Timeout) {
                if std::mem::replace(&mut last, measure()) != last {
                    launch.extend_timeout(STALL_LIMIT);
                }
            }
        };
        thread::Builder::new().name("last-flush".into()).spawn(watch)?;
        Ok(TimeoutExtender { _ends_the_thread })
    }
}
