//! The user's `on_change` command: running it, and knowing whether it works.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;
use rustix::fs::{Access, access};

use super::child::run_within;
use super::launch::NOTIFY_SOCKET;
use crate::text::{escape, show};

const TIME_LIMIT: Duration = Duration::from_secs(30);
/// As much of a script's first line as the kernel reads.
const FIRST_LINE_BYTES: u64 = 256;

/// Environment variables that describe one change.
pub type Facts = Vec<(&'static str, String)>;

/// A shell command, of which one runs at a time.
#[derive(new)]
pub struct Hook {
    command: OsString,
    #[new(default)]
    running: Mutex<()>,
    /// Why it last failed, until it next succeeds.
    #[new(default)]
    failure: Mutex<Option<String>>,
}

fn shell(flags: &str, script: impl AsRef<OsStr>) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell.arg(flags).arg(script).env_remove(NOTIFY_SOCKET).stdin(Stdio::null());
    shell
}

fn succeeds(command: &mut Command) -> bool {
    run_within(command.stdout(Stdio::null()).stderr(Stdio::null()), TIME_LIMIT).is_ok_and(|status| status.success())
}

impl Hook {
    /// The facts are never part of the command's text, so no name can inject anything into it.
    pub fn run(&self, facts: Facts) -> Result<(), String> {
        let _alone = self.running.lock();
        let failure = match run_within(shell("-c", &self.command).envs(facts), TIME_LIMIT) {
            Ok(status) if status.success() => None,
            Ok(status) => Some(format!("on_change failed ({status})")),
            Err(error) => Some(format!("on_change failed: {error}")),
        };
        self.failure.lock().clone_from(&failure);
        failure.map_or(Ok(()), Err)
    }

    pub fn failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }

    /// Why it cannot run, as far as that shows without running it.
    pub fn examine(&self) -> Option<String> {
        let failure = format!("on_change cannot run: {}", self.flaw()?);
        Some(self.failure.lock().insert(failure).clone())
    }

    fn flaw(&self) -> Option<String> {
        if !succeeds(&mut shell("-nc", &self.command)) {
            return Some("/bin/sh finds a syntax error in it".into());
        }
        let word = self.command.as_bytes().trim_ascii().split(|byte| b" \t\n;|&<>".contains(byte)).next()?;
        // Only the shell could tell what these stand for.
        if word.is_empty() || word.iter().any(|byte| b"=$`'\"\\(){}*?[~#!".contains(byte)) {
            return None;
        }
        let program = Path::new(OsStr::from_bytes(word));
        if word.contains(&b'/') {
            return flaw_of_file(program);
        }
        let is_found = succeeds(shell("-c", "command -v -- \"$0\"").arg(program));
        (!is_found).then(|| format!("{} is not in the daemon's PATH", show(program)))
    }
}

fn flaw_of_file(program: &Path) -> Option<String> {
    let name = show(program);
    if !program.exists() {
        return Some(format!("{name} does not exist"));
    } else if !program.is_file() || access(program, Access::EXEC_OK).is_err() {
        return Some(format!("{name} is not an executable file"));
    }
    let mut head = Vec::new();
    File::open(program).ok()?.take(FIRST_LINE_BYTES).read_to_end(&mut head).ok()?;
    // A carriage return counts as part of the name, as it does for the kernel.
    let interpreter = head.strip_prefix(b"#!")?.trim_ascii_start().split(|byte| b" \t\n".contains(byte)).next()?;
    let is_there = Path::new(OsStr::from_bytes(interpreter)).exists();
    (!is_there).then(|| format!("{name} asks for {}, which does not exist", escape(interpreter)))
}
