//! The pool's current state, and transactions on it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::codes::{Codes, MAX_CODES};
use super::delete::Dropped;
use super::pack::Unsealed;
use super::record::{CodeId, Counts, Layout, StripeRecord, Totals};
use super::shard::ShardName;
use super::{Bucket, Census, Stripe, StripeId, Tiers, runs};
use crate::code::Code;
use crate::disk::{Fault, decode};
use crate::meta::{Key, MAX_BODY_BYTES, Table};

/// The first byte of this layer's keys.
pub(super) mod tag {
    pub const RUNS: u8 = b'B';
    pub const CODE: u8 = b'C';
    pub const DAMAGE: u8 = b'D';
    pub const GARBAGE: u8 = b'G';
    pub const SHARED: u8 = b'H';
    pub const UNSETTLED: u8 = b'K';
    pub const SMALL: u8 = b'M';
    pub const FORWARD: u8 = b'N';
    pub const COUNTS: u8 = b'P';
    pub const SPARE: u8 = b'Q';
    pub const REFERENCE: u8 = b'R';
    pub const STRIPE: u8 = b'S';
    pub const TOTALS: u8 = b'T';
    pub const TIERS: u8 = b'W';
}

/// The rest of a record is for the stripes' bytes and the totals.
const MAX_UNJOURNALED_BYTES: usize = MAX_BODY_BYTES as usize - (32 << 20);
/// Far beyond any real sum, and far enough from overflow to add to.
const MAX_TOTAL: u64 = (1 << 54) - 1;
/// Stripes are indexed by how many 256ths of them are live.
const LIVE_LEVELS: u64 = 256;

/// The lock under which the pool's states form one sequence.
pub struct StateLock(RwLock<State>);

/// All that the pool knows: its keys, and the stripes that are on their way to or from the disks.
pub struct State {
    pub table: Table,
    /// Counts transactions that changed something.
    pub version: u64,
    pub(super) totals: Totals,
    saved_totals: Totals,
    pub counts: Counts,
    codes: Codes,
    pub(super) unsealed: BTreeMap<StripeId, Unsealed>,
    /// The stripe that moved bytes are being written to, and their count. It has no record yet.
    pub(super) moving: Option<(StripeId, u32)>,
    /// The stripes that may have [blanks](super::Blanks) waiting for them, and their salt.
    pub(super) blanks: Option<(BTreeSet<StripeId>, u32)>,
    pub(super) dropped: Dropped,
    census: Arc<Census>,
    /// The bucket that new stripes were sent on to, because a disk could make no file in the one before.
    fled_to: Option<Bucket>,
    /// Changes that may wait for a commit, in bytes.
    record_limit: usize,
    /// With more than this, the next change commits first.
    pub(super) commit_after: usize,
    /// Why no more changes are accepted, so that the last commit has all that were.
    closed: Option<Fault>,
}

/// A change to the state that happens whole or not at all.
pub struct Txn<'a> {
    pub table: &'a mut Table,
    codes: &'a Codes,
    pub counts: Counts,
    /// Each stripe record before and after, to update the totals if the transaction is kept.
    changed: Vec<(StripeId, Option<StripeRecord>, Option<StripeRecord>)>,
    /// Earlier attempts were too large, so this one does only one in so many of its items.
    divisor: usize,
    can_do_less: bool,
}

/// The keys and stripes for reading, within a transaction or outside one.
#[derive(Clone, Copy)]
pub struct StateView<'a> {
    pub table: &'a Table,
    codes: &'a Codes,
    pub counts: Counts,
}

impl StateView<'_> {
    /// `None` if it is gone, or not sealed yet.
    pub fn stripe(&self, id: StripeId) -> Result<Option<Stripe>, Fault> {
        Ok(record(self.table, self.codes, id)?.and_then(|record| sealed(self.codes, id, record)))
    }
}

pub(super) fn key(tag: u8, id: StripeId) -> Key {
    Key::new(tag).number(id.0)
}

fn checked(codes: &Codes, record: StripeRecord) -> Result<StripeRecord, Fault> {
    let fits = |code: &Arc<Code>| record.layout.as_ref().is_none_or(|layout| layout.fits(code));
    if codes.get(record.code).is_some_and(fits) { Ok(record) } else { Err(Fault::Malformed("stripe")) }
}

fn record(table: &Table, codes: &Codes, id: StripeId) -> Result<Option<StripeRecord>, Fault> {
    table.get(&key(tag::STRIPE, id), "stripe")?.map(|record| checked(codes, record)).transpose()
}

