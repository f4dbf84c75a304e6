//! Looking at a pool's snapshots, mounting them, and following the advice of `plyfs snapshot`.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::command::{PLYFS, Ran, Run, program};
use super::pool::{Pool, clear_mount};
use super::wait::{poll, seconds, wait_until};

#[track_caller]
fn list(pool: &Pool) -> Vec<Value> {
    pool.snapshot("list", &["--json"]).ok().json().as_array().unwrap().clone()
}

/// The names of the snapshots, oldest first.
#[track_caller]
pub fn names(pool: &Pool) -> Vec<String> {
    list(pool).iter().map(|snapshot| snapshot["name"].as_str().unwrap().to_owned()).collect()
}

/// What `snapshot list --json` says of one snapshot.
#[track_caller]
pub fn listed(pool: &Pool, name: &str) -> Value {
    let all = list(pool);
    all.iter().find(|snapshot| snapshot["name"] == name).unwrap_or_else(|| panic!("no {name} in {all:#?}")).clone()
}

/// Waits until the pool has these snapshots and no others.
#[track_caller]
pub fn wait_for_names(pool: &Pool, expected: &[&str]) {
    if poll(seconds(30), || (names(pool) == expected).then_some(())).is_none() {
        assert_eq!(names(pool), expected);
    }
}

/// The text of a file as a snapshot has it.
#[track_caller]
pub fn text_in(pool: &Pool, snapshot: &str, file: &str) -> String {
    fs::read_to_string(pool.path(".snapshots").join(snapshot).join(file)).unwrap()
}

/// The last command that a message gives between backquotes.
#[track_caller]
pub fn advised_command(message: &str) -> &str {
    message.rsplit('`').nth(1).unwrap_or_else(|| panic!("no command in {message:?}"))
}

/// Runs that command in a shell, as someone does who pastes it.
#[track_caller]
pub fn follow_advice(message: &str) -> Ran {
    let script = format!("plyfs() {{ \"$0\" \"$@\"; }}; {}", advised_command(message));
    program("bash", ["-euc", &script, PLYFS]).current_dir("/").ok()
}

/// A directory beside the pool's mount point. Whatever is mounted on it is detached when this is dropped.
pub struct SideMount {
    pub point: PathBuf,
}

impl SideMount {
    pub fn empty(pool: &Pool, dir: &str) -> SideMount {
        SideMount { point: pool.new_dir(dir) }
    }

    #[track_caller]
    pub fn of_snapshot(pool: &Pool, name: &str, dir: &str) -> SideMount {
        let mount = SideMount::empty(pool, dir);
        pool.snapshot("mount", &[name, mount.text()]).ok();
        mount
    }

    /// A bind mount of a folder in the pool. It needs root.
    #[track_caller]
    pub fn of_folder(pool: &Pool, folder: impl AsRef<Path>, dir: &str) -> SideMount {
        let mount = SideMount::empty(pool, dir);
        rustix::mount::mount_bind(pool.path(folder), &mount.point).unwrap();
        mount
    }

    pub fn text(&self) -> &str {
        self.point.to_str().unwrap()
    }

    /// Unmounts it without force, so the mount has ended when this returns.
    #[track_caller]
    pub fn unmount(&self) {
        let mut command = if super::is_root() { program("umount", ["--"]) } else { program("fusermount3", ["-u"]) };
        command.arg(&self.point);
        // A child of another test holds copies of our descriptors between its fork and its exec.
        wait_until("the mount is no longer busy", seconds(10), || command.run().status.success());
        // A mount namespace that some other program has made meanwhile has a copy of the mount, which keeps the
        // snapshot in use. Removing the directory detaches such copies.
        fs::remove_dir(&self.point).unwrap();
        fs::create_dir(&self.point).unwrap();
    }
}

impl Drop for SideMount {
    fn drop(&mut self) {
        clear_mount(&self.point);
    }
}
