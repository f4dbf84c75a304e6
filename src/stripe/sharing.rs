//! How many references each byte of a stripe has, and so how many of its bytes are live.
//!
//! A byte is assumed to have one ordinary reference. Only runs that differ are recorded, so files
//! that share nothing pay nothing for sharing.

use serde::{Deserialize, Serialize};

use super::deferred::{DELTA_MARK, Delta};
use super::references::span_at;
use super::state::{key, tag};
use super::{Reference, Span, StateView, StripeId, Txn};
use crate::disk::{Fault, decode, trailing};
use crate::meta::{Direction, Key, Table};

/// A change that would rewrite more runs than this is [deferred](super::deferred).
const MOST_RUNS: usize = if cfg!(test) { 2 } else { 16 };

/// The references to one byte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sharing {
    /// Beyond the first.
    pub extra: u64,
    #[serde(deserialize_with = "trailing")]
    retained: u64,
}

const RETAINED_ONCE: Sharing = Sharing { extra: 0, retained: 1 };

impl Sharing {
    /// Whether there is no ordinary one.
    pub fn is_retained(self) -> bool {
        self.retained > self.extra
    }

    /// Returns `None` if no reference is left.
    fn after(self, delta: Delta) -> Option<Sharing> {
        let extra = u64::try_from(i128::from(self.extra) + i128::from(delta.references));
        let extra = extra.ok().or((delta.references > 0).then_some(u64::MAX))?;
        Some(Sharing { extra, retained: self.retained.saturating_add_signed(delta.retained) })
    }
}

fn run_key(run: Span) -> Key {
    key(tag::SHARED, run.stripe).number(run.offset.into())
}

impl Span {
    /// The last `limit` recorded runs that it overlaps, whole and last first.
    fn runs(&self, table: &Table, limit: usize) -> Result<Vec<(Span, Sharing)>, Fault> {
        let (prefix, mut runs) = (key(tag::SHARED, self.stripe), Vec::new());
        table.scan(&prefix, &run_key(self.part(self.len - 1, 1)), Direction::Backward, |key, value| {
            let (len, sharing) = decode(value, "shared run")?;
            let run = span_at(self.stripe, prefix.rest(key).number()?, len)?;
            runs.extend((run.end() > self.offset).then_some((run, sharing)));
            Ok(run.offset > self.offset && runs.len() < limit)
        })?;
        Ok(runs)
    }

    fn between(&self, from: u32, to: u32) -> Option<Span> {
        (from < to).then(|| Span { offset: from, len: to - from, ..*self })
    }

    fn cut_by(&self, runs: &[(Span, Sharing)]) -> Vec<(Span, Sharing)> {
        let (mut parts, mut at) = (Vec::new(), self.offset);
        for &(run, sharing) in runs.iter().rev() {
            parts.extend(self.between(at, run.offset).map(|part| (part, Sharing::default())));
            let (from, to) = (at.max(run.offset), self.end().min(run.end()));
            parts.extend(self.between(from, to).map(|part| (part, sharing)));
            at = at.max(to);
        }
        parts.extend(self.between(at, self.end()).map(|part| (part, Sharing::default())));
        parts
    }

    /// The longest start of it inside which at most `limit` runs begin, and how many do.
    pub(super) fn head(&self, table: &Table, limit: usize) -> Result<(Span, usize), Fault> {
        let (prefix, mut end, mut count) = (key(tag::SHARED, self.stripe), u64::from(self.end()), 0);
        table.scan(&prefix, &prefix.clone().number(u64::from(self.offset) + 1), Direction::Forward, |key, _| {
            let start = if prefix.rest(key).tag() == Some(DELTA_MARK) { end } else { prefix.rest(key).number()? };
            if start >= end || count == limit {
                end = end.min(start);
                return Ok(false);
            }
            count += 1;
            Ok(true)
        })?;
        Ok((self.part(0, end as u32 - self.offset), count))
    }

    /// Its start in parts, each with its references, for about `limit` runs. Deferred changes are left out.
    pub fn sharing(&self, table: &Table, limit: usize) -> Result<Vec<(Span, Sharing)>, Fault> {
        let (head, _) = self.head(table, limit)?;
        Ok(head.cut_by(&head.runs(table, usize::MAX)?))
    }

    /// For an ordinary reference: whether any of its bytes may have another.
    pub fn is_shared(&self, state: StateView) -> Result<bool, Fault> {
        Ok(!self.runs(state.table, 1)?.is_empty() || state.may_be_miscounted(*self)?)
    }

    /// Whether some reference may cover both its first byte and the one before.
    pub fn starts_within_another(&self, state: StateView) -> Result<bool, Fault> {
        const MOST_COUNTED: usize = 64;
        let (table, first) = (state.table, self.part(0, 1));
        let extra = first.runs(table, 1)?.first().map_or(0, |(_, sharing)| sharing.extra);
        let starting = || Reference::starting_in(table, self.stripe, first.range(), MOST_COUNTED);
        Ok(extra > 0 && starting()?.len() as u64 <= extra || state.may_be_miscounted(first)?)
    }
}

