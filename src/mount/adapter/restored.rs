//! Keeping the kernel's caches true across a restore, the one change that does not pass through the kernel.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::Files;
use super::evict::WHOLE_FILE;
use crate::fs::{self, FsError, Ino, NewNode, RenameMode, Stale};

/// What requests have to know of a restore.
#[derive(Default)]
pub(super) struct Restores {
    /// Each rename holds it for reading, until it has said which names it doubts.
    renames: RwLock<()>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Until the kernel has been told of all that it changed.
    is_running: bool,
    /// It has made its changes.
    is_applied: bool,
    /// The names that are renamed meanwhile. The kernel knows of those changes, unless they are also doubted.
    renamed: BTreeSet<(Ino, Vec<u8>)>,
    doubted: BTreeSet<(Ino, Vec<u8>)>,
    /// The changed directories and open files, all of which the kernel has cached.
    to_touch: BTreeSet<Ino>,
}

/// The kernel's side of a mount. It waits for locks that requests hold, so no worker may use it.
pub struct KernelCache(pub(super) Arc<Files>);

impl KernelCache {
    /// Has the stores into mappings written back. Before Linux 6.16 they are only on their way when it returns.
    pub fn fetch_stores(&self) -> bool {
        let (Files { cache, evictions, .. }, mut any) = (&*self.0, false);
        for ino in cache.mappable_files() {
            evictions.evictor().inspect(|evictor| evictor.evict(ino, WHOLE_FILE));
            any = true;
        }
        any
    }

    /// Runs a restore, which must tell of all that it has changed. Only one may run at a time.
    pub fn across(&self, restore: impl FnOnce(&dyn Fn(Stale))) {
        let restores = &self.0.restores;
        restores.state.lock().is_running = true;
        restore(&|stale| self.forget(stale));
        let (no_rename, mut state) = (restores.renames.write(), restores.state.lock());
        let State { doubted, mut to_touch, .. } = std::mem::take(&mut *state);
        state.doubted = doubted;
        drop((state, no_rename));
        // Forgetting a name waits for its directory, and so for any rename that took it along.
        while let Some((dir, name)) = { restores.state.lock().doubted.first().cloned() } {
            self.forget(Stale::Name { dir, name: &name, deleted: None });
            restores.state.lock().doubted.remove(&(dir, name));
        }
        // That includes the files that were opened while the kernel was being told.
        to_touch.extend(self.0.stale_sizes.files());
        if !to_touch.is_empty() {
            self.0.touch_all(to_touch);
        }
        self.0.stale_sizes.stop_guessing();
    }

    fn forget(&self, stale: Stale) {
        let (files, state) = (&self.0, &self.0.restores.state);
        let Some(evictor) = files.evictions.evictor() else { return };
        match stale {
            Stale::Coming { before } => {
                state.lock().is_applied = true;
                files.fs.open_files().into_iter().for_each(|ino| files.compare_size(ino, before));
            }
            Stale::Name { dir, name, .. } if state.lock().renamed.contains(&(dir, name.to_vec())) => {}
            Stale::Name { dir, name, deleted: Some(deleted) } => evictor.forget_deleted(dir, name, deleted),
            Stale::Name { dir, name, deleted: None } => evictor.forget_name(dir, name),
            Stale::Inode(ino) => {
                evictor.evict(ino, WHOLE_FILE);
                state.lock().to_touch.extend(files.fs.is_open(ino).then_some(ino));
            }
            Stale::Folder(dir) => drop(state.lock().to_touch.insert(dir)),
        }
    }
}

impl Files {
    /// The kernel moves the inode that it knew by the old name, which need not be the one that we have moved.
    pub(super) fn rename(
        &self,
        names @ [from, to]: [(Ino, &[u8]); 2],
        mode: RenameMode,
        left: Option<NewNode>,
    ) -> fs::Result<()> {
        let owned = || names.into_iter().map(|(dir, name)| (dir, name.to_vec()));
        let _in_flight = self.restores.renames.read();
        let mut state = self.restores.state.lock();
        let was_running = state.is_running;
        if !was_running && !state.doubted.is_empty() && owned().filter(|name| state.doubted.remove(name)).count() > 0 {
            // `do_renameat2` then looks both names up anew, and tries again.
            return Err(FsError::Refused(libc::ESTALE));
        }
        state.renamed.extend(owned().filter(|_| was_running));
        drop(state);
        let renamed = self.fs.rename(from, to, mode, left);
        let state = self.restores.state.lock();
        let (is_running, is_applied) = (state.is_running, state.is_applied);
        drop(state);
        if is_running {
            // Forgetting a name detaches what is mounted below it, so one that the restore has left alone is kept.
            let is_known =
                is_applied && renamed.is_ok() && mode != RenameMode::Exchange && self.fs.was_renamed(from, to);
            let mut state = self.restores.state.lock();
            if !is_known || owned().any(|name| state.doubted.contains(&name)) {
                state.doubted.extend(owned());
            }
        }
        renamed
    }
}
