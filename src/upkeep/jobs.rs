//! What upkeep remembers from one mount to the next.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use derive_new::new;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Control;
use crate::disk::{DiskId, DiskSet, Fault, Host, Tally, decode, encode, trailing};
use crate::meta::{Key, Table};
use crate::stripe::{Level, StripeId, Writer};

const MAX_RECORD_BYTES: usize = 64 << 10;

/// What the user has asked of upkeep, and how far the scrub has come.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobRecord {
    /// In seconds since 1970, like the next.
    pub created: u64,
    pub last_scrub: Option<u64>,
    pub paused: bool,
    pub limit_bytes_per_second: Option<u64>,
    /// Only format 1 has it here. It is now stored with the codes.
    pub spare_disks: u16,
    pub rebalancing: bool,
    pub scrub: Option<ScrubCursor>,
    /// Of the running scrub, or else the last one.
    pub tallies: BTreeMap<DiskId, Tally>,
    /// Small stripes before this one are being rewritten.
    #[serde(deserialize_with = "trailing")]
    pub upgrade_below: Option<StripeId>,
    /// The same for stripes that are being compressed.
    #[serde(deserialize_with = "trailing")]
    pub compress_below: Option<(StripeId, Level)>,
    #[serde(deserialize_with = "trailing")]
    pub scrubs: ScrubRecord,
    /// The pool was once mounted with `on_change`, and its owner has not said that it is to go without.
    #[serde(deserialize_with = "trailing")]
    pub had_hook: bool,
}

/// How the running scrub is to go on, and what came of earlier ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubRecord {
    pub mode: ScrubMode,
    pub is_paused: bool,
    /// When one was cancelled, if none has ended since.
    pub cancelled: Option<u64>,
    /// Of the last that ended, over all disks.
    pub last_result: Option<Tally>,
}

/// Who started a scrub. Only a scheduled one keeps to `scrub_hours`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ScrubMode {
    #[default]
    Scheduled,
    Asked,
}

/// Where a running scrub is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubCursor {
    pub next: StripeId,
    /// Stripes from here on were written after it began. `None` until it has.
    pub end: Option<StripeId>,
    /// Of shards.
    pub done_bytes: u64,
}

fn key() -> Key {
    Key::new(b'U')
}

pub fn seconds_since_1970(host: &dyn Host) -> u64 {
    host.wall_clock().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

impl JobRecord {
    pub fn new(host: &dyn Host) -> JobRecord {
        JobRecord { created: seconds_since_1970(host), ..JobRecord::default() }
    }

    pub fn scrub_sum(&self) -> Tally {
        let mut sum = Tally::default();
        self.tallies.values().for_each(|tally| sum.add(tally));
        sum
    }

    /// Older programs left it only in the tallies.
    pub fn last_scrub_result(&self) -> Option<Tally> {
        let are_of_last = self.last_scrub.is_some() && self.scrub.is_none() && self.scrubs.cancelled.is_none();
        self.scrubs.last_result.or(are_of_last.then(|| self.scrub_sum()))
    }

    pub fn load(table: &Table) -> Result<JobRecord, Fault> {
        decode(&table.blob(&key(), MAX_RECORD_BYTES)?, "record of upkeep")
    }

    pub fn save(&self, table: &mut Table) -> Result<(), Fault> {
        table.put_blob(&key(), &encode(self))
    }
}

/// Holds the [`JobRecord`], and stores its changes.
#[derive(new)]
pub struct Jobs {
    disks: Arc<DiskSet>,
    writer: Arc<Writer>,
    control: Arc<Control>,
    /// Never held around the state's lock, so that `status` always answers.
    #[new(into)]
    record: Mutex<JobRecord>,
    #[new(default)]
    saving: Mutex<()>,
}

impl Jobs {
    pub fn record(&self) -> JobRecord {
        self.record.lock().clone()
    }

    /// The change is durable at the next commit.
    pub fn edit(&self, edit: impl FnOnce(&mut JobRecord)) -> Result<(), Fault> {
        self.disks.writable()?;
        let _in_order = self.saving.lock();
        edit(&mut self.record.lock());
        let edited = self.record();
        self.writer.change(|txn| edited.save(txn.table))?;
        self.control.wake_worker();
        Ok(())
    }

    /// Shows a check's progress at once. It is stored with the next edit.
    pub fn count_checked(&self, tallies: &BTreeMap<DiskId, Tally>, bytes: u64) {
        let mut record = self.record.lock();
        tallies.iter().for_each(|(&disk, tally)| record.tallies.entry(disk).or_default().add(tally));
        record.scrub.iter_mut().for_each(|cursor| cursor.done_bytes = cursor.done_bytes.saturating_add(bytes));
    }

    pub fn forget_tallies(&self) {
        self.record.lock().tallies.clear();
    }
}
