//! What make-v1.py wrote. None of it is taken from the pool.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use libc::{S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFLNK, S_IFREG, S_IFSOCK};
use rustix::fs::makedev;
use twox_hash::XxHash3_64;

use crate::common::MIB;
use crate::common::sys::{ACCESS_ACL, DEFAULT_ACL, acl};
use crate::common::tree::{Content, Entry, Tree};

/// With the root, and without the two that were unlinked.
pub const INODES: u64 = 43;

pub fn text(tag: char, len: usize) -> Vec<u8> {
    let lines = (0..).flat_map(|line| format!("{tag}{line:014}\n").into_bytes());
    lines.take(len).collect()
}

fn entry(mode: u32, content: Content) -> Entry {
    Entry {
        mode,
        owner: (0, 0),
        mtime: (1_600_000_000, 123_456_789),
        content,
        xattrs: BTreeMap::new(),
        linked_to: None,
    }
}

fn file(bytes: &[u8]) -> Entry {
    let (len, hash) = (bytes.len() as u64, XxHash3_64::oneshot(bytes));
    entry(S_IFREG | 0o644, Content::File { len, hash })
}

fn directory(permissions: u32) -> Entry {
    entry(S_IFDIR | permissions, Content::Directory)
}

fn special(mode: u32, major: u32, minor: u32) -> Entry {
    let device = makedev(major, minor);
    entry(mode, Content::Special { device })
}

pub fn tree() -> Tree {
    let long = [text('a', 100_000), text('d', 30_000), text('i', 2_000)].concat();
    let mut overwritten = text('b', 12_000);
    overwritten[3_000..7_000].copy_from_slice(&text('e', 4_000));
    let mut sparse = vec![0; 3 * MIB];
    sparse[MIB..][..5_000].copy_from_slice(&text('c', 5_000));

    let linked = Entry { mode: S_IFREG | 0o6755, owner: (1234, 70_000), ..file(b"one file, two names\n") };
    let second_name = Entry { linked_to: Some("hard-link".into()), ..linked.clone() };
    let old = Entry { mtime: (-1_000_000_000, 250), ..file(b"") };
    let attributes = Entry {
        mode: S_IFREG | 0o664,
        xattrs: BTreeMap::from([
            ("user.empty".into(), Vec::new()),
            ("user.short".into(), vec![0, 0xff]),
            ("user.long".into(), text('f', 3_000)),
            (ACCESS_ACL.into(), acl(0o644, (77, 6), 6)),
        ]),
        ..file(b"")
    };
    let dir = Entry { xattrs: BTreeMap::from([(DEFAULT_ACL.into(), acl(0o750, (77, 5), 5))]), ..directory(0o755) };
    let symlink = entry(S_IFLNK | 0o777, Content::Symlink("dir/linked".into()));

    let named = [
        ("long", file(&long)),
        ("shared", file(&long[8_192..][..110_000])),
        ("overwritten", file(&overwritten)),
        ("sparse", file(&sparse)),
        ("journal-only", file(&text('j', 4_500))),
        ("hard-link", linked),
        ("old", old),
        ("attributes", attributes),
        ("symlink", symlink),
        ("fifo", special(S_IFIFO | 0o640, 0, 0)),
        ("socket", special(S_IFSOCK | 0o600, 0, 0)),
        ("char", special(S_IFCHR | 0o600, 240, 7)),
        ("block", special(S_IFBLK | 0o600, 300, 70_000)),
        ("dir", dir),
        ("dir/empty", directory(0o1777)),
        ("dir/linked", second_name),
        ("dir/new-name", file(b"renamed in the journal\n")),
        ("many", directory(0o755)),
    ];
    let mut entries = BTreeMap::from(named.map(|(name, entry)| (PathBuf::from(name), entry)));
    let not_utf8 = OsStr::from_bytes(b"caf\xe9 \xff\n");
    entries.insert(not_utf8.into(), file(b"not UTF-8\n"));
    for number in 0..24 {
        let name = format!("many/{number:n>200}");
        entries.insert(name.into(), file(&text('g', number)));
    }
    Tree(entries)
}

/// An ordinary user can make no device and give no file away, so set-id bits are dropped too.
pub fn tree_extracted_by(owner: (u32, u32)) -> Tree {
    let Tree(mut entries) = tree();
    for device in ["char", "block"] {
        entries.remove(Path::new(device));
    }
    for entry in entries.values_mut() {
        entry.owner = owner;
        entry.mode &= !0o6000;
    }
    Tree(entries)
}
