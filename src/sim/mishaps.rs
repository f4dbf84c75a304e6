//! Particular mishaps that need a pool of some size, or damage on every copy.

use super::calls::{create, punch, set_xattr, truncate};
use super::fixture::{Case, edit_table, first_stripes, stripes};
use super::model::Model;
use super::run::{open, options};
use super::world::{Ailment, World};
use crate::code::CodeRequest;
use crate::disk::{Fault, SECTOR_BYTES, TREE, TRIAL};
use crate::fs::{Changes, FsError, Ino, Kind, RenameMode};
use crate::meta::Key;
use crate::pool::Options;
use crate::pool::status::PoolState;
use crate::stripe::shard::PARTIAL_SUFFIX;

const PAGE_BYTES: usize = 16 << 10;

impl Case {
    fn folder(&self, bay: usize) -> String {
        self.paths(bay, "/roster").remove(0).replace("/roster", "")
    }

    /// A file that the model does not know, of `count` stripes of `bytes` each.
    fn add_stripes(&self, name: &[u8], count: u64, bytes: u64) -> Ino {
        let fs = self.pool.fs();
        let file = create(&fs, &mut Model::default(), Ino::ROOT, name, Kind::File).unwrap();
        for stripe in 0..count {
            fs.write(file, stripe * bytes, &vec![1; bytes as usize], true).unwrap();
            self.pool.sync().unwrap();
        }
        file
    }

    fn add_names(&mut self, count: usize) {
        for number in 0..count {
            self.create(&format!("{number:0>100}"));
        }
        self.pool.sync().unwrap();
    }

    /// Zeroes, on every disk, one of the leaves whose first key starts with `tag`.
    /// On the first keeper it also fails slowly, if `slow`.
    fn destroy_a_leaf(&self, tag: u8, slow: bool) {
        let keeper = self.keepers()[0];
        let mut world = self.world.state();
        let image = &mut world.bays[keeper].image;
        let (_, node) = image.paths().into_iter().find(|(path, _)| path.ends_with(TREE)).unwrap();
        let bytes = image.file(node).unwrap().contents();
        let bays = world.bays.len();
        drop(world);
        let is_leaf = |page: &[u8]| page[0] == 0 && page[8] == tag;
        let mut leaves: Vec<_> = bytes.chunks(PAGE_BYTES).enumerate().filter(|(_, page)| is_leaf(page)).collect();
        leaves.sort_by_key(|(_, page)| &page[8..40]);
        // The one in the middle, and its older selves.
        let first_key = &leaves[(leaves.len() - 1) / 2].1[4..16];
        for (page, _) in leaves.iter().filter(|(_, page)| &page[4..16] == first_key) {
            (0..bays).for_each(|bay| self.zero(bay, TREE, (page * PAGE_BYTES) as u64, PAGE_BYTES));
            let sector = slow.then_some((page * PAGE_BYTES / SECTOR_BYTES, 0));
            self.world.state().bays[keeper].image.file(node).unwrap().bad_sectors.extend(sector);
        }
    }
}

#[test]
fn a_commit_never_waits_for_a_new_copy_of_the_tree() {
    let mut case = Case::plain(8);
    case.add_names(2000);
    let blinking = &case.keepers()[..2];
    blinking.iter().for_each(|&bay| case.set(bay, Some(Ailment::Gone)));
    case.pool.fs().write(case.file, 0, b"while away", true).unwrap();
    case.pool.parts().store.checkpointer.checkpoint().unwrap();
    blinking.iter().for_each(|&bay| case.set(bay, None));
    case.pool.fs().write(case.file, 0, b"once back", true).unwrap();
    case.pool.fs().sync().unwrap();
    let status = case.pool.status();
    assert_eq!((case.keepers().len(), status.state, status.can_lose < 2), (2, PoolState::Rebuilding, true));
    assert_eq!((case.work().can_lose, case.keepers().len()), (2, 4));
}

#[test]
fn a_keeper_that_blinks_has_its_tree_back_without_a_copy() {
    let mut case = Case::plain(8);
    case.add_names(2000);
    let keepers = case.keepers();
    case.set(keepers[0], Some(Ailment::Gone));
    case.pool.fs().unlink(Ino::ROOT, b"file").and_then(|()| case.pool.fs().sync()).unwrap();
    case.set(keepers[0], None);
    assert_eq!(case.pool.parts().store.keepers.replicate(&|| true), Ok(true));
    assert_eq!(case.keepers(), keepers);
    assert_eq!(case.pool.parts().store.keepers.good().len(), 3, "it counts only once it has been read");
    case.pool.close().unwrap();
    keepers[1..].iter().for_each(|&bay| case.zero(bay, TREE, 0, usize::MAX));
    let pool = open(&case.world, &options()).unwrap();
    assert_eq!(Model::read_all(&pool.fs()).unwrap().names.len(), 2000);
}

