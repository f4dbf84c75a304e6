//! The pool that a scenario starts with, and the steps that several of them take.

use super::calls::{create, noise};
use super::image::Image;
use super::model::Model;
use super::run::{create_and_open, open, options, step_upkeep};
use super::world::{Ailment, World};
use crate::code::CodeRequest;
use crate::disk::Fault;
use crate::fs::{Ino, Kind};
use crate::meta::Table;
use crate::pool::status::Status;
use crate::pool::{Options, Pool};
use crate::stripe::{Store, Stripe, StripeId};

pub fn stripes(pool: &Pool) -> Vec<Stripe> {
    first_stripes(pool, usize::MAX)
}

pub fn first_stripes(pool: &Pool, limit: usize) -> Vec<Stripe> {
    pool.parts().store.state.read().stripes(StripeId(0)..StripeId::END, limit).unwrap()
}

/// Moves the data out of these stripes, none of which may fail.
#[track_caller]
pub fn evacuate(pool: &Pool, stripes: &[Stripe]) {
    assert_eq!(pool.parts().store.relocator.evacuate(stripes.iter().map(|stripe| stripe.id).collect()), Ok(vec![]));
}

/// Changes keys behind the filesystem's back.
pub fn edit_table(store: &Store, edit: impl FnOnce(&mut Table)) -> Result<(), Fault> {
    store.writer.change(|txn| {
        edit(txn.table);
        Ok(())
    })
}

/// Lets upkeep work on an idle pool until it has nothing left to do.
pub fn idle(world: &World, pool: &Pool) {
    let mut quiet = 0;
    while quiet < 4 && !world.state().has_stopped() {
        world.pass_time(4);
        pool.watch();
        quiet = if step_upkeep(pool) { 0 } else { quiet + 1 };
    }
}

/// Appends to the file until the pool refuses even a small write.
pub fn fill(pool: &Pool, file: Ino) {
    let fs = pool.fs();
    for piece in [noise(0, 256 << 10), noise(1, 4 << 10)] {
        let refusal =
            std::iter::repeat_with(|| fs.write(file, fs.inode(file)?.size, &piece, true)).find(Result::is_err);
        assert_eq!(refusal, Some(Err(Fault::NoSpace.into())));
    }
}

pub fn survey_anew(pool: &Pool) {
    let surveyor = &pool.parts().upkeep.surveyor;
    surveyor.resurvey_all();
    surveyor.survey_all();
}

/// The files outlive a power cut and the loss of these disks, with no chance to repair anything first.
pub fn assert_survives(world: &World, model: &Model, bays: &[usize]) {
    let world = world.fork();
    world.state().restart(true);
    bays.iter().for_each(|&bay| world.state().bays[bay].ailment = Some((Ailment::Gone, 100)));
    let pool = open(&world, &Options { read_only: true, ..options() }).unwrap();
    assert!(Model::read_all(&pool.fs()).as_ref() == Ok(model), "without bays {bays:?}");
}

/// A simulated pool, with a model of its files.
pub struct Case {
    pub world: World,
    pub pool: Pool,
    pub file: Ino,
    pub model: Model,
}

impl Case {
    /// A pool with one file of a few stripes.
    pub fn new(disks: usize, request: CodeRequest, disk_bytes: u64) -> Case {
        let world = World::new(0, &vec![disk_bytes; disks]);
        let pool = create_and_open(&world, &request, &options());
        let mut case = Case { world, pool, file: Ino::ROOT, model: Model::default() };
        case.file = case.put("file", &noise(0, 500_000));
        case.pool.sync().unwrap();
        case
    }

    pub fn plain(disks: usize) -> Case {
        Case::new(disks, CodeRequest::default(), 16 << 20)
    }

    /// Closes the pool, and cuts the power.
    pub fn shut_down(&self) {
        self.pool.close().unwrap();
        self.world.state().restart(true);
    }

    pub fn reopen(&mut self, options: &Options) {
        self.shut_down();
        self.pool = open(&self.world, options).unwrap();
    }

    pub fn create(&mut self, name: &str) -> Ino {
        create(&self.pool.fs(), &mut self.model, Ino::ROOT, name.as_bytes(), Kind::File).unwrap()
    }

    pub fn put(&mut self, name: &str, bytes: &[u8]) -> Ino {
        let file = self.create(name);
        self.overwrite(file, 0, bytes);
        file
    }

    pub fn overwrite(&mut self, file: Ino, offset: usize, bytes: &[u8]) {
        self.pool.fs().write(file, offset as u64, bytes, true).unwrap();
        self.model.write(file, offset, bytes);
    }

    pub fn write(&mut self, file: Ino, offset: usize, len: usize) {
        self.overwrite(file, offset, &noise(file.0 << 32 | offset as u64, len));
    }

    pub fn write_mebibytes(&mut self, count: usize) {
        for number in 0..count {
            let file = self.create(&number.to_string());
            self.write(file, 0, 1 << 20);
        }
    }

    pub fn keepers(&self) -> Vec<usize> {
        self.pool.status().disks.iter().filter(|disk| disk.metadata).map(|disk| disk.id.into()).collect()
    }

    pub fn paths(&self, bay: usize, part: &str) -> Vec<String> {
        self.world.state().bays[bay].image.paths_with(part).into_iter().map(|(path, _)| path).collect()
    }

    pub fn delete_files(&self, bay: usize, part: &str) {
        for path in self.paths(bay, part) {
            self.world.state().bays[bay].image.relink(&[(&path, None)]).unwrap();
        }
    }

    /// Leaves each disk that many free inodes.
    pub fn limit_inodes(&self, free: u64) {
        self.world.state().bays.iter_mut().for_each(|bay| bay.inodes = Some(bay.image.used().1 + free));
    }

    pub fn set(&self, bay: usize, ailment: Option<Ailment>) {
        self.world.state().bays[bay].ailment = ailment.map(|ailment| (ailment, 100));
        (0..3).for_each(|_| self.pool.watch());
    }

    pub fn wipe(&self, bay: usize) {
        self.world.state().swap(bay, Image::default());
        self.set(bay, None);
    }

    /// Zeroes `len` bytes from `offset` on in the disk's files whose names contain `name`.
    pub fn zero(&self, bay: usize, name: &str, offset: u64, len: usize) {
        let image = &mut self.world.state().bays[bay].image;
        for (_, node) in image.paths_with(name) {
            let file = image.file(node).unwrap();
            file.write(offset, &vec![0; len.min(file.len().saturating_sub(offset) as usize)]);
            file.flush();
        }
    }

    pub fn work(&self) -> Status {
        for _ in 0..50 {
            self.world.pass_time(4);
            self.pool.watch();
            step_upkeep(&self.pool);
        }
        self.pool.status()
    }

    pub fn assert_whole(&self) {
        assert!(Model::read_all(&self.pool.fs()) == Ok(self.model.clone()), "the files do not read back");
    }

    pub fn assert_survives_a_power_cut_and_the_loss_of(&self, bays: &[usize]) {
        assert_survives(&self.world, &self.model, bays);
    }
}
