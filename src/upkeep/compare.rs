//! Comparing one bucket's files with its stripes' records: what is missing, and what may go.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use derive_new::new;

use super::folders::{Digests, Folders, Look};
use super::inventory::{Inventory, Shards};
use super::plan::RepairPlanner;
use super::{Absences, Backoff, Work, WorkLog};
use crate::disk::{Batch, Blame, Disk, DiskId, DiskSet, Fault, Health, Host, Priority};
use crate::stripe::{Bucket, Census, Columns, Committer, Repairer, StateLock, Stripe, StripeId, Suspects};

const MAX_LOST_IN_BUCKET: usize = 256;

/// The summary of one bucket.
#[derive(Default)]
pub struct Surveyed {
    pub findings: Findings,
    pub folders: Folders,
    /// The disks that were at hand.
    pub relied_on: Vec<Standing>,
}

impl Surveyed {
    /// The least margin of a stripe that lacks shards, now that only these disks are at hand.
    pub fn margin_with(&self, now: &[Standing], parity: usize) -> Option<i32> {
        let dropped_out: BTreeSet<_> =
            self.relied_on.iter().filter(|disk| !now.contains(disk)).map(|d| d.disk).collect();
        // A disk that has dropped out since the survey may have had one more shard, but no stripe has two on one disk.
        let at_fault = dropped_out.iter().chain(self.findings.missing_shards.keys()).collect::<BTreeSet<_>>().len();
        let margin = self.findings.worst_margin?;
        Some((margin - dropped_out.len() as i32).max(margin.min(parity as i32 - at_fault as i32)))
    }

    pub fn has_seen(&self, id: DiskId) -> bool {
        self.relied_on.iter().any(|standing| standing.disk == id)
    }
}

/// What must stay the same of a disk for its shards to count as they did.
#[derive(PartialEq, Eq)]
pub struct Standing {
    disk: DiskId,
    attachment: u64,
    is_online: bool,
}

impl Standing {
    pub fn of_readable(disks: &DiskSet) -> Vec<Standing> {
        let of =
            |disk: &Arc<Disk>| Standing { disk: disk.id, attachment: disk.attachment(), is_online: disk.is_online() };
        disks.readable().iter().map(of).collect()
    }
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
#[derive(Clone)]
pub struct Gap {
    pub stripe: Stripe,
    pub lacking: Columns,
    pub bytes: BTreeMap<DiskId, u64>,
}

/// A bucket's records, and the files that were found for them.
struct Stock {
    inventory: Inventory,
    /// No record is unreadable.
    is_complete: bool,
    /// No stripe will be sealed in it any more.
    is_past: bool,
    /// Some folder seemed unchanged, and was not listed.
    is_presumed: bool,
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

/// Lists a bucket on the disks where it may have changed, judges its stripes, and deletes its strays.
#[derive(new)]
pub struct Comparer {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    state: Arc<StateLock>,
    committer: Arc<Committer>,
    repairer: Arc<Repairer>,
    suspects: Arc<Suspects>,
    census: Arc<Census>,
    absences: Arc<Absences>,
    backoff: Arc<Backoff>,
    log: Arc<WorkLog>,
}

impl Comparer {
    /// Takes what is `known` of the folders from the last time. Gives no summary for a bucket that is gone for good.
    pub fn compare(&self, bucket: Bucket, known: Folders) -> Result<(Option<Surveyed>, Vec<Gap>), Fault> {
        // A stripe sealed while the folders are listed may or may not be in the lists.
        let sealed_before = self.state.read().sealed_so_far();
        let relied_on = Standing::of_readable(&self.disks);
        let mut surveyed = Surveyed { folders: known, relied_on, ..Surveyed::default() };
        let mut stock = self.take_stock(bucket, &mut surveyed.folders)?;
        if stock.is_presumed && stock.inventory.stripes.iter().any(|shards| !shards.old_copies.is_empty()) {
            // An old copy may be the last good one, so it goes only once the others have been seen.
            surveyed.folders = Folders::default();
            stock = self.take_stock(bucket, &mut surveyed.folders)?;
        }
        let Stock { inventory, is_complete, is_past, .. } = stock;
        let planner = self.absences.planner();
        let Inventory { stripes, mut strays, .. } = inventory;
        if !is_complete {
            // A record that is lost for now may name them.
            strays.clear();
        }
        let finished = is_complete && stripes.is_empty() && is_past;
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
        let tidies = (finished || !strays.is_empty())
            && self.disks.writable().is_ok()
            && self.log.check(Work::Commit, self.committer.commit()).is_some();
        if tidies {
            self.disks.delete_files(strays.into_iter());
            if finished {
                self.disks.each(&self.disks.online(), Priority::Background, move |files| {
                    files.remove_folder(&bucket.folder())
                });
            }
        }
        Ok(((!(finished && tidies)).then_some(surveyed), gaps))
    }

