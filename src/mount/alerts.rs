//! Tells the user about changes in health: a log line, and the `on_change` command.

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::backlog::Backlog;
use super::hook::{Facts, Hook};
use super::log::{Level, Log};
use crate::pool::status::{Change, DiskState, Event, PoolState, Topic, Warning};
use crate::text::{json_word, show};

const MAX_WAITING_COMMANDS: usize = 256;

/// Passes the pool's events on to the log and to `on_change`.
pub struct Alerts {
    pub log: Log,
    hook: Option<Arc<Hook>>,
    waiting: Arc<Backlog<Facts>>,
    /// The facts that are the same for every change.
    place: [(&'static str, String); 2],
    /// As last reported.
    state: Mutex<PoolState>,
}

impl Alerts {
    pub fn new(log: Log, command: Option<OsString>, pool: &str, point: &Path) -> Alerts {
        Alerts {
            log,
            hook: command.map(|command| Arc::new(Hook::new(command))),
            waiting: Backlog::new(MAX_WAITING_COMMANDS),
            place: [("PLYFS_POOL", pool.to_owned()), ("PLYFS_MOUNT", show(point))],
            state: Mutex::new(PoolState::Healthy),
        }
    }

    /// Never waits.
    pub fn report(&self, event: Event) {
        self.log.write(level(&event.change), &event.message);
        if let Some(facts) = self.facts(event).filter(|_| self.hook.is_some()) {
            self.waiting.push(facts);
        }
    }

    /// Why the command cannot run, if that shows without running it.
    pub fn examine_command(&self) -> Option<String> {
        Some(format!("{}; nobody will be told when a disk dies", self.hook.as_ref()?.examine()?))
    }

    /// Commands are held back until this is called, so that they can run `plyfs status`.
    pub fn start_commands(&self) -> io::Result<()> {
        let Some(hook) = self.hook.clone() else {
            return Ok(());
        };
        let log = self.log.clone();
        self.waiting.start("on-change", move |facts, dropped| {
            if dropped > 0 {
                log.write(Level::Warning, format_args!("on_change is too slow and missed {dropped} changes"));
            }
            hook.run(facts).unwrap_or_else(|failure| log.write(Level::Warning, failure));
        })
    }

    /// Sends an alert that means nothing, and waits for the command.
    pub fn test(&self) -> Result<(), String> {
        let change = Change::Alert { topic: Topic::Test, path: None, is_trouble: false };
        let event = Event { change, message: "this is a test of the alerts".into() };
        self.log.write(level(&event.change), &event.message);
        let unset = "the test reached only the log; mount the pool with `-o on_change=COMMAND` to be told";
        let hook = self.hook.as_ref().ok_or(unset)?;
        hook.run(self.facts(event).unwrap_or_default()).map_err(|failure| {
            self.log.write(Level::Warning, &failure);
            format!("{}; mend the command, and test again", hook.examine().unwrap_or(failure))
        })
    }

    /// For as long as the command does not work.
    pub fn warning(&self) -> Option<Warning> {
        Some(Warning { topic: Topic::Hook, disk: None, message: self.hook.as_ref()?.failure()? })
    }

    pub fn flush(&self) {
        self.waiting.drain();
    }

    fn facts(&self, event: Event) -> Option<Facts> {
        let level = match level(&event.change) {
            Level::Error => "error",
            Level::Warning => "warning",
            Level::Info => "info",
        };
        let mut state = self.state.lock();
        let (kind, disk, from, to) = match event.change {
            Change::Disk { path, from, to } => ("disk".into(), path, json_word(from), json_word(to)),
            Change::Pool { from, to } => {
                *state = to;
                ("pool".into(), String::new(), json_word(from), json_word(to))
            }
            Change::Alert { topic, path, .. } => {
                (json_word(topic), path.unwrap_or_default(), json_word(*state), json_word(*state))
            }
            Change::Notice | Change::Failure => return None,
        };
        let facts = [
            ("PLYFS_EVENT", kind),
            ("PLYFS_LEVEL", level.into()),
            ("PLYFS_DISK", disk),
            ("PLYFS_OLD_STATE", from),
            ("PLYFS_STATE", to),
            ("PLYFS_MESSAGE", event.message),
        ];
        Some(facts.into_iter().chain(self.place.clone()).collect())
    }
}

fn level(change: &Change) -> Level {
    match change {
        Change::Pool { to: PoolState::Damaged, .. } => Level::Error,
        Change::Pool { to: PoolState::Healthy, .. }
        | Change::Disk { to: DiskState::Online | DiskState::Draining, .. }
        | Change::Alert { is_trouble: false, .. }
        | Change::Notice => Level::Info,
        Change::Pool { .. } | Change::Disk { .. } | Change::Alert { .. } | Change::Failure => Level::Warning,
    }
}
