//! Pools over disks of mixed sizes, filled to the end.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::calls::{punch, set_xattr, truncate};
use super::fixture::{Case, idle, stripes};
use super::model::Model;
use super::run::{open, options};
use super::world::{Ailment, World};
use crate::code::CodeRequest;
use crate::disk::Fault;
use crate::fs::{Ino, Kind};
use crate::pool::status::{PoolState, Status};
use crate::pool::{Options, Pool};
use crate::stripe::usable_bytes_when_empty;

const MIB: u64 = 1 << 20;
const PIECE_BYTES: usize = 64 << 10;

impl Case {
    fn over(mebibytes: &[u64], request: CodeRequest) -> Case {
        Case::with_metadata_disks(mebibytes, 0, request)
    }

    /// Those are the last.
    fn with_metadata_disks(mebibytes: &[u64], count: usize, request: CodeRequest) -> Case {
        let world = World::new(0, &mebibytes.iter().map(|size| size * MIB).collect::<Vec<_>>());
        let (paths, first) = (world.paths(), mebibytes.len() - count);
        Pool::create_with(world.host(), &paths[..first], &paths[first..], &request).unwrap();
        let pool = open(&world, &Options { memory_bytes: 64 << 20, ..options() }).unwrap();
        let case = Case { world, pool, file: Ino::ROOT, model: Model::default() };
        case.work();
        case
    }

    fn available(&self) -> u64 {
        self.pool.fs().usage().unwrap().available_bytes
    }

    /// Writes a new file until the pool is full, and returns its length.
    fn fill_up(&mut self, name: &str) -> u64 {
        let (ino, mut rng, mut len) = (self.create(name), Rng::with_seed(1), 0);
        let mut piece = vec![0; PIECE_BYTES];
        loop {
            rng.fill(&mut piece[..64]);
            match self.pool.fs().write(ino, len, &piece, true) {
                Ok(()) => self.model.write(ino, len as usize, &piece),
                Err(error) => break assert_eq!(error, Fault::NoSpace.into()),
            }
            len += PIECE_BYTES as u64;
        }
        self.pool.sync().unwrap();
        len
    }

    fn assert_df_is_kept(&mut self, name: &str) -> u64 {
        let (promised, size) = (self.available(), self.available() + self.pool.fs().usage().unwrap().used_bytes);
        let stored = self.fill_up(name);
        assert!(stored.abs_diff(promised) <= size / 50, "df promised {promised}, and {stored} fitted");
        stored
    }

    fn rest(&self) -> Status {
        idle(&self.world, &self.pool);
        self.world.state().uptime += options().spare_delay;
        idle(&self.world, &self.pool);
        self.pool.status()
    }

    /// Says whether there was room for it.
    fn add_attribute(&mut self, number: usize) -> bool {
        let fs = self.pool.fs();
        let made = super::calls::create(&fs, &mut self.model, Ino::ROOT, number.to_string().as_bytes(), Kind::File);
        let set = made.and_then(|ino| set_xattr(&fs, ino, b"user.large", &[1; 30_000]));
        set.inspect_err(|error| assert_eq!(*error, Fault::NoSpace.into())).is_ok()
    }
}

/// What Reed-Solomon of free width could put in the room that these small disks have for shards.
fn best(mebibytes: &[u64], parity: usize) -> u64 {
    let mut rooms: Vec<u64> = mebibytes.iter().map(|size| usable_bytes_when_empty(size * MIB)).collect();
    rooms.sort_unstable();
    rooms.iter().rev().skip(parity).sum()
}

fn spare(disks: usize) -> CodeRequest {
    CodeRequest { spare: Some(disks), ..CodeRequest::default() }
}

#[test]
fn any_mix_takes_nine_tenths_of_the_best_and_df_says_so_beforehand() {
    for (seed, disks) in [5, 6, 7, 9, 12, 16, 24].into_iter().enumerate() {
        let mut rng = Rng::with_seed(seed as u64);
        let sizes: Vec<u64> = (0..disks).map(|_| rng.u64(8..20 + 100 / disks)).collect();
        let mut case = Case::over(&sizes, CodeRequest::default());
        let stored = case.assert_df_is_kept("large");
        assert!(stored >= best(&sizes, 2) / 10 * 9, "{stored} of {} on {sizes:?}", best(&sizes, 2));
        assert_eq!(case.pool.status().can_lose, 2);
        (0..2).for_each(|_| case.set(rng.usize(..sizes.len()), Some(Ailment::Gone)));
        case.assert_whole();
    }
}

