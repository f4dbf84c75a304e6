//! Blanks: shard files that get a durable name and are filled with zeros before their stripes exist.
//!
//! To flush a new file, ext4 commits its journal, which costs two seeks beyond the data's own. A file that
//! is only overwritten needs no commit: `ext4_fsync_journal` waits for the last change to its length or
//! extents, and flushes the drive's cache. So when small stripes follow each other closely, as under
//! an `fsync` after each file, one of them takes the files of the next ones into its commit.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::{Mutex, MutexGuard};

use super::payoff::{LONGEST_MAKING, MOST_IN_SET, Payoff, Seal};
use super::record::CodeId;
use super::shard::{Framer, Shard, ShardName};
use super::{Allocator, Bucket, DiskSpace, SpaceMap, StateLock, Stripe, StripeId};
use crate::disk::label::Role;
use crate::disk::{DiskFiles, DiskId, DiskSet, Host};

const MOST_SETS_LEFT_OVER: usize = 4;
/// A hard disk writes this many zeros in the time of one seek, and so still saves the other.
const MOST_SHARD_BYTES: u64 = 1536 << 10;

/// How a stripe's shards get their files.
#[derive(Clone)]
pub(super) enum Way {
    Plain,
    /// They are new, and so are these blanks beside them.
    WithBlanks(Arc<Set>, Arc<dyn Host>),
    OverBlanks {
        bytes: u64,
    },
}

/// The blanks of some consecutive stripes, which share a salt and their disks.
#[derive(Clone)]
pub(super) struct Set {
    /// Each is handed out once, so that no two attempts to write a stripe have one name.
    unused: BTreeSet<StripeId>,
    salt: u32,
    disks: Vec<DiskId>,
    spares: Vec<DiskId>,
    shard_bytes: u64,
    premises: Premises,
}

/// What the choice of disks rested on.
#[derive(Clone, PartialEq, Eq)]
struct Premises {
    code: CodeId,
    spares: usize,
    /// Each disk, with its role, its group and whether it is online.
    disks: Vec<(DiskId, Role, u8, bool)>,
}

#[derive(Default)]
struct Stock {
    /// Its names are durable on every disk.
    set: Option<Set>,
    is_making: bool,
    /// Given up, and yet to be deleted. No commit waits for that.
    left_over: Vec<Set>,
    payoff: Payoff,
    /// Of the small stripes since the last set was made.
    largest_shard_bytes: u64,
}

/// Has blanks made while they pay, hands them out, and deletes those that are left over.
#[derive(new)]
pub struct Blanks {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    /// Taken before the state's lock, and never held while waiting for a disk.
    #[new(default)]
    stock: Mutex<Stock>,
}

impl Way {
    /// Makes a shard durable. Returns whether all blanks that were to be made beside it have durable names.
    pub fn write(&self, files: &DiskFiles, shard: Shard, column: usize, framer: impl Framer) -> io::Result<bool> {
        match self {
            Way::Plain => shard.create(files, framer).map(|()| true),
            Way::WithBlanks(set, host) => {
                // This disk may be slower than those that were timed, or than it was.
                let deadline = host.uptime() + LONGEST_MAKING;
                let make =
                    |name: ShardName| host.uptime() < deadline && name.make_blank(files, set.shard_bytes).is_ok();
                let are_made = set.names(column).all(make);
                shard.create(files, framer).map(|()| are_made)
            }
            Way::OverBlanks { bytes } => shard.overwrite_blank(files, *bytes, framer).map(|()| true),
        }
    }
}

impl Set {
    fn names(&self, column: usize) -> impl Iterator<Item = ShardName> {
        self.unused.iter().map(move |&stripe| ShardName { stripe, salt: self.salt, column })
    }

    fn paths(&self) -> impl Iterator<Item = (DiskId, String)> {
        let on_disk = |(column, &disk)| self.names(column).map(move |name| (disk, name.path()));
        self.disks.iter().enumerate().flat_map(on_disk)
    }
}

impl Stock {
    fn give_up(&mut self, now: Duration) {
        if let Some(set) = self.set.take() {
            self.left_over.extend(Some(set).filter(|set| !set.unused.is_empty()));
            self.payoff.settle(now);
        }
    }
}

fn is_small(stripe: &Stripe) -> bool {
    stripe.layout.small && stripe.shard_bytes() <= MOST_SHARD_BYTES
}

