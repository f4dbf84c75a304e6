//! The flags of `chattr`. The kernel does not know a FUSE file's, so each change checks them here.

use serde::{Deserialize, Serialize};

use super::{Fs, Ino, Inode, Result, refuse};

/// The bits are those of Linux's `FS_IOC_GETFLAGS`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flags(u32);

impl Flags {
    pub const IMMUTABLE: Flags = Flags(0x10);
    pub const APPEND_ONLY: Flags = Flags(0x20);
    /// It only asks backup programs to skip the file.
    pub const NO_DUMP: Flags = Flags(0x40);
    pub const COMPRESS: Flags = Flags(0x4);
    pub const NO_COMPRESS: Flags = Flags(0x400);
    const OF_COMPRESSION: u32 = Flags::COMPRESS.0 | Flags::NO_COMPRESS.0;
    const KNOWN: u32 = Flags::IMMUTABLE.0 | Flags::APPEND_ONLY.0 | Flags::NO_DUMP.0 | Flags::OF_COMPRESSION;

    pub fn from_bits(bits: u32) -> Option<Flags> {
        (bits & !Flags::KNOWN == 0).then_some(Flags(bits))
    }

    pub fn bits(self) -> u32 {
        self.0 & Flags::KNOWN
    }

    pub fn has(self, flag: Flags) -> bool {
        self.0 & flag.0 != 0
    }

    /// Whether they forbid any change.
    pub fn protect(self) -> bool {
        self.has(Flags::IMMUTABLE) || self.has(Flags::APPEND_ONLY)
    }

    /// Whether new bytes are to be compressed, unless that is left to the mount.
    pub fn compression(self) -> Option<bool> {
        (self.0 & Flags::OF_COMPRESSION != 0).then_some(self.has(Flags::COMPRESS))
    }

    pub fn with_compression_of(self, other: Flags) -> Flags {
        Flags(self.0 & !Flags::OF_COMPRESSION | other.0 & Flags::OF_COMPRESSION)
    }

    /// What a new inode gets from a directory with these flags.
    pub(super) fn inherited(self) -> Flags {
        Flags(self.0 & (Flags::NO_DUMP.0 | Flags::OF_COMPRESSION))
    }

    /// For a change that only adds.
    pub fn allow_adding(self) -> Result<()> {
        if self.has(Flags::IMMUTABLE) { refuse(libc::EPERM) } else { Ok(()) }
    }

    /// For any other change.
    pub fn allow_altering(self) -> Result<()> {
        if self.protect() { refuse(libc::EPERM) } else { Ok(()) }
    }
}

impl Fs {
    pub fn set_flags(&self, ino: Ino, flags: Flags) -> Result<()> {
        self.change(|txn| {
            let mut inode = Inode::load(txn.table, ino)?;
            // While it stays immutable, so do its other flags.
            if flags.has(Flags::IMMUTABLE) && flags != inode.flags {
                inode.flags.allow_adding()?;
            }
            // Of the two that exclude each other, the one that is new wins.
            inode.flags = match (flags.0 & Flags::OF_COMPRESSION == Flags::OF_COMPRESSION, inode.flags.compression()) {
                (false, _) => flags,
                (true, Some(_)) => flags.with_compression_of(Flags(!inode.flags.0)),
                (true, None) => return refuse(libc::EINVAL),
            };
            inode.changed = self.now();
            inode.save(txn.table, ino);
            Ok(())
        })
    }
}
