//! Reading the tree's pages many at a time: how many requests it takes, and what a bad one among them costs.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::mpsc;
use std::time::Duration;

use super::fixture::{Case, edit_table};
use super::run::{open, options};
use crate::disk::{DiskId, SECTOR_BYTES, TREE};
use crate::meta::{Key, Table};
use crate::pool::Options;
use crate::pool::status::PoolState;
use crate::stripe::Store;

const PAGE_BYTES: usize = 16 << 10;
const LEAVES: u64 = 200;
/// Eight fill a leaf.
const VALUE_BYTES: usize = 2000;
const KEYS: u64 = 8 * LEAVES;
/// One of the leaves, well into a walk.
const BAD_PAGE: usize = 100;

fn key(number: u64) -> Key {
    Key::new(b'z').number(number)
}

fn put(store: &Store, numbers: impl Iterator<Item = u64>, fill: u8) {
    edit_table(store, |table| numbers.for_each(|number| table.put(key(number), &vec![fill; VALUE_BYTES]))).unwrap();
}

fn read_all(table: &Table) -> Vec<u8> {
    let prefix = Key::new(b'z');
    table.collect(&prefix, &prefix, usize::MAX, |_, value| Ok(value[VALUE_BYTES])).unwrap()
}

/// A pool with a tree that was written together, and is not cached.
struct Cold(Case);

impl Cold {
    fn new() -> Cold {
        let mut cold = Cold(Case::new(8, Default::default(), 64 << 20));
        put(cold.store(), 0..KEYS, 1);
        cold.chill();
        cold
    }

    fn chill(&mut self) {
        self.0.reopen(&Options { memory_bytes: 256 << 20, ..options() });
    }

    fn store(&self) -> &Store {
        &self.0.pool.parts().store
    }

    fn keeper(&self, index: usize) -> usize {
        self.store().disks.keepers()[index].id.0.into()
    }

    fn suspects(&self) -> Vec<usize> {
        (0..8).filter(|&bay| self.store().meta.is_suspect(DiskId(bay as u16))).collect()
    }

    fn count_io(&self, work: impl FnOnce()) -> u64 {
        let before = self.0.world.state().io_count;
        work();
        self.0.world.state().io_count - before
    }

    fn walk(&self) {
        assert_eq!(read_all(&self.store().state.read().table), [1; KEYS as usize]);
    }

    fn assert_mends(&self, bay: usize) {
        assert_eq!(self.suspects(), [bay]);
        assert!(!self.store().meta.has_lost_pages());
        assert_eq!((self.0.work().state, self.suspects()), (PoolState::Healthy, vec![]));
    }
}

#[test]
fn a_walk_reads_many_pages_a_request() {
    let cold = Cold::new();
    let reads = cold.count_io(|| cold.walk());
    assert!(reads <= LEAVES / 16, "{reads} reads");
}

#[test]
fn scattered_lookups_read_only_their_own_pages() {
    let cold = Cold::new();
    let get = |leaf: u64| cold.store().state.read().table.get::<Vec<u8>>(&key(8 * leaf), "value").unwrap().unwrap();
    // A page that had come along with another would cost no read of its own.
    (0..50).for_each(|step| assert_eq!(cold.count_io(|| drop(get(10 + step * 67 % 180))), 1));
}

#[test]
fn a_checkpoint_reads_many_pages_a_request() {
    let cold = Cold::new();
    let checkpoint = |numbers: Range<u64>, fill| {
        put(cold.store(), numbers.step_by(8), fill);
        cold.count_io(|| cold.store().checkpointer.checkpoint().unwrap())
    };
    // The second finds the same pages cached.
    let (when_cold, when_warm) = (checkpoint(0..KEYS, 2), checkpoint(0..KEYS, 3));
    assert!(when_cold <= when_warm + LEAVES / 8, "{when_cold} calls against {when_warm}");
}

