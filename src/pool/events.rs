//! Telling the listener of each change in health, once.

use std::collections::BTreeMap;
use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::alarms::Alarms;
use super::report::Reporter;
use super::status::{Change, DiskState, DiskStatus, Event, PoolState, Status, Topic};
use crate::disk::{Host, Tally};
use crate::text::json_word;
use crate::upkeep::{Control, Monitor};

/// Takes each change in health.
pub type Listener = Arc<dyn Fn(Event) + Send + Sync>;

/// What the listener last heard. A pool starts out as if all were well.
#[derive(Default)]
struct Announced {
    disks: BTreeMap<u16, DiskState>,
    pool: Option<PoolState>,
    can_lose: i32,
    problems: Vec<String>,
    alarms: Alarms,
}

/// Compares each status with the last, and tells the listener what differs.
#[derive(new)]
pub struct Announcer {
    host: Arc<dyn Host>,
    control: Arc<Control>,
    monitor: Arc<Monitor>,
    reporter: Arc<Reporter>,
    listener: Listener,
    #[new(default)]
    announced: Mutex<Announced>,
}

impl Announcer {
    /// Looks at the disks, and announces what has changed.
    pub fn watch(&self) {
        self.monitor.watch();
        self.announce_changes();
    }

    pub(super) fn announce_changes(&self) {
        let mut announced = self.announced.lock();
        if self.control.is_stopping() {
            return;
        }
        let status = self.reporter.status(1);
        for disk in &status.disks {
            let from = announced.disks.get(&disk.id).copied().unwrap_or(DiskState::Online);
            if from != disk.state {
                let change = Change::Disk { path: disk.path.clone(), from, to: disk.state };
                (self.listener)(Event { change, message: about_disk(disk) });
            }
        }
        announced.disks = status.disks.iter().map(|disk| (disk.id, disk.state)).collect();
        let from = announced.pool.replace(status.state).unwrap_or(PoolState::Healthy);
        if from != status.state {
            (self.listener)(Event { change: Change::Pool { from, to: status.state }, message: about_pool(&status) });
        } else if status.can_lose < announced.can_lose && matches!(from, PoolState::Degraded | PoolState::Rebuilding) {
            (self.listener)(trouble(about_pool(&status)));
        }
        for problem in status.problems.iter().filter(|problem| !announced.problems.contains(problem)) {
            (self.listener)(trouble(problem.clone()));
        }
        announced.alarms.news(&status, self.host.uptime()).into_iter().for_each(&*self.listener);
        (announced.can_lose, announced.problems) = (status.can_lose, status.problems);
    }
}

fn trouble(message: String) -> Event {
    Event { change: Change::Alert { topic: Topic::Problem, path: None, is_trouble: true }, message }
}

pub(super) fn about_scrub(Tally { checked_bytes, mended_bytes, lost_bytes }: Tally) -> Event {
    let change = Change::Alert { topic: Topic::Scrub, path: None, is_trouble: mended_bytes > 0 || lost_bytes > 0 };
    let found = format!("{checked_bytes} bytes checked, {mended_bytes} mended, {lost_bytes} lost");
    Event { change, message: format!("the scrub has ended: {found}") }
}

fn about_disk(disk: &DiskStatus) -> String {
    let detail = disk.detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default();
    let sticker = if disk.state.is_ill() { disk.sticker() } else { String::new() };
    format!("disk {} is {}{detail}{sticker}", disk.path, json_word(disk.state))
}

fn about_pool(status: &Status) -> String {
    let margin = match status.can_lose {
        ..=0 => "no further disk may fail".to_owned(),
        1 => "1 more disk may fail".to_owned(),
        disks => format!("{disks} more disks may fail"),
    };
    match status.state {
        PoolState::Healthy => "the pool is healthy".to_owned(),
        PoolState::Degraded => format!("the pool is degraded: {margin}"),
        PoolState::Rebuilding => format!("the pool is rebuilding: {margin}"),
        PoolState::Damaged => {
            "the pool is damaged: some data cannot be read; `plyfs status` lists the files".to_owned()
        }
    }
}
