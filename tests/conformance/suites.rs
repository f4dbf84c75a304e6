//! pjdfstest and fsx, both from crates.io.

use crate::common::command::{Run, program};
use crate::common::pool::Pool;
use crate::common::wait::seconds;
use crate::common::{long_run, require_root};

crate::on_both_pools!(pjdfstest, fsx);

const PJDFSTEST_CONFIG: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/conformance/pjdfstest.toml");
const FSX_CONFIG: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/conformance/fsx.toml");

fn pjdfstest(pool: &mut Pool) {
    require_root();
    let dir = pool.new_dir("mnt/t");
    let ran = program("pjdfstest", ["-c", PJDFSTEST_CONFIG, "-p"]).arg(&dir).current_dir(&dir).ok();
    // Such as "Summary: 0 failed, 15 skipped, 383 passed, 0 expected failures, 398 total".
    let summary = ran.stdout.lines().rfind(|line| line.contains(" passed")).unwrap();
    println!("{summary}");
    let count = |word: &str| -> u32 {
        let before = summary.split(word).next().unwrap();
        before.split_whitespace().last().unwrap().parse().unwrap()
    };
    assert!(count("failed") == 0 && count("passed") >= 381, "{ran}");
}

fn fsx(pool: &mut Pool) {
    let (seeds, operations) = if long_run() { (1..=3, "100000") } else { (1..=2, "20000") };
    for seed in seeds.map(|seed| seed.to_string()) {
        pool.allow(seconds(1200));
        let file = pool.path(&seed);
        let mut fsx = program("fsx", ["-f", FSX_CONFIG, "-N", operations, "-S", &seed, "-P"]);
        fsx.arg(pool.new_dir("logs")).arg(&file);
        fsx.start().finish(seconds(1100)).ok().says(&["A-OK"]);
        let cached = std::fs::read(&file).unwrap();
        pool.remount();
        crate::common::data::assert_same(&std::fs::read(&file).unwrap(), &cached, "after a remount");
    }
}

#[test]
fn fsx_with_compression() {
    crate::common::both::run_compressed(|pool| {
        fsx(pool);
        let space = &pool.status()["space"];
        assert!(space["used_bytes"].as_u64() < space["uncompressed_bytes"].as_u64(), "nothing was compressed: {space}");
    });
}
