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
    const KNOWN: u32 = Flags::IMMUTABLE.0 | Flags::APPEND_ONLY.0 | Flags::NO_DUMP.0;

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

    /// What a new inode gets from a directory with these flags.
    pub(super) fn inherited(self) -> Flags {
        Flags(self.0 & Flags::NO_DUMP.0)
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
        self.writer.change(|txn| {
            let mut inode = Inode::load(txn.table, ino)?;
            // While it stays immutable, so do its other flags.
            if flags.has(Flags::IMMUTABLE) && flags != inode.flags {
                inode.flags.allow_adding()?;
            }
            inode.flags = flags;
            inode.changed = self.now();
            inode.save(txn.table, ino);
            Ok(())
        })
    }
}
