//! An idle pool does no I/O, even while it is being monitored.

use std::thread::sleep;

use crate::bed::Bed;
use crate::common::command::Run;
use crate::common::wait::seconds;

#[test]
fn an_idle_pool_leaves_its_disks_asleep() {
    let bed = Bed::filled(8, &[]);
    bed.wait_until_whole();
    // The last commit, and the tidying after it.
    sleep(seconds(12));
    let before = bed.traffic();
    // Longer than the minute in which a deleted shard must be noticed.
    for _ in 0..13 {
        sleep(seconds(5));
        bed.command("status").ok();
        rustix::fs::statvfs(&bed.mnt).unwrap();
    }
    assert_eq!(bed.traffic(), before);
}
