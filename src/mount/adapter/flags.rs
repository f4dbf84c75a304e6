//! The ioctls of `chattr` and `lsattr`. `vfs_fileattr_set` has checked who may set which flag.

use std::sync::Arc;

use fuser::{IoctlFlags, ReplyIoctl};
use linux_raw_sys::general::{FS_XFLAG_APPEND, FS_XFLAG_IMMUTABLE, FS_XFLAG_NODUMP, fsxattr};
use rustix::ioctl::opcode::{read, write};

use super::Files;
use super::translate::errno;
use crate::fs::{self, Flags, FsError, Ino};

/// The same flags as `struct fsxattr` spells them, in its first field.
const EXTENDED: [(Flags, u32); 3] =
    [(Flags::IMMUTABLE, FS_XFLAG_IMMUTABLE), (Flags::APPEND_ONLY, FS_XFLAG_APPEND), (Flags::NO_DUMP, FS_XFLAG_NODUMP)];

#[derive(Clone, Copy)]
enum Form {
    Plain,
    Extended,
}

enum Command {
    Get(Form),
    Set(Form),
}

impl Command {
    /// Only the numbers for the kernel's own size of `long`. Any other would come to us unchecked.
    fn parse(number: u32, flags: IoctlFlags) -> Option<Command> {
        let (get, set) = match flags.contains(IoctlFlags::FUSE_IOCTL_32BIT) {
            true => (read::<u32>(b'f', 1), write::<u32>(b'f', 2)),
            false => (read::<u64>(b'f', 1), write::<u64>(b'f', 2)),
        };
        let commands = [
            (get, Command::Get(Form::Plain)),
            (set, Command::Set(Form::Plain)),
            (read::<fsxattr>(b'X', 31), Command::Get(Form::Extended)),
            (write::<fsxattr>(b'X', 32), Command::Set(Form::Extended)),
        ];
        let is_unchecked = flags.contains(IoctlFlags::FUSE_IOCTL_COMPAT);
        commands.into_iter().find(|row| row.0 == number as rustix::ioctl::Opcode && !is_unchecked).map(|row| row.1)
    }
}

impl Form {
    fn encode(self, flags: Flags) -> Vec<u8> {
        match self {
            Form::Plain => flags.bits().to_ne_bytes().into(),
            Form::Extended => {
                let bits: u32 = EXTENDED.iter().filter(|row| flags.has(row.0)).map(|row| row.1).sum();
                let mut bytes = bits.to_ne_bytes().to_vec();
                bytes.resize(size_of::<fsxattr>(), 0);
                bytes
            }
        }
    }

    /// Nothing if it asks for any other flag, a project or an extent size.
    fn decode(self, bytes: &[u8]) -> Option<Flags> {
        let bits = u32::from_ne_bytes(*bytes.first_chunk()?);
        match self {
            Form::Plain => Flags::from_bits(bits),
            Form::Extended => {
                let known = EXTENDED.iter().filter(|row| bits & row.1 != 0).map(|row| row.0.bits());
                Flags::from_bits(known.sum()).filter(|&flags| self.encode(flags) == bytes)
            }
        }
    }
}

fn answer(reply: ReplyIoctl, result: fs::Result<Vec<u8>>) {
    match result {
        Ok(bytes) => reply.ioctl(0, &bytes),
        Err(error) => reply.error(errno(error)),
    }
}

impl Files {
    pub fn ioctl(self: &Arc<Self>, ino: Ino, number: u32, flags: IoctlFlags, input: &[u8], reply: ReplyIoctl) {
        match Command::parse(number, flags) {
            None => answer(reply, Err(FsError::Refused(libc::ENOTTY))),
            Some(Command::Get(form)) => answer(reply, self.fs.inode(ino).map(|inode| form.encode(inode.flags))),
            Some(Command::Set(form)) => match form.decode(input) {
                None => answer(reply, Err(FsError::Refused(libc::EOPNOTSUPP))),
                // Each store so far is kept or refused by the flags under which it was made.
                Some(flags) => self.after_stores(
                    ino,
                    move |files| match form {
                        Form::Plain => files.fs.set_flags(ino, flags),
                        // It has no word for compression.
                        Form::Extended => {
                            files.fs.set_flags(ino, flags.with_compression_of(files.fs.inode(ino)?.flags))
                        }
                    },
                    move |files, result| {
                        // Nothing else tells the kernel that the time of the last change has moved.
                        files.evictions.expire_attributes(ino);
                        answer(reply, result.map(|()| Vec::new()))
                    },
                ),
            },
        }
    }
}
