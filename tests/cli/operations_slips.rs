//! Slips: commands that say what they will do, dry runs, ways back, and guesses at what was meant.

use std::fs;

use serde_json::{Value, json};

use crate::common::MIB;
use crate::common::command::{Run, plyfs};
use crate::common::data::{check_file, write_file};
use crate::common::pool::Pool;
use crate::common::tree::Tree;
use crate::common::wait::seconds;
use crate::terminal::typing_on_terminal;
use crate::{filled_pool, snapshot, text};

/// It keeps stripes small, so that a job takes several steps.
const LITTLE_MEMORY: [&str; 2] = ["-o", "memory=64M"];
const FILE_BYTES: usize = 12 * MIB;

/// A mounted pool with several stripes, whose jobs get through one of them and then stall.
fn stalling_pool(disks: usize, code_flags: &[&str]) -> (Pool, Tree) {
    let mut pool = Pool::blank(disks);
    pool.create(code_flags);
    pool.mount_with(&LITTLE_MEMORY);
    pool.command("limit").arg("1").ok();
    for seed in 0..6 {
        write_file(&pool.path(format!("file{seed}")), seed, FILE_BYTES);
        pool.sync();
    }
    let tree = Tree::read(&pool.mnt);
    (pool, tree)
}

fn shape(status: &Value) -> Value {
    let disk = |disk: &Value| json!([disk["path"], disk["leaving"], disk["metadata_only"]]);
    let disks: Vec<_> = status["disks"].as_array().unwrap().iter().map(disk).collect();
    json!([status["code"], status["spare"]["disks"], status["can_lose"], disks])
}

/// Lets a command get part of the way, cancels it, and checks that the pool ends as it began.
fn cancel_midway(pool: &mut Pool, verb: &str, arguments: &[&str]) {
    let before = shape(&pool.status());
    pool.command("limit").arg("2").ok();
    let way_back = format!("To turn back: `plyfs cancel {} {verb}`", text(&pool.mnt));
    pool.command(verb).args(arguments).ok().says(&[&way_back]);
    write_file(&pool.path("meanwhile"), 9, MIB);
    pool.sync();
    pool.crash();
    pool.mount_with(&LITTLE_MEMORY);
    pool.command("cancel").ok().says(&[&format!("The {verb} is cancelled")]);
    pool.command("limit").arg("off").ok();
    let is_idle = |status: &Value| status["jobs"] == json!([]) && status["state"] == "healthy";
    assert_eq!(shape(&pool.wait_for("all work to end", seconds(90), is_idle)), before);
    pool.command("cancel").run().fails_with(&["no scrub, remove, replace or recode is running"]);

    pool.unmount();
    plyfs("check").args(&pool.disks).ok();
    pool.pull(0);
    pool.mount_with(&["--read-only"]);
    check_file(&pool.path("meanwhile"), 9, MIB);
    for seed in 0..6 {
        check_file(&pool.path(format!("file{seed}")), seed, FILE_BYTES);
    }
}

#[test]
fn a_remove_that_narrows_the_code_can_be_cancelled() {
    let (mut pool, _) = stalling_pool(6, &["-k", "4"]);
    cancel_midway(&mut pool, "remove", &["3"]);
}

#[test]
fn a_remove_that_takes_the_spare_can_be_cancelled() {
    let (mut pool, _) = stalling_pool(6, &["--spare", "1"]);
    cancel_midway(&mut pool, "remove", &["3"]);
}

#[test]
fn a_replace_can_be_cancelled() {
    let (mut pool, _) = stalling_pool(5, &[]);
    let new = pool.new_dir("new");
    cancel_midway(&mut pool, "replace", &["2", text(&new)]);
    assert_eq!(fs::read_dir(new).unwrap().count(), 0);
}

#[test]
fn a_recode_can_be_cancelled() {
    let (mut pool, _) = stalling_pool(6, &[]);
    cancel_midway(&mut pool, "recode", &["--parity", "1"]);
}

#[test]
fn a_remove_from_a_code_that_follows_the_disks_can_be_cancelled() {
    let (mut pool, _) = stalling_pool(6, &[]);
    cancel_midway(&mut pool, "remove", &["5"]);
}