impl Blanks {
    /// For a stripe that was just placed. If it has blanks, it gets their salt and disks. [`Blanks::note_outcome`] must follow.
    pub(super) fn choose_way(&self, stripe: &mut Stripe, map: &SpaceMap) -> Way {
        let now = self.host.uptime();
        if !is_small(stripe) {
            self.stock.lock().give_up(now);
            return Way::Plain;
        }
        let disks = map.0.iter().map(|disk| (disk.id(), disk.role, disk.group, disk.online)).collect();
        let premises = Premises { code: stripe.code_id, spares: stripe.layout.spares.len(), disks };
        // Counted in full shards, which is how a disk's room counts its inodes.
        let ample_bytes = 2 * MOST_IN_SET * self.allocator.capacity().shard_bytes;
        let is_fit = |disk: &DiskSpace| disk.takes_shards() && disk.user_room_bytes() >= ample_bytes;
        let are_fit =
            |disks: &[DiskId], spares: &[DiskId]| disks.iter().chain(spares).all(|&id| map.get(id).is_some_and(is_fit));
        let stock = &mut *self.stock.lock();
        stock.largest_shard_bytes = stock.largest_shard_bytes.max(stripe.shard_bytes());
        if let Some(set) = &mut stock.set
            && set.premises == premises
            && are_fit(&set.disks, &set.spares)
            && set.unused.remove(&stripe.id)
        {
            // From here on they are safe from a survey as the shards of any stripe that is being sealed are.
            self.state.write().blanks = Some((set.unused.clone(), set.salt));
            let layout = &mut stripe.layout;
            (layout.salt, layout.disks, layout.spares) = (set.salt, set.disks.clone(), set.spares.clone());
            return Way::OverBlanks { bytes: set.shard_bytes };
        }
        stock.give_up(now);
        let is_free = !stock.is_making && stock.left_over.len() < MOST_SETS_LEFT_OVER;
        let count = stock.payoff.count_to_make(now, stock.largest_shard_bytes);
        // The stripe's own flush makes their names durable, so they lie in its bucket.
        let ids = stripe.id.0 + 1..(stripe.id.0 + 1 + count).min(Bucket::of(stripe.id).ids().end.0);
        if !is_free || ids.is_empty() || !are_fit(&stripe.layout.disks, &stripe.layout.spares) {
            return Way::Plain;
        }
        let (unused, salt) = (ids.map(StripeId).collect::<BTreeSet<_>>(), self.host.random() as u32);
        // Before any file appears. A survey that took one for a stray might delete it when it has become a shard.
        self.state.write().blanks = Some((unused.clone(), salt));
        stock.is_making = true;
        let set = Set {
            unused,
            salt,
            disks: stripe.layout.disks.clone(),
            spares: stripe.layout.spares.clone(),
            shard_bytes: std::mem::take(&mut stock.largest_shard_bytes),
            premises,
        };
        Way::WithBlanks(Arc::new(set), self.host.clone())
    }

    /// It `is_whole` if [`Way::write`] returned true for every column.
    pub(super) fn note_outcome(&self, stripe: &Stripe, way: Way, started: Duration, is_whole: bool) {
        let (now, stock) = (self.host.uptime(), &mut *self.stock.lock());
        if is_small(stripe) && is_whole {
            let (shard_bytes, had_blanks) = (stripe.shard_bytes(), !matches!(way, Way::Plain));
            stock.payoff.note(Seal { started, ended: now, shard_bytes, had_blanks });
        }
        if let Way::WithBlanks(set, _) = way {
            (stock.set, stock.is_making) = (Some(Arc::unwrap_or_clone(set)), false);
            if !is_whole {
                stock.give_up(now);
                stock.payoff.rest(now);
            }
        }
    }

    /// Deletes those that were given up, and the rest if the stripes have stopped coming.
    pub fn tend(&self) {
        let (now, mut stock) = (self.host.uptime(), self.stock.lock());
        if stock.payoff.has_paused(now) {
            stock.give_up(now);
            stock.largest_shard_bytes = 0;
        }
        self.delete_left_over(stock);
    }

    pub fn delete_all(&self) {
        let mut stock = self.stock.lock();
        stock.give_up(self.host.uptime());
        self.delete_left_over(stock);
    }

    #[cfg(test)]
    pub fn are_in_stock(&self) -> bool {
        self.stock.lock().set.as_ref().is_some_and(|set| !set.unused.is_empty())
    }

    fn delete_left_over(&self, mut stock: MutexGuard<Stock>) {
        let sets = std::mem::take(&mut stock.left_over);
        MutexGuard::unlocked(&mut stock, || self.disks.delete_files(sets.iter().flat_map(Set::paths)));
        let has_none = stock.set.is_none() && !stock.is_making && stock.left_over.is_empty();
        if has_none && self.state.read().blanks.is_some() {
            self.state.write().blanks = None;
            drop(stock);
            self.allocator.measure();
        }
    }
}
