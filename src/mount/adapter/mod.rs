//! Answering the kernel's requests with calls on an [`Fs`].
//!
//! The kernel checks permissions, keeps locks and caches pages. Writes are passed straight
//! through, so a full pool shows at `write`. Only stores into a mapping wait in the kernel.
//!
//! Comments here name the kernel's functions, which are in `fs/fuse/` and `mm/`.

mod attributes;
mod cache;
mod caller;
mod contents;
mod evict;
mod flags;
mod guard;
mod handle;
mod idmap;
mod listing;
mod requests;
mod restored;
mod sizes;
mod stores;
mod touch;
mod translate;
mod workers;

use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, InitFlags, KernelConfig, MountOption, Session, SessionACL};

use crate::fs::{self, Fs, Ino, SnapshotId};
use crate::mount::kernel_mount::PendingMount;
use crate::mount::sync::{FUSE_HAS_SYNCFS, Route};
use crate::mount_table;
use cache::PageCache;
use evict::Evictions;
use listing::Listings;
pub use restored::KernelCache;
use workers::Workers;

/// Not `FUSE_ASYNC_DIO`: `generic_file_direct_write` drops the pages that were read during a
/// direct write only if it waited for that write. We could not drop them in its place, since the
/// unanswered writes may fill the queue in which the reads of those pages wait.
///
/// Without `FUSE_EXPLICIT_INVAL_DATA`, `fuse_change_attributes` meets a new size by dropping all
/// of the file's pages, and with them any store that the pool cannot take just then.
const WANTED: InitFlags = InitFlags::FUSE_ASYNC_READ
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_EXPLICIT_INVAL_DATA)
    .union(InitFlags::FUSE_EXPORT_SUPPORT)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_POSIX_ACL);
const MAX_WRITE_BYTES: u32 = 1 << 20;

/// The filesystem as fuser calls it.
pub struct Adapter {
    files: Arc<Files>,
    listings: Listings,
    /// The flags to ask the kernel for, of which it may offer only some.
    wanted: InitFlags,
}

/// All that it takes to answer a request about a file, on whichever thread.
struct Files {
    fs: Arc<Fs>,
    /// The snapshot that this mount shows in place of the live files.
    snapshot: Option<SnapshotId>,
    workers: Arc<Workers>,
    cache: PageCache,
    evictions: Evictions,
    restores: restored::Restores,
    stale_sizes: sizes::StaleSizes,
    toucher: touch::Toucher,
    access: SessionACL,
    /// Mounted without `nodev`.
    opens_devices: bool,
    /// Mounted with `-o sync`.
    synchronous: bool,
    /// The kernel keeps syncfs(2) from this mount, so `sync -f` is recognised when it opens a file.
    watches_for_sync: OnceLock<bool>,
    /// The mount's major and minor number.
    device: OnceLock<(u32, u32)>,
}

impl Adapter {
    /// Mounts the filesystem. It is served once the session runs.
    pub fn mount(fs: Arc<Fs>, pending: &PendingMount) -> io::Result<(Session<Adapter>, KernelCache)> {
        let (session, files) = Adapter::mount_view(fs, None, pending)?;
        let device = mount_table::containing(pending.point)?.device;
        files.device.get_or_init(|| device);
        files.watches_for_sync.get_or_init(|| matches!(*pending.sync_route(), Route::Indirect(_)));
        files.evictions.start(session.notifier())?;
        Ok((session, KernelCache(files)))
    }

    /// The same for one snapshot. Nothing in it changes, so nothing is ever evicted.
    pub fn mount_snapshot(fs: Arc<Fs>, snapshot: SnapshotId, pending: &PendingMount) -> io::Result<Session<Adapter>> {
        Ok(Adapter::mount_view(fs, Some(snapshot), pending)?.0)
    }

    fn mount_view(
        fs: Arc<Fs>,
        snapshot: Option<SnapshotId>,
        pending: &PendingMount,
    ) -> io::Result<(Session<Adapter>, Arc<Files>)> {
        let config = pending.config();
        let files = Arc::new(Files {
            fs,
            snapshot,
            workers: Arc::default(),
            cache: PageCache::default(),
            evictions: Evictions::default(),
            restores: Default::default(),
            stale_sizes: Default::default(),
            toucher: Default::default(),
            access: config.acl,
            opens_devices: config.mount_options.contains(&MountOption::Dev),
            synchronous: config.mount_options.contains(&MountOption::Sync),
            watches_for_sync: OnceLock::new(),
            device: OnceLock::new(),
        });
        let mut wanted = WANTED;
        wanted.set(FUSE_HAS_SYNCFS, matches!(*pending.sync_route(), Route::InitFlag));
        let session =
            pending.mount(Adapter { files: files.clone(), listings: Listings::default(), wanted }, &config)?;
        let fuse = session.as_fd().try_clone_to_owned()?;
        files.workers.device.get_or_init(|| fuse);
        Ok((session, files))
    }

    fn negotiate(&self, config: &mut KernelConfig) -> io::Result<()> {
        config.add_capabilities(self.wanted & config.capabilities()).map_err(|_| io::ErrorKind::Unsupported)?;
        // Requests then name no user, and only root can look each one up. It is refused without `allow_other`.
        if rustix::process::geteuid().is_root() && self.files.snapshot.is_none() {
            let _ = config.add_capabilities(InitFlags::FUSE_ALLOW_IDMAP);
        }
        // A refusal leaves the kernel's own limit.
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        self.files.cache.learn_kernel(config.kernel_abi());
        Ok(())
    }
}

impl Files {
    /// The inode that the kernel means by a number.
    fn ino(&self, INodeNo(number): INodeNo) -> Ino {
        if self.snapshot.is_some() { Ino(number).seen_in(self.snapshot) } else { Ino(number) }
    }

    /// The inode as the kernel knows it. In a snapshot's own mount, files have the numbers that they have when live.
    fn shown(&self, ino: Ino) -> Ino {
        match self.snapshot {
            // That is the parent of the snapshot's root.
            Some(_) if ino == Ino::SNAPSHOTS => Ino::ROOT,
            Some(_) => ino.live(),
            None => ino,
        }
    }

    /// Passes on the result of a change, once it is as durable as the mount promises.
    /// The kernel sees to that only for writes through its cache.
    fn changed<T>(&self, result: fs::Result<T>) -> fs::Result<T> {
        if self.synchronous && result.is_ok() {
            self.fs.sync()?;
        }
        result
    }
}
