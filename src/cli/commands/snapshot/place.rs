//! Where in a pool the paths on a command line lie.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use crate::cli::Failure;
use crate::cli::access::Mounted;
use crate::fs::SNAPSHOT_FOLDERS;
use crate::mount::control::SnapshotRequest;
use crate::mount::point;
use crate::mount_table::MountEntry;
use crate::text::{quote, show};

/// The files in pools that a path may mean, each with its mount and its path from that pool's root. They need not exist.
///
/// The first takes the names within the pool as they are written, since a snapshot may have a folder where there is a
/// symbolic link today. The second follows the links as any other command would.
pub fn locate(path: &Path) -> Vec<(MountEntry, PathBuf)> {
    let Ok(absolute) = std::path::absolute(path) else { return Vec::new() };
    let mut ancestors: Vec<_> = absolute.ancestors().collect();
    let as_written = std::iter::from_fn(|| ancestors.pop()).find_map(|ancestor| {
        point::find(ancestor).ok()?;
        Some(point::resolve(ancestor).ok()?.join(absolute.strip_prefix(ancestor).ok()?))
    });
    let followed =
        match absolute.parent().zip(absolute.file_name()).filter(|_| !path.as_os_str().as_bytes().ends_with(b"/")) {
            Some((parent, name)) => point::resolve_leniently(parent).map(|parent| parent.join(name)),
            None => point::resolve_leniently(&absolute),
        };
    let in_pool = |file: PathBuf| {
        let mount =
            point::pool_holding(&file).filter(|_| file.components().all(|part| part != Component::ParentDir))?;
        let inside = mount.root.join(file.strip_prefix(&mount.point).ok()?);
        Some((mount, inside.components().collect()))
    };
    [as_written, followed.ok()].into_iter().flatten().filter_map(in_pool).collect()
}

/// The path of the live file, if this one leads through `.snapshots/NAME`. Completion finds a deleted file only there.
pub fn without_snapshot(inside: &Path) -> Option<PathBuf> {
    let mut parts = inside.components().skip_while(|part| *part == Component::RootDir);
    parts.next().filter(|first| SNAPSHOT_FOLDERS.iter().any(|folder| first.as_os_str() == *folder))?;
    parts.next()?;
    Some([Component::RootDir].into_iter().chain(parts).collect())
}

/// The folder that MNT names, from the pool's root, unless it is the root itself.
pub fn subfolder(pool: &Mounted, mnt: &Path) -> Result<Option<PathBuf>, Failure> {
    let resolved = point::resolve(mnt)?;
    let inside: PathBuf = pool.root.join(resolved.strip_prefix(&pool.point)?).components().collect();
    Ok(Some(inside).filter(|inside| inside.parent().is_some()))
}

/// Finds the pool, and refuses a folder in it, since the owner would expect the command to keep to that folder.
pub fn whole_pool(mnt: &Path, request: &SnapshotRequest) -> Result<Mounted, Failure> {
    let pool = Mounted::find(mnt)?;
    match subfolder(&pool, mnt)? {
        Some(_) => Err(refusal(&pool, mnt, request, "to do this for all of it")),
        None => Ok(pool),
    }
}

/// A mount of the pool's root, which the given one is unless it is a bind mount of a folder.
pub fn root_mount(pool: &MountEntry) -> Option<PathBuf> {
    let mut mounts = [pool.clone()].into_iter().chain(point::pools().unwrap_or_default());
    mounts.find(|mount| mount.device == pool.device && mount.is_whole()).map(|mount| mount.point)
}

/// Says that MNT is a folder, and gives the command that was probably `meant`, with its `purpose`.
pub fn refusal(pool: &Mounted, mnt: &Path, meant: &SnapshotRequest, purpose: &str) -> Failure {
    let root = root_mount(pool).map_or("MNT".into(), |point| quote(&show(&point)));
    let (verb, arguments) = meant.command().unwrap_or_default();
    format!(
        "{} is a folder in the pool, and snapshots belong to the whole pool, so nothing was changed; {purpose}, run \
         `plyfs snapshot {verb} {root}{arguments}`",
        show(mnt)
    )
    .into()
}
