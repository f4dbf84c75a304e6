//! The kernel's requests, each passed on to the code that answers it.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo, IoctlFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr,
    Request, StatxAttr, StatxMask, TimeOrNow, WriteFlags,
};

use super::Adapter;
use super::contents::{Write, written};
use super::handle::Handle;
use super::translate::{self, BLOCK_BYTES, empty, errno, node, sized};
use crate::fs::{self, Changes, FsError, Ino, Inode, Kind, MAX_NAME_BYTES, NewNode};

/// A file's share of metadata, by which `df -i` estimates how many more fit.
const BYTES_PER_INODE: u64 = 1024;

impl Adapter {
    fn make(&self, dir: INodeNo, name: Option<&OsStr>, new: &NewNode) -> fs::Result<(Ino, Inode)> {
        self.files.fs.create(self.files.ino(dir), name.map(OsStr::as_bytes), new)
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.negotiate(config)
    }

    fn lookup(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.files.workers.begin(request);
        self.files.look_up(request, self.files.ino(dir), name.as_bytes(), reply);
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        // No turn: it has no reply, and comes in batches.
        let (fs, ino) = (&self.files.fs, self.files.ino(ino));
        fs.forget(ino, count);
        self.files.cache.forget(ino, || !fs.is_held(ino));
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.files.workers.begin(request);
        self.files.reply_attributes(reply, self.files.ino(ino), self.files.fs.inode(self.files.ino(ino)));
    }

