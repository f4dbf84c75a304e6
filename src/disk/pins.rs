//! Descriptors that keep names in the kernel's cache, so that looking at those wakes no disk.
//!
//! The kernel drops no name that is in use, nor its inode or the folders above it. Nothing is ever
//! done through these descriptors, so a name that has none merely costs a read now and then.

use std::collections::BTreeMap;
use std::os::fd::{AsRawFd, OwnedFd};

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags, fstat, openat};
use rustix::process::{Resource, getrlimit};

const MAX_PINS: usize = 4096;

/// The pinned names of one directory. No descriptor is closed under the lock, since that may hang.
#[derive(Default)]
pub struct Pins(Mutex<State>);

#[derive(Default)]
struct State {
    /// Each with the number of its inode.
    held: BTreeMap<String, (u64, OwnedFd)>,
    is_closed: bool,
}

impl Pins {
    /// Pins a name that was just seen to lead to `inode`, if a descriptor can be spared.
    pub fn hold(&self, root: &std::fs::File, name: &str, inode: u64) {
        if self.0.lock().held.get(name).is_some_and(|pin| pin.0 == inode) {
            return;
        }
        self.release(name);
        // With PATH the filesystem sees no open, at which XFS would read a folder ahead.
        let opened = openat(root, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty());
        let Some(pin) = opened.ok().filter(can_spare).and_then(|pin| Some((fstat(&pin).ok()?.st_ino, pin))) else {
            return;
        };
        let mut state = self.0.lock();
        let has_room = !state.is_closed && state.held.len() < MAX_PINS;
        let unused = if has_room { state.held.insert(name.to_owned(), pin) } else { Some(pin) };
        drop(state);
        drop(unused);
    }

    pub fn release(&self, name: &str) {
        let pin = self.0.lock().held.remove(name);
        drop(pin);
    }

    pub fn release_all(&self) {
        let pins = std::mem::take(&mut self.0.lock().held);
        drop(pins);
    }

    /// Releases all, and takes no more.
    pub fn close(&self) {
        self.0.lock().is_closed = true;
        self.release_all();
    }
}

/// A new descriptor has the lowest free number, so this leaves the upper half of the limit to real work.
fn can_spare(descriptor: &OwnedFd) -> bool {
    getrlimit(Resource::Nofile).current.is_none_or(|limit| (descriptor.as_raw_fd() as u64) < limit / 2)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::{Path, PathBuf};

    use crate::disk::Machine;

    /// What this process has open inside a directory.
    fn held(dir: &Path) -> Vec<PathBuf> {
        let open = fs::read_dir("/proc/self/fd").unwrap().filter_map(|fd| fs::read_link(fd.ok()?.path()).ok());
        open.filter(|path| path.parent() == Some(dir)).collect()
    }

    #[test]
    fn a_pin_follows_its_name_and_keeps_no_deleted_file() {
        let scratch = tempfile::tempdir().unwrap();
        let path = scratch.path().canonicalize().unwrap();
        let (dir, file) = (Machine::shared().open(&path).unwrap(), path.join("file"));
        let make_and_pin = || {
            fs::write(path.join("new"), "").and_then(|()| fs::rename(path.join("new"), &file)).unwrap();
            dir.pin("file").unwrap();
            held(&path)
        };
        assert_eq!(make_and_pin(), [&*file]);
        assert_eq!(make_and_pin(), [&*file]);
        dir.remove("file").unwrap();
        assert!(held(&path).is_empty());

        make_and_pin();
        fs::remove_file(&file).unwrap();
        assert!(dir.pin("file").is_err() && held(&path).is_empty());

        make_and_pin();
        dir.unlock();
        assert!(held(&path).is_empty() && make_and_pin().is_empty());
    }
}
