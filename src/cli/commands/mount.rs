//! `plyfs mount`

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::remount::{self, OtherFlags};
use crate::cli::access::slips;
use crate::cli::output::{self, format_time};
use crate::cli::parse::{DiskList, MountOptions, PoolFile, asks_for_remount};
use crate::cli::{Failure, Outcome, SUCCESS};
use crate::mount::daemon::{self, Target};
use crate::mount::launch::{self, Launch};
use crate::mount::{namespace, point, takeover};
use crate::pool::{Peek, Pool};
use crate::text::show_all;

/// Pool files are for boot, when disks come up at their own pace.
const POOL_FILE_WAIT: Duration = Duration::from_secs(30);
const LATE_DISK_PAUSE: Duration = Duration::from_millis(250);

const HELP: &str = "\
Options for -o:
  ro                       the same as --read-only
  memory=SIZE              the daemon's memory budget (512M)
  compress=zstd[:LEVEL]    compress new data, at a level from -15 to 19 (3)
  wait=TIME                wait for absent disks (0; 30s with --config)
  on_change=COMMAND        run COMMAND on each alert and change in health
  scrub_interval=TIME|off  verify all data this often (30d)
  scrub_hours=FROM-UNTIL   keep those scrubs to these hours, as in 22-6
  spare_delay=TIME         heal a missing disk into spare room after this (30m)
  force                    write without a majority of the disks
  accept_stale             the same as --accept-stale
  fsname=NAME              the source that df and findmnt show
  syncfs                   where the kernel keeps syncfs(2) from the pool, make
                           each change durable at once, which is slow
  nosyncfs                 ignore sync(1), and always have the type fuse.plyfs
  remount                  change ro, rw, compress, nosuid, nodev or noexec
  context=LABEL            an SELinux label; also fscontext, defcontext and
                           rootcontext
  allow_other, allow_root, nosuid, nodev, noexec, sync, noatime, nofail,
  _netdev, x-*

Examples:
  plyfs mount /mnt/disk*/tank /srv/tank
  plyfs mount -o memory=1G,wait=30s /mnt/disk*/tank /srv/tank";

/// Mount a pool; returns once it serves
#[derive(Default, clap::Args)]
#[command(after_help = HELP, override_usage = "plyfs mount [OPTIONS] <DIR>... <MNT>\n       \
                                              plyfs mount [OPTIONS] --config <FILE>")]
pub struct Args {
    /// The pool's disks in any order (paths, globs or a:b:c), then the mount point
    #[arg(value_name = "DIR", required_unless_present = "config")]
    pub paths: Vec<PathBuf>,
    /// Stay in the foreground and log to standard error
    #[arg(short, long)]
    pub foreground: bool,
    /// Write nothing to any disk
    #[arg(short, long)]
    pub read_only: bool,
    /// Mount read-only even if the only metadata at hand is known to be outdated
    #[arg(long)]
    pub accept_stale: bool,
    /// Mount options, separated by commas
    #[arg(short, value_name = "OPTS")]
    pub options: Vec<OsString>,
    /// Take the disks, the mount point and options from a pool file
    #[arg(long, value_name = "FILE", conflicts_with = "paths")]
    pub config: Option<PathBuf>,
    /// Marks the process that `plyfs mount` leaves running.
    #[arg(long, hide = true)]
    pub daemon: bool,
    /// mount(8)'s `-s`.
    #[arg(long, hide = true)]
    pub sloppy: bool,
    /// mount(8)'s `-N`.
    #[arg(long, hide = true)]
    pub namespace: Option<PathBuf>,
}