#[test]
fn no_copy_of_the_metadata_is_deleted_while_copies_are_short() {
    let case = Case::plain(8);
    let (keepers, store) = (case.keepers(), &case.pool.parts().store);
    (0..8).filter(|bay| !keepers[..2].contains(bay)).for_each(|bay| case.set(bay, Some(Ailment::Full)));
    // Too much for the journal as it is, so the full keepers cannot follow.
    for name in 0..8 {
        let name = format!("user.{name}");
        let set = store.writer.change(|txn| txn.table.put_blob(&Key::new(b'z').bytes(name.as_bytes()), &[1; 40_000]));
        set.and_then(|()| store.committer.commit()).unwrap();
    }
    let status = case.work();
    assert_eq!((status.state, status.can_lose, case.keepers().len()), (PoolState::Degraded, 1, 2));
    assert!(status.problems[0].contains("2 of its 4 copies"), "{status:#?}");
    assert!(keepers.iter().all(|&bay| case.paths(bay, TREE).len() == 1));
    (0..8).for_each(|bay| case.set(bay, None));
    assert_eq!((case.work().state, case.keepers().len()), (PoolState::Healthy, 4));
}

#[test]
fn keepers_without_any_label_still_give_up_the_files() {
    let case = Case::plain(8);
    let keepers = case.keepers();
    case.pool.close().unwrap();
    for &bay in &keepers {
        case.delete_files(bay, "label-");
        case.delete_files(bay, "roster");
    }
    let pool = open(&case.world, &Options { read_only: true, ..options() }).unwrap();
    assert!(Model::read_all(&pool.fs()) == Ok(case.model.clone()));
    let refusal = open(&case.world, &options()).err().unwrap().to_string();
    assert!(refusal.contains("`-o force`") && refusal.contains("lost their labels"), "{refusal}");
    let pool = open(&case.world, &Options { force: true, ..options() }).unwrap();
    let case = Case { pool, ..case };
    assert_eq!(case.work().can_lose, 2);
    case.assert_whole();
}

#[test]
fn damaged_stripes_do_not_starve_the_cleaner() {
    let case = Case::new(4, CodeRequest::default(), 32 << 20);
    let (fs, store) = (case.pool.fs(), &case.pool.parts().store);
    fs.unlink(Ino::ROOT, b"file").unwrap();
    let bytes = store.allocator.full_stripe_bytes();
    let doomed = case.add_stripes(b"doomed", 70, bytes);
    (0..4).for_each(|bay| case.zero(bay, ".shard", 0, usize::MAX));
    let sound = case.add_stripes(b"sound", 10, bytes);
    // The damaged ones are the emptier, so they come first.
    (0..70).for_each(|stripe| punch(&fs, doomed, stripe * bytes, bytes / 8 * 7).unwrap());
    (0..10).for_each(|stripe| punch(&fs, sound, stripe * bytes, bytes / 2).unwrap());
    assert_eq!(case.work().damaged_files, ["/doomed"]);
    assert_eq!(store.state.read().totals().dead_bytes, 70 * (bytes / 8 * 7));
}

#[test]
fn stripes_dropped_beyond_the_list_are_deleted_too() {
    let case = Case::plain(4);
    case.add_stripes(b"many", 100, 100);
    let (fs, upkeep) = (case.pool.fs(), &case.pool.parts().upkeep);
    upkeep.surveyor.survey_all();
    [&b"many"[..], b"file"].into_iter().for_each(|name| fs.unlink(Ino::ROOT, name).unwrap());
    case.pool.sync().unwrap();
    // No time passes, so no poll of the folders helps.
    upkeep.surveyor.survey_all();
    assert_eq!(case.paths(0, ".shard"), [""; 0]);
}

#[test]
fn the_trees_file_shrinks_with_the_tree() {
    let mut case = Case::plain(4);
    case.add_names(3000);
    let full_bytes = case.pool.parts().store.meta.tree_bytes();
    for (_, name) in case.model.names.keys() {
        case.pool.fs().unlink(Ino::ROOT, name).unwrap();
    }
    case.pool.sync().unwrap();
    case.work();
    let bytes = case.pool.parts().store.meta.tree_bytes();
    assert!(full_bytes > 1 << 20 && bytes <= 8 * PAGE_BYTES as u64, "from {full_bytes} to {bytes}");
}

