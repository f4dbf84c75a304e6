//! What a pool counts, refuses and holds on to while disks are out, or have just returned.

use super::fixture::{Case, idle};
use super::run::options;
use super::world::{Ailment, World};
use crate::code::CodeRequest;
use crate::disk::Fault;
use crate::fs::Ino;
use crate::pool::PoolError;
use crate::pool::status::PoolState;

#[test]
fn a_disk_that_drops_out_counts_against_short_stripes_before_the_next_survey() {
    let case = Case::plain(8);
    case.pool.fs().write(case.file, 0, &[1; 100_000], true).unwrap();
    case.set(0, Some(Ailment::Full));
    case.pool.sync().unwrap();
    assert_eq!(case.work().can_lose, 1);
    case.set(1, Some(Ailment::Gone));
    assert_eq!(case.pool.status().can_lose, 0);
}

#[test]
fn keepers_that_a_failed_round_left_out_count_again_only_once_the_labels_name_them() {
    let case = Case::plain(8);
    let (keepers, disks) = (case.keepers(), case.pool.parts().store.disks.clone());
    let gone: Vec<_> = (0..8).filter(|bay| !keepers[..2].contains(bay)).collect();
    // The keepers are known to be gone, and the others go during the round.
    for &bay in &gone {
        case.world.state().bays[bay].ailment = Some((Ailment::Gone, 100));
    }
    keepers[2..].iter().for_each(|&bay| disks.all()[bay].fail(&std::io::Error::from_raw_os_error(libc::EIO)));
    assert_eq!(disks.settle(), Err(Fault::TooFewDisks));
    gone.iter().for_each(|&bay| case.world.state().bays[bay].ailment = None);
    for _ in 0..20 {
        case.world.pass_time(4);
        case.pool.watch();
    }
    case.pool.parts().upkeep.surveyor.survey_all();
    assert_eq!((disks.online().len(), case.pool.status().can_lose), (8, 1));
    assert_eq!(case.work().can_lose, 2);
}

#[test]
fn a_disk_that_is_leaving_stays_while_writing_needs_it() {
    let case = Case::plain(4);
    let (store, upkeep) = (&case.pool.parts().store, &case.pool.parts().upkeep);
    let old = store.disks.all()[2].id;
    case.pool.fs().unlink(Ino::ROOT, b"file").unwrap();
    case.work();
    let new = case.world.add_disk(16 << 20);
    case.pool.replace(&World::path(2), &new).unwrap();
    for _ in 0..20 {
        upkeep.chores.step();
    }
    assert!(store.disks.roster(|roster| !roster.voters.contains(old)));
    [0, 3].into_iter().for_each(|bay| case.set(bay, Some(Ailment::Gone)));
    let status = case.work();
    assert!(status.writable && status.disks.len() == 5, "{status:#?}");
    [0, 3].into_iter().for_each(|bay| case.set(bay, None));
    let status = case.work();
    assert_eq!((status.state, status.disks.len()), (PoolState::Healthy, 4));
}

#[test]
fn a_code_that_the_disks_at_hand_cannot_take_is_refused() {
    let case = Case::new(9, CodeRequest { spare: Some(1), ..CodeRequest::default() }, 16 << 20);
    let (keepers, before) = (case.keepers(), case.pool.status().code);
    (0..9).filter(|bay| !keepers.contains(bay)).take(3).for_each(|bay| case.set(bay, Some(Ailment::Gone)));
    let refused = case.pool.recode(&CodeRequest { spare: Some(0), ..CodeRequest::default() });
    assert!(matches!(refused, Err(PoolError::TooManyOut)), "{refused:?}");
    let status = case.pool.status();
    assert_eq!((status.writable, status.code.n), (true, before.n));
}

#[test]
fn files_on_disks_that_returned_are_not_called_damaged_for_want_of_descriptors() {
    let case = Case::plain(4);
    let surveyor = &case.pool.parts().upkeep.surveyor;
    (0..2).for_each(|bay| case.set(bay, Some(Ailment::Gone)));
    surveyor.survey_all();
    assert_eq!(case.pool.status().damaged_files, ["/file"]);
    (0..2).for_each(|bay| case.set(bay, None));
    case.world.state().starvation = 100;
    surveyor.survey_all();
    assert_eq!((surveyor.failure(), case.pool.status().damaged_files.len()), (Some(Fault::NoDescriptors), 0));
}

#[test]
fn disks_that_failed_are_tried_at_once_while_their_group_cannot_do_without_them() {
    let request = CodeRequest { parity: Some(1), groups: Some(2), spare: Some(2), ..CodeRequest::default() };
    let case = Case::new(8, request, 16 << 20);
    let store = &case.pool.parts().store;
    let mut group = store.allocator.map().0;
    group.retain(|space| space.group == 1);
    group.sort_by_key(|space| space.keeper);
    group[..3].iter().for_each(|space| space.disk.fail(&std::io::Error::from_raw_os_error(libc::EIO)));
    store.allocator.measure();
    assert_eq!((store.disks.writable(), store.allocator.can_place()), (Ok(()), false));
    (0..3).for_each(|_| case.pool.watch());
    assert!(store.allocator.can_place());
}

#[test]
fn a_disk_that_is_leaving_stays_while_its_group_needs_it() {
    let request = CodeRequest { parity: Some(1), groups: Some(2), spare: Some(2), ..CodeRequest::default() };
    let case = Case::new(8, request, 16 << 20);
    case.pool.fs().unlink(Ino::ROOT, b"file").unwrap();
    case.work();
    let allocator = &case.pool.parts().store.allocator;
    let group: Vec<usize> = allocator.map().0.iter().filter(|d| d.group == 1).map(|d| d.disk.id.0.into()).collect();
    case.pool.remove(&World::path(group[0])).unwrap();
    group[1..3].iter().for_each(|&bay| case.set(bay, Some(Ailment::Gone)));
    assert_eq!((case.work().disks.len(), allocator.can_place()), (8, true));
    group[1..3].iter().for_each(|&bay| case.set(bay, None));
    assert_eq!(case.work().disks.len(), 7);
}

#[test]
fn past_the_parity_status_claims_no_margin_while_it_waits_for_a_survey() {
    let case = Case::plain(5);
    case.work();
    (0..3).for_each(|bay| case.set(bay, Some(Ailment::Gone)));
    assert!(!case.pool.parts().upkeep.surveyor.is_surveyed());
    assert_eq!(case.pool.status().can_lose, -1);
}

#[test]
fn a_page_that_was_lost_with_the_keepers_is_found_once_they_return() {
    let mut case = Case::plain(8);
    let files: Vec<_> = (0..3000).map(|number| case.create(&format!("{number:0200}"))).collect();
    case.reopen(&options());
    case.work();
    let keepers = case.keepers();
    keepers.iter().for_each(|&bay| case.world.state().bays[bay].ailment = Some((Ailment::Gone, 100)));
    assert!(case.pool.fs().inode(files[1500]).is_err());
    assert!(case.work().metadata_damaged);
    keepers.iter().for_each(|&bay| case.set(bay, None));
    idle(&case.world, &case.pool);
    let status = case.work();
    assert_eq!((status.state, status.metadata_damaged), (PoolState::Healthy, false));
}
