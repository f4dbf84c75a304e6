//! The commands that the manual and `--help` show, run as they are written.

use std::fs;
use std::os::unix::net::UnixDatagram;

use crate::common::command::{Run, plyfs};
use crate::common::wait::{seconds, wait_until};
use crate::machine::{on_new_machine, with_tank};

#[track_caller]
pub fn page(name: &str) -> &'static str {
    match name {
        "README" => include_str!("../../README.md"),
        "code" => include_str!("../../docs/code.md"),
        "disks" => include_str!("../../docs/disks.md"),
        "install" => include_str!("../../docs/install.md"),
        "monitoring" => include_str!("../../docs/monitoring.md"),
        "moving-in" => include_str!("../../docs/moving-in.md"),
        "recipes" => include_str!("../../docs/recipes.md"),
        "sharing" => include_str!("../../docs/sharing.md"),
        "snapshots" => include_str!("../../docs/snapshots.md"),
        _ => panic!("no page {name}"),
    }
}

/// Each block of code on a page of the manual.
pub fn blocks(name: &str) -> impl Iterator<Item = &'static str> {
    page(name).split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap().1)
}

/// The first one that holds `words`.
#[track_caller]
pub fn block(page: &str, words: &str) -> &'static str {
    blocks(page).find(|block| block.contains(words)).expect(words)
}

#[test]
fn the_table_of_codes_to_choose_is_what_plan_says() {
    let section = page("code").split("\n## ").find(|section| section.starts_with("What to choose")).unwrap();
    let rows: Vec<&str> = section.lines().filter(|line| line.starts_with('|')).skip(2).collect();
    assert!(rows.len() >= 4);
    for row in rows {
        let cells: Vec<&str> = row.split('|').map(|cell| cell.trim().trim_matches('`')).collect();
        let codes = plyfs("plan").args(["--json", "--disks", cells[1]]).args(cells[2].split_whitespace()).ok().json();
        let code = codes.as_array().unwrap().iter().find(|code| code["default"] == true).expect(row);
        let [n, k, usable, reads] = ["n", "k", "usable", "repair_reads"].map(|field| code[field].as_f64().unwrap());
        let usable = format!("{:.1} ({:.1})", 100.0 * usable, 100.0 * k / n);
        assert_eq!(cells[3..6], [(n - k).to_string(), usable, format!("{reads} ({k})")], "{row}");
    }
}

#[test]
fn the_examples_in_help_work() {
    with_tank(|machine| {
        let empty_disks = "plyfs unmount /srv/tank || true; rm -rf /mnt/disk*/tank/* /mnt/new";
        let unmounted = format!("{empty_disks}; plyfs create /mnt/disk*/tank");
        let mounted = format!(
            "{unmounted}; plyfs mount /mnt/disk*/tank /srv/tank; mkdir -p /mnt/new/tank; cp /run/test/file /srv/tank"
        );
        let on_a_mount = "sync unmount status scrub replace add remove recode pause resume limit history clear";
        for (verbs, before) in
            [("plan create", empty_disks), ("mount check extract list", &unmounted), (on_a_mount, &mounted)]
        {
            for verb in verbs.split(' ') {
                let help = machine.sh(&format!("plyfs {verb} --help")).stdout;
                let examples = help.split_once("\nExample").unwrap().1.lines().skip(1);
                let examples: Vec<&str> = examples.filter(|line| line.starts_with("  ")).collect();
                assert!(!examples.is_empty(), "{verb}");
                for example in examples {
                    machine.sh(before);
                    machine.sh(&format!("cd /srv\n{example}"));
                }
            }
        }
    });
}

