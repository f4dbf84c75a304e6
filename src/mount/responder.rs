//! What the daemon does for each request on the control channel.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::alerts::Alerts;
use super::connection::{self, WRITE_BACK_LIMIT};
use super::control::{Phase, Reply, Request};
use super::log::Level;
use super::program::Program;
use super::settings::{FixedOptions, Settings};
use super::snapshots::{self, MountedPool};
use super::{MountError, point};
use crate::mount_table::MountEntry;
use crate::pool::status::{HOOK_DROPPED, Topic, Warning};
use crate::pool::{Pool, PoolError, Run};

/// Answers requests, and knows the daemon's phase and whether it is read-only.
pub struct Responder {
    pool: Arc<Pool>,
    mount: MountEntry,
    options: FixedOptions,
    has_hook: bool,
    program: Program,
    mounted: Arc<MountedPool>,
    /// Locked while the pool changes over.
    read_only: Mutex<ReadOnly>,
    alerts: Arc<Alerts>,
    /// The kernel's end of the mount.
    fuse: OwnedFd,
    stop: SyncSender<io::Result<()>>,
    stopping: AtomicBool,
    closed: OnceLock<Result<(), String>>,
}

struct ReadOnly {
    /// As last seen.
    kernel: bool,
    pool: bool,
}

fn failed(error: impl ToString) -> Reply {
    Reply::Failed(error.to_string())
}

impl Responder {
    pub fn new(
        pool: Arc<Pool>,
        mount: MountEntry,
        settings: &Settings,
        mounted: Arc<MountedPool>,
        fuse: OwnedFd,
        stop: SyncSender<io::Result<()>>,
        alerts: Arc<Alerts>,
    ) -> Responder {
        let read_only = Mutex::new(ReadOnly { kernel: settings.pool.read_only, pool: settings.pool.read_only });
        let (options, stopping, closed) = (settings.fixed(), AtomicBool::new(false), OnceLock::new());
        let (has_hook, program) = (settings.on_change.is_some(), Program::of_this_process());
        Responder { pool, mount, options, has_hook, program, mounted, read_only, alerts, fuse, stop, stopping, closed }
    }

