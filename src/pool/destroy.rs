//! Erasing a pool that is not mounted: its labels and its own folder on each disk, and nothing else.

use std::io;
use std::path::PathBuf;
use std::thread;

use super::locate::{examine_all, has, locate_and_lock_all};
use super::{Pool, PoolError};
use crate::disk::examine::Examined;
use crate::disk::{Disk, Machine};

/// What is about to be erased.
#[derive(Clone, Default)]
pub struct Doomed {
    pub pool: String,
    pub present: Vec<PathBuf>,
    /// Where the other disks were last seen. They keep their files.
    pub absent: Vec<PathBuf>,
    pub warnings: Vec<String>,
}

impl Pool {
    /// `confirm` is asked before anything is erased. Returns whether it agreed.
    pub fn destroy(dirs: &[PathBuf], confirm: &mut dyn FnMut(&Doomed) -> bool) -> Result<bool, PoolError> {
        let host = Machine::shared();
        let located = locate_and_lock_all(&host, dirs)?;
        let path_of = |found: &Examined| found.dir.site().path.clone();
        let present: Vec<_> = located.disks.iter().map(path_of).collect();
        if !present.iter().any(|path| located.named.contains(path)) {
            return Err(PoolError::HasLeft);
        }
        // Whoever names only some may mean to wipe only those.
        if let Some(path) = present.iter().find(|path| !located.named.contains(path)) {
            return Err(PoolError::NotAllNamed { path: path.clone() });
        }
        let is_here = |id| has(&located.disks, id);
        let absent = located.choice.roster.entries.iter().filter(|entry| !is_here(entry.id));
        let (mut absent, pool): (Vec<PathBuf>, _) =
            (absent.map(|entry| entry.path().into()).collect(), located.choice.pool);
        // If the named ones have moved, nobody has looked for the others yet.
        for found in examine_all(&host, present.len(), &absent).into_iter().flatten() {
            if found.pool_disk().is_some_and(|disk| disk.pool == pool && !is_here(disk.id)) {
                return Err(PoolError::NotAllNamed { path: path_of(&found) });
            }
            // An earlier run may have erased it.
            absent.retain(|path| *path != path_of(&found) || !located.named.contains(path));
        }
        if !confirm(&Doomed { pool: pool.to_string(), present, absent, warnings: located.warnings.clone() }) {
            return Ok(false);
        }
        let erase = |found: &Examined| match found.pool_disk() {
            Some(disk) => found.files(pool, &Disk::new(disk.id, &host)).erase(),
            None => Ok(()),
        };
        thread::scope(|scope| {
            let start = |found| thread::Builder::new().spawn_scoped(scope, move || erase(found));
            let erasers: Vec<_> = located.disks.iter().map(start).collect();
            erasers.into_iter().zip(&located.disks).try_for_each(|(eraser, found)| {
                let erased = eraser.map_err(PoolError::NoThread)?.join();
                let erased = erased.unwrap_or_else(|_| Err(io::Error::other("a bug in plyfs")));
                erased.map_err(|source| PoolError::NotErased { path: path_of(found), source })
            })
        })?;
        Ok(true)
    }
}
