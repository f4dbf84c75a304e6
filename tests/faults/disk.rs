//! One disk: a filesystem on a loop device in RAM, and the ways to make it fail.

use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate};
use rustix::mount::{MountFlags, UnmountFlags, mount, mount_bind, mount_remount, unmount};
use tempfile::TempDir;

use crate::common::command::{Run, program};
use crate::common::data::flip_byte;
use crate::common::pool::{clear_mount, is_mount_point};
use crate::common::sys::df;
use crate::common::tmpfs::Tmpfs;
use crate::common::tree::files_under;
use crate::common::wait::{seconds, wait_until};

pub const FRAME_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub enum Format {
    Ext4,
    Ext4WithInodes(usize),
    /// Mounted with `data=journal`, with which it accepts direct I/O and goes through the page cache anyway.
    Ext4WithJournaledData,
    /// Of 300 MiB or more.
    Xfs,
    /// Of 114 MiB or more.
    Btrfs,
    /// With one kind of chunk for data and metadata, so that the metadata never claims room that a file has freed.
    MixedBtrfs,
}

pub struct Disk {
    /// Where the pool finds it, while it is plugged in.
    pub path: PathBuf,
    /// Where the test finds it, plugged in or not.
    pub inside: PathBuf,
    pub device: String,
    image: PathBuf,
    size_bytes: u64,
    format: Format,
    /// Also lies beneath the mount points, so that a fault can never reach the machine's own disk.
    _ram: Tmpfs,
    _scratch: TempDir,
}

/// Bytes that have crossed the block device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traffic {
    pub read: u64,
    pub written: u64,
}

impl Disk {
    pub fn new(size_bytes: usize) -> Disk {
        Disk::formatted(size_bytes, Format::Ext4)
    }

    pub fn formatted(size_bytes: usize, format: Format) -> Disk {
        let scratch = TempDir::with_prefix("plyfs-disk-").unwrap();
        let root = scratch.path().canonicalize().unwrap();
        let ram = Tmpfs::mount(&root, 2 * size_bytes);
        let [path, inside, image] = ["disk", "inside", "image"].map(|name| root.join(name));
        fs::create_dir(&path).unwrap();
        fs::create_dir(&inside).unwrap();
        let size_bytes = size_bytes as u64;
        File::create(&image).unwrap().set_len(size_bytes).unwrap();
        let attached = program("losetup", ["--find", "--show"]).arg(&image).ok();
        let device = attached.stdout.trim().to_owned();
        let disk = Disk { path, inside, device, image, size_bytes, format, _ram: ram, _scratch: scratch };
        disk.format();
        disk.plug();
        disk
    }

    fn format(&self) {
        let mut mkfs = match self.format {
            Format::Ext4 | Format::Ext4WithJournaledData => program("mkfs.ext4", ["-qF", "-b4096", "-m0"]),
            Format::Ext4WithInodes(count) => program("mkfs.ext4", ["-qF", "-b4096", "-m0", &format!("-N{count}")]),
            Format::Xfs => program("mkfs.xfs", ["-qf"]),
            Format::Btrfs => program("mkfs.btrfs", ["-qf"]),
            Format::MixedBtrfs => program("mkfs.btrfs", ["-qf", "--mixed"]),
        };
        mkfs.arg(&self.device).ok();
        self.mount_inside();
        fs::set_permissions(&self.inside, Permissions::from_mode(0o755)).unwrap();
    }

    /// The options keep ext4 from I/O of its own, which would be counted.
    fn mount_inside(&self) {
        let (kind, options) = match self.format {
            Format::Ext4 | Format::Ext4WithInodes(_) => ("ext4", c"noinit_itable,no_prefetch_block_bitmaps"),
            Format::Ext4WithJournaledData => ("ext4", c"data=journal"),
            Format::Xfs => ("xfs", c""),
            Format::Btrfs | Format::MixedBtrfs => ("btrfs", c""),
        };
        mount(&self.device, &self.inside, kind, MountFlags::NOATIME, options).unwrap();
    }

    /// As `umount -l`: open descriptors go on working, and an empty mount point stays behind.
    pub fn unplug(&self) {
        clear_mount(&self.path);
    }

    pub fn plug(&self) {
        if !is_mount_point(&self.path) {
            mount_bind(&self.inside, &self.path).unwrap();
        }
    }

    /// EIO on open, read and write, though `stat` still succeeds. What was not flushed is lost.
    pub fn pull(&self) {
        program("xfs_io", ["-x", "-c", "shutdown"]).arg(&self.inside).ok();
    }

    /// The device is gone, but the cache answers for a while.
    pub fn die(&self) {
        // A write between the two steps of resizing makes the image, and so the device, grow again.
        let sectors = format!("/sys/block/{}/size", self.device.trim_start_matches("/dev/"));
        while fs::read_to_string(&sectors).unwrap().trim() != "0" {
            self.resize(0);
        }
    }

    /// The device answers with zeros.
    pub fn lie(&self) {
        let image = File::options().write(true).open(&self.image).unwrap();
        image.set_len(0).unwrap();
        image.set_len(self.size_bytes).unwrap();
    }

    fn resize(&self, size_bytes: u64) {
        File::options().write(true).open(&self.image).unwrap().set_len(size_bytes).unwrap();
        program("losetup", ["--set-capacity", &self.device]).ok();
    }

