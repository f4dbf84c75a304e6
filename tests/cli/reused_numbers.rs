//! A command stays with its pool when the kernel gives the mount's device number to another pool.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;

use crate::common::MIB;
use crate::common::command::{Ran, Run, Running};
use crate::common::data::write_file;
use crate::common::pool::{Pool, clear_mount};
use crate::common::wait::{poll, seconds, wait_until};

/// Where the second pool is mounted.
#[derive(Clone, Copy)]
enum Place {
    SamePoint,
    OtherPoint,
}

fn device_of(pool: &Pool) -> u64 {
    fs::metadata(&pool.mnt).unwrap().dev()
}

fn suspend(command: &mut Running) {
    command.signal(Signal::STOP);
    let status = format!("/proc/{}/status", command.id());
    wait_until("the command is suspended", seconds(30), || fs::read_to_string(&status).unwrap().contains("State:\tT"));
}

/// Starts a command on one pool, and suspends it while a second pool takes over the device number.
/// `start` returns once the command has talked to the first pool's daemon.
fn run_across_swap(place: Place, start: impl Fn(&Pool) -> Running) -> Ran {
    // The kernel hands out the lowest free number, so a mount of another test can get in between.
    let swapped = poll(seconds(150), || {
        let (mut first, mut second) = (Pool::mounted(3), Pool::blank(3));
        second.create(&[]);
        let (device, mut command) = (device_of(&first), start(&first));
        suspend(&mut command);
        first.crash();
        clear_mount(&first.mnt);
        let successor = match place {
            Place::SamePoint => {
                std::mem::swap(&mut first.disks, &mut second.disks);
                &mut first
            }
            Place::OtherPoint => &mut second,
        };
        successor.mount();
        let ran = (device_of(successor) == device).then(|| {
            command.signal(Signal::CONT);
            command.finish(seconds(30))
        });
        successor.unmount();
        ran
    });
    swapped.expect("the second pool never got the device number of the first")
}

fn wait_for_paused_scrub(pool: &Pool) -> Running {
    write_file(&pool.path("file"), 1, MIB).sync_all().unwrap();
    pool.command("pause").ok();
    let scrub = pool.command("scrub").arg("--wait").start();
    wait_until("it shows the pause", seconds(30), || scrub.stderr_so_far().contains("scrub (paused)"));
    scrub
}

#[test]
fn waiting_for_a_job_does_not_go_on_with_a_pool_elsewhere() {
    run_across_swap(Place::OtherPoint, wait_for_paused_scrub).fails_with(&["while this command ran"]);
}

#[test]
fn waiting_for_a_job_does_not_go_on_with_another_pool_at_the_same_point() {
    run_across_swap(Place::SamePoint, wait_for_paused_scrub).fails_with(&["while this command ran"]);
}
