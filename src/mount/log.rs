//! The daemon's log: syslog in the background, else standard error. Whoever logs never waits for it.

use std::ffi::CString;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use super::backlog::Backlog;
use super::launch::Launch;
use crate::text::show;

const MAX_WAITING_LINES: usize = 1024;

/// A line's priority, as syslog numbers it.
#[derive(Clone, Copy)]
#[repr(i32)]
pub enum Level {
    Error = libc::LOG_ERR,
    Warning = libc::LOG_WARNING,
    Info = libc::LOG_INFO,
}

/// A handle on the log, whose lines one thread writes out.
#[derive(Clone)]
pub struct Log(Arc<Backlog<(Level, String)>>);

impl Log {
    /// Every line starts with `point`, since one machine may have several pools.
    pub fn start(launch: Launch, point: &Path) -> io::Result<Log> {
        let point = show(point);
        let write = match launch {
            Launch::Background => to_syslog,
            Launch::Foreground if stderr_is_journal() => to_journal,
            Launch::Foreground => to_stderr,
        };
        let backlog = Backlog::new(MAX_WAITING_LINES);
        backlog.start("log", move |(level, text), dropped| {
            if dropped > 0 {
                write(Level::Warning, &format!("{point}: {dropped} log lines were dropped"));
            }
            write(level, &format!("{point}: {text}"));
        })?;
        Ok(Log(backlog))
    }

    pub fn write(&self, level: Level, text: impl ToString) {
        self.0.push((level, text.to_string().replace(['\n', '\0'], " ")));
    }

    /// Gives the lines so far a moment to get out.
    pub fn flush(&self) {
        self.0.drain();
    }
}

/// The variable names one stream by device and inode, and is inherited even when that is not.
fn stderr_is_journal() -> bool {
    let stream = rustix::fs::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    std::env::var("JOURNAL_STREAM").is_ok_and(|named| stream == Ok(named))
}

fn to_stderr(_: Level, line: &str) {
    let _ = io::stderr().write_all(format!("plyfs: {line}\n").as_bytes());
}

/// The journal takes a leading `<N>` as the line's priority.
fn to_journal(level: Level, line: &str) {
    let _ = io::stderr().write_all(format!("<{}>{line}\n", level as i32).as_bytes());
}

fn to_syslog(level: Level, line: &str) {
    let Ok(line) = CString::new(line) else { return };
    // SAFETY: all three strings end in NUL, the name that openlog keeps is static, and the format
    // takes exactly the one string that is passed.
    unsafe {
        libc::openlog(c"plyfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON);
        libc::syslog(level as i32, c"%s".as_ptr(), line.as_ptr());
    }
}
