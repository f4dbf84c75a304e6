//! What is wrong with a pool beyond the state of its disks, each with the next step.

use std::sync::Arc;

use derive_new::new;

use crate::disk::label::RosterEntry;
use crate::disk::{Access, Disk, DiskSet, Fault, Need, Tenure};
use crate::meta::Meta;
use crate::stripe::{Allocator, Committer, Keepers, Suspects};
use crate::text::{quote, show, show_all};
use crate::upkeep::{Surveyor, TAKEN_OVER};

const STALE: &str = "this is a stale state of the pool, without its latest changes; bring back any missing disks, or \
                     copy the files to a new pool";

/// Looks for each known kind of trouble.
#[derive(new)]
pub struct Problems {
    disks: Arc<DiskSet>,
    meta: Arc<Meta>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    keepers: Arc<Keepers>,
    suspects: Arc<Suspects>,
    surveyor: Arc<Surveyor>,
    /// It was opened with `--accept-stale`, and that was needed.
    is_stale: bool,
}

impl Problems {
    /// `restoring` says that a job is putting redundancy back.
    pub fn list(&self, restoring: bool) -> Vec<String> {
        let shortage = self.disks.all().iter().find_map(|disk| disk.shortage());
        let problems = [
            self.is_stale.then(|| STALE.to_owned()),
            shortage.map(|fault| fault.to_string()),
            self.denial(),
            self.too_few_disks(),
            self.uncommitted().or_else(|| self.spent_reserve()),
            self.too_few_copies().filter(|_| !restoring),
            self.bad_blocks(),
        ];
        problems.into_iter().flatten().collect()
    }

    /// If another machine has the pool now, what this one sees of the disks says nothing about them.
    pub(super) fn take_over(&self) -> Option<String> {
        let is_taken = |disk: &Arc<Disk>| {
            disk.reason().is_some_and(|reason| reason == TAKEN_OVER)
                || disk.files().is_some_and(|files| files.dir().tenure().is_some_and(Tenure::is_taken_over))
        };
        (self.disks.writable() == Err(Fault::TooFewDisks) && self.disks.all().iter().any(is_taken))
            .then(|| format!("{TAKEN_OVER} while this one was out of touch; unmount it here"))
    }

    pub(super) fn denial(&self) -> Option<String> {
        let all_files = self.disks.all().into_iter().filter_map(|disk| disk.files());
        let file = all_files.filter_map(|files| Some(files.site().path.join(files.path(&files.denied()?)))).next()?;
        Some(format!("{}. Nothing is lost; one such is {}", Fault::Denied, show(&file)))
    }

    fn too_few_disks(&self) -> Option<String> {
        let disks = &self.disks;
        match disks.writable() {
            Err(Fault::TooFewDisks) => {}
            Ok(()) if !self.allocator.can_place() => {
                return Some("too few disks are left for new data; replace the absent ones".into());
            }
            _ => return None,
        }
        if let Err(refusal) = disks.writable_keeper() {
            return Some(refusal.to_string());
        }
        let (keepers, voters) = disks.roster(|roster| {
            let those = |test: &dyn Fn(&RosterEntry) -> bool| {
                roster.entries.iter().filter(|m| test(m)).cloned().collect::<Vec<_>>()
            };
            (those(&|m| roster.keepers.contains(&m.id)), those(&|m| roster.voters.contains(m.id)))
        });
        if keepers.iter().all(|keeper| !disks.is_online(keeper.id)) {
            let paths = show_all(keepers.iter().take(8).map(RosterEntry::path));
            return Some(format!("no copy of the metadata is at hand; bring back one of {paths}"));
        }
        let absent: Vec<_> = voters.iter().filter(|voter| !disks.is_online(voter.id)).map(RosterEntry::path).collect();
        Some(format!(
            "too few disks take writes; bring back {}. If they are gone for good, unmount the pool and give up \
             one at a time with `plyfs forget DIR... --disk {}`",
            show_all(&absent),
            quote(&show(absent.first()?))
        ))
    }

    fn uncommitted(&self) -> Option<String> {
        (self.committer.failure()? == Fault::NoSpace).then(|| {
            "other files have filled the disks, and the latest changes are only in memory; free some room on them"
                .into()
        })
    }

    fn spent_reserve(&self) -> Option<String> {
        let keepers = self.disks.keepers().into_iter().filter_map(|disk| disk.files());
        let spent = keepers.filter(|files| files.was_tight() && files.reserve().bytes_for(Need::Tree) == 0);
        let full: Vec<_> = spent.map(|files| show(&files.site().path)).collect();
        (!full.is_empty()).then(|| {
            format!("other files have filled {}, and the room held for the metadata is nearly used up; free some room there", full.join(", "))
        })
    }

    fn too_few_copies(&self) -> Option<String> {
        let copies = self.keepers.good().len();
        (self.disks.are_all_present() && !self.keepers.has_enough_copies(None) && !self.meta.has_lost_pages())
            .then_some(())?;
        let step = match self.disks.access() {
            Access::ReadOnly => "mount the pool for writing, so that it can make more",
            Access::ReadWrite => "no other disk takes one, so free some room on the full disks, or add a disk",
        };
        let wanted = self.keepers.wanted().min(self.disks.all().len());
        Some(format!("the metadata has {copies} of its {wanted} copies; {step}"))
    }

    fn bad_blocks(&self) -> Option<String> {
        (self.suspects.harm().lasting && !self.surveyor.has_losses()).then(|| match self.disks.access() {
            Access::ReadOnly => "some blocks are bad; mount the pool for writing and run `plyfs scrub`".into(),
            Access::ReadWrite => "some bad blocks could not be mended yet; if that lasts, run `plyfs scrub`".into(),
        })
    }
}
