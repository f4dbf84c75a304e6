//! Answering the kernel's requests with calls on an [`Fs`]. It only translates.
//!
//! The kernel checks permissions, keeps locks and caches pages. Writes are passed straight
//! through, so a full pool shows at `write`. Open files have no state here, so the kernel is told
//! to stop reporting opens and closes.

mod caller;
mod direct;
mod relay;
mod translate;

use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, Config, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr,
    Request, Session, StatxAttr, StatxMask, TimeOrNow, WriteFlags,
};

use crate::fs::{self, Changes, Fs, FsError, Ino, Inode, Kind, MAX_NAME_BYTES, NewNode};
use caller::{is_in_group, is_root};
use direct::DirectWrites;
use relay::Relay;
use translate::{BLOCK_BYTES, attributes, empty, entry, errno, file_type, generation, lifetime, sized};

const WANTED: InitFlags = InitFlags::FUSE_ASYNC_READ
    .union(InitFlags::FUSE_ASYNC_DIO)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_EXPORT_SUPPORT)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_POSIX_ACL);
const MAX_WRITE_BYTES: u32 = 1 << 20;
/// The least that an entry takes in a reply with attributes, and in one without.
const PLUS_ENTRY_BYTES: usize = 160;
const PLAIN_ENTRY_BYTES: usize = 32;
/// A file's share of metadata, by which `df -i` estimates how many more fit.
const BYTES_PER_INODE: u64 = 1024;
/// The reply counts bytes in 32 bits.
const MAX_COPY_BYTES: u64 = 1 << 30;

pub struct Adapter {
    fs: Arc<Fs>,
    offered: InitFlags,
    relay: Arc<Relay>,
    direct: Arc<DirectWrites>,
}

impl Adapter {
    /// Mounts the filesystem. It is served once the session runs.
    pub fn mount(fs: Arc<Fs>, point: &Path, config: &Config) -> io::Result<Session<Adapter>> {
        let (relay, direct) = (Arc::<Relay>::default(), Arc::<DirectWrites>::default());
        let adapter = Adapter { fs, offered: InitFlags::empty(), relay: relay.clone(), direct: direct.clone() };
        let session = Session::new(adapter, point, config)?;
        let device = session.as_fd().try_clone_to_owned()?;
        relay.device.get_or_init(|| device);
        direct.start(session.notifier())?;
        Ok(session)
    }

