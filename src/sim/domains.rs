//! Disks that share a drive: the pool survives as many drives as it says, and as many as its disks allow.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::fixture::{Case, fill, idle};
use super::model::Model;
use super::run::{open, options};
use super::seeds::{Reached, check_seeds, tell};
use super::world::{Ailment, World};
use crate::code::CodeRequest;
use crate::fs::Ino;
use crate::pool::Pool;
use crate::pool::status::{Change, Event, Topic, UnusableCause};

const DISK_BYTES: u64 = 16 << 20;

fn place_on(world: &World, drives: &[usize]) {
    world.state().bays.iter_mut().zip(drives).for_each(|(bay, &drive)| bay.shared_drive = Some(drive));
}

/// A pool with some files, whose disks lie on these drives. The last `for_metadata` of them are metadata disks.
fn on_drives(drives: &[usize], for_metadata: usize, request: &CodeRequest) -> Case {
    let world = World::new(0, &vec![DISK_BYTES; drives.len()]);
    place_on(&world, drives);
    let paths = world.paths();
    let (for_data, for_metadata) = paths.split_at(paths.len() - for_metadata);
    Pool::create_with(world.host(), for_data, for_metadata, request).unwrap();
    let pool = open(&world, &options()).unwrap();
    let mut case = Case { world, pool, file: Ino::ROOT, model: Model::default() };
    case.write_mebibytes(4);
    case.pool.sync().unwrap();
    idle(&case.world, &case.pool);
    case
}

/// Stripes over four disks, any two of which may fail.
fn narrow(disks: usize) -> CodeRequest {
    CodeRequest { parity: Some(2), spare: Some(disks - 4), ..CodeRequest::default() }
}

/// The same code on more disks than it spans, without spare room.
fn narrow_on_many(drives: &[usize]) -> Case {
    let request = CodeRequest { parity: Some(2), d: Some(3), ..CodeRequest::default() };
    let mut case = on_drives(&drives[..4], 0, &request);
    for &drive in &drives[4..] {
        let path = case.world.add_disk(DISK_BYTES);
        case.world.state().bays.last_mut().unwrap().shared_drive = Some(drive);
        case.pool.add(&path).unwrap();
    }
    case.file = case.create("later");
    case.write(case.file, 0, 3 << 20);
    case.pool.sync().unwrap();
    idle(&case.world, &case.pool);
    case
}

/// Takes away each choice of as many drives as the pool says that it can lose, and returns that number.
fn assert_honest(case: &Case) -> i32 {
    let promised = case.pool.status().can_lose_drives.unwrap();
    let drives: Vec<_> = case.world.state().bays.iter().map(|bay| bay.shared_drive.unwrap()).collect();
    let all = drives.iter().fold(0u32, |all, drive| all | 1 << drive);
    for failed in (0..=all).filter(|failed| failed & !all == 0 && failed.count_ones() as i32 == promised) {
        let bays: Vec<_> = (0..drives.len()).filter(|&bay| failed >> drives[bay] & 1 == 1).collect();
        case.assert_survives_a_power_cut_and_the_loss_of(&bays);
    }
    promised
}

fn topics(case: &Case) -> Vec<Topic> {
    case.pool.status().warnings.iter().map(|warning| warning.topic).collect()
}

#[test]
fn three_disks_on_one_drive_are_counted_as_they_fail() {
    let case = on_drives(&[0, 0, 0, 1, 2], 0, &CodeRequest::default());
    assert_eq!((case.pool.status().can_lose, assert_honest(&case), topics(&case)), (2, 0, vec![Topic::Domain]));
}

#[test]
fn four_servers_with_two_disks_each_survive_any_one_and_keep_a_copy_on_each() {
    let case = on_drives(&[0, 0, 1, 1, 2, 2, 3, 3], 0, &CodeRequest::default());
    assert_eq!((assert_honest(&case), topics(&case)), (1, vec![]));
    assert_eq!(case.keepers().iter().map(|disk| disk / 2).collect::<Vec<_>>(), [0, 1, 2, 3]);
    case.set(5, Some(Ailment::Gone));
    let status = case.work();
    assert_eq!((status.can_lose, status.can_lose_drives), (1, Some(0)));
}

#[test]
fn metadata_disks_on_one_drive_do_not_relieve_the_others() {
    let case = on_drives(&[0, 1, 2, 3, 4, 5, 5, 5, 5], 4, &CodeRequest::default());
    assert_eq!((assert_honest(&case), case.keepers().len()), (2, 8));
}

#[test]
fn metadata_that_turns_out_to_lie_on_one_drive_is_copied_back() {
    let case = on_drives(&[0, 1, 2, 3, 4, 5, 6, 7, 8], 4, &CodeRequest::default());
    assert_eq!(case.keepers(), [5, 6, 7, 8]);
    place_on(&case.world, &[0, 1, 2, 3, 4, 5, 5, 5, 5]);
    case.world.pass_time(60);
    assert_eq!(assert_honest(&case), 0);
    idle(&case.world, &case.pool);
    assert_eq!(assert_honest(&case), 2);
}