fn sealed(codes: &Codes, id: StripeId, record: StripeRecord) -> Option<Stripe> {
    let code = codes.get(record.code)?.clone();
    let StripeRecord { code: code_id, live_bytes, layout, compressed } = record;
    Some(Stripe { id, code_id, code, live_bytes, layout: layout?, compressed })
}

fn shift<K: Ord + Copy>(sums: &mut BTreeMap<K, u64>, key: K, by: i64) {
    match sums.get(&key).copied().unwrap_or(0).saturating_add_signed(by) {
        0 => sums.remove(&key),
        sum => sums.insert(key, sum),
    };
}

impl StateLock {
    pub(super) fn new(state: State) -> StateLock {
        StateLock(RwLock::new(state))
    }

    /// Changes wait while it is held, and it must not be taken twice.
    pub fn read(&self) -> RwLockReadGuard<'_, State> {
        self.0.read()
    }

    /// Like [`StateLock::read`], with the key's pages fetched first. A change that waited for a
    /// reader on a disk would hold up all other readers too.
    pub fn read_for(&self, key: &Key) -> RwLockReadGuard<'_, State> {
        let state = self.0.read();
        let Some(descent) = state.table.descent(key) else { return state };
        descent.run(key, state);
        self.0.read()
    }

    pub(super) fn write(&self) -> RwLockWriteGuard<'_, State> {
        self.0.write()
    }

    pub(super) fn write_if_open(&self) -> Result<RwLockWriteGuard<'_, State>, Fault> {
        let state = self.0.write();
        state.closed.map_or(Ok(state), Err)
    }

    pub fn refuse_changes(&self, why: Fault) {
        self.0.write().closed = Some(why);
    }

    pub fn accept_changes(&self) {
        self.0.write().closed = None;
    }

    #[cfg(test)]
    pub fn limit_records(&self, bytes: usize) {
        self.0.write().record_limit = bytes;
        self.commit_after(usize::MAX);
    }

    #[cfg(test)]
    pub fn limit_transactions(&self, keys: usize) {
        self.0.write().table.limit.keys = keys;
    }

    #[cfg(test)]
    pub fn commit_after(&self, bytes: usize) {
        let state = &mut *self.0.write();
        state.commit_after = bytes.min(state.record_limit / 4);
    }
}

impl State {
    pub(super) fn load(
        table: Table,
        journaled: impl Iterator<Item = StripeId>,
        census: Arc<Census>,
    ) -> Result<State, Fault> {
        let mut totals: Totals = table.get(&Key::new(tag::TOTALS), "total")?.unwrap_or_default();
        totals.spare_bytes = table.get(&Key::new(tag::SPARE), "total")?.unwrap_or_default();
        let sums = totals.disk_bytes.values().chain(totals.code_bytes.values()).chain(totals.spare_bytes.values());
        let counts: Counts = table.get(&Key::new(tag::COUNTS), "total")?.unwrap_or_default();
        let others = [&totals.next_stripe.0, &totals.live_bytes, &totals.dead_bytes, &counts.held_bytes];
        if sums.chain(others).max().is_some_and(|count| *count > MAX_TOTAL) || totals.code_bytes.len() > 2 * MAX_CODES {
            return Err(Fault::Malformed("total"));
        }
        // A stripe in the journal may have no live byte, and so a code that no other has.
        let mut ids: BTreeSet<CodeId> = totals.code_bytes.keys().copied().collect();
        for id in journaled {
            ids.extend(table.get::<StripeRecord>(&key(tag::STRIPE, id), "stripe")?.map(|record| record.code));
        }
        let codes = Codes::load(&table, totals.code, ids)?;
        let (unsealed, dropped) = Default::default();
        Ok(State {
            table,
            version: 1,
            saved_totals: totals.clone(),
            totals,
            counts,
            codes,
            unsealed,
            moving: None,
            blanks: None,
            dropped,
            census,
            fled_to: None,
            record_limit: MAX_UNJOURNALED_BYTES,
            commit_after: MAX_UNJOURNALED_BYTES / 4,
            closed: None,
        })
    }

    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    pub fn codes(&self) -> &Codes {
        &self.codes
    }

    /// The widest code of new stripes. Only a pool whose creation did not finish has none.
    pub fn code(&self) -> Result<Arc<Code>, Fault> {
        self.code_by_id(self.totals.code)
    }

    pub(super) fn code_by_id(&self, id: CodeId) -> Result<Arc<Code>, Fault> {
        self.codes.get(id).cloned().ok_or(Fault::Malformed("code"))
    }