#[test]
fn a_dead_disk_reaches_syslog_mail_cron_and_prometheus() {
    with_tank(|machine| {
        let syslog = UnixDatagram::bind("/dev/log").unwrap();
        syslog.set_read_timeout(Some(seconds(30))).unwrap();
        let read_log_until = |end: &str| {
            let (mut log, mut line) = (String::new(), [0; 4096]);
            while !log.contains(end) {
                let len = syslog.recv(&mut line).expect(&log);
                log += &format!("{}\n", String::from_utf8_lossy(&line[..len]));
            }
            log
        };
        machine.write("/usr/local/bin/mail", "#!/bin/sh\n(echo \"$*\"; cat) >>/run/test/mail\n");
        machine.write("/usr/local/bin/plyfs-alert", block("monitoring", "mail -s"));
        machine.sh(block("monitoring", "on_change="));
        let cron = block("monitoring", "report=");
        assert_eq!(machine.sh(cron).stdout, "");

        machine.sh("umount -l /mnt/disk3; cp /run/test/file /srv/tank; plyfs sync /srv/tank");
        wait_until("the mail has come", seconds(60), || {
            let mail = fs::read_to_string("/run/test/mail").unwrap_or_default();
            let mut subjects = mail.lines().filter(|line| line.starts_with("-s plyfs: "));
            subjects.any(|line| line.contains("/mnt/disk3/tank")) && mail.contains("is degraded:")
        });
        machine.sh(cron).says(&["is degraded", "/mnt/disk3/tank"]);
        machine.sh("mkdir -p /var/lib/prometheus/node-exporter");
        machine.sh(block("monitoring", "--prometheus"));
        let metrics = machine.sh("cat /var/lib/prometheus/node-exporter/tank.prom");
        metrics.says(&["plyfs_state{mount=\"/srv/tank\",state=\"degraded\"} 1\n"]);

        machine.sh("plyfs unmount /srv/tank");
        let log = read_log_until("unmounted; all is durable");
        let about_the_disk: Vec<&str> = log.lines().filter(|line| line.contains("disk3")).collect();
        // The facility daemon, at the priority warning.
        let is_well_formed =
            |line: &str| line.starts_with("<28>") && line.contains(" plyfs[") && line.contains("]: /srv/tank: ");
        assert!(matches!(about_the_disk[..], [line] if is_well_formed(line)), "{log}");
    });
}

/// Four data disks that are two thirds full, and one of parity.
const SNAPRAID_ARRAY: &str = r#"
for d in /mnt/{disk{1..4},parity,new{1,2}}; do mkdir $d; mount -t tmpfs -o size=72M,mode=755 disk $d; done
printf '%s\n' 'parity /mnt/parity/snapraid.parity' 'content /var/snapraid.content' >/etc/snapraid.conf
for n in 1 2 3 4; do
    echo "data d$n /mnt/disk$n" >>/etc/snapraid.conf
    echo "content /mnt/disk$n/snapraid.content" >>/etc/snapraid.conf
    mkdir /mnt/disk$n/films
    for film in a b c; do head -c 16M /dev/urandom >/mnt/disk$n/films/$film$n; done
    (cd /mnt/disk$n && md5sum films/*) >>/run/test/sums
done
snapraid sync
"#;

#[test]
fn a_snapraid_array_moves_in_with_two_empty_disks_and_is_never_unprotected() {
    on_new_machine(|machine| {
        machine.sh("/run/test/packaging/install.sh /run/test/plyfs");
        machine.sh(SNAPRAID_ARRAY);
        let can_lose = || machine.sh("plyfs status --json /srv/tank").json()["can_lose"].clone();
        machine.sh(block("moving-in", "snapraid check"));
        machine.sh(block("moving-in", "plyfs create"));
        for disk in 1..=4 {
            machine.sh(&format!("{}\nmove_in d{disk} /mnt/disk{disk}", block("moving-in", "move_in() (")));
            assert_eq!(can_lose(), 1);
            if disk < 4 {
                machine.sh("snapraid check");
            }
        }
        machine.sh(block("moving-in", "--parity 2"));
        assert_eq!(can_lose(), 2);
        machine.sh("plyfs unmount /srv/tank; umount /mnt/new1 /mnt/disk4; plyfs mount /mnt/*/tank /srv/tank");
        machine.sh("cd /srv/tank; md5sum --check /run/test/sums");
    });
}
