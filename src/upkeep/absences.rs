//! How long each disk has been out, which decides whether to wait for it, and whether it returns as it left.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::plan::RepairPlanner;
use crate::disk::examine::Examined;
use crate::disk::label::{Role, RosterEntry};
use crate::disk::{Disk, DiskId, DiskSet, Domains, Health, Host, Site};
use crate::stripe::{Allocator, DiskSpace};

/// Any longer, and there was time for an `fsck` or a person to change files and leave the folders' times alone.
const LONGEST_BLINK: Duration = Duration::from_secs(60);

/// All about the disks that decides what is missing and what can be done about it.
pub type DiskStates = Vec<(DiskId, Health, u64, Role, bool, Domains)>;

#[derive(Default)]
struct Trail {
    /// Where and when it was last online.
    last_seen: Option<(Site, Duration)>,
    breaks: u64,
}

/// The disks that are out, and since when.
#[derive(new)]
pub struct Absences {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    allocator: Arc<Allocator>,
    spare_delay: Duration,
    #[new(default)]
    since: Mutex<BTreeMap<DiskId, Duration>>,
    #[new(default)]
    trails: Mutex<BTreeMap<DiskId, Trail>>,
}

impl Absences {
    pub fn update(&self) {
        let all = self.disks.all();
        self.note_sightings(&all);
        let away: Vec<_> = all.iter().filter(|d| !d.is_online()).map(|d| d.id).collect();
        let mut since = self.since.lock();
        since.retain(|id, _| away.contains(id));
        for id in away {
            since.entry(id).or_insert(self.host.uptime());
        }
    }

    fn note_sightings(&self, all: &[Arc<Disk>]) {
        let online = all.iter().filter(|disk| disk.is_online());
        let sites: Vec<_> = online.filter_map(|disk| Some((disk.id, disk.files()?.site().clone()))).collect();
        let (now, mut trails) = (self.host.uptime(), self.trails.lock());
        trails.retain(|id, _| all.iter().any(|disk| disk.id == *id));
        for (id, site) in sites {
            trails.entry(id).or_default().last_seen = Some((site, now));
        }
    }

    /// Call it before the disk is attached. Only the same directory, soon back with its last label, has merely blinked.
    pub fn note_return(&self, id: DiskId, found: &Examined) {
        let label = found.pool_disk().and_then(|disk| disk.label.as_ref());
        let last_sent = self.disks.roster(|roster| roster.entry(id).map(|entry| entry.seen_epoch));
        let has_last_label = label.zip(last_sent).is_some_and(|(label, sent)| label.roster.stamp.epoch == sent);
        let (now, mut trails) = (self.host.uptime(), self.trails.lock());
        let trail = trails.entry(id).or_default();
        let is_as_seen = |(site, seen): &(Site, Duration)| site == found.dir.site() && now <= *seen + LONGEST_BLINK;
        if !(has_last_label && trail.last_seen.as_ref().is_some_and(is_as_seen)) {
            *trail = Trail { last_seen: None, breaks: trail.breaks + 1 };
        }
    }

    /// How often the disk has come back from more than a blink. Each time, all that was known of its files is void.
    pub fn breaks(&self, id: DiskId) -> u64 {
        self.trails.lock().get(&id).map_or(0, |trail| trail.breaks)
    }

    /// Whether the disk has been out for so long that its shards should be rebuilt elsewhere.
    pub fn is_overdue(&self, id: DiskId) -> bool {
        let since = self.since.lock().get(&id).copied();
        since.is_some_and(|since| self.host.uptime().saturating_sub(since) >= self.spare_delay)
    }

    pub fn disk_states(&self) -> DiskStates {
        let state = |(entry, disk): (RosterEntry, Arc<Disk>)| {
            (entry.id, disk.health(), disk.attachment(), entry.role, self.is_overdue(entry.id), disk.domains())
        };
        self.disks.listed().into_iter().map(state).collect()
    }

    pub fn planner(&self) -> RepairPlanner {
        let map = self.allocator.map();
        let overdue = map.0.iter().filter(|d| !d.online && self.is_overdue(d.id())).map(DiskSpace::id).collect();
        RepairPlanner::new(map, self.allocator.tiers(), overdue)
    }
}
