//! How many references each byte of a stripe has, and so how many of its bytes are live.
//!
//! A byte is assumed to have one ordinary reference. Only runs that differ are recorded, so files
//! that share nothing pay nothing for sharing.

use serde::{Deserialize, Serialize};

use super::references::span_at;
use super::state::{key, tag};
use super::{Reference, Span, StripeId, Txn};
use crate::disk::{Fault, decode, trailing};
use crate::meta::{Direction, Key, Table};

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

    /// All of it in parts, each with its references.
    pub fn sharing(&self, table: &Table) -> Result<Vec<(Span, Sharing)>, Fault> {
        Ok(self.cut_by(&self.runs(table, usize::MAX)?))
    }

    /// For an ordinary reference: whether any of its bytes has another.
    pub fn is_shared(&self, table: &Table) -> Result<bool, Fault> {
        Ok(!self.runs(table, 1)?.is_empty())
    }

    /// Whether some reference covers both its first byte and the one before.
    pub fn starts_within_another(&self, table: &Table) -> Result<bool, Fault> {
        const MOST_COUNTED: usize = 64;
        let extra = self.part(0, 1).runs(table, 1)?.first().map_or(0, |(_, sharing)| sharing.extra);
        let starting = || Reference::starting_in(table, self.stripe, self.offset..self.offset + 1, MOST_COUNTED);
        Ok(extra > 0 && starting()?.len() as u64 <= extra)
    }
}

impl Txn<'_> {
    /// Counts the first reference to bytes that were just appended.
    pub fn claim(&mut self, span: Span) -> Result<(), Fault> {
        self.count_live(span.stripe, &[span], false)
    }

    /// Counts one more reference to live bytes.
    pub fn share(&mut self, span: Span) -> Result<(), Fault> {
        self.edit_sharing(span, |sharing| sharing.extra = sharing.extra.saturating_add(1))
    }

    /// Counts one ordinary reference less. Bytes left with none are dead.
    pub fn release(&mut self, span: Span) -> Result<(), Fault> {
        let mut died = Vec::new();
        for (part, sharing) in self.take_shared(span)? {
            match sharing.extra {
                0 => died.push(part),
                extra => self.put_shared(part, Sharing { extra: extra - 1, ..sharing }),
            }
        }
        self.count_live(span.stripe, &died, true)
    }

    /// Notes that one of its references is now kept only for the past.
    pub fn retain(&mut self, span: Span) -> Result<(), Fault> {
        // What is overwritten piece by piece stays one run. A key for each piece would slow every scan, even once deleted.
        let widened = span.between(span.offset.saturating_sub(1), span.end()).unwrap_or(span);
        if let [(before, RETAINED_ONCE)] = widened.runs(self.table, 2)?[..]
            && before.end() == span.offset
        {
            self.take_shared(before)?;
            self.put_shared(Span { len: before.len + span.len, ..before }, RETAINED_ONCE);
            return Ok(());
        }
        self.edit_sharing(span, |sharing| sharing.retained = sharing.retained.saturating_add(1))
    }

    /// Makes a retained reference an ordinary one again.
    pub fn unretain(&mut self, span: Span) -> Result<(), Fault> {
        self.edit_sharing(span, |sharing| sharing.retained = sharing.retained.saturating_sub(1))
    }

    /// For a `change` of what the span's bytes take on the disks.
    pub(super) fn recount_retained(&mut self, span: Span, change: impl FnOnce(&mut Table)) -> Result<(), Fault> {
        let parts = self.take_shared(span)?;
        change(self.table);
        parts.into_iter().for_each(|(part, sharing)| self.put_shared(part, sharing));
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

    fn edit_sharing(&mut self, span: Span, edit: impl Fn(&mut Sharing)) -> Result<(), Fault> {
        for (part, mut sharing) in self.take_shared(span)? {
            edit(&mut sharing);
            self.put_shared(part, sharing);
        }
        Ok(())
    }

    fn retained_bytes(&self, run: Span, sharing: Sharing) -> u64 {
        if sharing.is_retained() { run.stored_bytes(self.table).into() } else { 0 }
    }

    fn put_shared(&mut self, run: Span, sharing: Sharing) {
        if sharing != Sharing::default() {
            self.table.put(run_key(run), &(run.len, sharing));
            self.counts.retained_bytes = self.counts.retained_bytes.saturating_add(self.retained_bytes(run, sharing));
        }
    }

    /// Cuts the span out of the recorded runs, and returns it like [`Span::sharing`].
    fn take_shared(&mut self, span: Span) -> Result<Vec<(Span, Sharing)>, Fault> {
        let runs = span.runs(self.table, usize::MAX)?;
        for &(run, sharing) in &runs {
            self.table.delete(run_key(run));
            self.counts.retained_bytes = self.counts.retained_bytes.saturating_sub(self.retained_bytes(run, sharing));
            let outside = [span.between(run.offset, span.offset), span.between(span.end(), run.end())];
            outside.into_iter().flatten().for_each(|part| self.put_shared(part, sharing));
        }
        Ok(span.cut_by(&runs))
    }
}
