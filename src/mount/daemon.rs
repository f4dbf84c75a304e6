//! The life of the process that serves one mount: open, mount, serve, detach, close.

use std::io::Write;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::Duration;
use std::{fs, io, panic, thread};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::adapter::Adapter;
use super::alerts::Alerts;
use super::child::run_within;
use super::connection::{self, WRITE_BACK_LIMIT};
use super::control::{Phase, Server};
use super::kernel_mount::PendingMount;
use super::last_flush::TimeoutExtender;
use super::launch::{self, Launch};
use super::log::{Level, Log};
use super::point::{self, IfBusy};
use super::responder::Responder;
use super::settings::Settings;
use super::snapshots::{MountedPool, SnapshotMounts};
use super::stop_mark::StopMark;
use super::sync::{Obstacle, Route, sentinel};
use super::{MountError, failed_to, smart, takeover, utab};
use crate::mount_table::{self, MountEntry};
use crate::pool::Pool;
use crate::pool::status::HOOK_DROPPED;

/// Two requests at a time, so that two threads can decompress for one reader.
const READ_AHEAD_KIB: &str = "2048";
/// The exit code of a Rust program that panics.
const PANIC_EXIT_CODE: i32 = 101;

/// What to mount, and where. All paths are absolute, and `point` has been claimed.
pub struct Target {
    pub pool: String,
    pub disks: Vec<PathBuf>,
    pub point: PathBuf,
}

/// Serves until unmounted or signalled, and returns once all is durable.
pub fn run(target: &Target, settings: &Settings, launch: Launch, warn: &dyn Fn(&str)) -> Result<(), MountError> {
    launch::raise_descriptor_limit();
    std::env::set_current_dir("/").map_err(failed_to("leave the starting directory"))?;
    let log = Log::start(launch, &target.point).map_err(failed_to("start the log"))?;
    exit_on_panic(log.clone());
    let alerts = Arc::new(Alerts::new(log.clone(), settings.on_change.clone(), &target.pool, &target.point));

    let opened = takeover::when_disks_are_free(&target.pool, || {
        let alerts = Arc::clone(&alerts);
        Pool::open(&target.disks, &settings.pool, Arc::new(move |event| alerts.report(event)))
    });
    let result = opened.and_then(|pool| {
        pool.warnings().iter().for_each(|warning| warn(warning));
        if settings.on_change.is_some() {
            // A pool that takes no writes now remembers it at a later mount.
            let _ = pool.set_had_hook(true);
        }
        let dropped_hook = (pool.had_hook() && settings.on_change.is_none()).then(|| HOOK_DROPPED.to_owned());
        if let Some(flaw) = alerts.examine_command().or(dropped_hook) {
            warn(&flaw);
            if matches!(launch, Launch::Background) {
                log.write(Level::Warning, flaw);
            }
        }
        let daemon = Daemon { target, launch, log: &log, alerts: &alerts };
        daemon.serve_and_close(&Arc::new(pool), settings, PendingMount::prepare(&target.point, settings, warn))
    });
    if let (Err(error), Launch::Background) = (&result, launch) {
        log.write(Level::Error, error);
    }
    log.flush();
    result
}

/// After a panic, memory may be inconsistent or a worker gone. Ending at once is a crash like any
/// other: the pool keeps its last commit, and the next mount goes on from there.
fn exit_on_panic(log: Log) {
    panic::set_hook(Box::new(move |panic| {
        let thread = thread::current();
        let name = thread.name().unwrap_or("unnamed");
        log.write(Level::Error, format_args!("stopping on a bug in plyfs: thread {name} {panic}"));
        log.flush();
        std::process::exit(PANIC_EXIT_CODE);
    }));
}

struct Daemon<'a> {
    target: &'a Target,
    launch: Launch,
    log: &'a Log,
    alerts: &'a Arc<Alerts>,
}

/// A mount that is being served.
struct Running {
    entry: MountEntry,
    mounted: Arc<MountedPool>,
    responder: Arc<Responder>,
    server: Arc<Server>,
    stop_mark: Option<StopMark>,
    /// Yields when the daemon is asked to stop, or with the result of a session that has ended.
    stops: Receiver<io::Result<()>>,
}

