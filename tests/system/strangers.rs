//! Another user of the machine cannot keep root from mounting or unmounting a pool.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};

use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, connect, socket_with};
use rustix::process::Signal;

use crate::common::command::Run;
use crate::common::user::STRANGER;
use crate::common::wait::{seconds, wait_until};
use crate::helpers::MOUNT;
use crate::machine::{Machine, with_tank};

const ROUND_TRIP: &str = "plyfs mount /mnt/disk*/tank /srv/tank; cp /run/test/file /srv/tank
    plyfs status /srv/tank; plyfs unmount /srv/tank; plyfs check /mnt/disk*/tank";

/// The name of the daemon's abstract socket. This machine has a network namespace of its own.
fn socket_name() -> String {
    let table = fs::read_to_string("/proc/thread-self/net/unix").unwrap();
    let mut names = table.lines().filter_map(|line| Some(line.split_once(" @")?.1));
    names.find(|name| name.starts_with("plyfs/")).unwrap().into()
}

fn is_mounted(machine: &Machine) -> bool {
    machine.try_sh("findmnt /srv/tank").status.success()
}

#[test]
fn locks_on_all_that_a_stranger_can_open_stop_nothing() {
    with_tank(|machine| {
        machine.sh(&format!("{ROUND_TRIP}; {MOUNT}; umount /srv/tank"));
        // flock(1) has ended by the time that the lock on a descriptor matters, but not with -F.
        let script = r#"for path in $(find /mnt /srv /run/mount /run/plyfs -readable -type d,f); do
                case $path in
                /mnt/disk[1-4]*) exec {fd}<$path; flock -n $fd ;;
                *) flock -F $path sleep 600 & until ! flock -n $path true; do :; done ;;
                esac
            done
            sleep 600 &"#;
        machine.try_as("nobody", script).ok();
        machine.sh("for disk in /mnt/disk*/tank; do flock -sn $disk true && exit 1; done; true");
        // Each mount waits a while for the lock of util-linux's table, and then goes on.
        machine.sh(&format!("{ROUND_TRIP}; {MOUNT}; mount -o remount,ro /srv/tank; umount /srv/tank"));
        machine.sh("plyfs extract /mnt/disk*/tank --to /srv/out; cmp /run/test/file /srv/out/file");
    });
}

#[test]
fn sockets_under_the_daemons_names_stop_nothing() {
    with_tank(|machine| {
        machine.sh(MOUNT);
        let name = socket_name();
        machine.sh("umount /srv/tank");
        let pool = name.split('/').nth(1).unwrap();
        // The last daemon's name, and one for each device number that the next may get. None answers.
        let names = (0..500).map(|minor| format!("plyfs/{pool}/0:{minor}/0")).chain([name.clone()]);
        let listen = |name| UnixListener::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()).unwrap();
        let _held: Vec<UnixListener> = STRANGER.does(|| names.map(listen).collect());
        machine.sh(ROUND_TRIP);
        machine.sh(MOUNT);
        let again = machine.try_sh("mkdir /srv/other; plyfs mount /mnt/disk*/tank /srv/other");
        again.fails_with(&["already mounted at /srv/tank"]);
    });
}

#[test]
fn a_full_queue_on_the_public_socket_does_not_hide_the_daemon() {
    with_tank(|machine| {
        machine.sh(&format!("{MOUNT}; cp /run/test/file /srv/tank"));
        machine.try_as("nobody", "ls /run/plyfs").fails_with(&["Permission denied"]);
        // Stopping the daemon stands in for a stranger who connects faster than it accepts.
        let address = SocketAddrUnix::new_abstract_name(socket_name().as_bytes()).unwrap();
        machine.signal_daemon(Signal::STOP);
        let knock = || {
            let socket = socket_with(
                AddressFamily::UNIX,
                SocketType::STREAM,
                SocketFlags::NONBLOCK | SocketFlags::CLOEXEC,
                None,
            );
            connect(socket.unwrap(), &address)
        };
        assert_eq!(STRANGER.does(|| (0..100_000).find_map(|_| knock().err())), Some(Errno::AGAIN));

        let mut unmount = machine.shell("exec plyfs unmount /srv/tank").start();
        let place = format!("/proc/{}/wchan", unmount.id());
        let is_connected = || fs::read_to_string(&place).is_ok_and(|place| place.starts_with("unix_stream"));
        wait_until("it waits for the daemon's greeting", seconds(15), || unmount.has_ended() || is_connected());
        machine.signal_daemon(Signal::CONT);
        unmount.finish(seconds(60)).ok();
        assert!(!is_mounted(machine));
    });
}

#[test]
fn root_clears_a_dead_mount_that_a_stranger_left_at_the_mount_point() {
    with_tank(|machine| {
        machine.sh("chmod 777 /srv/tank; install -d -o nobody /srv/own /srv/own/{1,2,3}");
        machine.try_as("nobody", "cd /srv/own; plyfs create 1 2 3; plyfs mount 1 2 3 /srv/tank").ok();
        machine.signal_daemon(Signal::KILL);
        machine.wait_until_no_daemon();
        machine.try_sh(MOUNT).fails_with(&["`plyfs unmount /srv/tank` frees it"]);
        machine.try_sh("plyfs unmount /srv/tank").fails_with(&["the mount point is now free"]);
        machine.sh(ROUND_TRIP);
    });
}
