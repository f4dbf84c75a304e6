//! Matching the files in one bucket's folders with the stripes that should be there.

use std::io::{self, ErrorKind};

use crate::disk::{Blame, DiskFiles, DiskId, Tenure, note_progress};
use crate::stripe::shard::{Listed, ShardName};
use crate::stripe::{Bucket, Columns, Stripe};

/// One disk's folder.
#[derive(Default)]
pub struct Listing {
    /// Each with its length, unless the filesystem cannot tell it.
    files: Vec<(String, Option<u64>)>,
}

impl Listing {
    /// A network mount's cached listing lacks what another machine has added, so there the `recorded` shards are
    /// looked up by name as well.
    pub fn of(files: &DiskFiles, bucket: Bucket, recorded: &[ShardName]) -> io::Result<Listing> {
        let folder = bucket.folder();
        let mut names = files.list(&folder)?;
        if files.dir().tenure().is_some_and(Tenure::may_be_stale) {
            names.extend(recorded.iter().map(ShardName::file));
        }
        // In the order in which they were made, which is how their inodes lie.
        names.sort_unstable();
        names.dedup();
        let mut listed = Vec::with_capacity(names.len());
        for name in names {
            note_progress();
            match files.stat(&format!("{folder}/{name}")) {
                Ok(stat) => listed.push((name, Some(stat.len).filter(|_| !stat.is_dir))),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) if Blame::of(&error) == Blame::Disk => listed.push((name, None)),
                Err(error) => return Err(error),
            }
        }
        Ok(Listing { files: listed })
    }
}

/// What there is of one stripe.
pub struct Shards {
    pub stripe: Stripe,
    whole: Columns,
    /// Too short, or of unknown length, but not known to be empty.
    partial: Columns,
    /// Shards on other disks than the record says, each with its column.
    pub old_copies: Vec<(usize, (DiskId, String))>,
}

/// What one bucket's folders hold, sorted by stripe.
pub struct Inventory {
    bucket: Bucket,
    /// Whether a record may yet come to name a shard.
    is_expected: Box<dyn Fn(ShardName) -> bool>,
    /// In the order of their ids.
    pub stripes: Vec<Shards>,
    /// Files of ours that no record names.
    pub strays: Vec<(DiskId, String)>,
}

impl Inventory {
    pub fn new(bucket: Bucket, stripes: Vec<Stripe>, is_expected: Box<dyn Fn(ShardName) -> bool>) -> Inventory {
        let (whole, partial) = Default::default();
        let found = stripes.into_iter().map(|stripe| Shards { stripe, whole, partial, old_copies: Vec::new() });
        Inventory { bucket, is_expected, stripes: found.collect(), strays: Vec::new() }
    }

    /// Returns whether the folder holds every shard that was written to it, whole, and nothing else of ours.
    pub fn take_in(&mut self, disk: DiskId, listing: &Listing) -> bool {
        let folder = self.bucket.folder();
        let mut has_extras = false;
        for (file, len) in &listing.files {
            let place = || (disk, format!("{folder}/{file}"));
            match Listed::parse(file) {
                Listed::Shard(name) => match shards_of(&mut self.stripes, name) {
                    Some(shards) if shards.stripe.layout.disks[name.column] == disk => {
                        shards.note(name.column, *len);
                        continue;
                    }
                    Some(shards) => shards.old_copies.push((name.column, place())),
                    None if (self.is_expected)(name) => {}
                    None => self.strays.push(place()),
                },
                Listed::Partial => self.strays.push(place()),
                Listed::Stranger => continue,
            }
            has_extras = true;
        }
        !has_extras && self.stripes.iter().all(|shards| shards.are_whole_on(disk))
    }

    /// The shards that the records put on a disk.
    pub fn recorded_on(&self, disk: DiskId) -> Vec<ShardName> {
        let name = |Shards { stripe, .. }: &Shards| {
            stripe.columns().find(|&(_, on)| on == disk).map(|(column, _)| ShardName::of(stripe, column))
        };
        self.stripes.iter().filter_map(name).collect()
    }

    /// For a folder that is not listed.
    pub fn presume_present(&mut self, disk: DiskId) {
        for Shards { stripe, whole, .. } in &mut self.stripes {
            stripe.columns().filter(|&(_, on)| on == disk).for_each(|(column, _)| whole.set(column, true));
        }
    }
}

fn shards_of(stripes: &mut [Shards], name: ShardName) -> Option<&mut Shards> {
    let at = stripes.binary_search_by_key(&name.stripe, |shards| shards.stripe.id).ok()?;
    Some(&mut stripes[at])
        .filter(|shards| shards.stripe.layout.salt == name.salt && name.column < shards.stripe.layout.disks.len())
}

impl Shards {
    fn note(&mut self, column: usize, len: Option<u64>) {
        match len {
            Some(0) => {}
            Some(len) if len >= self.stripe.shard_bytes() => self.whole.set(column, true),
            _ => self.partial.set(column, true),
        }
    }

    fn are_whole_on(&self, disk: DiskId) -> bool {
        let mut here = self.stripe.columns().filter(|&(_, on)| on == disk);
        here.all(|(column, _)| self.whole.contains(column) || self.stripe.layout.unwritten.contains(column))
    }

    /// The shards to rebuild, and how many others must be read to tell what is left of them.
    /// A stripe that was not `sealed_before` the folders were listed may be missing from the lists.
    pub fn lacking(&self, sealed_before: bool) -> (Columns, usize) {
        let unwritten = self.stripe.layout.unwritten;
        let without = |counts: &dyn Fn(usize) -> bool| {
            let mut lacking = unwritten;
            let gone = self.stripe.columns().filter(|&(column, _)| sealed_before && !counts(column));
            gone.for_each(|(column, _)| lacking.set(column, true));
            lacking
        };
        let strictly = without(&|column| self.whole.contains(column));
        if self.stripe.margin(strictly) >= 0 {
            return (strictly, 0);
        }
        let surely = without(&|column| self.whole.contains(column) || self.partial.contains(column));
        (surely, strictly.count() - surely.count())
    }
}