#[test]
fn a_recode_into_groups_can_be_cancelled() {
    let (mut pool, _) = stalling_pool(8, &[]);
    cancel_midway(&mut pool, "recode", &["--groups", "2"]);
}

#[test]
fn a_remove_and_the_recode_before_it_are_cancelled_in_turn() {
    let (pool, _) = stalling_pool(7, &["--parity", "1"]);
    let before = shape(&pool.status());
    pool.command("recode").args(["--parity", "2"]).ok();
    pool.command("remove").arg("3").ok();
    pool.command("cancel").arg("recode").run().fails_with(&["cancel the remove first"]);
    pool.command("cancel").arg("remove").ok();
    pool.command("cancel").arg("recode").ok().says(&["of parity 1"]);
    assert_eq!(shape(&pool.status())[0], before[0]);
}

#[test]
fn whoever_waits_for_a_cancelled_replace_is_told_and_a_second_cancel_changes_nothing() {
    let (pool, _) = stalling_pool(5, &[]);
    pool.command("limit").arg("2").ok();
    let waiting = pool.command("replace").arg("2").arg(pool.new_dir("new")).arg("--wait").start();
    pool.wait_for("a shard has moved", seconds(30), |status| status["jobs"][0]["done_bytes"].as_u64() > Some(0));
    pool.command("pause").ok();
    pool.command("cancel").ok();
    waiting.finish(seconds(30)).exits(1).fails_with(&["the replace was cancelled"]);
    let undoing = shape(&pool.status());
    pool.command("cancel").run().fails_with(&["being undone already"]);
    assert_eq!(shape(&pool.status()), undoing);
}

#[test]
fn whoever_waits_for_a_remove_is_told_if_a_replace_takes_over() {
    let (pool, _) = stalling_pool(6, &["-k", "3", "--spare", "1"]);
    pool.command("pause").ok();
    let waiting = pool.command("remove").args(["3", "--wait"]).start();
    pool.wait_for("it has begun", seconds(30), |status| status["jobs"][0]["kind"] == "remove");
    pool.command("replace").arg("3").arg(pool.new_dir("new")).ok();
    waiting.finish(seconds(30)).exits(1).fails_with(&["is still being emptied"]);
}

#[test]
fn whoever_waits_for_a_remove_is_told_if_the_disk_stays_after_all() {
    let (pool, _) = stalling_pool(7, &["-k", "3", "--spare", "2"]);
    pool.command("pause").ok();
    pool.command("remove").arg("2").ok();
    let waiting = pool.command("remove").args(["3", "--wait"]).start();
    pool.wait_for("it has begun", seconds(30), |status| status["disks"][3]["leaving"] == true);
    pool.command("replace").arg("3").arg(pool.new_dir("new")).ok();
    pool.command("cancel").arg("replace").ok();
    pool.command("limit").arg("off").ok();
    pool.command("resume").ok();
    waiting.finish(seconds(60)).exits(1).fails_with(&["stays in the pool"]);
}

#[test]
fn whoever_waits_for_a_parity_is_told_if_another_recode_takes_over() {
    let (pool, _) = stalling_pool(6, &["--parity", "1"]);
    pool.command("pause").ok();
    let waiting = pool.command("recode").args(["--parity", "3", "--wait"]).start();
    pool.wait_for("it has begun", seconds(30), |status| status["jobs"][0]["kind"] == "recode");
    pool.command("recode").args(["--parity", "2"]).ok();
    pool.command("limit").arg("off").ok();
    pool.command("resume").ok();
    waiting.finish(seconds(60)).exits(1).fails_with(&["the parity is 2"]);
}

#[test]
fn a_remove_between_two_recodes_is_cancelled_first() {
    let (pool, _) = stalling_pool(7, &[]);
    let before = shape(&pool.status());
    pool.command("pause").ok();
    pool.command("recode").args(["--parity", "3"]).ok();
    pool.command("remove").arg("6").ok();
    pool.command("recode").args(["--parity", "1"]).ok();
    pool.command("cancel").arg("recode").run().fails_with(&["cancel the remove first"]);
    pool.command("cancel").arg("remove").ok();
    pool.command("cancel").arg("recode").ok();
    assert_eq!(shape(&pool.status())[0], before[0]);
}

