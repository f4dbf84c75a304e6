//! Failure domains: the drives or the server beneath a filesystem, as far as the kernel shows them.
//!
//! A filesystem on several drives is taken to fail with any one of them. That understates what a
//! mirror or a RAID set survives, but it never overstates it.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{major, minor};

use super::Blame;
use crate::mount_table::MountEntry;
use crate::text::escape;

/// More layers of partitions, mappings and arrays than this are not followed.
const MOST_LAYERS: usize = 16;

/// Something whose failure takes all the backing directories that lie on it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Domain {
    /// A whole block device, such as `/dev/sda`.
    Drive(String),
    /// The host of a network mount, as the mount names it.
    Server(String),
    /// A filesystem whose drives the kernel does not show, such as ZFS or tmpfs.
    Opaque(String),
}

/// The failure domains of one backing directory, in order. There are none if they are not known.
pub type Domains = Arc<[Domain]>;

impl std::fmt::Display for Domain {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Domain::Drive(name) | Domain::Opaque(name) => f.write_str(name),
            Domain::Server(host) => write!(f, "server {host}"),
        }
    }
}

/// What lies beneath a mount.
pub struct Hardware {
    pub domains: Domains,
    /// The folder in sysfs of each whole drive.
    drives: BTreeSet<PathBuf>,
}

impl Hardware {
    /// Fails only if this process lacks the descriptors or the memory to look.
    pub fn beneath(mount: &MountEntry) -> io::Result<Hardware> {
        let drives = drives_beneath(mount, Path::new("/sys"))?;
        let mut domains: BTreeSet<_> = drives.iter().map(|drive| Domain::Drive(drive_name(drive))).collect();
        domains.extend(servers(mount).map(Domain::Server));
        if domains.is_empty() {
            let (major, minor) = mount.device;
            let source = escape(mount.source.as_bytes());
            domains.insert(Domain::Opaque(match &*mount.fs_type {
                "zfs" => format!("ZFS pool {}", source.split('/').next().unwrap_or_default()),
                kind => format!("{} {major}:{minor}", escape(kind.as_bytes())),
            }));
        }
        Ok(Hardware { domains: domains.into_iter().collect(), drives })
    }

    /// The drive's folder in sysfs, if the filesystem lies on just one.
    pub fn only_drive(&self) -> Option<&Path> {
        self.drives.first().filter(|_| self.drives.len() == 1).map(PathBuf::as_path)
    }

    pub fn has_drives(&self) -> bool {
        !self.drives.is_empty()
    }
}

pub fn is_network_filesystem(fs_type: &str) -> bool {
    ["nfs", "nfs4", "cifs", "smb3", "ceph", "fuse.sshfs", "fuse.glusterfs", "fuse.rclone"].contains(&fs_type)
}

/// The names of a network mount's server. NFS and SMB also give its address, which is the same under any alias.
fn servers(mount: &MountEntry) -> impl Iterator<Item = String> {
    let source = escape(mount.source.as_bytes());
    let address = mount.options.split(',').find_map(|option| option.strip_prefix("addr="));
    let names = [host_in(&source).map(str::to_owned), address.map(|address| escape(address.as_bytes()))];
    names.into_iter().flatten().filter(|_| is_network_filesystem(&mount.fs_type)).map(|name| name.to_lowercase())
}

/// The host in `//host/share`, `user@host:/path` or `[address]:/path`.
fn host_in(source: &str) -> Option<&str> {
    if let Some(share) = source.strip_prefix("//") {
        return share.split('/').next();
    }
    let (before_colon, _) = source.split_once(':')?;
    let host = &source[before_colon.rfind('@').map_or(0, |at| at + 1)..];
    host.strip_prefix('[').map_or(host.split(':').next(), |address| address.split(']').next())
}

/// The namespaces of an NVMe drive, such as `nvme0n1` and `nvme0n2`, are named after the drive that they share.
fn drive_name(drive: &Path) -> String {
    let name = escape(drive.file_name().unwrap_or_default().as_bytes());
    match name.strip_prefix("nvme").and_then(|numbers| numbers.split_once('n')) {
        Some((controller, _)) => format!("/dev/nvme{controller}"),
        None => format!("/dev/{name}"),
    }
}

