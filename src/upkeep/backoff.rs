//! Stripes on which work failed, set aside so that they are not tried over and over.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::{Work, WorkLog};
use crate::disk::Host;
use crate::fs::FsError;
use crate::stripe::StripeId;

const RETRY_AFTER: Duration = Duration::from_secs(300);
/// With this many failures, all work on stripes waits for the oldest to expire.
const MAX_DEFERRED: usize = 1 << 16;

/// Until when a stripe waits, and the error, unless the cause shows as damage or as a disk's state.
type Deferred = (Duration, Option<FsError>);

/// The stripes that wait before a kind of work is tried on them again.
#[derive(new)]
pub struct Backoff {
    host: Arc<dyn Host>,
    log: Arc<WorkLog>,
    #[new(default)]
    deferred: Mutex<BTreeMap<(StripeId, Work), Deferred>>,
}

impl Backoff {
    pub fn defer(&self, work: Work, id: StripeId, cause: Option<FsError>) {
        let cause = cause.filter(|&cause| self.log.item_failed(work, cause));
        let mut deferred = self.deferred.lock();
        if deferred.len() < MAX_DEFERRED {
            deferred.insert((id, work), (self.host.uptime() + RETRY_AFTER, cause));
        }
    }

    pub fn is_deferred(&self, work: Work, id: StripeId) -> bool {
        let deferred = self.deferred.lock();
        deferred.len() == MAX_DEFERRED || deferred.contains_key(&(id, work))
    }

    pub fn has_any(&self) -> bool {
        !self.deferred.lock().is_empty()
    }

    /// Of the stripes that are `still_there`.
    pub fn causes(&self, still_there: impl Fn(StripeId) -> bool) -> BTreeMap<Work, FsError> {
        let deferred = self.deferred.lock().clone();
        let mut causes = BTreeMap::new();
        for ((id, work), (_, cause)) in deferred {
            causes.extend(cause.filter(|_| !causes.contains_key(&work) && still_there(id)).map(|cause| (work, cause)));
        }
        causes
    }

    pub fn clear(&self) {
        self.deferred.lock().clear();
    }

    /// Returns the stripes that may be tried again.
    pub fn expire(&self) -> Vec<StripeId> {
        let (now, mut deferred) = (self.host.uptime(), self.deferred.lock());
        let due = deferred.iter().filter(|(_, (until, _))| *until <= now).map(|(key, _)| key.0).collect();
        deferred.retain(|_, (until, _)| *until > now);
        due
    }
}
