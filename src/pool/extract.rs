//! Copying a pool's files into a directory, without FUSE.
//!
//! Whatever cannot be saved is reported and skipped. A file appears under its name only once it is
//! whole, so nothing in the destination holds wrong bytes, even after an interruption.

mod attributes;
mod destination;

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};

use derive_new::new;
use rustix::fs::{CWD, FileType, Mode, mknodat};

use crate::fs::{Entry, Fs, FsError, Ino, Inode, Kind};
use crate::text::{escape, show};
use destination::{Destination, within};

const ENTRIES_AT_ONCE: usize = 64;
const READ_BYTES: u64 = 4 << 20;
/// Past unreadable entries, the steps in search of the next readable one double this often.
const PROBES_A_STEP: u32 = 256;

/// Why `extract` could not go on.
#[derive(Debug, thiserror::Error)]
pub enum ExtractError {
    #[error("{} is not empty; name a new or empty directory", show(.0))]
    NotEmpty(PathBuf),
    #[error("cannot extract to {}: {source}; name a new or empty directory that you can write to", show(.path))]
    BadDestination { path: PathBuf, source: io::Error },
    #[error("cannot write to the destination: {0}; the files there are whole, but some are absent")]
    Write(io::Error),
    #[error("cannot read the pool's root directory: {0}")]
    NoRoot(FsError),
}

/// What an extraction tells as it goes. Paths are escaped, and start at the pool's root.
pub enum News<'a> {
    Copied {
        bytes: u64,
    },
    NotSaved {
        path: &'a str,
        cause: &'a str,
    },
    /// It is there, but lacks an attribute or, if a directory, some entries.
    Incomplete {
        path: &'a str,
        cause: &'a str,
    },
}

/// What `extract` has saved.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extracted {
    /// Everything but directories.
    pub files: u64,
    pub bytes: u64,
    pub not_saved: u64,
    pub incomplete: u64,
    /// Things that belong to the caller now, who is not root and may not give them away.
    pub owners_changed: u64,
}

/// Why one thing was not saved.
#[derive(Debug, thiserror::Error)]
enum Trouble {
    #[error(transparent)]
    Read(#[from] FsError),
    #[error("the destination refuses it: {0}")]
    Write(#[from] io::Error),
    #[error("the metadata gives this directory a second name")]
    Loop,
}

/// Copies the root `from` of the pool or of a snapshot. Returns once the copy is durable. `destination` must be absent or empty.
pub fn extract(fs: &Fs, from: Ino, destination: &Path, tell: &mut dyn FnMut(News)) -> Result<Extracted, ExtractError> {
    let root = fs.inode(from).map_err(ExtractError::NoRoot)?;
    let (destination, top) = Destination::claim(destination)?;
    let top_again = top.try_clone().map_err(ExtractError::Write)?;
    let mut walk = Walk::new(fs, destination, tell);
    let copied = walk.copy_tree(Level::new(from, root.clone(), top, 0));
    let cleared = walk.restore_flags_of_linked_files().and(walk.destination.clear_scratch());
    copied.and(cleared).map_err(ExtractError::Write)?;
    walk.path.clear();
    walk.restore_attributes(&walk.destination.top(), from, &root);
    walk.restore_flags(&root, || top_again.try_clone().map(File::from));
    walk.destination.sync().map_err(ExtractError::Write)?;
    Ok(walk.totals)
}

/// A directory that is being filled.
#[derive(new)]
struct Level {
    ino: Ino,
    inode: Inode,
    copy: OwnedFd,
    /// Where its path ends in [`Walk::path`].
    path_len: usize,
    #[new(default)]
    cookie: u64,
    #[new(default)]
    waiting: std::vec::IntoIter<Entry>,
}

#[derive(new)]
struct Walk<'a> {
    fs: &'a Fs,
    destination: Destination,
    tell: &'a mut dyn FnMut(News),
    /// Of what is being copied, for reports only.
    #[new(default)]
    path: Vec<u8>,
    #[new(default)]
    directories_seen: HashSet<Ino>,
    #[new(default)]
    totals: Extracted,
}

impl Walk<'_> {
    /// A loop rather than recursion, since the disks decide how deep the tree is.
    fn copy_tree(&mut self, root: Level) -> io::Result<()> {
        let mut levels = vec![root];
        while let Some(mut level) = levels.pop() {
            self.path.truncate(level.path_len);
            let Some(entry) = self.next_entry(&mut level) else {
                if let Some(above) = levels.last() {
                    let place = within(&above.copy, &self.path[above.path_len + 1..]);
                    self.restore_attributes(&place, level.ino, &level.inode);
                    self.restore_flags(&level.inode, || Ok(level.copy.into()));
                }
                continue;
            };
            self.path.push(b'/');
            self.path.extend(&entry.name);
            let copied = self.copy_entry(&level.copy, &entry);
            levels.push(level);
            match copied {
                Ok(below) => levels.extend(below),
                Err(Trouble::Write(error)) if ends_all_writing(&error) => return Err(error),
                Err(trouble) => {
                    self.totals.not_saved += 1;
                    let (path, cause) = (&self.shown_path(), &trouble.to_string());
                    (self.tell)(News::NotSaved { path, cause });
                }
            }
        }
        Ok(())
    }

