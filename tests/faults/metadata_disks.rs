//! Disks that hold the metadata and no shards.

use std::fs;
use std::path::PathBuf;
use std::thread::sleep;

use crate::bed::{Bed, DISK_BYTES};
use crate::common::MIB;
use crate::common::command::{Run, program};
use crate::common::data::{check_file, write_file};
use crate::common::wait::{seconds, wait_until};

const FOR_DATA: usize = 5;

/// Its metadata disks come after the others.
fn with_metadata_disks(count: usize) -> Bed {
    let mut bed = Bed::blank(&[DISK_BYTES; FOR_DATA]);
    let dirs: Vec<usize> = (0..count).map(|_| bed.new_disk(DISK_BYTES / 2)).collect();
    bed.create(&dirs.iter().flat_map(|&disk| ["--metadata", bed.name(disk)]).collect::<Vec<_>>());
    bed.mount();
    bed.fill(4 * MIB);
    bed
}

fn journals(bed: &Bed) -> Vec<usize> {
    let is_journal = |file: &PathBuf| file.ends_with("journal-0");
    (0..bed.disk.len()).filter(|&disk| bed.disk[disk].files().iter().any(is_journal)).collect()
}

/// Until the other disks have been left alone for a while.
fn rest(bed: &Bed) {
    wait_until("the disks rest", seconds(90), || {
        bed.disk.iter().for_each(|disk| disk.flush());
        let before = bed.traffic();
        sleep(seconds(7));
        bed.traffic() == before
    });
}

#[test]
fn one_serves_a_cold_walk_alone_and_may_die() {
    let mut bed = with_metadata_disks(1);
    for number in 0..3000 {
        fs::write(bed.path(format!("{number:0>120}")), "").unwrap();
    }
    bed.remount();
    rest(&bed);
    let before = bed.traffic();
    program("du", ["-s"]).arg(&bed.mnt).ok();
    program("find", [&bed.mnt]).arg("-ls").ok();
    let traffic = bed.traffic_since(&before);
    assert!(traffic[..FOR_DATA].iter().all(|disk| disk.read + disk.written == 0), "{traffic:?}");
    assert!(traffic[FOR_DATA].read > MIB as u64 / 2, "{traffic:?}");
    assert_eq!((bed.keepers().len(), bed.disk[FOR_DATA].shards().len()), (5, 0));

    bed.unplug(&[FOR_DATA]);
    let status = bed.wait_for_disk(FOR_DATA, "missing");
    assert_eq!((&status["state"], &status["can_lose"]), (&"healthy".into(), &2.into()));
    let replace = format!("`plyfs replace {} {} NEW_DIR`", bed.mnt.display(), bed.name(FOR_DATA));
    bed.command("status").run().exits(1).says(&["only a copy of the metadata", &replace]);
    write_file(&bed.path("meanwhile"), 2, MIB).sync_all().unwrap();
    let keepers = bed.keepers();
    bed.unmount();
    bed.check_without(&keepers[..2]);
    bed.mount();
    bed.plug(&[FOR_DATA]);
    bed.wait_for("it has a copy again", seconds(60), |status| status["disks"][FOR_DATA]["metadata"] == true);
}

#[test]
fn enough_of_them_take_all_small_commits_until_one_dies() {
    let mut bed = with_metadata_disks(4);
    assert_eq!(journals(&bed), [5, 6, 7, 8]);
    rest(&bed);
    let before = bed.traffic();
    (0..20).for_each(|number| write_file(&bed.path(number.to_string()), number, 4096).sync_all().unwrap());
    let traffic = bed.traffic_since(&before);
    assert!(traffic[..FOR_DATA].iter().all(|disk| disk.read + disk.written == 0), "{traffic:?}");

    bed.crash();
    bed.unplug(&[5, 6]);
    bed.mount();
    (0..20).for_each(|number| check_file(&bed.path(number.to_string()), number, 4096));
    bed.wait_for("the others keep copies", seconds(60), |status| {
        status["can_lose"] == 2 && status["state"] == "healthy"
    });
    bed.unmount();
    bed.check_without(&[7, 8]);
    bed.mount();
    bed.plug(&[5, 6]);
    wait_until("the others are relieved again", seconds(90), || journals(&bed) == [5, 6, 7, 8]);
}

#[test]
fn one_is_added_replaced_and_removed() {
    let mut bed = Bed::filled(FOR_DATA, &[]);
    let (first, second) = (bed.new_disk(DISK_BYTES / 2), bed.new_disk(DISK_BYTES / 2));
    let shape = |bed: &Bed| (bed.status()["code"].clone(), bed.status()["tiers"].as_array().unwrap().len());
    let before = shape(&bed);
    bed.on_disks("add", &[first]).args(["--metadata", "--wait"]).ok();
    assert!(bed.keepers().contains(&first));
    bed.on_disks("replace", &[first, second]).arg("--wait").ok();
    assert!(bed.keepers().contains(&second) && bed.disk[first].files().is_empty());
    assert_eq!(bed.entry(&bed.status(), second)["metadata_only"], true);
    bed.on_disks("remove", &[second]).arg("--wait").ok();
    assert_eq!((bed.members().len(), bed.keepers().len(), shape(&bed)), (FOR_DATA, 4, before));
    bed.check_stored();
}
