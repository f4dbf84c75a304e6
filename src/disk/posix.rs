//! The real [`Host`] and [`BackingDir`]: ordinary file calls below one directory descriptor.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use rustix::fs::{self, Advice, AtFlags, FallocateFlags, FileType, OFlags, StatxFlags};
use rustix::io::Errno;

use super::claim::LockReach;
use super::domain::{Hardware, is_network_filesystem};
use super::lock::Lock;
use super::pins::Pins;
use super::traffic::Meter;
use super::{
    Access, BackingDir, BackingFile, Buffer, Domains, Drive, Host, Mode, Room, SECTOR_BYTES, Site, Stat, Tenure,
    Traffic,
};
use crate::mount_table::{self, MountEntry};
use crate::text;

const BTRFS: u32 = 0x9123_683e;
const EXT4: u32 = 0xef53;
const XFS: u32 = 0x5846_5342;
const ZFS: u32 = 0x2fc1_2fc1;

/// ext4 packs files up to this length together unasked.
const PACKED_BYTES: u64 = 64 << 10;
/// No directory of ours comes near this.
const MAX_LISTED_NAMES: usize = 1 << 18;
/// Other workers close their files all the time, so a shortage of descriptors is worth waiting out.
const DESCRIPTOR_PATIENCE: Duration = Duration::from_secs(2);

/// The real [`Host`].
pub struct Machine {
    started: Instant,
}

impl Machine {
    pub fn shared() -> Arc<dyn Host> {
        Arc::new(Machine { started: Instant::now() })
    }
}

impl Host for Machine {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn BackingDir>> {
        let path = path.canonicalize()?;
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let root = Arc::new(File::from(fs::open(&path, flags, fs::Mode::empty())?));
        let mount = mount_table::containing(&path)?;
        let metadata = root.metadata()?;
        let names = |path: &Path| path.components().count();
        let hardware = Hardware::beneath(&mount)?;
        let drive = hardware.only_drive();
        let site = Site {
            device: metadata.dev(),
            inode: metadata.ino(),
            source: text::escape(mount.source.as_bytes()),
            filesystem: fs::makedev(mount.device.0, mount.device.1),
            drive: drive.map(Drive::at).unwrap_or_default(),
            node: drive.and_then(Path::file_name).map(|name| format!("/dev/{}", text::escape(name.as_bytes()))),
            domains: hardware.domains.clone(),
            depth: (names(&mount.root) + names(&path)).saturating_sub(names(&mount.point) + 1) as u16,
            mount_point: mount.point.clone(),
            path,
        };
        let direct = Arc::new(AtomicBool::new(true));
        let tenure = Tenure::new(root.clone(), LockReach::of(&mount), is_network_filesystem(&mount.fs_type));
        Ok(Arc::new(PosixDir {
            root,
            site,
            mount,
            tenure: Arc::new(tenure),
            lock: Lock::default(),
            pins: Pins::default(),
            direct,
            meter: Arc::default(),
        }))
    }

    fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    fn wall_clock(&self) -> SystemTime {
        SystemTime::now()
    }

    fn time_zone(&self) -> jiff::tz::TimeZone {
        jiff::tz::TimeZone::system()
    }

    fn random(&self) -> u64 {
        // The standard library keys each hasher from the system's random source.
        RandomState::new().hash_one(SystemTime::now())
    }

    fn threaded(&self) -> bool {
        true
    }
}

struct PosixDir {
    /// Every call is relative to this, so a disk unmounted under us never exposes what lies beneath.
    root: Arc<File>,
    site: Site,
    mount: MountEntry,
    lock: Lock,
    /// Every call that changes something asks it first.
    tenure: Arc<Tenure>,
    pins: Pins,
    /// Cleared once the filesystem refuses direct I/O.
    direct: Arc<AtomicBool>,
    meter: Arc<Meter>,
}

impl PosixDir {
    fn open_at(&self, name: &str, flags: OFlags) -> Result<OwnedFd, Errno> {
        // NONBLOCK keeps a FIFO that took a file's place from hanging the open.
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let private = fs::Mode::RUSR | fs::Mode::WUSR;
        let started = Instant::now();
        loop {
            let opened = match fs::openat(&self.root, name, flags | OFlags::NOATIME, private) {
                Err(Errno::PERM) => fs::openat(&self.root, name, flags, private),
                other => other,
            };
            match opened {
                Err(Errno::MFILE | Errno::NFILE) if started.elapsed() < DESCRIPTOR_PATIENCE => {
                    self.pins.release_all();
                    std::thread::sleep(Duration::from_millis(2))
                }
                other => return other,
            }
        }
    }

