//! Sealing: encoding a closed stripe, writing its shards, and only then recording where they are.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Store;
use super::bell::Listener;
use super::pack::{Phase, row_bytes};
use super::record::{Columns, Layout, Stripe, StripeId};
use super::shard::{Content, Shard};
use crate::code::{Code, Symbol};
use crate::disk::{Batch, Buffer, Fault, Priority, is_full};

/// A stripe under this fraction of a full one counts as small.
const SMALL_FRACTION: u64 = 8;

impl Store {
    /// Seals the oldest closed stripe, and says whether there was one. On an error it stays closed.
    pub fn seal_next(&self) -> Result<bool, Fault> {
        let mut state = self.state.write();
        let Some((&id, stripe)) = state.unsealed.iter_mut().find(|(_, s)| s.phase == Phase::Closed) else {
            return Ok(false);
        };
        stripe.phase = Phase::Sealing;
        let (data, len) = (stripe.data.clone(), stripe.len);
        drop(state);

        let layout = self.write_stripe(id, &data, len);
        self.measure_capacity();
        let mut state = self.state.write();
        let recorded = layout.and_then(|layout| {
            let incomplete = layout.as_ref().is_some_and(|layout| !layout.unwritten.is_empty());
            state.transact(|txn| match layout {
                Some(layout) => txn.edit_record(id, |record| record.layout = Some(layout)),
                None => txn.record(id).map(|old| txn.replace_record(id, old, None)),
            })?;
            Ok(incomplete)
        });
        match recorded {
            Ok(_) => drop(state.unsealed.remove(&id)),
            Err(_) => drop(state.unsealed.entry(id).and_modify(|stripe| stripe.phase = Phase::Closed)),
        }
        drop(state);
        if recorded == Ok(true) {
            self.suspect_bucket(id);
        }
        if recorded.is_ok() {
            self.sealing.ring();
        }
        recorded.map(|_| true)
    }

    /// Seals a stripe, or else waits a little for whoever is doing so.
    pub(super) fn help_seal(&self, listener: Listener) -> Result<(), Fault> {
        if !self.seal_next()? {
            listener.wait(Duration::from_millis(100));
        }
        Ok(())
    }

    /// `None` if nothing in the stripe is live any more.
    fn write_stripe(&self, id: StripeId, data: &Arc<Buffer>, len: u32) -> Result<Option<Layout>, Fault> {
        let state = self.state();
        let Some(record) = state.record(id)?.filter(|record| record.live_bytes > 0) else {
            return Ok(None);
        };
        let code = state.code_by_id(record.code)?;
        drop(state);
        self.fleet.writable()?;
        let mut layout = Layout {
            data_bytes: len,
            symbol_blocks: len.div_ceil(row_bytes(&code) as u32),
            salt: self.fleet.host.random() as u32,
            disks: Vec::new(),
            unwritten: Columns::default(),
            small: u64::from(len) < self.full_stripe_bytes() / SMALL_FRACTION,
        };
        layout.disks = self.lineup().place(&code, layout.shard_bytes(&code), self.fleet.host.random())?;
        let mut stripe = Stripe { id, code_id: record.code, code, live_bytes: record.live_bytes, layout };
        let mut symbols = encode(&stripe.code, data, stripe.symbol_bytes() as usize);

        let mut batch = Batch::new();
        let mut unwritten = Columns::default();
        for (column, disk) in stripe.columns() {
            unwritten.set(column, true);
            let Some(drive) = self.fleet.drive(disk).filter(|drive| drive.is_online()) else {
                continue;
            };
            let shard = Shard::new(self.fleet.pool, &stripe, column);
            let contents: Vec<_> = stripe.symbols_of(column).filter_map(|symbol| symbols.remove(&symbol)).collect();
            batch.submit(&drive, Priority::Application, (column, drive.clone()), move |home| {
                shard.create(home, &contents)
            });
        }
        let mut shortage = Fault::TooFewDisks;
        for ((column, drive), result) in self.fleet.finish(batch) {
            match result {
                Ok(()) => unwritten.set(column, false),
                Err(error) => {
                    drive.note_write_error(&error);
                    shortage = if is_full(&error) { Fault::NoSpace } else { shortage };
                }
            }
        }
        if stripe.margin(unwritten) < 0 {
            // The next attempt has another salt, so these would only take its room.
            self.delete_shards(&[stripe]);
            return Err(shortage);
        }
        stripe.layout.unwritten = unwritten;
        Ok(Some(stripe.layout))
    }
}

/// Every symbol of the stripe.
fn encode(code: &Code, data: &Arc<Buffer>, symbol_bytes: usize) -> BTreeMap<Symbol, Content> {
    let plan = code.encoder();
    let mut checks = Buffer::new(plan.outputs().len() * symbol_bytes);
    let inputs: Vec<&[u8]> = data.chunks(symbol_bytes).take(plan.reads().len()).collect();
    plan.run(&inputs, &mut checks.chunks_mut(symbol_bytes).collect::<Vec<_>>());
    let checks = Arc::new(checks);
    let sources = [(plan.reads(), data), (plan.outputs(), &checks)];
    let contents = sources.into_iter().flat_map(|(symbols, buffer)| {
        let range = move |index: usize| index * symbol_bytes..(index + 1) * symbol_bytes;
        symbols.iter().enumerate().map(move |(index, &symbol)| (symbol, Content::Range(buffer.clone(), range(index))))
    });
    contents.collect()
}