impl Txn<'_> {
    /// Counts the first reference to bytes that were just appended.
    pub fn claim(&mut self, span: Span) -> Result<(), Fault> {
        self.count_live(span.stripe, &[span], false)
    }

    /// Counts one more reference to live bytes.
    pub fn share(&mut self, span: Span) -> Result<(), Fault> {
        self.adjust(span, Delta { references: 1, retained: 0 })
    }

    /// Counts one ordinary reference less. Bytes left with none are dead, at once or when their stripe is settled.
    pub fn release(&mut self, span: Span) -> Result<(), Fault> {
        self.adjust(span, Delta { references: -1, retained: 0 })
    }

    /// The same for a retained reference.
    pub fn release_retained(&mut self, span: Span) -> Result<(), Fault> {
        self.adjust(span, Delta { references: -1, retained: -1 })
    }

    /// Notes that one of its references is now kept only for the past.
    pub fn retain(&mut self, span: Span) -> Result<(), Fault> {
        // What is overwritten piece by piece stays one run. A key for each piece would slow every scan, even once deleted.
        let widened = span.between(span.offset.saturating_sub(1), span.end()).unwrap_or(span);
        if let [(before, RETAINED_ONCE)] = widened.runs(self.table, 2)?[..]
            && before.end() == span.offset
            && !self.view().is_unsettled(span.stripe)?
        {
            self.delete_run(before, RETAINED_ONCE);
            self.put_run(Span { len: before.len + span.len, ..before }, RETAINED_ONCE);
            return Ok(());
        }
        self.adjust(span, Delta { references: 0, retained: 1 })
    }

    /// Makes a retained reference an ordinary one again.
    pub fn unretain(&mut self, span: Span) -> Result<(), Fault> {
        self.adjust(span, Delta { references: 0, retained: -1 })
    }

    /// For a `change` of what the span's bytes take on the disks.
    pub(super) fn recount_retained(&mut self, span: Span, change: impl FnOnce(&mut Table)) -> Result<(), Fault> {
        let runs = span.runs(self.table, usize::MAX)?;
        let sum = |txn: &Txn| runs.iter().map(|&(run, sharing)| txn.retained_bytes(run, sharing)).sum::<u64>();
        let others = self.counts.retained_bytes.saturating_sub(sum(self));
        change(self.table);
        self.counts.retained_bytes = others.saturating_add(sum(self));
        Ok(())
    }

    fn count_live(&mut self, stripe: StripeId, spans: &[Span], have_died: bool) -> Result<(), Fault> {
        let count = if have_died { u32::saturating_sub } else { u32::saturating_add };
        self.edit_record_by(stripe, |table, record| {
            for span in spans {
                let Some(sizes) = &mut record.compressed else {
                    record.live_bytes = count(record.live_bytes, span.len);
                    continue;
                };
                sizes.live_plain_bytes = count(sizes.live_plain_bytes, span.len);
                sizes.freed_bytes =
                    sizes.freed_bytes.saturating_add(if have_died { span.whole_bytes(table) } else { 0 });
                // A few live bytes may round to none, and the stripe must stay for them.
                let stored = count(record.live_bytes, span.stored_bytes(table)).max(1);
                record.live_bytes = stored.min(sizes.live_plain_bytes);
            }
        })
    }

    fn adjust(&mut self, span: Span, delta: Delta) -> Result<(), Fault> {
        let is_unsettled = self.view().is_unsettled(span.stripe)?;
        match (!is_unsettled).then(|| span.runs(self.table, MOST_RUNS + 1)).transpose()? {
            Some(runs) if runs.len() <= MOST_RUNS => self.apply_to(&runs, span, delta),
            _ => self.defer(span, delta),
        }
    }

    /// Rewrites all runs that the span overlaps.
    pub(super) fn apply(&mut self, span: Span, delta: Delta) -> Result<(), Fault> {
        self.apply_to(&span.runs(self.table, usize::MAX)?, span, delta)
    }

    fn apply_to(&mut self, runs: &[(Span, Sharing)], span: Span, delta: Delta) -> Result<(), Fault> {
        for &(run, sharing) in runs {
            self.delete_run(run, sharing);
            let outside = [span.between(run.offset, span.offset), span.between(span.end(), run.end())];
            outside.into_iter().flatten().for_each(|part| self.put_run(part, sharing));
        }
        let mut parts: Vec<_> = span.cut_by(runs).into_iter().map(|(part, it)| (part, it.after(delta))).collect();
        parts.dedup_by(|next, part| (next.1 == part.1).then(|| part.0.len += next.0.len).is_some());
        let mut died = Vec::new();
        for (part, sharing) in parts {
            match sharing {
                Some(sharing) => self.put_run(part, sharing),
                None => died.push(part),
            }
        }
        if died.is_empty() { Ok(()) } else { self.count_live(span.stripe, &died, true) }
    }

    fn retained_bytes(&self, run: Span, sharing: Sharing) -> u64 {
        if sharing.is_retained() { run.stored_bytes(self.table).into() } else { 0 }
    }

    fn put_run(&mut self, run: Span, sharing: Sharing) {
        if sharing != Sharing::default() {
            self.table.put(run_key(run), &(run.len, sharing));
            self.counts.retained_bytes = self.counts.retained_bytes.saturating_add(self.retained_bytes(run, sharing));
        }
    }

    fn delete_run(&mut self, run: Span, sharing: Sharing) {
        self.table.delete(run_key(run));
        self.counts.retained_bytes = self.counts.retained_bytes.saturating_sub(self.retained_bytes(run, sharing));
    }
}
