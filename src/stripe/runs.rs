//! The table of a compressed stripe: which run of its data holds which of the bytes that [`Span`]s count.
//!
//! Runs follow each other without a gap, before compression and after it. One that is as long both
//! ways is stored as it is. Any other is one zstd frame.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::record::{Compressed, MAX_PLAIN_BYTES, MAX_STRIPE_BYTES};
use super::state::{key, tag};
use super::{Reference, Span, State, StateView, Stripe, StripeId, Txn};
use crate::disk::{Fault, decode};
use crate::meta::{Direction, Key, Table};

/// The most that one frame gives.
pub const RUN_BYTES: u32 = 128 << 10;
const RUNS_IN_KEY: usize = 64;
const MALFORMED: Fault = Fault::Malformed("table of runs");

/// A run's length before compression and after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunSize {
    pub plain_bytes: u32,
    pub stored_bytes: u32,
}

/// What a span has of one run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    /// In the stripe's data. Of a run that is not compressed, only what is wanted.
    pub stored: Range<u32>,
    /// What those bytes stand for, and the span's share of that.
    pub plain_bytes: u32,
    pub wanted: Range<u32>,
}

struct Run {
    plain: Range<u32>,
    stored: Range<u32>,
}

impl RunSize {
    pub fn is_compressed(&self) -> bool {
        self.stored_bytes != self.plain_bytes
    }
}

impl Part {
    fn plain(stored: Range<u32>) -> Part {
        let plain_bytes = stored.len() as u32;
        Part { stored, plain_bytes, wanted: 0..plain_bytes }
    }

    pub fn is_compressed(&self) -> bool {
        self.stored.len() != self.plain_bytes as usize
    }

    /// Whether it can be moved as it is stored.
    pub fn is_whole(&self) -> bool {
        self.wanted == (0..self.plain_bytes)
    }

    /// What it takes in memory when it is moved.
    pub fn moved_bytes(&self) -> u32 {
        (if self.is_whole() { self.stored.len() } else { self.wanted.len() }) as u32
    }
}

impl Run {
    fn part(&self, range: &Range<u32>) -> Part {
        let wanted = range.start.saturating_sub(self.plain.start)..range.end.min(self.plain.end) - self.plain.start;
        match self.stored.len() == self.plain.len() {
            true => Part::plain(self.stored.start + wanted.start..self.stored.start + wanted.end),
            false => Part { stored: self.stored.clone(), plain_bytes: self.plain.len() as u32, wanted },
        }
    }
}

fn parse(prefix: &Key, key: &[u8], value: &[u8]) -> Result<Vec<Run>, Fault> {
    let mut plain: u32 = prefix.rest(key).number()?.try_into().map_err(|_| MALFORMED)?;
    let (mut stored, sizes): (u32, Vec<RunSize>) = decode(value, "table of runs")?;
    let advance = |at: &mut u32, len: u32, most: u32| {
        let end = at.checked_add(len).filter(|&end| len > 0 && end <= most).ok_or(MALFORMED)?;
        Ok(std::mem::replace(at, end)..end)
    };
    let run = |size: RunSize| {
        if size.stored_bytes > size.plain_bytes || size.is_compressed() && size.plain_bytes > RUN_BYTES {
            return Err(MALFORMED);
        }
        let plain = advance(&mut plain, size.plain_bytes, MAX_PLAIN_BYTES)?;
        Ok(Run { plain, stored: advance(&mut stored, size.stored_bytes, MAX_STRIPE_BYTES)? })
    };
    sizes.into_iter().map(run).collect()
}

/// The runs under the key that has this offset.
fn around(table: &Table, stripe: StripeId, offset: u32) -> Result<Option<Vec<Run>>, Fault> {
    let prefix = key(tag::RUNS, stripe);
    table.last(&prefix, &prefix.clone().number(offset.into()), |key, value| parse(&prefix, key, value))
}

/// Where a byte would lie if all of its run had shrunk alike.
fn stored_offset(table: &Table, stripe: StripeId, offset: u32) -> Option<u32> {
    let runs = around(table, stripe, offset).ok()??;
    let Run { plain, stored } = runs.iter().find(|run| offset <= run.plain.end)?;
    Some(stored.start + (u64::from(offset - plain.start) * stored.len() as u64 / plain.len() as u64) as u32)
}

pub(super) fn store(table: &mut Table, stripe: StripeId, sizes: &[RunSize]) {
    let (mut plain, mut stored) = (0, 0);
    for sizes in sizes.chunks(RUNS_IN_KEY) {
        table.put(key(tag::RUNS, stripe).number(plain), &(stored, sizes));
        plain += sizes.iter().map(|size| u64::from(size.plain_bytes)).sum::<u64>();
        stored += sizes.iter().map(|size| size.stored_bytes).sum::<u32>();
    }
}

/// Keys in a lost page stay, which must not keep a stripe from being deleted.
pub(super) fn delete(table: &mut Table, stripe: StripeId) {
    let (prefix, mut keys) = (key(tag::RUNS, stripe), Vec::new());
    let _ = table.scan_readable(&prefix, &prefix, |key, _| {
        keys.push(Key::from(key));
        Ok(true)
    });
    keys.into_iter().for_each(|key| table.delete(key));
}

impl Compressed {
    /// For a stripe that nothing refers to yet. It needs no table if no run is compressed.
    pub(super) fn of(sizes: &[RunSize]) -> Option<Compressed> {
        let plain_bytes = sizes.iter().map(|size| size.plain_bytes).sum();
        sizes.iter().any(RunSize::is_compressed).then_some(Compressed {
            plain_bytes,
            live_plain_bytes: 0,
            freed_bytes: 0,
        })
    }
}