#[test]
fn a_lost_page_of_names_holds_up_no_rebuild_and_no_new_copy() {
    let mut case = Case::plain(8);
    case.add_names(2000);
    case.destroy_a_leaf(b'F', false);
    case.reopen(&options());
    let shards = case.paths(0, ".shard").len();
    case.wipe(0);
    // A tree is copied and verified two pages at a step here.
    let status = [case.work(), case.work(), case.work()][2].clone();
    assert!(status.metadata_damaged && status.jobs.is_empty() && status.missing_shards == 0, "{status:#?}");
    assert_eq!((case.paths(0, ".shard").len(), case.keepers().len()), (shards, 4));
}

#[test]
fn a_lost_page_of_stripes_holds_up_no_others_and_costs_no_shard() {
    let mut case = Case::new(4, CodeRequest::default(), 64 << 20);
    case.pool.set_paused(true).unwrap();
    case.add_stripes(b"many", 1700, 100);
    case.destroy_a_leaf(b'S', false);
    case.reopen(&options());
    let shards = case.paths(1, ".shard").len();
    let known = stripes(&case.pool).len();
    assert!(shards / 3 < known && known < shards, "{known} of {shards}");
    case.wipe(0);
    case.pool.set_paused(false).unwrap();
    let upkeep = &case.pool.parts().upkeep;
    assert!(upkeep.scheduler.step());
    upkeep.surveyor.survey_all();
    assert_eq!([0, 1].map(|bay| case.paths(bay, ".shard").len()), [known, shards]);
}

#[test]
fn changes_that_belong_in_a_lost_page_stop_no_checkpoint() {
    let mut case = Case::plain(4);
    let key = |number: u64| Key::new(b'z').number(number);
    let store = &case.pool.parts().store;
    (0..200).for_each(|number| store.writer.change(|txn| txn.table.put_blob(&key(2 * number), &[1; 2000])).unwrap());
    case.pool.sync().unwrap();
    case.destroy_a_leaf(b'z', false);
    case.reopen(&options());
    let store = &case.pool.parts().store;
    edit_table(store, |table| (0..200).for_each(|number| table.put(key(2 * number + 1), &number))).unwrap();
    store.checkpointer.checkpoint().unwrap();
    assert!(store.meta.has_lost_pages());
    case.world.state().restart(true);
    let pool = open(&case.world, &options()).unwrap();
    let table = &pool.parts().store.state.read().table;
    (0..200).for_each(|number| assert_eq!(table.get(&key(2 * number + 1), "number"), Ok(Some(number))));
}

#[test]
fn no_record_grows_past_what_a_reader_takes() {
    let mut case = Case::plain(4);
    let fs = case.pool.fs();
    case.pool.parts().store.state.limit_records(50_000);
    let set = |name: usize, len: usize| set_xattr(&fs, case.file, format!("user.{name}").as_bytes(), &vec![1; len]);
    // Together these are far over the limit, so commits must come between them.
    (0..10).for_each(|name| set(name, 20_000).unwrap());
    assert_eq!(set(10, 60_000), Err(FsError::Storage(Fault::TooLarge)));
    case.reopen(&options());
    assert_eq!(case.pool.fs().xattr_names(case.file).unwrap().len(), 10);
}

#[test]
fn longer_names_do_not_eat_the_cleaners_room() {
    let mut case = Case::new(4, CodeRequest::default(), 8 << 20);
    let fs = case.pool.fs();
    let names: Vec<_> = (0..3000).map(|number| number.to_string().into_bytes()).collect();
    names.iter().for_each(|name| _ = create(&fs, &mut case.model, Ino::ROOT, name, Kind::File).unwrap());
    let full = (0..).find_map(|piece| fs.write(case.file, piece * 50_000, &[1; 50_000], true).err());
    assert_eq!(full, Some(FsError::Storage(Fault::NoSpace)));
    let rename = |name: &[u8], by: usize| {
        fs.rename((Ino::ROOT, name), (Ino::ROOT, &[name, &vec![b'x'; by]].concat()), RenameMode::Replace, None)
    };
    assert_eq!(rename(b"file", 3), Ok(()));
    assert_eq!(names.iter().find_map(|name| rename(name, 250).err()), full);
    fs.sync().unwrap();
    let allocator = &case.pool.parts().store.allocator;
    assert!(allocator.space().for_moves > allocator.full_stripe_bytes());
}

