//! Particular sequences of faults, most of them past the parity, which chance would seldom find.

use super::calls::{create, set_xattr};
use super::fixture::{Case, first_stripes};
use super::model::Model;
use super::run::{open, options};
use super::world::{Ailment, World};
use crate::code::CodeRequest;
use crate::disk::{Fault, SECTOR_BYTES};
use crate::fs::{FsError, Ino, Kind};
use crate::meta::Verifier;
use crate::pool::status::{DiskState, PoolState, Status};
use crate::pool::{Options, PoolError};
use crate::stripe::{Columns, Rewrite};

#[test]
fn a_disk_that_drops_out_while_it_is_replaced_is_waited_for() {
    let case = Case::plain(4);
    case.wipe(0);
    let new = case.world.add_disk(16 << 20);
    case.pool.replace(&World::path(1), &new).unwrap();
    case.set(1, Some(Ailment::Gone));
    let status = case.work();
    assert_eq!(status.damaged_files, ["/file"]);
    assert!(status.jobs.iter().any(|job| job.blocked.is_some()), "{status:#?}");
    case.set(1, None);
    assert_eq!(case.work().state, PoolState::Healthy);
    case.assert_whole();
}

#[test]
fn a_shard_with_holes_never_replaces_a_good_one() {
    let case = Case::plain(4);
    case.zero(0, ".shard", 0, usize::MAX);
    let store = &case.pool.parts().store;
    for stripe in first_stripes(&case.pool, 100) {
        // What a rebuild does when disk 1 could not be listed, although it has its shards.
        let target = stripe.columns().find(|(_, disk)| disk.0 == 1).unwrap();
        let mut lacking = Columns::default();
        lacking.set(target.0, true);
        let written = store.repairer.rewrite(&Rewrite { stripe, lacking, targets: vec![target] });
        assert_eq!(written, Ok(Columns::default()));
    }
    case.assert_whole();
}

#[test]
fn a_disk_that_was_rebuilt_elsewhere_can_still_save_the_data() {
    let case = Case::new(5, CodeRequest { parity: Some(1), spare: Some(1), ..CodeRequest::default() }, 16 << 20);
    let first = first_stripes(&case.pool, 1).remove(0);
    let bays: Vec<usize> = first.layout.disks.iter().map(|disk| disk.0.into()).collect();
    case.set(bays[0], Some(Ailment::Gone));
    assert_eq!(case.work().can_lose, 1);
    // With the spare's, one more than the parity is lost.
    for bay in [bays[1], (0..5).find(|bay| !bays.contains(bay)).unwrap()] {
        let image = &mut case.world.state().bays[bay].image;
        for (path, _) in image.shards() {
            image.relink(&[(&path, None)]).unwrap();
        }
    }
    case.pool.parts().upkeep.surveyor.resurvey_all();
    let lost = |status: Status| status.missing_shards;
    let before = lost(case.work());
    case.set(bays[0], None);
    assert!(lost(case.work()) < before, "the old shards rescued nothing");
}

#[test]
fn damage_is_remembered_while_the_damaged_disks_are_away() {
    let case = Case::plain(4);
    (0..2).for_each(|bay| case.zero(bay, ".shard", 0, usize::MAX));
    case.pool.scrub().unwrap();
    assert_eq!(case.work().damaged_files, ["/file"]);
    (0..2).for_each(|bay| case.set(bay, Some(Ailment::Gone)));
    case.work();
    (0..2).for_each(|bay| case.set(bay, None));
    assert_eq!(case.work().damaged_files, ["/file"]);
}

#[test]
fn a_large_record_destroyed_on_every_keeper_is_no_silent_rollback() {
    let case = Case::new(4, CodeRequest::default(), 2 << 30);
    case.pool.close().unwrap();
    let pool = open(&case.world, &Default::default()).unwrap();
    let fs = pool.fs();
    for number in 0..50 {
        let name = format!("user.{number}");
        set_xattr(&fs, case.file, name.as_bytes(), &[1; 60_000]).unwrap();
    }
    fs.sync().unwrap();
    fs.unlink(Ino::ROOT, b"file").and_then(|()| fs.sync()).unwrap();
    drop(pool);
    // The first record is the empty one of the mount.
    (0..4).for_each(|bay| case.zero(bay, "journal", SECTOR_BYTES as u64, SECTOR_BYTES));
    let refusal = open(&case.world, &options()).err();
    assert!(matches!(refusal, Some(PoolError::Storage(Fault::JournalBroken))), "{refusal:?}");
    let pool = open(&case.world, &Options { read_only: true, accept_stale: true, ..options() }).unwrap();
    assert!(Model::read_all(&pool.fs()) == Ok(case.model.clone()) && pool.warnings()[0].contains("stale"));
    let status = pool.status();
    assert!(status.state == PoolState::Damaged && status.problems[0].contains("stale"), "{status:#?}");
}

#[test]
fn a_closed_pool_accepts_nothing_and_gives_no_short_reads() {
    let case = Case::plain(4);
    let fs = case.pool.fs();
    case.pool.parts().store.state.refuse_changes(Fault::Closed);
    assert_eq!(fs.write(case.file, 0, b"late", true), Err(FsError::Storage(Fault::Closed)));
    assert_eq!(fs.unlink(Ino::ROOT, b"file"), Err(FsError::Storage(Fault::Closed)));
    case.pool.close().unwrap();
    assert_eq!(fs.read(case.file, 0, 10).err(), Some(FsError::Storage(Fault::Closed)));
}

#[test]
fn a_new_keeper_is_filled_in_slices_while_the_tree_changes() {
    let mut case = Case::plain(8);
    let (fs, store) = (case.pool.fs(), &case.pool.parts().store);
    let mut add_files = |batch: usize| {
        for number in 0..300 {
            create(&fs, &mut case.model, Ino::ROOT, format!("{number:0>100}-{batch}").as_bytes(), Kind::File).unwrap();
        }
        store.checkpointer.checkpoint().unwrap();
    };
    add_files(0);
    let keepers = || store.disks.roster(|roster| roster.keepers.clone());
    let old = keepers();
    assert!(store.disks.drop_keeper(*old.first().unwrap()));
    for batch in 1..4 {
        assert_eq!(store.keepers.replicate(&|| true), Ok(false));
        add_files(batch);
    }
    assert_eq!(store.keepers.replicate(&|| false), Ok(true));
    assert_eq!(keepers().len(), old.len());
    let mut verifier = Verifier::new(&store.meta);
    while !verifier.step(&store.meta).unwrap() {}
    assert_eq!(
        verifier.tallies.values().filter(|tally| tally.checked_bytes > 0 && tally.mended_bytes == 0).count(),
        old.len()
    );
}

#[test]
fn a_crash_while_a_disk_joins_never_costs_the_majority() {
    for io in 1..60 {
        let case = Case::plain(3);
        case.set(1, Some(Ailment::Gone));
        let new = case.world.add_disk(16 << 20);
        case.world.stop_after(io);
        let _ = case.pool.replace(&World::path(1), &new);
        case.world.state().restart(true);
        assert_eq!(open(&case.world, &options()).err().map(|error| error.to_string()), None);
    }
}

#[test]
fn a_second_writer_of_the_same_disks_is_noticed() {
    let case = Case::plain(4);
    // Simulated disks have no locks, like some network mounts.
    let _other = open(&case.world, &options()).unwrap();
    let status = case.pool.status();
    assert!(!status.writable && status.disks.iter().all(|disk| disk.state == DiskState::Missing), "{status:#?}");
}
