//! What the owner is told, and spared, where that takes real devices and small disks.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::bed::{Bed, list};
use crate::common::MIB;
use crate::common::command::{Run, plyfs, program};
use crate::common::data::{bytes, check_file, write_file};
use crate::common::pool::Pool;
use crate::common::wait::{seconds, wait_until};

const RULES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/plyfs-rules.yml");

fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

#[test]
fn a_pool_that_fills_up_says_so_and_can_be_emptied() {
    let mut pool = Pool::blank_on_tmpfs(&[32 * MIB; 4]);
    pool.create(&[]);
    let heard = pool.outside("heard");
    pool.mount_with(&["-o", &format!("on_change=echo $PLYFS_EVENT $PLYFS_MESSAGE >>{}", heard.display())]);
    let mut file = File::create(pool.path("large")).unwrap();
    let piece = bytes(1, MIB / 8);
    while file.write_all(&piece).is_ok() {}
    drop(file);
    pool.sync();
    wait_until("the hook has heard", seconds(30), || read(&heard).contains("space the pool is full"));
    assert!(pool.log().contains("the pool is full"));
    let ran = pool.command("status").ok().says(&["the pool is full", "`plyfs add "]);
    assert!(!ran.stdout.contains("Nothing needs doing"), "{ran}");
    (0..50).for_each(|_| drop(pool.command("resume").ok()));
    pool.command("history").ok().says(&["the pool is full", "resume"]);

    fs::remove_file(pool.path("large")).unwrap();
    pool.wait_for("room", seconds(60), |status| status["warnings"] == json!([]));
    pool.remount();
    pool.command("history").ok().says(&["the pool is full", "resume"]);
    assert_eq!(read(&heard).matches("the pool is full").count(), 1);
}

#[test]
fn the_drive_is_named_once_it_is_gone_and_after_a_remount() {
    let mut bed = Bed::filled(5, &[]);
    let serial = bed.entry(&bed.status(), 3)["serial"].as_str().unwrap().to_owned();
    let image = read(Path::new(&format!("/sys/block/{}/loop/backing_file", &bed.disk[3].device["/dev/".len()..])));
    assert!(image.trim().ends_with(&serial) && bed.entry(&bed.status(), 2)["serial"] != *serial, "{serial}");
    bed.unplug(&[3]);
    bed.wait_for_disk(3, "missing");
    bed.remount();
    bed.command("status").run().exits(1).says(&["MODEL", "loop device", &serial]);
    assert!(bed.log().contains(&format!("(loop device, serial {serial})")), "{}", bed.log());
}

#[test]
fn an_offline_disk_unmounts_at_once() {
    let mut pool = Pool::blank_on_tmpfs(&[32 * MIB; 4]);
    pool.create(&[]);
    pool.mount();
    write_file(&pool.path("file"), 1, 4 * MIB);
    pool.command("scrub").arg("--wait").ok();
    write_file(&pool.path("small"), 2, 100).sync_all().unwrap();
    let keeper = list(&pool.status()["disks"]).iter().position(|disk| disk["metadata"] == true).unwrap();
    program("umount", [&pool.disks[keeper]]).run().exits(32);
    pool.command("offline").arg(&pool.disks[keeper]).ok();
    program("umount", [&pool.disks[keeper]]).ok();
    pool.command("online").arg(&pool.disks[keeper]).run().fails_with(&["is not back", "not mounted there"]);
}

#[test]
fn a_device_gets_a_guess_and_list_finds_an_unmounted_pool() {
    let mut bed = Bed::mounted(3, &[]);
    let (id, devices) = (bed.status()["pool"].clone(), [0, 1, 2].map(|disk| bed.disk[disk].device.clone()));
    bed.command("remove").arg(&devices[1]).run().fails_with(&[&format!("did you mean {}?", bed.name(1))]);
    bed.command("add").arg(&devices[1]).run().fails_with(&["is a device"]);
    plyfs("status").arg(&devices[1]).run().fails_with(&[&format!("did you mean {}?", bed.mnt.display())]);
    bed.unmount();
    for verb in ["check", "create"] {
        let ran = plyfs(verb).args(&devices).run().fails_with(&["is a device", "did you mean"]);
        assert!(!ran.stderr.contains("create"), "{ran}");
    }
    let listed = plyfs("list").arg("--json").ok().json();
    let ours = list(&listed).iter().find(|pool| pool["pool"] == id).unwrap();
    assert!(ours["mount_point"].is_null() && list(&ours["disks"]).len() == 3, "{ours:#}");
}

