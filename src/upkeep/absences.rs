//! How long each disk has been out, which decides whether to wait for it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::plan::RepairPlanner;
use crate::disk::label::Role;
use crate::disk::{DiskId, DiskSet, Health, Host};
use crate::stripe::{Allocator, DiskSpace};

/// All about the disks that decides what is missing and what can be done about it.
pub type DiskStates = Vec<(DiskId, Health, u64, Role, bool)>;

/// The disks that are out, and since when.
#[derive(new)]
pub struct Absences {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    allocator: Arc<Allocator>,
    spare_delay: Duration,
    #[new(default)]
    since: Mutex<BTreeMap<DiskId, Duration>>,
}

impl Absences {
    pub fn update(&self) {
        let away: Vec<_> = self.disks.all().iter().filter(|d| !d.is_online()).map(|d| d.id).collect();
        let mut since = self.since.lock();
        since.retain(|id, _| away.contains(id));
        for id in away {
            since.entry(id).or_insert(self.host.uptime());
        }
    }

    /// Whether the disk has been out for so long that its shards should be rebuilt elsewhere.
    pub fn is_overdue(&self, id: DiskId) -> bool {
        let since = self.since.lock().get(&id).copied();
        since.is_some_and(|since| self.host.uptime().saturating_sub(since) >= self.spare_delay)
    }

    pub fn disk_states(&self) -> DiskStates {
        let entries = self.disks.listed().into_iter();
        entries.map(|(m, disk)| (m.id, disk.health(), disk.attachment(), m.role, self.is_overdue(m.id))).collect()
    }

    pub fn planner(&self) -> RepairPlanner {
        let map = self.allocator.map();
        let overdue = map.0.iter().filter(|d| !d.online && self.is_overdue(d.id())).map(DiskSpace::id).collect();
        RepairPlanner::new(map, overdue)
    }
}
