//! fstab, mount(8) and umount(8).

use rustix::process::{Signal, kill_process};

use crate::common::wait::{seconds, wait_until};
use crate::machine::{on_new_machine, with_tank};
use crate::manual::block;

#[test]
fn the_manuals_lines_mount_with_mount_a() {
    with_tank(|machine| {
        machine.sh("mkdir -p /mnt/{a,b,c}/media /srv/media; plyfs create /mnt/{a,b,c}/media");
        machine.write("/etc/fstab", block("install", "fuse.plyfs"));
        // The second time it must see that they are mounted.
        machine.sh("mount -a; mount -a");
        let listed = machine.sh("findmnt -rn -t fuse.plyfs,fuseblk.plyfs -o SOURCE,TARGET,FSTYPE,VFS-OPTIONS");
        let fs_type = crate::syncfs::default_type(machine);
        assert_eq!(
            listed.stdout,
            format!(
                "/mnt/disk*/tank /srv/tank {fs_type} rw,noatime\n\
                 /mnt/a/media:/mnt/b/media:/mnt/c/media /srv/media {fs_type} ro,noatime\n"
            )
        );
        machine.try_sh("touch /srv/media/file").fails_with(&["Read-only"]);
        machine.sh("cp /run/test/file /srv/tank; umount /srv/tank /srv/media");
        assert_eq!(machine.daemons(), []);
        machine.sh("mount /srv/tank; cmp /run/test/file /srv/tank/file");
    });
}

#[test]
fn the_usual_options_odd_paths_and_a_missing_disk_are_taken() {
    with_tank(|machine| {
        machine.sh("mkdir '/srv/my tank' '/mnt/a b'{1,2,:3}; plyfs create '/mnt/a b'*; rm -r '/mnt/a b2'");
        machine.write(
            "/etc/fstab",
            "# a comment\r\n\r\n/mnt/a\\040b1/:/mnt/a\\040b2:/mnt/a\\040b\\:3\t/srv/my\\040tank/  fuse.plyfs \
             defaults,noatime,nofail,allow_other,nosuid,nodev,noexec,_netdev,x-systemd.after=/mnt/a,\
             x-systemd.mount-timeout=5min,memory=128M 0 0\r\n",
        );
        machine.sh("mount -a; mount -a");
        let options = machine.sh("findmnt -n -o OPTIONS '/srv/my tank'");
        options.says(&["nosuid,nodev,noexec,noatime", "allow_other"]);
        let status = machine.try_sh("plyfs status '/srv/my tank'").exits(1);
        status.says(&["is degraded"]);
        machine.sh("umount '/srv/my tank'");
        assert_eq!(machine.daemons(), []);

        let mistyped = machine.try_sh("mount -t fuse.plyfs -o nofial '/mnt/disk*/tank' /srv/tank");
        mistyped.fails_with(&["option nofial"]);
    });
}

#[test]
fn umount_waits_for_the_daemon_however_the_pool_was_mounted() {
    with_tank(|machine| {
        machine.write("/etc/fstab", "/mnt/disk*/tank /srv/tank fuse.plyfs _netdev\n");
        for mount in
            ["plyfs mount /mnt/disk*/tank /srv/tank", "mount -t fuse.plyfs '/mnt/disk*/tank' /srv/tank", "mount -a"]
        {
            machine.sh(&format!("{mount}; plyfs unmount /srv/tank; {mount}"));
            // The helper words this, and umount(8) does not.
            let busy = machine.try_sh("cd /srv/tank; umount /srv/tank");
            busy.fails_with(&["is busy and stays mounted"]);
            machine.sh("cp /run/test/file /srv/tank; umount /srv/tank");
            assert_eq!(machine.daemons(), [], "{mount}");
        }
        machine.sh("mount -a; findmnt --mtab -n /srv/tank").says(&["_netdev"]);
        // A disk that the daemon still held would be busy.
        machine.sh("cp /run/test/file /srv/tank/last
             umount /srv/tank /mnt/disk1 /mnt/disk2
             plyfs extract /mnt/disk*/tank --to /srv/out
             cmp /run/test/file /srv/out/last");
    });
}

#[test]
fn umount_treats_busy_bound_and_dead_mounts_as_elsewhere() {
    with_tank(|machine| {
        machine.sh("plyfs mount /mnt/disk*/tank /srv/tank");
        machine.try_sh("cd /srv/tank; umount /srv/tank").fails_with(&["busy"]);
        machine.sh("mkdir /srv/bound; mount --bind /srv/tank /srv/bound");
        machine.try_sh("plyfs unmount /srv/tank").fails_with(&["also mounted at /srv/bound"]);
        machine.sh("umount /srv/tank; cp /run/test/file /srv/bound; umount /srv/bound");
        wait_until("the daemon ends", seconds(60), || machine.daemons().is_empty());

        machine.sh("plyfs mount /mnt/disk*/tank /srv/tank; cmp /run/test/file /srv/tank/file");
        kill_process(machine.daemons()[0], Signal::KILL).unwrap();
        machine.sh("umount /srv/tank");
        machine.try_sh("findmnt /srv/tank").exits(1);
    });
}

#[test]
fn the_program_alone_is_enough() {
    on_new_machine(|machine| {
        machine.sh("cp /run/test/plyfs /usr/local/bin");
        machine.add_loop_devices();
        machine.make_tank();
        machine.write("/etc/fstab", block("install", "fuse.plyfs").lines().next().unwrap());
        machine.sh("mount -a; cp /run/test/file /srv/tank; umount /srv/tank
             mount -a; mount -a; cmp /run/test/file /srv/tank/file");
    });
}
