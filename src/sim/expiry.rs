//! Snapshots that expire by age outlast an upgrade, a wrong clock and a restore that finishes late.

use std::time::Duration;

use jiff::tz::TimeZone;

use super::calls::{noise, pool_path, punch};
use super::fixture::{Case, edit_table, fill};
use super::run::{open, options};
use crate::fs::{Origin, Snapshot, SnapshotError};
use crate::meta::Key;

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;

/// Lets time pass, and returns the names of the snapshots once their thread has nothing left to do.
fn after(case: &Case, seconds: u64) -> Vec<String> {
    case.world.pass_time(seconds);
    while case.pool.parts().upkeep.snapshots.step() {}
    case.pool.snapshots().list().unwrap().into_iter().map(|it| String::from_utf8(it.name).unwrap()).collect()
}

fn first_byte(case: &Case, snapshot: &Snapshot) -> u8 {
    case.pool.fs().read(case.file.seen_in(Some(snapshot.id)), 0, 1).unwrap()[0]
}

#[test]
fn the_history_from_format_2_stays_for_its_periods_of_utc_in_any_zone() {
    // The simulator's clock starts at 08:00 UTC on 15 January.
    let mut case = Case::plain(3);
    case.pool.snapshots().edit_schedule(|schedule| schedule.monthly = 3).unwrap();
    for days in [17, 30] {
        case.write(case.file, 0, days as usize);
        after(&case, days * DAY);
    }
    let history = ["2027-01-15T08.00.00Z", "2027-02-01T00.00.00Z", "2027-03-01T00.00.00Z"];
    edit_table(&case.pool.parts().store, |table| {
        let newer_keys = [8, 9].map(|section| table.keys(&Key::new(b'V').tag(section), 9).unwrap());
        newer_keys.concat().into_iter().for_each(|key| table.delete(key));
        table.put(Key::new(b'V').tag(5), &(0u32, 0u32, 3u32, None::<(u32, u64)>));
    })
    .unwrap();
    case.world.state().time_zone = Some(TimeZone::posix("EST5").unwrap());
    case.reopen(&options());
    assert_eq!(after(&case, 0)[..3], history);
    assert_eq!(after(&case, 28 * DAY + 15 * HOUR)[..3], history);
    assert_eq!(after(&case, HOUR)[..2], history[1..]);
}

#[test]
fn a_clock_that_is_years_ahead_expires_nothing_by_age_until_it_has_stayed_there() {
    let case = Case::plain(3);
    case.pool.snapshots().take(Some(b"one")).unwrap();
    case.pool.snapshots().restore(b"one", &pool_path(b"/")).unwrap();
    let both = after(&case, 1);
    assert_eq!(both.len(), 2);
    let set_clock_ahead = |days| case.world.state().clock_error = Duration::from_secs(days * DAY);
    set_clock_ahead(3650);
    assert_eq!([after(&case, 1), after(&case, HOUR - 1)], [both.clone(), both.clone()]);
    set_clock_ahead(0);
    assert_eq!(after(&case, HOUR), both);
    set_clock_ahead(3650);
    assert_eq!(after(&case, 1), both);
    assert_eq!(after(&case, HOUR), ["one"]);
}

#[test]
fn a_mount_with_a_clock_that_is_years_ahead_expires_nothing_by_age_at_first() {
    let mut case = Case::plain(3);
    case.pool.snapshots().edit_schedule(|schedule| schedule.daily = 5).unwrap();
    case.pool.snapshots().take(Some(b"one")).unwrap();
    let undo = case.pool.snapshots().restore(b"one", &pool_path(b"/")).unwrap().before.name;
    case.write(case.file, 0, 10);
    case.shut_down();
    case.world.state().clock_error = Duration::from_secs(3650 * DAY);
    case.pool = open(&case.world, &options()).unwrap();
    let has_undo = |names: Vec<String>| names.iter().any(|name| name.as_bytes() == undo);
    assert_eq!([after(&case, 1), after(&case, HOUR)].map(has_undo), [true, false]);
}

#[test]
fn a_pool_that_is_short_of_space_gives_up_no_history_that_frees_next_to_nothing() {
    let mut case = Case::plain(3);
    let filler = case.create("filler");
    fill(&case.pool, filler);
    punch(&case.pool.fs(), filler, 0, 300_000).unwrap();
    case.pool.sync().unwrap();
    let space = case.pool.status().space;
    assert!((1..space.used_bytes / 30).contains(&space.available_bytes), "{space:?}");
    case.pool.snapshots().edit_schedule(|schedule| schedule.daily = 5).unwrap();
    for day in 1..=3 {
        case.write(case.file, 0, day);
        after(&case, DAY);
    }
    assert_eq!(after(&case, 100 * DAY).len(), 4);
}

#[test]
fn a_restore_that_finishes_late_keeps_what_it_replaced_for_its_periods_and_for_30_days() {
    let mut case = Case::plain(4);
    case.overwrite(case.file, 0, b"old");
    case.pool.snapshots().take(Some(b"one")).unwrap();
    case.pool.snapshots().edit_schedule(|schedule| schedule.monthly = 1).unwrap();
    case.overwrite(case.file, 0, b"precious");
    (0..30).for_each(|number| _ = case.put(&number.to_string(), &noise(number, 100)));
    case.pool.sync().unwrap();
    case.pool.parts().store.state.commit_after(0);
    case.world.stop_after(100);
    let cut_short = case.pool.snapshots().restore(b"one", &pool_path(b"/"));
    assert!(matches!(cut_short, Err(SnapshotError::Unfinished { .. })), "{cut_short:?}");
    case.world.state().restart(true);
    case.world.pass_time(40 * DAY);
    case.pool = open(&case.world, &options()).unwrap();
    assert_eq!(&*case.pool.fs().read(case.file, 0, 3).unwrap(), b"old");

    // It is 24 February, and the only state that the pool has had at the end of a month is the one before the restore.
    let undo =
        || case.pool.snapshots().standings().unwrap().into_iter().find(|it| it.snapshot.origin() == Origin::Restore);
    after(&case, 1);
    assert_eq!(undo().map(|undo| (first_byte(&case, &undo.snapshot), undo.kept_for.len())), Some((b'p', 1)));
    after(&case, 29 * DAY);
    assert_eq!(undo().map(|undo| undo.kept_for.len()), Some(0));
    assert_eq!(after(&case, DAY), ["one", "2027-03-01T00.00.00Z"]);
}
