//! Faults that pile up over several lives, with no regard for the parity, on a copy of the pool.
//!
//! Never stuck: if the data then decodes and current metadata is at hand, an [owner](super::owner)
//! who does as advised ends with a healthy pool.

use super::calls::set_xattr;
use super::run::Life;
use super::world::{Ailment, World};
use crate::disk::Fault;
use crate::fs::{FsError, Ino, Kind, NewNode};
use crate::pool::Pool;
use crate::pool::status::DiskState;

impl Life {
    pub fn go_through_hardship(&mut self) {
        let mut copy = Life { world: self.copy_of_world(), rng: self.rng.fork(), ..self.clone() };
        let pool = copy.recover().expect("nothing stops the process now");
        copy.heal(&pool);
        if copy.rng.u8(..3) == 0 {
            drop(pool);
            copy.world.state().restart(true);
            copy.be_crowded_out();
        } else {
            copy.suffer(pool);
        }
        self.counts = copy.counts;
    }

    fn suffer(&mut self, mut pool: Pool) {
        self.outage = true;
        for _ in 0..self.rng.u8(1..4) {
            for _ in 0..self.rng.u8(1..6) {
                self.mishap(&pool);
                for _ in 0..self.rng.u8(..8) {
                    self.go_on(&pool);
                }
            }
            if self.rng.u8(..4) == 0 {
                break;
            }
            self.stop_soon();
            for _ in 0..40 {
                self.go_on(&pool);
            }
            drop(pool);
            if self.has_stopped() {
                self.counts.power_cuts += 1;
                *self.counts.cuts_during.entry("hardship").or_default() += 1;
            }
            self.world.state().restart(true);
            self.world.state().vanish_at = None;
            if self.rng.u8(..8) == 0 {
                self.delete_labels();
            }
            if !self.decodes() {
                return self.count("past saving");
            }
            pool = self.mount_as_advised();
        }
        self.world.state().vanish_at = None;
        self.made_durable(pool.fs().sync());
        if self.decodes() { self.cure(pool) } else { self.count("past saving") }
    }

    fn go_on(&mut self, pool: &Pool) {
        match self.rng.u8(..5) {
            _ if self.has_stopped() => {}
            0 => drop(self.call(pool)),
            1 => self.made_durable(pool.fs().sync()),
            _ => self.upkeep(pool),
        }
    }

    fn mishap(&mut self, pool: &Pool) {
        let status = pool.status();
        let bays = |wanted: &dyn Fn(DiskState) -> bool| -> Vec<usize> {
            let disks = status.disks.iter().filter(|disk| wanted(disk.state));
            disks.filter_map(|disk| World::bay_at(disk.path.as_ref())).collect()
        };
        let (all, bad) = (bays(&|_| true), bays(&|state| matches!(state, DiskState::Missing | DiskState::Failing)));
        let any = all[self.rng.usize(..all.len())];
        let worst = self.rng.choice(bad).unwrap_or(any);
        match self.rng.u8(..10) {
            // Mostly while the pool says that it can take one, or few pools would be left to save.
            0..=3 if status.can_lose > 0 || self.rng.u8(..8) == 0 => {
                self.tell(format_args!("bay {any} dies"));
                self.world.state().bays[any].ailment = Some((Ailment::Gone, 100));
            }
            4 => {
                self.tell(format_args!("bay {any} turns read-only"));
                self.world.state().bays[any].ailment.get_or_insert((Ailment::ReadOnly, 100));
            }
            5 if all.len() > 4 => {
                let result = pool.remove(&World::path(worst));
                self.tell(format_args!("remove bay {worst}: {result:?}"));
            }
            choice => {
                let new = self.new_bay();
                let result = if choice == 6 { pool.add(&new) } else { pool.replace(&World::path(worst), &new) };
                self.tell(format_args!("{new:?} is added, or replaces bay {worst}: {choice} {result:?}"));
                if result.is_ok() && self.rng.bool() {
                    let at = self.world.state().io_count + self.rng.u64(..300);
                    self.world.state().vanish_at = Some((at, World::bay_at(&new).into_iter().collect()));
                    self.count("replacement died");
                }
            }
        }
    }

    /// On the keepers, or as `rm *` would on every disk.
    fn delete_labels(&mut self) {
        let everywhere = self.rng.bool();
        self.tell(format_args!("labels are deleted, everywhere: {everywhere}"));
        for bay in &mut self.world.state().bays {
            let files = bay.image.paths();
            let is_keeper = files.iter().any(|(path, _)| path.ends_with("/tree"));
            for (path, _) in files.iter().filter(|(path, _)| path.contains("label-") && (everywhere || is_keeper)) {
                bay.image.relink(&[(path, None)]).expect("a label");
            }
            bay.image.write_back();
        }
    }

    /// Whether a read-only mount gives all that was fsynced.
    fn decodes(&self) -> bool {
        let copy = self.copy_of_world();
        copy.state().restart(false);
        self.open_read_only(&copy).is_ok_and(|pool| self.reads_as_it_was(&pool) == Ok(true))
    }

    /// Other programs take the disks' room, and the pool's own files and names take the rest.
    fn be_crowded_out(&mut self) {
        let mut pool = self.recover().expect("nothing stops the process now");
        let (spare_bytes, new) = (self.rng.u64(..1200 << 10), NewNode::new(Kind::File, 0, 0, 0));
        self.tell(format_args!("all disks are filled, but for {spare_bytes} bytes"));
        self.world.state().bays.iter_mut().for_each(|bay| bay.fill(spare_bytes));
        let fs = pool.fs();
        let mut nameless = Vec::new();
        let full = loop {
            let (len, is_data) = (self.rng.usize(1..60_000), self.rng.u8(..4) > 0 && nameless.len() < 60);
            let grown = fs.create(Ino::ROOT, None, &new).and_then(|(file, _)| {
                nameless.push(file);
                match is_data {
                    true => fs.write(file, 0, &vec![1; len], true),
                    false => set_xattr(&fs, file, b"user.x", &vec![1; len / 2]),
                }
            });
            if let Err(error) = grown.and_then(|()| if self.rng.u8(..4) == 0 { fs.sync() } else { Ok(()) }) {
                break error;
            } else if self.rng.u8(..6) == 0 {
                fs.forget(nameless.swap_remove(self.rng.usize(..nameless.len())), 1);
                let _ = pool.parts().upkeep.chores.step();
            }
        };
        assert_eq!(full, FsError::Storage(Fault::NoSpace), "seed {}", self.seed);
        self.world.state().bays.iter_mut().for_each(|bay| bay.fill(0));
        fs.sync()
            .unwrap_or_else(|error| panic!("seed {}: stuck: what was accepted cannot be kept: {error}", self.seed));
        self.check_honesty(&pool);
        if self.rng.bool() {
            drop(pool);
            self.world.state().restart(true);
            pool = self.recover().expect("nothing stops the process now");
        }
        // With no help from the other programs, deleting must work and give room.
        nameless.into_iter().for_each(|file| pool.fs().forget(file, 1));
        self.delete_everything(&pool);
        self.world.state().bays.iter_mut().for_each(|bay| bay.foreign_bytes = 0);
        self.count("all filled");
        self.cure(pool);
    }
}
