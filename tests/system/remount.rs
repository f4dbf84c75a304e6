//! `mount -o remount`

use std::fs::{self, File};
use std::thread::sleep;

use rustix::process::Signal;

use crate::common::MIB;
use crate::common::wait::{seconds, wait_until};
use crate::helpers::MOUNT;
use crate::machine::{Machine, on_new_machine, with_tank};

/// Any write to a disk changes this.
fn disks(machine: &Machine) -> String {
    machine.sh("find /mnt/disk* -printf '%p %i %s %C@\\n' | sort").stdout
}

fn is_writable(machine: &Machine) -> bool {
    machine.try_sh("plyfs status /srv/tank --json").json()["writable"] == true
}

fn flags(machine: &Machine) -> String {
    machine.sh("findmnt -no VFS-OPTIONS /srv/tank").stdout.trim_end().into()
}

#[test]
fn read_only_makes_all_durable_however_the_pool_was_mounted() {
    with_tank(|machine| {
        let line = "/mnt/disk*/tank /srv/tank fuse.plyfs nofail,nosuid,memory=128M,wait=5s,on_change=true\n";
        let ways = [
            ("", "plyfs mount -o nosuid /mnt/disk*/tank /srv/tank"),
            ("", &format!("{MOUNT} -o nosuid,allow_root")),
            (line, "mount -a"),
        ];
        for (fstab, mount) in ways {
            machine.write("/etc/fstab", fstab);
            machine.sh(&format!("{mount}; mount -o remount,ro /srv/tank; mount -o remount,rw /srv/tank"));
            assert_eq!((&*flags(machine), is_writable(machine)), ("rw,nosuid,noatime", true), "{mount}");
            let daemon = machine.daemons()[0].as_raw_nonzero();
            machine.sh(&format!("cp /run/test/file /srv/tank; mount -o remount,ro /srv/tank; kill -9 {daemon}"));
            assert_eq!(flags(machine), "ro,nosuid,noatime", "{mount}");
            machine.wait_until_no_daemon();
            machine.sh(&format!("umount /srv/tank; {mount}; cmp /run/test/file /srv/tank/file"));
            machine.sh("rm /srv/tank/file; umount /srv/tank");
        }
    });
}