#[test]
fn nobody_is_told_to_cancel_the_removal_of_a_dead_disk() {
    let (pool, _) = stalling_pool(7, &[]);
    pool.command("pause").ok();
    pool.command("recode").args(["--parity", "3"]).ok();
    pool.pull(6);
    pool.wait_for("it is missed", seconds(30), |status| status["disks"][6]["state"] == "missing");
    pool.command("remove").arg("6").ok();
    pool.command("cancel").arg("recode").run().fails_with(&["no earlier code"]);
}

#[test]
fn a_replace_can_be_cancelled_after_a_recode_into_groups() {
    let (pool, _) = stalling_pool(8, &[]);
    pool.command("pause").ok();
    pool.command("replace").arg("5").arg(pool.new_dir("new")).ok();
    pool.command("recode").args(["--groups", "2"]).ok();
    pool.command("cancel").arg("replace").ok();
    pool.command("limit").arg("off").ok();
    pool.command("resume").ok();
    let status = pool.wait_for("all work to end", seconds(90), |status| status["jobs"] == json!([]));
    let groups: Vec<_> = status["disks"].as_array().unwrap().iter().map(|disk| &disk["group"]).collect();
    assert_eq!(json!(groups), json!([0, 0, 0, 0, 1, 1, 1, 1]));
}

#[test]
fn cancelling_two_recodes_goes_back_to_before_the_first() {
    let (pool, _) = stalling_pool(7, &[]);
    pool.command("pause").ok();
    ["1", "3"].into_iter().for_each(|parity| _ = pool.command("recode").args(["--parity", parity]).ok());
    pool.command("cancel").ok().says(&["of parity 2"]);
}

#[test]
fn compressing_can_be_cancelled() {
    let (pool, tree) = stalling_pool(3, &[]);
    pool.command("recode").args(["--compress", "zstd", "--dry-run"]).ok().says(&["would be rewritten"]);
    assert_eq!(pool.status()["jobs"], json!([]));
    pool.command("recode").args(["--compress", "zstd"]).ok();
    pool.command("cancel").ok();
    assert_eq!(pool.status()["jobs"], json!([]));
    tree.check(&pool.mnt);
}

#[test]
fn a_disk_that_is_gone_cannot_be_kept_by_cancelling() {
    let (pool, _) = stalling_pool(5, &[]);
    pool.command("offline").arg("1").ok();
    pool.command("replace").arg("1").arg(pool.new_dir("new")).ok().says(&["Only with it back"]);
    pool.command("cancel").run().fails_with(&[text(&pool.disks[1]), "cannot stay"]);
}

#[test]
fn a_dry_run_names_the_disk_checks_it_and_changes_nothing() {
    let blank = Pool::blank(6);
    let ran = blank.create(&["--dry-run"]).says(&["would make a pool over 6 disks", "any 2 disks may fail"]);
    assert!(ran.stderr.contains("share one device"), "{ran}");
    assert!(blank.disks.iter().all(|disk| fs::read_dir(disk).unwrap().count() == 0));

    let (mut pool, _) = filled_pool();
    plyfs("create").arg("--dry-run").args(&pool.disks).run().fails_with(&["already holds"]);
    pool.mount();
    let (before, new) = (shape(&pool.wait_for_state("healthy")), pool.new_dir("new"));
    let third = format!("disk 3, {}", text(&pool.disks[3]));
    for (verb, arguments, words) in [
        ("remove", &["3"][..], &*format!("would remove {third}")),
        ("replace", &["3", text(&new)], &format!("would take the place of {third}")),
        ("add", &[text(&new)], "would add"),
        ("add", &["--metadata", text(&new)], "would get a copy of the metadata"),
        ("recode", &["--parity", "3"], "any 3 disks may fail"),
    ] {
        let ran = pool.command(verb).args(arguments).args(["--dry-run", "--wait"]).ok();
        ran.says(&[words, "To turn back: `plyfs ", "Nothing was changed."]);
        let status = pool.status();
        assert_eq!((shape(&status), &status["jobs"]), (before.clone(), &json!([])), "{verb}");
        assert_eq!(fs::read_dir(&new).unwrap().count(), 0);
    }
    pool.command("add").arg(&pool.disks[0]).arg("--dry-run").run().fails_with(&["already a disk"]);
    pool.command("recode").args(["--parity", "8", "--dry-run"]).run().exits(1);
    // On a terminal too, it asks nothing.
    let mut remove = pool.command("remove");
    remove.arg("3");
    let shown = typing_on_terminal(remove, "n\n", 200);
    assert!(shown.contains(&format!("will remove {third}")) && shown.contains("has started"), "{shown}");
}

