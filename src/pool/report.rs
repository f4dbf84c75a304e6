//! Putting together a [`Status`]. It waits for no disk.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use derive_new::new;

use super::exposure::Exposure;
use super::problems::Problems;
use super::progress::{JobTracker, explain};
use super::snapshots::UnfinishedRestore;
use super::status::{self, DiskState, DiskStatus, Failure, Job, JobKind, PoolState, Space, Spare, Status, Tier};
use super::verdict::{Facts, Verdict, judge, judge_drives};
use super::warnings;
use crate::disk::label::{Role, RosterEntry};
use crate::disk::{DiskSet, Fault, Health};
use crate::fs::{self, Fs, FsError, Snapshots};
use crate::meta::Meta;
use crate::stripe::{Allocator, DiskSpace, Keepers, SpaceMap, StateLock, Suspects, Tiers};
use crate::text::{escape, show};
use crate::upkeep::{Backoff, Findings, JobRecord, Jobs, Obstacle, SpareKeeper, Surveyor, Work, WorkLog};

pub const MAX_DAMAGED_FILES: usize = 1000;
const ONLY_DELETED: &str = "some bytes of deleted files do not decode; bring back any missing disks, or else close those \
                            files and run `plyfs scrub`, with the pool mounted for writing and not full";

/// Gathers the facts from the other parts, and has them judged.
#[derive(new)]
pub struct Reporter {
    disks: Arc<DiskSet>,
    meta: Arc<Meta>,
    state: Arc<StateLock>,
    fs: Arc<Fs>,
    allocator: Arc<Allocator>,
    keepers: Arc<Keepers>,
    suspects: Arc<Suspects>,
    jobs: Arc<Jobs>,
    surveyor: Arc<Surveyor>,
    spares: Arc<SpareKeeper>,
    backoff: Arc<Backoff>,
    log: Arc<WorkLog>,
    tracker: Arc<JobTracker>,
    problems: Arc<Problems>,
    snapshots: Arc<Snapshots>,
    exposure: Arc<Exposure>,
}

/// A status, with what only the alerts need to know of it.
pub struct Report {
    pub status: Status,
    /// Its figures assume the worse of something that upkeep is about to look into.
    pub is_provisional: bool,
    /// Why fewer drives than disks may fail although nothing is wrong, if that is so.
    pub sharing: Option<String>,
}

impl Reporter {
    pub fn status(&self, max_damaged_files: usize) -> Status {
        self.report(max_damaged_files).status
    }

