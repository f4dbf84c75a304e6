//! Where bytes come to lie: in order, in large stripes and still shared, whenever the power fails.

use std::sync::Arc;

use fastrand::Rng;

use super::calls::punch;
use super::fixture::{Case, idle, stripes};
use super::model::Model;
use super::run::{open, options};
use super::world::World;
use crate::code::CodeRequest;
use crate::disk::Fault;
use crate::fs::Ino;
use crate::pool::{Options, Pool};
use crate::stripe::{Reference, Source};

const PIECE_BYTES: usize = 2000;

/// Enough for stripes that only the disks' size limits.
pub fn roomy() -> Options {
    Options { memory_bytes: 80 << 20, ..options() }
}

fn extents(pool: &Pool, ino: Ino) -> usize {
    let stripes = stripes(pool);
    let state = pool.parts().store.state.read();
    let all = stripes.iter().flat_map(|stripe| Reference::list(&state.table, stripe.id, None, usize::MAX).unwrap());
    all.filter(|reference| reference.owner.object == ino.0).count()
}

fn live_bytes(pool: &Pool) -> u64 {
    pool.parts().store.state.read().totals().live_bytes
}

/// Runs `work` on copies of a pool, cutting the power one step later each time, and has each `checked` after a new start.
pub fn cut_at_every_step(
    world: &World,
    options: &Options,
    work: impl Fn(&World, &Pool),
    check: impl Fn(&World, &Pool),
) {
    for io in 1.. {
        let world = world.fork();
        let pool = open(&world, options).unwrap();
        world.stop_after(io);
        world.state().rng.seed(io);
        work(&world, &pool);
        let was_cut = world.state().has_stopped();
        world.state().restart(true);
        drop(pool);
        check(&world, &open(&world, options).unwrap());
        if !was_cut {
            return assert!(io > 20, "there was no work");
        }
    }
}

impl Case {
    pub fn empty(disks: usize, options: &Options) -> Case {
        let mut case = Case::new(disks, CodeRequest::default(), 64 << 20);
        case.pool.fs().unlink(Ino::ROOT, b"file").unwrap();
        case.model = Model::default();
        case.reopen(options);
        case
    }

    pub fn share(&mut self, from: Ino, offset: usize, len: usize, name: &str) -> Ino {
        let copy = self.create(name);
        let count = self.pool.fs().share_range((from, offset as u64), (copy, 0), len as u64, true);
        assert_eq!(count, Ok(len as u64));
        self.model.write(copy, 0, &self.model.nodes[&from].bytes.clone()[offset..][..len]);
        copy
    }

    fn punch(&mut self, ino: Ino, offset: usize, len: usize) {
        punch(&self.pool.fs(), ino, offset as u64, len as u64).unwrap();
        self.model.node_mut(ino).bytes[offset..][..len].fill(0);
    }

    /// Each piece is committed by itself, so none is sorted on its way.
    pub fn write_scattered(&mut self, name: &str, pieces: usize) -> Ino {
        let (ino, mut order) = (self.create(name), (0..pieces).collect::<Vec<_>>());
        Rng::with_seed(1).shuffle(&mut order);
        for piece in order {
            self.write(ino, piece * PIECE_BYTES, PIECE_BYTES);
            self.pool.fs().sync().unwrap();
        }
        self.pool.sync().unwrap();
        ino
    }
}

#[test]
fn writers_that_take_turns_each_get_one_run() {
    let mut case = Case::empty(8, &roomy());
    let files = ["a", "b", "c"].map(|name| case.create(name));
    for piece in 0..100 {
        files.iter().for_each(|&ino| case.write(ino, piece * PIECE_BYTES, PIECE_BYTES));
    }
    case.pool.sync().unwrap();
    assert_eq!(files.map(|ino| extents(&case.pool, ino)), [1; 3]);
    case.reopen(&roomy());
    case.assert_whole();
}

#[test]
fn a_stripe_that_failed_to_seal_may_be_shuffled_before_the_next_try() {
    let mut case = Case::empty(8, &roomy());
    let (from, to) = (case.create("from"), case.create("to"));
    (0..32).rev().for_each(|piece| case.write(from, piece * PIECE_BYTES, PIECE_BYTES));
    case.world.state().starvation = 100;
    assert!(case.pool.sync().is_err());
    let fs = case.pool.fs();
    for (source, target) in (0..32).map(|piece| (piece * PIECE_BYTES, (31 - piece) * PIECE_BYTES)) {
        fs.share_range((from, source as u64), (to, target as u64), PIECE_BYTES as u64, true).unwrap();
        case.model.write(to, target, &case.model.nodes[&from].bytes.clone()[source..][..PIECE_BYTES]);
    }
    case.punch(from, 0, 32 * PIECE_BYTES);
    case.world.state().starvation = 0;
    case.pool.sync().unwrap();
    case.assert_whole();
}

