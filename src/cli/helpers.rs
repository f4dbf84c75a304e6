//! The program under the names by which mount(8) and umount(8) call it.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::{Outcome, SUCCESS, mount, output, unmount};
use crate::mount::control::{Client, ControlError, Phase, Request};
use crate::mount::point::{self, IfBusy};
use crate::text::show;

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
    #[arg(short, hide = true)]
    sloppy: bool,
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
    /// Detach even if busy, and stop the daemon
    #[arg(short)]
    force: bool,
    #[arg(short, hide = true)]
    read_only_if_busy: bool,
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
    matches!(arguments, [_, disks, _, flag, _] if disks.as_bytes().contains(&b'/') && flag == "-o")
}

pub fn mount(helper: MountHelper) -> Outcome {
    if helper.fake {
        return Ok(SUCCESS);
    }
    // `mount -a` skips a line only if the mount's source is the line's first field.
    let mut source = OsString::from("fsname=\"");
    source.extend([helper.disks.as_os_str(), "\"".as_ref()]);
    let options = [vec![source], helper.options].concat();
    mount::run(mount::Args { paths: vec![helper.disks, helper.point], options, ..Default::default() })
}

/// Unlike `plyfs unmount` this keeps to what umount(8) does elsewhere: a dead mount comes off
/// without an error, and a bind mount or a container keeps the filesystem alive.
pub fn umount(helper: UmountHelper) -> Outcome {
    let mount = point::find(&helper.point)?;
    let daemon = Client::connect(&mount);
    let is_dead = matches!(daemon, Err(ControlError::NoDaemon(_))) && point::is_dead(&mount.point);
    let anyway = helper.lazy || helper.force;
    point::detach(&point::resolve(&helper.point)?, if anyway { IfBusy::DetachAnyway } else { IfBusy::Refuse })?;
    match daemon {
        Ok(daemon) if helper.force => daemon.close()?,
        Ok(daemon) => settle(daemon)?,
        Err(_) if is_dead => output::warn(unmount::died(&show(&mount.point))),
        Err(error) => output::warn(format_args!("unmounted without waiting for the daemon: {error}")),
    }
    Ok(SUCCESS)
}

/// Waits for the daemon's end if its last mount is gone, and else until all is durable.
fn settle(mut daemon: Client) -> Result<(), ControlError> {
    daemon.call(&Request::Phase)?;
    match daemon.phase() {
        Phase::Serving => daemon.call(&Request::Sync).map(drop),
        Phase::Stopping | Phase::Detached => daemon.close(),
    }
}
