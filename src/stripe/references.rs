//! Who refers to which bytes of a stripe.

use std::ops::Range;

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

/// Has the owner of a reference use a new span for as many of its first bytes. The caller counts the bytes.
pub type Repoint = fn(&mut Txn, Reference, Span) -> Result<(), Fault>;

/// What this layer has to ask of the one above.
#[derive(Clone, Copy)]
pub struct Owners {
    pub repoint: Repoint,
    /// Whether an [`Owner::object`] wants its bytes compressed, if it has said.
    pub wish: fn(&Table, u64) -> Option<bool>,
}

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

pub(super) fn span_at(stripe: StripeId, offset: u64, len: u32) -> Result<Span, Fault> {
    Span { stripe, offset: offset.try_into().unwrap_or(u32::MAX), len }.checked()
}

impl Txn<'_> {
    /// Lets the stripe's movers and repairers find the owner. It does not count the bytes.
    pub fn link(&mut self, reference: Reference) {
        self.table.put(reference.key(), &reference.span.len);
    }

    pub fn unlink(&mut self, reference: Reference) {
        self.table.delete(reference.key());
    }
}
