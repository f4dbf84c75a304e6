//! The room that large disks hold back, against stripes too large for the other tests' disks.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use super::fixture::{Case, evacuate, first_stripes};
use super::run::{open, options};
use super::world::World;
use crate::code::CodeRequest;
use crate::disk::{DiskId, Fault, Need};
use crate::fs::{Allocation, Ino};
use crate::pool::Options;
use crate::stripe::{Columns, Rewrite, Stripe};

const MIB: usize = 1 << 20;

fn pool_of(disk_bytes: u64) -> Case {
    let mut case = Case::new(4, CodeRequest::default(), disk_bytes);
    case.reopen(&ample());
    case.work();
    case
}

fn ample() -> Options {
    Options { memory_bytes: 4 << 30, ..options() }
}

impl Case {
    fn assert_last_pieces_are_held(&self) {
        for space in self.pool.parts().store.allocator.map().0 {
            let reserve = space.disk.files().unwrap().reserve();
            assert_eq!(reserve.bytes_for(Need::Commit) - reserve.bytes_for(Need::Tree), 8 << 20);
        }
    }

    /// Takes the reserves' pieces from the `first` on, and all free room but `spare_bytes`.
    fn crowd(&self, first: usize, spare_bytes: u64) {
        self.crowd_some(|_| true, first, spare_bytes);
    }

    fn crowd_some(&self, is_crowded: impl Fn(usize) -> bool, first: usize, spare_bytes: u64) {
        for (_, bay) in self.world.state().bays.iter_mut().enumerate().filter(|(index, _)| is_crowded(*index)) {
            let is_taken = |path: &str| (first..8).any(|piece| path.ends_with(&format!("reserve-{piece}")));
            for (_, node) in bay.image.paths().into_iter().filter(|(path, _)| is_taken(path)) {
                bay.image.file(node).unwrap().set_len(0);
            }
            bay.image.write_back();
            bay.fill(spare_bytes);
        }
    }
}

#[test]
fn what_was_accepted_gets_its_parity_when_others_fill_the_disks() {
    let mut case = pool_of(2 << 30);
    let stripe_bytes = case.pool.parts().store.allocator.full_stripe_bytes() as usize;
    case.write_mebibytes(4 * stripe_bytes / MIB - 2);
    case.crowd(8, 0);
    assert_eq!(case.pool.fs().sync(), Ok(()));
    let status = case.pool.status();
    assert_eq!((status.missing_shards, status.can_lose), (0, 1));
    case.assert_whole();
}

#[test]
fn data_that_fits_nowhere_leaves_the_room_to_mount_and_delete() {
    // The 12 would fit, in the very last pieces.
    for mebibytes in [12, 30] {
        let mut case = pool_of(2 << 30);
        case.write_mebibytes(mebibytes);
        case.crowd(4, 0);
        case.pool.watch();
        assert_eq!(case.pool.fs().sync(), Err(Fault::NoSpace.into()));
        case.assert_last_pieces_are_held();
        case.world.state().restart(false);
        let pool = open(&case.world, &ample()).unwrap();
        pool.fs().unlink(Ino::ROOT, b"file").unwrap();
        assert_eq!(pool.fs().sync(), Ok(()));
    }
}

#[test]
fn data_that_fits_in_the_journal_holds_up_no_deletion() {
    let mut case = pool_of(2 << 30);
    case.write_mebibytes(6);
    case.crowd(4, 0);
    case.pool.watch();
    case.pool.fs().unlink(Ino::ROOT, b"file").unwrap();
    assert_eq!(case.pool.fs().sync(), Ok(()));
    case.assert_last_pieces_are_held();
}

#[test]
fn new_data_does_not_cost_the_metadata_the_copies_that_the_parity_needs() {
    let mut case = Case::new(8, CodeRequest::default(), 256 << 20);
    case.reopen(&ample());
    case.work();
    let large = case.create("large");
    (0..48).for_each(|mebibyte| case.write(large, mebibyte * MIB, MIB));
    case.pool.sync().unwrap();
    case.write_mebibytes(4);
    let keepers = |case: &Case| case.pool.parts().store.allocator.map().0.iter().filter(|disk| disk.keeper).count();
    let roomy: Vec<_> = case.pool.parts().store.allocator.map().0.into_iter().filter(|d| d.keeper).take(2).collect();
    case.crowd_some(|bay| roomy.iter().all(|space| usize::from(space.disk.id.0) != bay), 4, 0);
    case.pool.watch();
    assert_eq!((case.pool.fs().sync(), keepers(&case)), (Err(Fault::NoSpace.into()), 4));
    case.pool.fs().unlink(Ino::ROOT, b"file").unwrap();
    case.work();
    assert_eq!((case.pool.fs().sync(), keepers(&case)), (Err(Fault::NoSpace.into()), 4));
    case.pool.fs().unlink(Ino::ROOT, b"large").unwrap();
    case.work();
    assert_eq!((case.pool.fs().sync(), case.work().can_lose), (Ok(()), 2));
}