impl Daemon<'_> {
    fn serve_and_close(&self, pool: &Arc<Pool>, settings: &Settings, pending: PendingMount) -> Result<(), MountError> {
        let running = self.mount(pool, settings, &pending).inspect_err(|_| {
            pending.abandon();
            drop(pool.close());
        })?;
        // The mount alone holds the loop device from here on.
        drop(pending);
        let watched = smart::watch(Arc::downgrade(pool)).map_err(failed_to("start watching SMART"));
        let served = watched.and_then(|()| self.announce()).and_then(|()| wait_for_stop(&running));

        running.responder.begin_stopping();
        self.launch.report_stopping();
        let extender = TimeoutExtender::start(pool.clone(), self.launch);
        // The disks are still locked here, so no newer mount of this pool can be in the way.
        if let Err(error) = running.mounted.snapshot_mounts.detach_all().and(detach_if_ours(&running)) {
            self.log.write(Level::Warning, error);
        }
        pool.note_command("unmount");
        pool.store_history();
        let closed = pool.close();
        drop(extender);
        if closed.is_ok() {
            running.stop_mark.iter().for_each(StopMark::set);
            self.log.write(Level::Info, "unmounted; all is durable");
        }
        running.responder.report_closed(&closed);
        running.server.wait_for_clients();
        self.alerts.close();
        closed.map_err(MountError::from).and(served)
    }

    fn mount(&self, pool: &Arc<Pool>, settings: &Settings, pending: &PendingMount) -> Result<Running, MountError> {
        let point = &self.target.point;
        // One reason to stop is enough, so senders never wait for room.
        let (stop, stops) = mpsc::sync_channel(1);
        stop_on_signals(stop.clone()).map_err(failed_to("catch signals"))?;

        let (session, cache) = Adapter::mount(pool.fs(), pending)
            .map_err(|source| MountError::Refused { point: point.clone(), source })?;
        // No write is served before this, so none can be followed by a sync that goes unnoticed.
        self.make_up_for_kernel(pool, &pending.sync_route());
        let entry = mount_table::containing(point).map_err(failed_to("find the new mount"))?;
        let fuse = session.as_fd().try_clone_to_owned().map_err(failed_to("watch the mount"))?;
        let mounted =
            Arc::new(MountedPool::new(entry.clone(), cache, SnapshotMounts::new(pool.fs(), settings.clone())));
        pool.snapshots().attach(mounted.clone());
        // The history has the mount before any command can reach the daemon.
        pool.note_command("mount");
        let (pool, alerts) = (pool.clone(), self.alerts.clone());
        let responder =
            Arc::new(Responder::new(pool, entry.clone(), settings, mounted.clone(), fuse, stop.clone(), alerts));
        let handler = responder.clone();
        let server = Server::start(&self.target.pool, entry.device, Arc::new(move |request| handler.handle(request)))
            .map_err(failed_to("open the control socket"))?;
        if let Err(error) = server.listen_for_root(entry.device) {
            self.log.write(Level::Warning, format_args!("other users can hold up root's commands: {error}"));
        }

        let is_attached = || responder.phase() != Phase::Detached;
        // Without `fusectl` or a shell there is no guard, and `umount -f` does its work.
        let _ = connection::abort_when_daemon_dies(&entry, is_attached);

        let stop_mark = StopMark::prepare(&entry, is_attached);

        // Only root may raise it; the pool's own read-ahead covers for other users.
        let (major, minor) = entry.device;
        let suffix = if entry.fs_type == point::BLOCK_FS_TYPE { "-fuseblk" } else { "" };
        let setting =
            fs::File::options().write(true).open(format!("/sys/class/bdi/{major}:{minor}{suffix}/read_ahead_kb"));
        // After an early unmount, the number may be another mount's.
        if is_attached() {
            let _ = setting.and_then(|mut file| file.write_all(READ_AHEAD_KIB.as_bytes()));
        }

        // Not `Session::spawn`: its handle unmounts by path when dropped, whoever is there by
        // then. `run` returns only once the kernel has let go, and then unmounts nothing.
        thread::Builder::new()
            .name("session".into())
            .spawn(move || stop.try_send(session.run()))
            .map_err(failed_to("start serving"))?;
        Ok(Running { entry, mounted, responder, server, stop_mark, stops })
    }

    /// Does what can be done for sync(2) if the kernel does not pass it on, and logs what root could put right.
    fn make_up_for_kernel(&self, pool: &Pool, route: &Route) {
        let Route::Indirect(obstacle) = route else { return };
        if matches!(obstacle, Obstacle::NotRoot) {
            return;
        }
        let advice = "so use `plyfs sync`";
        if !matches!(obstacle, Obstacle::OldKernel) {
            self.log.write(Level::Warning, format_args!("sync may return before all is durable, {advice}: {obstacle}"));
        }
        if let Err(error) = sentinel::start(pool.fs()) {
            self.log.write(Level::Warning, format_args!("sync does not reach the pool, {advice}: {error}"));
        }
    }

    fn announce(&self) -> Result<(), MountError> {
        let Target { pool, point, .. } = self.target;
        if let Err(error) = utab::register(point) {
            let advice = "plain `umount` may not wait, so use `plyfs unmount`";
            self.log.write(Level::Warning, format_args!("{advice}: {error}"));
        }
        self.launch.report_ready().map_err(failed_to("report that the mount is ready"))?;
        self.log.write(Level::Info, format_args!("mounted pool {pool}"));
        self.alerts.start_commands().map_err(failed_to("start on_change"))
    }
}

