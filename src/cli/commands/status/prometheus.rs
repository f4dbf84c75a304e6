//! The status in Prometheus's text format.

use crate::pool::status::{DiskState, DiskStatus, Job, JobKind, PoolState, Smart, Status, Topic};
use crate::text::json_word;

const POOL_STATES: [PoolState; 4] =
    [PoolState::Healthy, PoolState::Degraded, PoolState::Rebuilding, PoolState::Damaged];
const DISK_STATES: [DiskState; 7] = [
    DiskState::Online,
    DiskState::Rebuilding,
    DiskState::Draining,
    DiskState::Full,
    DiskState::Failing,
    DiskState::Hung,
    DiskState::Missing,
];

/// A metric's name, its help text, and how to read it from a `T`.
type Metric<T> = (&'static str, &'static str, fn(&T) -> u64);

const POOL_METRICS: &[Metric<Status>] = &[
    ("writable", "Whether the pool takes writes", |pool| pool.writable.into()),
    ("paused", "Whether background work is paused", |pool| pool.paused.into()),
    ("used_bytes", "Users' data stored", |pool| pool.space.used_bytes),
    ("uncompressed_bytes", "The same before compression", |pool| pool.space.uncompressed_bytes),
    ("snapshots", "Snapshots kept", |pool| pool.snapshots.count.into()),
    ("snapshot_bytes", "Data that only snapshots have", |pool| pool.snapshots.held_bytes),
    ("available_bytes", "Room for users' data", |pool| pool.space.available_bytes),
    ("unusable_bytes", "Room on the disks that no stripe can reach", |pool| pool.space.unusable_bytes),
    ("missing_shards", "Shards absent or out of reach", |pool| pool.missing_shards),
    ("damaged_files", "Damaged files listed", |pool| pool.damaged_files.len() as u64),
    ("failing_work", "Kinds of background work that keep failing", |pool| pool.failing_work.len() as u64),
    ("warnings", "Warnings that status gives", |pool| pool.warnings.len() as u64),
    ("last_scrub_timestamp_seconds", "End of the last full scrub, or 0", |pool| pool.last_scrub.unwrap_or(0)),
];

const DISK_METRICS: &[Metric<DiskStatus>] = &[
    ("disk_size_bytes", "Size of the disk", |disk| disk.size_bytes),
    ("disk_free_bytes", "Free space on the disk", |disk| disk.free_bytes),
    ("disk_shard_bytes", "Shards that belong on the disk", |disk| disk.shard_bytes),
    ("disk_read_errors_total", "Failed reads", |disk| disk.read_errors),
    ("disk_write_errors_total", "Failed writes", |disk| disk.write_errors),
    ("disk_checksum_errors_total", "Reads of wrong bytes", |disk| disk.checksum_errors),
    ("disk_new_errors", "Errors that have not been acknowledged", |disk| disk.new_errors.total()),
    ("disk_slow", "Whether it reads far more slowly than the others", |disk| disk.slow.into()),
    ("disk_outgrown", "Whether it is a metadata disk with too little room", |disk| disk.outgrown.into()),
    ("disk_repair_read_bytes_total", "Read by repairs and moves", |disk| disk.repair_read_bytes),
    ("disk_repair_written_bytes_total", "Written by repairs and moves", |disk| disk.repair_written_bytes),
    ("disk_scrub_checked_bytes", "Checked by the latest scrub", |disk| disk.scrub.checked_bytes),
    ("disk_scrub_mended_bytes", "Mended by the latest scrub", |disk| disk.scrub.mended_bytes),
    ("disk_scrub_lost_bytes", "Found lost by the latest scrub", |disk| disk.scrub.lost_bytes),
];

const SMART_METRICS: [(&str, &str, Smart); 2] = [
    ("disk_smart_failing", "Whether SMART expects it to fail", Smart::Failing),
    ("disk_smart_hot", "Whether SMART finds it too warm or too cold", Smart::Hot),
];

