//! How much more the pool can take, from each disk's [`Account`].
//!
//! Dead bytes count as free, since the cleaner can win them back.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use derive_new::new;
use parking_lot::Mutex;

use super::account::{Account, Demands, Measured};
use super::capacity::{Capacity, TierRoom, next_tier};
use super::pack::full_stripe_bytes;
use super::record::{CodeId, Totals};
use super::{DiskSpace, Limits, SpaceMap, State, StateLock, Tiers};
use crate::code::Code;
use crate::disk::label::{Role, RosterEntry, Size};
use crate::disk::{Batch, DiskFiles, DiskId, DiskSet, Fault, Host, Need, Priority, Site, number_clusters};
use crate::meta::Meta;

/// A checkpoint may copy the whole tree, though one of bounded size cannot copy more than this.
const MAX_TREE_COPY_BYTES: u64 = 512 << 20;
/// Held room keeps this part more from others, for the extents that scattered writes of 4 KiB make of it.
const HELD_METADATA_FRACTION: u64 = 9;
/// A byte of keys and values takes up to this many on a keeper: pages are not full, and each needs room for a copy.
const TREE_COST: u64 = 3;

/// In bytes of data.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub used: u64,
    /// What that would be more without compression.
    pub saved: u64,
    /// What users may add, though cleaning may have to come first.
    pub available: u64,
    /// What cleaning may add to that, or may not: parts of compressed runs, and what merging makes of few inodes.
    pub unsure: u64,
    /// What they may add without cleaning.
    pub ready: u64,
    /// What metadata may take: what is available and the slack, but neither the cleaner's room nor any that is held.
    pub unpromised: u64,
    /// What the cleaner may write.
    pub for_moves: u64,
    /// Of that, what is kept for it.
    pub cleaner_needs: u64,
    pub reserve: u64,
    /// Much of what `ready` lacks is only a guess at the tree's growth, which a checkpoint would settle.
    pub awaits_checkpoint: bool,
    /// Nothing is `ready` only because too many keepers are full. Other disks may be about to take over.
    pub awaits_keepers: bool,
}

impl Space {
    /// What holding this much room keeps from others.
    pub fn cost_of_holding(bytes: u64) -> u64 {
        bytes.saturating_add(bytes / HELD_METADATA_FRACTION)
    }

    /// Whether users may add `bytes`, of which `held` were set aside earlier.
    pub fn admits(&self, bytes: u64, held: u64) -> bool {
        // What was set aside may come out of the slack, since its metadata has taken room meanwhile.
        (held > 0 && held >= bytes) || self.available > bytes.saturating_sub(held)
    }
}

/// Measures the disks, and says how much room there is and where.
#[derive(new)]
pub struct Allocator {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    meta: Arc<Meta>,
    state: Arc<StateLock>,
    limits: Limits,
    #[new(value = "Capacity::unknown().into()")]
    capacity: Mutex<Capacity>,
    /// As last measured, with the codes that the tiers had then.
    #[new(default)]
    tier_rooms: Mutex<(Vec<CodeId>, Vec<TierRoom>)>,
}

impl Allocator {
    pub(super) fn capacity(&self) -> Capacity {
        *self.capacity.lock()
    }

    /// The data in a full stripe of the code that comes next.
    pub fn full_stripe_bytes(&self) -> u64 {
        self.capacity().stripe_bytes
    }

    pub fn largest_stripe_bytes(&self) -> u64 {
        self.capacity().largest_stripe_bytes
    }

    pub(super) fn full_bytes_in(&self, code: &Code) -> usize {
        full_stripe_bytes(code, self.capacity().most_shard_bytes, self.limits.coded_stripe_bytes())
    }

    /// What so many more bytes of keys and values take from the room for data.
    pub fn cost_of_metadata(&self, bytes: u64) -> u64 {
        (bytes.saturating_mul(TREE_COST) as f64 * self.capacity().per_metadata_byte) as u64
    }

