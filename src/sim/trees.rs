//! A directory tree as a reader finds it by walking, and random changes to it.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::calls::{mixed_bytes, set_xattr};
use super::model::XATTR;
use super::seeds::tell;
use crate::disk::checksum;
use crate::fs::{self, Changes, Fs, FsError, Ino, Inode, Kind, NewNode, RenameMode};
use crate::text::escape;

/// Each name has a slash before it, so the root's path is empty.
pub type Path = Vec<u8>;

/// What a file holds, whatever its inode and its names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub kind: Kind,
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    /// A checksum of its bytes or its target.
    pub contents: u64,
    pub attributes: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// What a walk finds at one path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Found {
    pub dir: Ino,
    pub ino: Ino,
    /// Without its preallocated bytes, which a snapshot does not show.
    pub inode: Inode,
    pub node: Node,
}

pub type Tree = BTreeMap<Path, Found>;

pub fn describe(fs: &Fs, ino: Ino) -> Node {
    let Inode { kind, permissions, uid, gid, .. } = fs.inode(ino).unwrap();
    let (mut contents, mut offset) = (0, 0);
    while kind == Kind::File
        && let piece @ [_, ..] = &*fs.read(ino, offset, u32::MAX).unwrap()
    {
        (contents, offset) = (checksum(contents, piece), offset + piece.len() as u64);
    }
    if kind == Kind::Symlink {
        contents = checksum(0, &fs.read_link(ino).unwrap());
    }
    let with_value = |name: Vec<u8>| (name.clone(), fs.xattr(ino, &name).unwrap());
    let attributes = fs.xattr_names(ino).unwrap().into_iter().map(with_value).collect();
    Node { kind, permissions, uid, gid, contents, attributes }
}

fn find(fs: &Fs, dir: Ino, ino: Ino) -> Found {
    let inode = Inode { held_bytes: 0, ..fs.inode(ino).unwrap() };
    Found { dir: dir.live(), ino: ino.live(), inode, node: describe(fs, ino) }
}

/// Finds all that lies below `root`, and checks the counts of entries and of links on the way.
pub fn walk(fs: &Fs, root: Ino) -> Tree {
    let (mut tree, mut open) = (Tree::new(), vec![(root, Path::new())]);
    while let Some((dir, path)) = open.pop() {
        let entries = fs.list(dir, 0, usize::MAX).unwrap();
        let (below, inode) = (entries.iter().filter(|entry| entry.kind == Kind::Directory), fs.inode(dir).unwrap());
        assert_eq!((inode.size as usize, inode.links as usize), (entries.len(), 2 + below.count()));
        for entry in entries {
            let (found, path) = (find(fs, dir, entry.ino), [&path, &b"/"[..], &entry.name].concat());
            assert_eq!(entry.kind, found.node.kind);
            assert!(found.inode.is_directory() || fs.paths(entry.ino).unwrap().len() == found.inode.links as usize);
            open.extend(found.inode.is_directory().then(|| (entry.ino, path.clone())));
            tree.insert(path, found);
        }
    }
    tree
}

pub fn walk_with_root(fs: &Fs, root: Ino) -> Tree {
    let mut tree = walk(fs, root);
    tree.insert(Path::new(), find(fs, root, root));
    tree
}

pub fn name_in(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap()
}

/// The paths of the folders that lead to it, from the root down.
pub fn folders_above(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..path.len()).filter(|&end| path[end] == b'/').map(|end| &path[..end])
}

pub fn is_within(path: &[u8], top: &[u8]) -> bool {
    top == b"/" || path.strip_prefix(top).is_some_and(|rest| rest.first().is_none_or(|&next| next == b'/'))
}

pub fn names_of(tree: &Tree, ino: Ino) -> impl Iterator<Item = &Path> {
    tree.iter().filter(move |(_, found)| found.ino == ino).map(|(path, _)| path)
}

/// One line for each path, for the message of a failure.
pub fn outline(tree: &Tree) -> String {
    let line = |(path, Found { ino, node, .. }): (&Path, &Found)| {
        let Node { kind, permissions, uid, gid, contents, attributes } = node;
        let (path, sum, attributes) = (escape(path), *contents as u16, attributes.len());
        format!("  {path:12} {ino:?} {kind:?} {permissions:03o} {uid}:{gid} sum {sum:04x}, {attributes} attributes\n")
    };
    tree.iter().map(line).collect()
}

