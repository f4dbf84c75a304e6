//! Deleting the shards of stripes that hold nothing, once no power cut can bring those back.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::{Allocator, Bucket, Committer, StateLock, Stripe, Suspects};
use crate::disk::{DiskSet, Fault};

const STRIPES_AT_ONCE: usize = 64;
/// Of stripes dropped beyond this, only the bucket is noted, and a survey deletes the shards.
const MAX_DROPPED: usize = if cfg!(test) { 1 << 6 } else { 1 << 16 };

/// Stripes that have left the state, and whose shards are still on the disks.
#[derive(Default)]
pub struct Dropped {
    /// Each with the version that must be durable before it goes.
    queue: VecDeque<(u64, Stripe)>,
    data_bytes: u64,
    unlisted: BTreeSet<Bucket>,
}

impl Dropped {
    pub fn push(&mut self, version: u64, stripe: Stripe) {
        if self.queue.len() < MAX_DROPPED {
            self.data_bytes += u64::from(stripe.layout.data_bytes);
            self.queue.push_back((version, stripe));
        } else {
            self.unlisted.insert(Bucket::of(stripe.id));
        }
    }

    pub fn data_bytes(&self) -> u64 {
        self.data_bytes
    }
}

/// Works off the [`Dropped`] stripes.
#[derive(new)]
pub struct Deleter {
    disks: Arc<DiskSet>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    suspects: Arc<Suspects>,
    #[new(default)]
    turn: Mutex<()>,
}

impl Deleter {
    /// Deletes the shards of stripes whose end is durable. Returns whether there were any.
    pub fn delete_dropped(&self) -> bool {
        let _alone = self.turn.lock();
        let mut any = false;
        let unlisted = std::mem::take(&mut self.state.write().dropped.unlisted);
        unlisted.into_iter().for_each(|bucket| self.suspects.note_bucket(bucket.ids().start));
        loop {
            let state = self.state.read();
            let due = state.dropped.queue.iter().take_while(|(version, _)| self.committer.is_durable(*version));
            let stripes: Vec<_> = due.take(STRIPES_AT_ONCE).map(|(_, stripe)| stripe.clone()).collect();
            drop(state);
            if stripes.is_empty() {
                return any;
            }
            any = true;
            self.disks.delete_files(stripes.iter().flat_map(Stripe::shard_paths));
            stripes.iter().for_each(|stripe| self.suspects.settle(stripe.id, None));
            self.allocator.measure();
            let dropped = &mut self.state.write().dropped;
            dropped.queue.drain(..stripes.len());
            dropped.data_bytes -= stripes.iter().map(|stripe| u64::from(stripe.layout.data_bytes)).sum::<u64>();
        }
    }

    /// The same after a commit, so that all which were dropped so far go.
    pub fn commit_and_delete(&self) -> Result<bool, Fault> {
        self.committer.commit()?;
        Ok(self.delete_dropped())
    }
}
