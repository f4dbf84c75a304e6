//! Sealing: encoding a closed stripe, writing its shards, and only then recording where they are.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;

use super::blanks::Way;
use super::compress::{Compressor, Packed};
use super::encode::Encoded;
use super::pack::{Phase, row_bytes};
use super::record::{CodeId, Compressed, Layout, MAX_PLAIN_BYTES};
use super::shard::Shard;
use super::signal::Waiter;
use super::{
    Allocator, Blanks, Bucket, Columns, MemoryBudget, Repoint, Signal, StateLock, Stripe, StripeId, Suspects, Use,
};
use crate::disk::{Batch, Blame, DiskSet, Fault, Host, Priority};

/// A stripe that fails to seal signals nobody.
const RECHECK_EVERY: Duration = Duration::from_millis(100);

/// Turns the closed stripes in memory into shards.
#[derive(new)]
pub struct Sealer {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    suspects: Arc<Suspects>,
    budget: Arc<MemoryBudget>,
    compressor: Arc<Compressor>,
    blanks: Arc<Blanks>,
    repoint: Repoint,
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
        let Some((&id, _)) = state.unsealed.iter().find(|(_, stripe)| stripe.phase == Phase::Closed) else {
            return Ok(false);
        };
        // There is no memory for its parity until another stripe has gone.
        if self.budget.room(Use::Writing) == 0 && state.is_sealing(|stripe| stripe.phase == Phase::Sealing) {
            return Ok(false);
        }
        // It is sound in any order.
        let id = state.sort(id, self.repoint).unwrap_or(id);
        let record = state.record(id)?.filter(|record| record.live_bytes > 0);
        let stripe = state.unsealed.get_mut(&id).expect("it is closed");
        stripe.phase = Phase::Sealing;
        let (data, is_promising) = (stripe.data.clone(), stripe.promising_bytes > 0);
        drop(state);

        let stretches = (is_promising && record.is_some()).then(|| self.compressor.stretches_of(id, data.len()));
        let packed = match stretches {
            Some(Ok(stretches)) => self.compressor.pack(data, &stretches),
            _ => Packed { data, sizes: Vec::new() },
        };
        let written =
            record.map(|record| self.write_stripe(id, record.code, &packed, Priority::Application)).transpose();
        let Packed { sizes, .. } = { packed };
        self.allocator.measure();
        let mut state = self.state.write();
        let recorded = written.and_then(|stripe| {
            let is_wanted = state.transact(|txn| match &stripe {
                Some(stripe) => {
                    txn.seal(stripe, &sizes)?;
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

    /// Returns once the stripes that are being written now are sealed, or have failed.
    pub(super) fn await_writes(&self) {
        let mut awaited: Vec<_> = self.state.read().unsealed.keys().copied().collect();
        loop {
            let (listener, state) = (self.signal.listen(), self.state.read());
            awaited.retain(|id| state.unsealed.get(id).is_some_and(|stripe| stripe.phase == Phase::Sealing));
            drop(state);
            if awaited.is_empty() {
                return;
            }
            listener.wait(RECHECK_EVERY);
        }
    }

    /// Seals a stripe, or else waits a little for whoever is doing so.
    pub(super) fn help_seal(&self, listener: Waiter) -> Result<(), Fault> {
        if !self.seal_next()? {
            listener.wait(RECHECK_EVERY);
        }
        Ok(())
    }

    /// Makes the shards of a stripe durable, for a record that is yet to name them.
    pub(super) fn write_stripe(
        &self,
        id: StripeId,
        code_id: CodeId,
        Packed { data, sizes }: &Packed,
        priority: Priority,
    ) -> Result<Stripe, Fault> {
        let (code, len) = (self.state.read().code_by_id(code_id)?, data.len());
        self.disks.writable()?;
        let compressed = Compressed::of(sizes);
        let mut layout = Layout {
            data_bytes: len,
            symbol_blocks: len.div_ceil(row_bytes(&code) as u32),
            salt: self.host.random() as u32,
            disks: Vec::new(),
            unwritten: Columns::default(),
            small: self.allocator.is_small(&code, len)
                && compressed.is_none_or(|all| all.plain_bytes < MAX_PLAIN_BYTES / 2),
            spares: Vec::new(),
        };
        let map = Some(self.allocator.map()).filter(|map| map.can_place(&code)).ok_or(Fault::TooFewDisks)?;
        let tiers = self.state.read().codes().tiers()?;
        let placement = map.place(&tiers, &code, layout.shard_bytes(&code), self.host.random())?;
        (layout.disks, layout.spares) = (placement.disks, placement.spares);
        let encoded = Arc::new(Encoded::new(&code, data.clone(), layout.symbol_blocks));
        let mut stripe = Stripe { id, code_id, code, live_bytes: 0, layout, compressed };
        let (started, is_awaited) = (self.host.uptime(), priority == Priority::Application);
        let way = if is_awaited { self.blanks.choose_way(&mut stripe, &map) } else { Way::Plain };

        let mut batch = Batch::new();
        let mut unwritten = Columns::default();
        for (column, disk) in stripe.columns() {
            unwritten.set(column, true);
            let Some(disk) = self.disks.get(disk).filter(|disk| disk.is_online()) else {
                continue;
            };
            let shard = Shard::new(self.disks.pool, &stripe, column);
            // A disk that hangs must not keep the stripe in memory.
            let (encoded, way) = (Arc::downgrade(&encoded), way.clone());
            batch.submit(&disk, priority, (column, disk.clone()), move |files| {
                way.write(files, shard, column, |first, frames| {
                    let encoded = encoded.upgrade().ok_or(io::ErrorKind::TimedOut)?;
                    shard.fill(first, frames, |frame| Some(encoded.block(column, frame)));
                    Ok(())
                })
            });
        }
        let results = self.disks.finish_commit(batch);
        if is_awaited {
            let flawless = results.iter().filter(|(_, result)| matches!(result, Ok(true)));
            self.blanks.note_outcome(&stripe, way, started, flawless.count() == stripe.code.columns());
        }
        let (mut cause, mut shortage) = (Fault::TooFewDisks, None);
        for ((column, disk), result) in results {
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
        Ok(stripe)
    }
}
