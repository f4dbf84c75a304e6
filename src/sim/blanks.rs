//! Files that are each written with `fsync`, on disks that are slow to flush a folder.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::calls::{create, mixed_bytes, noise, truncate};
use super::fixture::{Case, idle, stripes, survey_anew};
use super::model::Model;
use super::run::{Life, open, options};
use super::world::{Ailment, World};
use crate::code::CodeRequest;
use crate::fs::{Ino, Kind};
use crate::pool::status::PoolState;
use crate::pool::{Options, Pool};

pub const SLOW_FOLDER_FLUSH: Duration = Duration::from_millis(8);
/// Too much for the journal, and less than half a stripe.
const FILE_BYTES: usize = 150_000;

fn larger_stripes() -> Options {
    Options { memory_bytes: 16 << 20, ..options() }
}

impl Life {
    /// Overwrites the start of a file again and again, each time with `fsync`.
    pub fn write_with_fsyncs(&mut self, pool: &Pool) -> &'static str {
        let files: Vec<_> = self.current_state().nodes.into_iter().filter(|(_, node)| !node.is_directory).collect();
        let Some((file, _)) = self.rng.choice(files) else { return "call" };
        let half_stripe = pool.parts().store.allocator.full_stripe_bytes() as usize / 2;
        for _ in 0..self.rng.u8(3..7) {
            let (mut state, len) = (self.current_state(), self.rng.usize(half_stripe * 2 / 3..=half_stripe));
            let bytes = mixed_bytes(&mut self.rng, len.clamp(1, FILE_BYTES));
            self.tell(format_args!("write {} over {file:?}, and fsync", bytes.len()));
            self.write(pool, &mut state, file, 0, &bytes);
            self.made_durable(pool.fs().sync());
        }
        if pool.parts().store.blanks.are_in_stock() {
            self.count("blanks");
        }
        "call"
    }
}

impl Case {
    fn seeking(disks: usize, request: CodeRequest) -> Case {
        let mut case = Case::new(disks, request, 32 << 20);
        case.reopen(&larger_stripes());
        case.world.state().folder_flush = SLOW_FOLDER_FLUSH;
        case
    }

    /// With fourteen blanks left on each disk.
    fn with_blanks() -> Case {
        let mut case = Case::seeking(6, CodeRequest::default());
        (0..5).for_each(|_| case.put_with_fsync(FILE_BYTES));
        assert_eq!(case.blanks_on(0).len(), 14);
        case
    }

    fn put_with_fsync(&mut self, len: usize) {
        let number = self.model.nodes.len();
        self.put(&number.to_string(), &noise(number as u64, len));
        self.pool.fs().sync().unwrap();
    }

    /// The shard files that no record names.
    fn blanks_on(&self, bay: usize) -> Vec<String> {
        let named: BTreeSet<_> = stripes(&self.pool).iter().flat_map(|s| s.shard_paths().map(|(_, p)| p)).collect();
        let mut paths = self.paths(bay, ".shard");
        paths.retain(|path| !named.iter().any(|name| path.ends_with(name)));
        paths
    }
}

#[test]
fn a_stripe_over_blanks_flushes_no_folder() {
    let mut case = Case::with_blanks();
    let (before, hour) = (case.world.state().uptime, Duration::from_secs(3600));
    case.world.state().folder_flush = hour;
    case.put_with_fsync(FILE_BYTES);
    assert!(case.world.state().uptime - before < hour);
    case.assert_survives_a_power_cut_and_the_loss_of(&[0, 1]);
}

#[test]
fn disks_that_flush_at_once_get_no_blanks() {
    let mut case = Case::seeking(6, CodeRequest::default());
    case.world.state().folder_flush = Duration::ZERO;
    (0..5).for_each(|_| case.put_with_fsync(FILE_BYTES));
    assert_eq!(case.blanks_on(0).len(), 0);
}

#[test]
fn disks_that_take_long_over_one_shard_get_no_blanks() {
    let mut case = Case::seeking(6, CodeRequest::default());
    case.world.state().folder_flush = Duration::from_millis(50);
    (0..5).for_each(|_| case.put_with_fsync(FILE_BYTES));
    assert_eq!(case.blanks_on(0).len(), 0);
}

