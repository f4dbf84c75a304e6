//! Putting a closed stripe's bytes in the order of their files, before it is sealed.

use std::sync::Arc;

use super::{Reference, Repoint, Span, State, StripeId};
use crate::disk::Fault;

/// More would keep others waiting for the state. Such files are put in order later, at leisure.
const MOST_REFERENCES: usize = 8192;
const FEWEST_JOINS: usize = 4;

impl State {
    /// Sorts a stripe if that joins half its extents. Returns its id, which then is a new one: someone
    /// may be comparing a file's extents with what they were, to tell whether it has changed.
    pub(super) fn sort(&mut self, id: StripeId, repoint: Repoint) -> Result<StripeId, Fault> {
        let stripe = &self.unsealed[&id];
        if stripe.journaled > 0 || stripe.data.is_arranged() || Arc::strong_count(&stripe.data) > 1 {
            return Ok(id);
        }
        if self.view().is_unsettled(id)? {
            return Ok(id);
        }
        let mut references = Reference::list(&self.table, id, None, MOST_REFERENCES)?;
        // Shared bytes would be stored twice.
        let is_plain = references.windows(2).all(|pair| pair[0].span.end() <= pair[1].span.offset);
        let bytes: u64 = references.iter().map(|reference| u64::from(reference.span.len)).sum();
        references.sort_by_key(|reference| reference.owner);
        let joins = references.windows(2).filter(|pair| pair[0].is_continued_by(&pair[1])).count();
        let Some(old) = self.record(id)?.filter(|old| is_plain && bytes == u64::from(old.live_bytes)) else {
            return Ok(id);
        };
        if joins < FEWEST_JOINS.max(references.len() / 2) || references.len() == MOST_REFERENCES {
            return Ok(id);
        }
        let sorted = self.totals.next_stripe;
        self.transact(|txn| {
            txn.replace_record(sorted, None, Some(old.clone()));
            txn.replace_record(id, Some(old), None);
            let mut offset = 0;
            references.iter().try_for_each(|&reference| {
                offset += reference.span.len;
                repoint(txn, reference, Span { stripe: sorted, offset: offset - reference.span.len, ..reference.span })
            })
        })?;
        self.totals.next_stripe.0 += 1;
        let mut stripe = self.unsealed.remove(&id).expect("it is unsealed");
        let data = Arc::get_mut(&mut stripe.data).expect("nobody else has its data");
        data.arrange(references.iter().map(|reference| reference.span.range()));
        self.unsealed.insert(sorted, stripe);
        Ok(sorted)
    }
}
