//! Help, colour, and readers that go away.

use std::fs::File;
use std::process::{Command, Stdio};

use crate::common::command::{PLYFS, Run, plyfs, program};
use crate::common::pool::Pool;
use crate::terminal::on_terminal;

const ESCAPE: char = '\x1b';

#[test]
fn every_help_has_an_example_and_the_manual_lists_every_command() {
    let overview = plyfs("--help").ok().says(&["Examples:\n  plyfs "]).stdout;
    let lines = overview.lines().skip_while(|line| *line != "Commands:");
    let rows = lines.skip(1).take_while(|line| !line.is_empty());
    let verbs: Vec<&str> = rows
        .filter_map(|row| row.strip_prefix("  ")?.split(' ').next())
        .filter(|verb| !["", "help"].contains(verb))
        .collect();
    assert_eq!(verbs.len(), 29, "{verbs:?}");
    for verb in verbs {
        let help = plyfs(verb).arg("--help").ok().stdout;
        let (_, examples) = help.split_once("\nExample").expect(verb);
        assert!(examples.contains(&format!("\n  plyfs {verb}")), "{help}");
        assert!(include_str!("../../docs/commands.md").contains(&format!("`{verb}")));
    }
}

#[test]
fn bad_usage_is_told_apart_from_a_sick_pool() {
    plyfs("mount").run().exits(2).fails_with(&["Usage:"]);
    plyfs("staus").run().exits(2).fails_with(&["status"]);
    plyfs("status").arg("--prometheus").run().exits(3);
    plyfs("check").run().exits(3);
}

#[test]
fn colour_is_only_for_a_terminal_that_wants_it() {
    let pool = Pool::mounted(3);
    let commands: [&dyn Fn() -> Command; 3] =
        [&|| pool.command("status"), &|| plyfs("--help"), &|| program(PLYFS, ["sync", "/"])];
    for command in commands {
        let (mut coloured, mut plain) = (command(), command());
        coloured.env_remove("NO_COLOR");
        plain.env("NO_COLOR", "1");
        assert!(on_terminal(coloured).contains(ESCAPE));
        let plain = on_terminal(plain);
        assert!(!plain.is_empty() && !plain.contains(ESCAPE), "{plain}");
        let piped = command().env_remove("CLICOLOR_FORCE").run();
        assert!(!piped.to_string().contains(ESCAPE), "{piped}");
    }
}

#[test]
fn a_closed_pipe_changes_neither_the_work_nor_the_exit_code() {
    let mut pool = Pool::blank(3);
    let unread = |command: &mut Command| {
        let (_, writer) = std::io::pipe().unwrap();
        command.stdout(writer.try_clone().unwrap()).stderr(writer);
        command.status().unwrap().code()
    };
    assert_eq!(unread(&mut plyfs("--help")), Some(0));
    assert_eq!(unread(plyfs("plan").args(["--disks", "8"])), Some(0));
    assert_eq!(unread(plyfs("create").args(&pool.disks)), Some(0));
    assert_eq!(unread(plyfs("create").args(&pool.disks)), Some(1));
    assert_eq!(unread(plyfs("check").args(&pool.disks)), Some(0));
    pool.mount();
    assert_eq!(unread(&mut pool.command("status")), Some(0));
    assert_eq!(unread(pool.command("status").arg("--json")), Some(0));
    assert_eq!(unread(pool.command("scrub").arg("--wait")), Some(0));
}

#[test]
fn output_that_cannot_be_stored_is_an_error() {
    let full = File::options().write(true).open("/dev/full").unwrap();
    let mut plan = program(PLYFS, ["plan", "--disks", "8"]);
    let output = plan.stdout(full).stderr(Stdio::piped()).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot write the output"));
}
