//! The life of the process that serves one mount: open, mount, serve, detach, close.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::Duration;
use std::{fs, io, panic, thread};

use fuser::{MountOption, SessionACL};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::adapter::Adapter;
use super::alerts::Alerts;
use super::child::run_within;
use super::control::{Phase, Server};
use super::launch::{self, Launch};
use super::log::{Level, Log};
use super::point::{self, IfBusy};
use super::service::Service;
use super::{MountError, failed_to, takeover, utab};
use crate::mounts::{self, MountEntry};
use crate::pool::{Options, Pool};

const FUSE_THREADS: usize = 16;
const READ_AHEAD_KIB: &str = "1024";
/// How long the kernel gets to hand over the cached writes of files that are still open.
const WRITE_BACK_LIMIT: Duration = Duration::from_secs(20);
/// The exit code of a Rust program that panics.
const PANIC_EXIT_CODE: i32 = 101;

/// What `-o` decides.
pub struct Settings {
    pub pool: Options,
    /// Shown as the mount's source. `mount -a` knows an fstab line as mounted by it.
    pub source: String,
    pub access: SessionACL,
    pub suid: bool,
    pub devices: bool,
    pub exec: bool,
    pub synchronous: bool,
    pub on_change: Option<OsString>,
}

/// What to mount, and where. All paths are absolute, and `point` has been claimed.
pub struct Target {
    pub pool: String,
    pub disks: Vec<PathBuf>,
    pub point: PathBuf,
}

/// Why the daemon stops serving.
pub(super) enum Stop {
    Asked,
    SessionEnded(io::Result<()>),
}

/// Serves until unmounted or signalled, and returns once all is durable.
pub fn run(target: &Target, settings: &Settings, launch: Launch, warn: &dyn Fn(&str)) -> Result<(), MountError> {
    launch::raise_descriptor_limit();
    std::env::set_current_dir("/").map_err(failed_to("leave the starting directory"))?;
    let log = Log::start(launch, &target.point).map_err(failed_to("start the log"))?;
    exit_on_panic(log.clone());
    let alerts = Arc::new(Alerts::new(log.clone(), settings.on_change.clone()));

    let opened = takeover::when_disks_are_free(&target.pool, || {
        let alerts = Arc::clone(&alerts);
        Pool::open(&target.disks, &settings.pool, Arc::new(move |event| alerts.report(event)))
    });
    let result = opened.and_then(|pool| {
        pool.warnings().iter().for_each(|warning| warn(warning));
        let daemon = Daemon { target, launch, log: &log, alerts: &alerts };
        daemon.serve_and_close(&Arc::new(pool), settings)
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
    alerts: &'a Alerts,
}

/// A mount that is being served.
struct Running {
    entry: MountEntry,
    service: Arc<Service>,
    server: Server,
    stops: Receiver<Stop>,
}

impl Daemon<'_> {
    fn serve_and_close(&self, pool: &Arc<Pool>, settings: &Settings) -> Result<(), MountError> {
        let running = self.mount(pool, settings).inspect_err(|_| drop(pool.close()))?;
        let served = self.announce().and_then(|()| wait_for_stop(&running));

        running.service.begin_stopping();
        self.launch.report_stopping();
        // The disks are still locked here, so no newer mount of this pool can be in the way.
        if let Err(error) = detach_if_ours(&running) {
            self.log.write(Level::Warning, error);
        }
        let closed = pool.close();
        if closed.is_ok() {
            self.log.write(Level::Info, "unmounted; all is durable");
        }
        running.service.report_closed(&closed);
        running.server.wait_for_clients();
        self.alerts.flush();
        closed.map_err(MountError::from).and(served)
    }

    fn mount(&self, pool: &Arc<Pool>, settings: &Settings) -> Result<Running, MountError> {
        let point = &self.target.point;
        // One reason to stop is enough, so senders never wait for room.
        let (stop, stops) = mpsc::sync_channel(1);
        stop_on_signals(stop.clone()).map_err(failed_to("catch signals"))?;

        let session = Adapter::mount(pool.fs(), point, &fuse_config(settings))
            .map_err(|source| MountError::Refused { point: point.clone(), source })?;
        let entry = mounts::containing(point).map_err(failed_to("find the new mount"))?;
        let fuse = session.as_fd().try_clone_to_owned().map_err(failed_to("watch the mount"))?;
        let service = Arc::new(Service::new(Arc::clone(pool), fuse, stop.clone()));
        let server = Server::start(&self.target.pool, entry.device, service.clone())
            .map_err(failed_to("open the control socket"))?;

        // Only root may raise it; the pool's own read-ahead covers for other users.
        let (major, minor) = entry.device;
        let _ = fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), READ_AHEAD_KIB);

        // Not `Session::spawn`: its handle unmounts by path when dropped, whoever is there by
        // then. `run` returns only once the kernel has let go, and then unmounts nothing.
        thread::Builder::new()
            .name("session".into())
            .spawn(move || stop.try_send(Stop::SessionEnded(session.run())))
            .map_err(failed_to("start serving"))?;
        Ok(Running { entry, service, server, stops })
    }

    fn announce(&self) -> Result<(), MountError> {
        let Target { pool, point, .. } = self.target;
        if let Err(error) = utab::enlist(point) {
            let advice = "plain `umount` may not wait, so use `plyfs unmount`";
            self.log.write(Level::Warning, format_args!("{advice}: {error}"));
        }
        self.launch.report_ready().map_err(failed_to("report that the mount is ready"))?;
        self.log.write(Level::Info, format_args!("mounted pool {pool}"));
        self.alerts.start_commands(pool, point).map_err(failed_to("start on_change"))
    }
}

