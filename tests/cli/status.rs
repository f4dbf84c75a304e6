//! `plyfs status` on a real pool.

use std::collections::HashSet;

use crate::common::command::{Run, plyfs};
use crate::{filled_pool, text};

#[test]
fn it_answers_at_a_glance_from_healthy_to_damaged() {
    let (mut pool, _) = filled_pool();
    let mnt = text(&pool.mnt).to_owned();
    pool.mount();
    let healthy = format!("{mnt} is healthy: all data is safe, and any 2 disks may fail.\n");
    let ran = plyfs("status").arg(pool.path("src/deep")).ok();
    ran.says(&[&healthy, "DEVICE", "ERRORS", "Nothing needs doing."]);

    pool.unmount();
    pool.pull(3);
    pool.mount();
    pool.command("status").run().exits(1).says(&[
        "is degraded: all data is readable, and 1 more disk may fail.",
        &format!("`plyfs replace {mnt} {} NEW_DIR`", text(&pool.disks[3])),
    ]);

    for disk in 0..3 {
        for shard in pool.shards(disk) {
            std::fs::remove_file(shard).unwrap();
        }
    }
    pool.command("scrub").arg("--wait").run().exits(1);
    let ran = pool.command("status").run().exits(2);
    ran.says(&["is damaged", "\n  /large\n", "bring back"]);
}

#[test]
fn json_has_the_fields_that_the_manual_lists() {
    let (mut pool, _) = filled_pool();
    pool.mount();
    pool.command("pause").ok();
    pool.command("scrub").ok();
    let status = pool.status();
    let objects = [&status["code"], &status["space"], &status["jobs"][0], &status["disks"][0]];
    for object in objects.into_iter().chain([&status]) {
        for field in object.as_object().unwrap().keys() {
            let manual = include_str!("../../docs/commands.md");
            assert!(manual.contains(&format!("`{field}`")), "{field}");
        }
    }
}

#[test]
fn metrics_are_well_formed_and_have_what_the_manual_alerts_on() {
    let (mut pool, _) = filled_pool();
    pool.pull(0);
    pool.mount();
    let page = pool.command("status").arg("--prometheus").ok().stdout;
    let mut series_seen = HashSet::new();
    for line in page.lines().filter(|line| !line.starts_with('#')) {
        let (series, value) = line.rsplit_once(' ').unwrap();
        let name = series.split_once('{').unwrap().0;
        assert!(page.contains(&format!("# TYPE {name} ")), "{line}");
        assert!(value.parse::<i64>().is_ok() && series_seen.insert(series), "{line}");
    }
    assert!(page.contains(&format!("plyfs_can_lose_disks{{mount={:?}}} 1\n", pool.mnt)));
    assert!(page.contains(&format!("disk={:?},state=\"missing\"}} 1\n", pool.disks[0])));

    let words = include_str!("../../docs/monitoring.md").split(|c: char| !c.is_alphabetic() && c != '_');
    let names: Vec<&str> = words.filter(|word| word.starts_with("plyfs_")).collect();
    assert!(names.len() >= 6);
    for name in names {
        // Only a drive with a verdict has a sample of that one. `faults::smart` gives the drives verdicts.
        let expected =
            if name == "plyfs_disk_smart_failing" { format!("# TYPE {name} ") } else { format!("\n{name}{{") };
        assert!(page.contains(&expected), "{name}");
    }
}
