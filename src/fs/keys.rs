//! The filesystem's keys. All of an inode's follow each other, and new inodes come last.

use super::Ino;
use crate::meta::{Key, KeyReader};

/// The second part of an inode's keys.
#[derive(Clone, Copy)]
pub enum Part {
    Inode = 0,
    /// Then a directory and a cookie: one of the inode's names.
    Link = 1,
    /// Then the attribute's name, a zero byte and a chunk number.
    Xattr = 2,
    /// Then a chunk number.
    Symlink = 3,
    /// Then an offset in the file.
    Extent = 4,
    /// Then a name in this directory.
    Name = 5,
    /// Then a cookie, which orders this directory's listing.
    Listing = 6,
    /// Then an offset in the file, from which room is set aside.
    Held = 7,
}

pub fn all() -> Key {
    Key::new(b'F')
}

pub fn inode(ino: Ino) -> Key {
    all().number(ino.0)
}

/// The inode that a key belongs to, its [`Part`] and what follows that.
pub fn parse(key: &[u8]) -> Option<(Ino, u8, KeyReader<'_>)> {
    let mut rest = key.starts_with(&all()).then(|| all().rest(key))?;
    Some((Ino(rest.number().ok()?), rest.tag()?, rest))
}

pub fn part(ino: Ino, part: Part) -> Key {
    inode(ino).tag(part as u8)
}

pub fn counters() -> Key {
    Key::new(b'E')
}

/// Then the number of an inode that has no name left.
pub fn orphans() -> Key {
    Key::new(b'O')
}
