//! Making sync(2) wait for a commit on kernels that send no `FUSE_SYNCFS`.
//!
//! sync(2) has every dirty inode of every filesystem written back, and waits for that. For a FUSE inode,
//! `fuse_write_inode` sends a SETATTR request and waits for the reply. The pool's own inodes are never dirty, because
//! its mount has no write-back cache. So the daemon serves a second, hidden mount that has that cache, and keeps the
//! inode of its one file dirty. On each SETATTR it dirties the inode again, commits the pool, and only then replies.
//!
//! The file must never have a dirty page, so it is written with `O_DIRECT`, which only changes its time. `wb_writeback`
//! goes round again whenever it has written a page or left an inode clean, and would then never finish.
//!
//! Writes to the pool pay nothing for this. The kernel's periodic write-back also sends the request, at most every 5
//! seconds, but a commit with nothing new touches no disk. syncfs(2) visits one filesystem only, so it never gets here.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{io, thread};

use fuser::{
    BsdFileFlags, FileAttr, FileHandle, FileType, Filesystem, Generation, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags, ReplyAttr, ReplyEntry, ReplyWrite, Request, TimeOrNow, WriteFlags,
};

use super::hidden_mount;
use crate::fs::Fs;

/// The kernel's clock ticks at least this often. A write dirties the inode only if the clock has moved since the last.
const CLOCK_TICK: Duration = Duration::from_millis(11);
/// How long the kernel may cache the file's name and attributes, which never change.
const LIFETIME: Duration = Duration::from_secs(1 << 30);

const FILE: FileAttr = FileAttr {
    ino: INodeNo(2),
    size: 0,
    blocks: 0,
    atime: UNIX_EPOCH,
    mtime: UNIX_EPOCH,
    ctime: UNIX_EPOCH,
    crtime: UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0o600,
    nlink: 1,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};

/// Starts the sentinel, which lasts as long as the process. Only root can.
pub fn start(fs: Arc<Fs>) -> io::Result<()> {
    // The kernel writes an inode back only once at a time, so one reply at most is ever waiting.
    let (sender, write_backs) = sync_channel::<ReplyAttr>(1);
    let (session, root) = hidden_mount::mount_fuse(OneFile { write_backs: sender })?;
    thread::Builder::new().name("sync-mount".into()).spawn(move || session.run())?;
    let writer = Writer::start(&root)?;
    // The file was looked up with the time 0, so this write need not wait for a tick.
    writer.dirty_file()?;
    let commit_and_reply = move || {
        for reply in write_backs {
            thread::sleep(CLOCK_TICK);
            // The inode is dirty again before the reply, so a sync that begins during this commit gets one of its own.
            // sync(2) returns no error, and the pool reports a failed commit itself.
            let _ = writer.dirty_file();
            let _ = fs.sync();
            reply.attr(&LIFETIME, &FILE);
        }
    };
    thread::Builder::new().name("sync-commit".into()).spawn(commit_and_reply).map(drop)
}

/// The thread that holds the file open, in a descriptor table of its own.
///
/// Closing the file waits for its write-back, and no signal ends that wait. In the table that also holds `/dev/fuse`, a
/// killed daemon would wait for itself for ever. This way the other threads close the connection, which ends the wait.
struct Writer {
    orders: SyncSender<()>,
    results: Receiver<io::Result<()>>,
}

impl Writer {
    /// `root` must stay open until the first write has returned.
    fn start(root: &OwnedFd) -> io::Result<Writer> {
        // For any thread, `/proc/self` shows the descriptors of the main one.
        let path = format!("/proc/self/fd/{}/sentinel", root.as_raw_fd());
        let ((orders, ordered), (report, results)) = (sync_channel(1), sync_channel(1));
        let work = move || {
            // SAFETY: the call gives this thread an empty table and leaves the others' as it is. The thread owns no
            // descriptor yet, uses none but the file's, and lets no other thread see that one.
            let left = unsafe { libc::syscall(libc::SYS_close_range, 0, libc::c_uint::MAX, libc::CLOSE_RANGE_UNSHARE) };
            let open = || File::options().write(true).custom_flags(libc::O_DIRECT).open(path);
            let opened = if left == 0 { open() } else { Err(io::Error::last_os_error()) };
            match opened {
                Ok(file) => ordered.iter().try_for_each(|()| report.send(file.write_all_at(&[0], 0))),
                Err(error) => report.send(Err(error)),
            }
        };
        thread::Builder::new().name("sync-writer".into()).spawn(work)?;
        Ok(Writer { orders, results })
    }

    fn dirty_file(&self) -> io::Result<()> {
        // A thread that could not open the file has left its error among the results.
        let _ = self.orders.send(());
        self.results.recv().map_err(io::Error::other)?
    }
}

/// A filesystem in which every name leads to the same file, and which discards what is written to that.
struct OneFile {
    write_backs: SyncSender<ReplyAttr>,
}

impl Filesystem for OneFile {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        config.add_capabilities(InitFlags::FUSE_WRITEBACK_CACHE).map_err(|_| io::ErrorKind::Unsupported.into())
    }

    fn lookup(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.entry(&LIFETIME, &FILE, Generation(0));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let kind = if ino == FILE.ino { FILE.kind } else { FileType::Directory };
        reply.attr(&LIFETIME, &FileAttr { ino, kind, ..FILE });
    }

    fn setattr(
        &self,
        _: &Request,
        _: INodeNo,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        // This thread must stay free for the requests that dirtying the file causes. A reply that is dropped says EIO.
        let _ = self.write_backs.try_send(reply);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        reply.written(bytes.len() as u32);
    }
}
