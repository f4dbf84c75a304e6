//! Asking `smartctl`, where it is installed, what the drives think of their health.
//!
//! Even a question that wakes no drive can keep one from falling asleep, so only those at work are asked.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::process::{Command, Stdio};
use std::sync::Weak;
use std::thread;
use std::time::{Duration, Instant};

use super::child::run_within;
use super::launch::NOTIFY_SOCKET;
use crate::pool::Pool;
use crate::pool::status::{Smart, Traffic};

const LOOK_EVERY: Duration = Duration::from_secs(10);
const ASK_EVERY: Duration = Duration::from_secs(3600);
const ANSWER_LIMIT: Duration = Duration::from_secs(30);
const MAX_ANSWER_BYTES: u64 = 64 << 10;
/// mount(8) gives its helpers a short `PATH`, or none.
const PROGRAMS: [&str; 2] = ["smartctl", "/usr/sbin/smartctl"];

/// What is known of each disk, by its number and its device.
#[derive(Default)]
struct Watcher(BTreeMap<(u16, String), Seen>);

#[derive(Default)]
struct Seen {
    traffic: Traffic,
    asked: Option<Instant>,
}

/// Watches for as long as the pool lives.
pub fn watch(pool: Weak<Pool>) -> io::Result<()> {
    let mut watcher = Watcher::default();
    let repeat = move || {
        while pool.upgrade().inspect(|pool| watcher.look(pool)).is_some() {
            thread::sleep(LOOK_EVERY);
        }
    };
    thread::Builder::new().name("smart".into()).spawn(repeat).map(drop)
}

impl Watcher {
    fn look(&mut self, pool: &Pool) {
        let mut before = std::mem::take(&mut self.0);
        for disk in pool.care().traffic() {
            let Some((node, traffic)) = disk.node.zip(disk.traffic) else { continue };
            let key = (disk.id, node);
            let mut seen = before.remove(&key).unwrap_or_default();
            if seen.traffic != traffic && seen.asked.is_none_or(|then| then.elapsed() >= ASK_EVERY) {
                seen.asked = Some(Instant::now());
                let verdict = PROGRAMS.iter().find_map(|program| ask(program, &key.1).ok()).flatten();
                verdict.inspect(|&verdict| pool.care().note_smart(disk.id, verdict));
            }
            self.0.insert(key, Seen { traffic, ..seen });
        }
    }
}

/// `None` if the drive sleeps or has no verdict.
fn ask(program: &str, node: &str) -> io::Result<Option<Smart>> {
    let (reader, writer) = io::pipe()?;
    let mut command = Command::new(program);
    command.args(["--nocheck=standby", "--health", "--json", node]).env_remove(NOTIFY_SOCKET);
    match run_within(command.stdin(Stdio::null()).stdout(writer).stderr(Stdio::null()), ANSWER_LIMIT) {
        Err(error) if error.kind() == io::ErrorKind::TimedOut => return Ok(None),
        ended => ended?,
    };
    // All that it wrote is in the pipe, which some child of its own may yet hold open.
    rustix::io::ioctl_fionbio(&reader, true)?;
    let mut answer = Vec::new();
    let _ = reader.take(MAX_ANSWER_BYTES).read_to_end(&mut answer);
    let answer: serde_json::Value = serde_json::from_slice(&answer).unwrap_or_default();
    Ok(answer["smart_status"]["passed"].as_bool().map(|passed| if passed { Smart::Passed } else { Smart::Failing }))
}