fn fuse_config(settings: &Settings) -> fuser::Config {
    let mut config = fuser::Config::default();
    config.acl = settings.access;
    config.n_threads = Some(FUSE_THREADS);
    config.mount_options = vec![
        MountOption::FSName(settings.source.clone()),
        // `MountOption::Subtype` is dropped when root mounts.
        MountOption::CUSTOM("subtype=plyfs".into()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
    ];
    let flags = [
        (settings.pool.read_only, MountOption::RO),
        (settings.suid, MountOption::Suid),
        (settings.devices, MountOption::Dev),
        (!settings.exec, MountOption::NoExec),
        (settings.synchronous, MountOption::Sync),
    ];
    config.mount_options.extend(flags.into_iter().filter_map(|(on, flag)| on.then_some(flag)));
    config
}

fn stop_on_signals(stop: SyncSender<Stop>) -> io::Result<()> {
    let hang_up = (!started_by_nohup()).then_some(SIGHUP);
    let mut signals = Signals::new([SIGTERM, SIGINT].into_iter().chain(hang_up))?;
    let forward = move || signals.forever().for_each(|_| drop(stop.try_send(Stop::Asked)));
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
            Ok(Stop::SessionEnded(result)) => return result.map_err(failed_to("serve the mount")),
            // A worker that is stuck keeps the session from ending even after an unmount.
            Err(RecvTimeoutError::Timeout) if running.service.phase() != Phase::Detached => {}
            _ => return Ok(()),
        }
    }
}

/// While the connection lives the device number is ours alone, so this never hits another mount.
fn detach_if_ours(running: &Running) -> Result<(), MountError> {
    let MountEntry { point, device, .. } = &running.entry;
    let is_ours =
        || point::pool_at(point).is_some_and(|top| top.device == *device) && running.service.phase() != Phase::Detached;
    if is_ours() {
        // In another process: one that waits on its own mount could never exit.
        let mut sync = Command::new("sync");
        let _ = run_within(sync.arg("-f").arg(point).stderr(Stdio::null()), WRITE_BACK_LIMIT);
    }
    if is_ours() { point::detach(point, IfBusy::DetachAnyway) } else { Ok(()) }
}