#[test]
fn a_full_pool_of_mixed_disks_takes_overwrites_for_ever() {
    let mut case = Case::over(&[32, 48, 48, 64, 64], CodeRequest::default());
    let (file, mut rng) = (case.create("large"), Rng::with_seed(1));
    let pieces = case.available() as usize / 100 * 90 / PIECE_BYTES;
    (0..pieces).for_each(|piece| case.write(file, piece * PIECE_BYTES, PIECE_BYTES));
    (0..2 * pieces).for_each(|_| case.write(file, rng.usize(..pieces) * PIECE_BYTES, PIECE_BYTES));
    case.assert_whole();
    case.assert_df_is_kept("rest");
}

#[test]
fn a_full_pool_gets_the_room_of_a_disk_that_is_added_replaced_or_grown() {
    let mut case = Case::over(&[12, 12, 12, 24, 24], CodeRequest::default());
    case.fill_up("first");
    let grows_by = |case: &mut Case, name, mebibytes: u64| {
        assert!(case.rest().jobs.is_empty());
        let (stored, expected) = (case.assert_df_is_kept(name), usable_bytes_when_empty(mebibytes * MIB));
        assert!(stored >= expected / 100 * 85, "{name}: {stored} of {expected}");
    };
    assert_eq!(case.pool.replace(&World::path(0), &case.world.add_disk(24 * MIB)).unwrap(), [""; 0]);
    grows_by(&mut case, "replaced", 12);
    case.world.state().bays[1].size_bytes = 24 * MIB;
    grows_by(&mut case, "grown", 12);
    assert!(case.pool.add(&case.world.add_disk(24 * MIB)).unwrap()[0].contains("is rewritten in wider stripes"));
    assert_eq!(case.pool.parts().upkeep.recoder.outdated_bytes(), 0);
    grows_by(&mut case, "added", 24);
    case.assert_whole();
}

#[test]
fn any_disk_can_leave_a_mixed_pool_whose_data_fits_on_the_rest() {
    for seed in 0..super::setting("PLYFS_MIXES").unwrap_or(6) {
        let mut rng = Rng::with_seed(seed);
        let (sizes, leaving) = ([(); 6].map(|()| 8 * rng.u64(1..5)), seed as usize % 6);
        let mut case = Case::over(&sizes, CodeRequest::default());
        let rest: Vec<u64> = (0..6).filter(|&disk| disk != leaving).map(|disk| sizes[disk]).collect();
        let (doomed, kept) = (case.create("doomed"), case.create("kept"));
        // So that what stays lies in every tier.
        let (all, wanted) = (case.available() as usize / 100 * 98, best(&rest, 2) as usize / 100 * 85);
        let mut lengths = [0, 0];
        while lengths[0] + lengths[1] + PIECE_BYTES < all {
            let stays = usize::from(lengths[1] * all <= wanted * (lengths[0] + lengths[1]));
            case.write([doomed, kept][stays], lengths[stays], PIECE_BYTES);
            lengths[stays] += PIECE_BYTES;
        }
        truncate(&case.pool.fs(), doomed, 0).unwrap();
        case.model.node_mut(doomed).bytes.clear();
        let warnings = case.pool.remove(&World::path(leaving)).unwrap();
        assert!(warnings[0].starts_with("the pool shrinks from") && warnings[1].contains("is being rewritten"));
        let status = case.rest();
        assert_eq!(
            (status.disks.len(), status.state, status.jobs.len()),
            (5, PoolState::Healthy, 0),
            "seed {seed}: {status:?}"
        );
        case.assert_whole();
    }
}

