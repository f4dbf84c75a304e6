use serde_json::json;

use super::advice::next_steps;
use super::*;
use crate::code::{Code, CodeRequest};
use crate::pool::status::{Failure, Job, JobKind, ScrubTally, Space, Work};

/// Three disks with parity 1, of which the first `missing` are gone.
fn pool(state: PoolState, missing: i32) -> Status {
    let disk = |id: i32| {
        json!({
            "id": id, "path": format!("/mnt/disk {id}"), "group": 0, "metadata": true,
            "state": if id < missing { "missing" } else { "online" },
            "size_bytes": 9, "free_bytes": 5, "shard_bytes": 4, "scrub": ScrubTally::default(),
            "read_errors": 0, "write_errors": 0, "checksum_errors": 7,
            "repair_read_bytes": 0, "repair_written_bytes": 0,
        })
    };
    let status = json!({
        "pool": "p", "state": state, "writable": true, "can_lose": 1 - missing,
        "code": Code::choose(&CodeRequest::default(), 3).unwrap().figures(),
        "disks": [disk(0), disk(1), disk(2)], "space": Space::default(), "missing_shards": missing,
        "damaged_files": [], "more_damaged_files": false, "metadata_damaged": false,
        "jobs": [], "paused": false,
    });
    serde_json::from_value(status).unwrap()
}

fn job(blocked: Option<&str>) -> Job {
    let blocked = blocked.map(String::from);
    Job { kind: JobKind::Remove, done_bytes: 1, total_bytes: 4, seconds_left: None, blocked, waiting: None }
}

#[test]
fn a_healthy_pool_needs_nothing() {
    let status = pool(PoolState::Healthy, 0);
    assert_eq!((Verdict::of(&status), next_steps(&status, "/p")), (Verdict::Ok, vec![]));
}

#[test]
fn work_that_keeps_failing_is_named_with_its_cause() {
    let failing_work = vec![Failure { work: Work::Scrub, cause: "no memory".into() }];
    let status = Status { failing_work, ..pool(PoolState::Healthy, 0) };
    assert_eq!(next_steps(&status, "/p"), ["scrubbing keeps failing: no memory"]);
    assert_eq!(Verdict::of(&status), Verdict::Warning);
}

#[test]
fn a_missing_disk_gets_a_command_to_paste() {
    let status = pool(PoolState::Degraded, 1);
    assert_eq!(Verdict::of(&status), Verdict::Warning);
    assert!(report::headline(&status).contains("one more failed disk would lose some"));
    assert!(next_steps(&status, "/p")[0].contains("`plyfs replace /p '/mnt/disk 0' NEW_DIR`"));
}

#[test]
fn past_the_parity_no_step_gives_up_data() {
    let mut status = pool(PoolState::Damaged, 2);
    status.damaged_files.push("/a".into());
    let steps = next_steps(&status, "/p").join("\n");
    assert_eq!(Verdict::of(&status), Verdict::Critical);
    assert!(steps.starts_with("bring back /mnt/disk 0, /mnt/disk 1"), "{steps}");
    assert!(!steps.contains("replace") && !steps.contains("delete"), "{steps}");
}

#[test]
fn the_headline_and_the_metrics_say_how_many_servers_may_fail() {
    let mut status = Status { can_lose: 2, drive_noun: "server".into(), ..pool(PoolState::Healthy, 0) };
    status.disks.iter_mut().for_each(|disk| disk.domains = vec![format!("server {}", disk.id / 2)]);
    for (drives, words) in [
        (2, "all data is safe, and any 2 disks may fail."),
        (1, "all data is safe, and any 2 disks may fail, but only 1 server."),
        (0, "all data is readable, and any 2 disks may fail, but no whole server."),
    ] {
        status.can_lose_drives = Some(drives);
        assert!(report::headline(&status).ends_with(words), "{}", report::headline(&status));
        let page = prometheus::render("/p", Some(&status));
        assert!(page.contains(&format!("\nplyfs_can_lose_drives{{mount=\"/p\"}} {drives}\n")), "{page}");
    }
}

#[test]
fn a_blocked_job_wakes_the_monitor() {
    let mut status = pool(PoolState::Healthy, 0);
    status.jobs.push(job(Some("no room; add a disk")));
    assert_eq!(Verdict::of(&status), Verdict::Warning);
    assert_eq!(next_steps(&status, "/p"), ["no room; add a disk"]);
}

#[test]
fn metrics_escape_names_and_never_repeat_a_series() {
    let mut status = pool(PoolState::Damaged, 2);
    status.disks[2].path = crate::text::escape(b"/a\"}\n");
    status.jobs = vec![job(None), job(None)];
    let page = prometheus::render("/p", Some(&status));
    for line in [
        r#"plyfs_can_lose_disks{mount="/p"} -1"#,
        r#"plyfs_state{mount="/p",state="damaged"} 1"#,
        r#"plyfs_disk_checksum_errors_total{mount="/p",id="2",disk="/a\"}\\x0a"} 7"#,
        r#"plyfs_job_size_bytes{mount="/p",kind="remove"} 8"#,
    ] {
        assert_eq!(page.lines().filter(|printed| *printed == line).count(), 1, "{line}\n{page}");
    }
}
