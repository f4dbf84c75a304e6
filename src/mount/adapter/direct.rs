//! Writes that skip the kernel's page cache, and keeping that cache right all the same.
//!
//! A file that is created only to be written gains nothing from the cache, and pays a copy and
//! more requests for it. The kernel drops the pages that such a write covers before it sends the
//! write, but not every kernel does so afterwards. A read in between would leave old bytes there.

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{Sender, channel};

use fuser::{FileHandle, FopenFlags, INodeNo, Notifier, ReplyWrite};

const CACHED: FileHandle = FileHandle(0);
const DIRECT: FileHandle = FileHandle(1);
const SLOTS: usize = 1024;

pub struct DirectWrites {
    /// The highest inode read so far, of those in each slot. A new file has the highest of all.
    newest_read: Box<[AtomicU64]>,
    /// It holds at most one write for each that a program is waiting for.
    unanswered: OnceLock<Sender<Written>>,
}

struct Written {
    ino: INodeNo,
    offset: u64,
    len: u32,
    reply: ReplyWrite,
}

impl Default for DirectWrites {
    fn default() -> DirectWrites {
        DirectWrites { newest_read: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(), unanswered: OnceLock::new() }
    }
}

impl DirectWrites {
    /// Dropping a page waits for any read of it, so it must not take up a worker.
    pub fn start(&self, kernel: Notifier) -> io::Result<()> {
        let (sender, writes) = channel();
        std::thread::Builder::new().name("invalidate".into()).spawn(move || {
            for Written { ino, offset, len, reply } in writes {
                // It fails only once the mount is gone, and its cache with it.
                let _ = kernel.inval_inode(ino, offset as i64, len.into());
                reply.written(len);
            }
        })?;
        self.unanswered.get_or_init(|| sender);
        Ok(())
    }

    /// How to open a file that was just created with these flags.
    pub fn handle(&self, open_flags: i32) -> (FileHandle, FopenFlags) {
        match open_flags & libc::O_ACCMODE {
            libc::O_WRONLY if self.unanswered.get().is_some() => (DIRECT, FopenFlags::FOPEN_DIRECT_IO),
            _ => (CACHED, FopenFlags::FOPEN_KEEP_CACHE),
        }
    }

    fn slot(&self, ino: INodeNo) -> &AtomicU64 {
        &self.newest_read[ino.0 as usize % SLOTS]
    }

    /// Call it before the read is served.
    pub fn note_read(&self, ino: INodeNo) {
        self.slot(ino).fetch_max(ino.0, SeqCst);
    }

    /// Answers a write that has been made, once no cached page can contradict it.
    pub fn answer(&self, ino: INodeNo, handle: FileHandle, offset: u64, len: u32, reply: ReplyWrite) {
        let may_be_cached = handle == DIRECT && self.slot(ino).load(SeqCst) >= ino.0;
        match self.unanswered.get().filter(|_| may_be_cached) {
            Some(unanswered) => drop(unanswered.send(Written { ino, offset, len, reply })),
            None => reply.written(len),
        }
    }
}