#[test]
fn narrow_stripes_take_one_disk_of_each_drive() {
    assert_eq!(assert_honest(&narrow_on_many(&[0, 1, 2, 3, 0, 0, 1, 2])), 2);
    assert_eq!(assert_honest(&on_drives(&[0, 0, 0, 1, 2, 3], 0, &narrow(6))), 2);
}

#[test]
fn stripes_that_were_written_on_too_few_drives_are_spread_once_there_are_more() {
    assert_eq!(assert_honest(&narrow_on_many(&[0, 0, 0, 1, 2, 3])), 2);
}

#[test]
fn a_pool_that_was_filled_without_knowing_its_drives_is_spread_at_its_next_mount() {
    let spare_room = on_drives(&[0, 1, 2, 3, 4, 5], 0, &narrow(6));
    for mut case in [narrow_on_many(&[0, 1, 2, 3, 4, 5]), spare_room] {
        case.shut_down();
        place_on(&case.world, &[0, 0, 0, 1, 2, 3]);
        case.pool = open(&case.world, &options()).unwrap();
        assert_eq!(assert_honest(&case), 0);
        idle(&case.world, &case.pool);
        assert_eq!((assert_honest(&case), topics(&case)), (2, vec![]));
    }
}

#[test]
fn a_pool_with_a_shared_drive_holds_what_it_offers_and_stays_spread_when_full() {
    let mut case = narrow_on_many(&[0, 1, 2, 3, 0, 0]);
    let space = case.pool.status().space;
    assert_eq!((space.unusable_cause, space.unusable_bytes > DISK_BYTES), (UnusableCause::SharedDrives, true));
    let filler = case.create("filler");
    fill(&case.pool, filler);
    case.pool.sync().unwrap();
    let written = case.pool.fs().inode(filler).unwrap().size;
    assert!(written.abs_diff(space.available_bytes) < space.available_bytes / 20, "{written} of {space:?}");
    idle(&case.world, &case.pool);
    case.model = Model::read_all(&case.pool.fs()).unwrap();
    assert_eq!(assert_honest(&case), 2);
}

#[test]
fn the_drives_that_a_pool_offers_may_fail_whatever_has_happened_to_it() {
    let cases = ["no drive", "one drive", "two drives", "healed", "added"];
    check_seeds("PLYFS_DOMAINS", 14, &cases, |seed| {
        let (mut rng, mut reached) = (Rng::with_seed(seed), Reached::new());
        let (disks, count) = (rng.usize(5..9), rng.usize(3..8));
        let drives: Vec<_> = (0..disks).map(|_| rng.usize(..count)).collect();
        tell(format_args!("disks on the drives {drives:?}"));
        let mut case = match rng.u8(..3) {
            0 => on_drives(&drives, 0, &CodeRequest::default()),
            1 => on_drives(&drives, 0, &narrow(disks)),
            _ => narrow_on_many(&drives),
        };
        let mut gone = BTreeSet::new();
        for round in 0..3 {
            match rng.u8(..3) {
                0 if gone.is_empty() => {
                    gone.insert(rng.usize(..disks));
                    gone.iter().for_each(|&bay| case.set(bay, Some(Ailment::Gone)));
                }
                1 => {
                    let path = case.world.add_disk(DISK_BYTES);
                    case.world.state().bays.last_mut().unwrap().shared_drive = Some(rng.usize(..count));
                    reached.extend(case.pool.add(&path).ok().map(|_| "added"));
                }
                _ => {}
            }
            let file = case.create(&format!("round {round}"));
            case.write(file, 0, rng.usize(1..1 << 20));
            case.pool.fs().sync().unwrap();
            if rng.bool() {
                case.world.pass_time(100);
                idle(&case.world, &case.pool);
                reached.extend((!gone.is_empty() && case.pool.status().missing_shards == 0).then_some("healed"));
            }
            reached.insert(["no drive", "one drive", "two drives"][assert_honest(&case) as usize]);
        }
        reached
    });
}

#[test]
fn the_owner_hears_once_how_many_drives_may_fail() {
    let case = on_drives(&[0, 0, 1, 1, 2, 2, 3, 3], 0, &CodeRequest::default());
    case.shut_down();
    let heard = Arc::new(Mutex::new(Vec::new()));
    let told = heard.clone();
    let listener = move |Event { change, message }| {
        told.lock().extend(matches!(change, Change::Alert { .. } | Change::Pool { .. }).then_some(message));
    };
    let pool = Pool::open_on(case.world.host(), &case.world.paths(), &options(), Arc::new(listener)).unwrap();
    idle(&case.world, &pool);
    case.world.state().bays[7].ailment = Some((Ailment::Gone, 100));
    idle(&case.world, &pool);
    let heard = heard.lock();
    assert!(heard[0].starts_with("2 disks may fail, but only 1 drive: /bay/0, /bay/1 share one device"), "{heard:?}");
    assert_eq!(heard[1..], ["the pool is degraded: 1 more disk may fail, but no whole drive"]);
}