    /// Finds out what the disks hold, and brings `folders` up to date.
    fn take_stock(&self, bucket: Bucket, folders: &mut Folders) -> Result<Stock, Fault> {
        folders.retain(|id| self.disks.get(id).is_some());
        // Taken first, so that nothing seen before a break passes for having been seen after it.
        let breaks = self.disks.all().iter().map(|disk| (disk.id, self.absences.breaks(disk.id))).collect();
        let mut stock = self.read_records(bucket)?;
        let mut digests = Digests::of(&stock.inventory, &breaks);
        let looks = self.look(bucket, &stock.inventory, folders, &digests);
        if !looks.iter().all(|(_, look)| matches!(look, Ok(Look::Unchanged))) {
            // Only records that are newer than a listing can tell what in it is a stray.
            stock = self.read_records(bucket)?;
            digests = Digests::of(&stock.inventory, &breaks);
        }
        for (disk, look) in looks {
            match look {
                Ok(Look::Unchanged) => {
                    stock.inventory.presume_present(disk.id);
                    stock.is_presumed = true;
                }
                Ok(Look::Listed(listing, time)) => {
                    let is_in_order = stock.inventory.take_in(disk.id, &listing);
                    folders.note(disk.id, time, digests.get(disk.id).filter(|_| is_in_order));
                }
                Err(error) => {
                    folders.forget(disk.id);
                    match Blame::of(&error) {
                        // That is reported for the disk, and loses nothing.
                        Blame::Process(Fault::Denied) => stock.inventory.presume_present(disk.id),
                        Blame::Process(shortage) => {
                            disk.note_shortage(&error);
                            return Err(shortage);
                        }
                        _ => disk.doubted.store(true, Relaxed),
                    }
                }
            }
        }
        Ok(stock)
    }

    fn read_records(&self, bucket: Bucket) -> Result<Stock, Fault> {
        let state = self.state.read();
        let (stripes, is_complete) = state.readable_stripes(bucket.ids(), usize::MAX)?;
        self.census.recount(bucket, &stripes);
        let is_past = bucket.ids().end <= state.first_unsealed();
        let inventory = Inventory::new(bucket, stripes, Box::new(state.expected_shards()));
        Ok(Stock { inventory, is_complete, is_past, is_presumed: false })
    }

    fn look(
        &self,
        bucket: Bucket,
        inventory: &Inventory,
        folders: &Folders,
        digests: &Digests,
    ) -> Vec<(Arc<Disk>, io::Result<Look>)> {
        let mut batch = Batch::new();
        for disk in self.disks.readable() {
            // What failed a write may have harmed files too.
            let in_order_at = folders.in_order_at(disk.id, digests).filter(|_| disk.health() != Health::Failing);
            let (host, recorded) = (self.host.clone(), inventory.recorded_on(disk.id));
            batch.submit(&disk, Priority::Application, disk.clone(), move |files| {
                Look::at(files, &*host, bucket, &recorded, in_order_at)
            });
        }
        self.disks.finish(batch)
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
