//! Knowing what the pool lacks, by having each bucket compared whenever it may have changed.
//!
//! Only a summary of each bucket is kept, so memory does not grow with the number of stripes.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use derive_new::new;
use parking_lot::Mutex;

use super::absences::DiskStates;
use super::compare::{Gap, Standing, Surveyed};
use super::folders::{FolderTime, folder_time};
use super::{Absences, Backoff, Comparer, Control, Findings, Work, WorkLog};
use crate::disk::{Blame, Disk, DiskId, DiskSet, Fault, Host, Priority, TRIAL};
use crate::stripe::{Allocator, Bucket, Committer, Signal, StateLock, StripeId, Suspects};

const POLL_EVERY: Duration = Duration::from_secs(10);
/// On a large pool, rebuilding starts after this much surveying and they take turns.
const SURVEY_TURN: Duration = Duration::from_secs(2);
const MAX_LOST: usize = 4096;
const DAMAGED_AT_ONCE: usize = 4096;

/// A stripe, and the parts of its data that do not decode.
pub type Loss = (StripeId, Vec<Range<u32>>);

#[derive(Default)]
struct Survey {
    disk_states: DiskStates,
    /// Every folder is to be listed, however unchanged it seems.
    doubts_all: bool,
    /// The attachment of each disk in which its buckets were last looked for.
    searched: BTreeSet<(DiskId, u64)>,
    buckets: BTreeMap<Bucket, Surveyed>,
    stale: BTreeSet<Bucket>,
    /// Those that could not be surveyed. They keep their old findings, and the next poll tries again.
    failed: BTreeMap<Bucket, Fault>,
    polled_at: Duration,
    room_bytes: u64,
}

impl Survey {
    /// Has a bucket listed on every disk, since a file can change while its folder's time does not.
    fn doubt(&mut self, bucket: Bucket) {
        self.stale.insert(bucket);
        if let Some(surveyed) = self.buckets.get_mut(&bucket) {
            surveyed.folders = Default::default();
        }
    }

    fn findings(&self) -> Findings {
        let mut sum = Findings::default();
        self.buckets.values().for_each(|bucket| sum.add(&bucket.findings, MAX_LOST));
        sum
    }
}

/// Keeps the [`Findings`] of every bucket up to date.
#[derive(new)]
pub struct Surveyor {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    suspects: Arc<Suspects>,
    control: Arc<Control>,
    absences: Arc<Absences>,
    backoff: Arc<Backoff>,
    comparer: Arc<Comparer>,
    log: Arc<WorkLog>,
    /// Never held around the state's lock, so that `status` always answers.
    #[new(default)]
    survey: Mutex<Survey>,
    #[new(default)]
    surveyed: Signal,
}

impl Surveyor {
    /// The sum over all buckets, as last surveyed.
    pub fn findings(&self) -> Findings {
        self.survey.lock().findings()
    }

    /// The least margin of a stripe that lacks shards. `parity` is the least of any stripe.
    pub fn worst_margin(&self, parity: usize) -> Option<i32> {
        let now = Standing::of_readable(&self.disks);
        self.survey.lock().buckets.values().filter_map(|surveyed| surveyed.margin_with(&now, parity)).min()
    }

    /// The stripes known to have lost data or to be scarred, and whether there are more than these.
    pub fn losses(&self) -> Result<(impl Iterator<Item = Loss>, bool), Fault> {
        let (online, survey) = (self.disks.online(), self.survey.lock());
        let findings = survey.findings();
        // A disk that has just returned may have the shard, and nobody should be told to delete such a file.
        let awaiting_survey = |&(id, _): &(StripeId, _)| -> Vec<_> {
            let (bucket, disks) = (Bucket::of(id), online.iter().map(|disk| disk.id));
            let is_unseen = |&disk: &DiskId| survey.buckets.get(&bucket).is_some_and(|b| !b.has_seen(disk));
            // What this process lacks says nothing about the shards.
            let is_passing = |fault: &Fault| Blame::Process(*fault).of_shortage().is_some();
            disks.filter(|disk| is_unseen(disk) && survey.failed.get(&bucket).is_none_or(is_passing)).collect()
        };
        let excused: Vec<_> = findings.lost.iter().map(awaiting_survey).collect();
        drop(survey);
        let damaged = self.state.read().damaged(StripeId(0), DAMAGED_AT_ONCE)?;
        let more = findings.more_lost || damaged.len() == DAMAGED_AT_ONCE;
        let lacking = findings.lost.into_iter().zip(excused).filter_map(move |((id, mut lacking), excused)| {
            let stripe = self.state.read().stripe(id).ok()??;
            let is_excused = |(_, disk): &(usize, _)| excused.contains(disk);
            stripe.columns().filter(is_excused).for_each(|(column, _)| lacking.set(column, false));
            Some((id, stripe.lost_without(lacking)))
        });
        Ok((damaged.into_iter().chain(lacking), more))
    }

    /// Why some findings are out of date, if a survey has failed.
    pub fn failure(&self) -> Option<Fault> {
        self.survey.lock().failed.values().next().copied()
    }

