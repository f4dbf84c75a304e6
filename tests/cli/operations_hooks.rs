//! `alert --test`, hooks that cannot run or fail, and the example hooks against servers of the test's own.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::mpsc::{self, Receiver};
use std::thread;

use crate::common::command::{PLYFS, Run};
use crate::common::pool::Pool;
use crate::common::wait::{seconds, wait_until};
use crate::text;

const HOOKS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/hooks");

fn write_script(path: &Path, text: &str) {
    fs::write(path, text).unwrap();
    fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
}

/// The hook finds this build of plyfs, and first any programs in `outside("bin")`. It knows of no proxy or login.
fn mounted_with(hook: &str) -> Pool {
    let mut pool = Pool::blank(4);
    pool.create(&[]);
    let (bin, built) = (pool.new_dir("bin"), Path::new(PLYFS).parent().unwrap());
    let mut command = pool.mount_command(&["--foreground", "-o", &format!("on_change={hook}")]);
    command.env_clear().env("HOME", &bin).env("PATH", format!("{}:{}:/usr/bin:/bin", text(&bin), text(built)));
    pool.mount_by(command);
    pool
}

/// Serves one client after another, and passes on what `converse` heard from each.
fn serve(converse: fn(&mut BufReader<TcpStream>) -> String) -> (SocketAddr, Receiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, (sender, heard)) = (listener.local_addr().unwrap(), mpsc::channel());
    thread::spawn(move || {
        listener.incoming().try_for_each(|client| sender.send(converse(&mut BufReader::new(client.unwrap()))))
    });
    (address, heard)
}

fn read_line(client: &mut BufReader<TcpStream>) -> String {
    let mut line = String::new();
    client.read_line(&mut line).unwrap();
    line
}

fn http(client: &mut BufReader<TcpStream>) -> String {
    let mut request: String = std::iter::repeat_with(|| read_line(client)).take_while(|line| line.len() > 2).collect();
    let length = request.lines().find_map(|line| line.strip_prefix("Content-Length: ")).unwrap().parse().unwrap();
    client.by_ref().take(length).read_to_string(&mut request).unwrap();
    let status = if request.starts_with("POST /tank ") { "200 OK" } else { "403 Forbidden" };
    write!(client.get_mut(), "HTTP/1.1 {status}\r\nContent-Length: 0\r\n\r\n").unwrap();
    request
}

fn smtp(client: &mut BufReader<TcpStream>) -> String {
    let (mut heard, mut reply) = (String::new(), "220 ready");
    while write!(client.get_mut(), "{reply}\r\n").is_ok() && !heard.ends_with("QUIT\r\n") {
        let is_over = |line: &String| line.is_empty() || line == ".\r\n";
        heard += &match reply.starts_with("354") {
            true => std::iter::repeat_with(|| read_line(client)).take_while(|line| !is_over(line)).collect(),
            false => read_line(client),
        };
        reply = if heard.ends_with("DATA\r\n") { "354 go on" } else { "250 fine" };
    }
    heard
}

#[track_caller]
fn assert_has(heard: &str, words: &[&str]) {
    words.iter().for_each(|word| assert!(heard.contains(word), "expected {word:?} in {heard}"));
}

#[test]
fn the_ntfy_example_posts_each_alert_and_fails_if_it_is_refused() {
    let (address, heard) = serve(http);
    let pool = mounted_with(&format!("{HOOKS}/plyfs-ntfy http://{address}/tank"));
    pool.command("alert").arg("--test").ok();
    let title = format!("Title: plyfs: {}\r\n", text(&pool.mnt));
    assert_has(&heard.recv_timeout(seconds(30)).unwrap(), &[&title, "Priority: default", "this is a test"]);
    pool.command("offline").arg("1").ok();
    assert_has(&heard.recv_timeout(seconds(30)).unwrap(), &["Priority: high", "Tags: disk", "disk1 is missing"]);

    let refused = mounted_with(&format!("{HOOKS}/plyfs-ntfy http://{address}/other"));
    refused.command("alert").arg("--test").run().fails_with(&["on_change failed (exit status: 22)"]);
    refused.command("status").ok().says(&["on_change failed", "--test`"]);
}

#[test]
fn the_mail_example_talks_to_a_server() {
    let (address, heard) = serve(smtp);
    let pool = mounted_with(&format!("{HOOKS}/plyfs-mail owner@example.org smtp://{address}"));
    pool.command("offline").arg("1").ok();
    let subject = format!("\r\nSubject: plyfs: {}: disk {} is missing", text(&pool.mnt), text(&pool.disks[1]));
    assert_has(&heard.recv_timeout(seconds(30)).unwrap(), &["RCPT TO:<owner@example.org>", &subject, "is degraded"]);
    pool.command("alert").arg("--test").ok();
}

