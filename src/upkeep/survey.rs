//! Comparing the files on the disks with the stripes' records, one bucket at a time.
//!
//! Only a summary of each bucket is kept, so memory does not grow with the number of stripes.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, UNIX_EPOCH};

use super::Upkeep;
use super::gaps::Ground;
use super::inventory::{Inventory, Listing, Stock, folder_time};
use super::shelf::Attempt;
use crate::disk::label::Role;
use crate::disk::{Blame, Disk, DiskId, Fault, Health, Priority};
use crate::stripe::{Bucket, Columns, Stripe, StripeId};

const POLL_EVERY: Duration = Duration::from_secs(10);
/// On a large pool, rebuilding starts after this much surveying and they take turns.
const SURVEY_TURN: Duration = Duration::from_secs(2);
/// A folder's time is this coarse on some filesystems, so a newer one may hide a later change.
const TIME_GRAIN: Duration = Duration::from_secs(2);
const MAX_LOST_IN_BUCKET: usize = 256;
const MAX_LOST: usize = 4096;

/// All about the disks that decides what is missing and what can be done about it.
pub type Standing = Vec<(DiskId, Health, u64, Role, bool)>;

#[derive(Default)]
pub struct Survey {
    standing: Standing,
    buckets: BTreeMap<Bucket, Surveyed>,
    stale: BTreeSet<Bucket>,
    /// Those that could not be surveyed. They keep their old findings, and the next poll tries again.
    failed: BTreeSet<Bucket>,
    polled_at: Duration,
    room_bytes: u64,
    pub wants_rebalance: bool,
}