#[test]
fn a_disk_that_turns_slow_stops_making_blanks_after_a_second() {
    let mut case = Case::seeking(6, CodeRequest::default());
    (0..2).for_each(|_| case.put_with_fsync(FILE_BYTES));
    let world = case.world.clone();
    case.world.state().meanwhile = Some(Arc::new(move || world.pass_time(1)));
    case.put_with_fsync(FILE_BYTES);
    assert_eq!((0..6).map(|bay| case.blanks_on(bay).len()).min(), Some(1));
    case.put_with_fsync(FILE_BYTES);
    assert!(!case.pool.parts().store.blanks.are_in_stock());
    case.assert_survives_a_power_cut_and_the_loss_of(&[0, 1]);
}

#[test]
fn shards_that_are_shorter_or_longer_than_their_blanks_get_their_own_length() {
    let mut case = Case::with_blanks();
    for len in [FILE_BYTES - 15_000, FILE_BYTES + 200_000] {
        case.put_with_fsync(len);
        let stripe = stripes(&case.pool).pop().unwrap();
        for (disk, path) in stripe.shard_paths() {
            let image = &mut case.world.state().bays[usize::from(disk.0)].image;
            let node = image.paths_with(&path)[0].1;
            assert_eq!(image.file(node).unwrap().len(), stripe.shard_bytes());
        }
        case.assert_survives_a_power_cut_and_the_loss_of(&[2, 5]);
    }
    assert_eq!(case.blanks_on(0).len(), 12);
}

#[test]
fn a_survey_leaves_blanks_alone_and_still_misses_a_shard_that_was_one() {
    let case = Case::with_blanks();
    let (disk, path) = stripes(&case.pool).pop().unwrap().shard_paths().next().unwrap();
    case.delete_files(disk.0.into(), &path);
    survey_anew(&case.pool);
    assert_eq!((case.blanks_on(0).len(), case.pool.status().missing_shards), (14, 1));
}

#[test]
fn a_blank_that_was_deleted_is_made_again_with_a_durable_name() {
    let mut case = Case::with_blanks();
    for bay in 0..3 {
        for path in case.blanks_on(bay) {
            case.delete_files(bay, &path);
            case.world.state().bays[bay].image.flush_folder(path.rsplit_once('/').unwrap().0).unwrap();
        }
    }
    case.put_with_fsync(FILE_BYTES);
    case.assert_survives_a_power_cut_and_the_loss_of(&[3, 4]);
}

#[test]
fn blanks_that_a_disk_failed_to_flush_are_not_used() {
    let mut case = Case::seeking(6, CodeRequest::default());
    (0..2).for_each(|_| case.put_with_fsync(FILE_BYTES));
    case.world.state().bays[0].ailment = Some((Ailment::FailedFlushes, 100));
    case.put_with_fsync(FILE_BYTES);
    assert!(!case.pool.parts().store.blanks.are_in_stock());
    case.assert_survives_a_power_cut_and_the_loss_of(&[0, 1]);
}

#[test]
fn no_shard_follows_its_blank_onto_a_disk_that_is_away_or_leaving() {
    let leave: [fn(&Case, usize); 2] = [
        |case, bay| case.set(bay, Some(Ailment::Gone)),
        |case, bay| drop(case.pool.replace(&World::path(bay), &case.world.add_disk(32 << 20)).unwrap()),
    ];
    for leave in leave {
        let mut case = Case::seeking(7, CodeRequest { spare: Some(1), ..CodeRequest::default() });
        (0..5).for_each(|_| case.put_with_fsync(FILE_BYTES));
        let bay = (0..7).find(|&bay| case.blanks_on(bay).len() == 14).unwrap();
        leave(&case, bay);
        case.put_with_fsync(FILE_BYTES);
        let layout = stripes(&case.pool).pop().unwrap().layout;
        assert!(layout.unwritten.is_empty() && layout.disks.iter().all(|disk| usize::from(disk.0) != bay));
    }
}

#[test]
fn blanks_go_after_a_pause_a_sync_and_a_crash() {
    let ends: [fn(&mut Case); 4] = [
        |case| {
            case.world.pass_time(1);
            case.pool.parts().upkeep.chores.step();
        },
        |case| case.pool.sync().unwrap(),
        |case| case.pool.set_read_only(true).unwrap(),
        |case| {
            case.world.state().restart(true);
            case.pool = open(&case.world, &options()).unwrap();
            case.pool.parts().upkeep.surveyor.survey_all();
        },
    ];
    for end in ends {
        let mut case = Case::with_blanks();
        end(&mut case);
        assert!((0..6).all(|bay| case.blanks_on(bay).is_empty()));
        case.assert_whole();
    }
}