impl Span {
    /// Its share of the stripe's data. The shares of a span's parts add up to its own.
    pub fn stored_bytes(&self, table: &Table) -> u32 {
        let at = |offset| stored_offset(table, self.stripe, offset);
        at(self.offset).and_then(|start| at(self.end())?.checked_sub(start)).unwrap_or(self.len)
    }

    /// The same, without the compressed runs that it has only part of.
    pub(super) fn whole_bytes(&self, table: &Table) -> u32 {
        let run_at =
            |offset: u32| around(table, self.stripe, offset).ok()??.into_iter().find(|run| run.plain.contains(&offset));
        let Some((first, last)) = run_at(self.offset).zip(run_at(self.end() - 1)) else { return 0 };
        let (head, tail) = (first.part(&self.range()), last.part(&self.range()));
        let start = if head.is_whole() { head.stored.start } else { head.stored.end };
        (if tail.is_whole() { tail.stored.end } else { tail.stored.start }).saturating_sub(start)
    }
}

impl Stripe {
    /// Where a range of what spans count is stored, run by run.
    pub fn parts(&self, table: &Table, mut range: Range<u32>) -> Result<Vec<Part>, Fault> {
        let mut parts = Vec::new();
        if self.compressed.is_none() {
            parts.push(Part::plain(range.clone()));
            range.start = range.end;
        }
        while !range.is_empty() {
            let (runs, before) = (around(table, self.id, range.start)?.ok_or(MALFORMED)?, range.start);
            for run in &runs {
                if !range.is_empty() && run.plain.contains(&range.start) {
                    parts.push(run.part(&range));
                    range.start = run.plain.end;
                }
            }
            if range.start == before {
                return Err(MALFORMED);
            }
        }
        let is_inside = parts.iter().all(|part| part.stored.end <= self.layout.data_bytes);
        if is_inside { Ok(parts) } else { Err(Fault::Malformed("extent beyond its stripe")) }
    }
}

impl StateView<'_> {
    /// How many of its bytes lie in compressed runs.
    pub fn compressed_bytes(&self, span: Span) -> Result<u32, Fault> {
        let parts = self.stripe(span.stripe)?.map(|stripe| stripe.parts(self.table, span.range())).transpose()?;
        Ok(parts.iter().flatten().filter(|part| part.is_compressed()).map(|part| part.wanted.len() as u32).sum())
    }
}

impl State {
    /// What spans lose with these ranges of a stripe's data.
    pub fn plain_ranges(&self, stripe: StripeId, lost: &[Range<u32>]) -> Result<Vec<Range<u32>>, Fault> {
        if self.record(stripe)?.is_none_or(|record| record.compressed.is_none()) {
            return Ok(lost.to_vec());
        }
        let (prefix, mut ranges) = (key(tag::RUNS, stripe), Vec::<Range<u32>>::new());
        self.table.scan(&prefix, &prefix, Direction::Forward, |key, value| {
            for Run { plain, stored } in parse(&prefix, key, value)? {
                let at = |offset: u32| plain.start + (offset.clamp(stored.start, stored.end) - stored.start);
                for hit in lost.iter().filter(|lost| lost.start < stored.end && stored.start < lost.end) {
                    let range = if stored.len() == plain.len() { at(hit.start)..at(hit.end) } else { plain.clone() };
                    match ranges.last_mut().filter(|last| (last.start..=last.end).contains(&range.start)) {
                        Some(last) => last.end = last.end.max(range.end),
                        None => ranges.push(range),
                    }
                }
            }
            Ok(true)
        })?;
        Ok(ranges)
    }
}

impl Txn<'_> {
    /// Records where a stripe that was in memory now lies. From here on its bytes count as they are stored.
    pub(super) fn seal(&mut self, stripe: &Stripe, sizes: &[RunSize]) -> Result<(), Fault> {
        let layout = Some(stripe.layout.clone());
        let live_plain_bytes = self.record(stripe.id)?.map_or(0, |record| record.live_bytes);
        let Some(Compressed { plain_bytes, .. }) = stripe.compressed.filter(|_| live_plain_bytes > 0) else {
            return self.edit_record(stripe.id, |record| record.layout = layout);
        };
        let all = Span { stripe: stripe.id, offset: 0, len: plain_bytes };
        self.recount_retained(all, |table| store(table, stripe.id, sizes))?;
        let mut live_bytes = stripe.layout.data_bytes;
        if live_plain_bytes < plain_bytes {
            let mut end = 0;
            let mut live = self.view().miscounted(stripe.id)?;
            live.extend(Reference::list(self.table, stripe.id, None, usize::MAX)?.iter().map(|it| it.span));
            live.sort_by_key(|span| span.offset);
            for span in live {
                let dead = all.part(end, span.offset.saturating_sub(end));
                live_bytes = live_bytes.saturating_sub(if dead.len > 0 { dead.stored_bytes(self.table) } else { 0 });
                end = end.max(span.end().min(plain_bytes));
            }
            live_bytes = live_bytes.saturating_sub(all.part(end, plain_bytes - end).stored_bytes(self.table));
        }
        self.edit_record(stripe.id, |record| {
            (record.layout, record.live_bytes) = (layout, live_bytes.max(1));
            record.compressed = Some(Compressed { plain_bytes, live_plain_bytes, freed_bytes: 0 });
        })
    }
}
