//! Writing whole shards again: in place to rebuild them, or on another disk to move them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::record::{Columns, Stripe};
use super::shard::{Content, Shard};
use super::{Purpose, Store};
use crate::code::Symbol;
use crate::disk::{Batch, DiskId, Fault, Priority};

/// Some of one stripe's columns, each with the disk that it should be on.
#[derive(Clone, Debug)]
pub struct Rewrite {
    pub stripe: Stripe,
    /// Columns known not to be readable. The others are copied if they read.
    pub lacking: Columns,
    pub targets: Vec<(usize, DiskId)>,
    /// Write the shards even if some of their blocks do not decode.
    pub accept_loss: bool,
}

impl Store {
    /// Returns the columns that were written. Old copies may go only after the next commit.
    pub fn rewrite(&self, job: &Rewrite) -> Result<Columns, Fault> {
        let stripe = &job.stripe;
        let wanted: Vec<Symbol> = job
            .targets
            .iter()
            .flat_map(|&(column, _)| stripe.symbols_of(column))
            .collect();
        let runs = self.fetch(
            stripe,
            &wanted,
            0..stripe.layout.symbol_blocks,
            job.lacking,
            Purpose::Upkeep,
        );
        if runs.iter().any(|run| !run.bad_blocks().is_empty()) {
            if self.state().stripe(stripe.id)?.is_none() {
                return Ok(Columns::default());
            }
            self.suspect_stripe(stripe.id);
            if !job.accept_loss {
                return Err(Fault::DataLost);
            }
            // The gaps are on record before the shard passes for whole, so they are tried again later.
            self.mark_damaged(stripe.id)?;
            self.commit()?;
        }

        let mut runs = runs.into_iter().map(|run| Content::Run(Arc::new(run)));
        let mut batch = Batch::new();
        for &(column, disk) in &job.targets {
            let contents: Vec<_> = runs.by_ref().take(stripe.code.alpha()).collect();
            let Some(drive) = self.fleet.drive(disk).filter(|drive| drive.is_online()) else {
                continue;
            };
            let shard = Shard::new(self.fleet.pool, stripe, column);
            batch.submit(
                &drive,
                Priority::Background,
                (column, drive.clone()),
                move |home| shard.replace(home, &contents),
            );
        }
        let mut written = Columns::default();
        let mut layout = stripe.layout.clone();
        for ((column, drive), result) in self.fleet.finish(batch) {
            match result {
                Ok(()) => {
                    drive
                        .repair_written_bytes
                        .fetch_add(stripe.shard_bytes(), Relaxed);
                    written.set(column, true);
                    layout.unwritten.set(column, false);
                    layout.disks[column] = drive.id;
                }
                Err(error) => drive.note_write_error(&error),
            }
        }
        if layout != stripe.layout {
            self.change(|txn| match txn.record(stripe.id)? {
                Some(record) if record.layout.as_ref() == Some(&stripe.layout) => {
                    txn.edit_record(stripe.id, |record| record.layout = Some(layout))
                }
                // Dropped meanwhile. A survey will find the new files.
                _ => {
                    written = Columns::default();
                    Ok(())
                }
            })?;
        }
        Ok(written)
    }
}