    /// Whether some disk has none left for users.
    pub fn has_few_inodes(&self) -> bool {
        self.capacity().has_few_inodes
    }

    /// Whether a stripe of this size is worth merging with others.
    pub fn is_small(&self, code: &Code, data_bytes: u32) -> bool {
        (data_bytes as usize) < self.full_bytes_in(code) / 2
    }

    /// The code for a stripe that is begun now.
    pub(super) fn next_code(&self, state: &State) -> Result<(CodeId, Arc<Code>), Fault> {
        let (ids, (measured, rooms)) = (state.codes().tier_ids(), &*self.tier_rooms.lock());
        let id = ids[if measured == ids { next_tier(rooms, state.pending_bytes()) } else { 0 }];
        Ok((id, state.code_by_id(id)?))
    }

    pub fn next_width(&self) -> usize {
        self.next_code(&self.state.read()).map_or(0, |(_, code)| code.columns())
    }

    /// The codes of new stripes.
    pub fn tiers(&self) -> Tiers {
        self.state.read().codes().tiers().expect("a pool without a code is not opened")
    }

    /// Every disk's account, as it is now.
    pub fn map(&self) -> SpaceMap {
        let Totals { disk_bytes, spare_bytes, .. } = self.state.read().totals().clone();
        let keepers = self.disks.roster(|roster| roster.keepers.clone());
        let entries: Vec<_> = self.disks.listed().into_iter().map(|(m, disk)| (m, disk.files(), disk)).collect();
        // An absent disk keeps its share, or the others would take the room that it comes back to.
        let shares = |site: &Site| {
            let on_it = |(entry, files, _): &&(RosterEntry, Option<Arc<DiskFiles>>, _)| match files {
                Some(files) => files.site().filesystem == site.filesystem,
                None => entry.role == Role::Active && entry.mount_point() == site.mount_point,
            };
            entries.iter().filter(on_it).count().max(1) as u64
        };
        let demands = Demands {
            journal_bytes: self.meta.journal_file_bytes(),
            tree_growth_bytes: self.meta.tree_growth_bytes(MAX_TREE_COPY_BYTES),
            full_shard_bytes: self.capacity().shard_bytes,
        };
        let standbys = self.standbys(&disk_bytes);
        let clusters = number_clusters(&entries.iter().map(|(.., disk)| disk.domains()).collect::<Vec<_>>());
        let spaces = entries.iter().zip(clusters).map(|((entry, files, disk), cluster)| {
            let (online, keeper) = (disk.is_online(), keepers.contains(&entry.id));
            let [shard_bytes, spare_bytes] =
                [&disk_bytes, &spare_bytes].map(|sums| sums.get(&entry.id).map_or(0, |sum| *sum));
            let measure = |files: &Arc<DiskFiles>| {
                let (room, reserve, sharing) = (files.room(), files.reserve(), shares(files.site()));
                let copy_bytes = if standbys.contains(&entry.id) { self.meta.tree_bytes() } else { 0 };
                let kept_bytes = spare_bytes + copy_bytes.saturating_sub(files.metadata_bytes());
                Measured {
                    size_bytes: room.size_bytes / sharing,
                    free_bytes: room.free_bytes / sharing,
                    free_inodes: room.free_inodes.map(|inodes| inodes / sharing),
                    held_bytes: reserve.bytes_for(Need::Commit),
                    spendable_bytes: reserve.bytes_for(Need::Shard),
                    shard_bytes: shard_bytes + spare_bytes,
                    owed_bytes: disk.owed_bytes.load(Relaxed).saturating_add(kept_bytes),
                    behind: disk.is_behind(),
                    draft_bytes: disk.draft_bytes.load(Relaxed),
                    keeper,
                }
            };
            let absent = Account::of_absent(*disk.size.lock(), shard_bytes + spare_bytes);
            let account =
                match files.as_ref().filter(|_| online).map(|files| Account::of_present(measure(files), demands)) {
                    Some(present) if disk.returning.load(Relaxed) => present.or_as_when_absent(absent),
                    present => present.unwrap_or(absent),
                };
            DiskSpace {
                role: entry.role,
                group: entry.group,
                cluster,
                online,
                keeper,
                account,
                shard_bytes,
                spare_bytes,
                disk: disk.clone(),
            }
        });
        SpaceMap(spaces.collect())
    }

