//! What a pool on the four servers of a [`Lan`] must survive, whichever protocol its disks are mounted with.
//!
//! The pool has two disks on each server, in the order of the servers, and the default parity of 2. The
//! first client has mounted those disks.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use super::command::Run;
use super::data::{check_file, write_file};
use super::lan::{Lan, SERVERS};
use super::pool::Pool;
use super::wait::{seconds, wait_until};
use super::{KIB, MIB};

pub const DISKS_PER_SERVER: usize = 2;
/// Small files go through the journal when they are synced, and large ones straight into stripes.
const FILE_BYTES: [usize; 3] = [4 * MIB, 3 * KIB, 300 * KIB];
const STEP_LIMIT: Duration = seconds(150);

/// Cuts one server off in mid-write, brings it back, and then reads everything without another.
pub fn lose_one_server_and_then_another(lan: &Lan, pool: &mut Pool) {
    pool.create(&[]);
    pool.mount();
    expect_all_servers(lan, pool);

    let files = write_through_the_loss_of(0, lan, pool);
    expect_only_this_server_out(0, pool);
    check_files(pool, files);

    lan.servers[0].reconnect();
    expect_all_servers(lan, pool);
    expect_a_clean_scrub(pool);

    // A new daemon has nothing cached. It can read what the first server missed only if that has caught up.
    pool.remount();
    lan.servers[2].cut_off();
    check_files(pool, files);
    expect_only_this_server_out(2, pool);

    // The client crashes, and must start again while that server is still away.
    pool.crash();
    pool.mount();
    check_files(pool, files);
    lan.servers[2].reconnect();
    expect_all_servers(lan, pool);
    pool.unmount();
}

/// Cuts the client off from all servers. No `fsync` may succeed meanwhile, and the pool must then recover without a
/// remount.
pub fn lose_the_whole_network(lan: &Lan, pool: &mut Pool) {
    pool.create(&[]);
    pool.mount();
    let write = |number: u64| write_file(&pool.path(number.to_string()), number, length_of(number));
    (0..3).for_each(|number| write(number).sync_all().unwrap());
    let unsynced = File::create(pool.path("unsynced")).unwrap();

    lan.clients[0].cut_off();
    let outcome = unsynced.write_all_at(b"during the outage", 0).and_then(|()| unsynced.sync_all());
    assert!(outcome.is_err(), "an fsync succeeded without any disk");
    drop(unsynced);
    pool.wait_for("the outage to show", STEP_LIMIT, |status| {
        status["writable"] == false && status["can_lose"].as_i64().unwrap() < 0
    });

    lan.clients[0].reconnect();
    expect_all_servers(lan, pool);
    (3..6).for_each(|number| write(number).sync_all().unwrap());
    expect_a_clean_scrub(pool);
    pool.remount();
    check_files(pool, 6);
    pool.unmount();
}

/// Writes and syncs one file after another, from before the cut until after it. Returns how many there are.
fn write_through_the_loss_of(server: usize, lan: &Lan, pool: &Pool) -> u64 {
    let (synced, stop, folder) = (AtomicU64::new(0), AtomicBool::new(false), &pool.mnt);
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            while !stop.load(SeqCst) {
                let number = synced.load(SeqCst);
                write_file(&folder.join(number.to_string()), number, length_of(number)).sync_all().unwrap();
                synced.store(number + 1, SeqCst);
            }
        });
        let _stop_on_failure_too = SetOnDrop(&stop);
        let sync_more = |count| {
            let goal = synced.load(SeqCst) + count;
            wait_until("more files are synced", STEP_LIMIT, || {
                assert!(!writer.is_finished(), "the writer has met an error");
                synced.load(SeqCst) >= goal
            });
        };
        sync_more(6);
        let before = lan.servers[server].received_bytes();
        wait_until("shards are on their way", STEP_LIMIT, || {
            lan.servers[server].received_bytes() > before + 256 * KIB as u64
        });
        lan.servers[server].cut_off();
        sync_more(9);
    });
    synced.into_inner()
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn length_of(number: u64) -> usize {
    FILE_BYTES[number as usize % FILE_BYTES.len()]
}

/// Reads past the kernel's cache.
fn check_files(pool: &Pool, count: u64) {
    for number in 0..count {
        let path = pool.path(number.to_string());
        rustix::fs::fadvise(File::open(&path).unwrap(), 0, None, rustix::fs::Advice::DontNeed).unwrap();
        check_file(&path, number, length_of(number));
    }
}

fn disks_of(status: &Value) -> &[Value] {
    status["disks"].as_array().unwrap()
}

/// Waits until the pool is whole. It may then lose two disks, but only one server.
pub fn expect_all_servers(lan: &Lan, pool: &Pool) {
    let status = pool.wait_for("a healthy pool", STEP_LIMIT, |status| {
        // Work that failed during an outage stays listed until it has not failed for 2 seconds.
        let is_idle = status["jobs"] == json!([]) && status["failing_work"] == json!([]);
        status["state"] == "healthy" && status["can_lose"] == 2 && is_idle
    });
    assert_eq!(status["missing_shards"], 0, "{status:#}");
    assert_eq!(disks_of(&status).len(), SERVERS * DISKS_PER_SERVER);
    assert_eq!((&status["can_lose_drives"], &status["drive_noun"]), (&json!(1), &json!("server")), "{status:#}");
    for (at, disk) in disks_of(&status).iter().enumerate() {
        assert_eq!(disk["domains"], json!([format!("server {}", lan.servers[at / DISKS_PER_SERVER].address)]));
    }
    pool.command("status").ok().says(&["any 2 disks may fail, but only 1 server"]);
}

/// Waits until `status` blames this server's disks and no others. Nothing more may then fail.
fn expect_only_this_server_out(server: usize, pool: &Pool) {
    let status = pool.wait_for("both disks of the server to be out", STEP_LIMIT, |status| {
        let is_out = |disk: &Value| ["hung", "missing", "failing"].iter().any(|state| disk["state"] == *state);
        disks_of(status).iter().enumerate().all(|(at, disk)| is_out(disk) == (at / DISKS_PER_SERVER == server))
    });
    assert_eq!(status["state"], "degraded", "{status:#}");
    assert_eq!(status["can_lose"], 0, "{status:#}");
    assert_eq!(status["can_lose_drives"], 0, "{status:#}");
    assert_eq!((&status["writable"], &status["damaged_files"]), (&json!(true), &json!([])), "{status:#}");
    pool.command("status").run().exits(1);
}

/// The scrub must read every disk, and find nothing that catching up has left undone.
pub fn expect_a_clean_scrub(pool: &Pool) {
    pool.command("scrub").arg("--wait").ok();
    let status = pool.status();
    for disk in disks_of(&status) {
        assert_ne!(disk["scrub"]["checked_bytes"], 0, "{status:#}");
        assert_eq!(
            (&disk["scrub"]["mended_bytes"], &disk["scrub"]["lost_bytes"]),
            (&json!(0), &json!(0)),
            "{status:#}"
        );
    }
}
