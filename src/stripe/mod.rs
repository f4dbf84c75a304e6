//! Bytes in stripes: packing, sealing, committing, reading and regenerating them.
//!
//! A [`Writer`] hands out [`Span`]s of immutable stripes and counts who refers to them. Every change
//! is a transaction under one lock, so the pool's states form one sequence, and a commit makes a
//! prefix of that sequence durable. Nothing here knows what a file is.

#![expect(clippy::too_many_arguments, reason = "a part's derived `new` takes each part that it may call")]

mod account;
mod blanks;
mod budget;
mod capacity;
mod census;
mod checkpoint;
mod codes;
mod commit;
mod compress;
mod copy;
mod damage;
mod data;
mod decompress;
mod deferred;
mod delete;
mod encode;
mod fetch;
mod fold;
mod gather;
mod keepers;
mod layers;
mod limits;
mod pack;
mod payoff;
mod place;
mod prefetch;
mod read;
mod record;
mod redirect;
mod references;
mod relocate;
mod repair;
mod runs;
mod seal;
pub mod shard;
mod sharing;
mod signal;
mod sort;
mod space;
mod spares;
mod spread;
mod state;
mod suspects;
mod tiers;
mod verify;
mod write;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use account::{floor_bytes, usable_bytes_when_empty};
pub use blanks::Blanks;
pub use census::Census;
pub use checkpoint::Checkpointer;
pub use commit::Committer;
pub use compress::{Compressor, Level};
pub use damage::DamageList;
#[cfg(test)]
pub use decompress::decompressed_bytes;
pub use delete::Deleter;
pub use fetch::Purpose;
pub use gather::{Evacuation, MAX_PIECES, Piece};
pub use keepers::{Keepers, Tended};
pub use limits::Limits;
pub use place::{DiskSpace, SpaceMap};
pub use prefetch::{Prefetcher, Run};
pub use read::{Bytes, Reader, Source};
pub use record::{Columns, Counts, MAX_PLAIN_BYTES, Owner, Span, Stripe, StripeId};
pub use references::{Owners, Reference, Repoint};
pub use relocate::{Relocator, count_fitting};
pub use repair::{Drafts, Repairer, Rewrite};
pub use seal::Sealer;
pub use shard::Bucket;
pub use signal::Signal;
pub use space::{Allocator, Space};
pub use state::{State, StateLock, StateView, Txn};
pub use suspects::{Harm, Suspects};
pub use tiers::{Filling, Tiers, Widths};
pub use verify::{StripeReport, StripeVerifier};
pub use write::Writer;

use crate::disk::{DiskSet, Fault, Host};
use crate::meta::Meta;
use budget::{MemoryBudget, Use};
use decompress::RunCache;
use fetch::Fetcher;
use redirect::Redirector;

/// Makes a part of the pool, with a handle on each thing that it may touch.
macro_rules! part {
    ($part:ident($($needs:expr),*)) => { std::sync::Arc::new($part::new($($needs.clone()),*)) };
}
pub(crate) use part;

/// This layer's parts, for the next layer to pick from when it makes its own. It does nothing itself.
///
/// Their locks are taken in this order: relocator, deleter, checkpointer, committer, blanks, state.
pub struct Store {
    pub limits: Limits,
    pub host: Arc<dyn Host>,
    pub disks: Arc<DiskSet>,
    pub meta: Arc<Meta>,
    pub state: Arc<StateLock>,
    pub suspects: Arc<Suspects>,
    pub census: Arc<Census>,
    pub allocator: Arc<Allocator>,
    pub compressor: Arc<Compressor>,
    pub blanks: Arc<Blanks>,
    pub sealer: Arc<Sealer>,
    pub committer: Arc<Committer>,
    pub deleter: Arc<Deleter>,
    pub checkpointer: Arc<Checkpointer>,
    pub writer: Arc<Writer>,
    pub keepers: Arc<Keepers>,
    pub prefetcher: Arc<Prefetcher>,
    pub reader: Arc<Reader>,
    pub relocator: Arc<Relocator>,
    pub damage: Arc<DamageList>,
    pub repairer: Arc<Repairer>,
    pub verifier: Arc<StripeVerifier>,
    /// Notified when a checkpoint is due, or there is something to delete.
    pub chores: Arc<Signal>,
}

impl Store {
    /// Recovers the last committed state, in memory. The first commit makes sure of it on the disks.
    pub fn open(host: Arc<dyn Host>, disks: Arc<DiskSet>, limits: Limits, owners: Owners) -> Result<Store, Fault> {
        Some(Store::open_what_reads(host, disks, limits, owners)?)
            .filter(|Store { meta, .. }| !meta.is_cut_short)
            .ok_or(Fault::JournalBroken)
    }

    /// The same, or the state before a record that no disk can supply. That must not be written.
    pub fn open_what_reads(
        host: Arc<dyn Host>,
        disks: Arc<DiskSet>,
        limits: Limits,
        owners: Owners,
    ) -> Result<Store, Fault> {
        let mut journaled = BTreeMap::new();
        let (meta, table) = Meta::open(disks.clone(), limits.page_cache_bytes(), &mut |attachment| {
            pack::collect_journaled(&mut journaled, attachment)
        })?;
        let census = part!(Census(disks));
        let mut state = State::load(table, journaled.keys().copied(), census.clone())?;
        let budget = part!(MemoryBudget(limits.buffer_bytes()));
        state.restore_unsealed(journaled, &budget)?;
        let (meta, state) = (Arc::new(meta), Arc::new(StateLock::new(state)));
        let (suspects, chores) = (Arc::<Suspects>::default(), Arc::<Signal>::default());

        let allocator = part!(Allocator(disks, host, meta, state, limits));
        let (compressor, repoint) = (part!(Compressor(host, state, owners)), owners.repoint);
        let blanks = part!(Blanks(disks, host, state, allocator));
        let sealer = part!(Sealer(disks, host, state, allocator, suspects, budget, compressor, blanks, repoint));
        let committer = part!(Committer(disks, meta, state, allocator, sealer));
        let deleter = part!(Deleter(disks, state, allocator, committer, suspects));
        let checkpointer = part!(Checkpointer(disks, meta, state, allocator, committer, deleter, limits, chores));
        let writer = part!(Writer(state, allocator, sealer, committer, checkpointer, budget));
        let fetcher = part!(Fetcher(disks, suspects, budget));
        let prefetcher = part!(Prefetcher(disks, fetcher, budget));
        let reader = part!(Reader(fetcher, prefetcher, part!(RunCache(limits.cached_runs()))));
        let redirector = part!(Redirector(state, writer, suspects, repoint));
        let damage = part!(DamageList(disks, state, writer, suspects, limits));
        let repairer = part!(Repairer(disks, state, writer, committer, fetcher, damage, suspects, budget));
        allocator.measure();
        damage.suspect_damaged();
        Ok(Store {
            keepers: part!(Keepers(disks, meta, state, allocator, committer, checkpointer)),
            relocator: part!(Relocator(state, allocator, reader, compressor, sealer, redirector, budget)),
            verifier: part!(StripeVerifier(disks, fetcher, repairer, budget)),
            limits,
            host,
            disks,
            meta,
            state,
            suspects,
            census,
            allocator,
            compressor,
            blanks,
            sealer,
            committer,
            deleter,
            checkpointer,
            writer,
            prefetcher,
            reader,
            damage,
            repairer,
            chores,
        })
    }
}
