//! Comparing directory trees.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::hash::Hasher;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// All that `cp -a` keeps of what lies under a directory, by relative path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tree(pub BTreeMap<PathBuf, Entry>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub mode: u32,
    pub owner: (u32, u32),
    pub mtime: (i64, i64),
    pub content: Content,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The first name that the same inode has in the tree.
    pub linked_to: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Directory,
    File { len: u64, hash: u64 },
    Symlink(PathBuf),
    Special { device: u64 },
}

impl Tree {
    #[track_caller]
    pub fn read(root: &Path) -> Tree {
        let (mut entries, mut first_names) = (BTreeMap::new(), HashMap::new());
        let mut pending = vec![PathBuf::new()];
        while let Some(folder) = pending.pop() {
            let listing = fs::read_dir(root.join(&folder)).unwrap();
            let mut names: Vec<_> = listing.map(|entry| entry.unwrap().file_name()).collect();
            names.sort();
            for name in names {
                let name = folder.join(name);
                let (inode, mut entry) = match read_entry(&root.join(&name)) {
                    Ok(found) => found,
                    Err(error) => panic!("{:?}: {error}", root.join(name)),
                };
                let first = first_names.entry(inode).or_insert_with(|| name.clone());
                entry.linked_to = (*first != name).then(|| first.clone());
                if entry.content == Content::Directory {
                    pending.push(name.clone());
                }
                assert!(entries.insert(name, entry).is_none(), "{folder:?} lists a name twice");
            }
        }
        Tree(entries)
    }

    /// For trees that were written separately.
    pub fn without_times(mut self) -> Tree {
        self.0.values_mut().for_each(|entry| entry.mtime = (0, 0));
        self
    }

    /// Asserts that `root` holds this tree.
    #[track_caller]
    pub fn check(&self, root: &Path) {
        self.assert_equals(&Tree::read(root));
    }

    #[track_caller]
    pub fn assert_equals(&self, found: &Tree) {
        for name in self.0.keys().chain(found.0.keys()) {
            assert_eq!(found.0.get(name), self.0.get(name), "{name:?}: found, then expected");
        }
    }
}

fn read_entry(path: &Path) -> io::Result<((u64, u64), Entry)> {
    let stat = path.symlink_metadata()?;
    let content = match stat.file_type() {
        kind if kind.is_dir() => Content::Directory,
        kind if kind.is_file() => Content::File { len: stat.len(), hash: hash_file(path)? },
        kind if kind.is_symlink() => Content::Symlink(path.read_link()?),
        _ => Content::Special { device: stat.rdev() },
    };
    let entry = Entry {
        mode: stat.mode(),
        owner: (stat.uid(), stat.gid()),
        mtime: (stat.mtime(), stat.mtime_nsec()),
        content,
        xattrs: xattrs(path)?,
        linked_to: None,
    };
    Ok(((stat.dev(), stat.ino()), entry))
}

fn hash_file(path: &Path) -> io::Result<u64> {
    let (mut file, mut buffer) = (File::open(path)?, vec![0; 64 << 10]);
    let mut hasher = twox_hash::XxHash3_64::new();
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(hasher.finish()),
            count => hasher.write(&buffer[..count]),
        }
    }
}

pub fn xattrs(path: &Path) -> io::Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let (mut names, mut value) = (vec![0; 64 << 10], vec![0; 64 << 10]);
    let len = match rustix::fs::llistxattr(path, &mut names) {
        Err(rustix::io::Errno::NOTSUP) => 0,
        other => other?,
    };
    let names = names[..len].split(|&byte| byte == 0);
    // The host's policy sets this one, not the test.
    let names = names.filter(|name| !name.is_empty() && *name != b"security.selinux");
    names
        .map(|name| {
            let len = rustix::fs::lgetxattr(path, OsStr::from_bytes(name), &mut value)?;
            Ok((name.to_vec(), value[..len].to_vec()))
        })
        .collect()
}

/// The regular files under `root`, sorted. Those that vanish meanwhile are left out.
pub fn files_under(root: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(root).into_iter().flatten().flatten() {
        match entry.file_type() {
            Ok(kind) if kind.is_dir() => files.extend(files_under(&entry.path())),
            Ok(kind) if kind.is_file() => files.push(entry.path()),
            _ => {}
        }
    }
    files.sort();
    files
}

/// What the files under `root` take on their filesystem.
pub fn allocated_bytes(root: &Path) -> u64 {
    let stats = files_under(root).into_iter().filter_map(|path| path.metadata().ok());
    stats.map(|stat| stat.blocks() * 512).sum()
}