    pub fn report(&self, max_damaged_files: usize) -> Report {
        let disks = &self.disks;
        // In this order, so that work which ends meanwhile never shows as neither running nor done.
        let mut jobs = self.tracker.jobs();
        let surveyed = self.surveyor.is_surveyed();
        let (findings, record, map) = (self.surveyor.findings(), self.jobs.record(), self.allocator.map());
        let writable = disks.writable().is_ok();
        let disk = |(entry, _): (RosterEntry, _)| {
            let disk = map.get(entry.id)?;
            let is_voter = disks.roster(|roster| roster.voters.contains(entry.id));
            let forgotten = !disk.online && entry.role == Role::Active && !is_voter;
            Some(DiskStatus {
                forgotten,
                outgrown: self.keepers.is_outgrown(disk),
                ..disk_status(&entry, disk, &findings, &record, writable)
            })
        };
        let statuses: Vec<_> = disks.listed().into_iter().filter_map(disk).collect();
        let (mut damaged_files, mut any_hit) = (BTreeSet::new(), false);
        let listed = self.list_damaged(&mut damaged_files, &mut any_hit, max_damaged_files);
        let is_lost = |error: &FsError| {
            !matches!(error, FsError::Storage(Fault::NoDescriptors | Fault::NoMemory | Fault::Denied))
        };
        let metadata_damaged =
            listed.as_ref().is_err_and(is_lost) || self.meta.has_lost_pages() || self.meta.is_cut_short;
        let missing_shards = findings.missing_shards.values().sum();
        let only_deleted = any_hit && listed == Ok(false) && damaged_files.is_empty() && !metadata_damaged;

        let failing_work = self.failing_work(writable, !damaged_files.is_empty());
        let stalls = self.log.keeps_failing();
        for job in &mut jobs {
            let stall = steps_of(job).iter().chain([&Work::Survey]).find_map(|work| stalls.get(work));
            job.blocked = match job.blocked.take() {
                Some(reason) if only_deleted && reason == explain(Obstacle::Damage) => Some(ONLY_DELETED.into()),
                reason => reason.or(stall.map(ToString::to_string)),
            };
        }
        let all_present = map.0.iter().all(|disk| disk.online || disk.role == Role::Metadata);
        let whole = all_present && missing_shards == 0;
        let restores = |kind| kind == JobKind::Rebuild || !whole && matches!(kind, JobKind::Replace | JobKind::Remove);
        let restoring = jobs.iter().any(|job| restores(job.kind) && job.blocked.is_none());
        let mut problems = self.problems.list(restoring);
        problems.extend(only_deleted.then(|| ONLY_DELETED.into()));
        let snapshots = self.snapshots();
        problems.extend(snapshots.unfinished_restore.as_ref().and_then(|restore| restore.blocked.clone()));
        // Until a survey has caught up, a disk that is behind may lack any shard.
        let is_out = |disk: &&DiskSpace| {
            !matches!(disk.role, Role::Vacated | Role::Metadata) && (!disk.online || !surveyed && disk.disk.is_behind())
        };
        let is_denied =
            |disk: &&DiskSpace| disk.online && disk.disk.files().is_some_and(|files| files.denied().is_some());
        let parity = self.state.read().parities().min().unwrap_or(0);
        // The labels get a higher parity only once the last data with the lower is durably gone.
        let parity = parity.min(disks.roster(|roster| roster.parity.into()));
        let copies: Vec<_> = self.keepers.good().into_iter().filter(|&id| disks.is_labelled_keeper(id)).collect();
        let facts = Facts {
            parity,
            disks_out: map.0.iter().filter(is_out).count(),
            may_have_loss: !surveyed && map.0.iter().filter(|d| !d.online && d.shard_bytes > 0).count() > parity,
            disks_denied: map.0.iter().filter(is_denied).count(),
            whole,
            worst_margin: self.surveyor.worst_margin(parity),
            harm: self.suspects.harm(),
            good_copies: copies.len(),
            has_loss: metadata_damaged || !damaged_files.is_empty() || listed.is_err() && self.surveyor.has_losses(),
            has_problem: !problems.is_empty(),
            restoring,
        };
        let Verdict { state, can_lose } = judge(&facts);
        let tiers = self.allocator.tiers();
        let (crowding, is_counted) = self.exposure.crowding(&map, &tiers);
        let can_lose_drives = judge_drives(&facts, &crowding, &disks.crowding(copies));
        let when_empty = map.fill(&tiers, DiskSpace::usable_bytes);
        let (scrub_hours, scrub_waits) = self.tracker.scrub_hours();
        let status = Status {
            pool: disks.pool.to_string(),
            state,
            writable,
            can_lose,
            can_lose_drives: Some(can_lose_drives),
            drive_noun: self.exposure.noun().into(),
            code: tiers.widest().figures(),
            tiers: Tier::list(&tiers, &when_empty),
            spare: self.spare(&tiers, &map),
            disks: statuses,
            space: Space::new(self.allocator.space(), &map, &tiers),
            snapshots,
            missing_shards,
            more_damaged_files: listed == Ok(true) && !damaged_files.is_empty(),
            damaged_files: damaged_files.into_iter().take(max_damaged_files).collect(),
            metadata_damaged,
            taken_over: false,
            problems,
            warnings: Vec::new(),
            failing_work,
            jobs,
            paused: record.paused,
            limit_bytes_per_second: record.limit_bytes_per_second,
            last_scrub: record.last_scrub,
            last_scrub_result: record.last_scrub_result(),
            scrub_paused: record.scrubs.is_paused && record.scrub.is_some(),
            scrub_hours,
            scrub_waits,
            cancelled: self.tracker.cancelled(),
        };
        if let Some(problem) = self.problems.take_over() {
            return Report { status: taken_over(status, problem), is_provisional: false, sharing: None };
        }
        let is_at_its_best = state == PoolState::Healthy && can_lose == parity as i32 && is_counted;
        let sharing = warnings::sharing(&status, self.exposure.drives_at_best(&map, &tiers)).filter(|_| is_at_its_best);
        let absent = map.0.iter().filter(|disk| !disk.online && is_out(disk)).count();
        let is_in_doubt = !surveyed || facts.harm.disks > 0 && !facts.harm.lasting || self.keepers.is_recovering();
        let is_provisional = is_in_doubt && can_lose < parity as i32 - absent as i32;
        Report {
            status: Status { warnings: warnings::list(&status, sharing.as_deref()), ..status },
            is_provisional,
            sharing,
        }
    }

