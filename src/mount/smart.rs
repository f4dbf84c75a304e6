//! Asking `smartctl`, where it is installed, what the drives think of their health.
//!
//! Even a question that wakes no drive can keep one from falling asleep, so only those at work are asked.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::process::{Command, Stdio};
use std::sync::Weak;
use std::thread;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::child::run_within;
use super::launch::NOTIFY_SOCKET;
use crate::pool::Pool;
use crate::pool::status::{Smart, Traffic};
use crate::text::escape;

const LOOK_EVERY: Duration = Duration::from_secs(10);
const ASK_EVERY: Duration = Duration::from_secs(3600);
const ANSWER_LIMIT: Duration = Duration::from_secs(30);
const MAX_ANSWER_BYTES: u64 = 64 << 10;
const MAX_REASON_BYTES: usize = 200;
/// The bit for the temperature in an NVMe drive's critical warnings.
const NVME_TEMPERATURE: u64 = 2;
/// SCSI's additional sense code for warnings, and its qualifiers that are about the temperature.
const SCSI_WARNING: u64 = 0x0b;
const SCSI_TEMPERATURES: [u64; 5] = [0x01, 0x0a, 0x0b, 0x0c, 0x0d];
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
                if let Some((verdict, reason)) = PROGRAMS.iter().find_map(|program| ask(program, &key.1).ok()).flatten()
                {
                    pool.care().note_smart(disk.id, verdict, reason);
                }
            }
            self.0.insert(key, Seen { traffic, ..seen });
        }
    }
}

/// The verdict, with the reason if it is unknown. `None` if the drive sleeps, or `smartctl` says nothing.
fn ask(program: &str, node: &str) -> io::Result<Option<(Smart, Option<String>)>> {
    let answer = run(program, &[node])?;
    let is_bridge = complaint(&answer).is_some_and(|text| text.contains("USB bridge"));
    // Most bridges that `smartctl` does not know pass ATA commands on in the standard way.
    let second = if is_bridge { run(program, &["--device=sat", node])? } else { Value::Null };
    Ok(match verdict(&answer).or(verdict(&second)) {
        Some(verdict) => Some((verdict, None)),
        None if is_bridge && is_asleep(&second) => None,
        None => complaint(&answer).map(|reason| (Smart::Unknown, Some(reason))),
    })
}

fn verdict(answer: &Value) -> Option<Smart> {
    let status = &answer["smart_status"];
    let is_scsi_temperature = status["scsi"]["asc"] == SCSI_WARNING
        && SCSI_TEMPERATURES.iter().any(|&qualifier| status["scsi"]["ascq"] == qualifier);
    Some(match status["passed"].as_bool()? {
        true => Smart::Passed,
        false if status["nvme"]["value"] == NVME_TEMPERATURE || is_scsi_temperature => Smart::Hot,
        false => Smart::Failing,
    })
}

fn messages(answer: &Value) -> impl Iterator<Item = &Value> {
    answer["smartctl"]["messages"].as_array().into_iter().flatten()
}

fn is_asleep(answer: &Value) -> bool {
    messages(answer).any(|message| message["string"].as_str().is_some_and(|text| text.starts_with("Device is in ")))
}

/// The first error that `smartctl` reports.
fn complaint(answer: &Value) -> Option<String> {
    let text = messages(answer).find(|message| message["severity"] == "error")?["string"].as_str()?.as_bytes();
    Some(escape(&text[..text.len().min(MAX_REASON_BYTES)])).filter(|_| !is_asleep(answer))
}

/// The answer is null if it is no JSON, or does not come in time.
fn run(program: &str, arguments: &[&str]) -> io::Result<Value> {
    let (reader, writer) = io::pipe()?;
    let mut command = Command::new(program);
    command.args(["--nocheck=standby", "--health", "--json"]).args(arguments).env_remove(NOTIFY_SOCKET);
    match run_within(command.stdin(Stdio::null()).stdout(writer).stderr(Stdio::null()), ANSWER_LIMIT) {
        Err(error) if error.kind() == io::ErrorKind::TimedOut => return Ok(Value::Null),
        ended => ended?,
    };
    // All that it wrote is in the pipe, which some child of its own may yet hold open.
    rustix::io::ioctl_fionbio(&reader, true)?;
    let mut answer = Vec::new();
    let _ = reader.take(MAX_ANSWER_BYTES).read_to_end(&mut answer);
    Ok(serde_json::from_slice(&answer).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_drive_is_only_hot_if_its_temperature_is_its_only_complaint() {
        let failed = |kind: &str, details| verdict(&json!({"smart_status": {"passed": false, kind: details}}));
        let verdicts = [
            failed("nvme", json!({"value": 2})),
            failed("scsi", json!({"asc": 11, "ascq": 1})),
            failed("nvme", json!({"value": 6})),
            failed("scsi", json!({"asc": 93, "ascq": 1})),
        ];
        assert_eq!(verdicts, [Smart::Hot, Smart::Hot, Smart::Failing, Smart::Failing].map(Some));
    }
}
