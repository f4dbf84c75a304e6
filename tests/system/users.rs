//! Users other than root, and a machine without FUSE.

use crate::machine::with_tank;

#[test]
fn only_the_owner_and_root_can_administer_a_pool() {
    with_tank(|machine| {
        machine.sh("install -d -o nobody /srv/own /srv/own/{1,2,3,4,mnt}");
        let mount = "cd /srv/own; plyfs create 1 2 3; plyfs mount 1 2 3 mnt; cp /run/test/file mnt";
        machine.try_as("nobody", mount).ok();
        machine.sh("plyfs mount /mnt/disk*/tank /srv/tank; cp /run/test/file /srv/tank");

        let commands = [
            "status @",
            "sync @",
            "unmount @",
            "scrub @",
            "pause @",
            "resume @",
            "limit @ 1M",
            "add @ /srv/own/4",
            "remove @ 1",
            "replace @ 1 /srv/own/4",
            "recode @ -w 2",
        ];
        for point in ["/srv/own/mnt", "/srv/tank"] {
            for command in commands {
                let ran = machine.try_as("daemon", &format!("plyfs {}", command.replace('@', point)));
                ran.fails_with(&["only root and the user who mounted"]);
            }
            let status = machine.sh(&format!("plyfs sync {point}; plyfs status {point} --json")).json();
            assert!(status["paused"] == false && status["limit_bytes_per_second"].is_null());
            assert_eq!(status["jobs"], serde_json::json!([]));
        }
        machine.try_as("daemon", "cmp /run/test/file /srv/tank/file").ok();
        machine.try_as("daemon", "ls /srv/own/mnt").fails_with(&["Permission denied"]);
        let rescue = machine.try_as("daemon", "plyfs check /srv/own/{1,2,3}");
        rescue.fails_with(&["ermission denied"]);

        machine.try_as("nobody", "plyfs pause /srv/own/mnt; umount /srv/own/mnt").ok();
        machine.try_as("nobody", "cd /srv/own; plyfs mount 1 2 3 mnt; cmp /run/test/file mnt/file").ok();
        machine.sh("plyfs unmount /srv/own/mnt");
    });
}

#[test]
fn the_demo_runs_for_an_ordinary_user() {
    with_tank(|machine| {
        machine.sh("install -d -o nobody /srv/own");
        let demo = machine.try_as("nobody", "TMPDIR=/srv/own plyfs demo").ok();
        demo.says(&["Nothing was lost"]);
        machine.sh("rmdir /srv/own");
    });
}

#[test]
fn without_fuse_mount_says_what_to_do_and_extract_works() {
    with_tank(|machine| {
        let mount = "plyfs mount /mnt/disk*/tank /srv/tank";
        machine.sh(&format!("{mount}; cp /run/test/file /srv/tank; plyfs unmount /srv/tank"));
        machine.sh("chmod 600 /dev/fuse");
        machine.try_as("nobody", "plyfs demo").fails_with(&["/dev/fuse", "chmod 666"]);
        machine.sh("rm /dev/fuse");
        for command in [mount, "plyfs demo"] {
            machine.try_sh(command).fails_with(&["/dev/fuse", "modprobe fuse"]);
        }
        machine.sh("plyfs check /mnt/disk*/tank
             plyfs extract /mnt/disk*/tank --to /srv/out
             cmp /run/test/file /srv/out/file");
    });
}

#[test]
fn an_ordinary_user_extracts_no_setuid_file_of_anothers() {
    with_tank(|machine| {
        machine.sh("plyfs mount /mnt/disk*/tank /srv/tank
             install -D -m 6755 /run/test/file /srv/tank/shut/program
             ln /srv/tank/shut/program /srv/tank/second-name
             chmod 0 /srv/tank/shut
             plyfs unmount /srv/tank
             chown -R nobody /mnt/disk*/tank
             install -d -o nobody /srv/out");
        let ran = machine.try_as("nobody", "plyfs extract /mnt/disk*/tank --to /srv/out").ok();
        assert!(ran.stderr.contains("extract as root"), "{ran}");
        let modes = machine.sh("stat -c '%a %U %h' /srv/out/shut /srv/out/shut/program");
        assert_eq!(modes.stdout, "0 nobody 2\n755 nobody 2\n");
    });
}

#[test]
fn a_full_destination_is_left_with_whole_files_only() {
    with_tank(|machine| {
        machine.sh("plyfs mount /mnt/disk*/tank /srv/tank
             for name in a b c; do cp /run/test/file /srv/tank/$name; done
             plyfs unmount /srv/tank
             mkdir /srv/out; mount -t tmpfs -o size=12M small /srv/out");
        let ran = machine.try_sh("plyfs extract /mnt/disk*/tank --to /srv/out");
        ran.fails_with(&["No space left"]);
        assert_eq!(machine.sh("cmp /run/test/file /srv/out/a; ls -A /srv/out").stdout, "a\n");
    });
}
