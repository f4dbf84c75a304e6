//! Tells the user about changes in health: a log line, and the `on_change` command.

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::delivery::Delivery;
use super::hook::{Facts, Hook};
use super::log::{Level, Log};
use crate::pool::status::{Change, DiskState, Event, PoolState, Topic, Warning};
use crate::text::{json_word, show};

/// Passes the pool's events on to the log and to `on_change`.
pub struct Alerts {
    pub log: Log,
    /// `None` without an `on_change` command.
    delivery: Option<Arc<Delivery>>,
    /// The facts that are the same for every change.
    place: [(&'static str, String); 2],
    /// As last reported.
    state: Mutex<PoolState>,
}

impl Alerts {
    pub fn new(log: Log, command: Option<OsString>, pool: &str, point: &Path) -> Alerts {
        Alerts {
            delivery: command.map(|command| Arc::new(Delivery::new(Hook::new(command), log.clone()))),
            log,
            place: [("PLYFS_POOL", pool.to_owned()), ("PLYFS_MOUNT", show(point))],
            state: Mutex::new(PoolState::Healthy),
        }
    }

    /// Never waits.
    pub fn report(&self, event: Event) {
        self.log.write(level(&event.change), &event.message);
        if let (Some(facts), Some(delivery)) = (self.facts(&event), &self.delivery) {
            delivery.push(event.message, facts);
        }
    }

    /// Why the command cannot run, if that shows without running it.
    pub fn examine_command(&self) -> Option<String> {
        Some(format!("{}; nobody will be told when a disk dies", self.delivery.as_ref()?.hook.examine()?))
    }

    /// Commands are held back until this is called, so that they can run `plyfs status`.
    pub fn start_commands(&self) -> io::Result<()> {
        self.delivery.as_ref().map_or(Ok(()), Delivery::start)
    }

    /// Sends an alert that means nothing, and waits for the command. It goes ahead of any alerts that wait, and is
    /// tried only once. If it succeeds, those are tried at once.
    pub fn test(&self) -> Result<(), String> {
        let change = Change::Alert { topic: Topic::Test, path: None, is_trouble: false };
        let event = Event { change, message: "this is a test of the alerts".into() };
        self.log.write(level(&event.change), &event.message);
        let unset = "the test reached only the log; mount the pool with `-o on_change=COMMAND` to be told";
        let delivery = self.delivery.as_ref().ok_or(unset)?;
        delivery.hook.run(self.facts(&event).unwrap_or_default()).map(|()| delivery.retry_now()).map_err(|failure| {
            self.log.write(Level::Warning, &failure);
            format!("{}; mend the command, and test again", delivery.hook.examine().unwrap_or(failure))
        })
    }

    /// For as long as the command does not work.
    pub fn warning(&self) -> Option<Warning> {
        let delivery = self.delivery.as_ref()?;
        let failure = delivery.hook.failure()?;
        let message = match delivery.waiting_count() {
            0 => failure,
            1 => format!("{failure}, and 1 alert waits for another try"),
            count => format!("{failure}, and {count} alerts wait for another try"),
        };
        Some(Warning { topic: Topic::Hook, disk: None, message })
    }

    /// For the end of the daemon. It waits a short, bounded time for the command.
    pub fn close(&self) {
        self.delivery.iter().for_each(|delivery| delivery.close());
    }

    fn facts(&self, event: &Event) -> Option<Facts> {
        let level = match level(&event.change) {
            Level::Error => "error",
            Level::Warning => "warning",
            Level::Info => "info",
        };
        let mut state = self.state.lock();
        let (kind, disk, from, to) = match event.change.clone() {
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
            ("PLYFS_MESSAGE", event.message.clone()),
            ("PLYFS_TIME", humantime::format_rfc3339_seconds(SystemTime::now()).to_string()),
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