#[test]
fn a_checkpoint_reads_from_every_keeper_and_takes_no_bad_page() {
    for index in 0..4 {
        let mut cold = Cold::new();
        let bay = cold.keeper(index);
        cold.0.zero(bay, TREE, 0, usize::MAX);
        put(cold.store(), (0..KEYS).step_by(8), 2);
        cold.store().checkpointer.checkpoint().unwrap();
        cold.assert_mends(bay);
        cold.chill();
        let expected: Vec<_> = (0..KEYS).map(|number| 1 + u8::from(number % 8 == 0)).collect();
        assert_eq!(read_all(&cold.store().state.read().table), expected);
    }
}

#[test]
fn the_first_change_after_a_crash_waits_for_no_merge() {
    let mut cold = Cold::new();
    put(cold.store(), 0..KEYS, 2);
    cold.0.pool.fs().sync().unwrap();
    cold.0.world.state().restart(true);
    cold.0.pool = open(&cold.0.world, &options()).unwrap();
    let calls = cold.count_io(|| {
        put(cold.store(), 0..1, 3);
        cold.0.pool.fs().sync().unwrap();
    });
    assert!(calls <= LEAVES / 4, "{calls} calls");
    cold.0.work();
    assert!(cold.store().state.read().table.frozen().is_none());
}

#[test]
fn a_wrong_page_in_a_run_counts_once_against_its_own_disk() {
    let cold = Cold::new();
    let bay = cold.keeper(0);
    cold.0.zero(bay, TREE, (BAD_PAGE * PAGE_BYTES) as u64, PAGE_BYTES);
    cold.walk();
    let errors: u64 = cold.store().disks.all().iter().map(|disk| disk.errors.lock().checksum).sum();
    assert_eq!(errors, 1);
    cold.assert_mends(bay);
}

#[test]
fn a_slow_sector_in_a_run_is_met_once_and_rewritten() {
    let cold = Cold::new();
    let bay = cold.keeper(0);
    let with_bad_sectors = |act: &dyn Fn(&mut BTreeMap<usize, u32>)| {
        let image = &mut cold.0.world.state().bays[bay].image;
        let (_, node) = image.paths().into_iter().find(|(path, _)| path.ends_with(TREE)).unwrap();
        act(&mut image.file(node).unwrap().bad_sectors);
    };
    with_bad_sectors(&|sectors| _ = sectors.insert(BAD_PAGE * PAGE_BYTES / SECTOR_BYTES + 1, 0));
    let reads = cold.count_io(|| cold.walk());
    assert!(reads <= LEAVES / 8, "{reads} reads");
    cold.assert_mends(bay);
    with_bad_sectors(&|sectors| assert!(sectors.is_empty()));
    assert_eq!(cold.0.world.state().most_tries, 1);
}

#[test]
fn a_reader_outside_the_lock_holds_up_no_change_and_its_pages_are_not_reused() {
    /// Stands for the lock, and runs other work at the moment that it is let go.
    struct OnDrop<F: FnMut()>(F);
    impl<F: FnMut()> Drop for OnDrop<F> {
        fn drop(&mut self) {
            self.0()
        }
    }

    let cold = Cold::new();
    let (store, wanted) = (cold.store(), key(KEYS / 2));
    let descent = store.state.read().table.descent(&wanted).expect("the leaf is not cached");
    std::thread::scope(|scope| {
        let meanwhile = || {
            put(store, 0..KEYS, 2);
            let (done, ended) = mpsc::channel();
            scope.spawn(move || {
                store.checkpointer.checkpoint().unwrap();
                put(store, 0..KEYS, 3);
                store.checkpointer.checkpoint().unwrap();
                let _ = done.send(());
            });
            assert!(ended.recv_timeout(Duration::from_secs(1)).is_err(), "the reader's pages were written over");
        };
        descent.run(&wanted, OnDrop(meanwhile));
    });
    assert!(cold.suspects().is_empty() && !store.meta.has_lost_pages());
}
