//! Drives that answer without errors, but late: one that has turned slow, and those that are spinning up.

use std::thread::sleep;
use std::time::Duration;

use serde_json::Value;

use crate::bed::{Bed, list};
use crate::common::MIB;
use crate::common::command::Run;
use crate::common::data::{check_file, write_file};
use crate::common::wait::{seconds, wait_until};
use crate::shim::Shim;

fn shimmed(disks: usize) -> (Bed, Shim) {
    let mut bed = Bed::filled(disks, &[]);
    bed.unmount();
    let shim = Shim::build(&bed);
    shim.mount(&mut bed);
    (bed, shim)
}

#[test]
fn reads_go_round_a_slow_disk_and_return_to_it() {
    let (bed, shim) = shimmed(6);
    let read_until = |what: &str, holds: fn(&Value) -> bool| {
        wait_until(what, seconds(90), || {
            bed.check_stored();
            holds(&bed.status())
        })
    };
    shim.slow_down_reads(&bed.disk[2].path, Duration::from_millis(150));
    read_until("the disk is found slow", |status| status["disks"][2]["slow"] == true);
    bed.command("status").arg("--strict").run().exits(1).says(&[&format!("disk {} (", bed.name(2)), "far slower"]);
    let before = bed.traffic();
    (0..3).for_each(|_| bed.check_stored());
    let traffic = bed.traffic_since(&before);
    assert!(traffic[2].read < traffic[0].read / 3, "{traffic:?}");
    assert!(bed.log().contains("is far slower than the others"), "{}", bed.log());

    shim.slow_down_reads(&bed.disk[2].path, Duration::ZERO);
    read_until("the disk has recovered", |status| list(&status["warnings"]).is_empty());
    bed.assert_no_disk_was_taken_out();
}

fn wakes_without_alarm(spin_up_seconds: [u64; 5], wake: fn(&Bed)) {
    let (mut bed, shim) = shimmed(5);
    bed.wait_until_whole();
    // The last commit, and then the shortest time after which a drive stops.
    sleep(seconds(12));
    bed.disk.iter().zip(spin_up_seconds).for_each(|(disk, time)| shim.put_to_sleep(&disk.path, seconds(time)));
    wake(&bed);
    write_file(&bed.path("new"), 1, 4 * MIB).sync_all().unwrap();
    bed.remount();
    check_file(&bed.path("new"), 1, 4 * MIB);
    let log = bed.log();
    assert!(["hung", "degraded", "rebuilding", "slower"].iter().all(|word| !log.contains(word)), "{log}");
}

#[test]
fn a_drive_that_is_woken_by_a_write_long_after_the_others_is_not_hung() {
    wakes_without_alarm([22, 4, 4, 4, 4], |_| ());
}

#[test]
fn the_only_sleeping_drive_is_waited_for_when_a_read_has_woken_it() {
    wakes_without_alarm([22, 0, 0, 0, 0], Bed::check_stored);
}
