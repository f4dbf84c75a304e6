//! Choosing the pool's current state from the labels at hand. Pure: it does no I/O.
//!
//! A roster is acknowledged only once a quorum has it, and any two quorums share a disk. So the
//! best-ranked label among a quorum is the current one, or a later attempt that is safe to adopt.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::examine::PoolDisk;
use super::label::Roster;
use super::quorum::{Presence, Share};
use super::{DiskId, PoolId};
use crate::text::{quote, show};

/// Why these disks may not be opened as a pool.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("no plyfs label was found; check that the disks are mounted, or make a pool with `plyfs create`")]
    NoLabel,
    #[error("{} is a disk of another pool than {}; leave it out", show(.foreign), show(.ours))]
    Foreign { foreign: PathBuf, ours: PathBuf },
    #[error("{} and {} are clones of one disk; leave one out", show(.0), show(.1))]
    Duplicate(PathBuf, PathBuf),
    #[error(
        "the pool has diverged: {} and {} were written separately; mount one side with the other \
         out of reach, and empty the other side's disks once you have copied what you need",
        list(.0), list(.1)
    )]
    Diverged(Vec<PathBuf>, Vec<PathBuf>),
    #[error(
        "only stale copies of the metadata are present; the current ones are on {}. Bring one back, \
         or read an older state with `--accept-stale` (and `--read-only`, to mount)",
        list(.0)
    )]
    Stale(Vec<PathBuf>),
    #[error(
        "too few disks: {present} of {total} are here and writing needs {needed}; missing are {}. \
         Bring them back, or read what still decodes with `--read-only` or `plyfs extract`. \
         If they are gone for good, give up one at a time with {}",
        list(.missing), forget_command(.missing)
    )]
    TooFew { present: usize, needed: usize, total: usize, missing: Vec<PathBuf> },
    #[error(
        "too few disks for a majority: {present} of {total} have a label, so the others may hold newer \
         data; missing are {}. Bring one back, use `--read-only`, or `-o force` if they are gone for good \
         or have only lost their labels. To do without that option, give one up with {}",
        list(.missing), forget_command(.missing)
    )]
    NoMajority { present: usize, total: usize, missing: Vec<PathBuf> },
    #[error(
        "every copy of the metadata is on a disk that refuses writes; with the pool unmounted, copy one to a good \
         disk with `cp -aT {} NEW_DIR`, and mount with the copy in its place",
        quote(&show(.0))
    )]
    KeepersUnwritable(PathBuf),
}

fn list(paths: &[PathBuf]) -> String {
    paths.iter().map(|path| show(path)).collect::<Vec<_>>().join(", ")
}

fn forget_command(missing: &[PathBuf]) -> String {
    format!("`plyfs forget DIR... --disk {}`", missing.first().map_or("DISK".into(), |path| quote(&show(path))))
}

/// A directory and the disk found in it.
pub type SeenDisk<'a> = (&'a Path, &'a PoolDisk);

/// The newest roster among the disks that were found.
#[derive(Debug)]
pub struct Choice {
    pub pool: PoolId,
    /// The best label's, with the history of all the others absorbed.
    pub roster: Roster,
    present: BTreeSet<DiskId>,
    labelled: BTreeSet<DiskId>,
    /// Present keepers that missed no round.
    current_keepers: BTreeSet<DiskId>,
    /// Present keepers that have their copy, but no label to vouch for it.
    unlabelled_keepers: BTreeSet<DiskId>,
}

