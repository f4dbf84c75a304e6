//! `plyfs plan`, as a user runs it.

use std::process::{Command, Output};

use serde_json::{Value, json};

fn run(flags: &str, more: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_plyfs"));
    command.arg("plan").args(flags.split(' ')).args(more).output().unwrap()
}

fn plan(flags: &str, more: &[&str]) -> String {
    let output = run(flags, more);
    assert!(output.status.success(), "{flags}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn list(flags: &str) -> Vec<Value> {
    serde_json::from_str(&plan(flags, &["--json"])).unwrap()
}

fn default_row(table: &str) -> String {
    let rows: Vec<&str> = table.lines().filter(|line| line.ends_with("default")).collect();
    assert_eq!(rows.len(), 1, "{table}");
    rows[0].split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn the_table_sets_the_default_beside_reed_solomon() {
    let has_row = |table: &str, row: &str| table.lines().any(|line| line.split_whitespace().eq(row.split(' ')));
    let table = plan("--disks 8", &[]);
    assert_eq!(default_row(&table), "--parity 2 -w 4 2 72.5 % 4 disks 7 × 0.57 default");
    assert!(has_row(&table, "Reed-Solomon 2 75.0 % 6 disks 6 × 1.00"), "{table}");
    for size in ["4T", "4TB", "4 tb", "3.638TiB"] {
        let table = plan("--disks 8 --disk-size", &[size]);
        assert_eq!(default_row(&table), "--parity 2 -w 4 2 72.5 % = 21.1 TiB 14.6 TiB 7 × 2.1 TiB default");
        assert!(has_row(&table, "Reed-Solomon 2 75.0 % = 21.8 TiB 21.8 TiB 6 × 3.6 TiB"), "{table}");
    }
    assert!(default_row(&plan("--disks 9 --spare 1 --size 4T", &[])).contains("72.5 % = 21.1 TiB"));
}

#[test]
fn a_rows_flags_and_those_given_pick_that_row() {
    for given in ["--disks 8", "--disks 8 -k 5", "--disks 9 -d 7", "--disks 12 --groups 2"] {
        let table = plan(given, &[]);
        let rows: Vec<&str> = table.lines().filter(|line| line.trim_start().starts_with('-')).collect();
        let codes = list(given);
        assert_eq!(rows.len(), codes.len(), "{table}");
        for (row, mut code) in rows.iter().zip(codes) {
            let flags = row.split_whitespace().take(4).collect::<Vec<_>>().join(" ");
            code["default"] = true.into();
            assert_eq!(list(&format!("{} {flags}", given.replace(" -k 5", ""))), [code]);
            assert_eq!(flags.starts_with("-k 5"), given.ends_with("-k 5"));
        }
    }
}

#[test]
fn every_list_is_short_and_has_one_default() {
    for disks in [3, 4, 5, 6, 12, 24, 1000] {
        let codes = list(&format!("--disks {disks}"));
        assert!(codes.len() <= 12 && codes.iter().all(|code| code["mountable"] == true));
        assert_eq!(codes.iter().filter(|code| code["default"] == true).count(), 1);
    }
}

#[test]
fn a_full_request_lists_just_that_code() {
    let expected = json!({
        "n": 8, "k": 6, "d": 7, "w": 4, "groups": 1, "design": "complete", "outer": "matrix",
        "alpha": 35, "beta": 20, "K": 204, "usable": 204.0 / 280.0, "repair_reads": 4.0,
        "default": true, "mountable": true,
    });
    assert_eq!(list("--disks 8 -k 6 -d 7 -w 4 --design complete"), [expected]);
}

#[test]
fn counts_past_64_bits_are_printed_in_full() {
    let text = plan("--disks 61 -k 58 -d 58 -w 31 --json", &[]);
    assert!(text.contains(r#""K": 5168718753591808282560,"#) && text.contains(r#""mountable": false"#), "{text}");
}

#[test]
fn the_picture_in_the_docs_is_what_plan_draws() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("trade off.svg");
    let draw = |flags: &str| {
        plan(flags, &["--svg", path.to_str().unwrap()]);
        std::fs::read_to_string(&path).unwrap()
    };
    assert!(draw("--disks 8") == include_str!("../../docs/trade-off.svg"));
    for flags in
        ["--disks 3 -k 1", "--disks 8 --groups 4", "--disks 61 -k 55", "--disks 255 -k 1 -d 1 --design complete"]
    {
        let picture = draw(flags);
        assert!(picture.contains("MBR") && !picture.contains("NaN") && !picture.contains("inf"), "{flags}");
    }
}

#[test]
fn bad_input_prints_only_an_error() {
    for (flags, cause) in [
        ("--disks 2", "too few disks"),
        ("--disks 8 -w 7", "use -w from 1 to 6"),
        ("--disks 300 -k 298", "figures stop at 255"),
        ("--disks 8 --size 4", "like 4TB"),
        ("--disks 8 --size big", "is not a size"),
        ("--disks 8 --svg /dev/null/x.svg", "cannot write"),
    ] {
        let output = run(flags, &[]);
        assert!(!output.status.success() && output.stdout.is_empty(), "{flags}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(cause), "{flags}");
    }
}
