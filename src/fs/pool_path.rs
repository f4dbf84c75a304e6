//! A path from the root of the pool, as commands name files.

use super::directory::Entry;
use super::{Ino, MAX_NAME_BYTES, Result, SnapshotError};
use crate::meta::Table;

pub const MAX_PATH_BYTES: usize = 4096;

/// The names from the root down. The root itself has none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PoolPath(Vec<Vec<u8>>);

impl PoolPath {
    pub fn parse(path: &[u8]) -> Result<PoolPath, SnapshotError> {
        let names: Vec<_> = path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect();
        Err(SnapshotError::BadPath(match () {
            () if path.len() > MAX_PATH_BYTES || names.iter().any(|name| name.len() > MAX_NAME_BYTES) => "be that long",
            () if names.contains(&&b".."[..]) => "have .. in it",
            () if path.contains(&0) => "have a zero byte",
            () if names.is_empty() && !matches!(path, b"/" | b"//") => "be empty or only a dot",
            () => return Ok(PoolPath(names.into_iter().map(Vec::from).collect())),
        }))
    }

    pub fn names(&self) -> &[Vec<u8>] {
        &self.0
    }

    /// The path of its first `depth` names.
    pub fn prefix(&self, depth: usize) -> PoolPath {
        PoolPath(self.0[..depth].to_vec())
    }

    /// It always starts with a slash.
    pub fn to_bytes(&self) -> Vec<u8> {
        [&b"/"[..], &self.0.join(&b'/')].concat()
    }

    /// The entries along the path below `root`, as far as they exist.
    pub(super) fn follow(&self, table: &Table, root: Ino) -> Result<Vec<Entry>> {
        let mut way = Vec::<Entry>::new();
        for name in &self.0 {
            let Some(entry) = Entry::find(table, way.last().map_or(root, |dir| dir.ino), name)? else { break };
            way.push(entry);
        }
        Ok(way)
    }

    /// The inode at the path below `root`.
    pub(super) fn find(&self, table: &Table, root: Ino) -> Result<Option<Ino>> {
        let way = self.follow(table, root)?;
        Ok((way.len() == self.0.len()).then(|| way.last().map_or(root, |entry| entry.ino)))
    }
}
