//! The README and the recipes, run as they are written, from blank drives to a reboot.

use rustix::process::Signal;
use serde_json::Value;

use crate::common::wait::{seconds, wait_until};
use crate::drives::Drives;
use crate::machine::{Machine, on_new_machine};
use crate::manual::{block, blocks};

const INTACT: &str = "cmp /run/test/file /srv/tank/film.mkv";

/// Installs as the README says, with the program under test for cargo's, and formats as the install page says.
fn with_formatted_disks(test: impl FnOnce(&Machine) + Send) {
    on_new_machine(|machine| {
        let _drives = Drives::attach(machine, "sdb sdc sdd sde sdf sdg sdh sdi NEW");
        machine.stand_in_for_systemd();
        machine.sh(&format!(
            "cd /run/test; head -c 8000000 /dev/urandom >file
             cargo() {{ [ $1 != build ] || install -D plyfs target/release/plyfs; }}
             sudo() {{ \"$@\"; }}
             {}",
            block("README", "cargo build")
        ));
        machine.sh(block("install", "mkfs"));
        test(machine);
    });
}

/// The install page's pool, with one file in it.
fn with_pool(test: impl FnOnce(&Machine) + Send) {
    with_formatted_disks(|machine| {
        machine.sh(block("install", "plyfs create"));
        machine.write("/etc/plyfs/tank.conf", block("install", "mount = "));
        machine.sh(block("install", "systemctl enable"));
        machine.sh("cp /run/test/file /srv/tank/film.mkv; plyfs sync /srv/tank");
        test(machine);
    });
}

/// Each recipe that has commands, by words that only it holds. A test below runs each.
const RECIPES: [&str; 15] = [
    "new_disk() {",
    "new_disk /dev/NEW /mnt/disk3",
    "plyfs replace",
    "plyfs clear",
    "plyfs cancel",
    "plyfs add",
    "plyfs remove",
    "plyfs recode",
    "plyfs upgrade",
    "plyfs limit",
    "plyfs scrub",
    "plyfs mount",
    "conv=noerror",
    "plyfs forget",
    "plyfs extract",
];

#[track_caller]
fn follow(machine: &Machine, words: &str) {
    assert!(RECIPES.contains(&words));
    // Nobody is there to answer a question.
    let recipe = block("recipes", words).replace("plyfs forget", "plyfs forget --yes");
    machine.sh(&format!("{}\n{recipe}", block("recipes", RECIPES[0])));
}

fn status(machine: &Machine) -> Value {
    machine.try_sh("plyfs status --json /srv/tank").json()
}

#[track_caller]
fn wait_until_healthy(machine: &Machine) {
    wait_until("the pool is healthy", seconds(60), || status(machine)["state"] == "healthy");
}

/// Brings the pool back from fstab and the enabled services alone. It must then be whole, on these disks.
#[track_caller]
fn reboot(machine: &Machine, disks: &str) {
    wait_until_healthy(machine);
    machine.sh("systemctl stop plyfs@tank; umount -R $(findmnt -rn -t ext4 -o TARGET | grep ^/mnt/); mount -a
         for unit in $(ls /etc/systemd/system/multi-user.target.wants | grep ^plyfs@); do systemctl start $unit; done");
    wait_until_healthy(machine);
    machine.sh(INTACT);
    let status = status(machine);
    let mut paths: Vec<&str> = status["disks"].as_array().unwrap().iter().flat_map(|it| it["path"].as_str()).collect();
    paths.sort();
    let points = machine.sh(&format!("printf '%s\\n' /mnt/{disks}")).stdout;
    assert_eq!(paths, points.lines().map(|point| format!("{point}/tank")).collect::<Vec<_>>());
    assert_eq!(machine.sh("cut -d ' ' -f 2 /etc/fstab | sort").stdout, points);
}

#[test]
fn no_recipe_is_left_out() {
    for recipe in blocks("recipes") {
        assert!(RECIPES.iter().any(|words| block("recipes", words) == recipe), "{recipe}");
    }
}

#[test]
fn the_readmes_pool_loses_a_disk_and_outlives_a_reboot() {
    with_formatted_disks(|machine| {
        machine.sh(block("README", "plyfs create"));
        machine.sh("cp /run/test/file /srv/tank/film.mkv");
        let lines: Vec<&str> = block("README", "umount -l").lines().collect();
        let [pull, look, put_back] = lines[..] else { panic!("{lines:?}") };
        machine.sh(pull);
        wait_until("it is degraded", seconds(60), || machine.try_sh(look).stdout.contains("is degraded"));
        machine.sh(INTACT);
        machine.sh(put_back);
        reboot(machine, "disk{1..8}");
    });
}

#[test]
fn a_dead_disk_is_rebuilt_in_its_place() {
    with_pool(|machine| {
        follow(machine, "new_disk /dev/NEW /mnt/disk3");
        wait_until("the new disk has shards", seconds(60), || {
            machine.sh("find /mnt/disk3 -name '*.shard'").stdout.contains("shard")
        });
        reboot(machine, "disk{1..8}");
        machine.sh("test $(findmnt -n -o SOURCE /mnt/disk3) -ef /dev/NEW");
    });
}

#[test]
fn a_failing_disk_is_replaced() {
    with_pool(|machine| {
        follow(machine, "plyfs replace");
        reboot(machine, "disk{1,2,{4..9}}");
    });
}

#[test]
fn a_disk_is_added_and_another_taken_back() {
    with_pool(|machine| {
        follow(machine, "plyfs add");
        reboot(machine, "disk{1..9}");
        follow(machine, "plyfs remove");
        reboot(machine, "disk{{1..4},{6..9}}");
    });
}

#[test]
fn errors_are_acknowledged_and_a_slip_is_turned_back() {
    with_pool(|machine| {
        machine.sh("shred --exact -n 1 $(find /mnt/disk3 -name '*.shard'); plyfs scrub /srv/tank --wait");
        machine.try_sh("plyfs status --strict /srv/tank").exits(1);
        follow(machine, "plyfs clear");
        machine.sh("plyfs status --strict /srv/tank");

        machine.sh("plyfs pause /srv/tank; plyfs remove /srv/tank 3");
        follow(machine, "plyfs cancel");
        machine.sh("plyfs resume /srv/tank");
        reboot(machine, "disk{1..8}");
    });
}

#[test]
fn a_metadata_disk_is_added() {
    with_pool(|machine| {
        let prepare = block("recipes", RECIPES[0]);
        machine.sh(&format!("{prepare}\nnew_disk /dev/NEW /mnt/ssd\n{}", block("disks", "--metadata")));
        reboot(machine, "{disk{1..8},ssd}");
    });
}

#[test]
fn upkeep_leaves_the_pool_mounted_and_working() {
    with_pool(|machine| {
        for words in ["plyfs recode", "plyfs upgrade", "plyfs limit", "plyfs scrub"] {
            follow(machine, words);
        }
        let status = status(machine);
        assert!(status["can_lose"] == 3 && status["spare"]["disks"] == 1, "{status}");
        assert!(status["paused"] == false && status["limit_bytes_per_second"].is_null(), "{status}");
        assert!(status["last_scrub"].is_u64(), "{status}");

        machine.signal_daemon(Signal::KILL);
        machine.wait_until_no_daemon();
        follow(machine, "plyfs mount");
        reboot(machine, "disk{1..8}");
    });
}

#[test]
fn a_damaged_file_is_saved_and_deleted() {
    with_pool(|machine| {
        machine.sh("systemctl stop plyfs@tank
             shred --exact -n 1 $(find /mnt/disk[1-3] -name '*.shard')
             systemctl start plyfs@tank");
        machine.try_sh("plyfs scrub /srv/tank --wait").exits(1);
        assert_eq!(status(machine)["state"], "damaged");
        follow(machine, "conv=noerror");
        let wrong = machine.sh("cmp -l /run/test/file /var/tmp/film.mkv | wc -l").stdout;
        assert!((1..4_000_000).contains(&wrong.trim().parse().unwrap()), "{wrong}");
        wait_until_healthy(machine);
    });
}

#[test]
fn a_lost_disk_is_given_up_and_the_files_are_extracted() {
    with_pool(|machine| {
        machine.sh("echo 'options = wait=1s' >>/etc/plyfs/tank.conf; umount -l /mnt/disk3");
        follow(machine, "plyfs forget");
        assert_eq!(status(machine)["disks"][2]["forgotten"], true);
        follow(machine, "plyfs extract");
        machine.sh("cmp /run/test/file /mnt/rescue/film.mkv");
    });
}