    fn next_entry(&mut self, level: &mut Level) -> Option<Entry> {
        let mut failures = 0;
        while level.waiting.len() == 0 && level.cookie < level.inode.next_cookie {
            let list = |limit| self.fs.list(level.ino, level.cookie, limit);
            match list(ENTRIES_AT_ONCE).or_else(|_| list(1)) {
                Ok(entries) => {
                    level.cookie = entries.last()?.cookie;
                    level.waiting = entries.into_iter();
                }
                Err(error) => {
                    if failures == 0 {
                        self.incomplete(&format!("some entries cannot be listed: {error}"));
                    }
                    level.cookie += 1 << (failures / PROBES_A_STEP);
                    failures += 1;
                }
            }
        }
        level.waiting.next()
    }

    /// Returns the level below, if the entry is a directory.
    fn copy_entry(&mut self, parent: &OwnedFd, entry: &Entry) -> Result<Option<Level>, Trouble> {
        let (ino, inode) = (entry.ino, self.fs.inode(entry.ino)?);
        let place = within(parent, &entry.name);
        if inode.is_directory() {
            if !self.directories_seen.insert(ino) {
                return Err(Trouble::Loop);
            }
            let copy = destination::make_directory(&place, self.path == b"/lost+found")?;
            return Ok(Some(Level::new(ino, inode, copy, self.path.len())));
        }
        // A file with several names stays in the scratch directory, for the others to link to.
        let draft = self.destination.draft(ino);
        if inode.links <= 1 || draft.symlink_metadata().is_err() {
            self.make_node(&draft, ino, &inode).inspect_err(|_| drop(std::fs::remove_file(&draft)))?;
            self.restore_attributes(&draft, ino, &inode);
        }
        if inode.links <= 1 || std::fs::hard_link(&draft, &place).is_err() {
            destination::publish(&draft, &place)?;
            self.restore_flags(&inode, || File::open(&place));
            if inode.links > 1 {
                self.incomplete("the destination refuses a hard link, so this is a copy");
            }
        }
        self.totals.files += 1;
        Ok(None)
    }

    fn make_node(&mut self, draft: &Path, ino: Ino, inode: &Inode) -> Result<(), Trouble> {
        let kind = match inode.kind {
            Kind::File => return self.copy_data(&File::create_new(draft)?, ino, inode.size),
            Kind::Symlink => return Ok(symlink(destination::name(&self.fs.read_link(ino)?), draft)?),
            Kind::Fifo => FileType::Fifo,
            Kind::Socket => FileType::Socket,
            Kind::CharDevice => FileType::CharacterDevice,
            Kind::BlockDevice => FileType::BlockDevice,
            Kind::Directory => unreachable!("directories are made in place"),
        };
        let made = mknodat(CWD, draft, kind, Mode::RUSR, inode.device.into());
        Ok(made.map_err(io::Error::from)?)
    }

    /// Holes stay holes.
    fn copy_data(&mut self, file: &File, ino: Ino, size: u64) -> Result<(), Trouble> {
        file.set_len(size)?;
        let (mut offset, mut copied_bytes) = (0, 0);
        while offset < size {
            offset = match self.fs.next_data(ino, offset) {
                Err(FsError::Refused(libc::ENXIO)) => break,
                start => start?,
            };
            let end = self.fs.next_hole(ino, offset)?.max(offset + 1);
            while offset < end {
                let bytes = (end - offset).min(READ_BYTES);
                file.write_all_at(&self.fs.read(ino, offset, bytes as u32)?, offset)?;
                offset += bytes;
                copied_bytes += bytes;
                (self.tell)(News::Copied { bytes });
            }
        }
        self.totals.bytes += copied_bytes;
        Ok(())
    }

    fn restore_attributes(&mut self, place: &Path, ino: Ino, inode: &Inode) {
        let restored = attributes::restore(self.fs, ino, inode, place);
        self.totals.owners_changed += u64::from(restored.owner_changed);
        if !restored.failures.is_empty() {
            self.incomplete(&restored.failures.join("; "));
        }
    }

    fn restore_flags(&mut self, inode: &Inode, open: impl FnOnce() -> io::Result<File>) {
        if attributes::has_flags(inode)
            && let Err(error) = open().and_then(|copy| attributes::restore_flags(&copy, inode.flags))
        {
            self.incomplete(&format!("flags not kept: {error}"));
        }
    }

    /// A protected file could neither get another name nor lose that of its draft.
    fn restore_flags_of_linked_files(&mut self) -> io::Result<()> {
        for ino in self.destination.drafts()? {
            if let Some(inode) = self.fs.inode(ino).ok().filter(attributes::has_flags) {
                self.path = self.fs.paths(ino).unwrap_or_default().pop().unwrap_or_default();
                let draft = self.destination.draft(ino);
                self.restore_flags(&inode, || {
                    File::open(&draft).and_then(|copy| std::fs::remove_file(draft).map(|()| copy))
                });
            }
        }
        Ok(())
    }

    fn incomplete(&mut self, cause: &str) {
        self.totals.incomplete += 1;
        let path = &self.shown_path();
        (self.tell)(News::Incomplete { path, cause });
    }

    fn shown_path(&self) -> String {
        escape(if self.path.is_empty() { b"/" } else { &self.path })
    }
}

/// Other errors concern one file, such as a name that the destination does not allow.
fn ends_all_writing(error: &io::Error) -> bool {
    use ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem) || error.raw_os_error() == Some(libc::EIO)
}
