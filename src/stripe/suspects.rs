//! What reads and writes have noticed in passing, until upkeep has dealt with it.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;

use super::{Bucket, StripeId};

const MAX_STRIPES: usize = 4096;

/// The stripes and buckets that need another look.
#[derive(Default)]
pub struct Suspects(Mutex<Noted>);

#[derive(Default)]
struct Noted {
    stripes: BTreeMap<StripeId, Suspicion>,
    /// The worst harm among the stripes that there was no room to note. Only a scrub finds them again.
    unnoted_harm: usize,
    /// Those whose files may not be what the records say. There is at most one for each folder.
    buckets: BTreeSet<Bucket>,
}

#[derive(Clone, Copy, Default)]
struct Suspicion {
    harm: usize,
    /// It waits to be verified.
    due: bool,
    /// It was verified, and not all could be mended.
    lasting: bool,
}

/// Bad blocks that are known and not mended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Harm {
    /// The most disks that are bad at one place of one stripe.
    pub disks: usize,
    /// Some of it will not be mended in a moment.
    pub lasting: bool,
}

impl Noted {
    fn edit(&mut self, id: StripeId, harm: usize, edit: impl FnOnce(&mut Suspicion)) {
        if self.stripes.len() < MAX_STRIPES || self.stripes.contains_key(&id) {
            edit(self.stripes.entry(id).or_default());
        } else {
            self.unnoted_harm = self.unnoted_harm.max(harm);
        }
    }
}

impl Suspects {
    /// Has a stripe verified, of which `harm` shards are known to have bad blocks.
    pub fn note_stripe(&self, id: StripeId, harm: usize) {
        self.0.lock().edit(id, harm, |suspicion| (suspicion.harm, suspicion.due) = (suspicion.harm.max(harm), true));
    }

    /// Replaces all that was noted of a stripe with what a verification left.
    pub fn settle(&self, id: StripeId, harm: Option<usize>) {
        let mut noted = self.0.lock();
        match harm {
            Some(harm) => noted.edit(id, harm, |suspicion| *suspicion = Suspicion { harm, due: false, lasting: true }),
            None => drop(noted.stripes.remove(&id)),
        }
    }

    pub fn take_due(&self) -> Option<StripeId> {
        let mut noted = self.0.lock();
        let (&id, suspicion) = noted.stripes.iter_mut().find(|(_, suspicion)| suspicion.due)?;
        suspicion.due = false;
        Some(id)
    }

    /// Has all that could not be mended tried again.
    pub fn retry_all(&self) {
        self.0.lock().stripes.values_mut().for_each(|suspicion| suspicion.due = true);
    }

    /// For the start of a scrub.
    pub fn forget_unnoted(&self) {
        self.0.lock().unnoted_harm = 0;
    }

    pub fn harm(&self) -> Harm {
        let noted = self.0.lock();
        let harmed = || noted.stripes.values().filter(|suspicion| suspicion.harm > 0);
        Harm {
            disks: harmed().map(|suspicion| suspicion.harm).fold(noted.unnoted_harm, usize::max),
            lasting: noted.unnoted_harm > 0 || harmed().any(|suspicion| suspicion.lasting),
        }
    }

    /// Has the bucket of a stripe surveyed.
    pub fn note_bucket(&self, id: StripeId) {
        self.0.lock().buckets.insert(Bucket::of(id));
    }

    pub fn take_buckets(&self) -> BTreeSet<Bucket> {
        std::mem::take(&mut self.0.lock().buckets)
    }

    pub fn has_buckets(&self) -> bool {
        !self.0.lock().buckets.is_empty()
    }
}