#[test]
fn read_only_disks_are_quiet_until_the_pool_is_writable_again() {
    with_tank(|machine| {
        machine.sh(&format!("{MOUNT} -o scrub_interval=1s; cp /run/test/file /srv/tank"));
        for make_read_only in
            ["mount -o remount,ro /srv/tank", &format!("umount /srv/tank; {MOUNT} -o ro,scrub_interval=1s")]
        {
            machine.sh(&format!("cp /run/test/file /srv/tank/last; {make_read_only}"));
            // Work for the scrub, the rebuild and the mending that follows a read.
            machine.sh("find /mnt/disk2 -name '*.shard' -delete
                 find /mnt/disk5 -name '*.shard' -exec shred -n 1 -x {} +");
            let before = disks(machine);
            machine.sh(
                "dd if=/srv/tank/file iflag=direct bs=1M | cmp /run/test/file; sync -f /srv/tank; plyfs sync /srv/tank",
            );
            machine.try_sh("touch /srv/tank/new").fails_with(&["Read-only"]);
            for command in ["scrub /srv/tank", "add /srv/tank /mnt/new", "recode /srv/tank -w 2"] {
                machine.try_sh(&format!("mkdir -p /mnt/new; plyfs {command}")).fails_with(&["read-only"]);
            }
            // Longer than any of the daemon's timers.
            sleep(seconds(12));
            assert!(!is_writable(machine));
            assert_eq!(disks(machine), before, "{make_read_only}");

            // A disk with a file open for writing would refuse this.
            machine.sh("for mode in ro rw; do for d in /mnt/disk*; do mount -o remount,$mode $d; done; done");
            machine.sh("mount -o remount,rw /srv/tank; cp /run/test/file /srv/tank/new; rm /srv/tank/new
                 plyfs scrub --wait /srv/tank; plyfs unmount /srv/tank; plyfs check /mnt/disk*/tank");
            machine.sh(&format!("{MOUNT} -o scrub_interval=1s; cmp /run/test/file /srv/tank/last"));
        }
    });
}

#[test]
fn files_open_for_writing_keep_it_writable() {
    with_tank(|machine| {
        machine.sh(&format!("{MOUNT}; touch /srv/tank/file"));
        for hold in ["exec 3>>/srv/tank/file", "touch /srv/tank/gone; exec 3</srv/tank/gone; rm /srv/tank/gone"] {
            let refused = machine.try_sh(&format!("{hold}; mount -o remount,ro /srv/tank"));
            refused.fails_with(&["is busy and stays writable"]);
            assert_eq!((&*flags(machine), is_writable(machine)), ("rw,noatime", true));
        }
        machine
            .sh("echo kept >/srv/tank/file; exec 3</srv/tank/file; mount -o remount,ro /srv/tank; cat <&3")
            .says(&["kept"]);
    });
}

#[test]
fn a_pool_that_may_not_be_written_stays_read_only() {
    with_tank(|machine| {
        machine.sh(&format!("{MOUNT} -o accept_stale"));
        machine.try_sh("mount -o remount,rw /srv/tank").fails_with(&["accept_stale"]);
        machine.sh(&format!("umount /srv/tank; {MOUNT} -o ro; for d in /mnt/disk*; do mount -o remount,ro $d; done"));
        machine.try_sh("mount -o remount,rw /srv/tank").fails_with(&["error:"]);
        assert_eq!((&*flags(machine), is_writable(machine)), ("ro,noatime", false));
    });
}

#[test]
fn flags_change_and_other_options_are_refused() {
    with_tank(|machine| {
        machine.sh(&format!("{MOUNT} -o memory=128M; cp /bin/true /srv/tank"));
        machine.sh("mount -o remount,noexec,nodev /srv/tank");
        machine.try_sh("/srv/tank/true").exits(126);
        machine.sh("mount -o remount,exec,memory=128M /srv/tank; /srv/tank/true");
        machine.sh("plyfs mount -o remount,ro /srv/tank");
        assert_eq!(flags(machine), "ro,nodev,noatime");

        for name in ["memory=1G", "scrub_interval=off", "on_change=true", "allow_root", "force", "sync", "syncfs"] {
            let refused = machine.try_sh(&format!("mount -o remount,rw,{name} /srv/tank"));
            refused.fails_with(&[name.split('=').next().unwrap(), "a remount cannot change it"]);
        }
        machine.try_sh("mount -o remount,rw,odd /srv/tank").fails_with(&["option odd: unknown"]);
        machine.try_as("nobody", "plyfs mount -o remount,rw /srv/tank").fails_with(&["only root"]);
        machine.try_sh("plyfs mount -o remount,rw /srv").fails_with(&["not in a mounted pool"]);
        assert_eq!((&*flags(machine), is_writable(machine)), ("ro,nodev,noatime", false));
    });
}

#[test]
fn a_read_only_bind_mount_leaves_the_pool_writable() {
    with_tank(|machine| {
        machine.sh(&format!("{MOUNT}; mkdir /srv/view; mount --bind /srv/tank /srv/view"));
        machine.sh("mount -o remount,bind,ro /srv/tank");
        machine.try_sh("touch /srv/tank/file").fails_with(&["Read-only"]);
        // The daemon looks at the mount every second.
        sleep(seconds(3));
        machine.sh("cp /run/test/file /srv/view; plyfs sync /srv/view; cmp /run/test/file /srv/tank/file");
    });
}

#[test]
fn the_daemon_follows_a_remount_that_goes_past_the_helper() {
    with_tank(|machine| {
        machine.sh(&format!("{MOUNT}; mount -i -o remount,ro /srv/tank"));
        wait_until("the pool is read-only", seconds(30), || !is_writable(machine));
        machine.sh("mount -i -o remount,rw /srv/tank");
        wait_until("the pool is writable", seconds(30), || is_writable(machine));
        machine.sh("cp /run/test/file /srv/tank; cd /srv/tank; umount -r /srv/tank");
        assert_eq!((&*flags(machine), is_writable(machine)), ("ro,noatime", false));
    });
}

#[test]
fn the_program_alone_remounts() {
    on_new_machine(|machine| {
        machine.sh("cp /run/test/plyfs /usr/local/bin");
        machine.make_tank();
        machine.sh("plyfs mount /mnt/disk*/tank /srv/tank; mount -o remount,ro /srv/tank");
        assert_eq!((&*flags(machine), is_writable(machine)), ("ro,noatime", false));
    });
}

/// Older kernels are still sending them when `munmap` returns.
#[test]
fn stores_into_a_mapping_that_has_just_ended_are_kept() {
    with_tank(|machine| {
        let ways = [
            "plyfs mount -o remount,ro /srv/tank",
            "plyfs sync /srv/tank",
            "plyfs unmount /srv/tank",
            "/sbin/umount.fuse.plyfs /srv/tank",
        ];
        for (byte, finish) in (1..).zip(ways) {
            machine.sh(MOUNT);
            let file = File::create_new("/srv/tank/mapped").unwrap();
            file.set_len(64 * MIB as u64).unwrap();
            // SAFETY: nothing else changes the file while it is mapped.
            let mut mapping = unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap();
            drop(file);
            mapping.fill(byte);
            drop(mapping);
            // It is busy while a child of another test has a copy of the mapping.
            wait_until(finish, seconds(60), || machine.try_sh(finish).status.success());
            if !machine.daemons().is_empty() {
                machine.signal_daemon(Signal::KILL);
                machine.wait_until_no_daemon();
            }
            machine.sh("plyfs mount /mnt/disk*/tank /srv/tank");
            let kept = fs::read("/srv/tank/mapped").unwrap().iter().filter(|&&found| found == byte).count();
            assert_eq!(kept, 64 * MIB, "{finish}");
            machine.sh("rm /srv/tank/mapped; umount /srv/tank");
        }
    });
}
