//! Troubles that are no disk's fault: the daemon's own, and those of a single file.

use std::fs;
use std::os::unix::fs::{OpenOptionsExt, chown};
use std::process::Command;
use std::thread::sleep;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, prlimit};

use crate::bed::{Bed, list, uncache};
use crate::common::MIB;
use crate::common::command::{PLYFS, Run, program};
use crate::common::data::{check_file, write_file};
use crate::common::sys::{Mapping, open};
use crate::common::user::STRANGER;
use crate::common::wait::{seconds, wait_until};

#[track_caller]
fn assert_no_disk_is_blamed(bed: &Bed) {
    bed.assert_no_disk_was_taken_out();
    let status = bed.status();
    for disk in list(&status["disks"]) {
        assert!(["read_errors", "write_errors", "checksum_errors"].iter().all(|kind| disk[kind] == 0), "{status:#}");
    }
    assert!(list(&status["damaged_files"]).is_empty(), "{status:#}");
}

#[track_caller]
fn assert_nothing_is_given_up(said: &str) {
    for words in ["damaged", "delete", "backup", "plyfs replace", "plyfs forget"] {
        assert!(!said.contains(words), "{words:?} in: {said}");
    }
}

/// `None` gives back all that the daemon may have.
fn limit_descriptors(bed: &Bed, count: Option<u64>) {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let daemon = Pid::from_raw(bed.daemon_id() as i32);
    prlimit(daemon, Resource::Nofile, Rlimit { current: count.or(maximum), maximum }).unwrap();
}

#[test]
fn a_daemon_without_descriptors_says_so_and_recovers() {
    let mut bed = Bed::filled(8, &[]);
    bed.remount();
    uncache(&bed.path("stored/large"));
    limit_descriptors(&bed, Some(3));
    let mut reader = program("cat", [bed.path("stored/large")]).start();
    let mut writer = program("dd", ["if=/dev/zero", "of=new", "bs=1M", "count=2", "conv=fsync"]);
    let writer = writer.current_dir(&bed.mnt).start();
    wait_until("the log names the cause", seconds(60), || bed.log().contains("run out of file descriptors"));
    // Long enough for a commit and several looks at the disks to fail.
    sleep(seconds(6));
    limit_descriptors(&bed, None);
    wait_until("the reader has its answer", seconds(60), || reader.has_ended());
    if writer.finish(seconds(60)).status.success() {
        assert!(fs::read(bed.path("new")).unwrap() == vec![0; 2 * MIB]);
    }

    bed.check_stored();
    write_file(&bed.path("later"), 2, MIB).sync_all().unwrap();
    assert_no_disk_is_blamed(&bed);
    assert_nothing_is_given_up(&bed.log());
    bed.prove_sound_without(&[0, 1]);
}

#[test]
fn a_daemon_with_few_descriptors_serves_a_load() {
    let mut bed = Bed::filled(8, &[]);
    bed.remount();
    let open = fs::read_dir(format!("/proc/{}/fd", bed.daemon_id())).unwrap().count();
    limit_descriptors(&bed, Some(open as u64 + 6));
    let load = bed.start_load();
    bed.check_stored();
    load.advance(60);
    load.finish();
    limit_descriptors(&bed, None);
    assert_no_disk_is_blamed(&bed);
    bed.prove_sound_without(&[0, 1]);
}

#[test]
fn check_with_too_few_descriptors_calls_nothing_lost() {
    let mut bed = Bed::filled(5, &[]);
    bed.unmount();
    let check = |count| program("prlimit", [&format!("--nofile={count}"), PLYFS, "check"]).args(&bed.disks).start();
    let runs: Vec<_> = [6, 9, 12, 13, 14, 15, 16, 18, 64].map(check).into();
    let mut passed = Vec::new();
    for ran in runs.into_iter().map(|run| run.finish(seconds(120))) {
        assert_nothing_is_given_up(&ran.to_string());
        passed.push(ran.status.success());
        if !ran.status.success() {
            assert!(ran.stderr.contains("file descriptors") || ran.stderr.contains("Too many open files"), "{ran}");
            ran.exits(3);
        }
    }
    assert_eq!((passed.first(), passed.last()), (Some(&false), Some(&true)));
}

#[test]
fn a_daemon_that_was_stopped_blames_no_disk() {
    let mut bed = Bed::filled(8, &[]);
    let load = bed.start_load();
    // The stop must find requests under way, on some disks and not on others.
    bed.disk[0].freeze();
    let mut writer = program("dd", ["if=/dev/zero", "of=new", "bs=1M", "count=8", "conv=fsync"]);
    let writer = writer.current_dir(&bed.mnt).start();
    sleep(seconds(1));
    bed.signal(Signal::STOP);
    bed.disk[0].thaw();
    sleep(seconds(20));
    bed.signal(Signal::CONT);
    writer.finish(seconds(60)).ok();
    load.advance(30);
    load.finish();
    assert_no_disk_is_blamed(&bed);
    bed.prove_sound_without(&[0, 1]);
}