    /// A list that cannot be read shows as damaged metadata.
    fn snapshots(&self) -> status::Snapshots {
        let all = self.snapshots.summary().unwrap_or_default();
        let (count, held_bytes, freeing, schedule) = (all.count, all.held_bytes, all.is_freeing, all.schedule);
        let (folder, unfinished_restore) = (all.folder.map(String::from), UnfinishedRestore::of(&self.snapshots));
        status::Snapshots { count, held_bytes, freeing, folder, schedule, unfinished_restore }
    }

    fn spare(&self, tiers: &Tiers, map: &SpaceMap) -> Option<Spare> {
        let at_hand = map.0.iter().filter(|disk| disk.takes_shards());
        let left = tiers.spare.min(at_hand.clone().count().saturating_sub(tiers.widest().columns()));
        // Other programs may have taken the room that a disk keeps.
        let taken: u64 = at_hand.map(|disk| disk.spare_bytes.saturating_sub(disk.account.repair_bytes)).sum();
        let taken = taken.saturating_mul(tiers.widest().figures().k as u64).min(self.allocator.space().used);
        let lacking_bytes = self.spares.lacking_bytes().map(|bytes| bytes.max(taken));
        (tiers.spare > 0).then_some(Spare { disks: tiers.spare, left, lacking_bytes })
    }

    fn failing_work(&self, writable: bool, is_damaged: bool) -> Vec<Failure> {
        let mut causes = self.backoff.causes(|id| !matches!(self.state.read().stripe(id), Ok(None)));
        // At once, since the files may then be sound after all.
        causes.extend(self.surveyor.failure().filter(|_| is_damaged).map(|fault| (Work::Survey, fault.into())));
        causes.append(&mut self.log.keeps_failing());
        // That stops all work alike, and is among the problems.
        causes.retain(|_, cause| writable || *cause != Fault::TooFewDisks.into());
        causes.into_iter().map(|(work, cause)| Failure { work, cause: cause.to_string() }).collect()
    }

    /// Returns whether there are more than were listed. `any_hit` also counts files without a path.
    fn list_damaged(&self, paths: &mut BTreeSet<String>, any_hit: &mut bool, max: usize) -> fs::Result<bool> {
        let mut has_more = false;
        // Live files first, so that their older selves do not crowd them out.
        for in_snapshots in [false, true] {
            let losses;
            (losses, has_more) = self.surveyor.losses()?;
            for (stripe, lost) in losses {
                for holder in self.fs.files_in(stripe, &lost)? {
                    *any_hit = true;
                    for file in if in_snapshots { self.fs.in_snapshots(holder)? } else { Vec::from_iter(holder.live()) }
                    {
                        paths.extend(self.fs.paths(file)?.iter().map(|path| escape(path)));
                        if paths.len() > max {
                            return Ok(true);
                        }
                    }
                }
            }
        }
        Ok(has_more)
    }
}

