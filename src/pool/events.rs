//! Telling the listener of each change in health, once.

use std::collections::BTreeMap;
use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::report::Reporter;
use super::status::{Change, DiskState, DiskStatus, Event, PoolState, Status};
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
}

/// Compares each status with the last, and tells the listener what differs.
#[derive(new)]
pub struct Announcer {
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
            (self.listener)(Event { change: Change::Notice, message: about_pool(&status) });
        }
        for problem in status.problems.iter().filter(|problem| !announced.problems.contains(problem)) {
            (self.listener)(Event { change: Change::Notice, message: problem.clone() });
        }
        (announced.can_lose, announced.problems) = (status.can_lose, status.problems);
    }
}

fn about_disk(disk: &DiskStatus) -> String {
    let state = match disk.state {
        DiskState::Online => "online",
        DiskState::Rebuilding => "rebuilding",
        DiskState::Draining => "draining",
        DiskState::Full => "full",
        DiskState::Failing => "failing",
        DiskState::Hung => "hung",
        DiskState::Missing => "missing",
    };
    let detail = disk.detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default();
    format!("disk {} is {state}{detail}", disk.path)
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
