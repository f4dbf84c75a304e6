//! How much the pool looks at its disks' folders: when idle not at all, and after a blink only where it must.

use super::fixture::Case;
use super::world::{Ailment, Looks};
use crate::code::CodeRequest;
use crate::fs::Ino;
use crate::pool::status::PoolState;
use crate::stripe::Bucket;

const DISKS: usize = 8;
const NONE: [Looks; DISKS] = [Looks { listings: 0, lookups: 0 }; DISKS];

impl Case {
    fn at_rest() -> Case {
        let case = Case::plain(DISKS);
        case.work();
        case.take_looks();
        case
    }

    /// Those on each disk since the last call.
    fn take_looks(&self) -> Vec<Looks> {
        self.world.state().bays.iter_mut().map(|bay| std::mem::take(&mut bay.looks)).collect()
    }

    /// Lets no time pass, so that no poll of the folders helps.
    fn missing_shards(&self) -> u64 {
        self.pool.parts().upkeep.surveyor.survey_all();
        self.pool.status().missing_shards
    }

    /// Empties the first shard on a disk. The folder's time does not show that.
    fn empty_a_shard(&self, bay: usize) {
        let image = &mut self.world.state().bays[bay].image;
        let (_, node) = image.shards().into_iter().min().unwrap();
        image.file(node).unwrap().set_len(0);
    }

    fn delete_a_shard(&self, bay: usize) {
        let world = &mut *self.world.state();
        let image = &mut world.bays[bay].image;
        let (path, _) = image.shards().remove(0);
        let folder = image.relink(&[(&path, None)]).unwrap();
        image.modified.insert(folder, world.uptime);
    }

    fn shard_count(&self, bay: usize) -> usize {
        self.world.state().bays[bay].image.shards().len()
    }

    fn add_file(&mut self, name: &str) {
        self.put(name, &vec![1; 500_000]);
        self.pool.sync().unwrap();
    }

    fn go_to_next_bucket(&mut self) {
        let bucket = |case: &Case| Bucket::of(case.pool.parts().store.state.read().totals().next_stripe);
        let first = bucket(self);
        self.model.write(self.file, 500_000, b"x");
        while bucket(self) == first {
            self.pool.fs().write(self.file, 500_000, b"x", true).unwrap();
            self.pool.sync().unwrap();
        }
    }

    /// Has disk 0 leave and return, and counts the shards that are then known to be missing.
    fn missing_after(&self, meanwhile: impl FnOnce(&Case)) -> u64 {
        self.set(0, Some(Ailment::Gone));
        self.missing_shards();
        meanwhile(self);
        self.set(0, None);
        self.missing_shards()
    }
}

#[test]
fn an_idle_pool_looks_only_at_pinned_names() {
    let case = Case::at_rest();
    let io_count = case.world.state().io_count;
    assert_eq!(case.work().state, PoolState::Healthy);
    assert_eq!((case.take_looks(), case.world.state().io_count), (NONE.into(), io_count));
}

#[test]
fn a_shard_deleted_by_hand_is_noticed_by_listing_one_folder() {
    let case = Case::at_rest();
    case.delete_a_shard(0);
    case.world.pass_time(10);
    assert_eq!(case.missing_shards(), 1);
    let looks = case.take_looks();
    assert_eq!((looks[0].listings, &looks[1..]), (1, &NONE[1..]));
}

#[test]
fn a_disk_that_leaves_has_nothing_listed() {
    let case = Case::at_rest();
    case.set(0, Some(Ailment::Gone));
    assert_eq!(case.missing_shards(), case.shard_count(0) as u64);
    assert_eq!(case.take_looks(), NONE);
}

#[test]
fn a_disk_that_blinks_has_only_the_buckets_listed_that_changed() {
    let mut case = Case::at_rest();
    case.go_to_next_bucket();
    case.add_file("second");
    case.work();
    let listings_at_return = |case: &Case| {
        case.pool.parts().upkeep.surveyor.survey_all();
        case.set(0, None);
        case.take_looks();
        let missing = case.missing_shards();
        let looks = case.take_looks();
        assert_eq!(looks[1..], NONE[1..]);
        (looks[0].listings, missing > 0)
    };
    // One listing is of the folder that holds the buckets.
    case.set(0, Some(Ailment::Gone));
    assert_eq!(listings_at_return(&case), (1, false));
    case.work();

    case.set(0, Some(Ailment::Gone));
    case.add_file("missed");
    case.world.pass_time(3);
    assert_eq!(listings_at_return(&case), (2, true));
    assert_eq!(case.work().state, PoolState::Healthy);
    assert!(case.take_looks()[1..].iter().all(|looks| looks.listings == 0), "the rebuild listed its helpers");
    case.assert_whole();
}

#[test]
fn a_disk_that_blinks_loses_the_shards_of_what_was_deleted() {
    let case = Case::at_rest();
    case.missing_after(|case| {
        case.pool.fs().unlink(Ino::ROOT, b"file").unwrap();
        case.pool.fs().forget(case.file, 1);
        case.pool.sync().unwrap();
        assert!(case.shard_count(0) > 0 && case.shard_count(1) == 0);
    });
    assert_eq!(case.shard_count(0), 0);
}

#[test]
fn a_folder_that_changed_during_a_blink_is_listed() {
    assert_eq!(Case::at_rest().missing_after(|case| case.delete_a_shard(0)), 1);
}

#[test]
fn nothing_is_presumed_of_a_disk_that_was_long_away() {
    let missing = Case::at_rest().missing_after(|case| {
        case.empty_a_shard(0);
        case.world.pass_time(61);
    });
    assert_eq!(missing, 1);
}

#[test]
fn nothing_is_presumed_of_a_copy_in_a_disks_place() {
    let missing = Case::at_rest().missing_after(|case| {
        case.empty_a_shard(0);
        let mut world = case.world.state();
        let copy = world.bays[0].image.clone();
        world.swap(0, copy);
        world.bays[0].top_inode += 100;
    });
    assert_eq!(missing, 1);
}

#[test]
fn nothing_is_presumed_of_a_disk_with_an_old_label() {
    let case = Case::at_rest();
    let earlier = case.world.state().bays[0].image.clone();
    case.pool.parts().store.disks.relabel();
    case.work();
    let missing = case.missing_after(|case| {
        case.world.state().swap(0, earlier);
        case.empty_a_shard(0);
    });
    assert_eq!(missing, 1);
}

#[test]
fn nothing_is_presumed_before_an_old_copy_is_deleted() {
    let case = Case::new(5, CodeRequest { spare: Some(1), ..CodeRequest::default() }, 16 << 20);
    let missing = case.missing_after(|case| {
        assert_eq!(case.work().missing_shards, 0);
        case.empty_a_shard(1);
    });
    assert_eq!(missing, 1);
}

#[test]
fn nothing_is_presumed_in_a_scrub() {
    let case = Case::at_rest();
    case.empty_a_shard(0);
    case.pool.scrub().unwrap();
    assert_eq!(case.missing_shards(), 1);
}

#[test]
fn nothing_is_presumed_of_a_bucket_in_which_a_read_met_a_short_shard() {
    let case = Case::at_rest();
    (0..2).for_each(|bay| case.empty_a_shard(bay));
    let store = &case.pool.parts().store;
    store.suspects.note_bucket(Bucket(0).ids().start);
    assert_eq!(case.missing_shards(), 2);
}
