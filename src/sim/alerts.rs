//! What the owner is told of a disk that fails, lags or fills up agrees with what the pool then turns out to be.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::calls::{create, noise, set_xattr};
use super::fixture::{Case, idle};
use super::model::Model;
use super::run::{open, options, step_upkeep};
use super::world::{Ailment, World};
use crate::code::CodeRequest;
use crate::fs::{Ino, Kind};
use crate::pool::Pool;
use crate::pool::status::{Event, Topic};

/// Opens the pool again, and collects all that it says from then on.
fn listen(case: &mut Case) -> Arc<Mutex<Vec<String>>> {
    case.shut_down();
    let heard = Arc::new(Mutex::new(Vec::new()));
    let told = heard.clone();
    let listener = Arc::new(move |event: Event| told.lock().push(event.message));
    case.pool = Pool::open_on(case.world.host(), &case.world.paths(), &options(), listener).unwrap();
    idle(&case.world, &case.pool);
    heard
}

fn warned_of(pool: &Pool, topic: Topic) -> Vec<u16> {
    pool.status().warnings.iter().filter(|warning| warning.topic == topic).filter_map(|warning| warning.disk).collect()
}

#[test]
fn one_disk_that_dies_by_stages_never_counts_as_two() {
    for (victim, first) in (0..6).flat_map(|bay| [Ailment::ReadOnly, Ailment::Errors].map(|first| (bay, first))) {
        let mut case = Case::plain(6);
        let heard = listen(&mut case);
        for ailment in [first, Ailment::Gone] {
            case.world.state().bays[victim].ailment = Some((ailment, 100));
            case.assert_whole();
            case.pool.watch();
            case.write(case.file, 0, 300_000);
            case.pool.sync().unwrap();
            step_upkeep(&case.pool);
        }
        assert_eq!(case.work().can_lose, 1);
        let heard = heard.lock();
        let last = heard.iter().rfind(|message| message.starts_with("the pool is"));
        assert_eq!(last.unwrap(), "the pool is degraded: 1 more disk may fail");
        assert!(heard.iter().all(|message| !message.contains("no further disk")), "{heard:#?}");
    }
}

#[test]
fn reads_go_round_a_slow_disk_until_it_recovers_and_the_owner_hears_once() {
    let mut case = Case::plain(6);
    case.write_mebibytes(6);
    let heard = listen(&mut case);
    let read_from_bay_2 = |case: &Case| {
        let before = case.world.state().bays[2].read_bytes;
        case.assert_whole();
        case.pool.watch();
        case.world.state().bays[2].read_bytes - before
    };
    let usual = read_from_bay_2(&case);
    case.world.state().bays[2].read_delay = Duration::from_millis(200);
    read_from_bay_2(&case);
    assert_eq!(warned_of(&case.pool, Topic::Slow), [2]);
    assert!(read_from_bay_2(&case) < usual / 10);

    case.world.state().bays[2].read_delay = Duration::ZERO;
    for _ in 0..6 {
        case.world.pass_time(1);
        read_from_bay_2(&case);
    }
    assert_eq!((warned_of(&case.pool, Topic::Slow), read_from_bay_2(&case) > usual / 2), (vec![], true));
    assert_eq!(*heard.lock(), ["disk /bay/2 is far slower than the others, so reads go round it"]);
}

#[test]
fn an_outgrown_metadata_disk_is_named_until_it_is_replaced() {
    let world = World::new(0, &[64 << 20, 64 << 20, 64 << 20, 5 << 20]);
    let paths = world.paths();
    Pool::create_with(world.host(), &paths[..3], &paths[3..], &CodeRequest::default()).unwrap();
    let pool = open(&world, &options()).unwrap();
    assert!(warned_of(&pool, Topic::Metadata).is_empty());
    for number in 0..2500 {
        let file = create(&pool.fs(), &mut Model::default(), Ino::ROOT, number.to_string().as_bytes(), Kind::File);
        set_xattr(&pool.fs(), file.unwrap(), b"user.tag", &noise(number, 2000)).unwrap();
    }
    pool.close().unwrap();
    let pool = open(&world, &options()).unwrap();
    for _ in 0..3 {
        world.pass_time(61);
        idle(&world, &pool);
        assert_eq!(warned_of(&pool, Topic::Metadata), [3]);
    }
    pool.replace(&paths[3], &world.add_disk(64 << 20)).unwrap();
    idle(&world, &pool);
    assert_eq!((warned_of(&pool, Topic::Metadata), pool.status().disks.len()), (vec![], 4));
}

#[test]
fn metadata_makes_no_room_unusable_on_equal_disks() {
    let mut case = Case::plain(8);
    for number in 0..1000 {
        let file = case.create(&number.to_string());
        set_xattr(&case.pool.fs(), file, b"user.tag", &noise(number, 2000)).unwrap();
    }
    case.pool.sync().unwrap();
    let space = case.work().space;
    assert!(space.unusable_bytes < (space.used_bytes + space.available_bytes) / 200, "{space:?}");
}