fn stop_on_signals(stop: SyncSender<io::Result<()>>) -> io::Result<()> {
    let hang_up = (!started_by_nohup()).then_some(SIGHUP);
    let mut signals = Signals::new([SIGTERM, SIGINT].into_iter().chain(hang_up))?;
    let forward = move || signals.forever().for_each(|_| drop(stop.try_send(Ok(()))));
    thread::Builder::new().name("signals".into()).spawn(forward).map(drop)
}

fn started_by_nohup() -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = ignored.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask & 1 << (SIGHUP - 1) != 0)
}

fn wait_for_stop(running: &Running) -> Result<(), MountError> {
    loop {
        match running.stops.recv_timeout(Duration::from_secs(1)) {
            Ok(result) => return result.map_err(failed_to("serve the mount")),
            // A worker that is stuck keeps the session from ending even after an unmount.
            Err(RecvTimeoutError::Timeout) if running.responder.phase() != Phase::Detached => {
                running.responder.follow_kernel()
            }
            _ => return Ok(()),
        }
    }
}

/// While the connection lives the device number is ours alone, so this never hits another mount.
fn detach_if_ours(running: &Running) -> Result<(), MountError> {
    let MountEntry { point, device, .. } = &running.entry;
    let is_ours = || {
        point::pool_at(point).is_some_and(|top| top.device == *device) && running.responder.phase() != Phase::Detached
    };
    if is_ours() {
        // In another process: one that waits on its own mount could never exit.
        let mut sync = Command::new("sync");
        let _ = run_within(sync.arg("-f").arg(point).stderr(Stdio::null()), WRITE_BACK_LIMIT);
        let _ = connection::wait_for_write_back(&running.entry, WRITE_BACK_LIMIT);
    }
    if !is_ours() {
        Ok(())
    } else if running.entry.fs_type == point::BLOCK_FS_TYPE {
        // Unmounting this type waits on the mount as well.
        let mut umount = Command::new("/bin/umount");
        umount.args(["--internal-only", "--no-canonicalize", "--lazy"]).arg(point);
        let status = run_within(&mut umount, WRITE_BACK_LIMIT).map_err(failed_to("unmount"))?;
        status.success().then_some(()).ok_or_else(|| failed_to("unmount")(io::Error::other(status.to_string())))
    } else {
        point::detach(point, IfBusy::DetachAnyway)
    }
}
