//! Where the outcome of all background work goes: each failure is logged once, and shown while it lasts.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use lru::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::disk::{Fault, Host, Tally};
use crate::fs::FsError;

/// A failure is logged again only if it has not come up for this long.
const QUIET_FOR: Duration = Duration::from_secs(3600);
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// Work keeps failing once its failures span this long.
const LASTING: Duration = Duration::from_secs(10);
/// One thread's success ends a failure only if no other thread has failed for this long.
const SETTLED: Duration = Duration::from_secs(2);

/// A kind of background work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Work {
    Commit,
    Seal,
    Checkpoint,
    Delete,
    Label,
    Mirror,
    Survey,
    Mend,
    Rebuild,
    Retire,
    Salvage,
    Recode,
    Upgrade,
    Clean,
    Order,
    Rebalance,
    Refit,
    Spare,
    Scrub,
    History,
    Snapshot,
    Compress,
}

impl fmt::Display for Work {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Work::Commit => "committing changes",
            Work::Seal => "writing stripes",
            Work::Checkpoint => "merging the journal into the tree",
            Work::Delete => "clearing deleted files away",
            Work::Label => "writing the labels",
            Work::Mirror => "copying the metadata",
            Work::Survey => "looking for missing shards",
            Work::Mend => "mending bad blocks",
            Work::Rebuild => "rebuilding",
            Work::Retire => "letting a disk go",
            Work::Salvage => "saving files from a damaged stripe",
            Work::Recode => "recoding",
            Work::Upgrade => "upgrading",
            Work::Order => "putting files in order",
            Work::Clean => "moving data to new stripes",
            Work::Rebalance => "evening out the disks",
            Work::Refit => "fitting the stripes to the disks",
            Work::Spare => "keeping spare room",
            Work::Scrub => "scrubbing",
            Work::History => "storing the history",
            Work::Snapshot => "following the snapshots' schedule",
            Work::Compress => "compressing",
        })
    }
}

/// A sentence for the log.
pub enum Line {
    Notice(String),
    Failure(String),
    /// A scrub has ended, with this over all disks.
    Scrubbed(Tally),
}

/// Writes [`Line`]s, and remembers what keeps failing.
#[derive(new)]
pub struct WorkLog {
    host: Arc<dyn Host>,
    write: Arc<dyn Fn(Line) + Send + Sync>,
    /// When each failure last came up.
    #[new(value = "LruCache::new(REMEMBERED).into()")]
    logged: Mutex<LruCache<String, Duration>>,
    #[new(default)]
    failing: Mutex<BTreeMap<Work, Streak>>,
}

/// The failures of one kind of work.
struct Streak {
    cause: FsError,
    /// Of the first and the last.
    times: Range<Duration>,
    has_worked_since: bool,
}

impl Streak {
    fn is_over(&self, now: Duration) -> bool {
        self.has_worked_since && now >= self.times.end + SETTLED
    }
}

impl WorkLog {
    pub fn notice(&self, message: String) {
        (self.write)(Line::Notice(message));
    }

    pub fn scrubbed(&self, sum: Tally) {
        (self.write)(Line::Scrubbed(sum));
    }

    /// Logs it, unless it is a repeat.
    pub fn failure(&self, message: String) {
        let now = self.host.uptime();
        let last = self.logged.lock().put(message.clone(), now);
        if last.is_none_or(|last| now >= last + QUIET_FOR) {
            (self.write)(Line::Failure(message));
        }
    }

    /// Logs a failure of one item. Returns false if the cause is none, but only the pool's closing.
    pub fn item_failed(&self, work: Work, cause: FsError) -> bool {
        let is_error = !matches!(cause, FsError::Storage(Fault::ReadOnly | Fault::Closed));
        if is_error {
            self.failure(format!("{work} failed: {cause}"));
        }
        is_error
    }

    /// Takes the outcome of a step that will be tried again.
    pub fn check<T>(&self, work: Work, outcome: Result<T, impl Into<FsError>>) -> Option<T> {
        let (now, outcome) = (self.host.uptime(), outcome.map_err(Into::into));
        let cause = outcome.as_ref().err().filter(|&&cause| self.item_failed(work, cause));
        let mut failing = self.failing.lock();
        match cause {
            Some(&cause) => {
                let start = failing.get(&work).filter(|streak| !streak.is_over(now)).map_or(now, |s| s.times.start);
                failing.insert(work, Streak { cause, times: start..now, has_worked_since: false });
            }
            None => failing.get_mut(&work).into_iter().for_each(|streak| streak.has_worked_since = true),
        }
        outcome.ok()
    }

    /// For work that is put off or asked for anew. If it still fails, that will show again.
    pub fn forget(&self, work: Work) {
        self.failing.lock().remove(&work);
    }

    pub fn keeps_failing(&self) -> BTreeMap<Work, FsError> {
        let (now, failing) = (self.host.uptime(), self.failing.lock());
        let lasting = failing.iter().filter(|(_, s)| s.times.end >= s.times.start + LASTING && !s.is_over(now));
        lasting.map(|(&work, streak)| (work, streak.cause)).collect()
    }
}