    /// While only metadata disks keep the tree, the disks that keep room to take over from them.
    fn standbys(&self, disk_bytes: &BTreeMap<DiskId, u64>) -> Vec<DiskId> {
        let (mut ids, parity) = self.disks.roster(|roster| {
            let ordinary = roster.entries.iter().filter(|entry| entry.role == Role::Active).map(|entry| entry.id);
            let is_relieved = ordinary.clone().all(|id| !roster.keepers.contains(&id));
            (ordinary.filter(|_| is_relieved).collect::<Vec<_>>(), roster.parity)
        });
        let room = |id: &DiskId| {
            let free_bytes =
                self.disks.get(*id).and_then(|disk| disk.files()).map_or(0, |files| files.room().free_bytes);
            free_bytes.saturating_add(disk_bytes.get(id).copied().unwrap_or(0))
        };
        // In steps of a tenth, so that equal disks do not take turns.
        ids.sort_by_cached_key(|id| Reverse((room(id) as f64).log(1.1) as u32));
        ids.truncate(usize::from(parity) + 2);
        ids
    }

    /// Takes in the disks' latest free space.
    pub fn measure(&self) {
        let state = self.state.read();
        let Ok(tiers) = state.codes().tiers() else { return };
        let (ids, pending_bytes) = (state.codes().tier_ids().to_vec(), state.pending_bytes());
        // Blanks, and shards that wait to be deleted, belong to nobody and would pass for other programs' files.
        let is_tidy = state.dropped.data_bytes() == 0 && state.blanks.is_none();
        drop(state);
        self.disks.set_width(tiers.widest().columns());
        let map = self.map();
        let (capacity, rooms) = Capacity::measure(&map, &tiers, self.limits, pending_bytes);
        *self.tier_rooms.lock() = (ids, rooms);
        if std::mem::replace(&mut *self.capacity.lock(), capacity).shard_bytes < capacity.shard_bytes {
            // What the inodes hold was judged by smaller shards.
            return self.measure();
        }
        let is_whole = |disk: &&DiskSpace| is_tidy && disk.online && !disk.disk.is_behind();
        for disk in map.0.iter().filter(is_whole) {
            *disk.disk.size.lock() =
                Size { disk_bytes: disk.account.size_bytes, capacity_bytes: disk.capacity_bytes() };
        }
    }

    /// Whether enough disks are here for new data.
    pub fn can_place(&self) -> bool {
        self.capacity().can_place
    }

    /// Also for the stripes in memory, which may have an earlier code.
    pub fn can_place_all(&self) -> bool {
        let map = self.map();
        self.state.read().codes_to_place().all(|code| map.can_place(&code))
    }

