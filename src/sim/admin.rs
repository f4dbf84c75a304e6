//! What the owner of a simulated pool does: reshaping it, healing it, and at last emptying it.

use super::model::Model;
use super::run::Life;
use super::snapshots::assert_nothing_left;
use super::world::{Ailment, World};
use crate::code::CodeRequest;
use crate::disk::label::Role;
use crate::pool::status::{DiskState, PoolState, Status};
use crate::pool::{Pool, PoolError};
use crate::stripe::Level;

const MOST_BAYS: usize = 12;
const MOST_STEPS: usize = 3000;

impl Life {
    pub fn new_bay(&mut self) -> std::path::PathBuf {
        self.world.add_disk(self.rng.u64(8..20) << 20)
    }

    pub fn administer(&mut self, pool: &Pool) -> &'static str {
        let status = pool.status();
        let staying: Vec<_> = status.disks.iter().filter(|disk| disk.state != DiskState::Draining).collect();
        let disk = std::path::PathBuf::from(&staying[self.rng.usize(..staying.len())].path);
        let disks = &pool.parts().store.disks;
        let active = disks.roster(|roster| roster.entries.iter().filter(|m| m.role == Role::Active).count());
        let has_room = self.world.state().bays.len() < MOST_BAYS;
        let parity = self.rng.usize(1..=3);
        // Writing needs a majority too, so pools keep more than twice their parity in disks.
        let (event, result) = match self.rng.u8(..7) {
            _ if !status.jobs.is_empty() && self.rng.u8(..3) == 0 => {
                ("cancel", pool.cancel(status.jobs[self.rng.usize(..status.jobs.len())].kind).map(drop))
            }
            0 if has_room && self.rng.u8(..4) == 0 => {
                ("add for metadata", pool.add_for_metadata(&self.new_bay()).map(drop))
            }
            0 if has_room => ("add", pool.add(&self.new_bay()).map(drop)),
            1 | 2 if has_room => ("replace", pool.replace(&disk, &self.new_bay()).map(drop)),
            3 if active > 2 * status.code.parity().max(self.parity) + 1 => ("remove", pool.remove(&disk).map(drop)),
            4 if active > 2 * parity && parity >= self.tainted.len() => {
                self.parity = self.parity.min(parity);
                let w = self.rng.bool().then_some(2);
                let groups = Some(if active.is_multiple_of(2) { self.rng.usize(1..=2) } else { 1 });
                let request = CodeRequest { parity: Some(parity), w, groups, ..CodeRequest::default() };
                ("recode", pool.recode(&request).map(drop))
            }
            5 if self.seed % 2 == 1 && self.rng.bool() => ("compress", pool.compress(Level::new(1).expect("a level"))),
            5 => ("upgrade", pool.upgrade()),
            _ => ("scrub", pool.scrub()),
        };
        self.tell(format_args!("{event} {disk:?} {parity}: {result:?}"));
        match result {
            Ok(()) => self.count(event),
            Err(
                PoolError::Code(_)
                | PoolError::WouldNotFit { .. }
                | PoolError::TooFewLeft { .. }
                | PoolError::TooSmall { .. }
                | PoolError::NotRunning(_)
                | PoolError::NotCancellable
                | PoolError::NoEarlierCode
                | PoolError::NoRoomToStay { .. }
                | PoolError::AlreadyUndoing
                | PoolError::RemoveComesFirst
                | PoolError::CannotStay { .. },
            ) => self.count("refused"),
            Err(PoolError::TooManyOut) if !self.tainted.is_empty() => self.count("refused"),
            Err(error) => self.excuse(error),
        }
        "admin"
    }

    /// Runs upkeep until nothing is left to do. `None` if the process stopped first.
    fn settle(&mut self, pool: &Pool) -> Option<Status> {
        let parts = pool.parts();
        for _ in 0..MOST_STEPS {
            pool.watch();
            let _ = (parts.store.sealer.seal_next(), parts.upkeep.chores.step());
            let worked = parts.upkeep.scheduler.step();
            if self.has_stopped() {
                return None;
            } else if !worked {
                let status = pool.status();
                let waiting = |state| matches!(state, DiskState::Failing | DiskState::Hung);
                if status.jobs.is_empty()
                    && !status.disks.iter().any(|disk| waiting(disk.state))
                    && parts.upkeep.surveyor.is_surveyed()
                {
                    return Some(status);
                }
                self.world.pass_time(100);
            }
        }
        let accounts: Vec<_> = parts.store.allocator.map().0.iter().map(|disk| disk.account).collect();
        self.tell(format_args!("{:?} {accounts:?}", parts.store.allocator.space()));
        panic!("seed {}: upkeep never ends: {:?}", self.seed, pool.status());
    }

    /// Every disk recovers, or is replaced if it is gone. A scrub must then leave the pool whole.
    pub fn heal(&mut self, pool: &Pool) -> &'static str {
        self.tell("heal");
        let entries: Vec<_> = pool.status().disks.iter().filter_map(|disk| World::bay_at(disk.path.as_ref())).collect();
        for bay in self.tainted.clone() {
            let world = self.world.state();
            let gone = world.bays[bay].ailment.is_some_and(|ailment| ailment.0 == Ailment::Gone);
            let replaceable = gone && entries.contains(&bay) && world.bays.len() < MOST_BAYS;
            drop(world);
            if replaceable && self.rng.bool() && pool.replace(&World::path(bay), &self.new_bay()).is_ok() {
                self.tell(format_args!("replaced bay {bay}"));
                self.count("replaced dead");
            } else {
                self.world.state().bays[bay].ailment = None;
            }
        }
        for bay in &mut self.world.state().bays {
            // A corrupt shard stays so. Other files are few, so a pool cannot do without them for ever.
            let shards = bay.image.shards();
            bay.image.corrupt.retain(|node| shards.iter().any(|shard| shard.1 == *node));
            bay.foreign_bytes = 0;
            // With bad sectors in two of its labels a disk may pass for dead, and would have to be replaced.
            let mut labels = bay.image.paths();
            labels.retain(|(path, node)| {
                (path.contains("label") || path.ends_with("roster"))
                    && bay.image.file(*node).is_ok_and(|file| !file.bad_sectors.is_empty())
            });
            if labels.len() >= 2 {
                labels.iter().for_each(|(_, node)| bay.image.file(*node).expect("a file").bad_sectors.clear());
            }
        }
        self.world.state().bays.iter_mut().for_each(|bay| bay.image.write_back());
        // A disk that could not take a copy of the metadata is asked again after a minute.
        self.world.pass_time(60);
        // The first scrub may have been under way, and so have passed over new damage.
        for round in 0..3 {
            (0..3).for_each(|_| pool.watch());
            if round > 0 {
                pool.scrub().unwrap_or_else(|error| self.excuse(error));
            }
            let Some(status) = self.settle(pool) else {
                return "healing";
            };
            if round == 2 {
                let parity = status.code.parity();
                assert_eq!(
                    (status.state, status.can_lose),
                    (PoolState::Healthy, parity as i32),
                    "seed {}: {status:?}",
                    self.seed
                );
                let flaws: u64 = status.disks.iter().map(|disk| disk.scrub.mended_bytes + disk.scrub.lost_bytes).sum();
                assert_eq!(flaws, 0, "seed {}: a scrub left something for the next: {status:?}", self.seed);
                self.parity = parity;
                self.assert_no_strays(pool);
            }
        }
        self.world.state().bays.iter_mut().for_each(|bay| bay.image.write_back());
        self.tainted.clear();
        self.secrets.clear();
        self.count("healed");
        "healing"
    }

    /// With every file deleted, nothing may be left: no count is off, and no shard has leaked.
    pub fn finish(&mut self) {
        let pool = self.recover().expect("nothing stops the process now");
        self.heal(&pool);
        self.delete_everything(&pool);
        let fs = pool.fs();
        let status = self.settle(&pool).expect("nothing stops the process now");
        assert_eq!((status.space.used_bytes, fs.usage().expect("usage").inodes), (0, 1), "seed {}", self.seed);
        let totals = pool.parts().store.state.read().totals().clone();
        assert!(
            totals.dead_bytes == 0 && totals.disk_bytes.is_empty() && totals.spare_bytes.is_empty(),
            "seed {}: {totals:?}",
            self.seed
        );
        assert_nothing_left(&pool, self.seed);
        self.assert_all_room_is_back(&pool);
    }

    pub fn delete_everything(&mut self, pool: &Pool) {
        let (fs, state) = (pool.fs(), self.states.pop().expect("there is a current state"));
        assert!(Model::read_all(&fs) == Ok(state.clone()), "seed {}: the files have changed", self.seed);
        for snapshot in pool.snapshots().list().expect("list") {
            let deleted = pool.snapshots().delete(&[&snapshot.name]);
            deleted.unwrap_or_else(|error| panic!("seed {}: stuck: cannot delete a snapshot: {error}", self.seed));
        }
        for ((dir, name), ino) in state.names.iter().rev() {
            let removed =
                if state.nodes[ino].is_directory { fs.remove_directory(*dir, name) } else { fs.unlink(*dir, name) };
            removed.unwrap_or_else(|error| {
                panic!("seed {}: stuck: cannot delete: {error}: {:?}", self.seed, pool.status())
            });
        }
        pool.sync().unwrap_or_else(|error| panic!("seed {}: stuck: cannot commit deletions: {error}", self.seed));
        self.states = vec![Model::default()];
    }
}