    /// The parities of the code for new stripes and of all that still have data.
    pub fn parities(&self) -> impl Iterator<Item = usize> {
        let in_use = self.totals.code_bytes.keys().chain([&self.totals.code]);
        in_use.filter_map(|&id| self.codes.get(id)).map(|code| code.parity())
    }

    pub fn live_bytes_by_code(&self) -> impl Iterator<Item = (&Code, u64)> {
        self.totals.code_bytes.iter().filter_map(|(&id, &bytes)| Some((&**self.codes.get(id)?, bytes)))
    }

    /// Whether there is room for these codes beside those that have data.
    pub fn takes(&self, tiers: &Tiers) -> bool {
        self.totals.code_bytes.len() + tiers.codes.len() <= MAX_CODES
    }

    /// Data in the earlier codes that `keeps` picks may stay as it is.
    pub(super) fn adopt_tiers(&mut self, tiers: &Tiers, keeps: impl Fn(&Code) -> bool) -> Result<(), Fault> {
        let mut in_use: BTreeSet<_> = self.totals.code_bytes.keys().copied().collect();
        in_use.extend(self.unsealed.values().map(|stripe| stripe.code));
        // A stripe of moved bytes has no record yet, and may be in any of them.
        in_use.extend(self.codes.tier_ids().iter().filter(|_| self.is_moving()));
        let codes = self.codes.clone();
        self.codes =
            self.transact(|txn| codes.with(txn.table, tiers, |id, code| in_use.contains(&id) && keeps(code)))?;
        self.totals.code = self.codes.tier_ids()[0];
        Ok(())
    }

    pub(super) fn record(&self, id: StripeId) -> Result<Option<StripeRecord>, Fault> {
        record(&self.table, &self.codes, id)
    }

    /// `None` if it is gone, or not sealed yet.
    pub fn stripe(&self, id: StripeId) -> Result<Option<Stripe>, Fault> {
        self.view().stripe(id)
    }

