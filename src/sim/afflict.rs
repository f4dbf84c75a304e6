//! The things that go wrong within the parity.

use super::image::Image;
use super::run::Life;
use super::world::Ailment;
use crate::disk::SECTOR_BYTES;
use crate::pool::Pool;

/// What it takes for the pool to know of a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Secret {
    Mount,
    Check,
    Healing,
}

impl Life {
    /// Makes a disk misbehave: a tainted one, or another if the parity allows.
    pub fn afflict(&mut self) {
        let mut world = self.world.state();
        let any = self.rng.usize(..world.bays.len());
        let bay = if self.tainted.len() < self.parity { Some(any) } else { self.rng.choice(&self.tainted).copied() };
        let Some(bay) = bay.filter(|_| self.parity > 0) else {
            return;
        };
        self.tainted.insert(bay);
        let (files, mut picks) = (world.bays[bay].image.paths(), self.rng.fork());
        let image = &mut world.bays[bay].image;
        let (event, secret) = match self.rng.u8(..22) {
            0 => {
                world.swap(bay, Image::default());
                ("wiped", None)
            }
            1 if bay < self.earlier.len() => {
                world.swap(bay, self.earlier[bay].clone());
                ("returned stale", Some(Secret::Healing))
            }
            2 | 3 => {
                for (_, node) in files.iter().filter(|_| picks.bool()) {
                    image.file(*node).expect("a file").flip_bit(&mut self.rng.fork());
                }
                ("rotted", Some(Secret::Healing))
            }
            4 => {
                for (path, _) in files.iter().filter(|_| picks.u8(..4) == 0) {
                    let _ = image.relink(&[(path, None)]);
                }
                ("lost files", Some(Secret::Mount))
            }
            5 | 6 => {
                (world.bays[bay].ailment, world.bays[bay].foreign_bytes) = (None, 0);
                ("recovered", None)
            }
            7 => {
                image.shards().into_iter().for_each(|(_, node)| image.file(node).expect("a file").flip_bit(&mut picks));
                ("shards rotted", Some(Secret::Check))
            }
            8 => {
                for (_, node) in image.shards() {
                    let file = image.file(node).expect("a file");
                    file.set_len(picks.u64(..=file.len() / SECTOR_BYTES as u64 / 2) * SECTOR_BYTES as u64);
                    file.flush();
                }
                ("shards cut short", Some(Secret::Mount))
            }
            9 | 10 => {
                // A disk on which no label reads is rightly taken for dead.
                for (_, node) in files.iter().filter(|(path, _)| picks.u8(..4) == 0 && !path.ends_with("label-1")) {
                    let file = image.file(*node).expect("a file");
                    let sector = self.rng.choice(0..file.len() as usize / SECTOR_BYTES);
                    file.bad_sectors.extend(sector.map(|sector| (sector, 0)));
                }
                ("slow bad sectors", Some(Secret::Healing))
            }
            11 => {
                let (path, file) = picks.choice(&files).cloned().unwrap_or_default();
                let bucket = path.rsplit_once('/').filter(|_| path.ends_with(".shard") && picks.u8(..4) == 0);
                image
                    .corrupt
                    .extend(bucket.map_or(Ok(file), |(folder, _)| image.node(folder)).ok().filter(|&node| node > 0));
                ("corrupt inode", Some(Secret::Healing))
            }
            12 => {
                world.bays[bay].fill(0);
                ("filled", None)
            }
            _ => {
                let ailment = Ailment::ALL[self.rng.usize(..Ailment::ALL.len())];
                world.bays[bay].ailment = Some((ailment, [5, 30, 100][self.rng.usize(..3)]));
                let is_plain =
                    matches!(ailment, Ailment::Gone | Ailment::Unmounted | Ailment::Full | Ailment::ReadOnly);
                ("ailing", (!is_plain).then_some(Secret::Healing))
            }
        };
        let ailment = world.bays[bay].ailment;
        drop(world);
        if let Some(secret) = secret.max(self.secrets.get(&bay).copied()) {
            self.secrets.insert(bay, secret);
        }
        self.tell(format_args!("bay {bay} {event}, {ailment:?}"));
        self.count(event);
    }

    /// The process runs short of descriptors for a while. Calls may fail, but no disk and no file gets the blame.
    pub fn starve(&mut self, pool: &Pool) -> &'static str {
        self.tell("starved of descriptors");
        let disks = &pool.parts().store.disks;
        let sound = |life: &Life| {
            let entries = disks.listed().into_iter();
            let untainted = entries
                .filter(|(m, _)| super::world::World::bay_at(m.path()).is_some_and(|bay| !life.tainted.contains(&bay)));
            untainted
                .filter(|(_, disk)| disk.is_online())
                .map(|(_, disk)| (*disk.errors.lock(), disk.clone()))
                .collect::<Vec<_>>()
        };
        let (earlier, before) = (pool.status(), sound(self));
        self.world.state().starvation = [10, 50, 100][self.rng.usize(..3)];
        self.outage = true;
        for _ in 0..self.rng.u8(1..12) {
            match self.rng.u8(..4) {
                0 => drop(self.call(pool)),
                1 => self.made_durable(pool.sync()),
                _ => self.upkeep(pool),
            }
        }
        let status = pool.status();
        (self.world.state().starvation, self.outage) = (0, false);
        self.world.pass_time(11);
        if !self.has_stopped() {
            for (errors, disk) in before.iter().filter(|(_, disk)| disks.get(disk.id).is_some()) {
                assert_eq!((disk.reason(), disk.errors.lock().write), (None, errors.write), "seed {}", self.seed);
            }
            // What an outage has left on the list stays there until it can be read again.
            let blames_files = !status.damaged_files.is_empty() && earlier.damaged_files.is_empty();
            let blames_metadata = status.metadata_damaged && !earlier.metadata_damaged;
            assert!(!blames_files && !blames_metadata, "seed {}: {status:?}", self.seed);
            self.count("starved");
        }
        "upkeep"
    }
}