#[test]
fn a_directory_on_the_system_disk_gets_a_warning() {
    let on_root = tempfile::Builder::new().prefix("plyfs-test-").tempdir_in("/").unwrap();
    let mut pool = Pool::blank_on_tmpfs(&[32 * MIB; 4]);
    let warning = format!("{} is on the system disk", on_root.path().display());
    let mixed: Vec<PathBuf> = pool.disks[1..].iter().cloned().chain([on_root.path().into()]).collect();
    let ran = plyfs("create").args(&mixed).ok();
    assert!(ran.stderr.contains(&warning), "{ran}");
    plyfs("destroy").args(&mixed).arg("--yes").ok();
    assert_eq!(pool.create(&[]).stderr, "");
    pool.mount();
    let ran = pool.command("add").arg(on_root.path()).arg("--dry-run").ok();
    assert!(ran.stderr.contains(&warning), "{ran}");
    let ran = pool.command("replace").arg("0").arg(on_root.path()).ok();
    assert!(ran.stderr.contains(&warning), "{ran}");
}

#[test]
fn the_rules_pass_promtool_and_fire_on_a_real_pools_metrics() {
    program("promtool", ["check", "rules", RULES]).ok();
    let pool = Bed::mounted(3, &[]);
    pool.command("scrub").arg("--wait").ok();
    let assert_firing = |expected: &[&str]| {
        let page = pool.command("status").arg("--prometheus").ok().stdout;
        let samples = page.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.rsplit_once(' '));
        let series: Vec<_> =
            samples.map(|(series, value)| json!({"series": series, "values": format!("{value}+0x30")})).collect();
        let alerts: Vec<_> =
            expected.iter().map(|name| json!({"labels": format!("{{alertname={name:?}}}"), "value": 1})).collect();
        let check = json!({"expr": "count by (alertname) (ALERTS)", "eval_time": "20m", "exp_samples": alerts});
        let tests = json!({"rule_files": [RULES], "tests": [{"interval": "1m", "input_series": series, "promql_expr_test": [check]}]});
        fs::write(pool.outside("tests.yml"), tests.to_string()).unwrap();
        program("promtool", ["test", "rules"]).arg(pool.outside("tests.yml")).ok();
        page
    };
    assert_firing(&[]);
    pool.command("pause").ok();
    pool.command("scrub").ok();
    pool.command("offline").arg("0").ok();
    let page = assert_firing(&["PlyfsDegraded", "PlyfsDiskUnwell", "PlyfsNoRedundancy"]);
    let rules = read(Path::new(RULES));
    for name in rules.split(|c: char| !c.is_alphabetic() && c != '_').filter(|word| word.starts_with("plyfs_")) {
        // Loop devices have no verdict from SMART, and so no sample. The tests in `smart` give them one.
        let expected =
            if name.starts_with("plyfs_disk_smart") { format!("# TYPE {name} ") } else { format!("\n{name}{{") };
        assert!(page.contains(&expected), "{name}");
    }
}

/// A paused pool whose first disk is being replaced, and the new disk, which has had writes since.
fn in_a_replace(old_disk_bytes: usize) -> (Pool, PathBuf) {
    let mut pool = Pool::blank_on_tmpfs(&[old_disk_bytes, 96 * MIB, 96 * MIB, 96 * MIB]);
    let new = pool.disks.pop().unwrap();
    pool.create(&[]);
    pool.mount();
    write_file(&pool.path("old"), 1, 8 * MIB);
    pool.sync();
    pool.command("pause").ok();
    pool.command("replace").arg("0").arg(&new).ok();
    write_file(&pool.path("new"), 2, 60 * MIB);
    pool.sync();
    (pool, new)
}