    pub fn space(&self) -> Space {
        let state = self.state.read();
        let capacity = self.capacity();
        let unsealed = state.unsealed_bytes();
        // Those are stored twice for a moment, and then their old place is dead.
        let moving = state.moving.map_or(0, |(_, bytes)| u64::from(bytes));
        // With no room at all, and none about to come back, the cleaner cannot win anything.
        let can_clean = capacity.for_moves + moving + state.dropped.data_bytes() > 0;
        let (dead, unsure) = if can_clean { (state.totals.dead_bytes, state.totals.unsure_bytes) } else { (0, 0) };
        let dead = state.dropped.data_bytes() + dead.saturating_sub(unsure);
        let tree_growth = (state.table.growth_bytes() as f64 * capacity.per_metadata_byte) as u64;
        let held = Space::cost_of_holding(state.counts.held_bytes);
        let spoken_for = unsealed + capacity.held_back + capacity.promised + held;
        // Held room cannot be won back later, so it is guarded against all that the tree's growth may come to.
        let untouchable = unsealed + capacity.for_cleaner + held + tree_growth * if held > 0 { TREE_COST } else { 1 };
        let ready = capacity.above_floor.saturating_sub(unsealed + moving + capacity.for_cleaner + tree_growth);
        Space {
            used: state.totals.live_bytes + state.counts.held_bytes,
            saved: state.totals.saved_bytes,
            available: (capacity.above_floor + dead).saturating_sub(spoken_for),
            unsure: if capacity.is_short_of_inodes { u64::MAX } else { unsure },
            ready: if capacity.lacks_room_for_metadata { 0 } else { ready },
            unpromised: (capacity.above_floor + dead).saturating_sub(untouchable),
            for_moves: capacity.for_moves.saturating_sub(unsealed),
            cleaner_needs: capacity.for_cleaner,
            reserve: capacity.floor + capacity.held_back,
            awaits_keepers: capacity.lacks_room_for_metadata && ready > 0,
            awaits_checkpoint: tree_growth > capacity.for_cleaner / 3,
        }
    }

    /// Whether all the keepers, or else `fewest` of them, could add this much data to their journals.
    pub(super) fn journals_can_take(&self, bytes: u64, fewest: usize) -> bool {
        let has_room = |files: &Arc<DiskFiles>| {
            files.room().free_bytes >= bytes.saturating_sub(files.reserve().bytes_for(Need::Tree))
        };
        let keepers = self.map().0.into_iter().filter(|d| d.online && d.keeper).filter_map(|d| d.disk.files());
        let (able, unable): (Vec<_>, Vec<_>) = keepers.partition(has_room);
        unable.is_empty() || able.len() >= fewest
    }

    /// Has each disk hold the room that commits need. One that cannot is tried again the next time.
    pub fn tend_reserves(&self) {
        let mut batch = Batch::new();
        for DiskSpace { disk, account, .. } in self.map().0.into_iter().filter(|d| d.online) {
            let target = account.reserve();
            if disk.files().is_some_and(|files| files.reserve().next_change(target, files.room()).is_some()) {
                batch.submit(&disk, Priority::Background, disk.clone(), move |files| files.tend_reserve(target));
            }
        }
        for (disk, result) in self.disks.finish(batch) {
            result.unwrap_or_else(|error| disk.note_shortage(&error));
        }
    }

    /// Waits for the room of deleted shards to show as free, until there is `enough`. Returns whether there is.
    pub fn await_freed_room(&self, enough: impl Fn(Space) -> bool) -> bool {
        let owing = |is_first_round: bool| {
            let owes =
                |files: Arc<DiskFiles>| files.gauge.is_owed_room() || is_first_round && files.gauge.is_guessing();
            let mut disks = self.disks.online();
            disks.retain(|disk| disk.files().is_some_and(owes));
            disks
        };
        let (host, mut since) = (&self.host, None);
        loop {
            let disks = owing(since.is_none());
            if enough(self.space()) || disks.is_empty() {
                return enough(self.space());
            }
            let reclaim = |files: &DiskFiles| files.gauge.reclaim(files.dir().as_ref());
            let started = *since.get_or_insert_with(|| host.uptime());
            let waited = host.uptime() - started;
            for (disk, patience) in self.disks.each(&disks, Priority::Application, reclaim) {
                if !patience.is_ok_and(|patience| waited < patience) {
                    disk.files().inspect(|files| files.gauge.stop_expecting());
                }
            }
            self.measure();
            if !owing(false).is_empty() && !enough(self.space()) {
                std::thread::sleep(Duration::from_millis(5));
            }
        }
    }
}
