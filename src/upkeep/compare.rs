//! Comparing one bucket's files with its stripes' records: what is missing, and what may go.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use derive_new::new;

use super::inventory::{Inventory, Listing, Shards};
use super::plan::RepairPlanner;
use super::{Absences, Backoff, Work, WorkLog};
use crate::disk::{Blame, DiskId, DiskSet, Fault, Host, Priority};
use crate::stripe::{Bucket, Columns, Committer, Repairer, StateLock, Stripe, StripeId, Suspects};

/// A folder's time is this coarse on some filesystems, so a newer one may hide a later change.
const TIME_GRAIN: Duration = Duration::from_secs(2);
const MAX_LOST_IN_BUCKET: usize = 256;

/// The summary of one bucket.
#[derive(Default)]
pub struct Surveyed {
    pub findings: Findings,
    /// The folder's time on each disk when it was listed. Absent if it cannot be relied on.
    pub modified: BTreeMap<DiskId, Option<Duration>>,
    /// The disks that were at hand.
    pub seen: Vec<DiskId>,
}

/// What some stripes lack, and what can be done about it.
#[derive(Clone, Debug, Default)]
pub struct Findings {
    /// The least margin of a stripe that lacks anything.
    pub worst_margin: Option<i32>,
    /// The least margin of a stripe for which there is something to write.
    pub urgency: Option<i32>,
    pub missing_shards: BTreeMap<DiskId, u64>,
    /// Of shards that can be written now, by the disk that the record has them on.
    pub pending_bytes: BTreeMap<DiskId, u64>,
    pub cramped: BTreeSet<DiskId>,
    /// Disks that are leaving, with a shard that cannot be moved now.
    pub stranded: BTreeSet<DiskId>,
    /// Some of the stripes that lack more than their parity.
    pub lost: Vec<(StripeId, Columns)>,
    pub more_lost: bool,
}

/// A stripe for which there is something to write.
pub struct Gap {
    pub stripe: Stripe,
    pub lacking: Columns,
    pub bytes: BTreeMap<DiskId, u64>,
}

fn least(a: Option<i32>, b: Option<i32>) -> Option<i32> {
    a.into_iter().chain(b).min()
}

fn add_up(sums: &mut BTreeMap<DiskId, u64>, more: &BTreeMap<DiskId, u64>) {
    more.iter().for_each(|(&disk, count)| *sums.entry(disk).or_default() += count);
}

impl Findings {
    pub fn add(&mut self, other: &Findings, max_lost: usize) {
        self.worst_margin = least(self.worst_margin, other.worst_margin);
        self.urgency = least(self.urgency, other.urgency);
        add_up(&mut self.missing_shards, &other.missing_shards);
        add_up(&mut self.pending_bytes, &other.pending_bytes);
        self.cramped.extend(&other.cramped);
        self.stranded.extend(&other.stranded);
        self.more_lost |= other.more_lost || self.lost.len() + other.lost.len() > max_lost;
        self.lost.extend(other.lost.iter().take(max_lost - self.lost.len()));
    }
}

/// Lists a bucket on every disk, judges its stripes, and deletes its strays.
#[derive(new)]
pub struct Comparer {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    state: Arc<StateLock>,
    committer: Arc<Committer>,
    repairer: Arc<Repairer>,
    suspects: Arc<Suspects>,
    absences: Arc<Absences>,
    backoff: Arc<Backoff>,
    log: Arc<WorkLog>,
}

