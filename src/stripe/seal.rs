//! Sealing: encoding a closed stripe, writing its shards, and only then recording where they are.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;

use super::pack::{Phase, row_bytes};
use super::record::Layout;
use super::shard::{Shard, SymbolData};
use super::signal::Waiter;
use super::{Allocator, Bucket, Columns, Signal, StateLock, Stripe, StripeId, Suspects};
use crate::code::{Code, Symbol};
use crate::disk::{Batch, Blame, Buffer, DiskSet, Fault, Host, Priority};

/// A stripe under this fraction of a full one counts as small.
const SMALL_FRACTION: u64 = 8;

/// Turns the closed stripes in memory into shards.
#[derive(new)]
pub struct Sealer {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    suspects: Arc<Suspects>,
    #[new(default)]
    signal: Arc<Signal>,
}

impl Sealer {
    /// Notified when a stripe is closed or sealed.
    pub fn signal(&self) -> &Arc<Signal> {
        &self.signal
    }

    /// Seals the oldest closed stripe, and says whether there was one. On an error it stays closed.
    pub fn seal_next(&self) -> Result<bool, Fault> {
        let mut state = self.state.write();
        let Some((&id, stripe)) = state.unsealed.iter_mut().find(|(_, s)| s.phase == Phase::Closed) else {
            return Ok(false);
        };
        stripe.phase = Phase::Sealing;
        let (data, len) = (stripe.data.clone(), stripe.len);
        drop(state);

        let written = self.write_stripe(id, &data, len);
        self.allocator.measure();
        let mut state = self.state.write();
        let recorded = written.and_then(|stripe| {
            let is_wanted = state.transact(|txn| match &stripe {
                Some(stripe) => {
                    txn.edit_record(id, |record| record.layout = Some(stripe.layout.clone()))?;
                    Ok(txn.record(id)?.is_some())
                }
                None => txn.record(id).map(|old| txn.replace_record(id, old, None)).map(|()| false),
            });
            match stripe {
                // It died while it was written, so no record ever names its shards.
                Some(stripe) if is_wanted != Ok(true) => {
                    let version = state.version;
                    state.dropped.push(version, stripe);
                }
                Some(stripe) if !stripe.layout.unwritten.is_empty() => self.suspects.note_bucket(id),
                _ => {}
            }
            is_wanted
        });
        match recorded {
            Ok(_) => drop(state.unsealed.remove(&id)),
            Err(_) => drop(state.unsealed.entry(id).and_modify(|stripe| stripe.phase = Phase::Closed)),
        }
        drop(state);
        if recorded.is_ok() {
            self.signal.notify();
        }
        recorded.map(|_| true)
    }

    /// Seals a stripe, or else waits a little for whoever is doing so.
    pub(super) fn help_seal(&self, listener: Waiter) -> Result<(), Fault> {
        if !self.seal_next()? {
            listener.wait(Duration::from_millis(100));
        }
        Ok(())
    }

    /// `None` if nothing in the stripe is live any more.
    fn write_stripe(&self, id: StripeId, data: &Arc<Buffer>, len: u32) -> Result<Option<Stripe>, Fault> {
        let state = self.state.read();
        let Some(record) = state.record(id)?.filter(|record| record.live_bytes > 0) else {
            return Ok(None);
        };
        let code = state.code_by_id(record.code)?;
        drop(state);
        self.disks.writable()?;
        let mut layout = Layout {
            data_bytes: len,
            symbol_blocks: len.div_ceil(row_bytes(&code) as u32),
            salt: self.host.random() as u32,
            disks: Vec::new(),
            unwritten: Columns::default(),
            small: u64::from(len) < self.allocator.full_stripe_bytes() / SMALL_FRACTION,
        };
        let map = Some(self.allocator.map()).filter(|map| map.can_place(&code)).ok_or(Fault::TooFewDisks)?;
        layout.disks = map.place(&code, layout.shard_bytes(&code), self.host.random())?;
        let mut stripe = Stripe { id, code_id: record.code, code, live_bytes: record.live_bytes, layout };
        let mut symbols = encode(&stripe.code, data, stripe.symbol_bytes() as usize);

        let mut batch = Batch::new();
        let mut unwritten = Columns::default();
        for (column, disk) in stripe.columns() {
            unwritten.set(column, true);
            let Some(disk) = self.disks.get(disk).filter(|disk| disk.is_online()) else {
                continue;
            };
            let shard = Shard::new(self.disks.pool, &stripe, column);
            let contents: Vec<_> = stripe.symbols_of(column).filter_map(|symbol| symbols.remove(&symbol)).collect();
            batch.submit(&disk, Priority::Application, (column, disk.clone()), move |files| {
                shard.create(files, &contents)
            });
        }
        let (mut cause, mut shortage) = (Fault::TooFewDisks, None);
        for ((column, disk), result) in self.disks.finish_commit(batch) {
            let Err(error) = result else {
                unwritten.set(column, false);
                continue;
            };
            disk.note_write_error(&error);
            shortage = shortage.or(Blame::shortage(&error));
            match Blame::of(&error) {
                Blame::Full => cause = Fault::NoSpace,
                Blame::Process(fault) => cause = fault,
                Blame::File if !self.state.write().flee(Bucket::of(id)) => disk.fail(&error),
                Blame::File | Blame::Disk => {}
            }
        }
        if let Some(fault) = shortage.or((stripe.margin(unwritten) < 0).then_some(cause)) {
            // The next attempt has another salt, so these would only take its room.
            self.disks.delete_files(stripe.shard_paths());
            return Err(fault);
        }
        stripe.layout.unwritten = unwritten;
        Ok(Some(stripe))
    }
}

/// Every symbol of the stripe.
fn encode(code: &Code, data: &Arc<Buffer>, symbol_bytes: usize) -> BTreeMap<Symbol, SymbolData> {
    let plan = code.encoder();
    let mut checks = Buffer::new(plan.outputs().len() * symbol_bytes);
    let inputs: Vec<&[u8]> = data.chunks(symbol_bytes).take(plan.reads().len()).collect();
    plan.run(&inputs, &mut checks.chunks_mut(symbol_bytes).collect::<Vec<_>>());
    let checks = Arc::new(checks);
    let sources = [(plan.reads(), data), (plan.outputs(), &checks)];
    let contents = sources.into_iter().flat_map(|(symbols, buffer)| {
        let range = move |index: usize| index * symbol_bytes..(index + 1) * symbol_bytes;
        symbols
            .iter()
            .enumerate()
            .map(move |(index, &symbol)| (symbol, SymbolData::Range(buffer.clone(), range(index))))
    });
    contents.collect()
}