    pub fn set_read_only(&self, read_only: bool) {
        let mut flags = MountFlags::NOATIME;
        flags.set(MountFlags::RDONLY, read_only);
        wait_until("no file is open for writing", seconds(30), || mount_remount(&self.inside, flags, c"").is_ok());
    }

    /// Every write waits until `thaw`, and no signal ends the wait.
    pub fn freeze(&self) {
        program("fsfreeze", ["--freeze"]).arg(&self.inside).ok();
    }

    pub fn thaw(&self) {
        program("fsfreeze", ["--unfreeze"]).arg(&self.inside).run();
    }

    /// Mounts it afresh, with only what reached the device.
    pub fn restart(&self) {
        self.release();
        self.mount_inside();
        self.plug();
    }

    /// Puts an empty filesystem in its place.
    pub fn swap_for_new(&self) {
        self.release();
        self.resize(self.size_bytes);
        self.format();
        self.plug();
    }

    /// Zeroes a file's inode on the device, as a bad sector in ext4's inode table does.
    pub fn corrupt_inode(&self, file: &Path) {
        let request = format!("clri <{}>", file.metadata().unwrap().ino());
        // debugfs exits with 0 even if it did nothing, as when the unmount has not quite ended.
        wait_until("the inode is corrupt", seconds(60), || {
            self.release();
            eprintln!("{}", program("debugfs", ["-w", "-R", &request, &self.device]).ok());
            self.restart();
            file.metadata().is_err()
        });
    }

    /// Makes a folder for the pool, which leaves the top of the disk to other programs.
    pub fn folder(&self) -> PathBuf {
        fs::create_dir(self.path.join("tank")).unwrap();
        self.path.join("tank")
    }

    /// Another program takes all the room but this much.
    pub fn occupy_all_but(&self, free_bytes: usize) {
        let file = File::create(self.inside.join("ballast")).unwrap();
        fallocate(file, FallocateFlags::empty(), 0, df(&self.inside).available - free_bytes as u64).unwrap();
    }

    /// Another program writes until not a block is left.
    pub fn fill_up(&self) {
        let mut file = File::options().append(true).create(true).open(self.inside.join("ballast")).unwrap();
        // A flush gives back what was set aside for writes in flight.
        for piece_bytes in [256 * FRAME_BYTES, 16 * FRAME_BYTES, FRAME_BYTES, FRAME_BYTES] {
            let piece = vec![1; piece_bytes];
            let error = std::iter::repeat_with(|| file.write_all(&piece)).find_map(Result::err).unwrap();
            assert_eq!(error.kind(), ErrorKind::StorageFull);
            self.flush();
        }
    }

    /// The other program deletes what it wrote.
    pub fn vacate(&self) {
        fs::remove_file(self.inside.join("ballast")).unwrap();
        self.flush();
    }

    /// Fails unless the daemon has let go, as it must for a user to change the disk.
    pub fn release(&self) {
        for point in [&self.path, &self.inside] {
            wait_until("the disk can be unmounted", seconds(30), || {
                !is_mount_point(point) || unmount(point, UnmountFlags::empty()).is_ok()
            });
        }
        let name = Path::new(&self.device).file_name().unwrap();
        let mounted = Path::new("/sys/fs/ext4").join(name);
        wait_until("nobody holds the disk", seconds(30), || !mounted.exists());
    }

    /// Writes out what ext4 still holds back, so that it is not counted later.
    pub fn flush(&self) {
        rustix::fs::syncfs(File::open(&self.inside).unwrap()).unwrap();
    }

    pub fn traffic(&self) -> Traffic {
        let stat = fs::read_to_string(self.device.replace("/dev", "/sys/block") + "/stat").unwrap();
        let sectors: Vec<u64> = stat.split_whitespace().map(|n| n.parse().unwrap()).collect();
        Traffic { read: sectors[2] * 512, written: sectors[6] * 512 }
    }

    pub fn files(&self) -> Vec<PathBuf> {
        files_under(&self.inside)
    }

    /// Oldest stripe first.
    pub fn shards(&self) -> Vec<PathBuf> {
        let mut files = self.files();
        files.retain(|path| path.extension().is_some_and(|end| end == "shard"));
        files
    }

    pub fn largest_shard(&self) -> PathBuf {
        let shards = self.shards().into_iter().rev();
        shards.max_by_key(|shard| shard.metadata().unwrap().len()).expect("no shard")
    }

    /// Flips a byte in a file's first frame on the device, while the page cache keeps the good one.
    pub fn rot_beneath_cache(&self, file: &Path) {
        let frame = &fs::read(file).unwrap()[..FRAME_BYTES];
        let (image, mut block) = (File::open(&self.image).unwrap(), [0; FRAME_BYTES]);
        let offsets = (0..self.size_bytes).step_by(FRAME_BYTES);
        // The filesystem's journal may have a copy too.
        let found: Vec<_> =
            offsets.filter(|&at| image.read_exact_at(&mut block, at).is_ok() && block == frame).collect();
        assert!(!found.is_empty(), "the frame is not on the device");
        found.into_iter().for_each(|at| flip_byte(&self.image, at + 100));
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        clear_mount(&self.path);
        clear_mount(&self.inside);
        // A device that is still held goes once its last user does.
        program("losetup", ["--detach", &self.device]).run();
    }
}