/// The same command of plyfs, by a root who is bound by the modes of files as anybody else is.
fn unprivileged(command: &Command) -> Command {
    let rights = "-dac_override,-dac_read_search";
    let mut bound = program("setpriv", ["--bounding-set", rights, "--inh-caps", rights, PLYFS]);
    bound.args(command.get_args());
    bound
}

#[test]
fn shards_that_may_not_be_opened_are_not_called_lost() {
    let mut bed = Bed::filled(5, &[]);
    bed.unmount();
    let shards: Vec<_> = bed.disk.iter().flat_map(|disk| disk.shards()).collect();
    let give_to = |uid| shards.iter().for_each(|shard| chown(shard, Some(uid), None).unwrap());
    give_to(STRANGER.uid);
    let ran = unprivileged(&bed.check_command()).run().exits(3).fails_with(&["permission", "chown"]);
    assert_nothing_is_given_up(&ran.to_string());

    let mount = unprivileged(&bed.mount_command(&["--foreground"]));
    bed.mount_by(mount);
    fs::read(bed.path("stored/large")).map(drop).expect_err("it read shards that it may not open");
    let scrubbed = bed.command("scrub").arg("--wait").run();
    assert_nothing_is_given_up(&scrubbed.to_string());
    let said = bed.command("status").run().says(&["permission", "chown", "Nothing is lost"]);
    assert_nothing_is_given_up(&said.stdout);
    assert_no_disk_is_blamed(&bed);

    give_to(0);
    bed.check_stored();
    bed.remount();
    bed.prove_sound_without(&[0, 1]);
}

#[test]
fn corrupt_inodes_of_shards_take_no_disk_out() {
    let mut bed = Bed::filled(8, &[]);
    bed.unmount();
    // More disks than the parity, each in another stripe.
    for (at, disk) in bed.disk[..3].iter().enumerate() {
        disk.corrupt_inode(&disk.shards()[1 + at]);
    }
    bed.mount();
    bed.check_stored();
    bed.command("scrub").arg("--wait").run();
    write_file(&bed.path("new"), 2, 2 * MIB).sync_all().unwrap();
    bed.wait_for("full parity", seconds(90), |status| status["state"] == "healthy" && status["can_lose"] == 2);
    bed.remount();
    check_file(&bed.path("new"), 2, 2 * MIB);
    bed.assert_no_disk_was_taken_out();
    bed.prove_sound_without(&[6, 7]);
}

#[test]
fn a_call_that_takes_effect_and_then_fails_to_be_durable_leaves_no_stale_size() {
    let bed = Bed::filled(4, &[]);
    write_file(&bed.path("grown"), 1, 100).sync_all().unwrap();
    let file = fs::File::options().write(true).custom_flags(libc::O_SYNC).open(bed.path("grown")).unwrap();
    assert_eq!(file.metadata().unwrap().len(), 100);
    limit_descriptors(&bed, Some(3));
    let allocated = fallocate(&file, FallocateFlags::empty(), 0, MIB as u64);
    limit_descriptors(&bed, None);
    allocated.unwrap_err();
    assert_eq!(file.metadata().unwrap().len(), MIB as u64);
}

#[test]
fn nor_does_the_new_size_cost_a_mapping_its_stores() {
    let bed = Bed::filled(4, &[]);
    write_file(&bed.path("grown"), 1, MIB).sync_all().unwrap();
    let file = fs::File::options().write(true).custom_flags(libc::O_SYNC).open(bed.path("grown")).unwrap();
    // A descriptor that can map would write the store back whenever a child process closes it.
    let mapping = Mapping::new(&open(&bed.path("grown")), MIB).unwrap();
    mapping.write(4096, b"first");
    mapping.sync().unwrap();
    limit_descriptors(&bed, Some(3));
    let allocated = fallocate(&file, FallocateFlags::empty(), MIB as u64, 4096);
    limit_descriptors(&bed, None);
    allocated.unwrap_err();
    bed.unplug(&[0, 1, 2]);
    bed.wait_for("the pool to stop writing", seconds(30), |status| status["writable"] == false);
    mapping.write(4096, b"store");
    assert_eq!(file.metadata().unwrap().len(), MIB as u64 + 4096);
    bed.plug(&[0, 1, 2]);
    bed.wait_for("the pool to write", seconds(30), |status| status["writable"] == true);
    mapping.sync().unwrap();
    drop(mapping);
    uncache(&bed.path("grown"));
    assert_eq!(fs::read(bed.path("grown")).unwrap()[4096..][..5], *b"store");
}
