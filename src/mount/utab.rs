//! Making umount(8) call the helper that waits for the daemon.
//!
//! For root it asks statfs for the type, hears only "fuse" and so finds no helper, unless the mount
//! point is listed in util-linux's own table. An entry that outlives its mount does no harm.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use super::child::run_within;
use crate::mount_table;

const HELPER: &str = "/sbin/umount.fuse.plyfs";
const TABLE: &str = "/run/mount/utab";
/// Unlike the real source, so that mount(8) still adds its own entry with the options from fstab.
const SOURCE: &str = "plyfs-daemon";
const LIMIT: Duration = Duration::from_secs(10);

pub fn register(point: &Path) -> io::Result<()> {
    let is_needed = rustix::process::geteuid().is_root() && Path::new(HELPER).exists();
    let listed = mount_table::utab_points(&std::fs::read(TABLE).unwrap_or_default());
    if !is_needed || listed.iter().any(|listed| listed == point) {
        return Ok(());
    }
    // mount(8) hands its helpers no PATH to rely on.
    let mut mount = Command::new("/bin/mount");
    mount.args(["--fake", "--internal-only", "--no-canonicalize"]);
    mount.args(["-t", "fuse.plyfs", "-o", "x-plyfs", SOURCE]);
    mount.arg(point).stdout(Stdio::null()).stderr(Stdio::null());
    match run_within(&mut mount, LIMIT)? {
        status if status.success() => Ok(()),
        status => Err(io::Error::other(format!("`mount --fake` failed ({status})"))),
    }
}