#[test]
fn cancel_keeps_no_disk_that_has_become_too_small() {
    let (pool, _) = in_a_replace(24 * MIB);
    pool.command("cancel").run().fails_with(&["has no room for what its successor now holds"]);
}

#[test]
fn a_replace_is_not_turned_towards_a_disk_that_others_have_filled() {
    let (pool, new) = in_a_replace(96 * MIB);
    let ballast = pool.disks[0].join("ballast");
    let set_full = |is_full: bool| {
        let mut file = File::create(&ballast).unwrap();
        while is_full && file.write_all(&[1; 4096]).is_ok() {}
        pool.wait_for("the old disk's room to show", seconds(30), |status| {
            let old = list(&status["disks"]).iter().find(|disk| disk["id"] == 0).unwrap();
            (old["free_bytes"].as_u64() < Some(MIB as u64)) == is_full
        });
    };
    set_full(true);
    pool.command("cancel").run().fails_with(&["has no room for what its successor now holds"]);
    set_full(false);
    pool.command("cancel").ok();
    set_full(true);
    pool.command("cancel").ok().says(&[&format!("{} stays in the pool", new.display())]);
    pool.command("resume").ok();
    let status = pool.wait_for("the replace to end", seconds(60), |status| status["jobs"] == json!([]));
    assert_eq!((&status["state"], list(&status["disks"]).len()), (&json!("healthy"), 3));
    check_file(&pool.path("new"), 2, 60 * MIB);
}

#[test]
fn a_replace_in_a_nearly_full_pool_can_be_cancelled() {
    let mut pool = Pool::blank_on_tmpfs(&[96 * MIB; 4]);
    let new = pool.disks.pop().unwrap();
    pool.create(&[]);
    pool.mount();
    let bytes = pool.status()["space"]["available_bytes"].as_u64().unwrap() as usize / 10 * 9;
    write_file(&pool.path("file"), 1, bytes);
    pool.sync();
    pool.command("limit").arg("2").ok();
    pool.command("replace").arg("0").arg(&new).ok();
    pool.wait_for("a shard has moved", seconds(30), |status| status["jobs"][0]["done_bytes"].as_u64() > Some(0));
    pool.command("cancel").ok();
    pool.command("limit").arg("off").ok();
    let status = pool.wait_for("the undoing to end", seconds(60), |status| status["jobs"] == json!([]));
    assert_eq!((&status["state"], list(&status["disks"]).len()), (&json!("healthy"), 3));
    assert_eq!(fs::read_dir(new).unwrap().count(), 0);
    check_file(&pool.path("file"), 1, bytes);
}

#[test]
fn replace_waits_for_the_rebuild_of_a_disk_that_was_taken_in_already() {
    let bed = Bed::filled(4, &[]);
    bed.command("pause").ok();
    bed.disk[0].unplug();
    bed.wait_for_disk(0, "missing");
    bed.disk[0].swap_for_new();
    bed.wait_for_disk(0, "rebuilding");
    let waiting = bed.on_disks("replace", &[0, 0]).arg("--wait").start();
    let has_asked = || bed.command("history").ok().stdout.contains("replace");
    wait_until("the command has been heard", seconds(30), has_asked);
    bed.command("resume").ok();
    waiting.finish(seconds(60)).exits(0).says(&["The rebuild is done; the pool is healthy"]);
}

#[test]
fn cancel_brings_back_no_code_from_before_a_finished_recode() {
    let mut pool = Pool::blank_on_tmpfs(&[64 * MIB; 7]);
    let new = pool.disks.pop().unwrap();
    pool.create(&["--parity", "1"]);
    pool.mount();
    write_file(&pool.path("film"), 1, 30 * MIB);
    pool.command("recode").args(["--parity", "2", "--wait"]).ok();
    pool.command("pause").ok();
    pool.command("add").arg(&new).ok();
    assert!(pool.command("recode").ok().stderr.contains("is being rewritten"));
    pool.command("cancel").arg("recode").run().fails_with(&["no earlier code"]);
    assert_eq!(pool.status()["code"]["k"], 5);
}
