//! Directories that lie on one device, and so fail together.

use crate::bed::{Bed, DISK_BYTES, list};
use crate::common::MIB;
use crate::common::command::{Run, plyfs, program};
use crate::common::pool::Pool;
use crate::common::wait::seconds;
use crate::disk::{Disk, Format};

/// A pool that is not yet created, with so many directories on each of some devices.
fn with_directories(disk: Vec<Disk>, counts: &[usize]) -> Bed {
    let names =
        |(disk, &count): (&Disk, &usize)| (0..count).map(|at| disk.path.join(at.to_string())).collect::<Vec<_>>();
    let directories: Vec<_> = disk.iter().zip(counts).flat_map(names).collect();
    directories.iter().for_each(|directory| std::fs::create_dir(directory).unwrap());
    let mut bed = Bed::over(disk);
    bed.pool = Pool::blank_over(directories);
    bed
}

fn devices(count: usize) -> Vec<Disk> {
    (0..count).map(|_| Disk::new(2 * DISK_BYTES)).collect()
}

#[test]
fn status_says_that_no_drive_may_fail_until_its_advice_is_followed() {
    let mut bed = with_directories(devices(3), &[3, 1, 1]);
    bed.create(&[]);
    bed.mount();
    bed.fill(4 * MIB);
    let shared = format!("share one device ({})", bed.disk[0].device);
    bed.wait_for("the warning", seconds(30), |status| status["warnings"][0]["topic"] == "domain");
    let ran = bed.command("status").arg("--strict").run().exits(1);
    ran.says(&["any 2 disks may fail, but no whole drive.", &shared, "plyfs replace"]);
    bed.command("status").arg("--prometheus").ok().says(&["plyfs_can_lose_drives{", "\"} 0\n# HELP plyfs_hook"]);
    assert!(bed.log().contains(&shared), "{}", bed.log());

    let new = bed.new_disk(DISK_BYTES);
    bed.command("replace").arg(&bed.pool.disks[2]).args([bed.name(new), "--wait"]).ok();
    bed.wait_for("one drive may fail", seconds(30), |status| status["can_lose_drives"] == 1);
    bed.command("status").arg("--strict").ok().says(&["any 2 disks may fail, but only 1 drive."]);
    bed.pool.disks[2] = bed.disk[new].path.clone();
    bed.unmount();
    bed.check_without(&[0]);
}

#[test]
fn four_metadata_disks_on_one_device_may_all_be_lost() {
    let mut bed = with_directories(devices(6), &[1, 1, 1, 1, 1, 4]);
    let on_ssd = bed.pool.disks.split_off(5);
    bed.create(&[]);
    bed.mount();
    on_ssd.iter().for_each(|directory| drop(bed.command("add").arg("--metadata").arg(directory).arg("--wait").ok()));
    bed.fill(4 * MIB);
    let status = bed.wait_until_whole();
    assert_eq!(status["can_lose_drives"], 2, "{status:#}");
    bed.unmount();
    bed.check_without(&[0, 5]);
}

#[test]
fn a_btrfs_over_two_devices_fails_with_either() {
    let (btrfs, second) = (Disk::formatted(300 * MIB, Format::Btrfs), Disk::new(300 * MIB));
    second.release();
    program("btrfs", ["device", "add", "--force", &second.device]).arg(&btrfs.inside).ok();
    let (first, others) = (btrfs.device.clone(), devices(2));
    let mut bed = with_directories([btrfs].into_iter().chain(others).collect(), &[1, 1, 1]);
    plyfs("create").args(&bed.pool.disks).ok();
    bed.mount();
    let mut expected = [first, second.device.clone()];
    expected.sort();
    assert_eq!(list(&bed.status()["disks"][0]["domains"]), expected);
}

#[test]
fn commands_warn_before_one_drive_comes_to_matter_too_much() {
    const OVERLOAD: &str = "its failure alone can lose data";
    let mut bed = with_directories(devices(4), &[3, 2, 1, 1]);
    let third = bed.pool.disks.remove(2);
    let dry_run = plyfs("create").arg("--dry-run").args(&bed.pool.disks).ok();
    assert!(!dry_run.stderr.contains(OVERLOAD), "{dry_run}");
    plyfs("create").arg("--dry-run").args(&bed.pool.disks).arg(&third).ok().stderr.find(OVERLOAD).unwrap();
    bed.create(&[]);
    bed.mount();
    let warnings = |command: &str, words: &[&str]| bed.command(command).args(words).arg("--dry-run").ok().stderr;
    let third = third.to_str().unwrap();
    assert!(warnings("add", &[third]).contains(OVERLOAD));
    assert!(warnings("replace", &["5", third]).contains(OVERLOAD));
    assert!(!warnings("replace", &["0", third]).contains(OVERLOAD));
    assert!(warnings("recode", &["--parity", "1"]).contains("the failure of one can lose data"));

    bed.command("add").args([third, "--wait"]).ok();
    let status = bed.wait_for("the warning", seconds(30), |status| status["warnings"][0]["topic"] == "domain");
    let names = |disk: usize| {
        status["warnings"][0]["message"].as_str().unwrap().contains(&format!("({})", bed.disk[disk].device))
    };
    assert_eq!([names(0), names(1)], [true, false], "{status:#}");
}