impl Comparer {
    /// Gives no summary for a bucket that is empty for good.
    pub fn compare(&self, bucket: Bucket) -> Result<(Option<Surveyed>, Vec<Gap>), Fault> {
        // A stripe sealed while the folders are listed may or may not be in the lists.
        let sealed_before = self.state.read().sealed_so_far();
        let readable = self.disks.readable();
        let seen = readable.iter().map(|disk| disk.id).collect();
        let listings = self.disks.each(&readable, Priority::Application, move |files| Listing::of(files, bucket));
        let state = self.state.read();
        let ((stripes, is_complete), first_unsealed) =
            (state.readable_stripes(bucket.ids(), usize::MAX)?, state.first_unsealed());
        let mut inventory = Inventory::new(bucket, stripes, state.unsealed_ids());
        drop(state);

        let planner = self.absences.planner();
        let clock = self.host.wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default();
        let mut surveyed = Surveyed { seen, ..Surveyed::default() };
        for (disk, listing) in &listings {
            match listing {
                Ok(listing) => {
                    if listing.modified.is_none_or(|time| time.abs_diff(clock) > TIME_GRAIN) {
                        surveyed.modified.insert(disk.id, listing.modified);
                    }
                    inventory.take_in(disk.id, listing);
                }
                Err(error) if Blame::of(error) == Blame::Process(Fault::Denied) => inventory.presume_present(disk.id),
                Err(error) => {
                    disk.note_shortage(error);
                    Blame::shortage(error).map_or(Ok(()), Err)?;
                    disk.doubted.store(true, Relaxed);
                }
            }
        }
        let Inventory { stripes, mut strays, .. } = inventory;
        if !is_complete {
            // A record that is lost for now may name them.
            strays.clear();
        }
        let finished = is_complete && stripes.is_empty() && bucket.ids().end <= first_unsealed;
        let mut gaps = Vec::new();
        for shards in stripes {
            let (lacking, doubtful) = shards.lacking(sealed_before(shards.stripe.id));
            let Shards { stripe, old_copies, .. } = shards;
            if doubtful > 0 {
                self.suspects.note_stripe(stripe.id, doubtful);
            }
            for (column, (disk, path)) in old_copies {
                if self.can_spare_old_copy(&stripe, lacking, column, disk)? && doubtful == 0 {
                    strays.push((disk, path));
                }
            }
            let (findings, gap) = self.assess(&planner, stripe, lacking);
            surveyed.findings.add(&findings, MAX_LOST_IN_BUCKET);
            gaps.extend(gap);
        }
        // The state that no longer needs these files must be durable before they go.
        if (finished || !strays.is_empty())
            && self.disks.writable().is_ok()
            && self.log.check(Work::Commit, self.committer.commit()).is_some()
        {
            self.disks.delete_files(strays.into_iter());
            if finished {
                self.disks.each(&self.disks.online(), Priority::Background, move |files| {
                    files.remove_folder(&bucket.folder())
                });
            }
        }
        Ok(((!finished).then_some(surveyed), gaps))
    }

    /// A shard that was moved or rebuilt elsewhere may yet be the one that saves its stripe.
    fn can_spare_old_copy(
        &self,
        stripe: &Stripe,
        lacking: Columns,
        column: usize,
        disk: DiskId,
    ) -> Result<bool, Fault> {
        let is_lost = stripe.margin(lacking) < 0;
        let helps = is_lost && lacking.contains(column) && !stripe.layout.disks.contains(&disk);
        if helps && self.disks.writable().is_ok() {
            self.repairer.readopt(stripe.id, column, disk)?;
        }
        Ok(!is_lost && !lacking.contains(column) && self.state.read().is_damaged(stripe.id) == Ok(false))
    }

    fn assess(&self, planner: &RepairPlanner, stripe: Stripe, lacking: Columns) -> (Findings, Option<Gap>) {
        let margin = stripe.margin(lacking);
        let plan = planner.plan(&stripe, lacking);
        let rewrite = plan.rewrite.filter(|_| !self.backoff.is_deferred(Work::Rebuild, stripe.id));
        let disk = |column: usize| stripe.layout.disks[column];
        let targets = rewrite.iter().flat_map(|rewrite| &rewrite.targets);
        let pending_bytes: BTreeMap<_, _> = targets.map(|&(column, _)| (disk(column), stripe.shard_bytes())).collect();
        let is_stranded = |disk: &DiskId| planner.is_draining(*disk) && !pending_bytes.contains_key(disk);
        let findings = Findings {
            stranded: stripe.layout.disks.iter().copied().filter(is_stranded).collect(),
            worst_margin: (!lacking.is_empty()).then_some(margin),
            urgency: rewrite.as_ref().map(|_| margin),
            missing_shards: lacking.iter().map(|column| (disk(column), 1)).collect(),
            pending_bytes,
            cramped: plan.cramped.into_iter().collect(),
            lost: (margin < 0).then_some((stripe.id, lacking)).into_iter().collect(),
            more_lost: false,
        };
        let gap = rewrite.map(|_| Gap { stripe, lacking, bytes: findings.pending_bytes.clone() });
        (findings, gap)
    }
}