#[test]
fn a_scattered_file_is_put_in_order_once_it_is_quiet_and_stays_shared() {
    let mut case = Case::empty(8, &roomy());
    let file = case.write_scattered("pieces", 300);
    let copy = case.share(file, 0, 300 * PIECE_BYTES, "copy");
    case.share(file, 7777, 55_555, "part");
    assert!(extents(&case.pool, file) > 290);
    idle(&case.world, &case.pool);
    assert_eq!([extents(&case.pool, file), extents(&case.pool, copy)], [1, 1]);
    assert_eq!(live_bytes(&case.pool), 300 * PIECE_BYTES as u64);
    case.assert_whole();
}

#[test]
fn a_few_overwrites_do_not_have_a_whole_file_rewritten() {
    let mut case = Case::empty(8, &roomy());
    let file = case.create("database");
    case.write(file, 0, 2 << 20);
    case.pool.sync().unwrap();
    let first = stripes(&case.pool)[0].id;
    (0..40).for_each(|page| case.write(file, page * 40_000, 100));
    case.pool.sync().unwrap();
    idle(&case.world, &case.pool);
    assert_eq!(stripes(&case.pool)[0].id, first);
    case.assert_whole();
}

#[test]
fn a_slow_writer_s_stripes_become_large_once_the_pool_is_idle() {
    let mut case = Case::empty(8, &roomy());
    let full = case.pool.parts().store.allocator.full_stripe_bytes() as usize;
    for number in 0..40 {
        let file = case.create(&number.to_string());
        case.write(file, 0, full / 11);
        case.pool.sync().unwrap();
    }
    assert_eq!(stripes(&case.pool).len(), 40);
    idle(&case.world, &case.pool);
    let large = stripes(&case.pool).into_iter().filter(|stripe| !stripe.layout.small);
    assert_eq!(large.map(|stripe| stripe.live_bytes as usize).collect::<Vec<_>>(), [full / 11 * 11; 3]);
    case.assert_whole();
}

#[test]
fn shared_bytes_stay_shared_through_cleaning_and_a_new_code_whenever_the_power_fails() {
    let mut case = Case::empty(5, &options());
    let file = case.create("original");
    case.write(file, 0, 120_000);
    // More than one transaction turns, so the move is under way across commits.
    for number in 0..20 {
        case.share(file, number * 1000, 20_000, &number.to_string());
    }
    case.punch(file, 50_000, 70_000);
    case.shut_down();
    let check = |world: &World, pool: &Pool| {
        assert!(Model::read_all(&pool.fs()) == Ok(case.model.clone()));
        idle(world, pool);
        assert!(Model::read_all(&pool.fs()) == Ok(case.model.clone()));
        let stored: u32 = stripes(pool).iter().map(|stripe| stripe.layout.data_bytes).sum();
        assert_eq!((live_bytes(pool), stored), (50_000, 50_000));
    };
    let commit_often = |pool: &Pool| pool.parts().store.state.limit_records(2000);
    let clean = |world: &World, pool: &Pool| {
        commit_often(pool);
        idle(world, pool);
    };
    cut_at_every_step(&case.world, &options(), clean, check);
    let recode = |world: &World, pool: &Pool| {
        let _ = pool.recode(&CodeRequest { parity: Some(1), ..CodeRequest::default() });
        clean(world, pool);
    };
    cut_at_every_step(&case.world, &options(), recode, check);
}

#[test]
fn a_move_that_takes_all_its_memory_still_decodes() {
    let finished = super::within_time(|| {
        let mut case = Case::new(8, CodeRequest::default(), 2 << 30);
        case.reopen(&roomy());
        case.work();
        case.write_mebibytes(40);
        case.pool.sync().unwrap();
        (0..2).for_each(|bay| case.zero(bay, ".shard", 0, usize::MAX));
        let old: Vec<_> = stripes(&case.pool).iter().map(|stripe| stripe.id).collect();
        assert_eq!(case.pool.parts().store.relocator.evacuate(old.clone()), Ok(Vec::new()));
        assert!(stripes(&case.pool).iter().all(|stripe| !old.contains(&stripe.id)));
        case.assert_whole();
    });
    assert!(finished.is_some());
}

#[test]
fn a_move_that_readers_leave_little_memory_does_not_take_the_last_inodes() {
    let case = Case::plain(4);
    let store = &case.pool.parts().store;
    case.limit_inodes(14);
    case.pool.watch();
    let old: Vec<_> = stripes(&case.pool).iter().map(|stripe| stripe.id).collect();
    let everything = stripes(&case.pool).into_iter().map(|s| (0..s.layout.data_bytes, Arc::new(s)));
    let held = store.prefetcher.hold(&everything.map(|(range, s)| Source::Sealed(s, range)).collect::<Vec<_>>());
    assert_eq!(store.relocator.evacuate(old.clone()), Err(Fault::NoSpace));
    assert_eq!(stripes(&case.pool).len(), old.len());
    drop(held);
    assert_eq!(store.relocator.evacuate(old), Ok(Vec::new()));
    case.assert_whole();
}