    pub fn phase(&self) -> Phase {
        if !connection::is_attached(&self.fuse) {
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

    /// Catches up with a remount that went past the helper, as `mount -i` and a shutdown do.
    pub fn follow_kernel(&self) {
        let Some(mut state) = self.read_only.try_lock() else { return };
        if let Some(read_only) = self.ask_kernel().filter(|&now| now != state.kernel) {
            state.kernel = read_only;
            if let Err(error) = self.change_over(&mut state, read_only) {
                self.alerts.log.write(Level::Error, format_args!("cannot follow the remount: {error}"));
            }
        }
    }

    fn set_read_only(&self, read_only: bool) -> Reply {
        let mut state = self.read_only.lock();
        state.kernel = self.ask_kernel().unwrap_or(state.kernel);
        self.change_over(&mut state, read_only).map_or_else(failed, |()| Reply::done())
    }

    /// Whether the filesystem is read-only there, unless no mount of it is in sight.
    fn ask_kernel(&self) -> Option<bool> {
        point::pools().ok()?.iter().find(|mount| mount.device == self.mount.device).map(MountEntry::is_read_only)
    }

    fn change_over(&self, state: &mut ReadOnly, read_only: bool) -> Result<(), MountError> {
        if read_only {
            connection::wait_for_write_back(&self.mount, WRITE_BACK_LIMIT)?;
        }
        self.pool.set_read_only(read_only)?;
        if std::mem::replace(&mut state.pool, read_only) != read_only {
            let news = if read_only { "remounted read-only; all is durable" } else { "remounted writable" };
            self.alerts.log.write(Level::Info, news);
        }
        Ok(())
    }

    fn reshape(&self, request: Request, run: Run) -> Result<Reply, PoolError> {
        let reshaper = self.pool.reshaper();
        let warnings = match request {
            Request::Replace { old, new } => reshaper.replace(Path::new(&old), Path::new(&new), run)?,
            Request::Add { disk } => reshaper.add(Path::new(&disk), run)?,
            Request::AddForMetadata { disk } => reshaper.add_for_metadata(Path::new(&disk), run)?,
            Request::Remove { disk } => reshaper.remove(Path::new(&disk), run)?,
            Request::Recode(code) => {
                return reshaper.recode(&code, run).map(|(code, warnings)| Reply::Recoded { code, warnings });
            }
            Request::Compress(_) => reshaper.check_takes_writes().map(|()| Vec::new())?,
            _ => return Ok(Reply::Failed("that command has no dry run".into())),
        };
        Ok(Reply::Done { warnings })
    }

    fn status(&self) -> Reply {
        let mut status = self.pool.status();
        let is_dropped = self.pool.had_hook() && !self.has_hook;
        let dropped_hook = is_dropped.then(|| Warning { topic: Topic::Hook, disk: None, message: HOOK_DROPPED.into() });
        status.warnings.extend([self.alerts.warning(), dropped_hook, self.program.warning()].into_iter().flatten());
        Reply::Status(Box::new(status))
    }

    fn close(&self) -> Reply {
        let _ = self.stop.try_send(Ok(()));
        self.closed.wait().clone().map_or_else(Reply::Failed, |()| Reply::done())
    }

    pub fn handle(&self, request: Request) -> Reply {
        let pool = &self.pool;
        let done = |()| Reply::done();
        let warned = |warnings| Reply::Done { warnings };
        let phase = self.phase();
        let words = request.words(|name| pool.care().path_of(name));
        let result = match request {
            Request::Phase => Ok(Reply::Phase(phase)),
            Request::Close => Ok(self.close()),
            // Those who wait for the last flush tell its progress by this.
            Request::Traffic => Ok(Reply::Traffic(pool.care().traffic())),
            // Closing makes all durable too.
            Request::Sync if phase != Phase::Serving => Ok(self.close()),
            _ if phase != Phase::Serving => {
                Ok(Reply::Failed("the pool is being unmounted; unfinished work goes on at its next mount".into()))
            }
            Request::Status => Ok(self.status()),
            Request::Sync => pool.sync().map(done),
            Request::FixedOptions => Ok(Reply::FixedOptions(self.options.clone())),
            Request::ReadOnly(read_only) => Ok(self.set_read_only(read_only)),
            Request::Upgrade => pool.upgrade().map(done),
            Request::Scrub => pool.scrub().map(done),
            Request::Replace { .. }
            | Request::Add { .. }
            | Request::AddForMetadata { .. }
            | Request::Remove { .. }
            | Request::Recode(_) => self.reshape(request, Run::Real),
            Request::Compress(level) => pool.compress(level).map(done),
            Request::SetCompression(level) => {
                pool.set_compression(level);
                Ok(Reply::done())
            }
            Request::Snapshot(request) => Ok(snapshots::answer(pool, &self.mounted, request).unwrap_or_else(failed)),
            Request::DryRun(request) => self.reshape(*request, Run::Dry),
            Request::Cancel(kind) => pool.cancel(kind).map(warned),
            Request::Clear { disk: Some(disk) } => pool.care().clear_errors(Some(Path::new(&disk))).map(done),
            Request::Clear { disk: None } => {
                pool.care().clear_errors(None).and_then(|()| pool.set_had_hook(self.has_hook)).map(done)
            }
            Request::Offline { disk } => pool.care().take_offline(Path::new(&disk)).map(warned),
            Request::Online { disk } => pool.care().bring_online(Path::new(&disk)).map(done),
            Request::History => Ok(Reply::History(pool.history())),
            Request::TestAlert => Ok(self.alerts.test().map_or_else(Reply::Failed, done)),
            Request::PauseScrub => pool.pause_scrub().map(done),
            Request::Pause(paused) => pool.set_paused(paused).map(done),
            Request::Limit { bytes_per_second } => pool.set_limit(bytes_per_second).map(done),
        };
        let reply = result.unwrap_or_else(failed);
        if let Some(words) = words.filter(|_| !matches!(reply, Reply::Failed(_))) {
            pool.note_command(&words);
            pool.store_history();
        }
        reply
    }
}
