//! Tells the user about changes in health: a log line, and the `on_change` command.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use super::backlog::Backlog;
use super::child::run_within;
use super::launch::NOTIFY_SOCKET;
use super::log::{Level, Log};
use crate::pool::status::{Change, DiskState, Event, PoolState};
use crate::text::{json_word, show};

const MAX_WAITING_COMMANDS: usize = 256;
const COMMAND_LIMIT: Duration = Duration::from_secs(30);

/// Environment variables that describe one change.
type Facts = Vec<(&'static str, String)>;

/// Passes the pool's events on to the log and to `on_change`.
pub struct Alerts {
    log: Log,
    command: Option<OsString>,
    waiting: Arc<Backlog<Facts>>,
}

impl Alerts {
    pub fn new(log: Log, command: Option<OsString>) -> Alerts {
        Alerts { log, command, waiting: Backlog::new(MAX_WAITING_COMMANDS) }
    }

    /// Never waits.
    pub fn report(&self, event: Event) {
        self.log.write(level(&event.change), &event.message);
        if self.command.is_some()
            && let Some(facts) = facts(event)
        {
            self.waiting.push(facts);
        }
    }

    /// Commands are held back until this is called, so that they can run `plyfs status`.
    pub fn start_commands(&self, pool: &str, point: &Path) -> io::Result<()> {
        let Some(command) = self.command.clone() else {
            return Ok(());
        };
        let log = self.log.clone();
        let place = [("PLYFS_POOL", pool.to_owned()), ("PLYFS_MOUNT", show(point))];
        self.waiting.start("on-change", move |mut facts, dropped| {
            let complain = |text| log.write(Level::Warning, format_args!("on_change {text}"));
            if dropped > 0 {
                complain(format!("is too slow and missed {dropped} changes"));
            }
            facts.extend(place.clone());
            match run_within(&mut shell(&command, facts), COMMAND_LIMIT) {
                Ok(status) if status.success() => {}
                Ok(status) => complain(format!("failed ({status})")),
                Err(error) => complain(format!("failed: {error}")),
            }
        })
    }

    pub fn flush(&self) {
        self.waiting.drain();
    }
}

fn level(change: &Change) -> Level {
    match change {
        Change::Pool { to: PoolState::Damaged, .. } => Level::Error,
        Change::Pool { to: PoolState::Healthy, .. }
        | Change::Disk { to: DiskState::Online | DiskState::Draining, .. }
        | Change::Notice => Level::Info,
        Change::Pool { .. } | Change::Disk { .. } | Change::Failure => Level::Warning,
    }
}

fn facts(event: Event) -> Option<Facts> {
    let (kind, disk, from, to) = match event.change {
        Change::Disk { path, from, to } => ("disk", path, json_word(from), json_word(to)),
        Change::Pool { from, to } => ("pool", String::new(), json_word(from), json_word(to)),
        Change::Notice | Change::Failure => return None,
    };
    Some(vec![
        ("PLYFS_EVENT", kind.into()),
        ("PLYFS_DISK", disk),
        ("PLYFS_OLD_STATE", from),
        ("PLYFS_STATE", to),
        ("PLYFS_MESSAGE", event.message),
    ])
}

/// The facts are never part of the command's text, so no name can inject anything into it.
fn shell(command: &OsStr, facts: Facts) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell.arg("-c").arg(command).envs(facts).env_remove(NOTIFY_SOCKET).stdin(Stdio::null());
    shell
}
