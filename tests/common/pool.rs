//! A throwaway pool and its daemon.
//!
//! Dropping it kills the daemon, clears the mount and deletes its directory, after a failure too.
//! A test that outlives its time limit has its daemon killed, which fails any call stuck in it.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::process::{Pid, Signal};
use serde_json::Value;
use tempfile::TempDir;

use super::command::{Ran, Run, Running, plyfs, program};
use super::tmpfs::Tmpfs;
use super::tree::files_under;
use super::wait::{Watchdog, poll, seconds};

const TIME_LIMIT: Duration = seconds(180);
const STEP_LIMIT: Duration = seconds(90);

pub struct Pool {
    /// What `create` and `mount` are given.
    pub disks: Vec<PathBuf>,
    pub mnt: PathBuf,
    daemon: Option<Running>,
    /// Of the daemons that have ended.
    past_log: String,
    watchdog: Watchdog,
    timed_out: Arc<AtomicBool>,
    small_disks: Vec<Tmpfs>,
    scratch: TempDir,
}

impl Pool {
    /// Empty directories `disk0`, `disk1`... and a mount point; not yet created.
    pub fn blank(disks: usize) -> Pool {
        let scratch = tempfile::Builder::new().prefix("plyfs-test-").tempdir().unwrap();
        // Some tests come in as another user.
        fs::set_permissions(&scratch, Permissions::from_mode(0o755)).unwrap();
        let mnt = scratch.path().canonicalize().unwrap().join("mnt");
        fs::create_dir(&mnt).unwrap();
        let timed_out = Arc::new(AtomicBool::new(false));
        let (flag, point) = (timed_out.clone(), mnt.clone());
        let watchdog = Watchdog::new(TIME_LIMIT, move || {
            flag.store(true, Ordering::SeqCst);
            eprintln!("out of time: killing the daemon of {}", point.display());
            kill_daemons(&point);
        });
        let mut pool = Pool {
            disks: Vec::new(),
            mnt,
            daemon: None,
            past_log: String::new(),
            watchdog,
            timed_out,
            small_disks: Vec::new(),
            scratch,
        };
        pool.disks = (0..disks).map(|at| pool.new_dir(&format!("disk{at}"))).collect();
        pool
    }

    /// Like `blank`, over directories that the caller owns and must drop later than the pool.
    pub fn blank_over(disks: impl IntoIterator<Item = PathBuf>) -> Pool {
        let mut pool = Pool::blank(0);
        pool.disks.extend(disks);
        pool
    }

    /// Like `blank`, with a tmpfs of the given size on each directory. Needs root.
    pub fn blank_on_tmpfs(sizes_bytes: &[usize]) -> Pool {
        let mut pool = Pool::blank(sizes_bytes.len());
        for (disk, &size) in pool.disks.iter().zip(sizes_bytes) {
            pool.small_disks.push(Tmpfs::mount(disk, size));
        }
        pool
    }

    /// Created with the default code, and mounted.
    #[track_caller]
    pub fn mounted(disks: usize) -> Pool {
        let mut pool = Pool::blank(disks);
        pool.create(&[]);
        pool.mount();
        pool
    }

    /// Sets the time limit anew, counted from now.
    pub fn allow(&self, limit: Duration) {
        self.watchdog.restart(limit);
    }

