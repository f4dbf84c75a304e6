//! `mount.fuse.plyfs` and `umount.fuse.plyfs`: the helpers that mount(8) and umount(8) call.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::mount::MountFlags;

use crate::cli::commands::remount::OtherFlags;
use crate::cli::commands::{self, mount, unmount};
use crate::cli::parse::{MountOptions, asks_for_remount};
use crate::cli::{Failure, Outcome, SUCCESS, output};
use crate::mount::control::{Client, ControlError, Phase, Request};
use crate::mount::last_flush::STALL_LIMIT;
use crate::mount::point::{self, IfBusy};
use crate::mount::served::ServedMount;
use crate::mount::settings::Syncfs;
use crate::mount::{MountError, connection, namespace, remount};
use crate::mount_table::MountEntry;
use crate::text::show;

/// How long `umount -f` waits for a daemon that may be stuck: before it aborts, and then for each sign of progress.
const PATIENCE_BEFORE_ABORT: Duration = Duration::from_secs(2);
const PATIENCE_AFTER_ABORT: Duration = Duration::from_secs(30);

/// Mounts a pool for mount(8)
#[derive(clap::Parser)]
#[command(after_help = "Example:\n  mount -t fuse.plyfs '/mnt/disk*/tank' /srv/tank")]
pub struct MountHelper {
    /// The disks: a glob, or a list joined by colons
    disks: PathBuf,
    #[arg(value_name = "MNT")]
    point: PathBuf,
    /// As for `plyfs mount`
    #[arg(short, value_name = "OPTS")]
    options: Vec<OsString>,
    /// Do nothing
    #[arg(short)]
    fake: bool,
    /// Skip unknown options
    #[arg(short)]
    sloppy: bool,
    /// Mount in this mount namespace: a process id, or a namespace's file
    #[arg(short = 'N')]
    namespace: Option<PathBuf>,
    #[command(flatten)]
    unused: Unused,
}

/// Unmounts a pool for umount(8), and returns once all is durable
#[derive(clap::Parser)]
#[command(after_help = "Example:\n  umount /srv/tank")]
pub struct UmountHelper {
    #[arg(value_name = "MNT")]
    point: PathBuf,
    /// Detach even if busy
    #[arg(short)]
    lazy: bool,
    /// Detach even if busy, fail the calls that wait for the daemon, and stop it
    #[arg(short)]
    force: bool,
    /// Remount read-only if busy
    #[arg(short)]
    read_only_if_busy: bool,
    /// Unmount in this mount namespace: a process id, or a namespace's file
    #[arg(short = 'N')]
    namespace: Option<PathBuf>,
    #[command(flatten)]
    unused: Unused,
}

// Flags that both programs may pass on, and that change nothing here.
#[derive(clap::Args)]
struct Unused {
    #[arg(short, hide = true)]
    no_mtab: bool,
    #[arg(short, hide = true)]
    verbose: bool,
    #[arg(short, hide = true)]
    type_name: Option<OsString>,
}

/// Where the helpers are not installed, fuse3's own runs `plyfs DISKS MNT -o OPTS`.
pub fn is_from_mount_fuse(arguments: &[OsString]) -> bool {
    // On a remount it passes the mount's source, which need not be a path.
    let is_source = |word: &OsString| word.as_bytes().contains(&b'/') || word == "plyfs";
    matches!(arguments, [_, disks, _, flag, _] if is_source(disks) && flag == "-o")
}

/// For the type `fuseblk.plyfs`. To mount with it asks for `syncfs`; on a remount it only repeats what the kernel
/// lists.
pub fn mount_with_syncfs(mut helper: MountHelper) -> Outcome {
    if !asks_for_remount(&helper.options) {
        helper.options.push("syncfs".into());
    }
    mount(helper)
}

pub fn mount(helper: MountHelper) -> Outcome {
    let MountHelper { disks, point, options, fake, sloppy, namespace, .. } = helper;
    if fake {
        return Ok(SUCCESS);
    }
    if asks_for_remount(&options) {
        return commands::remount::run(&enter(namespace, &point)?, &options, sloppy, OtherFlags::Reset);
    }
    // `mount -a` skips a line only if the mount's source is the line's first field.
    let mut source = OsString::from("fsname=\"");
    source.extend([disks.as_os_str(), "\"".as_ref()]);
    let options = [vec![source], options].concat();
    if namespace.is_none() && is_mounted_already(&point, &options).unwrap_or(false) {
        return Ok(SUCCESS);
    }
    mount::run(mount::Args { paths: vec![disks, point], options, sloppy, namespace, ..Default::default() })
}

