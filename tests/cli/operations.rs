//! What a pool tells its owner: warnings, alerts, its history and its traffic.

use std::fs;
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::common::MIB;
use crate::common::command::{Run, plyfs};
use crate::common::data::{check_file, flip_byte, write_file};
use crate::common::pool::Pool;
use crate::common::wait::{seconds, wait_until};
use crate::{filled_pool, text};

/// Mounts with a hook that notes each alert as `EVENT|LEVEL|DISK|MESSAGE`.
fn mount_listening(pool: &mut Pool) {
    let facts = "$PLYFS_EVENT|$PLYFS_LEVEL|$PLYFS_DISK|$PLYFS_MESSAGE";
    pool.mount_with(&["-o", &format!(r#"on_change=echo "{facts}" >>{}"#, text(&pool.outside("heard")))]);
}

fn heard(pool: &Pool) -> String {
    fs::read_to_string(pool.outside("heard")).unwrap_or_default()
}

#[track_caller]
fn wait_to_hear(pool: &Pool, start: &str) {
    let message = || Some(heard(pool).lines().find(|line| line.starts_with(start))?.rsplit('|').next()?.to_owned());
    wait_until(start, seconds(60), || message().is_some_and(|message| pool.log().contains(&message)));
}

/// Each entry as `KIND: MESSAGE`.
fn history(pool: &Pool) -> Vec<String> {
    let entries = pool.command("history").arg("--json").ok().json();
    let line = |entry: &Value| format!("{}: {}", entry["kind"].as_str().unwrap(), entry["message"].as_str().unwrap());
    entries.as_array().unwrap().iter().map(line).collect()
}

/// Spoils that many frames of the disk's largest shard.
fn rot(pool: &Pool, disk: usize, frames: u64) {
    let shard = pool.shards(disk).into_iter().max_by_key(|shard| shard.metadata().unwrap().len()).unwrap();
    (0..frames).for_each(|frame| flip_byte(&shard, frame * 4096 + 100));
}

#[test]
fn new_errors_and_a_scrubs_result_are_told_until_they_are_cleared() {
    let (mut pool, tree) = filled_pool();
    rot(&pool, 2, 7);
    mount_listening(&mut pool);
    pool.command("scrub").arg("--wait").ok();
    let disk = text(&pool.disks[2]).to_owned();
    wait_to_hear(&pool, &format!("errors|warning|{disk}|disk {disk}"));
    wait_to_hear(&pool, "scrub|warning||the scrub has ended");
    let ran = pool.command("status").ok().says(&["has new errors", "`plyfs clear ", "28.0 KiB mended and 0 B lost"]);
    assert!(!ran.stdout.contains("Nothing needs doing"), "{ran}");
    pool.command("status").arg("--strict").run().exits(1);

    let counted = pool.status()["disks"][2]["checksum_errors"].clone();
    pool.remount();
    assert_eq!(pool.status()["disks"][2]["new_errors"]["checksum"], counted);
    pool.command("clear").arg(&pool.disks[1]).ok().says(&["no new errors"]);
    assert_eq!(pool.status()["warnings"][0]["topic"], "errors");
    pool.command("clear").ok().says(&["Acknowledged", &disk]);
    pool.crash();
    pool.mount();
    pool.wait_for_state("healthy");
    pool.command("status").arg("--strict").ok().says(&["Nothing needs doing."]);
    assert_eq!(pool.status()["disks"][2]["checksum_errors"], counted);

    rot(&pool, 2, 1);
    pool.command("scrub").arg("--wait").ok();
    pool.command("status").ok().says(&["has new errors"]);
    tree.check(&pool.mnt);
}

#[test]
fn a_bad_frame_is_counted_once_however_often_it_is_read() {
    let (mut pool, tree) = filled_pool();
    let count = |pool: &Pool| pool.status()["disks"][2]["checksum_errors"].clone();
    rot(&pool, 2, 30);
    pool.mount();
    tree.check(&pool.mnt);
    pool.command("scrub").arg("--wait").ok();
    assert_eq!(count(&pool), 30);
    rot(&pool, 2, 5);
    pool.command("scrub").arg("--wait").ok();
    assert_eq!(count(&pool), 35);
}

#[test]
fn a_new_disk_in_an_old_place_starts_at_zero() {
    let (mut pool, _) = filled_pool();
    rot(&pool, 2, 3);
    pool.mount();
    pool.command("scrub").arg("--wait").ok();
    assert_ne!(pool.status()["disks"][2]["checksum_errors"], 0);
    pool.unmount();
    pool.wipe(2);
    pool.mount();
    let status = pool.wait_for_state("healthy");
    assert_eq!((&status["disks"][2]["checksum_errors"], &status["warnings"]), (&json!(0), &json!([])));
}

#[test]
fn blocked_work_raises_an_alert() {
    let (mut pool, _) = filled_pool();
    mount_listening(&mut pool);
    pool.command("offline").arg("0").ok();
    pool.command("recode").args(["--parity", "3"]).ok();
    wait_to_hear(&pool, "blocked|warning||the recode cannot go on: a disk is missing");
    assert!(history(&pool).iter().any(|entry| entry.starts_with("blocked: the recode")));
}

#[test]
fn a_limit_that_holds_a_rebuild_back_is_named() {
    let (mut pool, _) = filled_pool();
    mount_listening(&mut pool);
    let ran = pool.command("limit").arg("20").ok();
    assert!(ran.stderr.contains("did you mean 20M?"), "{ran}");
    for seed in 0..3 {
        write_file(&pool.path(format!("file{seed}")), seed, MIB);
        pool.sync();
    }
    pool.wipe(1);
    wait_to_hear(&pool, "blocked|warning||the pool lacks redundancy, and a limit holds its rebuild to 20 B/s");
    pool.command("status").run().exits(1).says(&[&format!("20 B/s; `plyfs limit {} off`", text(&pool.mnt))]);
    assert_eq!(pool.command("limit").arg("20M").ok().stderr, "");
    pool.wait_for_state("healthy");
}

#[test]
fn the_history_has_commands_and_changes_and_outlives_a_crash() {
    let (mut pool, _) = filled_pool();
    pool.mount();
    let disk = text(&pool.disks[3]).to_owned();
    pool.command("offline").arg("3").ok();
    pool.wait_for_state("degraded");
    pool.command("online").arg("3").ok();
    pool.wait_for_state("healthy");
    pool.command("remove").args(["3", "--dry-run"]).ok();
    pool.command("cancel").arg("remove").run().fails_with(&["no remove is running"]);
    pool.command("limit").arg("1G").ok();
    pool.crash();
    pool.mount_with(&["--read-only"]);

    let entries = history(&pool);
    let commands: Vec<_> = entries.iter().filter_map(|entry| entry.strip_prefix("command: ")).collect();
    let (offline, online) = (format!("offline {disk}"), format!("online {disk}"));
    assert_eq!(commands, ["create", "mount", "unmount", "mount", &offline, &online, "limit 1000000000", "mount"]);
    for start in [&format!("disk: disk {disk} is missing"), "pool: the pool is degraded", "pool: the pool is healthy"] {
        assert!(entries.iter().any(|entry| entry.starts_with(start)), "{start}: {entries:#?}");
    }
    let created = pool.command("history").arg("--json").ok().json()[0]["time"].as_u64().unwrap();
    assert!(created.abs_diff(SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()) < 3600);
    pool.command("history").ok().says(&["command  limit 1000000000\n"]);
}

#[test]
fn the_history_keeps_the_newest_thousand() {
    let mut pool = Pool::mounted(3);
    pool.allow(seconds(600));
    for rate in 1..=1010 {
        pool.command("limit").arg(format!("{rate}G")).ok();
    }
    pool.remount();
    let entries = history(&pool);
    assert_eq!((entries.len(), &*entries[0]), (1000, "command: limit 13000000000"));
    assert_eq!(entries[997..], ["command: limit 1010000000000", "command: unmount", "command: mount"]);
}

#[test]
fn iostat_shows_what_each_disk_has_done() {
    let pool = Pool::mounted(3);
    write_file(&pool.path("file"), 1, 20 * MIB);
    pool.sync();
    pool.command("scrub").arg("--wait").ok();
    pool.command("offline").arg("2").ok();
    let ran = pool.command("iostat").ok().says(&["READ", "WRITTEN", "FLUSHES", "MS"]);
    let rows: Vec<Vec<&str>> = ran.stdout.lines().skip(1).map(|row| row.split_whitespace().collect()).collect();
    for (row, disk) in rows.iter().zip(&pool.disks).take(2) {
        let number = |at: usize| row[at].parse::<f64>().unwrap();
        assert!(row[0] == text(disk) && [row[2], row[6]] == ["MiB"; 2] && number(4) >= 0.0, "{ran}");
        assert!(number(1) >= 10.0 && number(5) >= 10.0 && number(9) > 0.0, "{ran}");
    }
    assert_eq!(rows[2][1..], ["-"; 8], "{ran}");

    let (reader, writer) = std::io::pipe().unwrap();
    let mut rates = pool.command("iostat").arg("0.2").stdout(writer).spawn().unwrap();
    let heads = std::io::BufRead::lines(std::io::BufReader::new(reader)).map(Result::unwrap);
    assert_eq!(heads.filter(|line| line.contains("WRITTEN/s")).take(2).count(), 2);
    assert!(rates.wait().unwrap().success(), "it ends with its reader");
}

#[test]
fn list_and_bare_status_find_the_pools() {
    let mut pool = Pool::mounted(4);
    let (id, above) = (pool.status()["pool"].clone(), pool.outside(""));
    let ours = |listed: Value| listed.as_array().unwrap().iter().find(|one| one["pool"] == id).unwrap().clone();
    let everywhere = ours(plyfs("list").arg("--json").ok().json());
    assert_eq!((&everywhere["mount_point"], &everywhere["disks"]), (&json!(pool.mnt), &json!(pool.disks)));
    assert_eq!(ours(plyfs("status").arg("--json").run().json())["mount_point"], json!(pool.mnt));
    let ran = plyfs("status").run();
    let mut lines = ran.stdout.lines().filter(|line| line.starts_with(text(&pool.mnt)));
    assert!(lines.next().unwrap().contains("healthy, 1 disk may fail") && lines.next().is_none(), "{ran}");

    pool.unmount();
    fs::remove_dir_all(&pool.disks[3]).unwrap();
    let listed = plyfs("list").arg(&above).arg("--json").ok().json();
    let expected = json!([{
        "pool": id, "mount_point": null, "state": null, "problem": null,
        "disks": pool.disks[..3], "missing": pool.disks[3..],
    }]);
    assert_eq!(listed, expected);
    plyfs("list").arg(&above).ok().says(&["is not mounted", "disk3 is missing"]);
    assert_eq!(plyfs("list").arg(&pool.mnt).arg("--json").ok().json(), json!([]));
}

#[test]
fn a_scrub_pauses_alone_and_can_be_cancelled() {
    let (mut pool, _) = filled_pool();
    pool.mount();
    pool.command("scrub").arg("--pause").run().fails_with(&["no scrub is running"]);
    for seed in 0..3 {
        write_file(&pool.path(format!("file{seed}")), seed, MIB);
        pool.sync();
    }
    pool.command("limit").arg("1").ok();
    pool.command("scrub").ok();
    pool.command("scrub").arg("--pause").ok();
    pool.command("limit").arg("off").ok();
    pool.remount();
    pool.wipe(1);
    wait_until("the rebuild has run", seconds(60), || !pool.shards(1).is_empty());
    assert!(pool.wait_for_state("healthy")["last_scrub"].is_null());
    pool.command("status").ok().says(&["Paused:  scrub", "the scrub is paused"]);

    pool.command("cancel").ok().says(&["The scrub is cancelled"]);
    pool.wait_for("no job", seconds(60), |status| status["jobs"] == json!([]) && status["last_scrub"].is_null());
    pool.command("scrub").arg("--wait").ok();
    pool.command("status").ok().says(&["was sound", "Spare:", "survives losing 2 disks"]);
    (0..3).for_each(|seed| check_file(&pool.path(format!("file{seed}")), seed, MIB));
}

#[test]
fn scheduled_scrubs_keep_to_their_hours() {
    let (mut pool, _) = filled_pool();
    let hour = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() / 3600;
    // The daemon's zone is 5 hours ahead of UTC.
    let mount = |pool: &mut Pool, from: u64| {
        let options = format!("scrub_interval=1s,scrub_hours={}-{}", (hour + from) % 24, (hour + from + 2) % 24);
        let mut command = pool.mount_command(&["--foreground", "-o", &options]);
        command.env("TZ", "XXX-5");
        pool.mount_by(command);
    };
    mount(&mut pool, 0);
    std::thread::sleep(seconds(3));
    assert!(pool.status()["last_scrub"].is_null());
    pool.command("status").ok().says(&["scheduled ones run only"]);
    pool.command("scrub").arg("--wait").ok();
    let asked = pool.status()["last_scrub"].clone();
    pool.unmount();
    mount(&mut pool, 5);
    pool.wait_for("a scrub", seconds(60), |status| status["last_scrub"] != asked);
}
