//! Guessing what was meant by a path that names the wrong thing.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::Mounted;
use super::search::{self, Sighting};
use crate::cli::{Failure, output};
use crate::disk::choose::Refusal;
use crate::mount::point;
use crate::mount_table;
use crate::pool::PoolError;
use crate::pool::status::DiskStatus;
use crate::text::{quote, show, show_all};

fn device_number(path: &Path) -> Option<u64> {
    fs::metadata(path).ok().filter(|node| node.file_type().is_block_device()).map(|node| node.rdev())
}

/// Where a device, or its partitions, are mounted. `None` if it is no device.
fn mount_points_of(path: &Path) -> Option<Vec<PathBuf>> {
    let in_sysfs = |number| {
        let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
        fs::canonicalize(format!("/sys/dev/block/{major}:{minor}")).ok()
    };
    let (number, mut mounts) = (device_number(path)?, mount_table::all().unwrap_or_default());
    let whole = in_sysfs(number);
    mounts.retain(|mount| {
        let source = Some(Path::new(&mount.source)).filter(|source| source.starts_with("/dev")).and_then(device_number);
        let is_part =
            |source| in_sysfs(source).zip(whole.as_ref()).is_some_and(|(part, whole)| part.starts_with(whole));
        source.is_some_and(|source| source == number || is_part(source))
    });
    Some(mounts.into_iter().map(|mount| mount.point).collect())
}

/// The places that a path stands for: itself, or where the device of that name is mounted.
fn places_of(path: &Path) -> Vec<PathBuf> {
    mount_points_of(path).unwrap_or_else(|| Vec::from_iter(point::resolve(path)))
}

fn words(sightings: &[Sighting]) -> String {
    let of_one_pool = sightings.iter().filter(|seen| seen.pool == sightings[0].pool);
    of_one_pool.map(|seen| quote(&show(&seen.path))).collect::<Vec<_>>().join(" ")
}

/// Puts what was probably meant in the place of an error about directories that should be, or become, disks.
pub fn explain(dirs: &[PathBuf], error: PoolError) -> Failure {
    let is_new = matches!(error, PoolError::NotEmpty { .. });
    let suspects = match &error {
        PoolError::Refused(Refusal::NoLabel) => dirs,
        PoolError::NotEmpty { path, .. } => std::slice::from_ref(path),
        PoolError::Unusable { path, .. } if device_number(path).is_some() => dirs,
        _ => return error.into(),
    };
    let places: Vec<_> = suspects.iter().flat_map(|dir| places_of(dir)).collect();
    let mut found = search::below(&places).found;
    found.retain(|seen| !places.contains(&seen.path) || suspects.iter().any(|dir| device_number(dir).is_some()));
    let device = suspects.iter().find(|dir| device_number(dir).is_some());
    let meant = words(&found);
    match (found.first(), device) {
        (Some(seen), _) if is_new => {
            let (dir, disk) = (show(&suspects[0]), show(&seen.path));
            format!("{dir} holds a disk of a pool, {disk}; name a new, empty directory beside it")
        }
        (Some(_), Some(device)) => {
            format!("{} is a device, and plyfs takes the pool's directory on it; did you mean {meant}?", show(device))
        }
        (Some(_), None) => format!("no plyfs label was found there, but further down; did you mean {meant}?"),
        (None, Some(device)) => about_device(device),
        (None, None) => return error.into(),
    }
    .into()
}

fn about_device(device: &Path) -> String {
    let hint = match mount_points_of(device).unwrap_or_default().first() {
        Some(point) => format!("it is mounted at {}", show(point)),
        None => "mount its filesystem, and name a directory on it".into(),
    };
    format!("{} is a device, and plyfs takes a directory; {hint}", show(device))
}

pub fn refuse_device(path: &Path) -> Result<(), Failure> {
    device_number(path).map_or(Ok(()), |_| Err(about_device(path).into()))
}

/// The disks that lie on a device, or in or below a directory.
pub fn disks_at<'a>(path: &Path, disks: &'a [DiskStatus]) -> Vec<&'a DiskStatus> {
    // A dead disk's mount point or device may be gone.
    let (places, written) = (places_of(path), std::path::absolute(path).unwrap_or_default());
    let lies_there = |disk: &&DiskStatus| {
        let is_below = |place: &PathBuf| place.parent().is_some() && Path::new(&disk.path).starts_with(show(place));
        places.iter().chain([&written]).any(is_below) || disk.device == Some(show(&written))
    };
    disks.iter().filter(lies_there).collect()
}

/// What to say of a path that was given as a pool's mount point, if it is, or holds, one of a pool's disks.
pub fn about_mount_point(path: &Path) -> Option<String> {
    let found = search::below(&places_of(path)).found;
    // A folder that holds a whole pool is no disk.
    let seen = found.first().filter(|_| found.len() == 1 || device_number(path).is_some())?;
    let has_it = |pool: &Mounted| pool.status().is_ok_and(|status| status.pool == seen.pool);
    let which = if point::resolve(path).is_ok_and(|path| path == seen.path) { "is" } else { "holds" };
    Some(match Mounted::all().ok()?.into_iter().find(has_it) {
        Some(pool) => format!("it {which} a disk of the pool at {0}; did you mean {0}?", pool.word()),
        None => format!("it {which} a disk of a pool that is not mounted; `plyfs list` shows the pool's disks"),
    })
}

/// A disk that has failed to mount leaves its mount point behind, as a directory on the system disk.
pub fn warn_of_system_disk(dirs: &[PathBuf]) {
    let Ok(root) = mount_table::containing(Path::new("/")) else { return };
    let is_on_it = |dir: &PathBuf| mount_table::containing(dir).is_ok_and(|mount| mount.device == root.device);
    let dirs: Vec<_> = dirs.iter().filter_map(|dir| point::resolve(dir).ok()).filter(is_on_it).collect();
    let listed = mount_table::fstab_points(&fs::read("/etc/fstab").unwrap_or_default());
    let is_bare = |point: &&PathBuf| {
        dirs.iter().any(|dir| dir.starts_with(point))
            && mount_table::containing(point).is_ok_and(|m| m.point != **point)
    };
    let cause = match listed.iter().find(is_bare) {
        Some(point) => format!("{} is in fstab, but is not mounted", show(point)),
        None => "see `findmnt` if a disk should be mounted there".into(),
    };
    let which = match &dirs[..] {
        [] => return,
        [dir] => format!("{} is", show(dir)),
        _ => format!("{} are", show_all(&dirs)),
    };
    output::warn(format_args!("{which} on the system disk, which the pool may fill; {cause}"));
}
