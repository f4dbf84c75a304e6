//! The manual's page on snapshots, run as it is written, and `snapshot mount` for other users and namespaces.

use crate::machine::{Machine, with_tank};
use crate::manual::{block, blocks};

/// Each block on the page, by words that only it holds. `previous_versions` runs the last, and this file the others.
const BLOCKS: [&str; 6] = ["--hourly", "snapshot diff", "snapshot hold", "restic", "snapshot list", "[tank]"];

fn with_photos(test: impl FnOnce(&Machine) + Send) {
    with_tank(|machine| {
        machine.sh("plyfs mount /mnt/disk*/tank /srv/tank; cd /srv/tank; mkdir photos
             cp /run/test/file photos/cat.jpg; echo dog > photos/dog.jpg; echo list > shopping");
        test(machine);
    });
}

#[test]
fn no_block_is_left_out() {
    assert_eq!(blocks("snapshots").collect::<Vec<_>>(), BLOCKS.map(|words| block("snapshots", words)));
}

#[test]
fn the_commands_take_restore_hold_and_delete_a_snapshot() {
    with_photos(|machine| {
        let follow = |words| machine.sh(block("snapshots", words));
        follow("--hourly").says(&["keeps 24 hourly, 30 daily, 12 monthly", "monday\nphotos\nshopping\n"]);
        machine.sh("cd /srv/tank; echo spoilt | tee photos/cat.jpg photos/ransom shopping");
        follow("snapshot diff").says(&[
            "changed  /photos/cat.jpg",
            "(only the live file)",
            "would change 1 file, and remove 1 file.",
            "changed 1 file, and removed 1 file.",
        ]);
        let left = machine.sh("cd /srv/tank; cmp /run/test/file photos/cat.jpg; ls photos; cat shopping");
        assert_eq!(left.stdout, "cat.jpg\ndog.jpg\nspoilt\n");
        follow("snapshot hold");
        follow("snapshot list").says(&["monday", "Deleting 1 snapshot would free"]);
        machine.sh("test ! -e /srv/tank/.snapshots/monday");
    });
}

#[test]
fn restic_reads_only_the_files_that_have_changed_since_the_last_backup() {
    with_photos(|machine| {
        let with_restic = |script: &str| {
            machine.sh(&format!("export RESTIC_REPOSITORY=/srv/repository RESTIC_PASSWORD=test\n{script}"))
        };
        let back_up = || {
            let said = with_restic(block("snapshots", "restic")).stdout;
            let counts = said.lines().find_map(|line| line.strip_prefix("Files:")).expect(&said);
            counts.split_whitespace().collect::<Vec<_>>().join(" ")
        };
        with_restic("restic init");
        assert_eq!(back_up(), "3 new, 0 changed, 0 unmodified");
        assert_eq!(back_up(), "0 new, 0 changed, 3 unmodified");
        machine.sh("echo milk >> /srv/tank/shopping; plyfs unmount /srv/tank; plyfs mount /mnt/disk*/tank /srv/tank");
        assert_eq!(back_up(), "0 new, 1 changed, 2 unmodified");
        with_restic("restic restore latest --target /srv/out; diff -r /srv/out/mnt/backup /srv/tank");
    });
}

#[test]
fn an_ordinary_user_mounts_a_snapshot_of_their_own_pool() {
    with_tank(|machine| {
        machine.sh("useradd --no-create-home --no-log-init keeper; install -d -o keeper /srv/home");
        let script = "cd /srv/home; mkdir a b c pool backup; plyfs create a b c >&2; plyfs mount a b c pool >&2
             echo then > pool/file; plyfs snapshot create pool one >&2; echo now > pool/file
             plyfs snapshot mount pool one backup; cat backup/file
             test $(stat -c %i backup/file) = $(stat -c %i pool/file)
             if plyfs snapshot delete pool one; then exit 1; fi
             fusermount3 -u backup; plyfs snapshot delete pool one; plyfs unmount pool >&2";
        assert_eq!(machine.try_as("keeper", script).ok().stdout, "then\n");
    });
}

#[test]
fn a_service_with_private_mounts_gets_the_snapshot_there_and_holds_it_until_it_ends() {
    with_photos(|machine| {
        machine.sh("mkdir /mnt/backup; plyfs snapshot create /srv/tank one; rm /srv/tank/shopping");
        // `$PPID` is the shell outside, through whose root the service looks at the daemon's namespace.
        let service = "plyfs snapshot mount /srv/tank one /mnt/backup; cat /mnt/backup/shopping
             ls /proc/$PPID/root/mnt/backup; plyfs snapshot delete /srv/tank one 2>&1 || true";
        let said =
            machine.sh(&format!("timeout 60 unshare --mount --propagation private bash -euc '{service}'")).stdout;
        assert!(said.starts_with("list\n") && said.contains("is mounted") && !said.contains("photos"), "{said}");
        machine.sh("plyfs snapshot delete /srv/tank one; plyfs unmount /srv/tank");
    });
}