#[derive(Default)]
struct Surveyed {
    findings: Findings,
    /// The folder's time on each disk when it was listed. Absent if it cannot be relied on.
    modified: BTreeMap<DiskId, Option<Duration>>,
}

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
    fn add(&mut self, other: &Findings, max_lost: usize) {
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

impl Upkeep {
    pub(super) fn standing(&self) -> Standing {
        let entries = self.store.disks.listed().into_iter();
        entries.map(|(m, disk)| (m.id, disk.health(), disk.attachment(), m.role, self.is_overdue(m.id))).collect()
    }

    /// The sum over all buckets, as last surveyed.
    pub fn findings(&self) -> Findings {
        let mut sum = Findings::default();
        self.survey.lock().buckets.values().for_each(|bucket| sum.add(&bucket.findings, MAX_LOST));
        sum
    }

    /// Whether the findings take in all that is known to have happened.
    pub fn is_surveyed(&self) -> bool {
        let standing = self.standing();
        let survey = self.survey.lock();
        survey.standing == standing
            && survey.stale.is_empty()
            && survey.failed.is_empty()
            && !self.store.suspects.has_buckets()
    }

    /// Gives the worker a moment to catch up with the disks, which is enough on all but large pools.
    pub fn await_survey(&self, longest: Duration) {
        let deadline = Instant::now() + longest;
        loop {
            let listener = self.surveyed.listen();
            if self.is_surveyed() || Instant::now() >= deadline || !self.store.disks.host.threaded() {
                return;
            }
            self.wake.notify();
            listener.wait(deadline.saturating_duration_since(Instant::now()));
        }
    }

    /// Has every bucket surveyed again, and all that failed tried again.
    pub fn resurvey_all(&self) {
        self.survey.lock().standing.clear();
    }

    pub(super) fn resurvey(&self, bucket: Bucket) {
        self.survey.lock().stale.insert(bucket);
    }

    /// Marks the buckets that need another look. Returns whether the disks have changed.
    pub(super) fn take_notice(&self) -> bool {
        let standing = self.standing();
        let mut survey = self.survey.lock();
        survey.stale.extend(self.store.suspects.take_buckets());
        let changed = survey.standing != standing;
        let poll = self.now() >= survey.polled_at + POLL_EVERY;
        drop(survey);
        if changed {
            let buckets = self.all_buckets();
            let survey = &mut *self.survey.lock();
            survey.stale.extend(buckets.iter().chain(survey.buckets.keys()));
            survey.standing = standing;
        } else if poll {
            self.poll();
        }
        changed
    }

    fn readable(&self) -> Vec<std::sync::Arc<Disk>> {
        self.store.disks.all().into_iter().filter(|disk| disk.files().is_some()).collect()
    }

    /// Those that have stripes, or a folder on some disk.
    fn all_buckets(&self) -> BTreeSet<Bucket> {
        let listings = self.store.disks.each(&self.readable(), Priority::Application, |files| files.list(""));
        let names = listings.into_iter().flat_map(|(_, names)| names.unwrap_or_default());
        let mut buckets: BTreeSet<Bucket> = names.filter_map(|name| Bucket::parse(&name)).collect();
        buckets.extend(self.buckets_with_stripes(Bucket(0)));
        buckets
    }

    fn buckets_with_stripes(&self, mut from: Bucket) -> impl Iterator<Item = Bucket> {
        std::iter::from_fn(move || {
            let next = self.store.state().stripes(from.ids().start..StripeId::END, 1).ok()?.pop()?;
            from = Bucket(Bucket::of(next.id).0 + 1);
            Some(Bucket::of(next.id))
        })
    }

    /// Finds shards deleted by hand from their folders' times, which the kernel has in its cache.
    fn poll(&self) {
        let known: Vec<Bucket> = self.survey.lock().buckets.keys().copied().collect();
        let mut stale: BTreeSet<_> =
            self.buckets_with_stripes(Bucket(known.last().map_or(0, |last| last.0 + 1))).collect();
        stale.extend(self.shelf.lock().expire(self.now()).into_iter().map(Bucket::of));
        let buckets = known.clone();
        let times = self.store.disks.each(&self.readable(), Priority::Application, move |files| {
            buckets.iter().map(|&bucket| folder_time(files, bucket)).collect::<io::Result<Vec<_>>>()
        });
        let room_bytes = self.store.map().0.iter().map(|c| c.account.repair_bytes).sum();
        let survey = &mut *self.survey.lock();
        for (disk, times) in times {
            let changed = |(bucket, time): &(&Bucket, Option<Duration>)| {
                survey.buckets[*bucket].modified.get(&disk.id) != Some(time)
            };
            stale.extend(known.iter().zip(times.unwrap_or_default()).filter(changed).map(|(bucket, _)| bucket));
        }
        if std::mem::replace(&mut survey.room_bytes, room_bytes) < room_bytes {
            stale.extend(
                survey.buckets.iter().filter(|(_, b)| !b.findings.cramped.is_empty()).map(|(bucket, _)| bucket),
            );
        }
        survey.stale.extend(stale.iter().chain(&survey.failed));
        survey.polled_at = self.now();
    }

    /// Surveys stale buckets for a while, and says whether there were any.
    pub fn survey_some(&self) -> bool {
        let end = self.now() + SURVEY_TURN;
        let mut any = false;
        while self.now() < end && !self.is_stopping() {
            let Some(bucket) = self.survey.lock().stale.first().copied() else {
                break;
            };
            self.survey_bucket(bucket);
            any = true;
        }
        if any && self.is_surveyed() {
            let owed = self.findings().pending_bytes;
            let owed_to = |disk: &Disk| owed.get(&disk.id).copied().unwrap_or(0);
            self.store.disks.online().iter().for_each(|disk| disk.owed_bytes.store(owed_to(disk), Relaxed));
        }
        self.surveyed.notify();
        any
    }

    /// Surveys the whole pool, on this thread.
    pub fn survey_all(&self) {
        self.take_notice();
        while self.survey_some() {}
    }

    pub(super) fn most_urgent_bucket(&self) -> Option<Bucket> {
        let survey = self.survey.lock();
        let urgencies =
            survey.buckets.iter().filter_map(|(&bucket, surveyed)| Some((surveyed.findings.urgency?, bucket)));
        urgencies.min().map(|(_, bucket)| bucket)
    }

    /// Shows progress between two surveys of a bucket.
    pub(super) fn note_written(&self, gap: &Gap) {
        for (disk, bytes) in gap.bytes.iter().filter_map(|(&disk, &bytes)| Some((self.store.disks.get(disk)?, bytes))) {
            let _ = disk.owed_bytes.fetch_update(Relaxed, Relaxed, |owed| Some(owed.saturating_sub(bytes)));
        }
        if let Some(surveyed) = self.survey.lock().buckets.get_mut(&Bucket::of(gap.stripe.id)) {
            for (disk, pending) in &mut surveyed.findings.pending_bytes {
                *pending = pending.saturating_sub(gap.bytes.get(disk).copied().unwrap_or(0));
            }
        }
    }

    /// Brings a bucket's findings up to date, deletes its strays, and returns its gaps.
    pub(super) fn survey_bucket(&self, bucket: Bucket) -> Vec<Gap> {
        let margin = |surveyed: Option<&Surveyed>| surveyed.and_then(|s| s.findings.worst_margin).unwrap_or(i32::MAX);
        let compared = self.compare(bucket).and_then(|(surveyed, gaps)| {
            let is_better = margin(surveyed.as_ref()) > margin(self.survey.lock().buckets.get(&bucket));
            // Good news counts only once a power cut would keep it.
            if is_better && self.store.disks.writable().is_ok() {
                self.store.commit()?;
            }
            Ok((surveyed, gaps))
        });
        let mut survey = self.survey.lock();
        survey.stale.remove(&bucket);
        let Ok((surveyed, gaps)) = compared else {
            survey.failed.insert(bucket);
            // Until then nothing can be written for it, and no file of it is called lost.
            let findings = &mut survey.buckets.entry(bucket).or_default().findings;
            (findings.urgency, findings.lost, findings.more_lost) = (None, Vec::new(), false);
            return Vec::new();
        };
        survey.failed.remove(&bucket);
        match surveyed {
            Some(surveyed) => survey.buckets.insert(bucket, surveyed),
            None => survey.buckets.remove(&bucket),
        };
        gaps
    }

    /// Gives no summary for a bucket that is empty for good.
    fn compare(&self, bucket: Bucket) -> Result<(Option<Surveyed>, Vec<Gap>), Fault> {
        let disks = &self.store.disks;
        // A stripe sealed while the folders are listed may or may not be in the lists.
        let sealed_before = self.store.state().sealed_so_far();
        let listings = disks.each(&self.readable(), Priority::Application, move |files| Listing::of(files, bucket));
        let state = self.store.state();
        let ((stripes, is_complete), first_unsealed) =
            (state.readable_stripes(bucket.ids(), usize::MAX)?, state.first_unsealed());
        let mut inventory = Inventory::new(bucket, stripes, state.unsealed_ids());
        drop(state);

        let ground = self.ground();
        let clock = disks.host.wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default();
        let mut surveyed = Surveyed::default();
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
        let Inventory { stocks, mut strays, .. } = inventory;
        if !is_complete {
            // A record that is lost for now may name them.
            strays.clear();
        }
        let finished = is_complete && stocks.is_empty() && bucket.ids().end <= first_unsealed;
        let mut gaps = Vec::new();
        for stock in stocks {
            let (lacking, doubtful) = stock.lacking(sealed_before(stock.stripe.id));
            let Stock { stripe, old_copies, .. } = stock;
            if doubtful > 0 {
                self.store.suspects.note_stripe(stripe.id, doubtful);
            }
            for (column, (disk, path)) in old_copies {
                if self.can_spare_old_copy(&stripe, lacking, column, disk)? && doubtful == 0 {
                    strays.push((disk, path));
                }
            }
            let (findings, gap) = self.assess(&ground, stripe, lacking);
            surveyed.findings.add(&findings, MAX_LOST_IN_BUCKET);
            gaps.extend(gap);
        }
        // The state that no longer needs these files must be durable before they go.
        if (finished || !strays.is_empty()) && disks.writable().is_ok() && self.store.commit().is_ok() {
            self.store.delete_files(strays.into_iter());
            if finished {
                disks.each(&disks.online(), Priority::Background, move |files| files.remove_folder(&bucket.folder()));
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
        if helps && self.store.disks.writable().is_ok() {
            self.store.readopt(stripe.id, column, disk)?;
        }
        Ok(!is_lost && !lacking.contains(column) && self.store.state().is_damaged(stripe.id) == Ok(false))
    }

    fn assess(&self, ground: &Ground, stripe: Stripe, lacking: Columns) -> (Findings, Option<Gap>) {
        let margin = stripe.margin(lacking);
        let remedy = ground.remedy(&stripe, lacking);
        let rewrite = remedy.rewrite.filter(|_| !self.is_shelved(Attempt::Rewrite, stripe.id));
        let disk = |column: usize| stripe.layout.disks[column];
        let targets = rewrite.iter().flat_map(|rewrite| &rewrite.targets);
        let pending_bytes: BTreeMap<_, _> = targets.map(|&(column, _)| (disk(column), stripe.shard_bytes())).collect();
        let is_stranded = |disk: &DiskId| ground.is_draining(*disk) && !pending_bytes.contains_key(disk);
        let findings = Findings {
            stranded: stripe.layout.disks.iter().copied().filter(is_stranded).collect(),
            worst_margin: (!lacking.is_empty()).then_some(margin),
            urgency: rewrite.as_ref().map(|_| margin),
            missing_shards: lacking.iter().map(|column| (disk(column), 1)).collect(),
            pending_bytes,
            cramped: remedy.cramped.into_iter().collect(),
            lost: (margin < 0).then_some((stripe.id, lacking)).into_iter().collect(),
            more_lost: false,
        };
        let gap = rewrite.map(|_| Gap { stripe, lacking, bytes: findings.pending_bytes.clone() });
        (findings, gap)
    }
}
