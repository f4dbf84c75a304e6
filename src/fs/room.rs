//! Whether a write fits, and cleaning on its behalf if it does not yet.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::{Fs, Result};
use crate::disk::Fault;
use crate::stripe::{
    Allocator, Checkpointer, DamageList, Deleter, Relocator, Space, StateLock, StripeId, Suspects, count_fitting,
};

const MOST_VICTIMS: usize = 64;
/// How long a writer waits for other disks to take over from full keepers.
const HANDOVER_PATIENCE: Duration = Duration::from_secs(4);

impl Fs {
    /// Fails unless users may add this many bytes, of which `held` were set aside earlier.
    pub(super) fn check_room(&self, bytes: u64, held: u64) -> Result<()> {
        if self.allocator.space().admits(bytes, held) {
            return Ok(());
        }
        self.disks.writable()?;
        // The kernel tells of a deleted file's end a moment after `rm` returns.
        if self.holds.any_orphan() && self.host.threaded() {
            std::thread::sleep(Duration::from_millis(20));
        }
        self.sweeper.sweep(&|| false)?;
        self.delete_orphans(&|| false)?;
        // Bytes that died in memory count as taken until their stripe is sealed.
        let sealed = self.checkpointer.seal_if_wasteful();
        self.reclaimer.await_writes();
        while !self.allocator.await_freed_room(|space| space.admits(bytes, held)) && self.reclaimer.win_unsure(bytes)? {
        }
        if self.allocator.space().admits(bytes, held) {
            Ok(())
        } else {
            Err(sealed.err().unwrap_or(Fault::NoSpace).into())
        }
    }

    /// Fails unless this many bytes can be accepted and kept. Cleans first if it must, also for metadata alone.
    pub(super) fn reserve(&self, bytes: u64) -> Result<()> {
        self.reserve_held(bytes, 0)
    }

    /// Like [`Fs::reserve`], where `held` of the bytes were set aside earlier.
    pub(super) fn reserve_held(&self, bytes: u64, held: u64) -> Result<()> {
        const MOST_IDLE_ROUNDS: usize = 8;
        let mut idle_rounds = 0;
        loop {
            let space = self.allocator.space();
            if space.admits(bytes, held) && space.ready > bytes {
                return Ok(());
            }
            self.check_room(bytes, held)?;
            if self.allocator.space().ready > bytes {
                return Ok(());
            }
            self.writer.settle(&|| false)?;
            let (has_won, awaits_keepers) = (self.reclaimer.win_space(bytes)?, self.allocator.space().awaits_keepers);
            idle_rounds += usize::from(!has_won || awaits_keepers);
            if idle_rounds > MOST_IDLE_ROUNDS {
                return Err(Fault::NoSpace.into());
            } else if awaits_keepers && self.host.threaded() {
                std::thread::sleep(HANDOVER_PATIENCE / MOST_IDLE_ROUNDS as u32);
            }
        }
    }

    /// Whether what snapshots have may be set aside. That works on a full pool, until it reaches the cleaner's room or
    /// the room that `fallocate` holds.
    pub(super) fn has_room_for_history(&self) -> bool {
        let has_snapshots = self.state.read().counts.horizon != 0;
        !has_snapshots || has_slack(self.allocator.space())
    }

    pub(super) fn reserve_for_history(&self) -> Result<()> {
        if has_slack(self.allocator.space()) {
            return Ok(());
        }
        self.free_what_is_deleted()?;
        // As if it were held, since it may come out of the slack.
        self.reserve_held(0, 1)?;
        self.keep_off_held_room()
    }

    fn free_what_is_deleted(&self) -> Result<()> {
        self.disks.writable()?;
        self.sweeper.sweep(&|| false)?;
        self.delete_orphans(&|| false)
    }

    /// Fails if more metadata would take room that `fallocate` has promised.
    fn keep_off_held_room(&self) -> Result<()> {
        if self.allocator.space().unpromised == 0 {
            self.settle_tree_growth()?;
        }
        if self.allocator.await_freed_room(|space| space.unpromised > 0) { Ok(()) } else { Err(Fault::NoSpace.into()) }
    }

    /// A checkpoint turns the cautious guess at the tree's growth into a measurement.
    fn settle_tree_growth(&self) -> Result<()> {
        let is_guessed = self.state.read().table.growth_bytes() > 0;
        Ok(if is_guessed { self.checkpointer.checkpoint() } else { Ok(()) }?)
    }