#[test]
fn sectors_that_fail_slowly_on_more_disks_than_the_parity_lose_nothing() {
    let mut case = Case::plain(4);
    case.reopen(&options());
    for bay in 0..3 {
        let image = &mut case.world.state().bays[bay].image;
        for (_, node) in image.shards() {
            let shard = image.file(node).unwrap();
            shard.bad_sectors.extend((shard.len() > 8 * SECTOR_BYTES as u64).then_some((bay, 0)));
        }
    }
    case.assert_whole();
    case.pool.scrub().unwrap();
    assert_eq!(case.work().state, PoolState::Healthy);
    let mut world = case.world.state();
    assert_eq!(world.most_tries, 2);
    for bay in &mut world.bays {
        let nodes = bay.image.paths();
        assert!(nodes.into_iter().all(|(_, node)| bay.image.file(node).unwrap().bad_sectors.is_empty()));
    }
}

#[test]
fn a_disk_that_was_forgotten_is_taken_back_if_it_returns() {
    let case = Case::plain(4);
    case.pool.close().unwrap();
    (0..2).for_each(|bay| case.world.state().bays[bay].ailment = Some((Ailment::Gone, 100)));
    let refusal = open(&case.world, &Options { force: true, ..options() }).err().unwrap().to_string();
    assert!(refusal.contains("`plyfs forget DIR... --disk /bay/0`"), "{refusal}");
    let forget =
        |agree| crate::pool::Pool::forget_on(case.world.host(), &case.world.paths(), &World::path(0), &mut |_| agree);
    let changes = case.world.state().changes;
    assert!(!forget(false).unwrap() && case.world.state().changes == changes);
    assert!(forget(true).unwrap());
    let pool = open(&case.world, &options()).unwrap();
    let case = Case { pool, ..case };
    assert_eq!(case.work().damaged_files, ["/file"]);
    (0..2).for_each(|bay| case.set(bay, None));
    assert_eq!(case.work().state, PoolState::Healthy);
    case.assert_whole();
}

#[test]
fn a_journal_that_is_bad_on_most_keepers_counts_against_the_pool_until_a_checkpoint() {
    let case = Case::plain(8);
    let (fs, keepers) = (case.pool.fs(), case.keepers());
    (0..3).for_each(|offset| fs.write(case.file, offset, b"x", true).and_then(|()| fs.sync()).unwrap());
    case.world.state().restart(true);
    keepers[1..].iter().for_each(|&bay| case.zero(bay, "journal", 0, SECTOR_BYTES));
    let status = open(&case.world, &Options { read_only: true, ..options() }).unwrap().status();
    assert_eq!((status.state, status.can_lose), (PoolState::Degraded, 0));
    let case = Case { pool: open(&case.world, &options()).unwrap(), ..case };
    assert_eq!(case.work().can_lose, 2);
}

#[test]
fn mounting_does_not_hand_the_reserve_to_programs_that_keep_the_disks_full() {
    let mut case = Case::plain(4);
    for number in 0..30 {
        case.world.state().bays.iter_mut().for_each(|bay| bay.fill(0));
        case.pool.fs().set_attributes(case.file, &Changes { uid: Some(number), ..Default::default() }).unwrap();
        case.pool.close().unwrap();
        case.world.state().bays.iter_mut().for_each(|bay| bay.fill(0));
        case.pool = open(&case.world, &options()).unwrap();
    }
    case.pool.fs().unlink(Ino::ROOT, b"file").unwrap();
    case.pool.sync().unwrap();
}

#[test]
fn a_sector_that_failed_for_a_moment_is_not_lost_for_good() {
    let mut case = Case::plain(4);
    case.reopen(&options());
    let set_bad = |bad: bool| {
        for bay in &mut case.world.state().bays[..3] {
            for (_, node) in bay.image.shards() {
                let shard = bay.image.file(node).unwrap();
                shard.bad_sectors =
                    (0..shard.len() as usize / SECTOR_BYTES).filter(|_| bad).map(|at| (at, 0)).collect();
            }
        }
    };
    set_bad(true);
    assert!(case.pool.fs().read(case.file, 0, 100_000).is_err());
    set_bad(false);
    case.pool.scrub().unwrap();
    assert_eq!(case.work().state, PoolState::Healthy);
    case.assert_whole();
}

