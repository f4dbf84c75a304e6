//! `-o syncfs`, which makes a `fuseblk` mount from Linux 6.18 on, and a synchronous one before.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};

use crate::common::wait::{seconds, wait_until};
use crate::machine::{Machine, processes_in, with_tank};
use crate::manual::block;

const MOUNT: &str = "plyfs mount -o syncfs /mnt/disk*/tank /srv/tank";

fn with_syncfs(test: impl FnOnce(&Machine) + Send) {
    with_tank(|machine| {
        machine.add_loop_devices();
        test(machine);
    });
}

fn has_new_kernel(machine: &Machine) -> bool {
    machine.try_sh("dpkg --compare-versions $(uname -r) ge 6.18").status.success()
}

/// Tells whether the loop device of the present mount has been given up since.
fn watch_device(machine: &Machine) -> Box<dyn Fn() -> bool> {
    if !has_new_kernel(machine) {
        assert_eq!(machine.sh("findmnt -no SOURCE /srv/tank").stdout, "plyfs\n", "it takes no device");
        return Box::new(|| true);
    }
    let name = machine.sh("basename $(findmnt -no SOURCE /srv/tank)").stdout;
    let read = move |file| fs::read_to_string(format!("/sys/block/{}/{file}", name.trim_end())).unwrap();
    assert_eq!(read("loop/autoclear"), "1\n");
    // The kernel counts on whenever a device gets or loses its file.
    let this_use = read("diskseq");
    Box::new(move || read("diskseq") != this_use)
}

#[test]
fn sync_and_syncfs_make_all_durable() {
    with_syncfs(|machine| {
        machine.sh(MOUNT);
        for (round, sync) in ["sync -f /srv/tank", "sync", "sync -f /srv/tank/0"].iter().enumerate() {
            let daemon = machine.daemons()[0].as_raw_nonzero();
            machine.sh(&format!(
                "cd /srv/tank; mkdir {round}; cp /run/test/file {round}/new; {sync}
                 mv {round}/new {round}/file; {sync}; kill -9 {daemon}"
            ));
            machine.wait_until_no_daemon();
            machine.sh(&format!("{MOUNT}; cmp /run/test/file /srv/tank/{round}/file"));
        }
    });
}

/// As when a container is stopped.
#[test]
fn a_killed_daemon_that_is_the_last_in_its_namespace_ends() {
    with_syncfs(|machine| {
        for _ in 0..5 {
            let namespace = machine.sh(&format!("unshare -m bash -ec '{MOUNT}; readlink /proc/self/ns/mnt'")).stdout;
            let inside = || processes_in(namespace.trim_end().as_ref());
            let threads =
                |pid: &Pid| fs::read_dir(format!("/proc/{}/task", pid.as_raw_nonzero())).map_or(0, Iterator::count);
            let mut processes = inside();
            // The daemon has the most threads, and goes after its guard.
            processes.sort_by_key(threads);
            assert!(processes.last().is_some_and(|daemon| threads(daemon) > 1));
            for pid in &processes {
                let _ = kill_process(*pid, Signal::KILL);
                wait_until("it ends with all its threads", seconds(30), || {
                    !inside().contains(pid) && threads(pid) <= 1
                });
            }
        }
    });
}

#[test]
fn no_loop_device_is_left_however_the_mount_ends() {
    with_syncfs(|machine| {
        let endings = [
            (None, "plyfs unmount /srv/tank"),
            (None, "umount /srv/tank"),
            (None, "umount -i /srv/tank"),
            (None, "umount -f /srv/tank"),
            (Some(Signal::TERM), ""),
            (Some(Signal::KILL), "umount /srv/tank"),
            (Some(Signal::KILL), "plyfs unmount /srv/tank || true"),
            (Some(Signal::KILL), "plyfs mount /mnt/disk*/tank /srv/tank; umount /srv/tank"),
        ];
        for (round, (signal, command)) in endings.into_iter().enumerate() {
            machine.sh(&format!("{MOUNT}; echo {round} >>/srv/tank/rounds"));
            let is_free = watch_device(machine);
            if let Some(signal) = signal {
                machine.sh("sync -f /srv/tank");
                machine.signal_daemon(signal);
                machine.wait_until_no_daemon();
            }
            machine.sh(command);
            machine.wait_until_no_daemon();
            machine.try_sh("findmnt /srv/tank").exits(1);
            wait_until(&format!("the device is free after {signal:?} {command}"), seconds(30), is_free);
        }
        assert_eq!(machine.sh(&format!("{MOUNT}; cat /srv/tank/rounds")).stdout, "0\n1\n2\n3\n4\n5\n6\n7\n");
    });
}

#[test]
fn fstab_the_helpers_and_the_commands_work_as_without_it() {
    with_syncfs(|machine| {
        machine.write("/etc/fstab", block("install", "syncfs"));
        machine.sh("mount -a; mount -a; cp /run/test/file /srv/tank; plyfs status /srv/tank");
        let listed = machine.sh("findmnt -rn -t fuse.plyfs,fuseblk.plyfs -o TARGET,FSTYPE,VFS-OPTIONS");
        let fs_type = if has_new_kernel(machine) { "fuseblk" } else { "fuse" };
        assert_eq!(listed.stdout, format!("/srv/tank {fs_type}.plyfs rw,noatime\n"));
        let options = machine.sh("findmnt -no FS-OPTIONS /srv/tank").stdout;
        assert_eq!(options.contains(",sync,"), !has_new_kernel(machine), "{options}");
        machine.try_as("nobody", "cmp /run/test/file /srv/tank/file").ok();
        let suffix = if has_new_kernel(machine) { "-fuseblk" } else { "" };
        machine.sh(&format!("cat /sys/class/bdi/$(mountpoint -d /srv/tank){suffix}/read_ahead_kb")).says(&["2048"]);

        // First by the line in fstab, and then by what the kernel lists.
        for _ in 0..2 {
            machine.sh("mount -o remount,ro /srv/tank; : >/etc/fstab");
            assert_eq!(machine.try_sh("plyfs status --json /srv/tank").json()["writable"], false);
            machine.sh("mount -o remount,rw /srv/tank; touch /srv/tank/file");
        }
        machine.try_sh("cd /srv/tank; umount /srv/tank").fails_with(&["is busy and stays mounted"]);
        machine.sh("umount /srv/tank");
        assert_eq!(machine.daemons(), []);
    });
}

#[test]
fn without_root_or_loop_devices_every_change_is_durable_at_once() {
    with_tank(|machine| {
        machine.sh("chown nobody /srv/tank; plyfs mount /mnt/disk*/tank /srv/tank
             chmod 777 /srv/tank; plyfs unmount /srv/tank; chown -R nobody /mnt/disk*/tank");
        let no_device = if has_new_kernel(machine) { "modprobe loop" } else { "Linux 6.18" };
        for (user, cause) in [("nobody", "only to root's mounts"), ("root", no_device)] {
            let mounted = machine.try_as(user, MOUNT).ok();
            assert!(mounted.stderr.contains(cause) && mounted.stderr.contains("as with -o sync"), "{mounted}");
            let daemon = machine.daemons()[0].as_raw_nonzero();
            let write = format!("cd /srv/tank; cp /run/test/file new; mv new {user}; sync -f .; kill -9 {daemon}");
            machine.try_as(user, &write).ok();
            machine.wait_until_no_daemon();
            machine
                .try_as(user, &format!("{MOUNT}; cmp /run/test/file /srv/tank/{user}; plyfs unmount /srv/tank"))
                .ok();
        }
    });
}