    fn created(&self, reply: ReplyCreate, open_flags: i32, result: fs::Result<(Ino, Inode)>) {
        match result {
            Ok((ino, inode)) => {
                let (handle, flags) = self.direct.handle(open_flags);
                reply.created(&lifetime(&inode), &attributes(ino, &inode), generation(&inode), handle, flags)
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    fn make(&self, dir: INodeNo, name: Option<&OsStr>, new: &NewNode) -> fs::Result<(Ino, Inode)> {
        self.fs.create(Ino(dir.0), name.map(OsStr::as_bytes), new)
    }

    fn opened(&self, reply: ReplyOpen, can_skip: InitFlags, flags: FopenFlags) {
        if self.offered.contains(can_skip) { reply.error(Errno::ENOSYS) } else { reply.opened(FileHandle(0), flags) }
    }

    /// Those of `.` and `..` that come after the cookie, each with its own.
    fn dots(&self, dir: Ino, after: u64) -> fs::Result<Vec<(u64, &'static str, Ino)>> {
        let parent = if after < 2 { self.fs.parent(dir)? } else { dir };
        Ok([(1, ".", dir), (2, "..", parent)].into_iter().filter(|dot| dot.0 > after).collect())
    }

    fn list(&self, dir: Ino, after: u64, reply: &mut ReplyDirectory) -> fs::Result<()> {
        for (cookie, name, ino) in self.dots(dir, after)? {
            if reply.add(INodeNo(ino.0), cookie, file_type(Kind::Directory), name) {
                return Ok(());
            }
        }
        for entry in self.fs.list(dir, after, reply.remaining_capacity() / PLAIN_ENTRY_BYTES + 1)? {
            if reply.add(INodeNo(entry.ino.0), entry.cookie, file_type(entry.kind), OsStr::from_bytes(&entry.name)) {
                break;
            }
        }
        Ok(())
    }

    fn list_plus(&self, dir: Ino, after: u64, reply: &mut ReplyDirectoryPlus) -> fs::Result<()> {
        let limit = reply.remaining_capacity() / PLUS_ENTRY_BYTES + 1;
        let mut fits = |cookie, name: &[u8], ino: Ino, inode: &Inode| {
            let name = OsStr::from_bytes(name);
            !reply.add(INodeNo(ino.0), cookie, name, &lifetime(inode), &attributes(ino, inode), generation(inode))
        };
        // The kernel takes no hold on these two.
        for (cookie, name, ino) in self.dots(dir, after)? {
            if !fits(cookie, name.as_bytes(), ino, &self.fs.inode(ino)?) {
                return Ok(());
            }
        }
        self.fs.list_and_hold(dir, after, limit, |entry, inode| fits(entry.cookie, &entry.name, entry.ino, inode))
    }
}

fn node(mode: u32, umask: u32, owner: Owner) -> NewNode<'static> {
    NewNode { umask: umask as u16, ..NewNode::new(translate::kind_in(mode), mode as u16, owner.uid, owner.gid) }
}

fn attr(reply: ReplyAttr, ino: Ino, result: fs::Result<Inode>) {
    match result {
        Ok(inode) => reply.attr(&lifetime(&inode), &attributes(ino, &inode)),
        Err(error) => reply.error(errno(error)),
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.offered = config.capabilities();
        config.add_capabilities(WANTED & self.offered).map_err(|_| io::ErrorKind::Unsupported)?;
        // A refusal leaves the kernel's own limit.
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        Ok(())
    }

    fn lookup(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.relay.begin(request);
        match self.fs.lookup(Ino(dir.0), name.as_bytes()).transpose() {
            Some(found) => entry(reply, found),
            None => translate::absent(reply),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        // No turn: it has no reply, and comes in batches.
        self.fs.forget(Ino(ino.0), count);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.relay.begin(request);
        attr(reply, Ino(ino.0), self.fs.inode(Ino(ino.0)));
    }

    fn statx(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        let _turn = self.relay.begin(request);
        match self.fs.inode(Ino(ino.0)) {
            Ok(inode) => {
                let statx = StatxAttr { btime: Some(inode.born.into()), ..attributes(Ino(ino.0), &inode).into() };
                reply.statx(&lifetime(&inode), &statx)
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
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_setuid: bool,
        reply: ReplyAttr,
    ) {
        let _turn = self.relay.begin(request);
        let (accessed, modified) = (accessed.map(translate::time), modified.map(translate::time));
        let changes = Changes {
            permissions: mode.map(|mode| mode as u16),
            uid,
            gid,
            size,
            accessed,
            modified,
            drop_setuid,
            drop_setgid: false,
        };
        let ino = Ino(ino.0);
        let changes = caller::with_lost_privileges(&self.fs, request, ino, changes);
        attr(reply, ino, changes.and_then(|changes| self.fs.set_attributes(ino, &changes)));
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        let _turn = self.relay.begin(request);
        match self.fs.read_link(Ino(ino.0)) {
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
        let _turn = self.relay.begin(request);
        entry(reply, self.make(dir, Some(name), &NewNode { device, ..node(mode, umask, owner) }));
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
        let _turn = self.relay.begin(request);
        entry(reply, self.make(dir, Some(name), &NewNode { kind: Kind::Directory, ..node(mode, umask, owner) }));
    }

    fn symlink(&self, request: &Request, dir: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let _turn = self.relay.begin(request);
        let new = NewNode { target: target.as_os_str().as_bytes(), ..node(libc::S_IFLNK | 0o777, 0, owner) };
        entry(reply, self.make(dir, Some(name), &new));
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
        let _turn = self.relay.begin(request);
        self.created(reply, flags, self.make(dir, Some(name), &node(mode, umask, owner)));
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
        let _turn = self.relay.begin(request);
        self.created(reply, flags, self.make(dir, None, &node(mode, umask, owner)));
    }

    fn link(&self, request: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.relay.begin(request);
        entry(reply, self.fs.link(Ino(ino.0), Ino(dir.0), name.as_bytes()).map(|inode| (Ino(ino.0), inode)));
    }

    fn unlink(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.relay.begin(request);
        empty(reply, self.fs.unlink(Ino(dir.0), name.as_bytes()));
    }

    fn rmdir(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.relay.begin(request);
        empty(reply, self.fs.remove_directory(Ino(dir.0), name.as_bytes()));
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
        let _turn = self.relay.begin(request);
        let (from, to) = ((Ino(dir.0), name.as_bytes()), (Ino(new_dir.0), new_name.as_bytes()));
        let left = whiteout.map(|owner| node(libc::S_IFCHR, 0, owner));
        let rename = |mode| self.fs.rename(from, to, mode, left);
        empty(reply, translate::rename_mode(flags.bits()).and_then(rename));
    }

    fn open(&self, request: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.relay.begin(request);
        self.opened(reply, InitFlags::FUSE_NO_OPEN_SUPPORT, FopenFlags::FOPEN_KEEP_CACHE);
    }

    fn opendir(&self, request: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _turn = self.relay.begin(request);
        self.opened(reply, InitFlags::FUSE_NO_OPENDIR_SUPPORT, FopenFlags::empty());
    }

    fn flush(&self, request: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let _turn = self.relay.begin(request);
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
        let _turn = self.relay.begin_read(request, len);
        self.direct.note_read(ino);
        match self.fs.read(Ino(ino.0), offset, len) {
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
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _turn = self.relay.begin(request);
        match self.fs.write(Ino(ino.0), offset, bytes, !flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)) {
            Ok(()) => self.direct.answer(ino, handle, offset, bytes.len() as u32, reply),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn fsync(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.relay.begin(request);
        empty(reply, self.fs.sync());
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.relay.begin(request);
        empty(reply, self.fs.sync());
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        let _turn = self.relay.begin(request);
        empty(reply, self.fs.sync());
    }

    fn readdir(&self, request: &Request, dir: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectory) {
        let _turn = self.relay.begin(request);
        match self.list(Ino(dir.0), after, &mut reply) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readdirplus(&self, request: &Request, dir: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectoryPlus) {
        let _turn = self.relay.begin(request);
        match self.list_plus(Ino(dir.0), after, &mut reply) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _turn = self.relay.begin(request);
        match self.fs.usage() {
            Ok(usage) => {
                let (used, free) = (usage.used_bytes.div_ceil(BLOCK_BYTES), usage.available_bytes / BLOCK_BYTES);
                let (inodes_free, block) = (usage.available_bytes / BYTES_PER_INODE, BLOCK_BYTES as u32);
                reply.statfs(
                    used + free,
                    free,
                    free,
                    usage.inodes + inodes_free,
                    inodes_free,
                    block,
                    MAX_NAME_BYTES as u32,
                    block,
                )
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
        let _turn = self.relay.begin(request);
        let in_group = |gid| is_in_group(request, gid);
        empty(reply, self.fs.set_xattr(Ino(ino.0), name.as_bytes(), value, translate::xattr_mode(flags), &in_group));
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _turn = self.relay.begin(request);
        sized(reply, room, self.fs.xattr(Ino(ino.0), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let _turn = self.relay.begin(request);
        let visible = |name: &Vec<u8>| is_root(request) || !name.starts_with(b"trusted.");
        let joined = |names: Vec<Vec<u8>>| {
            names.into_iter().filter(visible).flat_map(|name| name.into_iter().chain([0])).collect()
        };
        sized(reply, room, self.fs.xattr_names(Ino(ino.0)).map(joined));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.relay.begin(request);
        empty(reply, self.fs.remove_xattr(Ino(ino.0), name.as_bytes()));
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.relay.begin(request);
        let allocate = |how| self.fs.allocate_range(Ino(ino.0), offset, len, how, is_root(request));
        empty(reply, translate::allocation(mode).and_then(allocate));
    }

    fn lseek(&self, request: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let _turn = self.relay.begin(request);
        let found = match whence {
            libc::SEEK_DATA => self.fs.next_data(Ino(ino.0), offset as u64),
            libc::SEEK_HOLE => self.fs.next_hole(Ino(ino.0), offset as u64),
            _ => Err(FsError::Refused(libc::EINVAL)),
        };
        match found {
            Ok(offset) => reply.offset(offset as i64),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _turn = self.relay.begin(request);
        let (from, to) = ((Ino(from.0), from_offset), (Ino(to.0), to_offset));
        match self.fs.share_range(from, to, len.min(MAX_COPY_BYTES), is_root(request)) {
            Ok(count) => reply.written(count as u32),
            Err(error) => reply.error(errno(error)),
        }
    }
}