#[test]
fn a_disk_that_returns_full_of_deleted_shards_refuses_no_write() {
    const PIECE: u64 = 100_000;
    let case = Case::new(4, CodeRequest::default(), 8 << 20);
    let fs = case.pool.fs();
    let pieces = fs.usage().unwrap().available_bytes / PIECE - 2;
    let write = |count| (0..count).try_for_each(|piece| fs.write(case.file, piece * PIECE, &[1; PIECE as usize], true));
    write(pieces).unwrap();
    case.pool.sync().unwrap();
    case.set(0, Some(Ailment::Gone));
    truncate(&fs, case.file, 0).unwrap();
    case.pool.sync().unwrap();
    case.set(0, None);
    assert_eq!(write(20), Ok(()));
    assert_eq!(case.work().state, PoolState::Healthy);
}

#[test]
fn when_all_keepers_refuse_writes_the_mount_says_to_copy_one() {
    let case = Case::plain(8);
    let keepers = case.keepers();
    case.pool.close().unwrap();
    keepers.iter().for_each(|&bay| case.world.state().bays[bay].ailment = Some((Ailment::ReadOnly, 100)));
    let refusal = open(&case.world, &options()).err().unwrap().to_string();
    assert!(refusal.contains(&format!("`cp -aT /bay/{} NEW_DIR`", keepers[0])), "{refusal}");
}

#[test]
fn a_lost_page_on_a_slow_sector_is_not_read_over_and_over() {
    let mut case = Case::plain(4);
    case.add_names(2000);
    case.destroy_a_leaf(b'F', true);
    case.reopen(&options());
    case.pool.scrub().unwrap();
    let errors = || case.work().disks.iter().map(|disk| disk.read_errors).sum::<u64>();
    let counts: Vec<_> = (0..8).map(|_| errors()).collect();
    assert!(counts[4] > 0 && counts[4] == counts[7] && case.work().jobs.is_empty(), "{counts:?}");
}

#[test]
fn a_disk_that_returns_full_of_other_files_offers_no_room() {
    // With its code named, so that no stripe can leave the disk out.
    let case = Case::new(4, CodeRequest { k: Some(3), ..CodeRequest::default() }, 16 << 20);
    case.pool.set_paused(true).unwrap();
    case.set(0, Some(Ailment::Gone));
    case.add_stripes(b"meanwhile", 1, 100_000);
    case.world.state().bays[0].fill(200_000);
    case.set(0, None);
    assert_eq!(case.work().space.available_bytes, 0);
}

#[test]
fn a_shard_that_its_new_disk_cannot_name_moves_to_another_stripe() {
    let case = Case::plain(4);
    let new = case.world.state().add_bay(16 << 20);
    case.pool.replace(&World::path(0), &World::path(new)).unwrap();
    let draft = case.paths(0, ".shard").remove(0).replace(&case.folder(0), &case.folder(new)) + PARTIAL_SUFFIX;
    let mut world = case.world.state();
    let image = &mut world.bays[new].image;
    image.plant(draft.rsplit_once('/').unwrap().0, true);
    let node = image.plant(&draft, false);
    image.corrupt.insert(node);
    drop(world);
    // A check of the stripe finds it whole, and must not call the move off.
    let store = &case.pool.parts().store;
    let stripes = first_stripes(&case.pool, 100);
    let status = case.work();
    assert_eq!((status.state, status.jobs.len(), status.disks.len()), (PoolState::Healthy, 0, 4), "{status:?}");
    assert!(stripes.iter().any(|stripe| store.state.read().stripe(stripe.id).unwrap().is_none()));
    case.assert_whole();
}

#[test]
fn a_trial_write_that_a_crash_left_behind_is_deleted() {
    let mut case = Case::plain(4);
    let trial = format!("{}/{TRIAL}", case.folder(0));
    case.world.state().bays[0].image.plant(&trial, false);
    case.reopen(&options());
    case.work();
    assert_eq!(case.paths(0, TRIAL), [""; 0]);
}

#[test]
fn a_bad_page_is_counted_once_however_often_it_is_read() {
    let mut case = Case::plain(8);
    (0..500).for_each(|number| _ = case.create(&format!("{number:0200}")));
    case.reopen(&options());
    let keeper = case.keepers()[0];
    for count in [1, 2] {
        case.zero(keeper, TREE, 8 * PAGE_BYTES as u64, PAGE_BYTES);
        Model::read_all(&case.pool.fs()).unwrap();
        case.pool.scrub().unwrap();
        assert_eq!(case.work().disks[keeper].checksum_errors, count);
    }
}