    pub fn view(&self) -> StateView<'_> {
        StateView { table: &self.table, codes: &self.codes, counts: self.counts }
    }

    pub fn is_unsealed(&self, id: StripeId) -> bool {
        self.unsealed.contains_key(&id)
    }

    fn unsealed_ids(&self) -> Vec<StripeId> {
        self.unsealed.keys().copied().chain(self.moving.map(|(id, _)| id)).collect()
    }

    /// Tells whether a shard is one that no record names now, but one yet may.
    pub fn expected_shards(&self) -> impl Fn(ShardName) -> bool + use<> {
        let (mut unsealed, blanks) = (self.unsealed_ids(), self.blanks.clone());
        // Nobody has begun to write the open one, which may stay open for long. Its salt will be new, or that of the blanks.
        unsealed.retain(|id| !self.unsealed.get(id).is_some_and(Unsealed::is_open));
        move |name| {
            unsealed.contains(&name.stripe)
                || blanks.as_ref().is_some_and(|(ids, salt)| ids.contains(&name.stripe) && name.salt == *salt)
        }
    }

    /// Whether a stripe of moved bytes may have shards on disks that the totals do not show.
    pub fn is_moving(&self) -> bool {
        self.moving.is_some()
    }

    /// Tells, at any later time, whether a stripe was sealed by now.
    pub fn sealed_so_far(&self) -> impl Fn(StripeId) -> bool + use<> {
        let (next, unsealed) = (self.totals.next_stripe, self.unsealed_ids());
        move |id| id < next && !unsealed.contains(&id)
    }

    /// The codes of stripes that have yet to be given disks.
    pub fn codes_to_place(&self) -> impl Iterator<Item = Arc<Code>> {
        let ids = self.unsealed.values().map(|stripe| stripe.code).chain([self.totals.code]);
        ids.filter_map(|id| self.codes.get(id).cloned())
    }

    /// No stripe below this will ever be sealed again.
    pub fn first_unsealed(&self) -> StripeId {
        self.unsealed_ids().into_iter().min().unwrap_or(self.totals.next_stripe)
    }

    /// Up to `limit` sealed stripes with ids in the range, leaving out those whose records are lost.
    pub fn stripes(&self, ids: Range<StripeId>, limit: usize) -> Result<Vec<Stripe>, Fault> {
        Ok(self.readable_stripes(ids, limit)?.0)
    }

    /// The same, and whether none can have been left out.
    pub fn readable_stripes(&self, ids: Range<StripeId>, limit: usize) -> Result<(Vec<Stripe>, bool), Fault> {
        let prefix = Key::new(tag::STRIPE);
        let mut found = Vec::new();
        let complete = self.table.scan_readable(&prefix, &key(tag::STRIPE, ids.start), |key, value| {
            let id = StripeId(prefix.rest(key).number()?);
            if id >= ids.end.min(self.totals.next_stripe) {
                return Ok(false);
            }
            found.extend(sealed(&self.codes, id, checked(&self.codes, decode(value, "stripe")?)?));
            Ok(found.len() < limit)
        })?;
        Ok((found, complete))
    }

    /// Up to `limit` of the `wanted` stripes of which less than the fraction `below` is live, emptiest first.
    pub fn emptiest(
        &self,
        below: f64,
        limit: usize,
        wanted: impl Fn(StripeId) -> bool,
    ) -> Result<Vec<StripeId>, Fault> {
        let (prefix, mut found) = (Key::new(tag::GARBAGE), Vec::new());
        self.table.scan_readable(&prefix, &prefix, |key, _| {
            let mut rest = prefix.rest(key);
            let (is_below, id) = ((rest.number()? as f64) < below * LIVE_LEVELS as f64, StripeId(rest.number()?));
            found.extend((is_below && wanted(id)).then_some(id));
            Ok(is_below && found.len() < limit)
        })?;
        Ok(found)
    }

    pub fn small_stripes(&self, limit: usize, wanted: impl Fn(StripeId) -> bool) -> Result<Vec<StripeId>, Fault> {
        let (prefix, mut found) = (Key::new(tag::SMALL), Vec::new());
        self.table.scan_readable(&prefix, &prefix, |key, _| {
            found.extend(Some(StripeId(prefix.rest(key).number()?)).filter(|&id| wanted(id)));
            Ok(found.len() < limit)
        })?;
        Ok(found)
    }

    /// Sends new stripes on from a bucket in which a disk cannot make files. Returns false if that was tried already.
    pub(super) fn flee(&mut self, bucket: Bucket) -> bool {
        if self.fled_to == Some(bucket) {
            return false;
        }
        if Bucket::of(self.totals.next_stripe) == bucket {
            self.totals.next_stripe = bucket.ids().end;
            self.fled_to = Some(Bucket::of(self.totals.next_stripe));
        }
        true
    }

    pub(super) fn transact<T, E: From<Fault>>(
        &mut self,
        change: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        self.attempt(1, change).0
    }

    /// The same for a change that asks [`Txn::at_once`] how much to do. It is run again with less until it fits.
    pub(super) fn transact_some<T, E: From<Fault>>(
        &mut self,
        mut change: impl FnMut(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut divisor = 1;
        loop {
            match self.attempt(divisor, &mut change) {
                (result, false) => return result,
                (_, true) => divisor = divisor.saturating_mul(4),
            }
        }
    }

    /// The one place where transactions are kept, and so where their size is bounded. It also says whether this one was
    /// too large and could do less.
    fn attempt<T, E: From<Fault>>(
        &mut self,
        divisor: usize,
        change: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> (Result<T, E>, bool) {
        let (table, codes, counts) = (&mut self.table, &self.codes, self.counts);
        let mut txn = Txn { table, codes, counts, changed: Vec::new(), divisor, can_do_less: false };
        let mut result = change(&mut txn);
        let Txn { changed, counts, can_do_less, .. } = txn;
        if counts != self.counts {
            self.table.put(Key::new(tag::COUNTS), &counts);
        }
        let is_too_large = self.table.check_footprint().is_err() || self.table.record_bytes() > self.record_limit;
        if is_too_large {
            result = Err(Fault::TooLarge.into());
        }
        if result.is_err() {
            self.table.roll_back();
        } else if self.table.keep() {
            self.version += 1;
            self.counts = counts;
            changed.into_iter().for_each(|(id, old, new)| self.account(id, old, new));
        }
        (result, is_too_large && can_do_less)
    }

    fn account(&mut self, id: StripeId, old: Option<StripeRecord>, new: Option<StripeRecord>) {
        let [before, after] = [&old, &new].map(|record| record.as_ref()?.layout.as_ref());
        let moved = before != after;
        after.filter(|_| moved).inspect(|layout| self.census.note(id, &layout.disks));
        let totals = &mut self.totals;
        for (record, sign) in [(&new, 1), (&old, -1)] {
            let Some(record) = record else { continue };
            let live = i64::from(record.live_bytes);
            totals.live_bytes = totals.live_bytes.saturating_add_signed(sign * live);
            let saved = record.compressed.map_or(0, |sizes| sizes.live_plain_bytes.saturating_sub(record.live_bytes));
            totals.saved_bytes = totals.saved_bytes.saturating_add_signed(sign * i64::from(saved));
            shift(&mut totals.code_bytes, record.code, sign * live);
            let Some(layout) = &record.layout else {
                continue;
            };
            let dead = (i64::from(layout.data_bytes) - live).max(0);
            totals.dead_bytes = totals.dead_bytes.saturating_add_signed(sign * dead);
            let unsure = record.compressed.map_or(0, |sizes| (dead - i64::from(sizes.freed_bytes)).max(0));
            totals.unsure_bytes = totals.unsure_bytes.saturating_add_signed(sign * unsure);
            if let Some(code) = self.codes.get(record.code).filter(|_| moved) {
                let bytes = sign * layout.shard_bytes(code) as i64;
                layout.disks.iter().for_each(|&disk| shift(&mut totals.disk_bytes, disk, bytes));
                layout.spares.iter().for_each(|&disk| shift(&mut totals.spare_bytes, disk, bytes));
            }
        }
        let gone = old.filter(|_| new.is_none()).and_then(|old| sealed(&self.codes, id, old));
        gone.into_iter().for_each(|stripe| self.dropped.push(self.version, stripe));
    }

    /// Puts the totals in the table, which is done once a commit and not once a transaction.
    pub(super) fn save_totals(&mut self) {
        if self.totals != self.saved_totals {
            self.table.put(Key::new(tag::TOTALS), &self.totals);
            if self.totals.spare_bytes != self.saved_totals.spare_bytes {
                self.table.put(Key::new(tag::SPARE), &self.totals.spare_bytes);
            }
            self.table.keep();
            self.saved_totals = self.totals.clone();
        }
    }
}

impl Txn<'_> {
    pub fn view(&self) -> StateView<'_> {
        StateView { table: self.table, codes: self.codes, counts: self.counts }
    }

    /// How many items to deal with in this transaction, of at most that many.
    pub fn at_once(&mut self, most: usize) -> usize {
        let count = (most / self.divisor).max(1);
        self.can_do_less |= count > 1;
        count
    }

    /// Sets room aside for later writes. It counts as used until it is released.
    pub fn hold_room(&mut self, bytes: u64) {
        self.counts.held_bytes = self.counts.held_bytes.saturating_add(bytes).min(MAX_TOTAL);
    }

    pub fn release_room(&mut self, bytes: u64) {
        self.counts.held_bytes = self.counts.held_bytes.saturating_sub(bytes);
    }

    pub(super) fn record(&self, id: StripeId) -> Result<Option<StripeRecord>, Fault> {
        record(self.table, self.codes, id)
    }

    /// Edits a stripe's record. A sealed stripe with nothing live is dropped.
    pub(super) fn edit_record(&mut self, id: StripeId, edit: impl FnOnce(&mut StripeRecord)) -> Result<(), Fault> {
        self.edit_record_by(id, |_, record| edit(record))
    }

    /// The same, for an edit that has to look something up.
    pub(super) fn edit_record_by(
        &mut self,
        id: StripeId,
        edit: impl FnOnce(&Table, &mut StripeRecord),
    ) -> Result<(), Fault> {
        let old = self.record(id)?.ok_or(Fault::Malformed("reference to a stripe"))?;
        let mut new = old.clone();
        edit(self.table, &mut new);
        let new = Some(new).filter(|new| new.live_bytes > 0 || new.layout.is_none());
        self.replace_record(id, Some(old), new);
        Ok(())
    }

    /// The one place where a stripe's record changes, so that its indexes and the totals follow.
    pub(super) fn replace_record(&mut self, id: StripeId, old: Option<StripeRecord>, new: Option<StripeRecord>) {
        let indexes = |record: &Option<StripeRecord>| {
            let Some(StripeRecord { live_bytes, layout: Some(Layout { data_bytes, small, .. }), .. }) = record else {
                return [None, None];
            };
            let level = u64::from(*live_bytes) * LIVE_LEVELS / u64::from(*data_bytes);
            let garbage = (level < LIVE_LEVELS).then(|| Key::new(tag::GARBAGE).number(level).number(id.0));
            [garbage, small.then(|| key(tag::SMALL, id))]
        };
        for (before, after) in indexes(&old).into_iter().zip(indexes(&new)).filter(|(a, b)| a != b) {
            before.into_iter().for_each(|key| self.table.delete(key));
            after.into_iter().for_each(|key| self.table.put(key, &()));
        }
        match &new {
            Some(record) => self.table.put(key(tag::STRIPE, id), record),
            None => {
                self.table.delete(key(tag::STRIPE, id));
                self.table.delete(key(tag::DAMAGE, id));
                if old.as_ref().is_some_and(|old| old.compressed.is_some()) {
                    runs::delete(self.table, id);
                }
            }
        }
        self.changed.push((id, old, new));
    }
}
