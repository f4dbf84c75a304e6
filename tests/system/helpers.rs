//! The flags that mount(8) and umount(8) pass on to their helpers.

use std::fs;

use rustix::process::Signal;

use crate::common::command::{Run, Running};
use crate::common::wait::{seconds, wait_until};
use crate::machine::{Machine, with_tank};

pub const MOUNT: &str = "mount -t fuse.plyfs '/mnt/disk*/tank' /srv/tank";

/// Stops the daemon, and starts a program that then waits for it.
fn stuck_caller(machine: &Machine, script: &str) -> Running {
    machine.signal_daemon(Signal::STOP);
    let threads = format!("/proc/{}/task", machine.daemons()[0].as_raw_nonzero());
    let is_stopped = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("stat")).unwrap().contains(") T ");
    wait_until("the daemon stops", seconds(30), || fs::read_dir(&threads).unwrap().flatten().all(is_stopped));
    let caller = machine.shell(script).start();
    let place = format!("/proc/{}/wchan", caller.id());
    wait_until("the caller waits", seconds(30), || fs::read(&place).unwrap() == b"request_wait_answer");
    caller
}

#[test]
fn umount_f_frees_the_callers_of_a_stuck_daemon() {
    with_tank(|machine| {
        for umount in ["umount -f", "umount -f -l"] {
            machine.sh(&format!("{MOUNT}; cp /run/test/file /srv/tank"));
            let caller = stuck_caller(machine, "exec stat /srv/tank/absent");
            let forced = machine.sh(&format!("{umount} /srv/tank"));
            assert!(forced.stderr.contains("the daemon is stuck"), "{forced}");
            caller.finish(seconds(30)).fails_with(&["connection abort"]);
            machine.try_sh("findmnt /srv/tank").exits(1);

            machine.signal_daemon(Signal::CONT);
            machine.wait_until_no_daemon();
            machine.sh(&format!("{MOUNT}; cmp /run/test/file /srv/tank/file; rm /srv/tank/file; umount /srv/tank"));
        }
    });
}

#[test]
fn umount_does_not_hang_on_a_stuck_daemon() {
    with_tank(|machine| {
        machine.sh(&format!("{MOUNT}; cp /run/test/file /srv/tank"));
        machine.signal_daemon(Signal::STOP);
        // With `-c`, umount(8) itself asks the filesystem nothing.
        let ran = machine.sh("umount -c /srv/tank");
        assert!(ran.stderr.contains("without waiting for the daemon"), "{ran}");
        machine.signal_daemon(Signal::CONT);
        machine.wait_until_no_daemon();
        machine.sh(&format!("{MOUNT}; cmp /run/test/file /srv/tank/file"));
    });
}

/// Leaves the bind mounts /srv/bound1 to /srv/bound4 behind, as containers would.
fn end_daemon_with_bind_mounts(machine: &Machine, end: impl FnOnce()) {
    machine.sh(&format!(
        "{MOUNT}; cp /run/test/file /srv/tank
         for point in /srv/bound{{1..4}}; do mkdir -p $point; mount --bind /srv/tank $point; done"
    ));
    end();
    machine.wait_until_no_daemon();
}

#[test]
fn mounts_that_outlive_the_daemon_tell_a_clean_stop_from_a_death() {
    with_tank(|machine| {
        let endings: [&dyn Fn(); 2] =
            [&|| machine.signal_daemon(Signal::TERM), &|| drop(machine.sh("umount -f /srv/tank"))];
        for end in endings {
            end_daemon_with_bind_mounts(machine, end);
            machine.try_sh("plyfs status /srv/bound1").exits(3).fails_with(&["stopped cleanly"]);
            machine.try_sh("plyfs sync /srv/bound1").fails_with(&["stopped cleanly"]);
            for command in [
                "plyfs unmount /srv/bound1",
                "/sbin/umount.fuse.plyfs /srv/bound2",
                "/sbin/umount.fuse.plyfs -f /srv/bound3",
                "plyfs mount /mnt/disk*/tank /srv/bound4; cmp /run/test/file /srv/bound4/file; umount /srv/bound4",
            ] {
                let ran = machine.sh(command);
                assert!(["died", "dead", "lost"].iter().all(|word| !ran.stderr.contains(word)), "{ran}");
            }
            machine.try_sh("findmnt | grep /srv/bound").exits(1);
            machine.wait_until_no_daemon();
        }
        // This mount is likely to get the device number of those that stopped cleanly.
        end_daemon_with_bind_mounts(machine, || machine.signal_daemon(Signal::KILL));
        machine.try_sh("plyfs unmount /srv/bound1").fails_with(&["had died", "may be lost"]);
    });
}

