//! Changes to the sharing of a stripe's bytes that are stored now, and applied to its runs later.
//!
//! A span that overlaps many runs would rewrite them all. It stores two deltas instead, one at each of its ends. While a
//! stripe has any delta, all changes to it are stored that way, so no byte is counted as dead too early. Settling applies
//! them from the stripe's start on, in one pass for all that have gathered.

use serde::{Deserialize, Serialize};

use super::record::MAX_PLAIN_BYTES;
use super::state::{key, tag};
use super::{Span, StateView, StripeId, Txn};
use crate::disk::{Fault, decode};
use crate::meta::{Key, Table};

/// Follows the stripe's number in a delta's key. No run's offset starts with it.
pub(super) const DELTA_MARK: u8 = 0xff;
const RUNS_AT_ONCE: usize = if cfg!(test) { 4 } else { 2048 };
/// A question about one span looks at no more deltas than this.
const MOST_LOOKED_AT: usize = 256;

/// A change in the numbers of references. A stored one holds for all bytes from its offset on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Delta {
    pub references: i64,
    pub retained: i64,
}

impl Delta {
    fn plus(self, other: Delta) -> Delta {
        let references = self.references.saturating_add(other.references);
        Delta { references, retained: self.retained.saturating_add(other.retained) }
    }

    fn undone(self) -> Delta {
        Delta { references: self.references.saturating_neg(), retained: self.retained.saturating_neg() }
    }
}

fn prefix(stripe: StripeId) -> Key {
    key(tag::SHARED, stripe).tag(DELTA_MARK)
}

/// The first `limit` deltas of a stripe, each with its offset.
fn deltas(table: &Table, stripe: StripeId, limit: usize) -> Result<Vec<(u32, Delta)>, Fault> {
    let prefix = prefix(stripe);
    table.collect(&prefix, &prefix, limit, |key, value| {
        let mut rest = prefix.rest(key);
        let offset = u32::try_from(rest.number()?).ok().filter(|&offset| offset <= MAX_PLAIN_BYTES);
        let offset = offset.filter(|_| rest.remainder().is_empty()).ok_or(Fault::Malformed("shared run"))?;
        Ok((offset, decode(value, "shared run")?))
    })
}

/// The spans between the deltas whose number of references has yet to change.
fn spans_between(stripe: StripeId, deltas: &[(u32, Delta)]) -> impl Iterator<Item = Span> {
    let mut sum = Delta::default();
    deltas.windows(2).filter_map(move |pair| {
        sum = sum.plus(pair[0].1);
        (sum.references != 0).then_some(Span { stripe, offset: pair[0].0, len: pair[1].0 - pair[0].0 })
    })
}

impl StateView<'_> {
    pub(super) fn is_unsettled(&self, stripe: StripeId) -> Result<bool, Fault> {
        Ok(self.counts.unsettled_stripes > 0 && !deltas(self.table, stripe, 1)?.is_empty())
    }

    /// Whether the runs may give the wrong number of references for some of the span.
    pub(super) fn may_be_miscounted(&self, span: Span) -> Result<bool, Fault> {
        if self.counts.unsettled_stripes == 0 {
            return Ok(false);
        }
        let deltas = deltas(self.table, span.stripe, MOST_LOOKED_AT)?;
        let is_beyond = deltas.get(MOST_LOOKED_AT - 1).is_some_and(|&(last, _)| last < span.end());
        Ok(is_beyond || spans_between(span.stripe, &deltas).any(|it| it.offset < span.end() && span.offset < it.end()))
    }

    /// All those spans of a stripe. They count as live, though some may have no reference left.
    pub(super) fn miscounted(&self, stripe: StripeId) -> Result<Vec<Span>, Fault> {
        Ok(spans_between(stripe, &deltas(self.table, stripe, usize::MAX)?).collect())
    }

    /// The first stripe from this one on that may have deltas.
    pub(super) fn next_unsettled(&self, from: StripeId) -> Result<Option<StripeId>, Fault> {
        let (prefix, mut found) = (Key::new(tag::UNSETTLED), None);
        if self.counts.unsettled_stripes > 0 {
            self.table.scan_readable(&prefix, &key(tag::UNSETTLED, from), |key, _| {
                found = Some(StripeId(prefix.rest(key).number()?));
                Ok(false)
            })?;
        }
        Ok(found)
    }
}

impl Txn<'_> {
    pub(super) fn defer(&mut self, span: Span, delta: Delta) -> Result<(), Fault> {
        self.list_as_unsettled(span.stripe, true)?;
        self.add_delta(span.stripe, span.offset, delta)?;
        self.add_delta(span.stripe, span.end(), delta.undone())
    }

    fn add_delta(&mut self, stripe: StripeId, offset: u32, delta: Delta) -> Result<(), Fault> {
        let key = prefix(stripe).number(offset.into());
        match self.table.get::<Delta>(&key, "shared run")?.unwrap_or_default().plus(delta) {
            sum if sum == Delta::default() => self.table.delete(key),
            sum => self.table.put(key, &sum),
        }
        Ok(())
    }

    fn list_as_unsettled(&mut self, stripe: StripeId, is_unsettled: bool) -> Result<(), Fault> {
        let (key, count) = (key(tag::UNSETTLED, stripe), &mut self.counts.unsettled_stripes);
        if self.table.get::<()>(&key, "shared run")?.is_some() != is_unsettled {
            *count = count.saturating_add_signed(if is_unsettled { 1 } else { -1 });
            if is_unsettled { self.table.put(key, &()) } else { self.table.delete(key) }
        }
        Ok(())
    }

    /// Applies a stripe's first deltas to some of its runs. Says whether that was all.
    pub(super) fn settle_some(&mut self, stripe: StripeId) -> Result<bool, Fault> {
        let mut left = self.at_once(RUNS_AT_ONCE);
        let deltas = deltas(self.table, stripe, left + 1)?;
        let Some(&(mut at, _)) = deltas.first() else { return self.list_as_unsettled(stripe, false).map(|()| true) };
        let mut sum = Delta::default();
        for pair in deltas.windows(2) {
            let ((offset, delta), (end, _)) = (pair[0], pair[1]);
            if at < offset || left == 0 {
                break;
            }
            self.table.delete(prefix(stripe).number(offset.into()));
            (sum, at, left) = (sum.plus(delta), end, left - 1);
            if sum != Delta::default() {
                let (head, runs) = Span { stripe, offset, len: end - offset }.head(self.table, left)?;
                self.apply(head, sum)?;
                (at, left) = (head.end(), left - runs);
            }
        }
        // A stripe's deltas add up to nothing, so one that is alone is damage. It must not keep the stripe unsettled.
        self.add_delta(stripe, at, if let [(_, alone)] = deltas[..] { alone.undone() } else { sum })?;
        Ok(false)
    }
}
