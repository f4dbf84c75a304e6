//! Fuzzing the control channel of a real daemon, whose memory is capped.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use fastrand::Rng;
use serde_json::{Value, json};

use crate::common::MIB;
use crate::common::command::program;
use crate::common::data::{check_file, write_file};
use crate::common::pool::Pool;
use crate::common::wait::{poll, seconds};

/// Threads' stacks count too.
const MEMORY_CAP_KIB: usize = 1 << 20;

/// Of this pool's daemon and no other.
fn address(pool: &Pool) -> SocketAddr {
    let prefix = format!("plyfs/{}/", pool.status()["pool"].as_str().unwrap());
    let name = poll(seconds(10), || {
        let table = String::from_utf8_lossy(&fs::read("/proc/net/unix").unwrap()).into_owned();
        let mut names = table.lines().filter_map(|line| Some(line.split_once(" @")?.1));
        names.find(|name| name.starts_with(&prefix)).map(String::from)
    });
    SocketAddr::from_abstract_name(name.unwrap()).unwrap()
}

fn number(rng: &mut Rng) -> Value {
    match rng.u8(..6) {
        0 | 1 => Value::Null,
        2 | 3 => rng.u8(..6).into(),
        4 => (u64::MAX >> rng.u8(..64)).into(),
        _ => (u64::MAX - rng.u64(..3)).into(),
    }
}

/// Odd names that do not exist, all inside the test's own directory.
fn path(rng: &mut Rng, pool: &Pool) -> Value {
    let mut bytes = pool.outside("absent/").as_os_str().as_bytes().to_vec();
    let len = rng.choice([0, 5, 300, 6000]).unwrap();
    bytes.extend((0..len).map(|_| rng.u8(..)).filter(|&byte| byte != b'.'));
    json!({ "Unix": bytes })
}

fn request(rng: &mut Rng, pool: &Pool) -> Vec<u8> {
    let (request, may_mangle) = match rng.u8(..8) {
        0 => (json!({ "Add": { "disk": path(rng, pool) } }), false),
        1 => (json!({ "Remove": { "disk": path(rng, pool) } }), false),
        2 => (json!({ "Replace": { "old": path(rng, pool), "new": path(rng, pool) } }), false),
        3 => (json!({ "Limit": { "bytes_per_second": number(rng) } }), true),
        4 => (json!(rng.choice(["Status", "Scrub", "Phase"])), true),
        _ => {
            let mut code = json!({
                "design": rng.choice([None, Some("compact"), Some("complete")]),
                "outer": rng.choice([None, Some("matrix"), Some("gabidulin")]),
            });
            for _ in 0..3 {
                code[rng.choice(["parity", "k", "d", "w", "spare", "groups"]).unwrap()] = number(rng);
            }
            (json!({ "Recode": code }), true)
        }
    };
    let mut bytes = serde_json::to_vec(&request).unwrap();
    if may_mangle && rng.bool() {
        let at = rng.usize(..bytes.len());
        let run = vec![*rng.choice(b"[{\"9-e\\\0\xff").unwrap(); 1 << rng.u8(..18)];
        bytes.splice(at..at + rng.usize(..2), run);
    }
    bytes.push(b'\n');
    bytes
}

#[test]
fn any_request_gets_an_answer_and_the_files_stay() {
    let mut pool = Pool::blank(5);
    pool.create(&[]);
    let daemon = pool.mount_command(&["--foreground", "-o", "memory=64M"]);
    let script = format!("ulimit -d {MEMORY_CAP_KIB}; exec \"$@\"");
    let mut capped = program("sh", ["-ec", &script, "sh"]);
    capped.arg(daemon.get_program()).args(daemon.get_args());
    pool.mount_by(capped);
    write_file(&pool.path("file"), 1, MIB).sync_all().unwrap();

    let (address, mut recodes, mut refusals) = (address(&pool), 0, 0);
    for seed in 0..1000 {
        let mut stream = UnixStream::connect_addr(&address).unwrap();
        stream.set_read_timeout(Some(seconds(60))).unwrap();
        // The daemon hangs up on a line that is too long.
        let _ = stream.write_all(&request(&mut Rng::with_seed(seed), &pool));
        let after_greeting = BufReader::new(stream).lines().nth(1);
        let Some(Ok(reply)) = after_greeting else {
            panic!("seed {seed}: {after_greeting:?}");
        };
        recodes += usize::from(reply.starts_with(r#"{"Recoded""#));
        refusals += usize::from(reply.starts_with(r#"{"Failed""#));
    }
    assert!(recodes > 0 && refusals > 500, "{recodes} recodes, {refusals} refusals");
    pool.remount();
    check_file(&pool.path("file"), 1, MIB);
}
