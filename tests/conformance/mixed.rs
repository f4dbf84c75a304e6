//! Disks of mixed sizes, through the commands and a real mount.

use crate::common::MIB;
use crate::common::command::{Run, plyfs};
use crate::common::data;
use crate::common::pool::Pool;
use crate::common::sys::df;
use crate::common::wait::seconds;
use crate::space::fill;

#[test]
fn plan_create_and_df_agree_and_use_nine_tenths_of_what_snapraid_would() {
    const GIB: usize = 1024 * MIB;
    let mut pool = Pool::blank_on_tmpfs(&[10, 20, 20, 30, 40, 40].map(|size| size * GIB));
    pool.create(&[]).says(&["narrow to 4 disks", "GiB of the larger disks cannot be used"]);
    pool.mount();
    let available = df(&pool.mnt).available;
    assert!(available >= 72 * GIB as u64, "{available}");
    pool.command("status").ok().says(&["narrowing to 4 disks", "cannot be used"]);

    let sizes = ["10GiB", "20GiB", "20GiB", "30GiB", "40GiB", "40GiB"];
    let plan = plyfs("plan").args(sizes).arg("--json").ok().json();
    let unusable = pool.status()["space"]["unusable_bytes"].as_u64().unwrap();
    assert!(plan["usable_bytes"].as_u64().unwrap().abs_diff(available) < available / 200, "{plan}");
    assert!(plan["unusable_bytes"].as_u64().unwrap().abs_diff(unusable) < unusable / 200, "{plan}");
    let adds = plan["one_more_disk"][3]["adds_bytes"].as_u64().unwrap();
    assert!((36 * GIB as u64..40 * GIB as u64).contains(&adds), "{plan}");
    plyfs("plan").args(sizes).ok().says(&["Usable:", "Cannot be used:", "would add"]);
}

#[test]
fn a_full_pool_of_mixed_disks_heals_the_loss_of_its_largest() {
    let mut pool = Pool::blank_on_tmpfs(&[16, 24, 24, 32, 48, 48, 48].map(|size| size * MIB));
    for disk in &mut pool.disks {
        disk.push("pool");
        std::fs::create_dir(disk).unwrap();
    }
    pool.create(&["--spare", "1"]);
    pool.mount_with(&["-o", "spare_delay=1s"]);
    let promised = df(&pool.mnt).available as f64;
    let len = fill(&pool.path("large"), 1);
    assert!((0.98..1.02).contains(&(len as f64 / promised)), "{len} of {promised}");
    pool.wait_for("the spare is counted", seconds(60), |status| status["spare"]["lacking_bytes"] == 0);
    pool.command("status").ok().says(&["room to heal 1 disk is kept"]);
    pool.pull(6);
    pool.wait_for("it has healed", seconds(90), |status| {
        status["disks"][6]["shard_bytes"] == 0 && status["can_lose"] == 2
    });
    pool.unmount();
    [4, 5].into_iter().for_each(|disk| pool.pull(disk));
    pool.mount_with(&["--read-only"]);
    data::check_file(&pool.path("large"), 1, len);
}

#[test]
fn create_says_what_a_costly_default_buys_and_keeps_the_parity_beside_a_spare() {
    Pool::blank(4).create(&[]).says(&["takes 11 % of the space", "reads 33 % less", "`-w 3` gives that space back"]);
    assert!(!Pool::blank(8).create(&[]).stdout.contains("gives that space back"));
    Pool::blank(5).create(&["--spare", "1"]).says(&["any 2 disks may fail"]);
    let lowered = Pool::blank(5).create(&["--spare", "1", "-w", "3"]).says(&["any 1 disk may fail"]);
    assert!(lowered.stderr.contains("only 1 disk may fail, since `--spare 1`"), "{}", lowered.stderr);
}