pub fn run(args: Args) -> Outcome {
    if asks_for_remount(&args.options) {
        return args.remount();
    }
    if !args.foreground && !args.daemon {
        return start_daemon(&args);
    }
    let (disks, mut point, options) = args.resolve()?;
    options.warnings.iter().for_each(output::warn);
    // Only now, since the other namespace need not hold this program.
    if let Some(namespace) = &args.namespace {
        point = std::path::absolute(point)?;
        namespace::enter(namespace)?;
    }
    let launch = if args.daemon { Launch::Background } else { Launch::Foreground };
    if args.daemon {
        // SAFETY: this process has no other thread yet, and has closed the one file it opened.
        unsafe { launch::close_inherited_descriptors() };
    }
    takeover::check_fuse()?;
    let point = takeover::claim_point(&point, &|note| output::note(note))?;
    let (disks, found) = wait_for_disks(&disks, options.wait)?;
    for disk in &found.paths {
        point::check_apart(&point, disk)?;
    }
    let target = Target { pool: found.pool, disks, point };
    daemon::run(&target, &options.settings, launch, &|warning| output::warn(warning))?;
    Ok(SUCCESS)
}

impl Args {
    fn remount(mut self) -> Outcome {
        let point = match (&self.config, self.paths.pop()) {
            (Some(path), _) => PoolFile::read(path)?.point,
            (None, point) => point.ok_or("name the mount point")?,
        };
        self.options.extend(self.read_only.then(|| "ro".into()));
        self.options.extend(self.accept_stale.then(|| "accept_stale".into()));
        remount::run(&point, &self.options, self.sloppy, OtherFlags::Keep)
    }

    /// The command line overrides the pool file.
    fn resolve(&self) -> Result<(DiskList, PathBuf, MountOptions), Failure> {
        let mut options = MountOptions::new(rustix::process::geteuid().is_root());
        options.sloppy = self.sloppy;
        let (disks, point, mut lists) = match (&self.config, self.paths.split_last()) {
            (Some(path), _) => {
                let file = PoolFile::read(path)?;
                options.wait = POOL_FILE_WAIT;
                (file.disks, file.point, file.options)
            }
            (None, Some((point, disks @ [_, ..]))) => (DiskList::from_arguments(disks)?, point.clone(), Vec::new()),
            (None, _) => return Err("name the disks, and then the mount point".into()),
        };
        lists.extend_from_slice(&self.options);
        lists.iter().try_for_each(|list| options.apply(list))?;
        let pool = &mut options.settings.pool;
        pool.accept_stale |= self.accept_stale;
        pool.read_only |= self.read_only || pool.accept_stale;
        Ok((disks, point, options))
    }
}

/// A fresh process rather than a fork, which would not be sound once a thread exists.
fn start_daemon(args: &Args) -> Outcome {
    let mut daemon = Command::new(std::env::current_exe()?);
    daemon.args(["mount", "--daemon"]);
    daemon.args(args.read_only.then_some("--read-only"));
    daemon.args(args.accept_stale.then_some("--accept-stale"));
    daemon.args(args.sloppy.then_some("--sloppy"));
    if let Some(namespace) = &args.namespace {
        daemon.arg("--namespace").arg(namespace);
    }
    for list in &args.options {
        daemon.arg("-o").arg(list);
    }
    if let Some(file) = &args.config {
        daemon.arg("--config").arg(Path::new(".").join(file));
    }
    daemon.arg("--").args(&args.paths);
    match launch::spawn_background(daemon)? {
        None => Ok(SUCCESS),
        // It has printed why.
        Some(status) if status.code() == Some(1) => Ok(ExitCode::FAILURE),
        Some(status) => Err(format!("the daemon ended before the pool was mounted ({status}); see syslog").into()),
    }
}

/// Looks for the pool until no disk is absent, or `wait` is over.
fn wait_for_disks(list: &DiskList, wait: Duration) -> Result<(Vec<PathBuf>, Peek), Failure> {
    let deadline = Instant::now() + wait;
    let mut announced = false;
    loop {
        let disks = list.expand()?;
        let absent = match Pool::peek(&disks) {
            Ok(found) if !found.missing.is_empty() && Instant::now() < deadline => show_all(&found.missing),
            Err(_) if Instant::now() < deadline => "the pool's disks".into(),
            found => return found.map_err(|error| slips::explain(&disks, error)).map(|found| (disks, found)),
        };
        if !announced {
            output::note(format_args!("waiting up to {} for {absent}", format_time(wait.as_secs())));
            announced = true;
        }
        sleep(LATE_DISK_PAUSE);
    }
}