/// A `fuseblk` mount may show its loop device as its source, and `mount -a` then asks for it again each time.
fn is_mounted_already(point: &Path, lists: &[OsString]) -> Result<bool, Failure> {
    let mut options = MountOptions::new(true);
    options.sloppy = true;
    lists.iter().try_for_each(|list| options.apply(list))?;
    let mount = point::pool_at(&point::resolve(point)?).filter(|mount| {
        options.settings.syncfs == Syncfs::Required || mount.source.as_bytes().starts_with(b"/dev/loop")
    });
    let Some(mount) = mount else { return Ok(false) };
    let (wanted, running) = (options.settings.fixed(), Client::connect(&mount)?.fixed_options()?);
    Ok(mount.owner() == Some(0) && ["fsname", "syncfs"].iter().all(|&name| wanted.get(name) == running.get(name)))
}

/// Moves to the namespace, if one is named, and returns `point` as it is to be written there.
fn enter(namespace: Option<PathBuf>, point: &Path) -> Result<PathBuf, Failure> {
    let point = std::path::absolute(point)?;
    namespace.as_deref().map(namespace::enter).transpose()?;
    Ok(point)
}

/// Unlike `plyfs unmount` this keeps to what umount(8) does elsewhere: a dead mount comes off
/// without an error, and a bind mount or a container keeps the filesystem alive.
pub fn umount(helper: UmountHelper) -> Outcome {
    let path = enter(helper.namespace, &helper.point)?;
    let (mount, point) = (ServedMount::new(point::find(&path)?), point::resolve(&path)?);
    if helper.force {
        return force(&mount, &point);
    }
    let daemon = mount.connect();
    let is_dead = matches!(daemon, Err(ControlError::NoDaemon(_))) && point::is_dead(&mount.point);
    let daemon = daemon.map_err(MountError::from).and_then(|daemon| unmount::let_stores_arrive(&mount, daemon));
    if let (Err(error @ MountError::StillWritingBack { .. }), false) = (&daemon, helper.lazy) {
        return Err(error.to_string().into());
    }
    // Whatever is at the path now is not the mount that was to come off.
    if let Err(error @ MountError::Control(ControlError::MountGone(_))) = daemon {
        return Err(error.into());
    }
    let detach = || point::detach(&point, if helper.lazy { IfBusy::DetachAnyway } else { IfBusy::Refuse });
    let is_stuck = matches!(daemon, Err(MountError::Control(ControlError::Silent)));
    match if is_stuck { connection::abort_if_slower_than(&mount, PATIENCE_BEFORE_ABORT, detach) } else { detach() } {
        Err(MountError::Busy { .. }) if helper.read_only_if_busy => {
            remount::apply(&mount, mount.flags() | MountFlags::RDONLY)?;
            output::warn(format_args!("{} is busy, and was remounted read-only", show(&point)));
            return Ok(SUCCESS);
        }
        detached => detached?,
    }
    match daemon {
        Ok(daemon) => settle(daemon)?,
        Err(MountError::Control(ControlError::Stopped(_))) => {}
        Err(_) if is_dead => output::warn(unmount::died(&show(&mount.point))),
        Err(error) => output::warn(format_args!("unmounted without waiting for the daemon: {error}")),
    }
    Ok(SUCCESS)
}

/// A daemon that still runs sees the connection end, and makes all that it has durable.
fn force(mount: &MountEntry, point: &Path) -> Outcome {
    let daemon = match Client::connect_within(mount, PATIENCE_BEFORE_ABORT) {
        Err(error @ ControlError::MountGone(_)) => return Err(error.into()),
        daemon => daemon,
    };
    if daemon.is_ok() {
        let _ = connection::wait_for_write_back(mount, PATIENCE_BEFORE_ABORT);
    }
    if point == mount.point
        && !rustix::process::geteuid().is_root()
        && let Err(error) = connection::abort(mount)
    {
        output::warn(format_args!("calls that wait for the daemon go on waiting; root can abort them: {error}"));
    }
    point::detach(point, IfBusy::Abort)?;
    match daemon.and_then(|daemon| daemon.close_within(Some(PATIENCE_AFTER_ABORT))) {
        Err(ControlError::Silent) => output::warn(
            "unmounted, but the daemon is stuck and holds the disks until it ends; killing it loses the writes that were not synced",
        ),
        Err(error @ ControlError::NoDaemon(_)) => output::warn(format_args!("unmounted, but {error}")),
        Err(ControlError::Stopped(_)) => {}
        closed => closed?,
    }
    Ok(SUCCESS)
}

/// Waits for the daemon's end if its last mount is gone, and else until all is durable. It gives up on a
/// daemon that is stuck at its end, since a shutdown may be waiting for this helper.
fn settle(mut daemon: Client) -> Result<(), ControlError> {
    daemon.call(&Request::Phase)?;
    match daemon.phase {
        Phase::Serving => daemon.call(&Request::Sync).map(drop),
        Phase::Stopping | Phase::Detached => daemon.close_within(Some(STALL_LIMIT)),
    }
}
