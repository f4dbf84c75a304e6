//! Telling the listener of each change in health, once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::alarms::Alarms;
use super::report::{Report, Reporter};
use super::status::{Change, DiskState, DiskStatus, Event, PoolState, Status, Topic};
use crate::disk::{Host, Tally};
use crate::size::format_size;
use crate::text::{count, json_word};
use crate::upkeep::{Control, Monitor};

/// A figure that assumes the worse is held back for at most this long, while upkeep finds out.
const LONGEST_DOUBT: Duration = Duration::from_secs(30);

/// Takes each change in health.
pub type Listener = Arc<dyn Fn(Event) + Send + Sync>;

/// What the listener last heard. A pool starts out as if all were well.
#[derive(Default)]
struct Announced {
    disks: BTreeMap<u16, DiskState>,
    pool: Option<PoolState>,
    /// The disks and the drives that may fail, if the last word on the pool's state gave them.
    margin: Option<(i32, Option<i32>)>,
    in_doubt_since: Option<Duration>,
    sharing: Option<String>,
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
        let (Report { status, is_provisional, sharing }, now) = (self.reporter.report(1), self.host.uptime());
        for disk in &status.disks {
            let from = announced.disks.get(&disk.id).copied().unwrap_or(DiskState::Online);
            if from != disk.state {
                let change = Change::Disk { path: disk.path.clone(), from, to: disk.state };
                (self.listener)(Event { change, message: about_disk(disk) });
            }
        }
        announced.disks = status.disks.iter().map(|disk| (disk.id, disk.state)).collect();
        announced.in_doubt_since = is_provisional.then(|| announced.in_doubt_since.unwrap_or(now));
        let is_sure = announced.in_doubt_since.is_none_or(|since| now >= since + LONGEST_DOUBT);
        announced.about_pool(&status, is_sure).into_iter().for_each(&*self.listener);
        if let Some(message) = sharing.filter(|message| announced.sharing.as_ref() != Some(message)) {
            announced.sharing = Some(message.clone());
            let is_trouble = status.can_lose_drives == Some(0);
            (self.listener)(Event { change: Change::Alert { topic: Topic::Domain, path: None, is_trouble }, message });
        }
        for problem in status.problems.iter().filter(|problem| !announced.problems.contains(problem)) {
            (self.listener)(trouble(problem.clone()));
        }
        announced.alarms.news(&status, now).into_iter().for_each(&*self.listener);
        announced.problems = status.problems;
    }
}

impl Announced {
    /// Tells of a new state at once, and of each new figure for an unwell pool once that `is_sure`.
    fn about_pool(&mut self, status: &Status, is_sure: bool) -> Option<Event> {
        let from = self.pool.replace(status.state).unwrap_or(PoolState::Healthy);
        let drives = status.can_lose_drives.filter(|_| !status.is_on_one_filesystem());
        let margin = is_sure.then_some((status.can_lose.max(0), drives.map(|drives| drives.max(0))));
        let is_unwell = matches!(status.state, PoolState::Degraded | PoolState::Rebuilding);
        let change = match margin {
            _ if from != status.state => Change::Pool { from, to: status.state },
            Some(new) if is_unwell && margin != self.margin => {
                let is_trouble = self.margin.is_none_or(|told| new < told);
                Change::Alert { topic: Topic::Problem, path: None, is_trouble }
            }
            _ => return None,
        };
        self.margin = margin;
        Some(Event { change, message: describe_pool(status, is_sure) })
    }
}

fn trouble(message: String) -> Event {
    Event { change: Change::Alert { topic: Topic::Problem, path: None, is_trouble: true }, message }
}

pub(super) fn about_scrub(Tally { checked_bytes, mended_bytes, lost_bytes }: Tally) -> Event {
    let change = Change::Alert { topic: Topic::Scrub, path: None, is_trouble: mended_bytes > 0 || lost_bytes > 0 };
    let [checked, mended, lost] = [checked_bytes, mended_bytes, lost_bytes].map(format_size);
    let found = format!("{checked} checked, {mended} mended, {lost} lost");
    Event { change, message: format!("the scrub has ended: {found}") }
}

fn about_disk(disk: &DiskStatus) -> String {
    let detail = disk.detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default();
    let sticker = if disk.state.is_ill() { disk.sticker() } else { String::new() };
    format!("disk {} is {}{detail}{sticker}", disk.path, json_word(disk.state))
}

fn describe_pool(status: &Status, is_sure: bool) -> String {
    let drives = if status.is_on_one_filesystem() { String::new() } else { status.drives_clause() };
    let margin = match status.can_lose {
        _ if !is_sure => "its redundancy is being checked".to_owned(),
        ..=0 => "no further disk may fail".to_owned(),
        disks => format!("{} may fail{drives}", count(disks, "more disk")),
    };
    match status.state {
        PoolState::Healthy if drives.is_empty() || !is_sure => "the pool is healthy".to_owned(),
        PoolState::Healthy => format!("the pool is healthy: {} may fail{drives}", count(status.can_lose, "disk")),
        PoolState::Degraded => format!("the pool is degraded: {margin}"),
        PoolState::Rebuilding => format!("the pool is rebuilding: {margin}"),
        PoolState::Damaged => {
            "the pool is damaged: some data cannot be read; `plyfs status` lists the files".to_owned()
        }
    }
}
