//! What upkeep remembers from one mount to the next.

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

use super::Upkeep;
pub use crate::disk::Tally;
use crate::disk::{DiskId, Fault, Host, decode, encode};
use crate::meta::{Key, Table};
use crate::stripe::StripeId;

const MAX_RECORD_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobRecord {
    /// In seconds since 1970, like the next.
    pub created: u64,
    pub last_scrub: Option<u64>,
    pub paused: bool,
    pub limit_bytes_per_second: Option<u64>,
    /// As last asked for, so that a recode keeps it.
    pub spare_disks: u16,
    pub rebalancing: bool,
    pub scrub: Option<ScrubCursor>,
    /// Of the running scrub, or else the last one.
    pub tallies: BTreeMap<DiskId, Tally>,
}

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

pub(super) fn seconds_since_1970(host: &dyn Host) -> u64 {
    host.wall_clock().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

impl JobRecord {
    pub fn new(host: &dyn Host, spare_disks: u16) -> JobRecord {
        JobRecord { created: seconds_since_1970(host), spare_disks, ..JobRecord::default() }
    }

    pub(super) fn load(table: &Table) -> Result<JobRecord, Fault> {
        decode(&table.blob(&key(), MAX_RECORD_BYTES)?, "record of upkeep")
    }

    pub fn save(&self, table: &mut Table) -> Result<(), Fault> {
        table.put_blob(&key(), &encode(self))
    }
}

impl Upkeep {
    pub fn ledger(&self) -> JobRecord {
        self.ledger.lock().clone()
    }

    /// The change is durable at the next commit.
    pub fn edit_ledger(&self, edit: impl FnOnce(&mut JobRecord)) -> Result<(), Fault> {
        self.store.disks.writable()?;
        let _in_order = self.saving_ledger.lock();
        let mut ledger = self.ledger.lock();
        edit(&mut ledger);
        let edited = ledger.clone();
        drop(ledger);
        self.store.change(|txn| edited.save(txn.table))?;
        self.wake.notify();
        Ok(())
    }
}