fn drives_beneath(mount: &MountEntry, sys: &Path) -> io::Result<BTreeSet<PathBuf>> {
    // The device number of a btrfs is made up, but its source is a real device. A bcachefs names all its devices.
    let source = mount.source.to_string_lossy();
    let nodes = source.split(':').filter(|name| name.starts_with("/dev/")).filter_map(|name| fs::metadata(name).ok());
    let nodes = nodes.filter(|node| node.file_type().is_block_device());
    let numbers = nodes.map(|node| (major(node.rdev()), minor(node.rdev()))).chain([mount.device]);
    let in_sysfs = |(major, minor)| sys.join(format!("dev/block/{major}:{minor}")).canonicalize().ok();
    let mut devices: BTreeSet<PathBuf> = numbers.filter_map(in_sysfs).collect();
    if mount.fs_type == "btrfs" {
        for filesystem in linked_from(&sys.join("fs/btrfs"))? {
            let members = linked_from(&filesystem.join("devices"))?;
            if members.iter().any(|member| devices.contains(member)) {
                devices.extend(members);
            }
        }
    }
    let mut drives = BTreeSet::new();
    for _ in 0..MOST_LAYERS {
        for device in std::mem::take(&mut devices) {
            let below = match device.parent().filter(|_| device.join("partition").exists()) {
                Some(whole) => vec![whole.to_owned()],
                None => linked_from(&device.join("slaves"))?,
            };
            drives.extend(below.is_empty().then_some(device));
            devices.extend(below);
        }
    }
    drives.append(&mut devices);
    Ok(drives)
}

/// Where the entries of a folder in sysfs lead.
fn linked_from(folder: &Path) -> io::Result<Vec<PathBuf>> {
    match fs::read_dir(folder) {
        Ok(entries) => Ok(entries.flatten().filter_map(|entry| entry.path().canonicalize().ok()).collect()),
        Err(error) if Blame::shortage(&error).is_some() => Err(error),
        Err(_) => Ok(Vec::new()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mount(fs_type: &str, source: &str, options: &str, minor: u32) -> MountEntry {
        let (fs_type, source, options) = (fs_type.into(), source.into(), options.into());
        MountEntry { point: "/mnt".into(), root: "/".into(), source, fs_type, device: (4095, minor), options }
    }

    #[test]
    fn drives_are_followed_through_partitions_mappings_arrays_and_btrfs() {
        let sys = tempfile::tempdir().unwrap();
        let at = |name: &str| sys.path().canonicalize().unwrap().join(name);
        let link = |target: &str, folder: &str, name: &str| {
            [at(target), at(folder)].iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
            std::os::unix::fs::symlink(at(target), at(folder).join(name)).unwrap();
        };
        let stacks = [
            ("data", &["sda/sda1"][..]),
            ("metadata", &["sda/sda2"]),
            ("thin", &["data", "metadata"]),
            ("md0", &["sda/sda2", "sdb"]),
            ("crypt", &["md0/md0p1"]),
        ];
        for (device, slaves) in stacks {
            let folder = format!("{device}/slaves");
            slaves.iter().enumerate().for_each(|(number, slave)| link(slave, &folder, &number.to_string()));
        }
        for partition in ["sda/sda1", "sda/sda2", "md0/md0p1"] {
            fs::write(at(partition).join("partition"), "1").unwrap();
        }
        link("sdc", "fs/btrfs/one/devices", "sdc");
        link("thin", "fs/btrfs/one/devices", "thin");
        link("sdd", "fs/btrfs/other/devices", "sdd");
        let cases = [
            ("sda/sda1", "ext4", "/dev/sda"),
            ("thin", "ext4", "/dev/sda"),
            ("crypt", "xfs", "/dev/sda /dev/sdb"),
            ("sdc", "btrfs", "/dev/sda /dev/sdc"),
            ("nvme10n2", "ext4", "/dev/nvme10"),
        ];
        for (minor, (device, fs_type, expected)) in (0..).zip(cases) {
            link(device, "dev/block", &format!("4095:{minor}"));
            let drives = drives_beneath(&mount(fs_type, "none", "rw", minor), &at("")).unwrap();
            assert_eq!(drives.iter().map(|drive| drive_name(drive)).collect::<Vec<_>>().join(" "), expected);
        }
    }

    #[test]
    fn a_network_mount_lies_on_its_server() {
        for (fs_type, source, options, expected) in [
            ("fuse.sshfs", "me@example.org@NAS1:/srv/a@b:c", "rw", "server nas1"),
            ("fuse.sshfs", "me@[fd00::1]:disks", "rw", "server fd00::1"),
            ("nfs4", "nas1:/a", "rw,clientaddr=192.0.2.9,addr=192.0.2.1", "server 192.0.2.1, server nas1"),
            ("cifs", "//192.0.2.1/share", "rw,addr=192.0.2.1", "server 192.0.2.1"),
            ("fuse.mergerfs", "1:2:3", "rw", "fuse.mergerfs 4095:7"),
            ("zfs", "tank/disks/1", "rw", "ZFS pool tank"),
        ] {
            let domains = Hardware::beneath(&mount(fs_type, source, options, 7)).unwrap().domains;
            assert_eq!(domains.iter().map(Domain::to_string).collect::<Vec<_>>().join(", "), expected);
        }
    }
}