#[test]
fn disks_take_turns_as_spares_so_that_all_share_the_writes_of_a_healing() {
    let mut case = Case::over(&[16; 7], spare(1));
    case.write_mebibytes(14);
    let spares: Vec<_> = stripes(&case.pool).iter().map(|stripe| stripe.layout.spares[0]).collect();
    assert!(spares.len() >= 21);
    for round in spares.chunks_exact(7) {
        assert_eq!(round.iter().collect::<BTreeSet<_>>().len(), 7, "{spares:?}");
    }
}

#[test]
fn a_full_pool_heals_whichever_disks_its_spare_is_for() {
    let (equal, mixed) = ([12; 7], [8, 12, 12, 16, 24, 24, 24]);
    let cases = [(equal, &[3][..]), (equal, &[0, 6]), (mixed, &[0]), (mixed, &[3]), (mixed, &[6]), (mixed, &[5, 6])];
    for (sizes, lost) in cases {
        let mut case = Case::over(&sizes, spare(lost.len()));
        let stored = case.assert_df_is_kept("large");
        assert!(stored >= best(&sizes, 2 + lost.len()) / 10 * 9, "{stored} on {sizes:?}");
        lost.iter().for_each(|&bay| case.set(bay, Some(Ailment::Gone)));
        let healed = case.rest();
        assert_eq!((healed.missing_shards, healed.can_lose), (0, 2), "{sizes:?} without {lost:?}: {healed:#?}");

        for &bay in lost {
            case.pool.replace(&World::path(bay), &case.world.add_disk(sizes[bay] * MIB)).unwrap();
        }
        let spare = case.rest().spare.unwrap();
        assert_eq!((spare.left, spare.lacking_bytes), (lost.len(), Some(0)), "{sizes:?} without {lost:?}");
        case.set(4, Some(Ailment::Gone));
        assert_eq!(case.rest().missing_shards, 0, "{sizes:?} without {lost:?}, and then another");
        case.assert_whole();
    }
}

#[test]
fn a_pool_too_full_for_its_spare_stays_writable_and_says_so_until_there_is_room() {
    // As format 1 left it: stripes that leave a disk out, and no room kept.
    let mut case = Case::over(&[12; 6], spare(1));
    let tiers = case.pool.parts().store.allocator.tiers();
    let set = |case: &Case, spare| {
        let tiers = crate::stripe::Tiers { spare, ..tiers.clone() };
        case.pool.parts().store.writer.set_tiers(&tiers, |_| true).unwrap();
        case.pool.parts().upkeep.spares.step().unwrap();
    };
    set(&case, 0);
    let (small, large) = (case.create("small"), case.create("large"));
    let pieces = case.available() as usize / PIECE_BYTES;
    (0..pieces * 3 / 10).for_each(|piece| case.write(small, piece * PIECE_BYTES, PIECE_BYTES));
    (0..pieces * 6 / 10).for_each(|piece| case.write(large, piece * PIECE_BYTES, PIECE_BYTES));
    case.pool.sync().unwrap();
    set(&case, 1);
    let status = case.rest();
    assert!(crate::cli::next_steps(&status, "/p").concat().contains("too full to heal"), "{status:?}");
    assert!(case.available() > 2 * MIB);
    case.write(small, pieces * 3 / 10 * PIECE_BYTES, MIB as usize);
    // No stripe dies whole, so the room comes only later, from the cleaner.
    for offset in (0..pieces * 6 / 10 * PIECE_BYTES).step_by(PIECE_BYTES) {
        punch(&case.pool.fs(), large, offset as u64, PIECE_BYTES as u64 / 2).unwrap();
    }
    assert_eq!(case.rest().spare.unwrap().lacking_bytes, Some(0));
}

#[test]
fn a_bare_recode_never_shrinks_the_pool_and_another_says_that_it_does() {
    let named = CodeRequest { k: Some(4), d: Some(4), w: Some(4), ..CodeRequest::default() };
    let mut case = Case::over(&[16; 6], named);
    let file = case.create("file");
    case.write(file, 0, MIB as usize);
    let before = case.available();
    let (code, warnings) = case.pool.recode(&CodeRequest::default()).unwrap();
    assert!(code.w == 4 && warnings[0].starts_with("the code stays as it is"), "{warnings:?}");
    assert!(case.pool.status().jobs.is_empty());

    [8, 16].into_iter().for_each(|mebibytes| drop(case.pool.add(&case.world.add_disk(mebibytes * MIB)).unwrap()));
    assert_eq!(case.rest().tiers.len(), 1, "a named code is obeyed");
    case.pool.recode(&CodeRequest::default()).unwrap();
    assert!(case.rest().tiers.len() == 2 && case.available() > before + 16 * MIB);

    let (_, warnings) = case.pool.recode(&CodeRequest { parity: Some(3), ..CodeRequest::default() }).unwrap();
    assert!(warnings[0].starts_with("the pool shrinks from") && warnings[1].starts_with("all data, 1.0 MiB,"));
}

