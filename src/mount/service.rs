//! What the daemon does for each request on the control channel.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, OnceLock};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::control::{Handler, Phase, Reply, Request};
use super::daemon::Stop;
use crate::pool::{Pool, PoolError};

pub struct Service {
    pool: Arc<Pool>,
    /// The kernel's end of the mount.
    fuse: OwnedFd,
    stop: SyncSender<Stop>,
    stopping: AtomicBool,
    closed: OnceLock<Result<(), String>>,
}

impl Service {
    pub fn new(pool: Arc<Pool>, fuse: OwnedFd, stop: SyncSender<Stop>) -> Service {
        Service { pool, fuse, stop, stopping: AtomicBool::new(false), closed: OnceLock::new() }
    }

    pub fn phase(&self) -> Phase {
        let mut watched = [PollFd::new(&self.fuse, PollFlags::empty())];
        let _ = poll(&mut watched, Some(&Timespec::default()));
        if watched[0].revents().contains(PollFlags::ERR) {
            Phase::Detached
        } else if self.stopping.load(Ordering::Relaxed) {
            Phase::Stopping
        } else {
            Phase::Serving
        }
    }

    pub fn begin_stopping(&self) {
        self.stopping.store(true, Ordering::Relaxed);
    }

    /// Answers everyone who waits for the pool to close.
    pub fn report_closed(&self, result: &Result<(), PoolError>) {
        let _ = self.closed.set(result.as_ref().copied().map_err(PoolError::to_string));
    }

    fn close(&self) -> Reply {
        let _ = self.stop.try_send(Stop::Asked);
        self.closed.wait().clone().map_or_else(Reply::Failed, |()| Reply::done())
    }
}

impl Handler for Service {
    fn handle(&self, request: Request) -> Reply {
        let pool = &self.pool;
        let done = |()| Reply::done();
        let warned = |warnings| Reply::Done { warnings };
        let phase = self.phase();
        let result = match request {
            Request::Phase => Ok(Reply::Phase(phase)),
            Request::Close => Ok(self.close()),
            // Closing makes all durable too.
            Request::Sync if phase != Phase::Serving => Ok(self.close()),
            _ if phase != Phase::Serving => {
                Ok(Reply::Failed("the pool is being unmounted; unfinished work goes on at its next mount".into()))
            }
            Request::Status => Ok(Reply::Status(Box::new(pool.status()))),
            Request::Sync => pool.sync().map(done),
            Request::Scrub => pool.scrub().map(done),
            Request::Replace { old, new } => pool.replace(Path::new(&old), Path::new(&new)).map(warned),
            Request::Add { disk } => pool.add(Path::new(&disk)).map(warned),
            Request::Remove { disk } => pool.remove(Path::new(&disk)).map(warned),
            Request::Recode(code) => pool.recode(&code).map(Reply::Code),
            Request::Pause(paused) => pool.set_paused(paused).map(done),
            Request::Limit { bytes_per_second } => pool.set_limit(bytes_per_second).map(done),
        };
        result.unwrap_or_else(|error| Reply::Failed(error.to_string()))
    }
}