    fn statx(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        let _turn = self.files.workers.begin(request);
        match self.files.fs.inode(self.files.ino(ino)) {
            Ok(inode) => {
                let statx = StatxAttr {
                    btime: Some(inode.born.into()),
                    ..self.files.attributes(self.files.ino(ino), &inode).into()
                };
                reply.statx(&self.files.lifetime(self.files.ino(ino), &inode), &statx)
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_setuid: bool,
        reply: ReplyAttr,
    ) {
        let _turn = self.files.workers.begin(request);
        let touch = matches!((accessed, modified), (Some(TimeOrNow::Now), Some(TimeOrNow::Now)));
        let [accessed, modified] = [accessed, modified].map(|time| time.filter(|_| !touch).map(translate::time));
        let permissions = mode.map(|mode| mode as u16);
        let changes =
            Changes { permissions, uid, gid, size, accessed, modified, touch, drop_setuid, drop_setgid: false };
        self.files.set_attributes(request, (self.files.ino(ino), handle.map(Handle::from)), changes, reply);
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        let _turn = self.files.workers.begin(request);
        match self.files.fs.read_link(self.files.ino(ino)) {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn mknod(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.files.workers.begin(request);
        self.files.reply_named(reply, self.make(dir, Some(name), &NewNode { device, ..node(mode, umask, owner) }));
    }

    fn mkdir(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.files.workers.begin(request);
        let new = NewNode { kind: Kind::Directory, ..node(mode, umask, owner) };
        self.files.reply_named(reply, self.make(dir, Some(name), &new));
    }

    fn symlink(&self, request: &Request, dir: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let _turn = self.files.workers.begin(request);
        let new = NewNode { target: target.as_os_str().as_bytes(), ..node(libc::S_IFLNK | 0o777, 0, owner) };
        self.files.reply_named(reply, self.make(dir, Some(name), &new));
    }

    fn create(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.files.workers.begin(request);
        let made = match self.make(dir, Some(name), &node(mode, umask, owner)) {
            // A restore has brought the name back. `do_filp_open` then looks it up anew.
            Err(FsError::Refused(libc::EEXIST)) if flags & libc::O_EXCL == 0 => Err(FsError::Refused(libc::ESTALE)),
            made => made,
        };
        self.files.reply_created(reply, flags, made);
    }

    fn tmpfile(
        &self,
        request: &Request,
        dir: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.files.workers.begin(request);
        self.files.reply_created(reply, flags, self.make(dir, None, &node(mode, umask, owner)));
    }

    fn link(&self, request: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.files.workers.begin(request);
        let linked = self.files.fs.link(self.files.ino(ino), self.files.ino(dir), name.as_bytes());
        self.files.reply_named(reply, linked.map(|inode| (self.files.ino(ino), inode)));
    }

    fn unlink(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.files.workers.begin(request);
        empty(reply, self.files.changed(self.files.fs.unlink(self.files.ino(dir), name.as_bytes())));
    }

    fn rmdir(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.files.workers.begin(request);
        empty(reply, self.files.changed(self.files.fs.remove_directory(self.files.ino(dir), name.as_bytes())));
    }

    fn rename(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        new_dir: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _turn = self.files.workers.begin(request);
        let (from, to) = ((self.files.ino(dir), name.as_bytes()), (self.files.ino(new_dir), new_name.as_bytes()));
        let left = whiteout.map(|owner| node(libc::S_IFCHR, 0, owner));
        let rename = |mode| self.files.rename([from, to], mode, left);
        empty(reply, self.files.changed(translate::rename_mode(flags.bits()).and_then(rename)));
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.files.workers.begin(request);
        match self.files.open(request, self.files.ino(ino), flags.0) {
            Ok((handle, flags)) => reply.opened(handle, flags),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn release(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _turn = self.files.workers.begin(request);
        self.files.release(self.files.ino(ino), handle.into());
        reply.ok();
    }

    fn opendir(&self, request: &Request, dir: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let _turn = self.files.workers.begin(request);
        match self.files.open_directory(request, self.files.ino(dir), flags.0) {
            Ok(()) => reply.opened(self.listings.open(flags.0), FopenFlags::empty()),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn releasedir(&self, request: &Request, dir: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        let _turn = self.files.workers.begin(request);
        self.listings.release(handle);
        self.files.note_closed(self.files.ino(dir));
        reply.ok();
    }

    fn flush(&self, request: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let _turn = self.files.workers.begin(request);
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _turn = self.files.workers.begin_read(request, len);
        self.files.cache.note_read(self.files.ino(ino), offset..offset + u64::from(len));
        match self.files.fs.read(self.files.ino(ino), offset, len) {
            Ok(bytes) => reply.data(&bytes),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        OpenFlags(open_flags): OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _turn = self.files.workers.begin(request);
        self.files
            .write(&Write { ino: self.files.ino(ino), handle: handle.into(), offset, bytes, flags, open_flags }, reply);
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.files.workers.begin(request);
        self.files.date_stores(self.files.ino(ino));
        empty(reply, self.files.fs.sync());
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.files.workers.begin(request);
        empty(reply, self.files.fs.sync());
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        let _turn = self.files.workers.begin(request);
        empty(reply, self.files.fs.sync());
    }

    fn readdir(&self, request: &Request, dir: INodeNo, handle: FileHandle, after: u64, mut reply: ReplyDirectory) {
        let _turn = self.files.workers.begin(request);
        let rest = self.listings.rest(&self.files.fs, handle, self.files.ino(dir), after);
        match rest.and_then(|rest| self.files.list(rest, &mut reply)) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readdirplus(
        &self,
        request: &Request,
        dir: INodeNo,
        handle: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.files.workers.begin(request);
        let rest = self.listings.rest(&self.files.fs, handle, self.files.ino(dir), after);
        match rest.and_then(|rest| self.files.list_plus(request, rest, &mut reply)) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _turn = self.files.workers.begin(request);
        match self.files.fs.usage() {
            Ok(usage) => {
                let (used, free) = (usage.used_bytes.div_ceil(BLOCK_BYTES), usage.available_bytes / BLOCK_BYTES);
                let (inodes_free, block) = (usage.available_bytes / BYTES_PER_INODE, BLOCK_BYTES as u32);
                let (blocks, inodes) = (used + free, usage.inodes + inodes_free);
                reply.statfs(blocks, free, free, inodes, inodes_free, block, MAX_NAME_BYTES as u32, block)
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.files.workers.begin(request);
        let (ino, mode) = (self.files.ino(ino), translate::xattr_mode(flags));
        let keeps_setgid = |_| self.files.fs.inode(ino).is_ok_and(|inode| self.files.keeps_setgid(request, &inode));
        empty(reply, self.files.changed(self.files.fs.set_xattr(ino, name.as_bytes(), value, mode, &keeps_setgid)));
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _turn = self.files.workers.begin(request);
        sized(reply, room, self.files.xattr(request, self.files.ino(ino), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let _turn = self.files.workers.begin(request);
        sized(reply, room, self.files.visible_xattrs(request, self.files.ino(ino)));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.files.workers.begin(request);
        empty(reply, self.files.remove_xattr(request, self.files.ino(ino), name.as_bytes()));
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.files.workers.begin(request);
        empty(reply, self.files.allocate(request, (self.files.ino(ino), handle.into()), offset, len, mode));
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        flags: IoctlFlags,
        number: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let _turn = self.files.workers.begin(request);
        self.files.ioctl(self.files.ino(ino), number, flags, input, reply);
    }

    fn lseek(&self, request: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let _turn = self.files.workers.begin(request);
        self.files.seek(self.files.ino(ino), offset as u64, whence, reply);
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        handle: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _turn = self.files.workers.begin(request);
        let (from, to) = ((self.files.ino(from), from_offset), (self.files.ino(to), to_offset));
        written(reply, self.files.copy(request, from, to, handle.into(), len));
    }
}
