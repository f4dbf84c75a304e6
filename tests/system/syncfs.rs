//! `sync` and syncfs(2): by default, with `-o syncfs` and with `-o nosyncfs`.
//!
//! What the daemon can do depends on the kernel, so `tests/kernels/run` repeats these on older ones.

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::AsRawFd;

use rustix::mount::{FsOpenFlags, fsconfig_create, fsconfig_set_string, fsopen};
use rustix::process::{Pid, Signal, kill_process};

use crate::common::wait::{seconds, wait_until};
use crate::machine::{Machine, processes_in, with_tank};
use crate::manual::block;

const MOUNT: &str = "plyfs mount -o syncfs /mnt/disk*/tank /srv/tank";
const PLAIN_MOUNT: &str = "plyfs mount /mnt/disk*/tank /srv/tank";
/// Under another name the daemon does not recognise the command, so only its syncfs(2) counts.
const BARE_SYNCFS: &str = "/run/test/syncfs -f /srv/tank";

fn has_new_kernel(machine: &Machine) -> bool {
    machine.try_sh("dpkg --compare-versions $(uname -r) ge 6.18").status.success()
}

/// Reads the flag from the first request of a mount that is attached nowhere.
fn offers_init_flag() -> bool {
    let mut fuse = File::options().read(true).write(true).open("/dev/fuse").unwrap();
    let context = fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC).unwrap();
    let fd = fuse.as_raw_fd().to_string();
    for (name, value) in [("fd", &*fd), ("rootmode", "40000"), ("user_id", "0"), ("group_id", "0")] {
        fsconfig_set_string(&context, name, value).unwrap();
    }
    fsconfig_create(&context).unwrap();
    let mut request = vec![0; 1 << 16];
    assert!(fuse.read(&mut request).unwrap() > 40);
    // `flags2` follows a header of 40 bytes and four fields, and holds the bits from 32 up.
    u32::from_ne_bytes(request[56..60].try_into().unwrap()) & 1 << (43 - 32) != 0
}

fn needs_block_device(machine: &Machine) -> bool {
    has_new_kernel(machine) && !offers_init_flag()
}

/// The type of root's mounts on this kernel.
pub fn default_type(machine: &Machine) -> &'static str {
    if needs_block_device(machine) { "fuseblk.plyfs" } else { "fuse.plyfs" }
}

/// Tells whether the loop device of the present mount has been given up since.
fn watch_device(machine: &Machine) -> Box<dyn Fn() -> bool> {
    if !needs_block_device(machine) {
        assert_eq!(
            machine.sh("findmnt -rno SOURCE,FSTYPE /srv/tank").stdout,
            "plyfs fuse.plyfs\n",
            "it takes no device"
        );
        return Box::new(|| true);
    }
    let name = machine.sh("basename $(readlink /sys/dev/block/$(mountpoint -d /srv/tank))").stdout;
    let read = move |file| fs::read_to_string(format!("/sys/block/{}/{file}", name.trim_end())).unwrap();
    assert_eq!(read("loop/autoclear"), "1\n");
    // The kernel counts on whenever a device gets or loses its file.
    let this_use = read("diskseq");
    Box::new(move || read("diskseq") != this_use)
}

/// Kills the daemon straight after each command, and looks for the changes that came before the command.
fn assert_durable_after(machine: &Machine, user: &str, mount: &str, commands: &[&str]) {
    machine.sh("cp /bin/sync /run/test/syncfs");
    machine.try_as(user, mount).ok();
    for (round, sync) in commands.iter().enumerate() {
        let (daemon, folder) = (machine.daemons()[0].as_raw_nonzero(), format!("{user}{round}"));
        let change = format!(
            "cd /srv/tank; touch any; mkdir {folder}; cp /run/test/file {folder}/new; {sync}
             mv {folder}/new {folder}/file; {sync}; kill -9 {daemon}"
        );
        machine.try_as(user, &change).ok();
        machine.wait_until_no_daemon();
        machine.try_as(user, &format!("{mount}; cmp /run/test/file /srv/tank/{folder}/file # {sync}")).ok();
    }
    machine.try_as(user, "plyfs unmount /srv/tank").ok();
}

#[test]
fn sync_and_syncfs_make_all_durable() {
    with_tank(|machine| {
        assert_durable_after(machine, "root", MOUNT, &["sync -f /srv/tank", "sync", "sync -f any", BARE_SYNCFS]);
    });
}

