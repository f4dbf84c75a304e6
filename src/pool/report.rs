//! Putting together a [`Status`]. It waits for no disk.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use super::Parts;
use super::status::{DiskState, DiskStatus, JobKind, Space, Status};
use super::verdict::{Facts, Verdict, judge};
use crate::disk::label::{Member, Role};
use crate::disk::{Fault, Health};
use crate::fs::{self, FsError};
use crate::stripe::{Candidate, Store};
use crate::text::{escape, show};
use crate::upkeep::{Findings, Ledger};

pub const MAX_DAMAGED_FILES: usize = 1000;

pub fn space(store: &Store) -> Space {
    let space = store.space();
    Space { used_bytes: space.used, available_bytes: space.available, reserve_bytes: space.reserve }
}

impl Parts {
    pub fn status(&self, max_damaged_files: usize) -> Status {
        let (fleet, upkeep) = (&self.store.fleet, &self.upkeep);
        // In this order, so that work which ends meanwhile never shows as neither running nor done.
        let jobs = self.jobs();
        let surveyed = upkeep.is_surveyed();
        let (findings, ledger, lineup) = (upkeep.findings(), upkeep.ledger(), self.store.lineup());
        let writable = fleet.writable().is_ok();
        let disk = |(member, _): (Member, _)| {
            let disk = lineup.get(member.id)?;
            let is_voter = fleet.roster(|roster| roster.voters.contains(member.id));
            let forgotten = !disk.online && member.role == Role::Active && !is_voter;
            Some(DiskStatus { forgotten, ..disk_status(&member, disk, &findings, &ledger, writable) })
        };
        let disks: Vec<_> = fleet.members().into_iter().filter_map(disk).collect();
        let mut damaged_files = BTreeSet::new();
        let listed = self.list_damaged(&mut damaged_files, max_damaged_files);
        let is_lost = |error: &FsError| {
            !matches!(error, FsError::Storage(Fault::NoDescriptors | Fault::NoMemory | Fault::Denied))
        };
        let metadata_damaged = listed.as_ref().is_err_and(is_lost) || self.store.meta.has_lost_pages();
        let missing_shards = findings.missing_shards.values().sum();

        let all_present = lineup.0.iter().all(|disk| disk.online);
        let whole = all_present && missing_shards == 0;
        let restores = |kind| kind == JobKind::Rebuild || !whole && matches!(kind, JobKind::Replace | JobKind::Remove);
        let restoring = jobs.iter().any(|job| restores(job.kind) && job.blocked.is_none());
        let problems = self.problems(restoring);
        // Until a survey has caught up, a disk that is behind may lack any shard.
        let is_out = |disk: &&Candidate| !disk.online || !surveyed && disk.drive.behind.load(Relaxed);
        let is_denied =
            |disk: &&Candidate| disk.online && disk.drive.home().is_some_and(|home| home.denied().is_some());
        let parity = self.store.state().parities().min().unwrap_or(0);
        // The labels get a higher parity only once the last data with the lower is durably gone.
        let parity = parity.min(fleet.roster(|roster| roster.parity.into()));
        let Verdict { state, can_lose } = judge(&Facts {
            parity,
            disks_out: lineup.0.iter().filter(|disk| disk.role != Role::Vacated).filter(is_out).count(),
            disks_denied: lineup.0.iter().filter(is_denied).count(),
            whole,
            worst_margin: findings.worst_margin,
            harm: self.store.suspects.harm(),
            good_copies: self.store.good_keepers().len(),
            has_loss: metadata_damaged || !damaged_files.is_empty(),
            has_problem: !problems.is_empty(),
            restoring,
        });
        let code = self.store.state().code().expect("a pool without a code is not opened").figures();
        Status {
            pool: fleet.pool.to_string(),
            state,
            writable,
            can_lose,
            code,
            disks,
            space: space(&self.store),
            missing_shards,
            more_damaged_files: listed == Ok(true) && !damaged_files.is_empty(),
            damaged_files: damaged_files.into_iter().take(max_damaged_files).collect(),
            metadata_damaged,
            problems,
            jobs,
            paused: ledger.paused,
            limit_bytes_per_second: ledger.limit_bytes_per_second,
            last_scrub: ledger.last_scrub,
        }
    }

    /// Returns whether there are more than were listed.
    fn list_damaged(&self, paths: &mut BTreeSet<String>, max: usize) -> fs::Result<bool> {
        let (losses, more) = self.upkeep.losses()?;
        for (stripe, lost) in losses {
            for file in self.fs.files_in(stripe, &lost)? {
                paths.extend(self.fs.paths(file)?.iter().map(|path| escape(path)));
                if paths.len() > max {
                    return Ok(true);
                }
            }
        }
        Ok(more)
    }
}

fn disk_status(member: &Member, disk: &Candidate, findings: &Findings, ledger: &Ledger, writable: bool) -> DiskStatus {
    let drive = &disk.drive;
    let pending = findings.pending_bytes.get(&member.id).is_some_and(|&bytes| bytes > 0);
    let missing = findings.missing_shards.get(&member.id).copied().unwrap_or(0);
    let state = match drive.health() {
        Health::Missing => DiskState::Missing,
        Health::Hung => DiskState::Hung,
        Health::Failing => DiskState::Failing,
        Health::Online | Health::Stuck if member.is_draining() => DiskState::Draining,
        Health::Online if !pending && findings.cramped.contains(&member.id) => DiskState::Full,
        Health::Online if writable && (pending || drive.behind.load(Relaxed)) => DiskState::Rebuilding,
        Health::Online | Health::Stuck => DiskState::Online,
    };
    let detail = match drive.reason() {
        Some(reason) if member.role == Role::Vacated => {
            Some(format!("{reason}; its shards were rebuilt on the others"))
        }
        None if missing > 0 => Some(format!("it lacks {missing} of its shards")),
        reason => reason,
    };
    let home = drive.home();
    let (room, errors) = (home.as_ref().map(|home| home.room()).unwrap_or_default(), *drive.errors.lock());
    DiskStatus {
        id: member.id.0,
        path: show(member.path()),
        device: drive.device(),
        state,
        detail,
        leaving: member.is_draining(),
        forgotten: false,
        group: member.group,
        metadata: disk.keeper,
        size_bytes: room.size_bytes,
        free_bytes: room.free_bytes,
        shard_bytes: disk.shard_bytes,
        read_errors: errors.read,
        write_errors: errors.write,
        checksum_errors: errors.checksum,
        repair_read_bytes: drive.repair_read_bytes.load(Relaxed),
        repair_written_bytes: drive.repair_written_bytes.load(Relaxed),
        scrub: ledger.tallies.get(&member.id).copied().unwrap_or_default(),
    }
}
