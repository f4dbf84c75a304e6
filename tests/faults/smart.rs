//! What the daemon makes of `smartctl`, for which a script stands in.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::bed::{Bed, DISK_BYTES};
use crate::common::command::Run;
use crate::common::wait::{seconds, wait_until};

/// Each answer is for a disk, and for the arguments that end just before its device.
fn mounted_with(answers: &[(usize, &str, &str)]) -> Bed {
    let mut bed = Bed::blank(&[DISK_BYTES; 3]);
    bed.create(&[]);
    let bin = bed.new_dir("bin");
    let case = |&(disk, flags, answer): &(usize, &str, &str)| {
        format!("*'{flags} {}') echo '{answer}';; ", bed.disk[disk].device)
    };
    let cases: String = answers.iter().map(case).collect();
    let script = format!("#!/bin/sh\necho \"$*\" >>{}/asked\ncase $* in {cases} *) exit 2;; esac\n", bin.display());
    fs::write(bin.join("smartctl"), script).unwrap();
    fs::set_permissions(bin.join("smartctl"), Permissions::from_mode(0o755)).unwrap();
    let mut mount = bed.mount_command(&["--foreground"]);
    mount.env("PATH", format!("{}:/usr/bin:/bin", bin.display()));
    bed.mount_by(mount);
    bed
}

fn asked(bed: &Bed) -> String {
    fs::read_to_string(bed.outside("bin/asked")).unwrap_or_default()
}

#[test]
fn smart_is_asked_without_waking_a_drive_and_its_alarm_is_passed_on() {
    let bed = mounted_with(&[
        (1, "", r#"{"smart_status": {"passed": false}}"#),
        (0, "", r#"{"smart_status": {"passed": true}}"#),
    ]);
    wait_until("all were asked", seconds(60), || asked(&bed).lines().count() == 3);
    assert!(asked(&bed).lines().all(|line| line.contains("--nocheck=standby")));
    let status = bed.wait_for("the alarm", seconds(30), |status| status["warnings"][0]["topic"] == "smart");
    assert_eq!(
        [0, 1, 2].map(|disk| bed.entry(&status, disk)["smart"].clone()),
        [json!("passed"), json!("failing"), json!(null)]
    );
    bed.command("status").ok().says(&["is about to fail", &format!("{} NEW_DIR`", bed.name(1))]);
    wait_until("it is logged", seconds(30), || bed.log().contains("is about to fail"));
}

#[test]
fn a_warm_drive_is_to_be_cooled_and_no_bridge_hides_a_failing_one() {
    let bridge = r#"{"smartctl": {"messages": [{"string": "Unknown USB bridge", "severity": "error"}]}}"#;
    let bed = mounted_with(&[
        (0, "", r#"{"smart_status": {"passed": false, "nvme": {"value": 2}}}"#),
        (1, "--device=sat", r#"{"smart_status": {"passed": false}}"#),
        (1, "", bridge),
        (2, "", bridge),
    ]);
    let status = bed.wait_for("all have answered", seconds(60), |status| !status["disks"][2]["smart"].is_null());
    assert_eq!([0, 1, 2].map(|disk| bed.entry(&status, disk)["smart"].clone()), ["hot", "failing", "unknown"]);
    assert!(asked(&bed).lines().all(|line| line.contains("--nocheck=standby")));
    let report = bed.command("status").ok().says(&["check its cooling", "SMART cannot be read: Unknown USB bridge"]);
    assert_eq!(report.stdout.matches("NEW_DIR").count(), 1, "{report}");
    let metrics = bed.command("status").arg("--prometheus").ok().stdout;
    let samples = metrics.lines().filter(|line| line.starts_with("plyfs_disk_smart_failing"));
    assert_eq!(samples.map(|line| &line[line.len() - 1..]).collect::<Vec<_>>(), ["0", "1"]);
}
