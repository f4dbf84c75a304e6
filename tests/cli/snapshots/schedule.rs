//! Which moments the schedule keeps, and the command that changes it.
//!
//! A change after a boundary takes the due snapshot first. So once a write has returned, the list can only shrink.

use std::fs;

use serde_json::json;

use crate::common::clock::{Clock, unix_time};
use crate::common::pool::Pool;
use crate::common::snapshots::{listed, names, text_in, wait_for_names};
use crate::common::sys::{self, Mapping};

pub fn pool_at(zone: &'static str, time: &str) -> (Pool, Clock) {
    let mut pool = Pool::blank(3);
    let clock = Clock::start(&mut pool, zone, time);
    (pool, clock)
}

/// Sets the clock, and then writes that time into the file `diary`.
pub fn write_at(pool: &Pool, clock: &Clock, time: &str) {
    clock.set(time);
    fs::write(pool.path("diary"), time).unwrap();
}

#[test]
fn a_daily_snapshot_is_the_state_at_local_midnight_however_late_it_is_taken() {
    let (mut pool, clock) = pool_at("IST-5:30", "2031-03-03T12:00+05:30");
    let all = ["2031-03-03T06.30.00Z", "2031-03-03T18.30.00Z", "2031-03-04T18.30.00Z", "2031-03-05T18.30.00Z"];
    pool.snapshot("schedule", &["--daily", "7"]).ok();
    write_at(&pool, &clock, "2031-03-03T23:59:59+05:30");
    assert_eq!(names(&pool), all[..1]);
    write_at(&pool, &clock, "2031-03-04T00:00+05:30");
    assert_eq!(text_in(&pool, all[1], "diary"), "2031-03-03T23:59:59+05:30");
    write_at(&pool, &clock, "2031-03-04T00:00:01Z");
    assert_eq!(names(&pool), all[..2], "midnight UTC ends no day");

    clock.set("2031-03-05T09:00+05:30");
    wait_for_names(&pool, &all[..3]);
    assert_eq!(text_in(&pool, all[2], "diary"), "2031-03-04T00:00:01Z");

    write_at(&pool, &clock, "2031-03-05T17:00+05:30");
    pool.unmount();
    clock.set("2031-03-09T08:00+05:30");
    clock.mount(&mut pool);
    wait_for_names(&pool, &all);
    assert_eq!(text_in(&pool, all[3], "diary"), "2031-03-05T17:00+05:30");
    write_at(&pool, &clock, "2031-03-25T08:00+05:30");
    assert_eq!(names(&pool), all, "days without a change take no snapshot");
}

#[test]
fn a_week_ends_with_sunday_in_summer_time_too_and_a_year_with_december() {
    // Summer time begins on Sunday the 28th.
    let (pool, clock) = pool_at("CET-1CEST,M3.5.0,M10.5.0/3", "2032-03-24T12:00+01:00");
    pool.snapshot("schedule", &["--weekly", "1", "--yearly", "1"]).ok().says(&["keeps 1 weekly, 1 yearly"]);
    for time in ["2032-03-27T12:00+01:00", "2032-03-28T23:59:59+02:00", "2032-03-29T00:00+02:00"] {
        write_at(&pool, &clock, time);
    }
    assert_eq!(names(&pool), ["2032-03-24T11.00.00Z", "2032-03-28T22.00.00Z"]);
    assert_eq!(listed(&pool, "2032-03-28T22.00.00Z")["kept_for"], json!(["weekly"]));
    for time in ["2032-12-31T23:59:59+01:00", "2033-01-01T00:00+01:00", "2033-01-03T00:00+01:00"] {
        write_at(&pool, &clock, time);
    }
    let (year, week) = ("2032-12-31T23.00.00Z", "2033-01-02T23.00.00Z");
    wait_for_names(&pool, &[year, week]);
    assert_eq!(
        [year, week].map(|name| listed(&pool, name)["kept_for"].clone()),
        [json!(["yearly"]), json!(["weekly"])]
    );
    let texts = [year, week].map(|name| text_in(&pool, name, "diary"));
    assert_eq!(texts, ["2032-12-31T23:59:59+01:00", "2033-01-01T00:00+01:00"]);
}

#[test]
fn a_file_that_lay_in_a_quiet_pool_outlives_its_deletion_by_the_days_that_are_kept() {
    let (pool, clock) = pool_at("UTC", "2034-05-01T09:00Z");
    pool.snapshot("schedule", &["--daily", "2"]).ok();
    fs::write(pool.path("contract"), "signed").unwrap();
    clock.set("2034-06-10T15:00Z");
    fs::remove_file(pool.path("contract")).unwrap();
    write_at(&pool, &clock, "2034-06-11T23:59:59Z");
    wait_for_names(&pool, &["2034-05-02T00.00.00Z", "2034-06-11T00.00.00Z"]);
    assert_eq!(text_in(&pool, "2034-05-02T00.00.00Z", "contract"), "signed");
    clock.set("2034-06-12T00:00Z");
    clock.run_until("its two days are over", || names(&pool) == ["2034-06-11T00.00.00Z", "2034-06-12T00.00.00Z"]);
}

