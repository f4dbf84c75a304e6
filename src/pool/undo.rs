//! The code from before the latest `remove` and the latest `recode`, which `cancel` goes back to.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::code::Code;
use crate::disk::label::MAX_DISKS;
use crate::disk::{Fault, decode, encode};
use crate::meta::{Key, Table};
use crate::stripe::{Tiers, Widths};

const MAX_RECORD_BYTES: usize = 2 << 20;

/// The command that changed the code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Remove,
    Recode,
}

/// The narrower tiers follow from the widest and the disks.
#[derive(Serialize, Deserialize)]
struct Record {
    widest: Vec<u8>,
    widths: Widths,
    spare: usize,
}

fn key(cause: Cause) -> Key {
    Key::new(b'X').tag(b'u').tag(cause as u8)
}

pub fn save(table: &mut Table, cause: Cause, tiers: &Tiers) -> Result<(), Fault> {
    let record = Record { widest: tiers.widest().to_bytes(), widths: tiers.widths, spare: tiers.spare };
    table.put_blob(&key(cause), &encode(&record))
}

/// A record that is absent or unreadable leaves nothing to go back to.
pub fn load(table: &Table, cause: Cause) -> Option<Tiers> {
    let record: Record = decode(&table.blob(&key(cause), MAX_RECORD_BYTES).ok()?, "earlier code").ok()?;
    let codes = vec![Arc::new(Code::from_bytes(&record.widest).ok()?)];
    let tiers = Tiers { codes, widths: record.widths, spare: record.spare };
    (record.spare < MAX_DISKS).then_some(tiers)
}

pub fn forget(table: &mut Table, cause: Cause) -> Result<(), Fault> {
    table.delete_blob(&key(cause))
}
