//! What is remembered about an open file. It all fits in the number that the kernel keeps for it.

use fuser::{FileHandle, FopenFlags};

/// How a file was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle {
    /// Its reads and writes skip the page cache, though the program did not ask for that.
    pub uncached: bool,
    /// A program can store into a shared mapping of it.
    pub mappable: bool,
    /// Opened with `O_SYNC` or `O_DSYNC`, which `fcntl` cannot change.
    pub synchronous: bool,
    /// Opened with `O_APPEND`, which `fcntl` can clear without our hearing of it.
    pub appends: bool,
    /// The kernel has opened it to run it as a program.
    pub runs: bool,
    pub writes: bool,
}

/// `__FMODE_EXEC`, which the kernel leaves among the flags of a file that it opens to run.
pub const OPENED_TO_RUN: i32 = 0x20;

impl Handle {
    pub fn new(open_flags: i32, uncached: bool) -> Handle {
        Handle {
            uncached,
            // `fuse_file_mmap` refuses to share an uncached file.
            mappable: open_flags & libc::O_ACCMODE == libc::O_RDWR && !uncached,
            synchronous: open_flags & libc::O_DSYNC != 0,
            appends: open_flags & libc::O_APPEND != 0,
            runs: open_flags & OPENED_TO_RUN != 0,
            writes: open_flags & libc::O_ACCMODE != libc::O_RDONLY,
        }
    }

    pub fn is_watched(self) -> bool {
        self.uncached || self.mappable
    }

    pub fn open_flags(self) -> FopenFlags {
        let mut flags = FopenFlags::FOPEN_KEEP_CACHE;
        flags.set(FopenFlags::FOPEN_DIRECT_IO, self.uncached);
        // Or `close` would write back other programs' mappings, and report their errors.
        flags.set(FopenFlags::FOPEN_NOFLUSH, !self.mappable);
        flags
    }
}

impl From<Handle> for FileHandle {
    fn from(Handle { uncached, mappable, synchronous, appends, runs, writes }: Handle) -> FileHandle {
        FileHandle(
            [writes, runs, appends, synchronous, mappable, uncached]
                .into_iter()
                .fold(0, |bits, bit| bits << 1 | u64::from(bit)),
        )
    }
}

impl From<FileHandle> for Handle {
    fn from(FileHandle(bits): FileHandle) -> Handle {
        let [uncached, mappable, synchronous, appends, runs, writes] = [0, 1, 2, 3, 4, 5].map(|at| bits >> at & 1 != 0);
        Handle { uncached, mappable, synchronous, appends, runs, writes }
    }
}