    pub fn has_losses(&self) -> bool {
        self.losses().is_ok_and(|(mut losses, _)| losses.any(|(_, lost)| !lost.is_empty()))
    }

    /// Whether the findings take in all that is known to have happened.
    pub fn is_surveyed(&self) -> bool {
        let disk_states = self.absences.disk_states();
        let survey = self.survey.lock();
        survey.disk_states == disk_states
            && !survey.doubts_all
            && survey.stale.is_empty()
            && survey.failed.is_empty()
            && !self.suspects.has_buckets()
    }

    /// Gives the worker a moment to catch up with the disks, which is enough on all but large pools.
    pub fn await_survey(&self, longest: Duration) {
        let deadline = Instant::now() + longest;
        loop {
            let listener = self.surveyed.listen();
            if self.is_surveyed() || Instant::now() >= deadline || !self.host.threaded() {
                return;
            }
            self.control.wake_worker();
            listener.wait(deadline.saturating_duration_since(Instant::now()));
        }
    }

    /// Has every folder on every disk listed again, and all that failed tried again.
    pub fn resurvey_all(&self) {
        self.survey.lock().doubts_all = true;
    }

    /// For a bucket in which upkeep has changed shards or records.
    pub fn resurvey(&self, bucket: Bucket) {
        self.survey.lock().stale.insert(bucket);
    }

    /// Marks the buckets that need another look. Returns whether the disks have changed.
    pub fn take_notice(&self) -> bool {
        let disk_states = self.absences.disk_states();
        let mut survey = self.survey.lock();
        self.suspects.take_buckets().into_iter().for_each(|bucket| survey.doubt(bucket));
        if std::mem::take(&mut survey.doubts_all) {
            survey.buckets.values_mut().for_each(|surveyed| surveyed.folders = Default::default());
            survey.disk_states.clear();
            survey.searched.clear();
        }
        let changed = survey.disk_states != disk_states;
        let poll = self.host.uptime() >= survey.polled_at + POLL_EVERY;
        drop(survey);
        if changed {
            let mut buckets = self.buckets_on_newcomers();
            buckets.extend(self.buckets_with_stripes(Bucket(0)));
            let survey = &mut *self.survey.lock();
            survey.stale.extend(buckets.iter().chain(survey.buckets.keys()));
            survey.disk_states = disk_states;
        } else if poll {
            self.poll();
        }
        changed
    }

    /// Those with a folder on a disk that has come since the last call. It may have some that the others have deleted.
    fn buckets_on_newcomers(&self) -> BTreeSet<Bucket> {
        let present: Vec<_> =
            self.disks.readable().into_iter().map(|disk| ((disk.id, disk.attachment()), disk)).collect();
        let searched = std::mem::take(&mut self.survey.lock().searched);
        let newcomers: Vec<_> =
            present.iter().filter(|(key, _)| !searched.contains(key)).map(|(_, disk)| disk.clone()).collect();
        let listings = self.disks.each(&newcomers, Priority::Application, |files| files.list(""));
        let has_failed = |id| listings.iter().any(|(disk, names)| disk.id == id && names.is_err());
        self.survey.lock().searched = present.iter().map(|(key, _)| *key).filter(|key| !has_failed(key.0)).collect();
        // A crash may have left one behind.
        let tried = listings.iter().filter(|(_, names)| names.iter().flatten().any(|name| name == TRIAL));
        self.disks.delete_files(tried.filter(|_| !self.disks.is_read_only()).map(|(disk, _)| (disk.id, TRIAL.into())));
        let names = listings.into_iter().flat_map(|(_, names)| names.unwrap_or_default());
        names.filter_map(|name| Bucket::parse(&name)).collect()
    }

    fn buckets_with_stripes(&self, mut from: Bucket) -> impl Iterator<Item = Bucket> {
        std::iter::from_fn(move || {
            let next = self.state.read().stripes(from.ids().start..StripeId::END, 1).ok()?.pop()?;
            from = Bucket(Bucket::of(next.id).0 + 1);
            Some(Bucket::of(next.id))
        })
    }

    /// Finds shards deleted by hand from their folders' times, which are pinned in the kernel's cache.
    fn poll(&self) {
        let known: Vec<Bucket> = self.survey.lock().buckets.keys().copied().collect();
        let mut stale: BTreeSet<_> =
            self.buckets_with_stripes(Bucket(known.last().map_or(0, |last| last.0 + 1))).collect();
        let retries = self.backoff.expire();
        let buckets = known.clone();
        let times = self.disks.each(&self.disks.readable(), Priority::Application, move |files| {
            buckets.iter().map(|&bucket| folder_time(files, bucket)).collect::<io::Result<Vec<_>>>()
        });
        let room_bytes = self.allocator.map().0.iter().map(|d| d.account.repair_bytes).sum();
        let survey = &mut *self.survey.lock();
        for (disk, times) in times {
            let changed =
                |(bucket, time): &(&Bucket, FolderTime)| survey.buckets[*bucket].folders.time(disk.id) != Some(*time);
            stale.extend(known.iter().zip(times.unwrap_or_default()).filter(changed).map(|(bucket, _)| bucket));
        }
        if std::mem::replace(&mut survey.room_bytes, room_bytes) < room_bytes {
            stale.extend(
                survey.buckets.iter().filter(|(_, b)| !b.findings.cramped.is_empty()).map(|(bucket, _)| bucket),
            );
        }
        survey.stale.extend(stale.iter().chain(survey.failed.keys()));
        retries.into_iter().for_each(|id| survey.doubt(Bucket::of(id)));
        survey.polled_at = self.host.uptime();
    }