/// The work that a job cannot end without, besides the survey.
fn taken_over(status: Status, problem: String) -> Status {
    let (damaged_files, failing_work, jobs) = Default::default();
    let (more_damaged_files, metadata_damaged, problems) = (false, false, vec![problem]);
    Status {
        taken_over: true,
        damaged_files,
        more_damaged_files,
        metadata_damaged,
        problems,
        failing_work,
        jobs,
        ..status
    }
}

fn steps_of(job: &Job) -> &'static [Work] {
    match job.kind {
        JobKind::Rebuild if job.done_bytes == job.total_bytes => &[Work::Rebuild, Work::Checkpoint],
        JobKind::Rebuild => &[Work::Rebuild],
        JobKind::Replace | JobKind::Remove => &[Work::Rebuild, Work::Retire],
        JobKind::Recode => &[Work::Recode, Work::Compress],
        JobKind::Upgrade => &[Work::Upgrade],
        JobKind::Rebalance => &[Work::Rebalance],
        JobKind::Scrub => &[Work::Scrub],
    }
}

fn disk_status(
    entry: &RosterEntry,
    space: &DiskSpace,
    findings: &Findings,
    record: &JobRecord,
    writable: bool,
) -> DiskStatus {
    let disk = &space.disk;
    let pending = findings.pending_bytes.get(&entry.id).is_some_and(|&bytes| bytes > 0);
    let missing = findings.missing_shards.get(&entry.id).copied().unwrap_or(0);
    let state = match disk.health() {
        Health::Missing => DiskState::Missing,
        Health::Hung => DiskState::Hung,
        Health::Failing => DiskState::Failing,
        Health::Online | Health::Stuck if entry.is_draining() => DiskState::Draining,
        Health::Online if !pending && findings.cramped.contains(&entry.id) => DiskState::Full,
        Health::Online if writable && (pending || disk.is_behind()) => DiskState::Rebuilding,
        Health::Online | Health::Stuck => DiskState::Online,
    };
    let detail = match disk.reason() {
        Some(reason) if entry.role == Role::Vacated => Some(format!("{reason}; its shards were rebuilt on the others")),
        Some(reason) if entry.role == Role::Metadata => Some(format!("{reason}; it held only a copy of the metadata")),
        None if missing > 0 => Some(format!("it lacks {missing} of its shards")),
        reason => reason,
    };
    let (files, (smart, smart_detail)) = (disk.files(), disk.smart().unzip());
    let (room, errors) = (files.as_ref().map(|files| files.room()).unwrap_or_default(), *disk.errors.lock());
    DiskStatus {
        id: entry.id.0,
        path: show(entry.path()),
        device: disk.device(),
        domains: disk.domains().iter().map(ToString::to_string).collect(),
        model: entry.notes.drive.model(),
        serial: entry.notes.drive.serial(),
        smart,
        smart_detail: smart_detail.flatten(),
        slow: disk.is_online() && disk.is_lagging(),
        outgrown: false,
        offline: disk.is_offline(),
        state,
        detail,
        leaving: entry.is_draining(),
        forgotten: false,
        group: entry.group,
        metadata: space.keeper,
        metadata_only: entry.role == Role::Metadata,
        size_bytes: room.size_bytes,
        free_bytes: room.free_bytes,
        shard_bytes: space.shard_bytes,
        read_errors: errors.read,
        write_errors: errors.write,
        checksum_errors: errors.checksum,
        new_errors: errors.since(entry.notes.cleared),
        repair_read_bytes: disk.repair_read_bytes.load(Relaxed),
        repair_written_bytes: disk.repair_written_bytes.load(Relaxed),
        scrub: record.tallies.get(&entry.id).copied().unwrap_or_default(),
    }
}