#[test]
fn the_mail_example_uses_the_machines_mail_program() {
    let pool = mounted_with(&format!("{HOOKS}/plyfs-mail root"));
    write_script(&pool.outside("bin/mail"), "#!/bin/sh\n(printf '[%s]' \"$@\"; cat) >\"$HOME/sent\"\n");
    pool.command("alert").arg("--test").ok();
    let arguments = format!("[-s][plyfs: {}: this is a test of the alerts][--][root]", text(&pool.mnt));
    assert_has(&fs::read_to_string(pool.outside("bin/sent")).unwrap(), &[&arguments, "is healthy"]);
}

#[test]
fn a_hook_that_cannot_run_is_reported_at_the_mount() {
    let mut pool = Pool::blank(3);
    pool.create(&[]);
    let [absent, plain, foreign] = ["absent", "plain", "foreign"].map(|name| pool.outside(name));
    fs::write(&plain, "#!/bin/sh\n").unwrap();
    write_script(&foreign, "#!/bin/sh\r\ntrue\r\n");
    for (hook, flaw) in [
        (text(&plain), "is not an executable file"),
        (text(&foreign), r"asks for /bin/sh\x0d"),
        ("no-such-program-here root", "is not in the daemon's PATH"),
        ("if true", "syntax error"),
        (text(&absent), "does not exist"),
    ] {
        let ran = pool.mount_command(&["-o", &format!("on_change={hook}")]).ok();
        assert_has(&ran.stderr, &["on_change cannot run", flaw]);
        pool.command("status").ok().says(&[flaw]);
        pool.command("alert").arg("--test").run().fails_with(&[flaw]);
        if hook == text(&absent) {
            write_script(&absent, "#!/bin/sh\n");
            pool.command("alert").arg("--test").ok();
            pool.command("status").ok().says(&["Nothing needs doing."]);
        }
        pool.unmount();
    }
    for sound in ["true", "X=1 true", "cd /; true", "{ true; }", "if true; then true; fi"] {
        assert_eq!(pool.mount_command(&["-o", &format!("on_change={sound}")]).ok().stderr, "");
        pool.unmount();
    }
    pool.mount();
    pool.command("alert").arg("--test").run().fails_with(&["only the log", "on_change="]);
}

/// The hook fails until `bin/up` exists. It notes each try in `bin/tried`, and each success in `bin/heard`.
fn mounted_with_hook_that_is_down() -> Pool {
    mounted_with("cd; echo $PLYFS_MESSAGE >>tried; test -e up && echo $PLYFS_TIME $PLYFS_MESSAGE >>heard")
}

fn lines_of(pool: &Pool, name: &str) -> Vec<String> {
    fs::read_to_string(pool.outside("bin").join(name)).unwrap_or_default().lines().map(String::from).collect()
}

#[test]
fn alerts_that_fail_are_tried_again_and_arrive_once_and_in_order() {
    let mut pool = mounted_with_hook_that_is_down();
    pool.command("offline").arg("1").ok();
    pool.wait_for_state("degraded");
    pool.command("online").arg("1").ok();
    pool.wait_for_state("healthy");
    wait_until("the hook is tried again", seconds(30), || lines_of(&pool, "tried").len() >= 2);
    pool.command("status").run().says(&["on_change failed", "for another try"]);

    fs::write(pool.outside("bin/up"), "").unwrap();
    wait_until("the hook has caught up", seconds(60), || !pool.command("status").run().stdout.contains("another try"));
    pool.unmount();
    let (heard, log) = (lines_of(&pool, "heard"), pool.log());
    assert!(heard.len() >= 2 && heard[0].contains("disk1 is missing"), "{heard:?}");
    let mut logged = log.lines();
    for (time, message) in heard.iter().map(|line| line.split_once(' ').unwrap()) {
        humantime::parse_rfc3339(time).unwrap();
        assert!(logged.any(|line| line.ends_with(&format!(": {message}"))), "{message} is out of order\n{log}");
    }
    assert!(!log.contains("dropped"), "{log}");
}

#[test]
fn a_test_alert_is_tried_once_and_the_unmount_logs_what_it_drops() {
    let mut pool = mounted_with_hook_that_is_down();
    pool.command("alert").arg("--test").run().fails_with(&["on_change failed"]);
    pool.command("offline").arg("1").ok();
    wait_until("the hook is tried again", seconds(30), || lines_of(&pool, "tried").len() >= 3);
    pool.unmount();
    assert_eq!(lines_of(&pool, "tried").iter().filter(|line| line.contains("is a test")).count(), 1);
    assert_has(&pool.log(), &[&format!("dropped the alert \"disk {} is missing", text(&pool.disks[1]))]);
}