    /// How much more room the pool needs to add this much metadata and to hold this much room, once it has freed what it can.
    pub(super) fn shortfall(&self, metadata_bytes: u64, held_bytes: u64) -> Result<u64> {
        let holding = Space::cost_of_holding(held_bytes);
        let cost = self.allocator.cost_of_metadata(metadata_bytes).saturating_add(holding);
        let lacking = |space: Space| cost.saturating_sub(space.unpromised).max(holding.saturating_sub(space.available));
        if lacking(self.allocator.space()) > 0 {
            self.free_what_is_deleted()?;
            self.settle_tree_growth()?;
            self.allocator.await_freed_room(|space| lacking(space) == 0);
        }
        Ok(lacking(self.allocator.space()))
    }

    /// Renaming works on a full pool, for as long as it leaves the cleaner its room, and `fallocate` what it holds.
    pub(super) fn reserve_for_longer_name(&self) -> Result<()> {
        let space = self.allocator.space();
        // If others have taken that room already, refusing wins nothing, and the reserve will do.
        if has_slack(space) || space.for_moves <= space.cleaner_needs / 4 {
            return Ok(());
        }
        self.reclaimer.win_space(0)?;
        if self.allocator.space().ready > 0 { self.keep_off_held_room() } else { Err(Fault::NoSpace.into()) }
    }
}

fn has_slack(space: Space) -> bool {
    space.ready > 0 && space.unpromised > 0
}

/// Wins back dead bytes for a writer that waits. The cleaner does the same at leisure.
#[derive(new)]
pub struct Reclaimer {
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    checkpointer: Arc<Checkpointer>,
    deleter: Arc<Deleter>,
    damage: Arc<DamageList>,
    suspects: Arc<Suspects>,
    relocator: Arc<Relocator>,
    #[new(default)]
    turn: Mutex<()>,
}

impl Reclaimer {
    /// A stripe counts twice while it is written: as shards, and where its bytes came from.
    fn await_writes(&self) {
        self.relocator.await_writes();
        self.allocator.measure();
    }

    /// One round of cleaning for a writer that waits. Returns whether it gained anything.
    fn win_space(&self, wanted: u64) -> Result<bool> {
        let _turn = self.turn.lock();
        let before = self.allocator.space();
        if before.ready > wanted {
            return Ok(true);
        }
        // Stripes that are dead already cost nothing to win back.
        if self.deleter.commit_and_delete()? || self.allocator.await_freed_room(|space| space.ready > wanted) {
            return Ok(true);
        }
        let dead_before = self.state.read().totals().dead_bytes;
        let victims = self.victims()?;
        if victims.is_empty() || before.awaits_checkpoint {
            self.checkpointer.checkpoint()?;
        }
        self.empty(victims)?;
        Ok(self.allocator.space().ready > before.ready || self.state.read().totals().dead_bytes < dead_before)
    }

    /// One round for a writer who would be refused, if cleaning might change that. Returns whether it got anywhere.
    fn win_unsure(&self, wanted: u64) -> Result<bool> {
        let _turn = self.turn.lock();
        let shard_bytes = || self.state.read().totals().disk_bytes.values().sum::<u64>();
        let (before, shard_bytes_before) = (self.allocator.space(), shard_bytes());
        let victims =
            if before.available.saturating_add(before.unsure) > wanted { self.victims()? } else { Vec::new() };
        if victims.is_empty() {
            return Ok(false);
        }
        self.empty(victims)?;
        Ok(self.allocator.space().for_moves > before.for_moves || shard_bytes() < shard_bytes_before)
    }

    fn empty(&self, mut victims: Vec<StripeId>) -> Result<()> {
        // Each round ends a stripe early, which wastes its last rows, so rounds are long. Part of a victim would free nothing.
        let room = (2 * self.allocator.largest_stripe_bytes()).min(self.allocator.space().for_moves);
        let live_bytes = |&id| self.state.read().stripe(id).ok().flatten().map_or(0, |stripe| stripe.live_bytes);
        victims.truncate(count_fitting(room, victims.iter().map(live_bytes)).max(1));
        match self.relocator.evacuate(victims.clone()) {
            Err(Fault::NoSpace) => victims.clear(),
            // A victim's references may be in a lost page, which is no reason to fail this writer.
            evacuated => drop(evacuated?),
        }
        for victim in victims {
            if self.state.read().stripe(victim)?.is_some() {
                // So that it is known as damaged, and passed over from then on.
                self.suspects.note_stripe(victim, 0);
            }
        }
        Ok(self.deleter.commit_and_delete().map(drop)?)
    }

    /// The stripes that give most for least: those with dead bytes, or else small ones, which cost an inode each.
    fn victims(&self) -> Result<Vec<StripeId>> {
        let state = self.state.read();
        let is_movable = |id| self.damage.is_movable(&state, id);
        let emptiest = state.emptiest(1.0, MOST_VICTIMS, is_movable)?;
        if !emptiest.is_empty() {
            return Ok(emptiest);
        }
        Ok(Some(state.small_stripes(MOST_VICTIMS, is_movable)?).filter(|small| small.len() > 2).unwrap_or_default())
    }
}