#[test]
fn offline_lets_go_of_a_disk_unless_the_pool_needs_it() {
    let (pool, tree) = stalling_pool(4, &[]);
    pool.command("limit").arg("off").ok();
    pool.command("offline").arg(&pool.disks[1]).ok().says(&["can now be unmounted", "`plyfs online "]);
    pool.command("offline").arg("2").run().fails_with(&[text(&pool.disks[2]), "so it stays"]);
    tree.check(&pool.mnt);
    let untouched = Tree::read(&pool.disks[1]);
    write_file(&pool.path("meanwhile"), 9, MIB);
    pool.sync();
    pool.command("status").run().exits(1).says(&["it was taken offline", "`plyfs online "]);
    untouched.check(&pool.disks[1]);
    pool.command("online").arg("1").ok();
    assert_eq!(pool.wait_for_state("healthy")["disks"][1]["offline"], false);
}

#[test]
fn destroy_asks_and_erases_only_the_pools_own_files() {
    let (mut pool, _) = filled_pool();
    let destroy = |disks: &[_]| {
        let mut command = plyfs("destroy");
        command.args::<_, &std::path::PathBuf>(disks);
        command
    };
    pool.mount();
    destroy(&pool.disks).arg("--yes").run().fails_with(&["mounted"]);
    pool.unmount();
    let (kept, other) = (pool.new_dir("kept"), Pool::blank(3));
    fs::write(kept.join("file"), "mine").unwrap();
    fs::write(pool.disks[0].join("notes"), "mine").unwrap();
    std::os::unix::fs::symlink(&kept, pool.shards(0)[0].parent().unwrap().with_file_name("link")).unwrap();
    other.create(&[]);

    let shards = || (0..8).map(|disk| pool.shards(disk)).collect::<Vec<_>>();
    let (before, others_before) = (shards(), snapshot(&other));
    destroy(&pool.disks).run().fails_with(&["--yes"]);
    destroy(&pool.disks[..1]).arg("--yes").run().fails_with(&["nothing was erased"]);
    destroy(&pool.disks).arg(&other.disks[0]).arg("--yes").run().fails_with(&["another pool"]);
    let shown = typing_on_terminal(destroy(&pool.disks), "\n", 80);
    assert!(shown.contains(text(&pool.disks[7])) && shown.contains("Nothing was changed"), "{shown}");
    assert_eq!(shards(), before);

    let shown = typing_on_terminal(destroy(&pool.disks), "yes\n", 80);
    assert!(shown.contains("is erased from 8 disks"), "{shown}");
    let left: Vec<_> = pool.disks.iter().flat_map(|disk| fs::read_dir(disk).unwrap()).collect();
    assert!(left.len() == 1 && pool.disks[0].join("notes").exists() && kept.join("file").exists(), "{left:?}");
    others_before.iter().zip(&other.disks).for_each(|(tree, disk)| tree.check(disk));
    destroy(&other.disks).arg("--yes").ok();
    other.create(&[]);
}

#[test]
fn destroy_spares_a_pool_when_it_is_given_a_disk_that_has_moved_or_left() {
    let mut pool = Pool::mounted(5);
    let destroy = |disk| plyfs("destroy").arg(disk).arg("--yes").run();
    let elsewhere = pool.outside("elsewhere");
    pool.command("offline").arg("1").ok();
    fs::rename(&pool.disks[1], &elsewhere).unwrap();
    let untouched = Tree::read(&elsewhere);
    destroy(&elsewhere).fails_with(&["mounted"]);
    pool.command("replace").arg("1").arg(pool.new_dir("new")).arg("--wait").ok();
    pool.unmount();
    destroy(&elsewhere).fails_with(&["nothing was erased", "to wipe one that has left"]);
    fs::rename(&elsewhere, &pool.disks[1]).unwrap();
    destroy(&pool.disks[1]).fails_with(&["has left its pool"]);
    untouched.check(&pool.disks[1]);
}

