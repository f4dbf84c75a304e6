//! Bytes in stripes: packing, sealing, committing, reading and regenerating them.
//!
//! A [`Store`] hands out [`Span`]s of immutable stripes and counts who refers to them. Every change
//! is a transaction under one lock, so the pool's states form one sequence, and a commit makes a
//! prefix of that sequence durable. Nothing here knows what a file is.

mod account;
mod budget;
mod commit;
mod damage;
mod fetch;
mod keepers;
mod limits;
mod pack;
mod place;
mod prefetch;
mod read;
mod record;
mod references;
mod repair;
mod seal;
pub mod shard;
mod signal;
mod space;
mod state;
mod suspects;
mod verify;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

pub use account::floor_bytes;
pub use fetch::Purpose;
pub use limits::Limits;
pub use pack::Stream;
pub use place::{DiskSpace, SpaceMap};
pub use read::{Bytes, Source};
pub use record::{Columns, Owner, Span, Stripe, StripeId};
pub use references::Reference;
pub use repair::Rewrite;
pub use shard::Bucket;
pub use signal::Signal;
pub use state::{State, Txn};
pub use suspects::Harm;
pub use verify::Verdict;

use crate::disk::{DiskSet, Fault};
use crate::meta::Meta;

/// Locks are taken in the order of these fields.
pub struct Store {
    pub disks: Arc<DiskSet>,
    pub meta: Meta,
    pub limits: Limits,
    deleting: Mutex<()>,
    checkpointing: Mutex<()>,
    committing: Mutex<()>,
    /// Appends share it. A commit takes it alone, to reach a state with no stripe in flight.
    gate: RwLock<()>,
    state: RwLock<State>,
    /// The newest [`State::version`] that a power cut would keep.
    durable_version: AtomicU64,
    commit_failure: Mutex<Option<Fault>>,
    capacity: Mutex<space::Capacity>,
    decode_memory: budget::MemoryBudget,
    prefetch: prefetch::Prefetch,
    pub suspects: suspects::Suspects,
    /// Counts applications' reads and writes, so that upkeep can tell when to yield.
    activity: AtomicU64,
    /// Rings when a stripe is closed or sealed.
    pub sealing: Signal,
    /// Rings when a checkpoint is due, or there is something to delete.
    pub chores: Signal,
}

impl Store {
    /// Recovers the last committed state, in memory. The first commit makes sure of it on the disks.
    pub fn open(disks: Arc<DiskSet>, limits: Limits) -> Result<Store, Fault> {
        Some(Store::open_what_reads(disks, limits)?)
            .filter(|store| !store.meta.is_cut_short)
            .ok_or(Fault::JournalBroken)
    }

    /// The same, or the state before a record that no disk can supply. That must not be written.
    pub fn open_what_reads(disks: Arc<DiskSet>, limits: Limits) -> Result<Store, Fault> {
        let mut journaled = BTreeMap::new();
        let (meta, table) = Meta::open(disks.clone(), limits.page_cache_bytes(), &mut |attachment| {
            pack::collect_journaled(&mut journaled, attachment)
        })?;
        let mut state = State::load(table, journaled.keys().copied())?;
        state.restore_unsealed(journaled)?;
        let store = Store {
            prefetch: prefetch::Prefetch::new(limits.read_ahead_bytes()),
            decode_memory: budget::MemoryBudget::new(limits.decode_bytes()),
            disks,
            meta,
            limits,
            deleting: Mutex::default(),
            checkpointing: Mutex::default(),
            committing: Mutex::default(),
            gate: RwLock::default(),
            state: RwLock::new(state),
            durable_version: AtomicU64::new(0),
            commit_failure: Mutex::default(),
            capacity: space::Capacity::unknown().into(),
            suspects: suspects::Suspects::default(),
            activity: AtomicU64::new(0),
            sealing: Signal::default(),
            chores: Signal::default(),
        };
        store.measure_capacity();
        store.suspect_damaged();
        Ok(store)
    }

    /// The current state. Changes wait while it is held, and it must not be taken twice.
    pub fn state(&self) -> RwLockReadGuard<'_, State> {
        self.state.read()
    }

    /// Runs one transaction: all of it happens, or on an error none.
    pub fn change<T, E: From<Fault>>(&self, change: impl FnOnce(&mut Txn) -> Result<T, E>) -> Result<T, E> {
        self.admit_change()?;
        self.state_to_change()?.transact(change)
    }

    fn state_to_change(&self) -> Result<RwLockWriteGuard<'_, State>, Fault> {
        let state = self.state.write();
        state.closed.map_or(Ok(state), Err)
    }

    pub fn refuse_changes(&self, why: Fault) {
        self.state.write().closed = Some(why);
    }

    pub fn accept_changes(&self) {
        self.state.write().closed = None;
    }

    pub fn note_activity(&self) {
        self.activity.fetch_add(1, Relaxed);
    }

    pub fn activity(&self) -> u64 {
        self.activity.load(Relaxed)
    }
}