#[test]
fn blanks_that_a_crash_left_go_while_the_same_stripes_have_new_ones() {
    let mut case = Case::with_blanks();
    let old = case.blanks_on(0);
    case.world.state().restart(true);
    case.pool = open(&case.world, &larger_stripes()).unwrap();
    (0..3).for_each(|_| case.put_with_fsync(FILE_BYTES));
    case.pool.parts().upkeep.surveyor.survey_all();
    let left = case.blanks_on(0);
    assert!(left.len() == 16 && old.iter().all(|path| !left.contains(path)), "{left:?}");
}

#[test]
fn a_blank_that_a_crash_left_for_the_open_stripe_goes_too() {
    let mut case = Case::with_blanks();
    case.world.state().restart(true);
    case.pool = open(&case.world, &larger_stripes()).unwrap();
    case.put_with_fsync(100);
    case.pool.parts().upkeep.surveyor.survey_all();
    assert_eq!(case.blanks_on(0), [""; 0]);
}

#[test]
fn a_survey_deletes_the_shards_of_a_dead_stripe_that_had_blanks() {
    let mut case = Case::with_blanks();
    let file = case.put("doomed", &noise(9, FILE_BYTES));
    case.pool.fs().sync().unwrap();
    truncate(&case.pool.fs(), file, 0).unwrap();
    assert_eq!(case.blanks_on(0).len(), 14);
    survey_anew(&case.pool);
    assert_eq!(case.blanks_on(0).len(), 13);
}

#[test]
fn a_survey_leaves_the_open_stripe_its_blanks() {
    let mut case = Case::with_blanks();
    case.put("open", &noise(9, FILE_BYTES));
    survey_anew(&case.pool);
    assert_eq!(case.blanks_on(0).len(), 14);
    case.pool.fs().sync().unwrap();
    case.assert_survives_a_power_cut_and_the_loss_of(&[0, 1]);
}

#[test]
fn a_pool_that_is_nearly_full_gets_no_blanks() {
    let mut case = Case::seeking(6, CodeRequest::default());
    case.world.state().bays[3].fill(6 << 20);
    case.pool.watch();
    (0..5).for_each(|_| case.put_with_fsync(FILE_BYTES));
    assert_eq!(case.blanks_on(0).len(), 0);
}

#[test]
fn power_may_fail_at_any_step_of_making_and_using_blanks() {
    let start = Case::seeking(3, CodeRequest::default());
    start.shut_down();
    let bytes = noise(7, FILE_BYTES);
    for io in 1.. {
        let (world, mut model) = (start.world.fork(), start.model.clone());
        let pool = open(&world, &larger_stripes()).unwrap();
        let (fs, mut states) = (pool.fs(), Vec::new());
        for number in 0..4 {
            if number == 2 {
                world.stop_after(io);
            }
            let file = create(&fs, &mut model, Ino::ROOT, &[b'0' + number], Kind::File);
            states.push(model.clone());
            let written = file.and_then(|file| fs.write(file, 0, &bytes, true).map(|()| model.write(file, 0, &bytes)));
            states.push(model.clone());
            if written.and_then(|()| fs.sync()).is_ok() && !world.state().has_stopped() {
                states = vec![model.clone()];
            }
        }
        if !world.state().has_stopped() {
            return assert!(pool.parts().store.blanks.are_in_stock());
        }
        world.state().restart(true);
        let pool = open(&world, &options()).unwrap();
        model = Model::read_all(&pool.fs()).unwrap();
        assert!(states.contains(&model), "cut after {io}");
        let case = Case { world, pool, file: start.file, model };
        (0..3).for_each(|bay| case.assert_survives_a_power_cut_and_the_loss_of(&[bay]));
        idle(&case.world, &case.pool);
        assert_eq!(case.pool.status().state, PoolState::Healthy, "cut after {io}");
        assert!((0..3).all(|bay| case.blanks_on(bay).is_empty()), "cut after {io}");
    }
}
