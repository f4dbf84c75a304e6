//! Pools in a tight spot, from which doing what plyfs says must lead out.

use std::fs;
use std::process::Command;

use crate::bed::{Bed, DISK_BYTES, list, zero};
use crate::common::MIB;
use crate::common::command::{Run, plyfs};
use crate::common::data::{check_file, write_file};
use crate::common::wait::{poll, seconds};

/// The words of the first command in `text` that begins so.
fn quoted<'a>(text: &'a str, start: &str) -> Option<Vec<&'a str>> {
    let command = text.split('`').skip(1).step_by(2).find(|command| command.starts_with(start))?;
    Some(command.split(' ').skip(1).collect())
}

/// Acts as an owner with good disks to spare and no backup, until nothing needs doing.
#[track_caller]
fn follow_status(bed: &mut Bed) {
    let mut said = String::new();
    let ended = poll(seconds(90), || {
        said = bed.command("status").run().stdout;
        if said.contains("restore the damaged files from a backup, or delete them") {
            for file in list(&bed.status()["damaged_files"]) {
                let path = bed.path(&file.as_str().unwrap()[1..]);
                // The list may lag behind.
                if path.exists() {
                    fs::remove_file(path).unwrap();
                }
            }
        } else if let Some(words) = quoted(&said, "plyfs replace") {
            assert_eq!(words[3], "NEW_DIR", "{said}");
            let new = bed.new_disk(DISK_BYTES);
            plyfs(words[0]).args(&words[1..3]).arg(bed.name(new)).ok();
        } else if let Some(words) = quoted(&said, "plyfs clear") {
            plyfs(words[0]).args(&words[1..]).ok();
        }
        said.contains("Nothing needs doing").then_some(())
    });
    assert!(ended.is_some(), "the advice led nowhere:\n{said}");
}

fn a_replacement_dies(disks: usize, parity: usize) {
    let mut bed = Bed::filled(disks, &["--parity", &parity.to_string()]);
    for dead in 0..parity {
        bed.disk[dead].unplug();
        bed.wait_for_disk(dead, "missing");
    }
    let dud = bed.new_disk(DISK_BYTES);
    bed.limit("1M");
    bed.on_disks("replace", &[0, dud]).ok();
    bed.wait_for_progress("replace", 0.05);
    bed.disk[dud].pull();
    bed.wait_for_disk(dud, "missing");
    bed.limit("off");
    write_file(&bed.path("new"), 2, MIB).sync_all().unwrap();

    follow_status(&mut bed);
    check_file(&bed.path("new"), 2, MIB);
    let expected: Vec<_> = (parity..disks).chain(dud + 1..=dud + parity).collect();
    assert_eq!(bed.members(), expected);
    bed.prove_sound_without(&expected[..parity]);
}

#[test]
fn a_replacement_dies_in_its_rebuild_with_parity_1() {
    a_replacement_dies(4, 1);
}

#[test]
fn a_replacement_dies_in_its_rebuild_with_parity_2() {
    a_replacement_dies(8, 2);
}

/// Disks 0 and 1 died and were replaced, but cannot leave: a stripe of `victim` is also bad on a third.
fn with_replaced_disks_that_cannot_leave() -> Bed {
    let mut bed = Bed::mounted(8, &[]);
    write_file(&bed.path("victim"), 9, 8 * MIB);
    bed.remount();
    bed.fill(8 * MIB);
    bed.unmount();
    bed.unplug(&[0, 1]);
    zero(&bed.disk[2].shards()[0]);
    bed.mount();
    let new = [0, 1].map(|old| {
        let new = bed.new_disk(DISK_BYTES);
        bed.on_disks("replace", &[old, new]).ok();
        new
    });
    let rebuilt = bed.disk[3].shards().len() - 1;
    let status = bed.wait_for("all but one stripe to be rebuilt", seconds(90), |status| {
        let is_at_rest = list(&status["jobs"]).iter().all(|job| !job["blocked"].is_null());
        status["state"] == "damaged" && is_at_rest && new.iter().all(|&at| bed.disk[at].shards().len() >= rebuilt)
    });
    assert_eq!(list(&status["damaged_files"]), ["/victim"]);
    assert!(bed.entry(&status, 0)["leaving"] == true && bed.entry(&status, 1)["leaving"] == true, "{status:#}");
    bed
}