#[test]
fn sync_makes_all_durable_by_default() {
    with_tank(|machine| {
        let mut commands = vec!["sync", "sync -f /srv/tank", "sync -f any"];
        // The manual states that older kernels keep this call from the pool.
        commands.extend(has_new_kernel(machine).then_some(BARE_SYNCFS));
        assert_durable_after(machine, "root", PLAIN_MOUNT, &commands);
        // As in a container whose /dev is older than the free loop device.
        machine.sh("rm /dev/loop[0-9]*");
        let options = machine.sh(&format!("{PLAIN_MOUNT}; findmnt -no FSTYPE,FS-OPTIONS /srv/tank")).stdout;
        assert!(options.starts_with(default_type(machine)), "{options}");
        assert!(!options.contains(",sync,"), "every write is slow: {options}");
    });
}

#[test]
fn sync_f_makes_all_durable_without_root_or_loop_devices() {
    with_tank(|machine| {
        machine.sh(&format!(
            "rm /dev/loop*; chown nobody /srv/tank; {PLAIN_MOUNT}
             chmod 777 /srv/tank; plyfs unmount /srv/tank; chown -R nobody /mnt/disk*/tank"
        ));
        for user in ["nobody", "root"] {
            assert_durable_after(machine, user, PLAIN_MOUNT, &["sync -f /srv/tank", "sync -f any"]);
        }
    });
}

#[test]
fn the_mount_shows_its_source_whatever_its_type_and_nosyncfs_keeps_the_type() {
    with_tank(|machine| {
        let shown = || machine.sh("findmnt -rno SOURCE,FSTYPE /srv/tank; umount /srv/tank").stdout;
        // One of these is a real directory, and nothing may appear on the machine for the others.
        for source in ["plyfs", "nas/tank", "/mnt/disk1", "/absent/a:/absent/b"] {
            machine.sh(&format!("{PLAIN_MOUNT} -o fsname={source}; test ! -e /absent -a ! -e /nas -a ! -e /plyfs"));
            assert_eq!(shown(), format!("{source} {}\n", default_type(machine)));
        }
        machine.sh(&format!("{PLAIN_MOUNT} -o nosyncfs"));
        assert_eq!(shown(), "plyfs fuse.plyfs\n");

        // No device node can have this path.
        machine.write("/etc/fstab", "/mnt/disk1/../disk*/tank /srv/tank fuse.plyfs defaults\n");
        machine.sh("mount -a; mount -a; umount /srv/tank");
        assert_eq!(machine.daemons(), []);
    });
}

/// As when a container is stopped.
#[test]
fn a_killed_daemon_that_is_the_last_in_its_namespace_ends() {
    with_tank(|machine| {
        for round in 0..10 {
            // From here on the daemon has a hidden mount with a dirty file, which must not hold it up either.
            let mount = if round < 5 { MOUNT } else { &format!("rm -f /dev/loop*; {PLAIN_MOUNT}") };
            let namespace = machine.sh(&format!("unshare -m bash -ec '{mount}; readlink /proc/self/ns/mnt'")).stdout;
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
    with_tank(|machine| {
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
    with_tank(|machine| {
        machine.write("/etc/fstab", block("install", "nofail,syncfs"));
        machine.sh("mount -a; mount -a; cp /run/test/file /srv/tank; plyfs status /srv/tank");
        let listed = machine.sh("findmnt -rn -t fuse.plyfs,fuseblk.plyfs -o TARGET,FSTYPE,VFS-OPTIONS");
        assert_eq!(listed.stdout, format!("/srv/tank {} rw,noatime\n", default_type(machine)));
        let options = machine.sh("findmnt -no FS-OPTIONS /srv/tank").stdout;
        assert_eq!(options.contains(",sync,"), !has_new_kernel(machine), "{options}");
        machine.try_as("nobody", "cmp /run/test/file /srv/tank/file").ok();
        let suffix = if needs_block_device(machine) { "-fuseblk" } else { "" };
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
        machine.sh("rm /dev/loop*; chown nobody /srv/tank; plyfs mount /mnt/disk*/tank /srv/tank
             chmod 777 /srv/tank; plyfs unmount /srv/tank; chown -R nobody /mnt/disk*/tank");
        let no_device = if has_new_kernel(machine) { "modprobe loop" } else { "Linux 6.18" };
        // With the kernel's flag, root needs no loop device.
        let root = (!offers_init_flag()).then_some(("root", no_device));
        for (user, cause) in [("nobody", "only to root's mounts")].into_iter().chain(root) {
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

#[test]
fn a_plain_mount_can_be_remounted_by_the_type_that_the_kernel_lists() {
    with_tank(|machine| {
        machine.sh(&format!("{PLAIN_MOUNT}; mount -o remount,ro /srv/tank"));
        assert_eq!(machine.try_sh("plyfs status --json /srv/tank").json()["writable"], false);
    });
}