    /// Surveys stale buckets for a while, and says whether there were any.
    pub fn survey_some(&self) -> bool {
        let end = self.host.uptime() + SURVEY_TURN;
        let mut any = false;
        while self.host.uptime() < end && !self.control.is_stopping() {
            let Some(bucket) = self.survey.lock().stale.first().copied() else {
                break;
            };
            self.survey_bucket(bucket);
            any = true;
        }
        let online = self.disks.online();
        if any && self.is_surveyed() {
            let owed = self.findings().pending_bytes;
            // What is pending for a disk that is being emptied goes elsewhere.
            let is_draining =
                |id| self.disks.roster(|roster| roster.entry(id).is_some_and(|entry| entry.is_draining()));
            let owed_to = |disk: &Disk| owed.get(&disk.id).copied().filter(|_| !is_draining(disk.id)).unwrap_or(0);
            for disk in online {
                disk.owed_bytes.store(owed_to(&disk), Relaxed);
                // Its strays are gone, so its free space is what it seems.
                disk.returning.fetch_and(self.disks.writable().is_err(), Relaxed);
            }
        }
        self.surveyed.notify();
        any
    }

    /// Surveys the whole pool, on this thread.
    pub fn survey_all(&self) {
        self.take_notice();
        while self.survey_some() {}
    }

    pub fn most_urgent_bucket(&self) -> Option<Bucket> {
        let survey = self.survey.lock();
        let urgencies =
            survey.buckets.iter().filter_map(|(&bucket, surveyed)| Some((surveyed.findings.urgency?, bucket)));
        urgencies.min().map(|(_, bucket)| bucket)
    }

    /// Shows progress between two surveys of a bucket.
    pub fn note_written(&self, gap: &Gap) {
        for (disk, bytes) in gap.bytes.iter().filter_map(|(&disk, &bytes)| Some((self.disks.get(disk)?, bytes))) {
            let _ = disk.owed_bytes.fetch_update(Relaxed, Relaxed, |owed| Some(owed.saturating_sub(bytes)));
        }
        if let Some(surveyed) = self.survey.lock().buckets.get_mut(&Bucket::of(gap.stripe.id)) {
            for (disk, pending) in &mut surveyed.findings.pending_bytes {
                *pending = pending.saturating_sub(gap.bytes.get(disk).copied().unwrap_or(0));
            }
        }
    }

    /// Brings a bucket's findings up to date, deletes its strays, and returns its gaps.
    pub fn survey_bucket(&self, bucket: Bucket) -> Vec<Gap> {
        // Taken out, so that nothing is presumed after a survey that fails.
        let known = self.survey.lock().buckets.get_mut(&bucket).map(|surveyed| std::mem::take(&mut surveyed.folders));
        let compared = self.comparer.compare(bucket, known.unwrap_or_default()).and_then(|(surveyed, gaps)| {
            let is_better = is_better(surveyed.as_ref(), self.survey.lock().buckets.get(&bucket));
            // Good news counts only once a power cut would keep it.
            if is_better && self.disks.writable().is_ok() {
                self.committer.commit()?;
            }
            Ok((surveyed, gaps))
        });
        let mut survey = self.survey.lock();
        survey.stale.remove(&bucket);
        match compared {
            Ok(_) => survey.failed.remove(&bucket),
            Err(fault) => survey.failed.insert(bucket, fault),
        };
        self.log.check(Work::Survey, survey.failed.values().next().map_or(Ok(()), |&fault| Err(fault)));
        let Ok((surveyed, gaps)) = compared else {
            // Until then nothing can be written for it.
            survey.buckets.entry(bucket).or_default().findings.urgency = None;
            return Vec::new();
        };
        match surveyed {
            Some(surveyed) => survey.buckets.insert(bucket, surveyed),
            None => survey.buckets.remove(&bucket),
        };
        gaps
    }
}

/// Also if one disk has gained while another has lost, which leaves the margin as it was.
fn is_better(now: Option<&Surveyed>, before: Option<&Surveyed>) -> bool {
    let margin = |surveyed: Option<&Surveyed>| surveyed.and_then(|s| s.findings.worst_margin).unwrap_or(i32::MAX);
    let missing_now = |disk| now.and_then(|now| now.findings.missing_shards.get(disk).copied()).unwrap_or(0);
    let mut missing_before = before.iter().flat_map(|before| &before.findings.missing_shards);
    margin(now) > margin(before) || missing_before.any(|(disk, &count)| missing_now(disk) < count)
}
