//! The list of stripes with blocks that could not be mended.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use derive_new::new;
use parking_lot::Mutex;

use super::state::{key, tag};
use super::verify::lost_ranges;
use super::{Columns, Limits, State, StateLock, Stripe, StripeId, StripeReport, Suspects, Writer};
use crate::disk::{DiskSet, Fault, decode};
use crate::meta::Key;

/// More ranges than this are recorded with the smallest gaps between them closed.
const MAX_RANGES: usize = 256;
const MAX_CONDEMNED: usize = 4096;

type Lost = Vec<Range<u32>>;

impl Stripe {
    /// The data that does not decode without these columns.
    pub fn lost_without(&self, lacking: Columns) -> Lost {
        let mut erased = self.code.symbol_set();
        lacking.iter().for_each(|column| erased.insert_column(column));
        let lost = self.code.undecodable(&erased);
        lost_ranges(self, 0..self.layout.symbol_blocks, |symbol| lost.contains(symbol))
    }
}

impl State {
    pub fn is_damaged(&self, id: StripeId) -> Result<bool, Fault> {
        Ok(self.table.get::<Lost>(&key(tag::DAMAGE, id), "damage record")?.is_some())
    }

    /// Up to `limit` damaged stripes from `from` on, each with the data that it has lost.
    pub fn damaged(&self, from: StripeId, limit: usize) -> Result<Vec<(StripeId, Lost)>, Fault> {
        let prefix = Key::new(tag::DAMAGE);
        self.table.collect(&prefix, &key(tag::DAMAGE, from), limit, |key, value| {
            Ok((StripeId(prefix.rest(key).number()?), decode(value, "damage record")?))
        })
    }
}

/// Keeps the stored list of damaged stripes in step with what checks find.
#[derive(new)]
pub struct DamageList {
    disks: Arc<DiskSet>,
    state: Arc<StateLock>,
    writer: Arc<Writer>,
    suspects: Arc<Suspects>,
    limits: Limits,
    #[new(default)]
    condemned: Mutex<BTreeSet<StripeId>>,
}

impl DamageList {
    /// Until the stripes on the list have been verified, each may be as bad as can be.
    pub(super) fn suspect_damaged(&self) {
        let state = self.state.read();
        let worst = state.parities().max().unwrap_or(0);
        for (id, _) in state.damaged(StripeId(0), 64).unwrap_or_default() {
            self.suspects.settle(id, Some(worst));
        }
    }

    /// Whether moving a stripe's data could empty it, as far as is known without reading.
    pub fn is_movable(&self, state: &State, id: StripeId) -> bool {
        let has_lost = state.table.get::<Lost>(&key(tag::DAMAGE, id), "damage record");
        let is_in_reach = |stripe: Stripe| {
            let is_away = |&&disk: &&_| self.disks.get(disk).is_none_or(|disk| disk.files().is_none());
            stripe.layout.disks.iter().filter(is_away).count() <= stripe.code.parity()
        };
        has_lost.is_ok_and(|lost| lost.is_none_or(|lost| lost.is_empty()))
            && state.stripe(id).ok().flatten().is_some_and(is_in_reach)
    }

    /// Puts a stripe on the list until it has been verified.
    pub(super) fn mark(&self, id: StripeId) -> Result<(), Fault> {
        self.writer.change(|txn| {
            if txn.record(id)?.is_some() && txn.table.get::<Lost>(&key(tag::DAMAGE, id), "damage record")?.is_none() {
                txn.table.put(key(tag::DAMAGE, id), &Lost::new());
            }
            Ok(())
        })
    }

    /// Keeps a stripe on the list though it is whole, so that its data moves to a new one.
    pub(super) fn condemn(&self, id: StripeId) -> Result<(), Fault> {
        let mut condemned = self.condemned.lock();
        if condemned.len() == MAX_CONDEMNED {
            condemned.pop_first();
        }
        condemned.insert(id);
        drop(condemned);
        self.mark(id)
    }

    /// Brings the list up to date with a report. It works in memory even when nothing can be written.
    pub fn record(&self, id: StripeId, report: &StripeReport) -> Result<(), Fault> {
        if report.obstacle.is_some() {
            self.suspects.settle(id, Some(report.harm).filter(|&harm| harm > 0));
            return Ok(());
        }
        let mut lost = report.lost.clone();
        let mut gap = 0;
        while gap == 0 || lost.len() > MAX_RANGES {
            lost.dedup_by(|next, range| (next.start - range.end <= gap).then(|| range.end = next.end).is_some());
            gap = (gap * 2).max(4096);
        }
        let is_condemned = self.condemned.lock().contains(&id);
        let mut state = self.state.write();
        // The bad blocks may be on the very disks that could not be checked.
        let is_partial = !report.absent.is_empty();
        let new = (report.scarred || is_condemned || is_partial && state.is_damaged(id)?).then_some(lost);
        self.suspects.settle(id, (new.is_some() || report.harm > 0).then_some(report.harm));
        let overflowing = state.table.recent_bytes() > 2 * self.limits.table_bytes();
        state.transact(|txn| {
            let key = key(tag::DAMAGE, id);
            match new {
                _ if overflowing || txn.table.get::<Lost>(&key, "damage record")? == new => {}
                Some(lost) if txn.record(id)?.is_some() => txn.table.put(key, &lost),
                _ => txn.table.delete(key),
            }
            Ok(())
        })
    }
}