#[test]
fn data_leaves_the_last_reserve_alone_when_room_goes_unseen() {
    let mut case = pool_of(2 << 30);
    case.write_mebibytes(6);
    case.crowd(2, 0);
    for _ in 0..3 {
        assert_eq!(case.pool.fs().sync(), Err(Fault::NoSpace.into()));
        case.assert_last_pieces_are_held();
    }
}

/// Format 1 kept 56 MiB of each disk, and let a busy pool run down to about 80.
#[test]
fn a_pool_that_is_fuller_than_the_floor_is_cleaned() {
    let mut case = pool_of(5 << 30);
    case.reopen(&Options { memory_bytes: 64 << 20, ..options() });
    let fs = case.pool.fs();
    let [kept, deleted] = ["kept", "deleted"].map(|name| case.create(name));
    for turn in 0..8 {
        for (ino, len) in [(kept, MIB / 4), (deleted, MIB)] {
            case.write(ino, turn * len, len);
        }
        case.pool.sync().unwrap();
    }
    case.crowd(0, 80 << 20);
    case.pool.watch();
    fs.unlink(Ino::ROOT, b"deleted").unwrap();
    case.work();
    assert_eq!(case.pool.parts().store.state.read().totals().dead_bytes, 0);
}

fn after_files(world: &World, count: usize, action: Arc<dyn Fn() + Send + Sync>) {
    let later = world.clone();
    world.state().meanwhile =
        Some(if count == 0 { action } else { Arc::new(move || after_files(&later, count - 1, action.clone())) });
}

/// While `work` makes the last shard of a stripe, another thread asks for nearly all that `df` showed before.
fn assert_room_is_granted_during(case: &mut Case, work: impl FnOnce(&Case)) {
    let (fs, allocator, (send, asked)) = (case.pool.fs(), case.pool.parts().store.allocator.clone(), mpsc::channel());
    let disks = case.pool.parts().store.disks.online();
    let (ino, wanted) = (case.create("waiting"), fs.usage().unwrap().available_bytes - (64 << 10));
    let ask = move || {
        disks.iter().filter_map(|disk| disk.files()).for_each(|files| files.gauge.measure(files.dir().as_ref()));
        allocator.measure();
        assert!(allocator.space().available < wanted, "the shards do not show yet");
        let (fs, (ended, end)) = (fs.clone(), mpsc::channel());
        let how = Allocation { zero: false, check_room: true, keep_size: false };
        send.send(thread::spawn(move || (fs.allocate_range(ino, 0, wanted, how, true), ended.send(())).0)).unwrap();
        // Only a refusal comes before the stripe is done.
        let _ = end.recv_timeout(Duration::from_millis(300));
    };
    after_files(&case.world, 3, Arc::new(ask));
    work(case);
    assert_eq!(asked.try_recv().unwrap().join().unwrap(), Ok(()));
}

#[test]
fn a_stripe_that_is_being_written_takes_no_room_twice() {
    let mut case = pool_of(256 << 20);
    case.write_mebibytes(3);
    assert_room_is_granted_during(&mut case, |case| case.pool.fs().sync().unwrap());
}

#[test]
fn a_stripe_that_is_being_moved_takes_no_room_twice() {
    let mut case = pool_of(256 << 20);
    case.write_mebibytes(3);
    case.pool.sync().unwrap();
    assert_room_is_granted_during(&mut case, |case| {
        let last = first_stripes(&case.pool, 100).pop().unwrap();
        evacuate(&case.pool, &[last]);
    });
}

#[test]
fn shards_that_are_being_rebuilt_take_no_room_twice() {
    for replaces in [false, true] {
        let mut case = pool_of(256 << 20);
        case.write_mebibytes(60);
        case.pool.sync().unwrap();
        case.pool.set_paused(true).unwrap();
        let target = if replaces { 4 } else { 0 };
        if replaces {
            let new = case.world.add_disk(256 << 20);
            case.pool.replace(&World::path(0), &new).unwrap();
        } else {
            case.wipe(0);
        }
        let (before, store) = (case.work().space.available_bytes, &case.pool.parts().store);
        let draft = |stripe: Stripe| {
            let (column, mut lacking) =
                (stripe.columns().find(|column| column.1.0 == 0).unwrap().0, Columns::default());
            lacking.set(column, !replaces);
            store.repairer.draft(&Rewrite { stripe, lacking, targets: vec![(column, DiskId(target))] }).unwrap()
        };
        let _drafts: Vec<_> = first_stripes(&case.pool, 100).into_iter().map(draft).collect();
        assert!(case.pool.status().space.available_bytes.abs_diff(before) < MIB as u64);
    }
}