#[test]
fn replaced_disks_leave_once_the_damaged_file_is_deleted() {
    let mut bed = with_replaced_disks_that_cannot_leave();
    follow_status(&mut bed);
    assert!(!bed.path("victim").exists());
    assert_eq!(bed.members(), [2, 3, 4, 5, 6, 7, 8, 9]);
    bed.prove_sound_without(&[2, 3]);
}

#[test]
fn replaced_disks_that_cannot_leave_do_not_count_when_another_dies() {
    let mut bed = with_replaced_disks_that_cannot_leave();
    bed.disk[7].unplug();
    assert_eq!(bed.wait_for_disk(7, "missing")["writable"], true);
    bed.check_stored();
    // While a disk is away, `status` rightly holds out hope for the file, so the owner must decide.
    fs::remove_file(bed.path("victim")).unwrap();
    follow_status(&mut bed);
    assert_eq!(bed.members(), [2, 3, 4, 5, 6, 8, 9, 10]);
    bed.prove_sound_without(&[2, 3]);
}

fn forget(bed: &Bed, disk: &str) -> Command {
    let mut command = plyfs("forget");
    command.args(&bed.disks).args(["--disk", disk]);
    command
}

#[test]
fn forget_refuses_a_mounted_pool_and_does_not_go_unasked() {
    let mut bed = Bed::filled(4, &[]);
    bed.disk[0].unplug();
    bed.wait_for_disk(0, "missing");
    forget(&bed, bed.name(0)).arg("--yes").run().fails_with(&["unmount"]);
    bed.unmount();
    let before = bed.contents();
    forget(&bed, bed.name(0)).run().fails_with(&["no terminal", "--yes"]);
    assert!(bed.contents() == before, "a disk was written");
    bed.mount();
    assert_eq!(bed.entry(&bed.status(), 0)["forgotten"], false);
}

/// Forgets the disk that a refused mount names.
#[track_caller]
fn forget_as_advised(bed: &Bed) {
    let refused = bed.mount_command(&[]).run().fails_with(&["too few disks"]);
    let words = quoted(&refused.stderr, "plyfs forget").unwrap_or_else(|| panic!("no way out: {refused}"));
    assert_eq!(words[..3], ["forget", "DIR...", "--disk"]);
    forget(bed, words[3]).arg("--yes").ok().says(&["plyfs replace"]);
}

/// The added disk votes but holds nothing yet, so all data decodes from too few disks to write.
#[test]
fn forget_leads_from_too_few_disks_to_a_healthy_pool() {
    let mut bed = Bed::filled(3, &[]);
    bed.command("pause").ok();
    let added = bed.new_disk(DISK_BYTES);
    bed.on_disks("add", &[added]).ok();
    bed.note_members();
    bed.unmount();
    bed.unplug(&[0, added]);

    forget_as_advised(&bed);
    bed.mount();
    bed.command("resume").ok();
    follow_status(&mut bed);
    write_file(&bed.path("new"), 2, MIB).sync_all().unwrap();
    assert_eq!(bed.members(), [1, 2, 4, 5]);
    bed.prove_sound_without(&[1]);
}

#[test]
fn forget_makes_a_pool_usable_again_after_a_loss_beyond_the_parity() {
    let mut bed = Bed::mounted(8, &[]);
    write_file(&bed.path("lost"), 1, 8 * MIB);
    fs::create_dir(bed.path("kept")).unwrap();
    let dead = &bed.non_keepers()[..3];
    bed.unmount();
    bed.unplug(dead);

    forget_as_advised(&bed);
    bed.mount();
    assert_eq!(list(&bed.wait_for_state("damaged")["damaged_files"]), ["/lost"]);
    fs::remove_file(bed.path("lost")).unwrap();
    follow_status(&mut bed);
    assert!(bed.path("kept").is_dir());
    bed.fill(4 * MIB);
    let members = bed.members();
    assert!(members.len() == 8 && dead.iter().all(|disk| !members.contains(disk)), "{members:?}");
    bed.prove_sound_without(&members[..2]);
}