#[test]
fn umount_f_works_for_the_owner_of_a_mount() {
    with_tank(|machine| {
        machine.sh("install -d -o nobody /srv/own /srv/own/{1,2,3,mnt}
             mountpoint -q /sys/fs/fuse/connections || mount -t fusectl fusectl /sys/fs/fuse/connections");
        machine.try_as("nobody", "cd /srv/own; plyfs create 1 2 3; plyfs mount 1 2 3 mnt").ok();
        let stat = "exec setpriv --reuid nobody --regid nogroup --clear-groups stat /srv/own/mnt/absent";
        let caller = stuck_caller(machine, stat);
        machine.try_as("nobody", "/sbin/umount.fuse.plyfs -f /srv/own/mnt").ok();
        caller.finish(seconds(30)).fails_with(&["connection abort"]);
        machine.try_sh("findmnt /srv/own/mnt").exits(1);
    });
}

#[test]
fn umount_f_of_a_busy_pool_keeps_what_was_written() {
    with_tank(|machine| {
        machine.sh(&format!("{MOUNT}; exec 3>/srv/tank/open; cat /run/test/file >&3; umount -f /srv/tank"));
        assert_eq!(machine.daemons(), []);
        machine.sh(&format!("{MOUNT}; cmp /run/test/file /srv/tank/open"));
        machine.signal_daemon(Signal::KILL);
        machine.wait_until_no_daemon();
        machine.sh("umount -f /srv/tank");
        machine.try_sh("findmnt /srv/tank").exits(1);
    });
}

#[test]
fn mount_s_skips_unknown_options_but_not_bad_values() {
    with_tank(|machine| {
        machine.try_sh(&format!("{MOUNT} -s -o memory=1")).fails_with(&["option memory", "too little"]);
        let mounted = machine.sh(&format!("{MOUNT} -s -o odd,noexec,rsize=8192"));
        for name in ["odd", "rsize"] {
            assert!(mounted.stderr.contains(&format!("skipping option {name}")), "{mounted}");
        }
        assert_eq!(machine.sh("findmnt -no VFS-OPTIONS /srv/tank").stdout, "rw,noexec,noatime\n");
    });
}

#[test]
fn selinux_labels_are_taken() {
    with_tank(|machine| {
        let label = r#""system_u:object_r:public_content_t:s0:c1,c2""#;
        // Called directly, since mount(8) takes the labels out where SELinux is off.
        let helper = "/sbin/mount.fuse.plyfs '/mnt/disk*/tank' /srv/tank -o";
        for names in [&["context"][..], &["fscontext", "rootcontext"]] {
            let labels: String = names.iter().map(|name| format!("{name}={label},")).collect();
            machine.sh(&format!("{helper} '{labels}nodev'"));
            assert_eq!(machine.sh("findmnt -no VFS-OPTIONS /srv/tank").stdout, "rw,nodev,noatime\n");
            machine.sh(&format!("{helper} 'remount,{labels}ro'; umount /srv/tank"));
        }
    });
}

#[test]
fn mount_n_works_in_the_other_namespace_alone() {
    with_tank(|machine| {
        let mut other =
            machine.shell("exec unshare -m sh -c 'mount -t tmpfs own /srv; mkdir /srv/own; exec sleep 600'").start();
        let id = other.id();
        let inside = format!("/proc/{id}/root/srv/own");
        wait_until("the namespace is ready", seconds(30), || fs::exists(&inside).unwrap());
        let _ends_the_daemon = Machine::of_process(id);

        for namespace in [id.to_string(), format!("/proc/{id}/ns/mnt")] {
            machine.sh(&format!("mount -N {namespace} -t fuse.plyfs '/mnt/disk*/tank' /srv/own"));
            let listed = machine.sh(&format!("findmnt -N {id} -rn -t fuse.plyfs,fuseblk.plyfs -o TARGET"));
            assert_eq!(listed.stdout, "/srv/own\n");
            assert_eq!(machine.try_sh("findmnt -t fuse.plyfs,fuseblk.plyfs").stdout, "");
            machine.sh(&format!("cp /run/test/file {inside}; mount -N {namespace} -o remount,ro /srv/own"));
            machine.try_sh(&format!("rm {inside}/file")).fails_with(&["Read-only"]);
            machine.sh(&format!("umount -N {namespace} /srv/own"));
            assert_eq!(machine.try_sh(&format!("findmnt -N {id} -t fuse.plyfs,fuseblk.plyfs")).stdout, "");
        }
        assert!(!other.has_ended());
        machine.sh(&format!("{MOUNT}; cmp /run/test/file /srv/tank/file; umount /srv/tank"));
        let wrong = machine.try_sh("/sbin/mount.fuse.plyfs '/mnt/disk*/tank' /srv/tank -N /etc/fstab");
        wrong.fails_with(&["cannot enter the mount namespace /etc/fstab"]);
    });
}