#[test]
fn a_smaller_replacement_says_what_it_costs() {
    let case = Case::over(&[16; 5], CodeRequest::default());
    let warnings = case.pool.replace(&World::path(0), &case.world.add_disk(8 * MIB)).unwrap();
    assert!(warnings[0].starts_with("the pool shrinks from"));
}

#[test]
fn metadata_disks_that_fill_up_hand_the_tree_back() {
    for (by_others, is_watched) in [(false, true), (false, false), (true, true)] {
        let mut case = Case::with_metadata_disks(&[64, 64, 64, 64, 8, 8, 8], 3, CodeRequest::default());
        assert_eq!(case.keepers(), [4, 5, 6]);
        if by_others {
            case.world.state().bays[4..].iter_mut().for_each(|bay| bay.fill(0));
        }
        for number in 0..400 {
            if is_watched {
                case.pool.watch();
                while case.pool.parts().upkeep.chores.step() {}
            }
            // Only a writer that outruns upkeep is refused, and only until that has caught up.
            if !case.add_attribute(number) {
                assert!(!is_watched, "refused at {number}");
                case.work();
            }
        }
        case.pool.sync().unwrap();
        let status = case.rest();
        assert_eq!((status.state, status.can_lose), (PoolState::Healthy, 1), "{status:?}");
        assert_eq!(case.keepers().iter().filter(|&&disk| disk < 4).count(), 3);
    }
}

#[test]
fn a_full_pool_has_room_for_the_tree_when_its_metadata_disks_die() {
    let mut case = Case::with_metadata_disks(&[16, 16, 16, 16, 32, 32, 32], 3, CodeRequest::default());
    assert!((0..150).all(|number| case.add_attribute(number)));
    case.pool.sync().unwrap();
    case.fill_up("large");
    [4, 5].into_iter().for_each(|bay| case.set(bay, Some(Ailment::Gone)));
    let status = case.rest();
    assert_eq!((status.state, status.can_lose, case.keepers().len()), (PoolState::Healthy, 1, 4), "{status:?}");
}

#[test]
fn keepers_that_others_fill_give_way_and_keep_their_reserves() {
    let mut case = Case::over(&[16, 16, 16, 16, 15, 15, 15, 15], CodeRequest::default());
    assert_eq!(case.keepers(), [0, 1, 2, 3]);
    case.world.state().bays[..4].iter_mut().for_each(|bay| bay.fill(0));
    case.reopen(&options());
    case.work();
    for number in 0..100 {
        assert!(case.add_attribute(number) || (case.work(), case.add_attribute(1000 + number)).1, "at {number}");
    }
    let status = case.rest();
    assert_eq!((status.state, case.keepers()), (PoolState::Healthy, vec![4, 5, 6, 7]), "{status:?}");
}

#[test]
fn metadata_disks_that_all_blink_at_any_step_are_taken_back() {
    let case = Case::with_metadata_disks(&[8; 6], 3, CodeRequest::default());
    case.shut_down();
    for io in 0..120 {
        let world = case.world.fork();
        let pool = open(&world, &options()).unwrap();
        let at = world.state().io_count + io;
        world.state().vanish_at = Some((at, (3..6).collect()));
        pool.parts().store.disks.relabel();
        let _ = pool.parts().store.disks.settle();
        (0..3).for_each(|_| pool.watch());
        world.state().vanish_at = None;
        world.state().bays.iter_mut().for_each(|bay| bay.ailment = None);
        idle(&world, &pool);
        assert!(pool.status().writable, "at {io}");
    }
}
