//! `plyfs mount -o remount`

use std::ffi::OsString;
use std::path::Path;

use rustix::mount::MountFlags;

use crate::cli::parse::MountOptions;
use crate::cli::{Outcome, SUCCESS, output};
use crate::mount::control::Request;
use crate::mount::served::ServedMount;
use crate::mount::{point, remount};
use crate::text::{quote, show};

/// What becomes of a flag that the options do not name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OtherFlags {
    Keep,
    /// mount(8) has merged the old flags into the list, and left out those to be cleared.
    Reset,
}

pub fn run(path: &Path, lists: &[OsString], sloppy: bool, other_flags: OtherFlags) -> Outcome {
    let mount = ServedMount::new(point::find(path)?);
    let place = quote(&show(&mount.point));
    if point::resolve(path)? != mount.point {
        return Err(format!("that is inside a pool; name its mount point, {place}").into());
    }
    if !rustix::process::geteuid().is_root() {
        return Err(format!("only root can remount; run `plyfs unmount {place}` and mount it again").into());
    }
    let mut options = MountOptions::new(mount.owner() == Some(0));
    (options.sloppy, options.remounting) = (sloppy, true);
    if other_flags == OtherFlags::Keep {
        options.settings.copy_flags(&mount);
    }
    lists.iter().try_for_each(|list| options.apply(list))?;
    options.warnings.iter().for_each(output::warn);

    // An fstab line repeats them all, so only a change is refused.
    let (wanted, running) = (options.settings.fixed(), mount.connect()?.fixed_options()?);
    let is_on = |name| running.get(name).is_some_and(|value| value == "true");
    let is_synchronous = mount.flags().contains(MountFlags::SYNCHRONOUS);
    // `syncfs` may have turned it on.
    let changes_sync = if options.settings.synchronous { !is_synchronous } else { is_synchronous && !is_on("syncfs") };
    let changed = options.named.iter().map(String::as_str).find(|&name| wanted.get(name) != running.get(name));
    if let Some(name) = changed.or(changes_sync.then_some("sync")) {
        let next = format!("give it as it was, or run `plyfs unmount {place}` and mount it again");
        return Err(format!("option {name}: a remount cannot change it; {next}").into());
    }
    if !options.settings.pool.read_only && is_on("accept_stale") {
        return Err("a pool mounted with accept_stale stays read-only; add ro, or mount it again without that".into());
    }
    remount::apply(&mount, options.settings.kernel_flags())?;
    if options.named.iter().any(|name| name == "compress") {
        mount.connect()?.call(&Request::SetCompression(options.settings.pool.compress))?;
    }
    Ok(SUCCESS)
}
