//! What a pool reports about its snapshots. The field names are the JSON that `snapshot list` and `diff` print.

use serde::{Deserialize, Serialize};

use super::{Pool, PoolError};
use crate::disk::Access;
use crate::fs::{Difference, Fate, Snapshot};
use crate::text::{escape, quote};

/// One snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotStatus {
    pub name: String,
    /// In seconds since 1970.
    pub created: u64,
    /// The data that deleting it, and no other, would free.
    pub unique_bytes: u64,
    /// The schedule took it, and will delete it.
    pub scheduled: bool,
}

/// One path that differs between two times.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DifferenceStatus {
    pub path: String,
    pub change: Fate,
    /// The path before a rename.
    pub from: Option<String>,
    pub directory: bool,
}

impl From<Difference> for DifferenceStatus {
    fn from(Difference { path, fate, from, is_directory }: Difference) -> DifferenceStatus {
        DifferenceStatus {
            path: escape(&path),
            change: fate,
            from: from.as_deref().map(escape),
            directory: is_directory,
        }
    }
}

impl Pool {
    /// Oldest first.
    pub fn list_snapshots(&self) -> Result<Vec<SnapshotStatus>, PoolError> {
        let status = |snapshot: Snapshot| {
            let (name, unique_bytes) = (escape(&snapshot.name), self.snapshots.unique_bytes(&snapshot)?);
            Ok(SnapshotStatus { name, created: snapshot.created, unique_bytes, scheduled: snapshot.is_scheduled })
        };
        self.snapshots.list()?.into_iter().map(status).collect()
    }

    /// Ends a restore that a crash cut short, so that nobody sees half of it. Returns a warning if there was one.
    pub(super) fn finish_restore(&self, access: Access) -> Option<String> {
        let (snapshot, path) = match self.snapshots.unfinished_restore() {
            Ok(found) => found?,
            Err(error) => return Some(format!("cannot tell whether a restore was cut short: {error}")),
        };
        let outcome = match (access == Access::ReadWrite).then(|| self.snapshots.finish_restore(&snapshot, &path)) {
            None => "is half done; mounting the pool for writing finishes it".to_owned(),
            Some(Ok(())) => "is now finished".to_owned(),
            Some(Err(error)) => format!("is half done: {error}. Then run it again"),
        };
        let [path, name] = [&path, &snapshot.name].map(|bytes| quote(&escape(bytes)));
        Some(format!("the restore of {path} from the snapshot {name} was cut short, and {outcome}"))
    }
}
