//! Work that failed, set aside so that it is not tried over and over.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Upkeep;
use crate::stripe::StripeId;

const RETRY_AFTER: Duration = Duration::from_secs(300);
/// With this many failures, all work on stripes waits for the oldest to expire.
const MAX_SHELVED: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Attempt {
    Verify,
    Rewrite,
    Evacuate,
}

#[derive(Default)]
pub struct Shelf {
    until: BTreeMap<(StripeId, Attempt), Duration>,
}

impl Shelf {
    pub fn clear(&mut self) {
        self.until.clear();
    }

    pub fn has_any(&self) -> bool {
        !self.until.is_empty()
    }

    /// Returns the stripes that may be tried again.
    pub fn expire(&mut self, now: Duration) -> Vec<StripeId> {
        let due = self.until.iter().filter(|(_, until)| **until <= now).map(|(key, _)| key.0).collect();
        self.until.retain(|_, until| *until > now);
        due
    }
}

impl Upkeep {
    pub(super) fn shelve(&self, attempt: Attempt, id: StripeId) {
        let until = &mut self.shelf.lock().until;
        if until.len() < MAX_SHELVED {
            until.insert((id, attempt), self.now() + RETRY_AFTER);
        }
    }

    pub(super) fn is_shelved(&self, attempt: Attempt, id: StripeId) -> bool {
        let until = &self.shelf.lock().until;
        until.len() == MAX_SHELVED || until.contains_key(&(id, attempt))
    }
}
