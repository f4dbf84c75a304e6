//! The kernel's words for the filesystem's types, and back.

use std::time::SystemTime;

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, Owner, ReplyEmpty, ReplyXattr, TimeOrNow};

use crate::fs::{self, Allocation, FsError, Ino, Inode, Kind, NewNode, RenameMode, Time, XattrMode};

pub const BLOCK_BYTES: u64 = 4096;
/// Programs size their buffers by this, and each call to us costs far more than one to ext4.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

const KINDS: [(Kind, FileType, u32); 7] = [
    (Kind::File, FileType::RegularFile, libc::S_IFREG),
    (Kind::Directory, FileType::Directory, libc::S_IFDIR),
    (Kind::Symlink, FileType::Symlink, libc::S_IFLNK),
    (Kind::Fifo, FileType::NamedPipe, libc::S_IFIFO),
    (Kind::Socket, FileType::Socket, libc::S_IFSOCK),
    (Kind::CharDevice, FileType::CharDevice, libc::S_IFCHR),
    (Kind::BlockDevice, FileType::BlockDevice, libc::S_IFBLK),
];

pub fn file_type(kind: Kind) -> FileType {
    KINDS.iter().find(|row| row.0 == kind).map_or(FileType::RegularFile, |row| row.1)
}

fn kind_in(mode: u32) -> Kind {
    KINDS.iter().find(|row| row.2 == mode & libc::S_IFMT).map_or(Kind::File, |row| row.0)
}

pub fn node(mode: u32, umask: u32, owner: Owner) -> NewNode<'static> {
    NewNode { umask: umask as u16, ..NewNode::new(kind_in(mode), mode as u16, owner.uid, owner.gid) }
}

pub fn errno(error: FsError) -> Errno {
    Errno::from_i32(error.errno())
}

pub fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => SystemTime::now().into(),
    }
}

pub fn attributes(ino: Ino, inode: &Inode) -> FileAttr {
    let is_directory = inode.is_directory();
    FileAttr {
        ino: INodeNo(ino.0),
        size: if is_directory { BLOCK_BYTES } else { inode.size },
        blocks: (inode.stored_bytes + inode.held_bytes).div_ceil(512),
        atime: inode.accessed.into(),
        mtime: inode.modified.into(),
        ctime: inode.changed.into(),
        crtime: inode.born.into(),
        kind: file_type(inode.kind),
        perm: inode.permissions,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: if is_directory { BLOCK_BYTES as u32 } else { PREFERRED_IO_BYTES },
        flags: 0,
    }
}

/// What a lookup of a name that does not exist answers, so that the kernel remembers that too.
pub fn nothing() -> FileAttr {
    let never = SystemTime::UNIX_EPOCH;
    FileAttr {
        ino: INodeNo(0),
        size: 0,
        blocks: 0,
        atime: never,
        mtime: never,
        ctime: never,
        crtime: never,
        kind: FileType::RegularFile,
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 0,
        flags: 0,
    }
}

/// The kernel makes the root with generation 0, and takes any other for a different inode.
pub fn generation(ino: Ino, inode: &Inode) -> Generation {
    Generation(if ino == Ino::ROOT { 0 } else { inode.generation.into() })
}

pub fn empty(reply: ReplyEmpty, result: fs::Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

/// With no room offered, the caller asks only for the size.
pub fn sized(reply: ReplyXattr, room: u32, result: fs::Result<Vec<u8>>) {
    match result {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn rename_mode(flags: u32) -> fs::Result<RenameMode> {
    match flags & !libc::RENAME_WHITEOUT {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ => Err(FsError::Refused(libc::EINVAL)),
    }
}

pub fn xattr_mode(flags: i32) -> XattrMode {
    match flags {
        libc::XATTR_CREATE => XattrMode::Create,
        libc::XATTR_REPLACE => XattrMode::Replace,
        _ => XattrMode::Any,
    }
}

pub fn allocation(mode: i32) -> fs::Result<Allocation> {
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocation { zero: false, check_room: true, keep_size }),
        libc::FALLOC_FL_ZERO_RANGE => Ok(Allocation { zero: true, check_room: true, keep_size }),
        libc::FALLOC_FL_PUNCH_HOLE => Ok(Allocation { zero: true, check_room: false, keep_size: true }),
        _ => Err(FsError::Refused(libc::EOPNOTSUPP)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_roots_generation_is_zero_whatever_is_stored() {
        // A directory of generation 7, as format 1 stores it.
        let mut stored = [0; 19];
        (stored[0], stored[5]) = (1, 7);
        let inode: Inode = postcard::from_bytes(&stored).unwrap();
        assert_eq!([Ino::ROOT, Ino(2)].map(|ino| generation(ino, &inode).0), [0, 7]);
    }
}