    fn unlink(&self, name: &str, flags: AtFlags) -> io::Result<()> {
        self.tenure.confirm()?;
        // A pinned file would keep its room.
        self.pins.release(name);
        Ok(fs::unlinkat(&self.root, name, flags)?)
    }
}

/// Reads end at the length that the kernel has cached (`fuse_direct_IO`, `filemap_read`), so a journal that another
/// machine has extended would seem to end early. Opening a file renews sshfs's own cache, and this renews the kernel's.
fn renew_attributes(file: &OwnedFd) -> Result<(), Errno> {
    fs::statx(file, "", AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC, StatxFlags::BASIC_STATS).map(drop)
}

fn summary(stat: fs::Stat) -> Stat {
    Stat {
        is_dir: FileType::from_raw_mode(stat.st_mode) == FileType::Directory,
        len: stat.st_size as u64,
        allocated_bytes: (stat.st_blocks as u64).saturating_mul(512),
        modified: Duration::new(stat.st_mtime.max(0) as u64, stat.st_mtime_nsec as u32),
    }
}

impl BackingDir for PosixDir {
    fn site(&self) -> &Site {
        &self.site
    }

    fn lock(&self, file: Option<&str>, access: Access) -> io::Result<()> {
        match file {
            Some(name) => match self.lock.take_file(|flags| self.open_at(name, flags), access) {
                Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                    self.tenure.note_refused_lock();
                    Ok(())
                }
                locked => locked,
            },
            None => self.lock.take_directory(&self.root, access),
        }
    }

    fn unlock(&self) {
        self.lock.release(&self.root);
        self.pins.close();
        self.tenure.close();
    }

    fn tenure(&self) -> Option<&Tenure> {
        Some(&self.tenure)
    }

    fn current_domains(&self) -> Option<Domains> {
        // A drive that has just been pulled is gone from sysfs, and its directory still belongs to it.
        Hardware::beneath(&self.mount).ok().filter(Hardware::has_drives).map(|hardware| hardware.domains)
    }

    fn in_place(&self) -> bool {
        std::fs::metadata(&self.site.path)
            .is_ok_and(|now| (now.dev(), now.ino()) == (self.site.device, self.site.inode))
    }

    fn room(&self) -> io::Result<Room> {
        let stat = fs::fstatvfs(&self.root)?;
        Ok(Room {
            is_late: fs::fstatfs(&self.root)?.f_type as u32 == BTRFS,
            size_bytes: stat.f_blocks.saturating_mul(stat.f_frsize),
            free_bytes: stat.f_bavail.saturating_mul(stat.f_frsize),
            free_inodes: (stat.f_files > 0).then_some(stat.f_favail.max(stat.f_ffree)),
        })
    }

    fn reclaim(&self) -> io::Result<Duration> {
        Ok(match fs::fstatfs(&self.root)?.f_type as u32 {
            // It frees room only as a transaction ends, which by itself is every 30 seconds.
            BTRFS => fs::syncfs(&self.root).map(|()| Duration::ZERO)?,
            // A worker frees it, which asking for the free space has woken.
            XFS => Duration::from_secs(1),
            ZFS => Duration::from_secs(6),
            _ => Duration::ZERO,
        })
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn BackingFile>> {
        let flags = match mode {
            Mode::Read => OFlags::RDONLY,
            Mode::Write => OFlags::WRONLY,
            Mode::Create => OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC,
        };
        if mode != Mode::Read {
            self.tenure.confirm()?;
        }
        let mut direct = self.direct.load(Relaxed);
        let file = match self.open_at(name, if direct { flags | OFlags::DIRECT } else { flags }) {
            Err(Errno::INVAL) if direct => {
                direct = false;
                self.direct.store(false, Relaxed);
                self.open_at(name, flags)
            }
            other => other,
        }?;
        if mode != Mode::Create && self.tenure.may_be_stale() {
            renew_attributes(&file)?;
        }
        Ok(Box::new(OpenFile {
            file: file.into(),
            direct: direct.then(|| self.direct.clone()),
            meter: self.meter.clone(),
            tenure: self.tenure.clone(),
        }))
    }

    fn stat(&self, name: &str) -> io::Result<Stat> {
        if self.tenure.may_be_stale() {
            // Only opening gets past the caches. If that fails, the call below says why.
            let _ = self.open_at(name, OFlags::RDONLY).and_then(|file| renew_attributes(&file));
        }
        Ok(summary(fs::statat(&self.root, name, AtFlags::SYMLINK_NOFOLLOW)?))
    }

    fn pin(&self, name: &str) -> io::Result<Stat> {
        let stat = fs::statat(&self.root, name, AtFlags::SYMLINK_NOFOLLOW).inspect_err(|_| self.pins.release(name))?;
        self.pins.hold(&self.root, name, stat.st_ino);
        Ok(summary(stat))
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::Dir::new(self.open_at(dir, OFlags::RDONLY | OFlags::DIRECTORY)?)? {
            let name = text::escape(entry?.file_name().to_bytes());
            if names.len() == MAX_LISTED_NAMES {
                return Err(io::Error::other(format!("{dir} holds too many files")));
            } else if name != "." && name != ".." {
                names.push(name);
            }
        }
        Ok(names)
    }

    fn make_dir(&self, name: &str) -> io::Result<()> {
        self.tenure.confirm()?;
        Ok(fs::mkdirat(&self.root, name, fs::Mode::RWXU)?)
    }

    fn remove_dir(&self, name: &str) -> io::Result<()> {
        self.unlink(name, AtFlags::REMOVEDIR)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.unlink(name, AtFlags::empty())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.tenure.confirm()?;
        Ok(fs::renameat(&self.root, from, &self.root, to)?)
    }

    fn sync_dir(&self, name: &str) -> io::Result<()> {
        match fs::fsync(self.open_at(name, OFlags::RDONLY | OFlags::DIRECTORY)?) {
            // Network filesystems that change directories synchronously have nothing to flush.
            Err(Errno::INVAL) => Ok(()),
            other => Ok(other?),
        }
    }

    fn traffic(&self) -> Traffic {
        self.meter.traffic()
    }
}