#[test]
fn a_disks_mount_point_gets_a_guess_and_never_the_advice_to_create() {
    let mut pool = Pool::blank(3);
    let points = pool.disks.clone();
    pool.disks = (0..3).map(|disk| pool.new_dir(&format!("disk{disk}/tank"))).collect();
    pool.create(&[]);
    let guess = format!("did you mean {}?", pool.disks.iter().map(|disk| text(disk)).collect::<Vec<_>>().join(" "));
    for (verb, more) in [
        ("mount", &[text(&pool.mnt)][..]),
        ("check", &[]),
        ("extract", &["--to", text(&pool.mnt)]),
        ("destroy", &["--yes"]),
        ("forget", &["--disk", "0", "--yes"]),
    ] {
        let ran = plyfs(verb).args(&points).args(more).run().fails_with(&[&guess]);
        assert!(!ran.stderr.contains("create"), "{ran}");
    }
    plyfs("create").args(&points).run().fails_with(&["holds a disk of a pool", text(&pool.disks[0])]);
    plyfs("status").arg(&points[0]).run().fails_with(&["a pool that is not mounted"]);
    pool.mount();
    for path in [&points[0], &pool.disks[0]] {
        plyfs("status").arg(path).run().exits(3).fails_with(&[&format!("did you mean {}?", text(&pool.mnt))]);
    }
    pool.command("remove").arg(&points[1]).run().fails_with(&[&format!("did you mean {}?", text(&pool.disks[1]))]);
}

#[test]
fn times_are_read_as_systemd_reads_them_and_odd_ones_get_a_warning() {
    let mut pool = Pool::blank(3);
    pool.create(&[]);
    for (options, warning) in [
        ("scrub_interval=1M,spare_delay=1h30m", ""),
        ("scrub_interval=monthly,scrub_interval=weekly,spare_delay=2hrs", ""),
        ("scrub_interval=1m", "scrub_interval=1m reads all data every 60 seconds"),
        ("scrub_interval=720M", "reads all data every 12 hours"),
        ("spare_delay=30", "without a unit is seconds"),
        ("wait=2M", "wait=2M is 2 minutes"),
    ] {
        let ran = pool.mount_command(&["-o", options]).ok();
        assert!(ran.stderr.contains(warning) && ran.stderr.is_empty() == warning.is_empty(), "{ran}");
        pool.unmount();
    }
    pool.mount_command(&["-o", "scrub_hours=night"]).run().fails_with(&["like 1-6"]);
}

#[test]
fn help_and_plan_fit_80_columns() {
    let overview = plyfs("--help").ok().stdout;
    let verbs = overview.lines().filter_map(|row| row.strip_prefix("  ")?.split(' ').next());
    let verbs = verbs.filter(|verb| verb.starts_with(char::is_alphabetic) && !["help", "plyfs"].contains(verb));
    let helps = verbs.map(|verb| plyfs(verb).arg("--help").ok().stdout);
    let plans = ["--disks 8", "--disks 12 --size 18TB --spare 1", "--disks 61 -k 58 -d 58 -w 31", "4TB 8TB 8TB 12TB"];
    let plans = plans.map(|flags| plyfs("plan").args(flags.split(' ')).ok().stdout);
    for page in helps.chain(plans).chain([overview.clone()]) {
        assert!(page.lines().all(|line| line.chars().count() <= 80), "{page}");
    }
}

#[test]
fn reports_adapt_to_the_terminal() {
    let (mut pool, _) = filled_pool();
    pool.mount();
    pool.command("offline").arg("3").ok();
    for columns in [60, 80] {
        for words in ["status", "status --json", "iostat", "history", "scrub --wait", "remove 2 --dry-run", "online 9"]
        {
            let mut words = words.split(' ');
            let mut command = pool.command(words.next().unwrap());
            command.args(words).env("NO_COLOR", "1");
            let is_json = command.get_args().any(|word| word == "--json");
            let shown = typing_on_terminal(command, "", columns);
            // A command to copy stays whole.
            let fits = |line: &str| line.chars().count() <= columns.into() || line.trim_start().starts_with('`');
            let holds = if is_json {
                serde_json::from_str::<Value>(&shown).is_ok()
            } else {
                shown.split(['\r', '\n']).all(fits)
            };
            assert!(holds && !shown.is_empty(), "{shown}");
        }
    }
}