pub fn choose(seen: &[SeenDisk]) -> Result<Choice, Refusal> {
    let labels = || seen.iter().filter_map(|(path, disk)| Some((*path, disk.label.as_ref()?)));
    let votes = |pool| seen.iter().filter(|(_, disk)| disk.pool == pool).count();
    // Reversed, so that a tie goes to the directory named first.
    let (ours, main) = labels().rev().max_by_key(|(_, l)| votes(l.pool)).ok_or(Refusal::NoLabel)?;
    if let Some((foreign, _)) = seen.iter().find(|(_, disk)| disk.pool != main.pool) {
        return Err(Refusal::Foreign { foreign: foreign.into(), ours: ours.into() });
    }
    for (at, (path, disk)) in seen.iter().enumerate() {
        if let Some((twin, _)) = seen[..at].iter().find(|(_, other)| other.id == disk.id) {
            return Err(Refusal::Duplicate(twin.into(), path.into()));
        }
    }
    let best = labels().map(|(_, l)| &*l.roster).max_by_key(|r| r.rank()).unwrap_or(&main.roster);
    let side = |ours: bool| -> Vec<PathBuf> {
        labels().filter(|(_, l)| best.descends_from(l) == ours).map(|(path, _)| path.into()).collect()
    };
    if !side(false).is_empty() {
        return Err(Refusal::Diverged(side(true), side(false)));
    }
    let mut roster = best.clone();
    labels().for_each(|(_, label)| roster.absorb(&label.roster));
    let those = |test: &dyn Fn(&PoolDisk) -> bool| {
        let entries = seen.iter().filter(|(_, disk)| best.entry(disk.id).is_some());
        entries.filter(|(_, disk)| test(disk)).map(|(_, disk)| disk.id).collect()
    };
    Ok(Choice {
        pool: main.pool,
        roster,
        present: those(&|_| true),
        labelled: those(&|disk| disk.label.is_some()),
        current_keepers: those(&|disk| is_current_keeper(best, disk)),
        unlabelled_keepers: those(&|disk| best.keepers.contains(&disk.id) && disk.has_metadata && disk.label.is_none()),
    })
}

/// Whether the disk's copy of the metadata can be trusted to hold every acknowledged commit.
pub fn is_current_keeper(roster: &Roster, disk: &PoolDisk) -> bool {
    roster.keepers.contains(&disk.id)
        && disk.has_metadata
        && disk.label.as_ref().is_some_and(|label| roster.is_current(label))
}

pub fn enough_disks(roster: &Roster, width: Option<usize>, has: Presence) -> Result<(), Refusal> {
    let short @ 1.. = -roster.spare_for_writing(width, has) else {
        return Ok(());
    };
    let awaited = roster.awaited(has);
    let present = roster.count_for_shards(has);
    let missing = awaited.iter().filter_map(|&id| Some(roster.entry(id)?.path().into())).collect();
    Err(Refusal::TooFew { present, needed: present + short as usize, total: present + awaited.len(), missing })
}

impl Choice {
    /// The disks to read the metadata from.
    pub fn keepers(&self) -> Result<BTreeSet<DiskId>, Refusal> {
        let best = [&self.current_keepers, &self.unlabelled_keepers].into_iter().find(|ids| !ids.is_empty());
        best.cloned().ok_or_else(|| Refusal::Stale(self.paths(|id| self.roster.keepers.contains(&id))))
    }

    /// Whether no keeper's own label says that its copy is current. The other labels still pin its tree.
    pub fn lacks_keepers_labels(&self) -> bool {
        self.current_keepers.is_empty() && !self.unlabelled_keepers.is_empty()
    }

    /// Whether enough labels are here to be sure that no newer state exists.
    pub fn majority(&self) -> Result<(), Refusal> {
        let voters = &self.roster.voters;
        if voters.agree(Share::Majority, &|id| self.labelled.contains(&id)) {
            return Ok(());
        }
        let present = voters.all().filter(|id| self.labelled.contains(id)).count();
        let missing = self.paths(|id| voters.contains(id) && !self.labelled.contains(&id));
        Err(Refusal::NoMajority { present, total: voters.all().count(), missing })
    }

    /// Whether enough disks are here to write, given the `width` of new stripes if that is known.
    pub fn enough_disks(&self, width: Option<usize>) -> Result<(), Refusal> {
        enough_disks(&self.roster, width, &|id| self.present.contains(&id))
    }

    fn paths(&self, test: impl Fn(DiskId) -> bool) -> Vec<PathBuf> {
        self.roster.entries.iter().filter(|m| test(m.id)).map(|m| m.path().into()).collect()
    }
}
