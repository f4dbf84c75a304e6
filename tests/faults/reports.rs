//! What `status` and `check` say, and their exit codes, as a pool goes from sound to lost and back.

use std::fs;

use crate::bed::{Bed, list};
use crate::common::command::Run;
use crate::common::data::flip_byte;
use crate::common::wait::seconds;

#[test]
fn status_says_how_safe_which_disk_and_what_to_type() {
    let bed = Bed::filled(8, &[]);
    bed.command("status").ok().says(&["healthy", "2 disks"]);
    assert_eq!(bed.entry(&bed.status(), 3)["device"], *bed.disk[3].device);

    bed.disk[3].pull();
    assert_eq!(bed.wait_for_disk(3, "missing")["can_lose"], 1);
    bed.wait_for_state("degraded");
    let next = format!("plyfs replace {} {}", bed.mnt.display(), bed.name(3));
    bed.command("status").run().exits(1).says(&["degraded", &bed.disk[3].device, &next]);

    bed.unplug(&[4]);
    assert_eq!(bed.wait_for_disk(4, "missing")["can_lose"], 0);
    bed.command("status").run().exits(1);

    bed.unplug(&[5]);
    let status = bed.wait_for("the files hit", seconds(30), |status| {
        list(&status["damaged_files"]).contains(&"/stored/large".into())
    });
    assert!(status["state"] == "damaged" && status["can_lose"] == -1, "{status:#}");
    bed.command("status").run().exits(2).says(&["damaged", "stored/large", "bring back"]);

    bed.plug(&[4, 5]);
    bed.disk[3].restart();
    assert!(list(&bed.wait_until_whole()["damaged_files"]).is_empty());
    bed.command("status").ok();
    bed.check_stored();
}

#[test]
fn check_tells_sound_from_mendable_from_lost_and_writes_nothing() {
    let mut bed = Bed::filled(8, &[]);
    bed.check_command().run().exits(3).fails_with(&["mounted"]);
    let load = bed.start_load();
    bed.crash();
    load.stop();
    let check = |bed: &Bed, code: i32, words: &[&str]| {
        let before = bed.traffic();
        bed.check_command().run().exits(code).says(words);
        assert!(bed.traffic_since(&before).iter().all(|disk| disk.written == 0));
    };
    check(&bed, 0, &["healthy"]);

    let shard = bed.disk[6].shards().remove(2);
    flip_byte(&shard, 5000);
    check(&bed, 1, &["mended", "plyfs scrub"]);
    fs::remove_file(shard).unwrap();
    check(&bed, 1, &["degraded"]);
    bed.unplug(&[6, 7]);
    check(&bed, 1, &["degraded", "missing"]);
    bed.unplug(&[5]);
    check(&bed, 2, &["damaged: /stored/large"]);
}
