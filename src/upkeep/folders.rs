//! What is remembered of a bucket's folder on each disk, so that it need not be listed again.
//!
//! A folder is *in order* if it holds just the shards that the records put there. It stays so
//! while its time and those records stay the same, also if its disk is away for a moment.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::time::Duration;

use super::inventory::{Inventory, Listing, Shards};
use crate::disk::{DiskFiles, DiskId, Host, checksum, is_telling, note_progress};
use crate::stripe::Bucket;
use crate::stripe::shard::ShardName;

/// What a look at a bucket's folder shows without listing it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FolderTime {
    Absent,
    Modified(Duration),
}

pub fn folder_time(files: &DiskFiles, bucket: Bucket) -> io::Result<FolderTime> {
    note_progress();
    match files.watch(&bucket.folder()) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(FolderTime::Absent),
        stat => Ok(FolderTime::Modified(stat?.modified)),
    }
}

/// What one disk has to say of a bucket.
pub enum Look {
    /// It is still in order.
    Unchanged,
    /// With the folder's time, unless that is so recent that it may hide a later change.
    Listed(Listing, Option<FolderTime>),
}

impl Look {
    pub fn at(
        files: &DiskFiles,
        host: &dyn Host,
        bucket: Bucket,
        recorded: &[ShardName],
        in_order_at: Option<FolderTime>,
    ) -> io::Result<Look> {
        let start = host.wall_clock();
        Ok(match folder_time(files, bucket)? {
            time if Some(time) == in_order_at => Look::Unchanged,
            time @ FolderTime::Absent => Look::Listed(Listing::default(), Some(time)),
            time @ FolderTime::Modified(modified) => {
                let time = is_telling(modified, start..=host.wall_clock()).then_some(time);
                Look::Listed(Listing::of(files, bucket, recorded)?, time)
            }
        })
    }
}

/// For each disk, a checksum of what the records put in its folder.
pub struct Digests(BTreeMap<DiskId, u64>);

impl Digests {
    /// Each starts from its disk's count of [breaks](super::Absences::breaks), so none outlives one.
    pub fn of(inventory: &Inventory, breaks: &BTreeMap<DiskId, u64>) -> Digests {
        let mut digests = breaks.clone();
        for Shards { stripe, .. } in &inventory.stripes {
            for (column, disk) in stripe.columns() {
                let unwritten = stripe.layout.unwritten.contains(column);
                let shard = [stripe.id.0, stripe.layout.salt.into(), column as u64, unwritten.into()];
                let bytes = shard.map(u64::to_le_bytes);
                digests.entry(disk).and_modify(|digest| *digest = checksum(*digest, bytes.as_flattened()));
            }
        }
        Digests(digests)
    }

    pub fn get(&self, disk: DiskId) -> Option<u64> {
        self.0.get(&disk).copied()
    }
}

/// One bucket's folders as they were last listed: the time of each, and the digest with which it was in order.
#[derive(Default)]
pub struct Folders(BTreeMap<DiskId, (FolderTime, Option<u64>)>);

impl Folders {
    pub fn time(&self, disk: DiskId) -> Option<FolderTime> {
        self.0.get(&disk).map(|&(time, _)| time)
    }

    /// The time that the folder has if it is still in order.
    pub fn in_order_at(&self, disk: DiskId, digests: &Digests) -> Option<FolderTime> {
        let &(time, digest) = self.0.get(&disk)?;
        (digest? == digests.get(disk)?).then_some(time)
    }

    pub fn note(&mut self, disk: DiskId, time: Option<FolderTime>, digest: Option<u64>) {
        match time {
            Some(time) => drop(self.0.insert(disk, (time, digest))),
            None => self.forget(disk),
        }
    }

    pub fn forget(&mut self, disk: DiskId) {
        self.0.remove(&disk);
    }

    pub fn retain(&mut self, is_member: impl Fn(DiskId) -> bool) {
        self.0.retain(|&disk, _| is_member(disk));
    }
}