struct OpenFile {
    file: File,
    /// The directory's flag, if this file was opened for direct I/O.
    direct: Option<Arc<AtomicBool>>,
    meter: Arc<Meter>,
    tenure: Arc<Tenure>,
}

impl OpenFile {
    /// Some filesystems accept the flag at `open` and refuse only the transfer.
    fn transfer<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        match (call(), &self.direct) {
            (Err(error), Some(direct)) if error.raw_os_error() == Some(libc::EINVAL) => {
                direct.store(false, Relaxed);
                fs::fcntl_setfl(&self.file, OFlags::empty())?;
                call()
            }
            (result, _) => result,
        }
    }
}

impl BackingFile for OpenFile {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        // The page cache would hide rot, and read-ahead would fetch what a repair skips. Direct I/O does not rule
        // them out: ext4 with `data=journal`, and btrfs on compressed files, accept the flag and use the cache anyway.
        let _ = fs::fadvise(&self.file, 0, None, Advice::DontNeed);
        let _ = fs::fadvise(&self.file, 0, None, Advice::Random);
        let mut done = 0;
        while done < into.len() {
            let read = || self.transfer(|| self.file.read_at(&mut into[done..], offset + done as u64));
            match self.meter.time(|all| &mut all.reads, read) {
                Ok(count) if count == 0 || count % SECTOR_BYTES != 0 => return Ok(done + count),
                Ok(count) => done += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.tenure.confirm()?;
        let write = || self.transfer(|| self.file.write_all_at(bytes, offset)).map(|()| bytes.len());
        self.meter.time(|all| &mut all.writes, write).map(drop)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.tenure.confirm()?;
        self.file.set_len(len)
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        match fs::fallocate(&self.file, FallocateFlags::KEEP_SIZE, 0, len) {
            Ok(()) if self.file.metadata()?.blocks() * 512 >= len => return Ok(()),
            Ok(()) | Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => {}
            Err(errno) => return Err(errno.into()),
        }
        // The filesystem cannot, or only pretends to. It may compress too, so zeros would not do.
        let mut noise = Buffer::new(1 << 20);
        for offset in (self.file.metadata()?.len()..len).step_by(noise.len()) {
            fastrand::fill(&mut noise);
            self.write_at(offset, &noise[..noise.len().min((len - offset) as usize)])?;
        }
        self.sync()
    }

    /// Left to itself, ext4 gives a growing file pieces of 1 to 8 MiB in different places. It rounds and aligns each
    /// request (`ext4_mb_normalize_request`), but not one from `fallocate` that fits an extent (`ext4_alloc_file_blocks`).
    fn expect_len(&self, len: u64) {
        if len > PACKED_BYTES && fs::fstatfs(&self.file).is_ok_and(|stat| [EXT4, XFS].contains(&(stat.f_type as u32))) {
            // The length grows only with the writes, so a file that a crash cut off is still seen to be short.
            // If there is no room, the writes say so.
            let _ = fs::fallocate(&self.file, FallocateFlags::KEEP_SIZE, 0, len);
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.meter.time(|all| &mut all.flushes, || self.file.sync_data().map(|()| 0))?;
        // Nothing may be acknowledged on a disk that another machine took while the flush was under way.
        self.tenure.confirm()
    }
}