    /// A path in the mount.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mnt.join(name)
    }

    /// A path outside the mount and the disks, deleted with the pool.
    pub fn outside(&self, name: &str) -> PathBuf {
        self.mnt.with_file_name(name)
    }

    /// Makes a directory at `outside(name)`.
    pub fn new_dir(&self, name: &str) -> PathBuf {
        fs::create_dir_all(self.outside(name)).unwrap();
        self.outside(name)
    }

    /// `plyfs VERB MNT`
    pub fn command(&self, verb: &str) -> Command {
        let mut command = plyfs(verb);
        command.arg(&self.mnt);
        command
    }

    /// `plyfs snapshot VERB MNT ARGS`
    pub fn snapshot(&self, verb: &str, args: &[&str]) -> Ran {
        plyfs("snapshot").arg(verb).arg(&self.mnt).args(args).run()
    }

    /// Runs a script in the mount.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Ran {
        program("bash", ["-euc", script]).current_dir(&self.mnt).env("LC_ALL", "C").ok()
    }

    /// `plyfs mount FLAGS DIR... MNT`. A daemon that it leaves is killed with the pool too.
    pub fn mount_command(&self, flags: &[&str]) -> Command {
        let mut command = plyfs("mount");
        command.args(flags).args(&self.disks).arg(&self.mnt);
        command
    }

    #[track_caller]
    pub fn create(&self, code_flags: &[&str]) -> Ran {
        plyfs("create").args(code_flags).args(&self.disks).ok()
    }

    #[track_caller]
    pub fn mount(&mut self) {
        self.mount_with(&[]);
    }

    /// Runs the daemon in the foreground, so that a failed test can show its log.
    #[track_caller]
    pub fn mount_with(&mut self, flags: &[&str]) {
        let command = self.mount_command(&[&["--foreground"], flags].concat());
        self.mount_by(command);
    }

    /// Starts `command`, which is or becomes a foreground daemon, and waits until it serves.
    #[track_caller]
    pub fn mount_by(&mut self, mut command: Command) {
        assert!(!self.timed_out.load(Ordering::SeqCst), "out of time");
        assert!(self.daemon.is_none(), "the last daemon has not ended");
        let mut daemon = command.start();
        let serves = poll(STEP_LIMIT, || {
            if daemon.has_ended() {
                return Some(false);
            }
            (self.is_mounted() && self.try_status().is_some()).then_some(true)
        });
        self.daemon = Some(daemon);
        assert_eq!(serves, Some(true), "the pool did not mount");
    }

    /// `plyfs unmount`; the daemon must then end without an error.
    #[track_caller]
    pub fn unmount(&mut self) {
        // A child of another test holds copies of our descriptors between its fork and its exec.
        let settled = poll(seconds(5), || {
            let ran = self.command("unmount").run();
            (ran.status.success() || !self.is_mounted()).then_some(ran)
        });
        settled.unwrap_or_else(|| self.command("unmount").run()).ok();
        assert!(!self.is_mounted());
        if self.daemon.is_some() {
            self.wait_for_exit().ok();
        }
    }

    #[track_caller]
    pub fn remount(&mut self) {
        self.unmount();
        self.mount();
    }

    /// `kill -9`, which leaves a dead mount point for the next `mount` to clear.
    #[track_caller]
    pub fn crash(&mut self) {
        self.signal(Signal::KILL);
        self.wait_for_exit();
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        self.daemon.as_mut().expect("no foreground daemon").signal(signal);
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> Ran {
        let ran = self.daemon.take().expect("no foreground daemon").finish(STEP_LIMIT);
        self.past_log += &ran.stderr;
        ran
    }

    #[track_caller]
    pub fn daemon_id(&self) -> u32 {
        self.daemon.as_ref().expect("no foreground daemon").id()
    }

    /// What the foreground daemons have logged so far.
    pub fn log(&self) -> String {
        let current = self.daemon.as_ref().map(Running::stderr_so_far);
        self.past_log.clone() + &current.unwrap_or_default()
    }

    pub fn is_mounted(&self) -> bool {
        is_mount_point(&self.mnt)
    }

    #[track_caller]
    pub fn sync(&self) {
        self.command("sync").ok();
    }

    /// `plyfs status --json`
    #[track_caller]
    pub fn status(&self) -> Value {
        self.command("status").arg("--json").run().json()
    }

    pub fn try_status(&self) -> Option<Value> {
        serde_json::from_str(&self.command("status").arg("--json").run().stdout).ok()
    }

    #[track_caller]
    pub fn state(&self) -> String {
        self.status()["state"].as_str().unwrap().to_owned()
    }

    /// The first status for which `holds` is true.
    #[track_caller]
    pub fn wait_for(&self, what: &str, limit: Duration, holds: impl Fn(&Value) -> bool) -> Value {
        match poll(limit, || Some(self.status()).filter(&holds)) {
            Some(status) => status,
            None => panic!("waited {limit:?} in vain for {what}: {:#}", self.status()),
        }
    }

    #[track_caller]
    pub fn wait_for_state(&self, state: &str) -> Value {
        self.wait_for(state, STEP_LIMIT, |status| status["state"] == state)
    }

    /// Moves a disk's directory out of sight. Not for one that is a mount point.
    pub fn pull(&self, disk: usize) {
        fs::rename(&self.disks[disk], self.disks[disk].with_extension("pulled")).unwrap();
    }

    pub fn put_back(&self, disk: usize) {
        fs::rename(self.disks[disk].with_extension("pulled"), &self.disks[disk]).unwrap();
    }

    /// Empties a disk's directory, as `rm -rf DIR/*` does.
    pub fn wipe(&self, disk: usize) {
        let entries: Vec<_> = fs::read_dir(&self.disks[disk]).unwrap().collect();
        let paths = entries.into_iter().map(|entry| entry.unwrap().path());
        // A daemon may add a file to a folder that is being deleted.
        let mut remove = program("rm", ["-rf", "--"]);
        remove.args(paths);
        super::wait::wait_until("the disk is wiped", seconds(10), || remove.run().status.success());
    }

    /// A disk's shard files, sorted.
    pub fn shards(&self, disk: usize) -> Vec<PathBuf> {
        let mut files = files_under(&self.disks[disk]);
        files.retain(|path| path.extension() == Some(OsStr::new("shard")));
        files
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let log = self.log();
        kill_daemons(&self.mnt);
        self.daemon = None;
        clear_mount(&self.mnt);
        if std::thread::panicking() {
            eprintln!("--- the daemon's log ---\n{log}");
        } else {
            assert!(!self.timed_out.load(Ordering::SeqCst), "out of time\n{log}");
            assert!(!log.contains("panicked"), "the daemon panicked\n{log}");
        }
    }
}

