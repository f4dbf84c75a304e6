//! Who refers to which bytes of a stripe, and how many of its bytes are live.
//!
//! A byte is assumed to have one reference. Only runs with more are recorded, so files that share
//! nothing pay nothing for sharing.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::state::{key, tag};
use super::{Owner, Span, StripeId, Txn};
use crate::disk::{Fault, decode};
use crate::meta::{Direction, Key, Table};

/// One owner's use of a span.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    pub span: Span,
    pub owner: Owner,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct SharedRun {
    len: u32,
    /// References beyond the first.
    extra: u64,
}

/// Has the owner of a reference use a new span for as many of its first bytes. The caller counts the bytes.
pub type Repoint = fn(&mut Txn, Reference, Span) -> Result<(), Fault>;

impl Reference {
    /// Whether the other's bytes come right after this one's in their owner.
    pub fn is_continued_by(&self, next: &Reference) -> bool {
        next.owner == Owner { position: self.owner.position + u64::from(self.span.len), ..self.owner }
    }

    fn key(&self) -> Key {
        let stripe = key(tag::REFERENCE, self.span.stripe);
        stripe.number(self.span.offset.into()).number(self.owner.object).number(self.owner.position)
    }

    /// Up to `limit` references into a stripe, in the order of their offsets, starting after `last`.
    pub fn list(
        table: &Table,
        stripe: StripeId,
        last: Option<&Reference>,
        limit: usize,
    ) -> Result<Vec<Reference>, Fault> {
        let from = last.map_or(key(tag::REFERENCE, stripe), |last| last.key().tag(0));
        Reference::scan(table, stripe, &from, u32::MAX, limit)
    }

    /// Up to `limit` references that start in the range.
    pub fn starting_in(
        table: &Table,
        stripe: StripeId,
        range: Range<u32>,
        limit: usize,
    ) -> Result<Vec<Reference>, Fault> {
        Reference::scan(table, stripe, &key(tag::REFERENCE, stripe).number(range.start.into()), range.end, limit)
    }

    fn scan(table: &Table, stripe: StripeId, from: &Key, end: u32, limit: usize) -> Result<Vec<Reference>, Fault> {
        let prefix = key(tag::REFERENCE, stripe);
        let mut found = Vec::new();
        table.scan(&prefix, from, Direction::Forward, |key, value| {
            let mut rest = prefix.rest(key);
            let span = span_at(stripe, rest.number()?, decode(value, "reference")?)?;
            let owner = Owner { object: rest.number()?, position: rest.number()? };
            if !rest.remainder().is_empty() {
                return Err(Fault::Malformed("reference"));
            }
            found.extend((span.offset < end).then_some(Reference { span, owner }));
            Ok(span.offset < end && found.len() < limit)
        })?;
        Ok(found)
    }
}

fn span_at(stripe: StripeId, offset: u64, len: u32) -> Result<Span, Fault> {
    Span { stripe, offset: offset.try_into().unwrap_or(u32::MAX), len }.checked()
}

impl Span {
    /// Whether any of its bytes has more than one reference.
    pub fn is_shared(&self, table: &Table) -> Result<bool, Fault> {
        let prefix = key(tag::SHARED, self.stripe);
        let last = prefix.clone().number((self.end() - 1).into());
        let mut shared = false;
        table.scan(&prefix, &last, Direction::Backward, |key, value| {
            let run: SharedRun = decode(value, "shared run")?;
            shared = prefix.rest(key).number()? + u64::from(run.len) > self.offset.into();
            Ok(false)
        })?;
        Ok(shared)
    }

    /// Whether some reference covers both its first byte and the one before.
    pub fn starts_within_another(&self, table: &Table) -> Result<bool, Fault> {
        const MOST_COUNTED: usize = 64;
        let (prefix, mut extra) = (key(tag::SHARED, self.stripe), 0);
        table.scan(&prefix, &prefix.clone().number(self.offset.into()), Direction::Backward, |key, value| {
            let run: SharedRun = decode(value, "shared run")?;
            extra = if prefix.rest(key).number()? + u64::from(run.len) > self.offset.into() { run.extra } else { 0 };
            Ok(false)
        })?;
        let starting = || Reference::starting_in(table, self.stripe, self.offset..self.offset + 1, MOST_COUNTED);
        Ok(extra > 0 && starting()?.len() as u64 <= extra)
    }
}

impl Txn<'_> {
    /// Lets the stripe's movers and repairers find the owner. It does not count the bytes.
    pub fn link(&mut self, reference: Reference) {
        self.table.put(reference.key(), &reference.span.len);
    }

    pub fn unlink(&mut self, reference: Reference) {
        self.table.delete(reference.key());
    }

    /// Counts the first reference to bytes that were just appended.
    pub fn claim(&mut self, span: Span) -> Result<(), Fault> {
        self.edit_record(span.stripe, |record| record.live_bytes = record.live_bytes.saturating_add(span.len))
    }

    /// Counts one more reference to live bytes.
    pub fn share(&mut self, span: Span) -> Result<(), Fault> {
        for (part, extra) in self.take_shared(span)? {
            self.put_shared(part, extra.saturating_add(1));
        }
        Ok(())
    }

    /// Counts one reference less. Bytes left with none are dead.
    pub fn release(&mut self, span: Span) -> Result<(), Fault> {
        let mut died = 0;
        for (part, extra) in self.take_shared(span)? {
            match extra {
                0 => died += part.len,
                _ => self.put_shared(part, extra - 1),
            }
        }
        self.edit_record(span.stripe, |record| record.live_bytes = record.live_bytes.saturating_sub(died))
    }

    fn put_shared(&mut self, span: Span, extra: u64) {
        if extra > 0 {
            let key = key(tag::SHARED, span.stripe).number(span.offset.into());
            self.table.put(key, &SharedRun { len: span.len, extra });
        }
    }

    /// Cuts the span out of the shared runs, and returns all of it in parts, each with its extra references.
    fn take_shared(&mut self, span: Span) -> Result<Vec<(Span, u64)>, Fault> {
        let prefix = key(tag::SHARED, span.stripe);
        let mut runs = Vec::new();
        let last = prefix.clone().number((span.end() - 1).into());
        self.table.scan(&prefix, &last, Direction::Backward, |key, value| {
            let shared: SharedRun = decode(value, "shared run")?;
            let run = span_at(span.stripe, prefix.rest(key).number()?, shared.len)?;
            runs.extend((run.end() > span.offset).then(|| (Key::from(key), run, shared.extra)));
            Ok(run.offset > span.offset)
        })?;
        let between = |from: u32, to: u32| (from < to).then(|| Span { offset: from, len: to - from, ..span });
        let (mut parts, mut at) = (Vec::new(), span.offset);
        for (key, run, extra) in runs.into_iter().rev() {
            self.table.delete(key);
            let outside = [between(run.offset, span.offset), between(span.end(), run.end())];
            outside.into_iter().flatten().for_each(|part| self.put_shared(part, extra));
            parts.extend(between(at, run.offset).map(|part| (part, 0)));
            let (from, to) = (at.max(run.offset), span.end().min(run.end()));
            parts.extend(between(from, to).map(|part| (part, extra)));
            at = at.max(to);
        }
        parts.extend(between(at, span.end()).map(|part| (part, 0)));
        Ok(parts)
    }
}