/// A folder, and one of few names, so that they collide.
fn choose_place(tree: &Tree, rng: &mut Rng) -> (Ino, [u8; 1]) {
    let dirs = tree.values().filter(|found| found.inode.is_directory()).map(|found| found.ino);
    (rng.choice(dirs.chain([Ino::ROOT]).collect::<Vec<_>>()).unwrap(), [b'a' + rng.u8(..5)])
}

#[track_caller]
pub fn assert_done_or_refused(result: fs::Result<()>) {
    assert!(matches!(result, Ok(()) | Err(FsError::Refused(_))), "{result:?}");
}

/// Makes a file in a random place, unless that is taken.
pub fn add(fs: &Fs, tree: &Tree, rng: &mut Rng, new: &NewNode) {
    let (dir, name) = choose_place(tree, rng);
    assert_done_or_refused(fs.create(dir, Some(&name), new).map(|(ino, _)| fs.forget(ino, 1)));
}

/// Links, moves, swaps or removes something. Many of these are refused, as a directory's move below itself is.
pub fn rearrange(fs: &Fs, tree: &Tree, rng: &mut Rng) {
    let ((dir, name), Some((path, found))) = (choose_place(tree, rng), rng.choice(tree)) else { return };
    let place = (found.dir, name_in(path));
    let (verb, result) = match rng.u8(..14) {
        0..=3 => ("link", fs.link(found.ino, dir, &name).map(|_| fs.forget(found.ino, 1))),
        4..=7 => ("move", fs.rename(place, (dir, &name), RenameMode::Replace, None)),
        8 | 9 => ("swap", fs.rename(place, (dir, &name), RenameMode::Exchange, None)),
        _ => ("remove", remove(fs, path, found)),
    };
    tell(format_args!("{verb} {} ({} in {dir:?}): {result:?}", escape(path), escape(&name)));
    assert_done_or_refused(result);
}

fn remove(fs: &Fs, path: &[u8], found: &Found) -> fs::Result<()> {
    match found.node.kind {
        Kind::Directory => fs.remove_directory(found.dir, name_in(path)),
        _ => fs.unlink(found.dir, name_in(path)),
    }
}

pub fn remove_all(fs: &Fs) {
    walk(fs, Ino::ROOT).iter().rev().for_each(|(path, found)| remove(fs, path, found).unwrap());
}

/// Makes one call of any kind, which may be refused.
pub fn change(fs: &Fs, tree: &Tree, rng: &mut Rng) {
    let new = |kind, target| NewNode { target, ..NewNode::new(kind, 0, 0, 0) };
    let (Some(&Found { ino, .. }), Some(other)) = (rng.choice(tree.values()), rng.choice(tree.values())) else {
        return add(fs, tree, rng, &new(Kind::File, b""));
    };
    let (offset, len) = (rng.u64(..60_000), rng.usize(1..20_000));
    let set = |changes| fs.set_attributes(ino, &changes).map(drop);
    assert_done_or_refused(match rng.u8(..22) {
        0..=2 => return add(fs, tree, rng, &new(Kind::File, b"")),
        3 | 4 => return add(fs, tree, rng, &new(Kind::Directory, b"")),
        5 => return add(fs, tree, rng, &new(Kind::Symlink, b"target")),
        6..=12 => return rearrange(fs, tree, rng),
        13 => set_xattr(fs, ino, XATTR, &mixed_bytes(rng, len / 4 + 1)),
        14 => set(Changes { permissions: Some(rng.u16(..0o777)), ..Changes::default() }),
        15 => set(Changes { size: Some(offset), ..Changes::default() }),
        16 => set(Changes { uid: Some(rng.u32(..3)), gid: Some(rng.u32(..3)), ..Changes::default() }),
        17 if other.ino != ino => fs.share_range((other.ino, offset / 2), (ino, offset), 50_000, true).map(drop),
        _ => fs.write(ino, offset, &mixed_bytes(rng, len), true),
    });
}