/// By the mount table, so it does not hang on a stuck mount.
pub fn is_mount_point(path: &Path) -> bool {
    let table = fs::read("/proc/thread-self/mountinfo").unwrap();
    let escaped = path.to_string_lossy().replace('\\', "\\134").replace(' ', "\\040");
    let mut lines = table.split(|&byte| byte == b'\n');
    lines.any(|line| line.split(|&byte| byte == b' ').nth(4) == Some(escaped.as_bytes()))
}

/// Detaches whatever is mounted at `path`, dead or alive.
pub fn clear_mount(path: &Path) {
    while is_mount_point(path) {
        let detached = rustix::mount::unmount(path, rustix::mount::UnmountFlags::DETACH).is_ok()
            || (program("fusermount3", ["-uzq"]).arg(path).status()).is_ok_and(|s| s.success());
        if !detached {
            return eprintln!("cannot unmount {}", path.display());
        }
    }
}

/// The `plyfs mount` processes that were given this mount point, which no other test shares.
pub fn daemons_of(point: &Path) -> Vec<Pid> {
    let is_ours = |pid: &Pid| {
        let line = fs::read(format!("/proc/{}/cmdline", pid.as_raw_nonzero())).unwrap_or_default();
        let words: Vec<&[u8]> = line.split(|&byte| byte == 0).collect();
        words.get(1) == Some(&&b"mount"[..]) && words.contains(&point.as_os_str().as_bytes())
    };
    let names = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
    let pids = names.filter_map(|name| Pid::from_raw(name.to_str()?.parse().ok()?));
    pids.filter(is_ours).collect()
}

fn kill_daemons(point: &Path) {
    poll(seconds(5), || {
        let daemons = daemons_of(point);
        for &pid in &daemons {
            let _ = rustix::process::kill_process(pid, Signal::KILL);
        }
        daemons.is_empty().then_some(())
    });
}
