//! Knowing the worst [`Crowding`] of any stored stripe, without walking the stripes for each question.

use std::collections::BTreeMap;
use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::{Bucket, Stripe, StripeId};
use crate::disk::{Crowding, DiskId, DiskSet};

/// The worst crowding in each bucket. A survey counts a bucket anew, and each stripe that is placed adds to it.
///
/// Both happen under the state's lock, so no stripe is missed between two surveys.
#[derive(new)]
pub struct Census {
    disks: Arc<DiskSet>,
    #[new(default)]
    buckets: Mutex<BTreeMap<Bucket, Crowding>>,
}

impl Census {
    pub(super) fn note(&self, stripe: StripeId, disks: &[DiskId]) {
        let crowding = self.disks.crowding(disks.iter().copied());
        self.buckets.lock().entry(Bucket::of(stripe)).or_default().include(&crowding);
    }

    /// Takes all the bucket's stripes.
    pub fn recount(&self, bucket: Bucket, stripes: &[Stripe]) {
        let (mut worst, domains) = (Crowding::default(), self.disks.domains());
        for stripe in stripes {
            let of_shards = stripe.layout.disks.iter().map(|disk| domains.get(disk).cloned().unwrap_or_default());
            worst.include(&Crowding::of(&of_shards.collect::<Vec<_>>()));
        }
        let mut buckets = self.buckets.lock();
        if stripes.is_empty() {
            buckets.remove(&bucket)
        } else {
            buckets.insert(bucket, worst)
        };
    }

    /// It covers all stripes only once the pool has been surveyed with the disks' present domains.
    pub fn worst(&self) -> Crowding {
        let mut worst = Crowding::default();
        self.buckets.lock().values().for_each(|crowding| worst.include(crowding));
        worst
    }
}
