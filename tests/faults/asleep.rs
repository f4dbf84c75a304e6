//! An idle pool does no I/O, even while it is being monitored.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread::sleep;

use crate::bed::{Bed, DISK_BYTES};
use crate::common::MIB;
use crate::common::command::Run;
use crate::common::wait::{seconds, wait_until};
use crate::disk::{Disk, Format};

#[test]
fn an_idle_pool_leaves_its_disks_asleep() {
    let bed = Bed::filled(8, &[]);
    bed.wait_until_whole();
    // The last commit, and the tidying after it.
    sleep(seconds(12));
    let before = bed.traffic();
    // Longer than the minute in which a deleted shard must be noticed.
    for _ in 0..13 {
        sleep(seconds(5));
        bed.command("status").ok();
        rustix::fs::statvfs(&bed.mnt).unwrap();
    }
    assert_eq!(bed.traffic(), before);
}

fn drop_caches() {
    // XFS lets go of a buffer only after several requests.
    (0..4).for_each(|_| fs::write("/proc/sys/vm/drop_caches", "3").unwrap());
}

#[test]
fn an_idle_pool_needs_nothing_that_the_kernel_may_forget() {
    let kinds = [(DISK_BYTES, Format::Ext4), (300 * MIB, Format::Xfs), (128 * MIB, Format::Btrfs)];
    let mut bed = Bed::over(kinds.repeat(2).into_iter().map(|(size, format)| Disk::formatted(size, format)).collect());
    bed.create(&[]);
    bed.mount();
    bed.fill(4 * MIB);
    bed.wait_until_whole();
    // The tidying after the last commit, and then a poll that finds the folders' times old enough to go by.
    sleep(seconds(25));
    for disk in &bed.disk {
        // XFS would go on writing to its log for a minute.
        disk.freeze();
        disk.thaw();
    }
    bed.disk.iter().for_each(Disk::flush);
    drop_caches();
    let traffic = || bed.disk.iter().map(Disk::traffic).collect::<Vec<_>>();
    let before = traffic();
    for _ in 0..5 {
        sleep(seconds(5));
        bed.command("status").ok();
        rustix::fs::statvfs(&bed.mnt).unwrap();
    }
    bed.disk.iter().for_each(Disk::flush);
    assert_eq!(traffic(), before);

    for disk in &bed.disk[..kinds.len()] {
        let shard = disk.largest_shard();
        fs::remove_file(&shard).unwrap();
        wait_until("the shard is back", seconds(60), || shard.exists());
        bed.wait_until_whole();
    }
}

#[test]
fn a_disk_that_is_missing_is_not_held_open() {
    let bed = Bed::filled(5, &[]);
    let device = fs::metadata(&bed.disk[0].inside).unwrap().dev();
    let holds = |is_wanted: &dyn Fn(&Path) -> bool| {
        let open =
            fs::read_dir(format!("/proc/{}/fd", bed.daemon_id())).unwrap().filter_map(|fd| Some(fd.ok()?.path()));
        let mut on_disk = open.filter(|fd| fs::metadata(fd).is_ok_and(|file| file.dev() == device));
        on_disk.any(|fd| fs::read_link(fd).is_ok_and(|path| is_wanted(&path)))
    };
    wait_until("a bucket is pinned", seconds(60), || holds(&|path| path.ends_with("000000")));
    bed.unplug(&[0]);
    bed.wait_for_disk(0, "missing");
    wait_until("all is closed", seconds(30), || !holds(&|_| true));
}