const JOB_METRICS: &[Metric<Job>] = &[
    ("job_done_bytes", "Work done", |job| job.done_bytes),
    ("job_size_bytes", "Work in all", |job| job.total_bytes),
    ("job_blocked", "Jobs that wait for the user", |job| job.blocked.is_some().into()),
];

/// `status` is `None` when the daemon could not be asked.
pub fn render(point: &str, status: Option<&Status>) -> String {
    let mut page = Page { text: String::new(), mount: label("mount", point), name: "" };
    page.family("up", "Whether the pool is mounted and its daemon answers");
    page.sample(&[], u8::from(status.is_some()));
    if let Some(status) = status {
        page.pool(status);
        page.disks(&status.disks);
        page.jobs(&status.jobs);
    }
    page.text
}

struct Page {
    text: String,
    mount: String,
    /// The family that samples are being added to.
    name: &'static str,
}

impl Page {
    fn pool(&mut self, status: &Status) {
        self.family("state", "1 for the state that the pool is in");
        for state in POOL_STATES {
            self.sample(&[label("state", &json_word(state))], u8::from(state == status.state));
        }
        self.family("can_lose_disks", "How many more disks may fail without loss");
        self.sample(&[], status.can_lose);
        self.family("can_lose_drives", "How many more whole drives or servers may fail without loss");
        status.can_lose_drives.into_iter().for_each(|drives| self.sample(&[], drives));
        self.family("hook_failing", "Whether on_change cannot run, failed when it last ran, or was dropped");
        self.sample(&[], u8::from(status.warnings.iter().any(|warning| warning.topic == Topic::Hook)));
        for (name, help, read) in POOL_METRICS {
            self.family(name, help);
            self.sample(&[], read(status));
        }
    }

    fn disks(&mut self, disks: &[DiskStatus]) {
        // Two disks can have one path while one replaces the other.
        let which = |disk: &DiskStatus| format!("id=\"{}\",{}", disk.id, label("disk", &disk.path));
        self.family("disk_state", "1 for the state that the disk is in");
        for disk in disks {
            for state in DISK_STATES {
                let labels = [which(disk), label("state", &json_word(state))];
                self.sample(&labels, u8::from(state == disk.state));
            }
        }
        for (name, help, read) in DISK_METRICS {
            self.family(name, help);
            disks.iter().for_each(|disk| self.sample(&[which(disk)], read(disk)));
        }
        for (name, help, verdict) in SMART_METRICS {
            self.family(name, help);
            // A drive without a verdict has no sample, since a 0 would say that it is well.
            for disk in disks.iter().filter(|disk| disk.smart.is_some_and(|smart| smart != Smart::Unknown)) {
                self.sample(&[which(disk)], u8::from(disk.smart == Some(verdict)));
            }
        }
    }

    /// Jobs of one kind are summed, because a repeated series would void the whole file.
    fn jobs(&mut self, jobs: &[Job]) {
        let kinds: std::collections::BTreeSet<JobKind> = jobs.iter().map(|job| job.kind).collect();
        for (name, help, read) in JOB_METRICS {
            self.family(name, help);
            for &kind in &kinds {
                let sum: u64 = jobs.iter().filter(|job| job.kind == kind).map(read).sum();
                self.sample(&[label("kind", &json_word(kind))], sum);
            }
        }
    }

    fn family(&mut self, name: &'static str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.text += &format!("# HELP plyfs_{name} {help}.\n# TYPE plyfs_{name} {kind}\n");
        self.name = name;
    }

    fn sample(&mut self, labels: &[String], value: impl std::fmt::Display) {
        let labels: String = labels.iter().flat_map(|label| [",", label]).collect();
        self.text += &format!("plyfs_{}{{{}{labels}}} {value}\n", self.name, self.mount);
    }
}

fn label(name: &str, value: &str) -> String {
    let value = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    format!("{name}=\"{value}\"")
}
