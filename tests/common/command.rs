//! Running programs, always under a time limit.

use std::ffi::OsStr;
use std::fmt;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use super::wait::{poll, seconds};

pub const PLYFS: &str = env!("CARGO_BIN_EXE_plyfs");
const DEFAULT_LIMIT: Duration = seconds(120);

/// `plyfs VERB`, ready for more arguments.
pub fn plyfs(verb: &str) -> Command {
    program(PLYFS, [verb])
}

pub fn program(name: impl AsRef<OsStr>, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
    let mut command = Command::new(name);
    command.args(args).stdin(Stdio::null());
    command
}

pub trait Run {
    /// Starts it with its output captured. Panics if it is not installed.
    fn start(&mut self) -> Running;

    #[track_caller]
    fn run(&mut self) -> Ran {
        self.start().finish(DEFAULT_LIMIT)
    }

    /// Runs it, and panics unless it succeeds.
    #[track_caller]
    fn ok(&mut self) -> Ran {
        self.run().ok()
    }
}

impl Run for Command {
    #[track_caller]
    fn start(&mut self) -> Running {
        // Files rather than pipes: they cannot fill up, nor be held open by a daemon.
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        self.stdout(stdout.try_clone().unwrap());
        self.stderr(stderr.try_clone().unwrap());
        let line = format!("{self:?}");
        match self.spawn() {
            Ok(child) => Running { line, child, stdout, stderr },
            Err(error) => panic!("cannot run {line}: {error}; .ci/run installs what tests need"),
        }
    }
}

/// A child process, killed when dropped.
pub struct Running {
    line: String,
    child: Child,
    stdout: File,
    stderr: File,
}

impl Running {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn signal(&mut self, signal: rustix::process::Signal) {
        if !self.has_ended() {
            let pid = rustix::process::Pid::from_child(&self.child);
            rustix::process::kill_process(pid, signal).unwrap();
        }
    }

    pub fn stderr_so_far(&self) -> String {
        text_of(&self.stderr)
    }

    #[track_caller]
    pub fn finish(mut self, limit: Duration) -> Ran {
        let status = poll(limit, || self.child.try_wait().unwrap());
        let (line, stdout, stderr) = (self.line.clone(), text_of(&self.stdout), self.stderr_so_far());
        match status {
            Some(status) => Ran { line, status, stdout, stderr },
            None => panic!("{line} did not end within {limit:?}\n{stdout}\n{stderr}"),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        // Bounded: a process stuck in a mount ends only once that mount's daemon does.
        poll(seconds(5), || self.child.try_wait().transpose());
    }
}

fn text_of(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

pub struct Ran {
    line: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> Ran {
        self.exits(0)
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Ran {
        assert_eq!(self.status.code(), Some(code), "{self}");
        self
    }

    /// It must have failed, without a panic, and with each of `words` on standard error.
    #[track_caller]
    pub fn fails_with(self, words: &[&str]) -> Ran {
        assert!(matches!(self.status.code(), Some(1..=3)), "expected a failure: {self}");
        for word in words {
            assert!(self.stderr.contains(word), "expected {word:?}: {self}");
        }
        self
    }

    /// Each of `words` must be on standard output.
    #[track_caller]
    pub fn says(self, words: &[&str]) -> Ran {
        for word in words {
            assert!(self.stdout.contains(word), "expected {word:?}: {self}");
        }
        self
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        match serde_json::from_str(&self.stdout) {
            Ok(value) => value,
            Err(error) => panic!("{error}: {self}"),
        }
    }
}

impl fmt::Display for Ran {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Ran { line, status, stdout, stderr } = self;
        write!(out, "{line}: {status}\n{stdout}{stderr}")
    }
}
