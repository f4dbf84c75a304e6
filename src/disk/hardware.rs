//! Telling which filesystems lie on one piece of hardware, as far as the kernel lets on.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{major, minor};

use crate::mount_table::MountEntry;

/// A name that mounts share if one failure would take them all.
pub fn beneath(mount: &MountEntry) -> String {
    let source = mount.source.to_string_lossy();
    if mount.fs_type == "zfs" {
        return format!("zfs {}", source.split('/').next().unwrap_or_default());
    }
    // The number of a btrfs is made up, but its source is a real device.
    let node = source.starts_with("/dev/").then(|| fs::metadata(&mount.source).ok()).flatten();
    let node = node.filter(|node| node.file_type().is_block_device());
    let (major, minor) = node.map_or(mount.device, |node| (major(node.rdev()), minor(node.rdev())));
    let number = format!("{major}:{minor}");
    match Path::new("/sys/dev/block").join(&number).canonicalize() {
        Ok(device) => whole_device(device).to_string_lossy().into_owned(),
        Err(_) => number,
    }
}

/// Follows a device in sysfs down through partitions, and through mappings of a single device.
fn whole_device(mut device: PathBuf) -> PathBuf {
    const MOST_LAYERS: usize = 8;
    for _ in 0..MOST_LAYERS {
        let below: Vec<_> = fs::read_dir(device.join("slaves")).into_iter().flatten().flatten().collect();
        match &below[..] {
            _ if device.join("partition").exists() => drop(device.pop()),
            [only] => device = only.path().canonicalize().unwrap_or(device),
            _ => break,
        }
    }
    device
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_volume_on_a_partition_lies_on_the_whole_disk() {
        let sys = tempfile::tempdir().unwrap();
        let at = |name: &str| sys.path().canonicalize().unwrap().join(name);
        for folder in ["sda/sda2", "sdb", "dm-0/slaves", "md0/slaves"] {
            fs::create_dir_all(at(folder)).unwrap();
        }
        fs::write(at("sda/sda2/partition"), "2").unwrap();
        for (target, link) in [("sda/sda2", "dm-0/slaves/sda2"), ("sda", "md0/slaves/sda"), ("sdb", "md0/slaves/sdb")] {
            std::os::unix::fs::symlink(at(target), at(link)).unwrap();
        }
        assert_eq!(["dm-0", "sda/sda2", "sdb", "md0"].map(at).map(whole_device), ["sda", "sda", "sdb", "md0"].map(at));
    }
}