#[test]
fn off_keeps_the_counts_and_the_snapshots_and_on_or_any_count_goes_on_with_them() {
    let (mut pool, clock) = pool_at("UTC", "2035-01-10T09:00Z");
    pool.snapshot("schedule", &["--daily", "2", "--monthly", "6"]).ok();
    for time in ["2035-01-31T09:00Z", "2035-02-28T09:00Z", "2035-03-01T09:00Z"] {
        write_at(&pool, &clock, time);
    }
    let history = ["2035-01-10T09.00.00Z", "2035-02-01T00.00.00Z", "2035-03-01T00.00.00Z"];
    pool.snapshot("schedule", &["--off"]).ok().says(&["is off", "2 daily, 6 monthly"]);
    pool.unmount();
    clock.mount(&mut pool);
    let schedule = &pool.status()["snapshots"]["schedule"];
    assert_eq!([&schedule["off"], &schedule["daily"], &schedule["monthly"]], [&json!(true), &json!(2), &json!(6)]);
    for time in ["2035-03-02T09:00Z", "2035-04-02T09:00Z"] {
        write_at(&pool, &clock, time);
    }
    assert_eq!(names(&pool), history);

    assert_eq!(pool.snapshot("schedule", &["--on"]).ok().stdout, "The schedule keeps 2 daily, 6 monthly.\n");
    assert_eq!(text_in(&pool, "2035-04-02T09.00.00Z", "diary"), "2035-04-02T09:00Z");
    pool.snapshot("schedule", &["--off"]).ok();
    let resumed = pool.snapshot("schedule", &["--weekly", "4"]).ok();
    resumed.says(&["The schedule keeps 2 daily, 4 weekly, 6 monthly."]);
    for name in history {
        assert_eq!(listed(&pool, name)["expires"], json!(null), "{name}");
    }
}

#[test]
fn a_lower_count_names_what_it_expires_and_waits_for_the_boundary() {
    let (pool, clock) = pool_at("UTC", "2036-06-01T23:59:59Z");
    // This one expires a second before the boundary, which shows that the daemon has looked at the others by then.
    pool.snapshot("create", &["mine"]).ok();
    fs::write(pool.path("diary"), "").unwrap();
    pool.snapshot("restore", &["mine", "/"]).ok();
    clock.set("2036-06-28T09:00Z");
    pool.snapshot("schedule", &["--daily", "9"]).ok();
    for day in ["06-28", "06-29", "06-30", "07-01"] {
        write_at(&pool, &clock, &format!("2036-{day}T10:00Z"));
    }
    let days = ["2036-06-28T09.00.00Z", "2036-06-29T00.00.00Z", "2036-06-30T00.00.00Z", "2036-07-01T00.00.00Z"];
    let named = |flags: &[&str], words: &[&str]| {
        let said = pool.snapshot("schedule", flags).ok().says(words).stdout;
        said.lines().filter_map(|line| line.strip_prefix("  ")).map(String::from).collect::<Vec<_>>()
    };
    let expiries = || days.map(|name| listed(&pool, name)["expires"].as_i64());

    assert_eq!(named(&["--daily", "1", "--dry-run"], &["would keep 1 daily", "would expire 4 snapshots"]), days);
    assert_eq!(pool.snapshot("schedule", &[]).ok().stdout, "The schedule keeps 9 daily.\n");
    assert_eq!(expiries(), [None; 4]);

    assert_eq!(named(&["--daily", "1"], &["keeps 1 daily", "expires 4 snapshots"]), days);
    assert_eq!(expiries()[..3], [Some(unix_time("2036-07-02T00:00Z")); 3]);
    clock.set("2036-07-01T23:59:59Z");
    wait_for_names(&pool, &[&["mine"], &days[..]].concat());

    assert_eq!(named(&["--daily", "3"], &["expires 2 snapshots"]), days[..2]);
    clock.set("2036-07-02T00:00Z");
    wait_for_names(&pool, &["mine", days[2], days[3], "2036-07-02T00.00.00Z"]);
}

#[test]
fn snapshots_by_hand_and_by_the_schedule_have_earlier_stores_into_a_mapping() {
    let (pool, clock) = pool_at("UTC", "2037-08-01T10:10Z");
    fs::write(pool.path("table"), "....").unwrap();
    let mapping = Mapping::new(&sys::open(&pool.path("table")), 4).unwrap();
    mapping.write(0, b"a");
    pool.snapshot("create", &["mine"]).ok();
    mapping.write(1, b"b");
    pool.snapshot("schedule", &["--hourly", "9"]).ok();
    let all = ["mine", "2037-08-01T10.10.00Z", "2037-08-01T11.00.00Z", "2037-08-01T12.00.00Z"];
    mapping.write(2, b"c");
    write_at(&pool, &clock, "2037-08-01T10:30Z");
    clock.set("2037-08-01T11:00Z");
    wait_for_names(&pool, &all[..3]);
    // This store is the only change of its hour, and the kernel has not passed it on.
    mapping.write(3, b"d");
    clock.set("2037-08-01T12:00Z");
    wait_for_names(&pool, &all);
    assert_eq!(all.map(|name| text_in(&pool, name, "table")), ["a...", "ab..", "abc.", "abcd"]);
}

#[test]
fn a_jump_of_the_clock_by_years_costs_one_snapshot() {
    let (pool, clock) = pool_at("UTC", "2038-02-01T09:00Z");
    pool.snapshot("schedule", &["--daily", "3"]).ok();
    for time in ["2038-02-01T10:00Z", "2038-02-02T10:00Z", "2038-02-03T10:00Z", "2098-01-01T10:00Z"] {
        write_at(&pool, &clock, time);
    }
    wait_for_names(&pool, &["2038-02-02T00.00.00Z", "2038-02-03T00.00.00Z", "2038-02-04T00.00.00Z"]);
    for time in ["2038-02-04T10:00Z", "2038-02-05T10:00Z"] {
        write_at(&pool, &clock, time);
    }
    assert_eq!(text_in(&pool, "2038-02-05T00.00.00Z", "diary"), "2038-02-04T10:00Z");
}
